// SPDX-License-Identifier: GPL-2.0

//! Looking up many addresses with few locks.

use super::{
    table::{Table, TableLock},
    AddressSpace, MappedFolio, MmapReadGuard, Task, Vma,
};
use crate::{
    bindings,
    error::code::{EBUSY, EFAULT},
};
use core::mem::MaybeUninit;

/// Why an address has no folio to migrate.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum NoFolio {
    /// It is unmapped, lies in a VMA that can't migrate, or maps the zero page or the like.
    Unmovable,
    /// No page is present.
    Absent,
    /// Some task is migrating or splitting the page just now.
    Migrating,
}

/// Looks up addresses. It remembers the last VMA and keeps the last page table locked, so a run of
/// neighbours costs one search and one lock.
///
/// # Invariants
///
/// The mmap lock of `space` is held for `'lock`, and the task is borrowed for that long. The space
/// has checked its last VMA under this hold of the lock.
pub struct Walker<'lock> {
    space: &'lock AddressSpace,
    lock: TableLock,
    page: MaybeUninit<bindings::pagemove_page>,
}

impl MmapReadGuard<'_> {
    /// Makes a walker.
    #[inline]
    pub fn walker(&mut self) -> Walker<'_> {
        // SAFETY: The lock is held for as long as `self` is borrowed.
        unsafe { Walker::new(self.task, self.space) }
    }
}

impl<'lock> Walker<'lock> {
    /// # Safety
    ///
    /// The mmap lock of `space` is held for `'lock`.
    #[inline]
    pub(super) unsafe fn new(_: &'lock mut Task, space: &'lock AddressSpace) -> Self {
        // SAFETY: The lock is held.
        unsafe { space.check_last_vma() };
        Self {
            space,
            lock: TableLock::new(),
            page: MaybeUninit::uninit(),
        }
    }

    /// Returns the address space that it walks.
    #[inline]
    pub fn space(&self) -> &'lock AddressSpace {
        self.space
    }

    /// Finds the folio at the untagged address `addr`.
    #[inline(always)]
    pub fn lookup(&mut self, addr: usize) -> Result<MappedFolio<'_>, NoFolio> {
        let table = Self::lock_table(self.space, &mut self.lock, addr)?;
        // SAFETY: The locked table covers `addr`.
        match unsafe { bindings::pagemove_table_read(table.raw(), addr, self.page.as_mut_ptr()) } {
            // SAFETY: The helper has filled it in, for what the table maps.
            0 => Ok(unsafe { MappedFolio::new(self.page.assume_init_ref(), table) }),
            errno if errno == EFAULT.to_errno() => Err(NoFolio::Unmovable),
            errno if errno == EBUSY.to_errno() => Err(NoFolio::Migrating),
            _ => Err(NoFolio::Absent),
        }
    }

    /// Returns the VMA that contains `addr`, if its pages can migrate.
    #[inline]
    pub fn vma(&mut self, addr: usize) -> Option<Vma<'_>> {
        // SAFETY: The mmap lock is held while the walker is borrowed, and the VMA contains `addr`.
        unsafe { Some(Vma::new((*self.space.vma_at(addr)?).vma, addr)) }
    }

    /// Returns whether the page at `addr` is in swap or on a device.
    #[inline]
    pub fn is_swapped(&mut self, addr: usize) -> bool {
        self.seek(addr)
            // SAFETY: The locked table covers `addr`.
            .is_ok_and(|table| unsafe { bindings::pagemove_table_swapped(table.raw(), addr) })
    }

    /// Returns where the table ends that was looked for last, whether or not it exists.
    #[inline]
    pub(super) fn end_of_table(&self) -> usize {
        self.lock.end()
    }

    /// Locks the table that covers `addr`, and returns it.
    #[inline(always)]
    pub(super) fn seek(&mut self, addr: usize) -> Result<Table<'_>, NoFolio> {
        Self::lock_table(self.space, &mut self.lock, addr)
    }

    /// Returns the table that is locked just now.
    #[cfg(CONFIG_PAGEMOVE_FAST_PATHS)]
    #[inline(always)]
    pub(super) fn table(&self) -> Option<Table<'_>> {
        self.lock.table()
    }

    /// Takes the walker's fields one by one, so that the result borrows only its lock.
    #[inline(always)]
    fn lock_table<'a>(
        space: &AddressSpace,
        lock: &'a mut TableLock,
        addr: usize,
    ) -> Result<Table<'a>, NoFolio> {
        if lock.table().is_none() || !lock.covers(addr) {
            lock.unlock();
            // SAFETY: The mmap lock is held while the walker exists, and the VMA contains `addr`.
            // The walker has borrowed the task, so nothing else has locked a table.
            unsafe { lock.lock(space.vma_at(addr).ok_or(NoFolio::Unmovable)?, addr) };
        }
        lock.table().ok_or(NoFolio::Absent)
    }
}
