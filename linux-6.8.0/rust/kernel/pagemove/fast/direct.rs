// SPDX-License-Identifier: GPL-2.0

//! Moving private anonymous base pages through their one known PTE.
//!
//! `migrate_pages()` starts from a folio, and walks the reverse map twice to find its PTE. A caller
//! that started from the address can skip both walks, and share locks among neighbours. It can also
//! tell that nobody else maps the page, and so leave out the copy if the owner asks for that.
//!
//! 1. Allocate all destinations, with no lock held.
//! 2. Under the mmap lock, swap each PTE for a migration entry. Flush the TLB once.
//! 3. For a chunk of pages at a time: copy them, map the copies, and free the sources.
//!
//! The mmap lock is dropped during the copy, unless the batch is one chunk. If a writer has taken
//! it meanwhile, `fork()` or `mremap()` may have copied or moved the entries, so the reverse map is
//! walked after all.

use super::{
    alloc_pages,
    pte::{flush_pending, Pte},
    steps::{self, release, AnonVma, Stage},
};
use crate::{
    bindings,
    pagemove::{
        batch::Job,
        folio::{gather, IsolatedFolio, CHUNK},
        MmapReadGuard, Pair, Task, Walker, WINDOW,
    },
};
use core::{
    mem,
    ptr::{self, NonNull},
};

/// A pair has this while a migration entry stands for its source.
///
/// `NR_ANON_MAPPED` is kept by the chunk. It counts the source until [`copy`], and the destination
/// from then on.
pub(super) struct Note {
    was: bindings::pagemove_unmapped,
    /// The first of neighbouring pairs with one `anon_vma` holds it for all of them.
    _anon_vma: Option<AnonVma>,
}

/// Returns how many of `pairs` have moved.
#[inline(never)] // Its locals must not stay on the stack under the other ways.
pub(super) fn migrate(job: &mut Job<'_>, mut pairs: &mut [Pair]) -> usize {
    let (space, mut moved) = (job.space, 0usize);
    if space.has_notifiers() || !alloc_pages(job, pairs, IsolatedFolio::was_private) {
        return 0;
    }
    while !pairs.is_empty() {
        let Some(mut guard) = space.read(job.task).ok().filter(|_| !space.has_notifiers()) else {
            break;
        };
        // SAFETY: The mm has no notifier, and both branches below map all the pairs again.
        let len = unsafe { unmap_and_flush(pairs, &mut guard) }.min(pairs.len());
        let unmapped;
        (unmapped, pairs) = mem::take(&mut pairs).split_at_mut(len);

        if len <= CHUNK {
            // So short a copy is not worth unlocking for.
            // SAFETY: The TLB is flushed, and the guard is the one that unmapped.
            unsafe {
                copy(unmapped, guard.task);
                remap(unmapped, &mut guard.walker());
            }
            drop(guard);
            // SAFETY: The pairs were just copied.
            moved = moved.wrapping_add(unsafe { finish(unmapped, job) });
        } else {
            let writers = count_writers(&guard);
            drop(guard);
            for chunk in unmapped.chunks_mut(CHUNK) {
                // SAFETY: The TLB is flushed, and `writers` was read under the lock that unmapped.
                moved = moved.wrapping_add(unsafe { copy_and_remap(job, chunk, writers) });
            }
        }
    }
    moved
}

