// SPDX-License-Identifier: GPL-2.0

//! Single PTEs of a locked table, and the TLB flush that follows clearing them.

use crate::{
    bindings,
    pagemove::{folio::Folio, table::Table, Walker, PAGE_SIZE},
};

/// The PTE for one address.
///
/// # Invariants
///
/// `raw` is the entry for `addr` in `table`, which is a PTE table.
#[derive(Clone, Copy)]
pub(super) struct Pte<'a> {
    pub(super) table: Table<'a>,
    pub(super) addr: usize,
    pub(super) raw: *mut bindings::pte_t,
}

impl<'a> Table<'a> {
    /// Returns the PTE for `addr`, if this is a PTE table that covers it.
    #[inline(always)]
    pub(super) fn pte(self, addr: usize) -> Option<Pte<'a>> {
        let (raw, index) = (self.raw(), addr.wrapping_sub(self.raw().start) / PAGE_SIZE);
        (!raw.huge && self.range().contains(&addr)).then(|| Pte {
            table: self,
            addr,
            raw: raw.entry.cast::<bindings::pte_t>().wrapping_add(index),
        })
    }

    /// Flushes the TLB entries for the pages from `first` to `last`, on all CPUs.
    #[inline]
    pub(super) fn flush(self, first: usize, last: usize) {
        // SAFETY: The table's VMA is alive.
        unsafe { bindings::pagemove_flush_range(self.raw(), first, last.wrapping_add(PAGE_SIZE)) }
    }

    /// Records that PTEs of this table were cleared, and wait for [`flush_pending`]. Until then,
    /// any other task that changes the table flushes the TLB first.
    #[inline]
    pub(super) fn flush_later(self) {
        // SAFETY: The table is locked.
        unsafe { bindings::pagemove_flush_later(self.raw()) }
    }
}

impl Walker<'_> {
    /// Locks the PTE table that covers `addr`, and returns the PTE.
    #[inline(always)]
    pub(super) fn pte(&mut self, addr: usize) -> Option<Pte<'_>> {
        if self.table().and_then(|table| table.pte(addr)).is_none() {
            self.seek(addr).ok()?;
        }
        self.table()?.pte(addr)
    }
}

impl Pte<'_> {
    #[inline(always)]
    pub(super) fn vma(self) -> *mut bindings::vm_area_struct {
        self.table.raw().vma
    }

    /// Returns whether the entry is present, and maps the base page `folio`.
    #[inline(always)]
    pub(super) fn maps(self, folio: &Folio) -> bool {
        // SAFETY: The PTE is locked, and the folio is alive.
        unsafe { bindings::pagemove_pte_maps(self.raw, folio.as_ptr()) }
    }
}

/// Does all flushes that [`Table::flush_later`] has recorded, in one shootdown.
#[inline]
pub(super) fn flush_pending() {
    // SAFETY: No precondition.
    unsafe { bindings::pagemove_flush() }
}
