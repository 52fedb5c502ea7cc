// SPDX-License-Identifier: GPL-2.0

//! Looking up many addresses with few locks.

use super::{drain_this_cpu, Caller, FolioId, IsolatedFolio, MmapReadGuard, Vma, PAGE_SIZE};
use crate::{
    bindings,
    error::code::{EBUSY, EFAULT},
};
use core::{marker::PhantomData, ops::Range};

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
/// - `mm`'s mmap lock is held for as long as the walker exists.
/// - Unless its range is empty, `vma` describes a migratable VMA of `mm`.
/// - If `locked`, `table` is a table of that VMA whose lock the walker owns.
/// - If `page_is_huge`, the table is locked and huge, and `page` describes the folio that it maps.
pub struct Walker<'lock> {
    mm: *mut bindings::mm_struct,
    vma: &'lock mut bindings::pagemove_vma,
    table: bindings::pagemove_table,
    page: bindings::pagemove_page,
    locked: bool,
    page_is_huge: bool,
}

impl MmapReadGuard<'_> {
    /// Makes a walker.
    #[inline]
    pub fn walker(&mut self) -> Walker<'_> {
        // SAFETY: The lock is held for as long as `self` is borrowed.
        unsafe { Walker::new(self.caller_mut()) }
    }

    /// Returns whether a folio of `nr_pages` is mapped at `addr`.
    #[inline(never)] // Its locals must not stay on the stack under reclaim.
    pub(super) fn maps_whole(&mut self, addr: usize, nr_pages: usize) -> bool {
        matches!(self.walker().lookup(addr), Ok(folio) if folio.nr_pages() == nr_pages)
    }

    /// Maps what is or was a file's folio of `nr_pages` at `addr` again. Pieces that are no longer
    /// cached stay out.
    pub fn map_pieces(&mut self, addr: usize, nr_pages: usize) {
        // SAFETY: The mm is the current one. Its lock is held, and no other. The helper checks each
        // address.
        unsafe { bindings::pagemove_refault(self.raw_mm(), addr, nr_pages) };
        // The faults may have left references in this CPU's batches.
        drain_this_cpu();
    }
}

impl<'lock> Walker<'lock> {
    /// # Safety
    ///
    /// The mmap lock of `caller` is held for the walker's lifetime.
    #[inline]
    pub(super) unsafe fn new(caller: &'lock mut Caller) -> Self {
        // INVARIANT: The VMA is still valid or its range is empty, and nothing is locked.
        Self {
            mm: caller.raw_mm(),
            // SAFETY: The lock is held.
            vma: unsafe { caller.last_vma() },
            table: Default::default(),
            page: Default::default(),
            locked: false,
            page_is_huge: false,
        }
    }