/// Unmaps a prefix of `pairs` under one TLB shootdown, and returns its length. It is all of them
/// unless another task waits for the mmap lock, and at least a window's worth even then.
///
/// # Safety
///
/// The mm has no MMU notifier, and the caller takes the whole prefix through [`finish`].
#[inline(always)]
unsafe fn unmap_and_flush(pairs: &mut [Pair], guard: &mut MmapReadGuard<'_>) -> usize {
    let (space, mut held, mut len) = (guard.space, None, 0usize);
    let mut only_run = pairs.len() <= WINDOW;

    for window in pairs.chunks_mut(WINDOW) {
        if len > 0 {
            // SAFETY: The mm is alive.
            if unsafe { bindings::pagemove_mmap_contended(space.raw_mm()) } {
                break;
            }
            guard.task.resched();
        }
        len = len.wrapping_add(window.len());

        // The first and the last address that were unmapped in the table that is locked.
        let (mut walker, mut first, mut last) = (guard.walker(), usize::MAX, 0);
        for pair in window.iter_mut().filter(|pair| pair.is(Stage::Allocated)) {
            let addr = pair.addr;
            let pte = match walker.table().and_then(|table| table.pte(addr)) {
                Some(pte) => pte,
                None => {
                    if let Some(table) = walker.table().filter(|_| first <= last) {
                        table.flush_later();
                        (only_run, first, last) = (false, usize::MAX, 0);
                    }
                    match walker.pte(addr) {
                        Some(pte) => pte,
                        None => continue,
                    }
                }
            };
            // SAFETY: The caller's promises. The flush is seen to before the walker goes on.
            if unsafe { unmap(pair, pte, &mut held) } {
                (first, last) = (first.min(addr), last.max(addr));
            }
        }
        match walker.table().filter(|_| first <= last) {
            // Flushing just this range spares the process the rest of its TLB.
            Some(table) if only_run => table.flush(first, last),
            Some(table) => table.flush_later(),
            None => {}
        }
    }
    if !only_run {
        flush_pending();
    }
    len
}

/// Locks the source and swaps `pte` for a migration entry, if that PTE and the pair hold the only
/// references. Returns whether it did.
///
/// # Safety
///
/// - `pte` is for the pair's address, and the mmap lock of its mm, which has no notifier, is held.
/// - The caller flushes the TLB, or records the flush as pending, before it unlocks the table.
/// - If `held` names an `anon_vma`, another pair of the batch holds a reference to that.
#[inline(always)]
unsafe fn unmap(
    pair: &mut Pair,
    pte: Pte<'_>,
    held: &mut Option<NonNull<bindings::anon_vma>>,
) -> bool {
    let src = match pair.at(Stage::Allocated) {
        Some((src, _)) if pte.maps(src) => src.as_ptr(),
        _ => return false,
    };
    if !pair.try_lock() {
        return false;
    }
    let mut was = bindings::pagemove_unmapped::default();
    // SAFETY: The source is locked, and the locked PTE maps it. With no other reference, that is
    // its only mapping, and it is not in the swap cache. With an `anon_vma`, it is anonymous.
    let anon_vma = unsafe {
        NonNull::new(bindings::pagemove_anon_vma(src)).filter(|_| {
            pair.has_refs(1)
                && bindings::pagemove_unmap_anon(pte.vma(), pte.addr, pte.raw, src, &mut was)
        })
    };
    let Some(anon_vma) = anon_vma else {
        // SAFETY: The source is mapped as it was.
        unsafe { pair.unlock() };
        return false;
    };
    if pair.discard {
        // This is the moment at which user space must be able to overwrite it.
        pair.discard = was.write && pte.table.vma().takes_stores();
    }

    // SAFETY: It is the VMA's or an ancestor's, which the mmap lock keeps alive.
    let get = || unsafe { AnonVma::get(anon_vma) };
    let _anon_vma = (held.replace(anon_vma) != Some(anon_vma)).then(get);
    let note = steps::Note::Direct(Note { was, _anon_vma });
    // This way sees a pair only once, and no other leaves a note that owns anything.
    mem::forget(mem::replace(&mut pair.progress.note, note));
    pte.table.drain_if_mlocked();
    true
}

/// Does step 3 for `chunk` after the mmap lock was dropped. Returns how many pages have moved.
///
/// # Safety
///
/// The TLB was flushed after unmapping `chunk`, and `writers` is what [`count_writers`] returned
/// under the hold of the lock that unmapped it.
#[inline(never)] // Short calls should not pay for its frame.
unsafe fn copy_and_remap(job: &mut Job<'_>, chunk: &mut [Pair], writers: Option<u32>) -> usize {
    // SAFETY: The TLB is flushed.
    unsafe { copy(chunk, job.task) };
    // A task that holds the mmap lock may be waiting for these folios, so it is only tried.
    if let Some(mut guard) = job.space.try_read(job.task) {
        if writers.is_some() && writers == count_writers(&guard) {
            // SAFETY: No writer has held the lock since.
            unsafe { remap(chunk, &mut guard.walker()) };
        }
    }
    // SAFETY: The pairs were just copied.
    let moved = unsafe { finish(chunk, job) };
    job.task.resched();
    moved
}

