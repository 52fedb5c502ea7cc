// SPDX-License-Identifier: GPL-2.0

//! Moving private anonymous folios while they stay mapped, so that no reader waits.
//!
//! All of this happens under one hold of the mmap lock:
//!
//! 1. Lock each folio and write-protect its entries. Flush the TLB.
//! 2. Copy each folio that has no reference but ours and its entries'.
//! 3. Under the page table lock, freeze each whose entries are still read-only, and point those at
//!    the copy. Flush the TLB. Only then make them writable and unlock the table.
//!
//! # Why no write is lost
//!
//! After step 1, a CPU or GUP can write only through an entry that a fault has made writable again.
//! GUP that came earlier has either finished or shows as a reference in step 2. So it is enough
//! that nothing takes the write bit away again before step 3 sees it:
//!
//! | who could | what keeps them out |
//! | --- | --- |
//! | `fork()`, `mprotect()`, `clear_refs`, khugepaged | they need the mmap lock for writing |
//! | KSM, NUMA balancing | they pass over a locked folio |
//! | reclaim, other migration | the folio is isolated |
//! | userfaultfd | its VMAs are refused, and registering one needs the mmap lock for writing |
//!
//! `ptrace` writes through a read-only entry only in a read-only VMA, and a device or a guest only
//! under an MMU notifier. Both are refused too. An entry that was zapped can't come to map the
//! same folio again, since that is not freed.
//!
//! # Why no read is stale
//!
//! In step 3 both folios hold the same bytes, and a CPU may read either. Writing to the new one
//! takes the page table lock or a writable entry, and both come only after the flush. GUP-fast
//! can't take the old one while it is frozen, and afterwards finds its entry changed. A folio whose
//! owner has given its contents up is cleared instead, and reads as either until that flush.
//!
//! C header: [`include/linux/pagemove_live.h`](srctree/include/linux/pagemove_live.h)

mod twin;

use self::twin::Twin;
use super::{
    bulk::{allocate, gather, has_notifiers, CHUNK, ROOM},
    way::any_pending,
    Arena, Caller, FixedVec, MmapReadGuard, Move, Node, Outcome, Way, PAGE_SIZE, WINDOW,
};
use crate::{bindings, error::Result};
use core::ops::Range;

/// What one PTE table covers.
const TABLE_SIZE: usize = 512 * PAGE_SIZE;

/// Takes anonymous folios of any size that one page table maps whole, in a private writable VMA.
/// Those that are written, referenced from elsewhere or locked meanwhile stay pending.
///
/// # Invariants
///
/// Outside [`Way::migrate`], `twins` is empty.
pub struct Live<'a> {
    twins: FixedVec<'a, Twin>,
    moved: usize,
}

impl<'a> Live<'a> {
    /// Makes room for batches of `capacity` folios.
    pub fn new(arena: &mut Arena<'a>, caller: &mut Caller, capacity: usize) -> Result<Self> {
        Ok(Self {
            twins: arena.vec(caller, capacity.min(WINDOW))?,
            moved: 0,
        })
    }

    /// Returns how many base pages have moved this way.
    pub fn moved(&self) -> usize {
        self.moved
    }

    fn migrate_window(&mut self, caller: &mut Caller, moves: &mut [Move], to: Node) {
        for (slot, item) in (0..u32::MAX).zip(moves.iter_mut()) {
            if let Some(Err(mut twin)) = Twin::take(item, slot).map(|twin| self.twins.push(twin)) {
                item.folio = twin.leftover();
            }
        }

        move_twins(&mut self.twins, caller, to);

        for twin in self.twins.iter_mut() {
            let Some(item) = moves.get_mut(twin.slot as usize) else {
                continue;
            };
            item.folio = twin.leftover();
            if item.folio.is_none() {
                item.outcome = Some(Outcome::Moved);
                self.moved = self.moved.wrapping_add(twin.nr_pages());
            }
        }
        self.twins.truncate(0);
    }
}

impl Way for Live<'_> {
    #[inline(never)] // Its locals must not stay on the stack under the other ways.
    fn migrate(&mut self, caller: &mut Caller, mut moves: &mut [Move], to: Node) -> Result<bool> {
        let mut pending = false;
        while !moves.is_empty() {
            caller.checkpoint()?;
            // The mmap lock is held for a window's worth of pages, or for one larger folio.
            let mut pages: usize = 0;
            let fits = |item: &&Move| {
                let first = pages == 0;
                pages = pages.saturating_add(item.folio.as_ref().map_or(1, |of| of.nr_pages()));
                first || pages <= WINDOW
            };
            let window;
            (window, moves) = split(moves, fits);
            self.migrate_window(caller, window, to);
            pending |= any_pending(window);
        }
        Ok(pending)
    }
}

