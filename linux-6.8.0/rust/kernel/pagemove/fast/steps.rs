// SPDX-License-Identifier: GPL-2.0

//! The steps that the fast ways take with a [`Pair`]: lock, copy, take over, and release.
//!
//! A step does nothing to a pair that is not at the right [`Stage`]. So a way can take a whole
//! batch through one step after another, and the pairs that drop out are passed over. No stage
//! records the copy: the way must check that it has succeeded before the destination takes over.

use crate::{
    bindings,
    pagemove::{
        batch::Job,
        folio::{gather, Folio, IsolatedFolio, NewFolio},
        Outcome, Pair, Spares, Task,
    },
};
use core::{
    mem,
    ptr::{self, NonNull},
};

/// How far a pair has come.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Stage {
    /// There is no destination.
    #[default]
    Idle,
    /// There is an unused destination. Nothing is locked, and the source is mapped as it was.
    Allocated,
    /// The source is locked. Its entries may be migration entries, or write-protected.
    Locked,
    /// Both folios are locked, and the destination has taken over the source's identity.
    TakenOver,
    /// The destination is mapped and no longer the pair's. The source is locked and unreachable.
    Moved,
}

/// What a way must remember about a pair between its steps.
#[derive(Default)]
pub(super) enum Note {
    #[default]
    None,
    Direct(super::direct::Note),
    Shmem(super::shmem::Note),
    Live(super::live::Note),
}

/// An owned reference to an `anon_vma`. Walking the reverse map for a folio that is not mapped
/// needs one, because the folio's VMA may have gone.
pub(super) struct AnonVma(NonNull<bindings::anon_vma>);

impl AnonVma {
    /// # Safety
    ///
    /// `raw` is alive.
    #[inline]
    pub(super) unsafe fn get(raw: NonNull<bindings::anon_vma>) -> Self {
        // SAFETY: The caller's promise.
        unsafe { bindings::pagemove_get_anon_vma(raw.as_ptr()) };
        Self(raw)
    }
}

impl Drop for AnonVma {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: This owns a reference.
        unsafe { bindings::pagemove_put_anon_vma(self.0.as_ptr()) }
    }
}

/// The part of a pair that only these ways use.
///
/// # Invariants
///
/// From `Allocated` to `TakenOver`, the pair has both folios, which are of one kind and size. They
/// are locked as `stage` says. Each pair is `Idle` again before the next way sees it.
#[derive(Default)]
pub(in crate::pagemove) struct Progress {
    dst: Option<NewFolio>,
    pub(super) stage: Stage,
    pub(super) note: Note,
}

impl Pair {
    #[inline(always)]
    pub(super) fn is(&self, stage: Stage) -> bool {
        self.progress.stage == stage
    }

    /// Gives the idle pair a destination.
    ///
    /// # Safety
    ///
    /// The pair is pending, and `dst` is of its source's kind and size.
    #[inline(always)]
    pub(super) unsafe fn set_destination(&mut self, dst: NewFolio) {
        // An idle pair has none to drop.
        mem::forget(self.progress.dst.replace(dst));
        self.progress.stage = Stage::Allocated;
    }

    /// Returns the source and the destination, if the pair is at `stage` and so has both.
    #[inline(always)]
    pub(super) fn at(&self, stage: Stage) -> Option<(&Folio, &Folio)> {
        let has_both = self.is(stage) && !matches!(stage, Stage::Idle | Stage::Moved);
        let raw = |folio: Option<&Folio>| folio.map_or(ptr::null_mut(), Folio::as_ptr);
        let (src, dst) = (raw(self.src.as_deref()), raw(self.progress.dst.as_deref()));
        // SAFETY: By the invariants of `Progress`, the pair owns both while it is borrowed.
        has_both.then(|| unsafe { (Folio::from_raw(src), Folio::from_raw(dst)) })
    }

    /// Locks the source, if the pair has a destination and that takes no wait.
    #[inline(always)]
    pub(super) fn try_lock(&mut self) -> bool {
        let locked = matches!(self.at(Stage::Allocated), Some((src, _)) if src.try_lock());
        if locked {
            self.progress.stage = Stage::Locked;
        }
        locked
    }

