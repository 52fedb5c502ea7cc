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

use super::{
    alloc_large, alloc_pages,
    steps::{self, lru_add, release, Stage},
};
use crate::{
    bindings,
    error::Result,
    pagemove::{
        batch::Job,
        folio::{IsolatedFolio, CHUNK},
        table::Table,
        table_of, AddressSpace, MmapReadGuard, Pair, Task, Walker, PAGE_SIZE, WINDOW,
    },
};
use core::ops::Range;

/// A pair has this from step 1 on. Its address is then that of the folio's first page.
#[derive(Clone, Copy)]
pub(super) struct Note {
    /// How many entries mapped the source when it was last looked at.
    entries: u32,
    /// All of them were writable, and are to be so again.
    write: bool,
    /// Clear the destination instead of copying.
    clear: bool,
    /// The destination has the contents, unless an entry has changed.
    copied: bool,
}

impl Pair {
    /// Returns the note, while the pair is between steps 1 and 3.
    #[inline]
    fn live(&mut self) -> Option<&mut Note> {
        match (self.progress.stage, &mut self.progress.note) {
            (Stage::Locked | Stage::TakenOver, steps::Note::Live(note)) => Some(note),
            _ => None,
        }
    }

    #[inline]
    fn nr_pages(&self) -> usize {
        self.src.as_ref().map_or(0, IsolatedFolio::nr_pages)
    }
}

/// Returns how many base pages have moved.
#[inline(never)] // Its locals must not stay on the stack under the other ways.
pub(super) fn migrate(job: &mut Job<'_>, mut pairs: &mut [Pair]) -> Result<usize> {
    let mut moved: usize = 0;
    while !pairs.is_empty() && !job.space.has_notifiers() {
        job.task.checkpoint()?;
        // The mmap lock is held for a window's worth of pages, or for one larger folio.
        let mut pages: usize = 0;
        let window;
        (window, pairs) = split(pairs, |pair| {
            let first = pages == 0;
            pages = pages.saturating_add(pair.nr_pages());
            first || pages <= WINDOW
        });
        moved = moved.wrapping_add(migrate_window(job, window)?);
    }
    Ok(moved)
}

/// Splits `pairs` at the first that is not `wanted`.
#[inline]
fn split(pairs: &mut [Pair], wanted: impl FnMut(&&Pair) -> bool) -> (&mut [Pair], &mut [Pair]) {
    let len = pairs.iter().take_while(wanted).count().min(pairs.len());
    pairs.split_at_mut(len)
}

fn migrate_window(job: &mut Job<'_>, pairs: &mut [Pair]) -> Result<usize> {
    let mut any = alloc_pages(job, pairs, IsolatedFolio::was_private);
    for pair in pairs.iter_mut() {
        if pair
            .src
            .as_ref()
            .is_some_and(|src| src.is_large() && src.was_private())
        {
            any |= alloc_large(job, pair);
        }
    }
    if any {
        let mut guard = job.space.read(job.task)?;
        if !guard.space.has_notifiers() {
            // SAFETY: The mm has no notifier.
            unsafe { move_mapped(pairs, &mut guard) };
        }
    }
    let chunks = pairs.chunks_mut(CHUNK);
    Ok(chunks.fold(0, |sum, chunk| sum.wrapping_add(release(chunk, job))))
}

/// Takes each of the `pairs` that has a destination through all three steps.
///
/// # Safety
///
/// The mm has no MMU notifier.
#[inline(never)] // Its locals must not stay on the stack under reclaim.
unsafe fn move_mapped(mut pairs: &mut [Pair], guard: &mut MmapReadGuard<'_>) {
    let mut walker = guard.walker();
    // SAFETY: The mm has no notifier, and the loop below concludes each pair under this guard.
    let protected = span_of(pairs, |pair| unsafe { protect(pair, &mut walker) });
    drop(walker);
    // Entries that were read-only count too: whoever made them so may not have flushed yet.
    flush_tlb(guard.space, protected);

    while let Some(table) = pairs.first().map(|pair| table_of(pair.addr)) {
        let run;
        (run, pairs) = split(pairs, |pair| table_of(pair.addr) == table);
        for chunk in run.chunks_mut(CHUNK) {
            chunk.iter_mut().for_each(|pair| copy(pair, guard.task));
            guard.task.resched();
        }
        // SAFETY: The guard is the one that protected the pairs, and the copies came after a flush.
        unsafe { conclude(run, &mut guard.walker()) };
    }
}

/// Step 1: locks the source and write-protects its entries. Returns whether it did.
///
/// # Safety
///
/// The mm has no MMU notifier. Its mmap lock stays held until [`conclude`], which follows.
#[inline]
unsafe fn protect(pair: &mut Pair, walker: &mut Walker<'_>) -> bool {
    let Some((src, _)) = pair.at(Stage::Allocated) else {
        return false;
    };
    let start = match pair.nr_pages() {
        1 => Ok(pair.addr),
        _ => walker.lookup(pair.addr).map(|found| found.span().start),
    };
    let Ok((start, table)) = start.and_then(|start| Ok((start, walker.seek(start)?))) else {
        return false;
    };
    let (found, vma) = (table.entries_of(src, start), table.vma());
    // Each write must need a writable entry. `ptrace` does without one in a read-only VMA, and
    // userfaultfd can take one back.
    let watched = vma.facts.uffd_supplies || vma.facts.uffd_protects;
    if found.nr == 0 || !vma.is_private_writable() || vma.facts.shadow_stack || watched {
        return false;
    }
    if !pair.try_lock_anon() {
        return false;
    }

    let write = found.writable == found.nr;
    pair.progress.note = steps::Note::Live(Note {
        entries: found.nr,
        write,
        clear: pair.discard && start == pair.addr && write && vma.takes_stores(),
        copied: false,
    });
    (pair.discard, pair.addr) = (pair.discard && start == pair.addr, start);
    // SAFETY: That many present entries lie in the locked table. A write fault on a private
    // anonymous page can always make its entry writable again.
    unsafe { bindings::pagemove_wrprotect(table.raw(), start, found.nr) };
    true
}