    /// Finds the folio at the untagged address `addr`.
    #[inline]
    pub fn lookup(&mut self, addr: usize) -> Result<MappedFolio<'_>, NoFolio> {
        self.seek(addr)?;
        if !self.page_is_huge {
            // SAFETY: `seek` locked the table that covers `addr`.
            match unsafe { bindings::pagemove_table_read(&self.table, addr, &mut self.page) } {
                // INVARIANT: A huge entry maps one folio, and can't change while it is locked.
                0 => self.page_is_huge = self.table.huge,
                errno if errno == EFAULT.to_errno() => return Err(NoFolio::Unmovable),
                errno if errno == EBUSY.to_errno() => return Err(NoFolio::Migrating),
                _ => return Err(NoFolio::Absent),
            }
        }
        // INVARIANT: The table stays locked while the walker is borrowed.
        Ok(MappedFolio {
            page: &self.page,
            table: &self.table,
        })
    }

    /// Finds the page at the untagged address `addr`, if it is a base page that has no reference
    /// but its PTE's, anonymous, and in neither KSM nor the swap cache. That takes fewer steps than
    /// [`Walker::lookup`].
    #[inline]
    pub fn lookup_sole(&mut self, addr: usize) -> Option<SolePage<'_>> {
        let table = self.seek(addr).ok().filter(|table| !table.huge)?;
        // SAFETY: `seek` locked the PTE table that covers `addr`.
        let found = unsafe { bindings::pagemove_table_read_sole(table, addr) };
        // INVARIANT: The table stays locked while the walker is borrowed.
        (!found.folio.is_null()).then_some(SolePage(found, PhantomData))
    }

    /// Returns the VMA that contains `addr`, if its pages can migrate.
    #[inline]
    pub fn vma(&mut self, addr: usize) -> Option<Vma<'_>> {
        if !(self.vma.start..self.vma.end).contains(&addr) {
            self.relock(addr).ok();
        }
        let found = (self.vma.start..self.vma.end).contains(&addr);
        // SAFETY: The VMA contains `addr`, and the mmap lock is held while the walker is borrowed.
        found.then(|| unsafe { Vma::new(self.vma.vma, addr) })
    }

    /// Returns whether the page at `addr` is in swap or on a device.
    #[inline]
    pub fn is_swapped(&mut self, addr: usize) -> bool {
        self.seek(addr)
            // SAFETY: `seek` locked the table that covers `addr`.
            .is_ok_and(|table| unsafe { bindings::pagemove_table_swapped(table, addr) })
    }

    /// Locks the table that covers `addr`, and returns it.
    #[inline]
    pub(super) fn seek(&mut self, addr: usize) -> Result<&bindings::pagemove_table, NoFolio> {
        if !self.locked || !(self.table.start..self.table.end).contains(&addr) {
            self.relock(addr)?;
        }
        Ok(&self.table)
    }

    #[inline]
    fn relock(&mut self, addr: usize) -> Result<(), NoFolio> {
        self.unlock();
        if !(self.vma.start..self.vma.end).contains(&addr) {
            // SAFETY: The mmap lock is held. A failure leaves `vma` as it was.
            if !unsafe { bindings::pagemove_find_vma(self.mm, addr, self.vma) } {
                return Err(NoFolio::Unmovable);
            }
        }
        // SAFETY: The mmap lock is held, the VMA is migratable and contains `addr`, and no other
        // table is locked.
        self.locked = unsafe { bindings::pagemove_table_lock(self.vma.vma, addr, &mut self.table) };
        self.locked.then_some(()).ok_or(NoFolio::Absent)
    }

    #[inline]
    fn unlock(&mut self) {
        if self.locked {
            self.locked = false;
            self.page_is_huge = false;
            // SAFETY: By the type invariants, the walker owned the table's lock.
            unsafe { bindings::pagemove_table_unlock(&self.table) };
        }
    }
}

impl Drop for Walker<'_> {
    #[inline]
    fn drop(&mut self) {
        self.unlock();
    }
}

/// What [`Walker::lookup_sole`] has found.
///
/// # Invariants
///
/// A locked table maps the page, which is as that function says.
pub struct SolePage<'table>(bindings::pagemove_sole, PhantomData<&'table ()>);

impl SolePage<'_> {
    /// Returns the number of the page's node.
    #[inline]
    pub fn nid(&self) -> i32 {
        self.0.nid
    }

    /// As [`MappedFolio::isolate`].
    #[inline]
    pub fn isolate(&self) -> Option<IsolatedFolio> {
        let page = bindings::pagemove_page {
            folio: self.0.folio,
            nr_pages: 1,
            anon: true,
            ..Default::default()
        };
        // SAFETY: By the type invariants, the folio is alive and of that kind.
        unsafe { IsolatedFolio::claim(&page) }
    }
}

/// A folio that a locked page table maps.
///
/// Its size is stable. The rest can change at any time.
///
/// # Invariants
///
/// `table` is locked and maps the folio that `page` describes, so the mapping's reference keeps
/// that alive and unsplit.
pub struct MappedFolio<'table> {
    page: &'table bindings::pagemove_page,
    table: &'table bindings::pagemove_table,
}

