// SPDX-License-Identifier: GPL-2.0

//! One tmpfs base page on its way through migration.

use super::mappers::{InFile, Pte};
use crate::{
    bindings,
    pagemove::{Caller, IsolatedFolio, Move},
};
use core::ptr;

/// The references to an unmapped source that nobody else can reach: ours and the page cache's.
const REFS_UNMAPPED: i32 = 2;

/// How far a [`Pair`] has come, and what it owns there.
#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    /// There is no destination, and no lock.
    Idle,
    /// The source is as it was. The pair has a reference to a new, unused destination.
    Allocated,
    /// As before, but the source is locked at `offset`, and migration entries may stand for it.
    Locked,
    /// As before, but the destination is locked too, and is what the file has at `offset`.
    Filled,
}

/// A page and its replacement.
///
/// Each step does nothing unless the one before it succeeded.
///
/// # Invariants
///
/// - `owned` is a fully isolated base page, and `src` points to it, until it is taken.
/// - `dst`, `offset` and the locks are as `state` says.
/// - A pair does not give up its source in `Locked` or `Filled`: [`super::Shmem`] takes every pair
///   to the end.
pub(super) struct Pair {
    owned: Option<IsolatedFolio>,
    src: *mut bindings::folio,
    dst: *mut bindings::folio,
    offset: bindings::pagemove_offset,
    /// The migration entries that the pair has set, less those that it has met again.
    parked: i32,
    state: State,
    /// Which of the moves this is.
    pub(super) slot: u32,
}

// SAFETY: In these states the page at `offset` is locked, and leaving them takes `&mut self`.
unsafe impl InFile for Pair {
    #[inline]
    fn offset(&self) -> Option<&bindings::pagemove_offset> {
        matches!(self.state, State::Locked | State::Filled).then_some(&self.offset)
    }
}

impl Pair {
    /// Returns whether `item` is pending, and seems to be a base page of a tmpfs file.
    #[inline]
    pub(super) fn suits(item: &mut Move) -> bool {
        item.folio.as_mut().is_some_and(|folio| {
            // SAFETY: The folio is alive.
            folio.nr_pages() == 1 && unsafe { bindings::pagemove_seems_shmem(folio.as_raw()) }
        })
    }

    /// Takes the folio out of `item` if it suits.
    #[inline]
    pub(super) fn take(item: &mut Move, slot: u32) -> Option<Self> {
        if !Self::suits(item) {
            return None;
        }
        Some(Self {
            src: item.folio.as_mut()?.as_raw(),
            owned: item.folio.take(),
            dst: ptr::null_mut(),
            offset: Default::default(),
            parked: 0,
            state: State::Idle,
            slot,
        })
    }

    /// # Safety
    ///
    /// The pair is new, and the caller gives up its reference to `dst`, a newly allocated base
    /// page.
    #[inline]
    pub(super) unsafe fn set_destination(&mut self, dst: *mut bindings::folio) {
        self.dst = dst;
        self.state = State::Allocated;
    }

    /// Locks the source, if that takes no wait and it is a tmpfs page that nothing else holds.
    #[inline]
    pub(super) fn lock(&mut self) {
        // SAFETY: The source is alive.
        if self.state != State::Allocated || !unsafe { bindings::pagemove_trylock(self.src) } {
            return;
        }
        // SAFETY: The source is a locked base page.
        self.offset = unsafe { bindings::pagemove_offset_of(self.src) };
        // SAFETY: The source is alive, and one of its references is the isolation's.
        let referenced = unsafe { bindings::pagemove_is_referenced(self.src, 1) };
        if self.offset.mapping.is_null() || referenced {
            // SAFETY: It was locked above.
            unsafe { bindings::pagemove_unlock(self.src) };
        } else {
            self.state = State::Locked;
        }
    }