/// Splits `all` at the first element that is not `wanted`.
fn split<T>(all: &mut [T], wanted: impl FnMut(&&T) -> bool) -> (&mut [T], &mut [T]) {
    let len = all.iter().take_while(wanted).count().min(all.len());
    all.split_at_mut(len)
}

/// Takes each of the new `twins` to the end, or leaves it with its source mapped and unlocked.
fn move_twins(twins: &mut [Twin], caller: &mut Caller, node: Node) {
    if twins.is_empty() || has_notifiers(caller) {
        return;
    }
    for small in twins.split_mut(|twin| twin.nr_pages() > 1) {
        // SAFETY: The twin is new and a base page, and `dst` is a new one that is handed out once.
        allocate(small, caller, node, |twin, dst| unsafe {
            twin.set_destination(dst)
        });
    }
    for twin in twins.iter_mut() {
        twin.allocate_large(caller, node);
    }

    let Ok(mut guard) = caller.read() else { return };
    // Only now is the answer stable: adding a notifier takes the mmap write lock.
    if has_notifiers(guard.caller()) {
        return;
    }
    let mut walker = guard.walker();
    // SAFETY: The mm has no notifier, and the loop below concludes each twin under this guard.
    let protected = span_of(twins, |twin| unsafe { twin.protect(&mut walker) });
    drop(walker);
    // Entries that were read-only count too: whoever made them so may not have flushed yet.
    flush(guard.raw_mm(), protected);

    let mut rest = &mut *twins;
    while let Some(table) = rest.first().map(|twin| twin.start() / TABLE_SIZE) {
        let run;
        (run, rest) = split(rest, |twin| twin.start() / TABLE_SIZE == table);
        for chunk in run.chunks_mut(CHUNK) {
            for twin in chunk {
                // SAFETY: The TLB is flushed, and the guard is the one that protected the twin.
                unsafe { twin.fill(&mut guard) };
            }
            guard.resched();
        }
        // SAFETY: The guard is the one that protected the twins.
        unsafe { conclude(run, &mut guard) };
    }
    drop(guard);

    for chunk in twins.chunks_mut(CHUNK) {
        let mut room = ROOM;
        let old = gather(&mut room, chunk, |twin| twin.finish(caller));
        // SAFETY: The folios are isolated, locked base pages that nothing maps, and their
        // references are given up.
        unsafe { bindings::pagemove_release(old.as_mut_ptr(), old.len()) };
    }
}

/// Does step 3 for `twins`, with one TLB shootdown for each run of them in one table and VMA.
///
/// # Safety
///
/// `guard` has been held since the twins were protected.
unsafe fn conclude(mut twins: &mut [Twin], guard: &mut MmapReadGuard<'_>) {
    let mm = guard.raw_mm();
    let mut walker = guard.walker();
    while let Some(start) = twins.first().map(Twin::start) {
        let Ok(table) = walker.seek(start) else {
            let run;
            (run, twins) = split(twins, |twin| twin.start() == start);
            run.iter_mut().for_each(Twin::give_up);
            continue;
        };
        let covered = table.start..table.end;
        let run;
        (run, twins) = split(twins, |twin| covered.contains(&twin.start()));

        // SAFETY: The locked table covers the twin. The link, the flush and the last step follow.
        let switched = span_of(run, |twin| unsafe { twin.switch(table) });
        for chunk in run.chunks_mut(CHUNK) {
            let mut room = ROOM;
            let new = gather(&mut room, chunk, |twin| twin.for_lru());
            // SAFETY: The folios are filled, charged, and on no list.
            unsafe { bindings::pagemove_link(new.as_ptr(), new.len()) };
        }
        flush(mm, switched);
        for twin in run {
            // SAFETY: The table is still locked, and the TLB is flushed.
            unsafe { twin.reopen(table) };
        }
    }
}

/// Takes each of `twins` through `step`, and returns what spans those for which it succeeded.
fn span_of(twins: &mut [Twin], mut step: impl FnMut(&mut Twin) -> bool) -> Range<usize> {
    let (mut start, mut end) = (usize::MAX, 0);
    for twin in twins {
        if step(twin) {
            (start, end) = (start.min(twin.start()), end.max(twin.end()));
        }
    }
    start..end
}

fn flush(mm: *mut bindings::mm_struct, span: Range<usize>) {
    if !span.is_empty() {
        // SAFETY: The mm is the caller's, and so alive.
        unsafe { bindings::pagemove_flush_span(mm, span.start, span.end) };
    }
}
