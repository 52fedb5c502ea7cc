// SPDX-License-Identifier: GPL-2.0

//! One folio and its copy on their way through live migration.

use crate::{
    bindings,
    pagemove::{
        bulk::drain_if_mlocked, Caller, IsolatedFolio, MmapReadGuard, Move, Node, Walker, PAGE_SIZE,
    },
};
use core::ptr;

/// How far a [`Twin`] has come, and what it owns there.
#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    /// The source is mapped. There is no destination.
    Isolated,
    /// As before, with a reference to a new destination.
    Allocated,
    /// As before, but the source is locked, and its entries were write-protected.
    Protected,
    /// As before, and the destination has the contents, unless an entry has changed.
    Filled,
    /// Both are locked. The entries point at the destination, but a TLB may still name the source.
    Switched,
    /// The destination is mapped and no longer ours. The source is locked and unreachable.
    Reopened,
}

/// A folio and its replacement.
///
/// Each step does nothing unless the one before it succeeded.
///
/// # Invariants
///
/// - `owned` is a fully isolated folio of `nr_pages`, and `src` points to it, until it is taken.
/// - `dst`, a folio of the same kind and size, and the locks are as `state` says.
/// - From `Protected` on, `start` is the address of the first page, and `entries` is how many
///   entries mapped the source when it was last looked at.
/// - A twin does not give up its source in `Protected`, `Filled` or `Switched`: [`super::Live`]
///   takes every twin to the end.
pub(super) struct Twin {
    owned: Option<IsolatedFolio>,
    src: *mut bindings::folio,
    dst: *mut bindings::folio,
    start: usize,
    nr_pages: u32,
    entries: u32,
    hugetlb: bool,
    alone: bool,
    /// Clear `dst` instead of copying.
    zero: bool,
    /// All entries were writable, and are to be so again.
    write: bool,
    state: State,
    /// Which of the moves this is.
    pub(super) slot: u32,
}

impl Twin {
    /// Takes the folio out of `item` if it is anonymous and mapped once.
    #[inline]
    pub(super) fn take(item: &mut Move, slot: u32) -> Option<Self> {
        let folio = item.folio.as_mut()?;
        if !folio.was_plain_anon() || folio.was_shared() {
            return None;
        }
        Some(Self {
            src: folio.as_raw(),
            nr_pages: folio.nr_pages() as u32,
            hugetlb: folio.is_hugetlb(),
            owned: item.folio.take(),
            dst: ptr::null_mut(),
            start: item.addr & !(PAGE_SIZE - 1),
            entries: 0,
            alone: item.alone,
            zero: item.zero,
            write: false,
            state: State::Isolated,
            slot,
        })
    }

    #[inline]
    pub(super) fn nr_pages(&self) -> usize {
        self.nr_pages as usize
    }

    #[inline]
    pub(super) fn start(&self) -> usize {
        self.start
    }

    #[inline]
    pub(super) fn end(&self) -> usize {
        self.start
            .wrapping_add(self.nr_pages().wrapping_mul(PAGE_SIZE))
    }

    /// # Safety
    ///
    /// The twin is new, and the caller gives up its reference to `dst`, a newly allocated folio of
    /// the source's kind and size.
    #[inline]
    pub(super) unsafe fn set_destination(&mut self, dst: *mut bindings::folio) {
        self.dst = dst;
        self.state = State::Allocated;
    }

    /// Allocates the destination of a large folio, if there is room. Only one that goes alone may
    /// compact the node.
    #[inline]
    pub(super) fn allocate_large(&mut self, caller: &mut Caller, node: Node) {
        if self.nr_pages == 1 || self.state != State::Isolated {
            return;
        }
        // SAFETY: The source is a large folio that is alive, and `node` can be allocated on.
        let dst = unsafe {
            bindings::pagemove_alloc_like(caller.as_raw(), self.src, node.id(), self.alone)
        };
        if !dst.is_null() {
            // SAFETY: It was just allocated to be like the source.
            unsafe { self.set_destination(dst) };
        }
    }

    /// Locks the source and write-protects its entries, and returns whether it did.
    ///
    /// # Safety
    ///
    /// The mm has no MMU notifier. Its mmap lock stays held until [`Twin::reopen`] or
    /// [`Twin::give_up`], and one of them follows.
    #[inline]
    pub(super) unsafe fn protect(&mut self, walker: &mut Walker<'_>) -> bool {
        if self.state != State::Allocated {
            return false;
        }
        if self.nr_pages > 1 {
            let Ok(start) = walker.lookup(self.start).map(|found| found.span().start) else {
                return false;
            };
            self.zero &= start == self.start;
            self.start = start;
        }
        let Ok(table) = walker.seek(self.start) else {
            return false;
        };
        // SAFETY: The source is alive, and the locked table covers its start.
        let found = unsafe { bindings::pagemove_entries_of(table, self.start, self.src) };
        // SAFETY: The source is alive.
        if found.nr == 0 || !unsafe { bindings::pagemove_trylock(self.src) } {
            return false;
        }
        // INVARIANT: The lock is held, and the entries get protected or the state is left again.
        (self.state, self.entries) = (State::Protected, found.nr);
        // SAFETY: The source is locked, and the VMA is alive while its table is.
        if !unsafe { bindings::pagemove_live_allowed(table.vma, self.src) } {
            self.give_up();
            return false;
        }

        self.write = found.writable == found.nr;
        // SAFETY: The VMA is alive.
        let takes_stores = || unsafe { bindings::pagemove_takes_stores(table.vma) };
        self.zero = self.zero && self.write && takes_stores();
        // SAFETY: That many present entries lie in the locked table. A write fault on a private
        // anonymous page can always make its entry writable again.
        unsafe { bindings::pagemove_protect(table, self.start, found.nr) };
        true
    }