    /// As [`Pair::try_lock`], but only for an anonymous source that Linux too would migrate, and
    /// that is in neither KSM nor the swap cache.
    #[inline]
    pub(super) fn try_lock_anon(&mut self) -> bool {
        self.try_lock();
        let facts = self.at(Stage::Locked).map(|(src, _)| src.facts());
        let suits = facts.is_some_and(|it| it.plain_anon && !it.subpool && !it.poisoned);
        if !suits {
            // SAFETY: The source is mapped as it was.
            unsafe { self.unlock() };
        }
        suits
    }

    /// Returns whether the source is locked, and has `expected` references beside the pair's.
    /// Whoever holds another may still write to it, so ask this before the copy.
    #[inline(always)]
    pub(super) fn has_refs(&self, expected: u32) -> bool {
        self.at(Stage::Locked).is_some_and(|(src, _)| {
            // SAFETY: The source is alive.
            expected.wrapping_add(1) == unsafe { bindings::pagemove_refs(src.as_ptr()) } as u32
        })
    }

    /// Writes every byte of the destination: zeroes if `clear`, and else those of the source.
    /// Returns false if the source's memory is faulty. No fast way copies but through this.
    #[inline(always)]
    pub(super) fn copy(&mut self, _: &mut Task, clear: bool) -> bool {
        let unused = matches!(self.progress.stage, Stage::Allocated | Stage::Locked);
        let Some((src, dst)) = self.at(self.progress.stage).filter(|_| unused) else {
            return false;
        };
        // SAFETY: Both folios are alive and of one size, nothing else uses the destination at these
        // stages, and the task may sleep.
        unsafe {
            if clear {
                bindings::pagemove_clear(dst.as_ptr(), self.addr);
            }
            clear || bindings::pagemove_copy(dst.as_ptr(), src.as_ptr())
        }
    }

    /// Lets the destination take over from the source, unless someone else has a reference.
    /// Returns the destination, which must then go on the LRU unless it is a hugetlb folio.
    ///
    /// # Safety
    ///
    /// No entry or TLB has mapped the source since before [`Pair::copy`] succeeded, or else it was
    /// cleared. `mapping` is the source's page cache, or null if that is anonymous.
    #[inline(always)]
    pub(super) unsafe fn take_over(
        &mut self,
        mapping: *mut bindings::address_space,
    ) -> Option<*mut bindings::folio> {
        let (src, dst) = self.at(Stage::Locked)?;
        let (src, dst) = (src.as_ptr(), dst.as_ptr());
        // SAFETY: The source is locked and unmapped, and the destination is filled and unused.
        unsafe { bindings::pagemove_take_over(dst, src, mapping) }.then(|| {
            self.progress.stage = Stage::TakenOver;
            dst
        })
    }

    /// Returns the destination if it has taken over, and belongs on an LRU list.
    #[inline]
    pub(super) fn for_lru(&self) -> Option<*mut bindings::folio> {
        let (_, dst) = self.at(Stage::TakenOver)?;
        (!self.src.as_ref()?.is_hugetlb()).then_some(dst.as_ptr())
    }

    /// Returns the locked source, and whichever folio stands for the page now.
    #[inline(always)]
    pub(super) fn locked(&self) -> Option<(&Folio, &Folio)> {
        let before = self.at(Stage::Locked).map(|(src, _)| (src, src));
        self.at(Stage::TakenOver).or(before)
    }

    /// Replaces each migration entry for the source, wherever it is, by walking the reverse map.
    ///
    /// # Safety
    ///
    /// If the source is anonymous, the caller holds a reference to its `anon_vma`.
    #[inline]
    pub(super) unsafe fn remap_by_rmap(&mut self, _: &mut Task) {
        if let Some((src, current)) = self.locked() {
            // SAFETY: Both folios are locked, the reverse map is alive, and the task may sleep.
            unsafe { bindings::pagemove_remove_migration_ptes(src.as_ptr(), current.as_ptr()) };
        }
    }

    /// Unlocks the folio that stands for the page. If that is the destination, lets go of it.
    ///
    /// # Safety
    ///
    /// No migration entry for the source is left.
    #[inline]
    pub(super) unsafe fn unlock(&mut self) {
        if let Some((_, current)) = self.locked() {
            // SAFETY: The pair holds that lock, and no migration entry needs it.
            unsafe { bindings::pagemove_unlock(current.as_ptr()) };
            match self.progress.stage {
                Stage::TakenOver => (self.progress.stage, self.progress.dst) = (Stage::Moved, None),
                _ => self.progress.stage = Stage::Allocated,
            }
        }
    }

