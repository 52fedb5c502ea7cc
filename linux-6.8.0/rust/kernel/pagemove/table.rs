// SPDX-License-Identifier: GPL-2.0

//! Locked page tables. Here a table is a PTE table, or a single huge entry.

use super::{folio::Folio, Vma};
use crate::bindings;
use core::{mem, ops::Range};

/// Holds the lock of at most one table at a time. Dropping it unlocks.
///
/// # Invariants
///
/// If `locked`, the value owns the lock of the table that `raw` describes.
pub(super) struct TableLock {
    raw: bindings::pagemove_table,
    locked: bool,
}

impl TableLock {
    #[inline]
    pub(super) fn new() -> Self {
        // SAFETY: Zeroes are valid for all fields, and say that nothing is locked.
        unsafe { mem::zeroed() }
    }

    /// Unlocks its table, and locks the one for `addr` if there is one.
    ///
    /// # Safety
    ///
    /// `vma` describes a VMA that contains `addr`. That stays as it is, and keeps its tables, until
    /// the next unlock. The task holds no other table's lock.
    #[inline]
    pub(super) unsafe fn lock(&mut self, vma: *mut bindings::pagemove_vma, addr: usize) {
        self.unlock();
        // SAFETY: The caller's promises.
        self.locked = unsafe { bindings::pagemove_table_lock(vma, addr, &mut self.raw) };
    }

    #[inline]
    pub(super) fn unlock(&mut self) {
        if self.locked {
            self.locked = false;
            // SAFETY: By the type invariants, this owned the lock.
            unsafe { bindings::pagemove_table_unlock(&self.raw) };
        }
    }

    /// Returns whether `addr` lies in the table that was last locked, or last found to be missing.
    #[inline]
    pub(super) fn covers(&self, addr: usize) -> bool {
        (self.raw.start..self.raw.end).contains(&addr)
    }

    /// Returns the address after that table.
    #[inline]
    pub(super) fn end(&self) -> usize {
        self.raw.end
    }

    #[inline]
    pub(super) fn table(&self) -> Option<Table<'_>> {
        // INVARIANT: Unlocking takes `&mut self`.
        self.locked.then_some(Table(&self.raw))
    }
}

impl Drop for TableLock {
    #[inline]
    fn drop(&mut self) {
        self.unlock();
    }
}

/// A locked table.
///
/// # Invariants
///
/// The table stays locked for `'a`, and its VMA stays as it is.
#[derive(Clone, Copy)]
pub(super) struct Table<'a>(&'a bindings::pagemove_table);

impl<'a> Table<'a> {
    #[inline]
    pub(super) fn raw(self) -> &'a bindings::pagemove_table {
        self.0
    }

    /// Returns the addresses that both the table and its VMA cover.
    #[inline]
    pub(super) fn range(self) -> Range<usize> {
        self.0.start..self.0.end
    }

    #[inline]
    pub(super) fn vma(self) -> Vma<'a> {
        // SAFETY: The VMA contains the table's start, and stays as it is for `'a`.
        unsafe { Vma::new(self.0.vma, self.0.start) }
    }

    /// Counts the entries that map `folio`, if they map all of it, in order from `start`.
    #[inline]
    pub(super) fn entries_of(self, folio: &Folio, start: usize) -> bindings::pagemove_entries {
        if !self.range().contains(&start) {
            return Default::default();
        }
        // SAFETY: The table is locked and covers `start`, and the folio is alive.
        unsafe { bindings::pagemove_entries_of(self.0, start, folio.as_ptr()) }
    }

    /// Mlocks `folio` again, if the VMA is locked into memory. It must not be a hugetlb folio, and
    /// stays as it is unless this table maps all of it from `start`.
    #[inline]
    pub(super) fn keep_mlocked(self, folio: &Folio, start: usize) {
        if self.0.mlocked && self.entries_of(folio, start).nr > 0 {
            // SAFETY: The locked table of that VMA maps all of the folio.
            unsafe { bindings::pagemove_mlock(self.0.vma, folio.as_ptr()) };
            self.drain_if_mlocked();
        }
    }

    /// Changing a mapping in a locked VMA leaves a reference to the page in this CPU's mlock cache.
    #[inline]
    pub(super) fn drain_if_mlocked(self) {
        if self.0.mlocked {
            // SAFETY: No precondition.
            unsafe { bindings::pagemove_drain_mlocked() }
        }
    }
}