    /// Copies or clears the folio, unless someone else has a reference and so may still write.
    ///
    /// # Safety
    ///
    /// The TLB was flushed after [`Twin::protect`].
    #[inline]
    pub(super) unsafe fn fill(&mut self, _: &mut MmapReadGuard<'_>) {
        let (src, dst, ours) = (self.src, self.dst, self.entries.wrapping_add(1));
        // SAFETY: The source is alive.
        if self.state != State::Protected || unsafe { bindings::pagemove_refs(src) } as u32 != ours
        {
            return;
        }
        // SAFETY: Both folios are alive and of one size, and the destination is unused. The task
        // may sleep. If a write races with the copy, `switch` throws the copy away.
        unsafe {
            match (self.zero, self.nr_pages) {
                (true, 1) => bindings::pagemove_clear(dst),
                (true, _) => bindings::pagemove_clear_large(dst, self.start),
                (false, _) if bindings::pagemove_copy(dst, src) => {}
                (false, _) => return,
            }
        }
        self.state = State::Filled;
    }

    /// Points the entries at the destination, unless the source may have been written or is
    /// referenced from elsewhere. Returns whether it did.
    ///
    /// # Safety
    ///
    /// `table` is locked and covers the twin's start. Before unlocking it, the caller links
    /// [`Twin::for_lru`], flushes the TLB if this returned true, and calls [`Twin::reopen`].
    #[inline]
    pub(super) unsafe fn switch(&mut self, table: &bindings::pagemove_table) -> bool {
        if !matches!(self.state, State::Protected | State::Filled) {
            return false;
        }
        let (src, dst) = (self.src, self.dst);
        // SAFETY: The source is alive, and the locked table covers its start.
        let found = unsafe { bindings::pagemove_entries_of(table, self.start, src) };
        self.entries = found.nr;
        let unwritten = self.state == State::Filled && found.nr > 0 && found.writable == 0;
        // SAFETY: The source is locked and anonymous. Whoever could take a reference through one of
        // those entries without trying needs the table's lock.
        if !unwritten || !unsafe { bindings::pagemove_freeze(dst, src, found.nr) } {
            return false;
        }

        // SAFETY: The frozen source has no mapping but these entries, and the destination stands
        // for its contents. The twin's reference keeps the source alive until after the flush.
        unsafe {
            bindings::pagemove_repoint(table, self.start, found.nr, dst);
            bindings::pagemove_retire(table, found.nr, src);
            drain_if_mlocked(table);
            bindings::pagemove_inherit(dst, src);
        }
        self.state = State::Switched;
        true
    }

    /// Returns the destination if it now has to go on an LRU list.
    #[inline]
    pub(super) fn for_lru(&self) -> Option<*mut bindings::folio> {
        (self.state == State::Switched && !self.hugetlb).then_some(self.dst)
    }

    /// Lets the process write again, to whichever folio the entries point at.
    ///
    /// # Safety
    ///
    /// `table` has been locked since [`Twin::switch`], and all else that it asks for is done.
    #[inline]
    pub(super) unsafe fn reopen(&mut self, table: &bindings::pagemove_table) {
        if !matches!(
            self.state,
            State::Protected | State::Filled | State::Switched
        ) {
            return;
        }
        if self.state == State::Switched {
            // SAFETY: That many entries point at the locked destination, and hold its references.
            unsafe { bindings::pagemove_adopt(table, self.start, self.entries, self.dst) };
            drain_if_mlocked(table);
            self.state = State::Reopened;
        }
        if self.write && self.entries > 0 {
            // SAFETY: The entries were writable, and whoever could have had a reason to change that
            // was kept out. No TLB names another folio than they do.
            unsafe { bindings::pagemove_unprotect(table, self.start, self.entries) };
        }
        self.give_up();
    }

    /// Unlocks the source if it has not been switched.
    #[inline]
    pub(super) fn give_up(&mut self) {
        if matches!(self.state, State::Protected | State::Filled) {
            // SAFETY: In these states the twin holds the lock.
            unsafe { bindings::pagemove_unlock(self.src) };
            self.state = State::Allocated;
        }
    }

    /// Frees the source if the folio has moved. A base page is returned instead, locked and with
    /// its reference, to be freed with others.
    #[inline]
    pub(super) fn finish(&mut self, _: &mut Caller) -> Option<*mut bindings::folio> {
        if self.state != State::Reopened {
            return None;
        }
        let src = self.owned.take()?.into_raw();
        if self.nr_pages == 1 {
            return Some(src);
        }
        // SAFETY: It is a large, isolated and locked folio that nothing maps, and this gives up the
        // reference.
        unsafe { bindings::pagemove_release_large(src) };
        None
    }

    /// Returns the source if it has not moved.
    #[inline]
    pub(super) fn leftover(&mut self) -> Option<IsolatedFolio> {
        self.owned.take()
    }
}

impl Drop for Twin {
    #[inline]
    fn drop(&mut self) {
        if self.state == State::Allocated {
            // SAFETY: In this state the twin owns a reference to a folio that nothing maps.
            unsafe { bindings::pagemove_free(self.dst) };
        }
    }
}
