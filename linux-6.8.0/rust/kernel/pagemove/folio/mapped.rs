// SPDX-License-Identifier: GPL-2.0

//! A folio that a lookup has found.

use super::{Folio, FolioId, Room};
use crate::{
    bindings,
    pagemove::{table::Table, Node, Vma, PAGE_SIZE},
};
use core::ops::Range;

/// A folio that a locked page table maps.
///
/// Its size is stable. The rest can change at any time.
///
/// # Invariants
///
/// `table` maps the folio that `page` describes, so the mapping keeps that alive and unsplit.
#[derive(Clone, Copy)]
pub struct MappedFolio<'table> {
    pub(super) page: &'table bindings::pagemove_page,
    table: Table<'table>,
    /// A copy that the compiler can follow across calls, and so leave out the code for large
    /// folios.
    nr_pages: u32,
}

impl<'table> MappedFolio<'table> {
    /// # Safety
    ///
    /// `table` maps the folio that `page` describes.
    #[inline(always)]
    pub(in crate::pagemove) unsafe fn new(
        page: &'table bindings::pagemove_page,
        table: Table<'table>,
    ) -> Self {
        let nr_pages = page.nr_pages;
        Self {
            page,
            table,
            nr_pages,
        }
    }

    #[inline]
    fn folio(&self) -> &Folio {
        // SAFETY: By the type invariants, the folio stays alive and unsplit.
        unsafe { Folio::from_raw(self.page.folio) }
    }

    /// Returns the folio's identity.
    #[inline]
    pub fn id(&self) -> FolioId {
        self.folio().id()
    }

    /// Returns the number of the folio's node.
    #[inline]
    pub fn nid(&self) -> i32 {
        self.page.nid
    }

    /// Returns what the folio takes up: its node, and its kind of frame.
    #[inline]
    pub fn room(&self) -> Room {
        // SAFETY: That is the folio's node.
        let node = unsafe { Node::of_folio(self.page.nid) };
        Room::new(node, self.nr_pages.trailing_zeros(), self.page.hugetlb)
    }

    /// Returns the folio's size in base pages.
    #[inline]
    pub fn nr_pages(&self) -> usize {
        self.nr_pages as usize
    }

    /// Returns whether the folio has more than one base page.
    #[inline]
    pub fn is_large(&self) -> bool {
        self.nr_pages != 1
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
        self.table.raw().huge.then_some(self.table.range())
    }

    /// Returns how many of `addrs`, from the first on, a lookup would find as it has found this
    /// folio, with the same span. It knows that only within this PTE table.
    #[inline]
    pub fn count_alike(&self, addrs: &[usize]) -> usize {
        let (first, nr) = (addrs.as_ptr(), addrs.len());
        // SAFETY: The table is locked. The helper checks each address.
        unsafe { bindings::pagemove_count_alike(self.table.raw(), self.page, first, nr) }
    }

    /// Returns the VMA through which the folio was found.
    #[inline]
    pub fn vma(&self) -> Vma<'_> {
        self.table.vma()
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

    /// Returns whether the folio may be pinned for DMA.
    #[inline]
    pub fn is_pinned(&self) -> bool {
        self.page.pinned
    }

    /// Returns whether some task has isolated the folio, or it has yet to reach an LRU list.
    #[inline]
    pub fn is_isolated(&self) -> bool {
        self.page.isolated
    }

    /// Returns whether the folio is anonymous memory of any kind.
    #[inline]
    pub fn is_anon(&self) -> bool {
        self.page.plain_anon || self.folio().facts().anon
    }

    /// Returns whether some task holds the folio lock.
    #[inline]
    pub fn is_locked(&self) -> bool {
        self.folio().facts().locked
    }

    /// Returns whether the folio is locked, or is being written to its file or to swap.
    #[inline]
    pub fn is_locked_or_in_writeback(&self) -> bool {
        let facts = self.folio().facts();
        facts.locked || facts.writeback
    }

    /// Returns whether something holds the folio that migration can't take it from: a CPU's LRU
    /// cache, a pipe, I/O or another task.
    #[inline]
    pub fn is_referenced(&self) -> bool {
        self.folio().other_refs() > 0
    }

    /// Returns whether the folio is referenced, and not by a task that has locked or isolated it,
    /// for which one could wait.
    #[inline]
    pub fn is_held(&self) -> bool {
        !self.is_isolated() && !self.is_locked() && self.is_referenced()
    }

    /// Returns false for memory that no wait makes movable: a driver's buffer, which never joins
    /// an LRU list, secret memory, poisoned memory, and a private page of a hugetlbfs mount that
    /// has a size, which `migrate_pages()` refuses.
    #[inline]
    pub fn can_ever_move(&self) -> bool {
        let (facts, vma) = (self.folio().facts(), self.table.raw().vma);
        // SAFETY: By the type invariants, the VMA maps the folio, and both are alive.
        let cached = || unsafe { bindings::pagemove_in_page_cache(vma, self.page.folio) };
        // The allocator holds back a poisoned base page, but not one in a large folio that is
        // freed.
        match facts.anon {
            _ if facts.poisoned => false,
            true => !facts.subpool,
            false => self.is_hugetlb() || cached() && !self.vma().facts.secret,
        }
    }

    /// Returns whether the page is private anonymous memory that user space could overwrite without
    /// a fault. No other process maps such a page.
    #[inline]
    pub fn is_own_writable(&self) -> bool {
        self.page.plain_anon && self.page.write && self.vma().takes_stores()
    }

    /// Undoes two side effects of an attempt to migrate or split a large folio: its mark may no
    /// longer say whether it is mapped in part, and it is no longer mlocked.
    #[inline]
    pub fn repair(&self) {
        if self.is_large() && !self.is_hugetlb() {
            // SAFETY: The folio is large, and the locked table maps it.
            unsafe { bindings::pagemove_mend_mark(self.page.folio) };
            self.table.keep_mlocked(self.folio(), self.page.start);
        }
    }
}
