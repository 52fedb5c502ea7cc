// SPDX-License-Identifier: GPL-2.0

//! Moving anonymous base pages through their one known PTE.
//!
//! `migrate_pages()` starts from a folio, and walks the reverse map twice to find its PTE. A caller
//! that started from the address can skip both walks, and share locks among neighbours. It can also
//! tell that nobody else maps the page, and so leave out the copy if the owner asks for that.
//!
//! The phases are: allocate, unmap, flush, copy, remap, free. Nothing here waits for a folio.
//!
//! C header: [`include/linux/pagemove_direct.h`](srctree/include/linux/pagemove_direct.h)

mod pair;

use self::pair::Pair;
use super::{
    bulk::{allocate, gather, has_notifiers, CHUNK},
    Arena, Caller, FixedVec, MmapReadGuard, Move, Node, Outcome, Walker, Way, WINDOW,
};
use crate::{bindings, error::Result};
use core::{mem, ptr};

/// Takes anonymous base pages, and moves them under one TLB shootdown. Those that are locked,
/// referenced from elsewhere or watched by an MMU notifier stay pending.
///
/// # Invariants
///
/// Outside [`Way::migrate`], `pairs` is empty.
pub struct Direct<'a> {
    pairs: FixedVec<'a, Pair>,
}

impl<'a> Direct<'a> {
    /// Makes room for `capacity` pages at a time.
    #[inline]
    pub fn new(arena: &mut Arena<'a>, caller: &mut Caller, capacity: usize) -> Result<Self> {
        Ok(Self {
            pairs: arena.vec(caller, capacity)?,
        })
    }
}

impl Way for Direct<'_> {
    #[inline]
    fn migrate(&mut self, caller: &mut Caller, moves: &mut [Move], to: Node) -> Result<bool> {
        let mut pending = false;
        for (slot, item) in (0..u32::MAX).zip(moves.iter_mut()) {
            if let Some(pair) = Pair::take(item, slot) {
                if let Err(mut pair) = self.pairs.push(pair) {
                    item.folio = pair.leftover();
                }
            }
            pending |= item.folio.is_some();
        }

        move_pairs(&mut self.pairs, caller, to);

        for pair in self.pairs.iter_mut() {
            let Some(item) = moves.get_mut(pair.slot as usize) else {
                continue;
            };
            match pair.leftover() {
                None => item.outcome = Some(Outcome::Moved),
                folio => (item.folio, pending) = (folio, true),
            }
        }
        self.pairs.truncate(0);
        Ok(pending)
    }
}

/// Takes each of the new `pairs` to the end, or leaves it with its source mapped.
fn move_pairs(mut pairs: &mut [Pair], caller: &mut Caller, node: Node) {
    if pairs.is_empty() || has_notifiers(caller) {
        return;
    }
    // SAFETY: The pair is new, and `dst` is a new base page that is handed out once.
    allocate(pairs, caller, node, |pair, dst| unsafe {
        pair.set_destination(dst)
    });

    while !pairs.is_empty() {
        let Ok(mut guard) = caller.read() else { return };
        // Only now is the answer stable: adding a notifier takes the mmap write lock.
        if has_notifiers(guard.caller()) {
            return;
        }
        let writes = mmap_writes(&guard);
        // SAFETY: The mm has no notifier, and the loop below maps all the pairs again.
        let len = unsafe { unmap_and_flush(pairs, &mut guard) };
        drop(guard);

        let len = len.min(pairs.len());
        let (unmapped, rest) = mem::take(&mut pairs).split_at_mut(len);
        for chunk in unmapped.chunks_mut(CHUNK) {
            // SAFETY: The TLB is flushed, and `writes` was read under the lock that unmapped.
            unsafe { fill_and_remap(chunk, caller, writes) };
            caller.resched();
        }
        pairs = rest;
    }
}