    /// Swaps `pte` for a migration entry if it maps the source, and returns whether it did.
    ///
    /// # Safety
    ///
    /// The PTE is not watched. If it is swapped, the caller has its TLB flush recorded as pending
    /// before the table is unlocked, and takes the pair through [`Pair::finish`].
    #[inline]
    pub(super) unsafe fn unmap(&mut self, pte: Pte<'_>) -> bool {
        // SAFETY: The source is alive, and the PTE is locked.
        if self.state != State::Locked || !unsafe { bindings::pagemove_pte_maps(pte.raw, self.src) }
        {
            return false;
        }
        // SAFETY: The PTE is locked, and is set again below.
        let old = unsafe { bindings::pagemove_pte_take(pte.vma, pte.addr, pte.raw) };
        let access = if old.write {
            bindings::pagemove_access_PAGEMOVE_WRITABLE
        } else {
            bindings::pagemove_access_PAGEMOVE_READABLE
        };
        // SAFETY: The PTE is clear and held `old`. The source is locked, and the pair has a
        // reference of its own.
        unsafe { bindings::pagemove_park(pte.vma, pte.addr, pte.raw, old.pte, self.src, access) };
        self.parked = self.parked.saturating_add(1);
        true
    }

    /// Copies the page, puts the copy into the file and returns it, if nothing else maps or holds
    /// the source.
    ///
    /// # Safety
    ///
    /// The TLB was flushed after each [`Pair::unmap`]. The caller puts the destination on the LRU
    /// before the next step.
    #[inline]
    pub(super) unsafe fn fill(&mut self, _: &mut Caller) -> Option<*mut bindings::folio> {
        let (src, dst) = (self.src, self.dst);
        let filled = self.state == State::Locked
            // SAFETY: The source is locked and in a tmpfs file, and the destination is unused.
            // Whoever holds a reference may still write, so that is checked before the copy.
            // Mapping the page or writing to it through the file takes its lock.
            && unsafe {
                bindings::pagemove_refs(src) == REFS_UNMAPPED
                    && bindings::pagemove_copy(dst, src)
                    && bindings::pagemove_take_over_shmem(dst, src)
            };
        filled.then(|| {
            self.state = State::Filled;
            dst
        })
    }

    /// Maps the file's page again at `pte`, if that is a migration entry for the source.
    ///
    /// It restores no more entries than the pair has set. `fork()` may have added any number, and
    /// only `remove_migration_ptes()` knows what those may do to the count of references.
    #[inline]
    pub(super) fn remap(&mut self, pte: Pte<'_>) {
        // SAFETY: The source is alive, and the PTE is locked.
        if self.offset().is_none() || !unsafe { bindings::pagemove_pte_parks(pte.raw, self.src) } {
            return;
        }
        self.parked = self.parked.saturating_sub(1);
        if self.parked >= 0 {
            // SAFETY: Both folios are locked, and the entry stands for the one in the file.
            unsafe { bindings::pagemove_unpark_shmem(pte.vma, pte.addr, pte.raw, self.in_file()) };
        }
    }

    /// Unlocks the file's page. Returns the old folio, locked and with its reference, if the page
    /// has moved.
    ///
    /// # Safety
    ///
    /// Since [`Pair::fill`], one walk has given [`Pair::remap`] each PTE that could map the page.
    #[inline]
    pub(super) unsafe fn finish(&mut self, _: &mut Caller) -> Option<*mut bindings::folio> {
        self.offset()?;
        // SAFETY: Both folios are locked, and the task holds no lock but those of folios. Once no
        // migration entry is left, the lock may go.
        unsafe {
            if self.parked < 0 {
                bindings::pagemove_unpark_by_rmap(self.src, self.in_file());
            }
            bindings::pagemove_unlock(self.in_file());
        }
        if self.state == State::Locked {
            self.state = State::Allocated;
            return None;
        }
        self.state = State::Idle;
        // SAFETY: The file and the PTEs have references of their own, so the pair gives up its one.
        unsafe { bindings::pagemove_free(self.dst) };
        self.owned.take().map(IsolatedFolio::into_raw)
    }

    /// Returns the source if it has not moved.
    #[inline]
    pub(super) fn leftover(&mut self) -> Option<IsolatedFolio> {
        self.owned.take()
    }

    #[inline]
    fn in_file(&self) -> *mut bindings::folio {
        if self.state == State::Filled {
            self.dst
        } else {
            self.src
        }
    }
}

impl Drop for Pair {
    #[inline]
    fn drop(&mut self) {
        if self.state == State::Allocated {
            // SAFETY: In this state the pair owns a reference to an unused folio.
            unsafe { bindings::pagemove_free(self.dst) };
        }
    }
}