impl MappedFolio<'_> {
    /// Returns the folio's identity.
    #[inline]
    pub fn id(&self) -> FolioId {
        FolioId(self.page.folio as usize)
    }

    /// Returns the number of the folio's node.
    #[inline]
    pub fn nid(&self) -> i32 {
        self.page.nid
    }

    /// Returns the folio's size in base pages.
    #[inline]
    pub fn nr_pages(&self) -> usize {
        self.page.nr_pages as usize
    }

    /// Returns the addresses that the folio takes up if it is mapped in one piece.
    #[inline]
    pub fn span(&self) -> Range<usize> {
        let size = self.nr_pages().saturating_mul(PAGE_SIZE);
        self.page.start..self.page.start.saturating_add(size)
    }

    /// If one huge entry maps the folio, returns the addresses that it covers.
    #[inline]
    pub fn huge_entry(&self) -> Option<Range<usize>> {
        self.table.huge.then_some(self.table.start..self.table.end)
    }

    /// Returns how many of `addrs`, from the first on, a lookup would find as it has found this
    /// folio, with the same span. It knows that only within this PTE table.
    #[inline]
    pub fn count_alike(&self, addrs: &[usize]) -> usize {
        let (first, nr) = (addrs.as_ptr(), addrs.len());
        // SAFETY: By the type invariants, the table is locked. The helper checks each address.
        unsafe { bindings::pagemove_count_alike(self.table, self.page, first, nr) }
    }

    /// Returns whether this is a hugetlb folio.
    #[inline]
    pub fn is_hugetlb(&self) -> bool {
        self.page.hugetlb
    }

    /// Returns whether the page is mapped more than once, as `move_pages(2)` judges it.
    #[inline]
    pub fn is_shared(&self) -> bool {
        self.page.shared
    }

    /// Returns whether this is an anonymous base page, which no other address maps.
    #[inline]
    pub fn is_private_page(&self) -> bool {
        self.page.nr_pages == 1 && self.page.anon && !self.page.shared
    }

    /// Returns whether the folio is anonymous memory of any kind.
    #[inline]
    pub fn is_anon(&self) -> bool {
        // SAFETY: By the type invariants, the folio is alive.
        self.page.anon || unsafe { bindings::pagemove_is_anon(self.page.folio) }
    }

    /// Returns whether this mapping would let the task punch the folio out of its file.
    #[inline]
    pub fn may_be_punched(&self) -> bool {
        // SAFETY: The VMA is alive while its table is locked.
        unsafe { bindings::pagemove_may_punch(self.table.vma) }
    }

    /// Returns whether the folio may be pinned for DMA.
    #[inline]
    pub fn is_pinned(&self) -> bool {
        self.page.pinned
    }

    /// Returns whether some task holds the folio lock.
    #[inline]
    pub fn is_locked(&self) -> bool {
        // SAFETY: By the type invariants, the folio is alive.
        unsafe { bindings::pagemove_is_locked(self.page.folio) }
    }

    /// Returns whether the folio is being written to its file or to swap.
    #[inline]
    pub fn is_under_writeback(&self) -> bool {
        // SAFETY: By the type invariants, the folio is alive.
        unsafe { bindings::pagemove_under_writeback(self.page.folio) }
    }

    /// Returns whether something holds the folio that migration can't take it from: a CPU's LRU
    /// batch, a pipe, I/O or another task.
    #[inline]
    pub fn is_referenced(&self) -> bool {
        // SAFETY: By the type invariants, the folio is alive and mapped.
        unsafe { bindings::pagemove_is_referenced(self.page.folio, 0) }
    }

    /// Returns whether the folio is referenced, and not by a task that has locked or isolated it,
    /// for which one could wait.
    #[inline]
    pub fn is_held(&self) -> bool {
        // SAFETY: By the type invariants, the folio is alive.
        let isolated = unsafe { bindings::pagemove_is_isolated(self.page.folio) };
        !isolated && !self.is_locked() && self.is_referenced()
    }

    /// Returns false for memory that no wait makes movable: a driver's buffer, which never joins
    /// an LRU list, secret memory, poisoned memory, and a private page of a hugetlbfs mount that
    /// has a size.
    #[inline]
    pub fn can_ever_move(&self) -> bool {
        let (vma, folio) = (self.table.vma, self.page.folio);
        // SAFETY: By the type invariants, the VMA maps the folio, and both are alive.
        unsafe {
            !bindings::pagemove_must_stay(folio)
                && (self.is_hugetlb()
                    || self.is_anon()
                    || bindings::pagemove_in_page_cache(vma, folio)
                        && !bindings::pagemove_is_secret(vma))
        }
    }

    /// Returns whether the page is private anonymous memory that user space could overwrite without
    /// a fault. No other process maps such a page.
    #[inline]
    pub fn is_own_writable(&self) -> bool {
        self.page.anon
            && self.page.write
            // SAFETY: The VMA is alive while its table is locked.
            && unsafe { bindings::pagemove_takes_stores(self.table.vma) }
    }

    /// Undoes two side effects of any attempt to migrate or split a large folio that is mapped in
    /// full: it looks as if it were mapped in part, and it is no longer mlocked.
    #[inline]
    pub fn mend(&self) {
        if self.nr_pages() > 1 {
            // SAFETY: By the type invariants, the locked table maps the folio, which stays large.
            unsafe { bindings::pagemove_mend(self.table, self.page) }
        }
    }

    /// Isolates the folio. Fails if it is in a per-CPU batch or some task has isolated it.
    #[inline]
    pub fn isolate(&self) -> Option<IsolatedFolio> {
        // SAFETY: By the type invariants, the folio is alive and `self.page` describes it.
        unsafe { IsolatedFolio::claim(self.page) }
    }
}