/// Step 2. If a write races with the copy, [`switch`] throws the copy away.
#[inline]
fn copy(pair: &mut Pair, task: &mut Task) {
    if let Some(&mut note) = pair.live() {
        let copied = pair.has_refs(note.entries) && pair.copy(task, note.clear);
        pair.progress.note = steps::Note::Live(Note { copied, ..note });
    }
}

/// Step 3, with one TLB shootdown for each run of `pairs` in one table and VMA.
///
/// # Safety
///
/// The mmap lock has been held since [`protect`], and the TLB was flushed between that and
/// [`copy`].
unsafe fn conclude(mut pairs: &mut [Pair], walker: &mut Walker<'_>) {
    let space = walker.space();
    while let Some(start) = pairs.first().map(|pair| pair.addr) {
        let table = walker.seek(start).ok();
        let covered = table.map_or(start..start.wrapping_add(1), Table::range);
        let run;
        (run, pairs) = split(pairs, |pair| covered.contains(&pair.addr));

        // SAFETY: The locked table covers the pairs, and stays locked through all of this. The
        // copies go on the LRU, and the TLB is flushed, between `switch` and `reopen`. This way
        // sets no migration entry.
        unsafe {
            if let Some(table) = table {
                let switched = span_of(run, |pair| switch(pair, table));
                run.chunks_mut(CHUNK).for_each(|chunk| lru_add(chunk));
                flush_tlb(space, switched);
                run.iter_mut().for_each(|pair| reopen(pair, table));
            }
            run.iter_mut().for_each(|pair| pair.unlock());
        }
    }
}

/// Points the entries at the destination, unless the source may have been written or is referenced
/// from elsewhere. Returns whether it did.
///
/// # Safety
///
/// As for [`conclude`]. Before it unlocks `table`, the caller puts the destination on the LRU,
/// flushes the TLB if this returned true, and calls [`reopen`].
#[inline]
unsafe fn switch(pair: &mut Pair, table: Table<'_>) -> bool {
    let Some((src, dst)) = pair.at(Stage::Locked) else {
        return false;
    };
    let (found, start) = (table.entries_of(src, pair.addr), pair.addr);
    let (src, dst, nr) = (src.as_ptr(), dst.as_ptr(), found.nr);
    let unwritten = pair.live().is_some_and(|note| {
        note.entries = nr;
        note.copied && nr > 0 && found.writable == 0
    });
    // SAFETY: The source is locked and anonymous. Whoever could take a reference through one of its
    // entries without trying needs the table's lock. Once frozen, it has no mapping but these, and
    // the destination stands for its contents. The pair keeps it alive until after the flush.
    unsafe {
        if !unwritten || !bindings::pagemove_freeze(dst, src, nr) {
            return false;
        }
        bindings::pagemove_set_frames(table.raw(), start, nr, dst);
        bindings::pagemove_remove_rmap(table.raw(), nr, src);
        table.drain_if_mlocked();
        bindings::pagemove_migrate_flags(dst, src);
    }
    pair.progress.stage = Stage::TakenOver;
    true
}

/// Lets the process write again, to whichever folio the entries point at.
///
/// # Safety
///
/// `table` has been locked since [`switch`], and all else that it asks for is done.
#[inline]
unsafe fn reopen(pair: &mut Pair, table: Table<'_>) {
    let (start, Some(&mut note)) = (pair.addr, pair.live()) else {
        return;
    };
    if let Some((_, dst)) = pair.at(Stage::TakenOver) {
        // SAFETY: That many entries point at the locked destination, and hold its references.
        unsafe {
            bindings::pagemove_add_rmap(table.raw(), start, note.entries, dst.as_ptr());
            if pair.for_lru().is_some() {
                table.keep_mlocked(dst, start);
            }
            bindings::pagemove_unlock(dst.as_ptr());
            pair.hand_over();
        }
    }
    if note.write && note.entries > 0 {
        // SAFETY: The entries were writable, and whoever could have had a reason to change that was
        // kept out. No TLB names another folio than they do.
        unsafe { bindings::pagemove_mkwrite(table.raw(), start, note.entries) };
    }
}

/// Takes each of `pairs` through `step`, and returns what spans those for which it succeeded.
#[inline]
fn span_of(pairs: &mut [Pair], mut step: impl FnMut(&mut Pair) -> bool) -> Range<usize> {
    let (mut start, mut end) = (usize::MAX, 0);
    for pair in pairs {
        if step(pair) {
            let size = pair.nr_pages().wrapping_mul(PAGE_SIZE);
            (start, end) = (start.min(pair.addr), end.max(pair.addr.wrapping_add(size)));
        }
    }
    start..end
}

fn flush_tlb(space: &AddressSpace, addrs: Range<usize>) {
    if !addrs.is_empty() {
        // SAFETY: The mm is alive.
        unsafe { bindings::pagemove_flush_mm_range(space.raw_mm(), addrs.start, addrs.end) };
    }
}