    /// Ends a move in which the page tables have got the pair's reference to the destination.
    ///
    /// # Safety
    ///
    /// The destination has taken over, and is mapped and unlocked.
    #[inline(always)]
    pub(super) unsafe fn hand_over(&mut self) {
        mem::forget(self.progress.dst.take());
        self.progress.stage = Stage::Moved;
    }

    /// Ends a move, and returns the source, which is locked and unreachable.
    #[inline(always)]
    fn take_vacated(&mut self) -> Option<IsolatedFolio> {
        if !self.is(Stage::Moved) {
            return None;
        }
        (self.progress.stage, self.outcome) = (Stage::Idle, Some(Outcome::Moved));
        self.src.take()
    }
}

/// Puts the destinations of a chunk on the LRU, if they have taken over and are not hugetlb folios.
///
/// # Safety
///
/// None of them is on it yet.
#[inline]
pub(super) unsafe fn lru_add(pairs: &mut [Pair]) {
    // SAFETY: The folios are filled, charged, locked, and on no list.
    let add = |folios: *mut _, nr| unsafe { bindings::pagemove_lru_add(folios, nr) };
    gather(pairs, |pair| pair.for_lru(), add);
}

/// Gives up the destinations that were not used.
#[inline]
pub(super) fn free_destinations(pairs: &mut [Pair], job: &mut Job<'_>) {
    for pair in pairs.iter_mut().filter(|pair| pair.is(Stage::Allocated)) {
        pair.progress.stage = Stage::Idle;
        if let Some((dst, spares)) = pair.progress.dst.take().zip(job.spares.as_deref_mut()) {
            spares.keep_unused(dst);
        }
    }
}

/// Gives up the sources of a chunk that have moved, and returns how many base pages they had.
#[inline(always)]
pub(super) fn release(pairs: &mut [Pair], job: &mut Job<'_>) -> usize {
    if let Some(spares) = &mut job.spares {
        return release_into(pairs, spares);
    }
    let (only, mut singly, mut together) = (pairs.len() == 1, 0usize, 0usize);
    let base_page = |pair: &mut Pair| {
        let src = pair.take_vacated()?;
        if !src.is_large() && !only {
            return Some(src.into_raw());
        }
        singly = singly.wrapping_add(src.nr_pages());
        // SAFETY: The folio is fully isolated, locked and unreachable.
        unsafe { bindings::pagemove_release(src.into_raw(), true) };
        None
    };
    gather(pairs, base_page, |folios, nr| {
        together = nr;
        // SAFETY: The base pages are fully isolated, locked and unreachable.
        unsafe { bindings::pagemove_release_pages(folios, nr, true) }
    });
    singly.wrapping_add(together)
}

/// Does the same, but offers the frames to `spares`.
#[inline(never)] // A call that doesn't need it should not pay for its frame.
fn release_into(pairs: &mut [Pair], spares: &mut Spares) -> usize {
    let mut moved: usize = 0;
    let base_page = |pair: &mut Pair| {
        let src = pair.src.as_ref().filter(|src| !src.is_large());
        src.is_some()
            .then(|| pair.take_vacated())?
            .map(IsolatedFolio::into_raw)
    };
    // SAFETY: The `nr` base pages are fully isolated, locked and unreachable. The helper unlocks
    // them, and leaves their references.
    gather(pairs, base_page, |folios, nr| unsafe {
        bindings::pagemove_release_pages(folios, nr, false);
        (0..nr).for_each(|index| spares.keep_vacated(*folios.add(index)));
        moved = nr;
    });
    if moved == pairs.len() {
        return moved;
    }
    for src in pairs.iter_mut().filter_map(Pair::take_vacated) {
        moved = moved.wrapping_add(src.nr_pages());
        let (is_hugetlb, src) = (src.is_hugetlb(), src.into_raw());
        // SAFETY: Likewise, but a hugetlb folio's reference goes to the helper.
        unsafe {
            bindings::pagemove_release(src, false);
            if !is_hugetlb {
                spares.keep_vacated(src);
            }
        }
    }
    moved
}