/// Unmaps a prefix of `pairs` under one TLB shootdown, and returns its length. It is all of them
/// unless another task waits for the mmap lock, and at least a window's worth even then.
///
/// # Safety
///
/// The mm has no MMU notifier, and no pair is dropped before the whole prefix is mapped again.
unsafe fn unmap_and_flush(pairs: &mut [Pair], guard: &mut MmapReadGuard<'_>) -> usize {
    let mm = guard.raw_mm();
    let alone = pairs.len() <= WINDOW;
    let mut held = ptr::null_mut();
    let mut len: usize = 0;

    for window in pairs.chunks_mut(WINDOW) {
        if len > 0 {
            // SAFETY: The mm is alive.
            if unsafe { bindings::pagemove_mmap_contended(mm) } {
                break;
            }
            guard.resched();
        }
        len = len.wrapping_add(window.len());
        // SAFETY: The caller's promises, and the flush below.
        unsafe { unmap_window(window, &mut guard.walker(), &mut held, alone) };
    }
    // SAFETY: No precondition.
    unsafe { bindings::pagemove_flush() };
    len
}

/// Unmaps `pairs`, one run of neighbours at a time. `alone` says that they are the whole batch.
///
/// # Safety
///
/// As for [`unmap_and_flush`]. `held` is shared by the whole prefix, and the caller does the
/// pending TLB flush.
unsafe fn unmap_window(
    pairs: &mut [Pair],
    walker: &mut Walker<'_>,
    held: &mut *mut bindings::anon_vma,
    mut alone: bool,
) {
    let mut pairs = pairs.iter_mut().peekable();
    while let Some(addr) = pairs.peek().map(|pair| pair.addr()) {
        let Some(table) = walker.seek(addr).ok().filter(|table| !table.huge) else {
            pairs.next();
            continue;
        };

        let (mut first, mut last) = (usize::MAX, 0);
        let covered = table.start..table.end;
        while let Some(pair) = pairs.next_if(|pair| covered.contains(&pair.addr())) {
            // SAFETY: The locked PTE table covers the pair, and its flush is seen to just below.
            if unsafe { pair.unmap(table, held) } {
                first = first.min(pair.addr());
                last = last.max(pair.addr());
            }
        }

        if first > last {
            continue;
        }
        if alone && pairs.peek().is_none() {
            // The only run: flushing its range spares the process the rest of its TLB.
            // SAFETY: The table is locked, and covers both addresses.
            unsafe { bindings::pagemove_flush_range(table, first, last) };
        } else {
            alone = false;
            // SAFETY: The table is locked, and its PTEs are cleared.
            unsafe { bindings::pagemove_flush_later(table) };
        }
    }
}

/// Copies at most [`CHUNK`] pages, maps them again and frees their sources.
///
/// # Safety
///
/// The TLB was flushed after unmapping `chunk`, and `writes` is what [`mmap_writes`] returned under
/// the hold of the lock that unmapped it.
unsafe fn fill_and_remap(chunk: &mut [Pair], caller: &mut Caller, writes: Option<u32>) {
    let mut folios = [ptr::null_mut(); CHUNK];
    // SAFETY: The TLB is flushed, no lock but those of the folios is held, and the next call links.
    let len = gather(&mut folios, chunk, |pair| unsafe { pair.fill(caller) });
    // SAFETY: The first `len` folios are filled, charged, and on no list.
    unsafe { bindings::pagemove_link(folios.as_ptr(), len) };

    // A task that holds the mmap lock may be waiting for these folios, so it is only tried.
    if let Some(mut guard) = try_read(caller) {
        if writes.is_some() && writes == mmap_writes(&guard) {
            let mut walker = guard.walker();
            for pair in chunk.iter_mut() {
                // SAFETY: The number of writers has not changed.
                unsafe { pair.remap(&mut walker) };
            }
        }
    }

    let len = gather(&mut folios, chunk, |pair| pair.finish(caller));
    // SAFETY: The first `len` folios are isolated, locked base pages that nothing maps or names,
    // and their references are given up.
    unsafe { bindings::pagemove_release(folios.as_mut_ptr(), len) };
}

fn try_read(caller: &mut Caller) -> Option<MmapReadGuard<'_>> {
    // SAFETY: The mm is alive.
    let locked = unsafe { bindings::pagemove_mmap_trylock(caller.raw_mm()) };
    // SAFETY: The closure runs only if the lock was taken.
    locked.then(|| unsafe { MmapReadGuard::adopt(caller) })
}

/// Returns a number that changes with each writer of the mmap lock, if the kernel keeps one.
fn mmap_writes(guard: &MmapReadGuard<'_>) -> Option<u32> {
    let mut writes = 0;
    // SAFETY: The mmap lock is held.
    unsafe { bindings::pagemove_mmap_writes(guard.raw_mm(), &mut writes) }.then_some(writes)
}
