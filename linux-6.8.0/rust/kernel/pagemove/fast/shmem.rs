// SPDX-License-Identifier: GPL-2.0

//! Moving tmpfs base pages a run at a time, however many processes map them.
//!
//! For each page, `migrate_pages()` walks the file's reverse map twice, and locks each mapper's
//! page table on both walks. Neighbours in a file have the same mappers and mostly the same page
//! tables, so here one walk serves a run of them.
//!
//! The steps are those of [`super::direct`], but no mmap lock is taken.

use super::{
    alloc_pages,
    mappers::for_each_pte,
    pte::{flush_pending, Pte},
    steps::{self, lru_add, release, Stage},
};
use crate::{
    bindings,
    pagemove::{
        batch::Job,
        folio::{IsolatedFolio, CHUNK},
        Pair,
    },
};

/// A pair has this once its source is locked, and known to be in a tmpfs file.
#[derive(Clone, Copy)]
pub(super) struct Note {
    offset: bindings::pagemove_offset,
    /// The migration entries that the pair has set, less those that it has met again.
    unmapped: i32,
}

impl Pair {
    /// Returns where the page is in its file, while the pair keeps it locked. That lock keeps the
    /// file's `address_space` alive.
    #[inline]
    pub(super) fn offset(&self) -> Option<&bindings::pagemove_offset> {
        match (self.progress.stage, &self.progress.note) {
            (Stage::Locked | Stage::TakenOver, steps::Note::Shmem(note)) => Some(&note.offset),
            _ => None,
        }
    }

    /// Adds `change` to [`Note::unmapped`], and returns the sum.
    #[inline]
    fn count_unmapped(&mut self, change: i32) -> i32 {
        let steps::Note::Shmem(note) = &mut self.progress.note else {
            return 0;
        };
        note.unmapped = note.unmapped.saturating_add(change);
        note.unmapped
    }
}

/// Returns how many of `pairs` have moved.
#[inline(never)] // Its locals must not stay on the stack under the other ways.
pub(super) fn migrate(job: &mut Job<'_>, pairs: &mut [Pair]) -> usize {
    let suits = |src: &IsolatedFolio| {
        // SAFETY: The folio is alive.
        unsafe { bindings::pagemove_seems_shmem(src.as_ptr()) }
    };
    if job.space.has_notifiers() || !alloc_pages(job, pairs, suits) {
        return 0;
    }
    for chunk in pairs.chunks_mut(CHUNK) {
        chunk.iter_mut().for_each(lock);
        // SAFETY: The walk records the flush that is done below, and all pairs are mapped again.
        for_each_pte(chunk, job.task, |pair, pte, has_notifiers| unsafe {
            !has_notifiers && unmap(pair, pte)
        });
    }
    flush_pending();

    pairs.chunks_mut(CHUNK).fold(0, |moved: usize, chunk| {
        // SAFETY: The TLB is flushed.
        moved.wrapping_add(unsafe { copy_and_remap(chunk, job) })
    })
}

/// Locks the source, if that takes no wait and it is a tmpfs page that nothing else holds.
#[inline]
fn lock(pair: &mut Pair) {
    pair.try_lock();
    let Some((src, _)) = pair.at(Stage::Locked) else {
        return;
    };
    // SAFETY: The source is a locked base page.
    let (offset, facts) = (
        unsafe { bindings::pagemove_shmem_offset(src.as_ptr()) },
        src.facts(),
    );
    if offset.mapping.is_null() || src.other_refs() > 1 || facts.writeback || facts.poisoned {
        // SAFETY: The source is mapped as it was.
        unsafe { pair.unlock() };
    } else {
        pair.progress.note = steps::Note::Shmem(Note {
            offset,
            unmapped: 0,
        });
    }
}

/// Swaps `pte` for a migration entry if it maps the locked source, and returns whether it did.
///
/// # Safety
///
/// The PTE's mm has no notifier. If the PTE is swapped, the caller records the flush as pending
/// before it unlocks the table, and takes the pair through [`copy_and_remap`].
#[inline]
unsafe fn unmap(pair: &mut Pair, pte: Pte<'_>) -> bool {
    let Some((src, _)) = pair.at(Stage::Locked).filter(|(src, _)| pte.maps(src)) else {
        return false;
    };
    // SAFETY: The locked PTE maps the locked source, to which the pair has a reference of its own.
    unsafe { bindings::pagemove_unmap_file(pte.vma(), pte.addr, pte.raw, src.as_ptr()) };
    pair.count_unmapped(1);
    true
}

/// Copies the pages of `chunk` that nothing maps or holds, and maps all of them again. Returns how
/// many have moved.
///
/// # Safety
///
/// The TLB was flushed after unmapping `chunk`.
#[inline(never)] // Its locals must not stay on the stack under reclaim.
unsafe fn copy_and_remap(chunk: &mut [Pair], job: &mut Job<'_>) -> usize {
    let task = &mut *job.task;
    for pair in chunk.iter_mut() {
        // The page cache has one reference. Mapping the page, or writing to it through the file,
        // takes its lock.
        let mapping = pair.offset().map(|offset| offset.mapping);
        if let Some(mapping) = mapping.filter(|_| pair.has_refs(1) && pair.copy(task, false)) {
            // SAFETY: No TLB has mapped the source since before the copy, and that is its cache.
            unsafe { pair.take_over(mapping) };
        }
    }
    // SAFETY: The destinations have only just taken over.
    unsafe { lru_add(chunk) };

    for_each_pte(chunk, task, |pair, pte, _| {
        remap(pair, pte);
        false
    });
    for pair in chunk.iter_mut().filter(|pair| pair.offset().is_some()) {
        // SAFETY: The source is not anonymous. The walk has met each of its migration entries, and
        // has replaced them all unless the count is below 0.
        unsafe {
            if pair.count_unmapped(0) < 0 {
                pair.remap_by_rmap(task);
            }
            pair.unlock();
        }
    }
    release(chunk, job)
}

/// Maps the file's page again at `pte`, if that is a migration entry for the source.
///
/// It replaces no more entries than the pair has set. `fork()` may have added any number, and only
/// `remove_migration_ptes()` knows what those may do to the count of references.
#[inline]
fn remap(pair: &mut Pair, pte: Pte<'_>) {
    let Some((src, current)) = pair.locked().map(|(a, b)| (a.as_ptr(), b.as_ptr())) else {
        return;
    };
    // SAFETY: The PTE is locked, and so are both folios. `current` is the one in the file.
    unsafe {
        if bindings::pagemove_pte_migrates(pte.raw, src) && pair.count_unmapped(-1) >= 0 {
            bindings::pagemove_remap_file(pte.vma(), pte.addr, pte.raw, current);
        }
    }
}