/// Copies the unmapped pages of `chunk`, and puts the copies on the LRU. A page that can't be
/// copied is mapped again.
///
/// # Safety
///
/// The TLB was flushed after unmapping `chunk`.
#[inline(always)]
unsafe fn copy(chunk: &mut [Pair], task: &mut Task) {
    let source = |pair: &mut Pair| pair.at(Stage::Locked).map(|(src, _)| src.as_ptr());
    // SAFETY: The folios are locked and charged, and each has lost a mapping that is still counted.
    gather(chunk, source, |folios, nr| unsafe {
        bindings::pagemove_count_anon_mapped(folios, nr, -1)
    });

    gather(
        chunk,
        #[inline(always)]
        |pair| {
            let copied = pair.has_refs(0) && pair.copy(task, pair.discard);
            // SAFETY: No TLB has mapped the anonymous source since before the copy. If it is
            // locked, `unmap` has locked it.
            unsafe {
                let dst = copied.then(|| pair.take_over(ptr::null_mut())).flatten();
                if dst.is_none() {
                    remap_by_rmap(pair, task);
                }
                dst
            }
        },
        // SAFETY: The folios have taken over, and are locked and on no list.
        |folios, nr| unsafe {
            bindings::pagemove_lru_add(folios, nr);
            bindings::pagemove_count_anon_mapped(folios, nr, 1);
        },
    );
}

/// Maps each copy at its pair's address, if the migration entry there is still as it was.
///
/// # Safety
///
/// Nobody has held the mmap lock for writing since `chunk` was unmapped. Only then is it certain
/// that `fork()` has not copied an entry, and that the VMAs are the same.
#[inline(always)]
unsafe fn remap(chunk: &mut [Pair], walker: &mut Walker<'_>) {
    for pair in chunk {
        let (Some((_, dst)), steps::Note::Direct(note)) =
            (pair.at(Stage::TakenOver), &pair.progress.note)
        else {
            continue;
        };
        let Some(pte) = walker.pte(pair.addr) else {
            continue;
        };
        // SAFETY: The PTE is locked, and so are both folios. If it is the source's only migration
        // entry and has not changed, nor has the VMA, so all that the old PTE said still holds.
        unsafe {
            if !bindings::pagemove_pte_is(pte.raw, note.was.migration) {
                continue;
            }
            bindings::pagemove_remap_anon(pte.vma(), pte.addr, pte.raw, dst.as_ptr(), &note.was);
            pair.hand_over();
        }
        pte.table.drain_if_mlocked();
    }
}

/// Maps the copies that [`remap`] has not, and frees the sources. Returns how many have moved.
///
/// # Safety
///
/// `chunk` has been through [`copy`].
#[inline(always)]
unsafe fn finish(chunk: &mut [Pair], job: &mut Job<'_>) -> usize {
    for pair in chunk.iter_mut().filter(|pair| pair.is(Stage::TakenOver)) {
        // SAFETY: The caller's promise.
        unsafe { remap_by_rmap(pair, job.task) };
    }
    release(chunk, job)
}

/// Maps whichever folio stands for the page again, wherever its entries have gone, and unlocks it.
///
/// # Safety
///
/// If the pair is locked, [`unmap`] has done that. If it has taken over, [`copy`] has counted it.
#[cold]
#[inline(never)]
unsafe fn remap_by_rmap(pair: &mut Pair, task: &mut Task) {
    // SAFETY: A destination that has taken over is locked and counted, and the walk counts it anew.
    // A pair of the batch holds the `anon_vma`, and the walk leaves no migration entry.
    unsafe {
        if let Some((_, dst)) = pair.at(Stage::TakenOver) {
            bindings::pagemove_count_anon_mapped(&dst.as_ptr(), 1, -1);
        }
        pair.remap_by_rmap(task);
        pair.unlock();
    }
}

/// Returns a number that changes with each writer of the mmap lock, if the kernel keeps one.
#[inline]
fn count_writers(guard: &MmapReadGuard<'_>) -> Option<u32> {
    // SAFETY: The mmap lock is held.
    let stamp = unsafe { bindings::pagemove_mmap_stamp(guard.space.raw_mm()) };
    (stamp != 0).then_some(stamp as u32)
}
