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
    bulk::{allocate, gather, has_notifiers, CHUNK, ROOM},
    caller::MaySleep,
    Arena, Caller, FixedVec, IsolatedFolio, MmapReadGuard, Move, Node, Outcome, Walker, Way,
    WINDOW,
};
use crate::{bindings, error::Result};
use core::{mem, ptr};

/// Takes anonymous base pages, and moves them under one TLB shootdown. Those that are locked,
/// referenced from elsewhere or watched by an MMU notifier stay pending.
///
/// Besides being a [`Way`], it can be handed folios one by one, which spares the copies in between.
///
/// # Invariants
///
/// Unless `attempted`, all `pairs` are new, and the first `unlinked` of them are fully isolated.
pub struct Direct<'a> {
    pairs: FixedVec<'a, Pair>,
    unlinked: usize,
    /// The target of all pairs.
    node: Option<Node>,
    attempted: bool,
}

impl<'a> Direct<'a> {
    /// Makes room for `capacity` pages at a time.
    #[inline]
    pub fn new(arena: &mut Arena<'a>, caller: &mut Caller, capacity: usize) -> Result<Self> {
        Ok(Self {
            pairs: arena.vec(caller, capacity)?,
            unlinked: 0,
            node: None,
            attempted: false,
        })
    }

    /// Returns whether it has room for no further page.
    #[inline]
    pub fn is_full(&self) -> bool {
        self.pairs.is_full()
    }

    /// Takes `folio`, which was found at the untagged address `addr`, under the name `slot`. All
    /// that it holds go `to` the node that was named last.
    ///
    /// Gives the folio back if it doesn't suit this way, there is no room, or [`Direct::give_back`]
    /// is due.
    #[inline]
    pub fn hold(
        &mut self,
        folio: IsolatedFolio,
        addr: usize,
        to: Node,
        slot: u32,
    ) -> Result<(), IsolatedFolio> {
        if self.attempted || self.is_full() {
            return Err(folio);
        }
        self.node = Some(to);
        // There is room.
        self.pairs.push(Pair::new(folio, addr, slot)?).ok();
        Ok(())
    }

    /// Finishes isolating the folios that it holds, so that reclaim stops running into them.
    #[inline]
    pub fn unlink(&mut self) {
        let first = mem::replace(&mut self.unlinked, self.pairs.len());
        if let Some(fresh @ [_, ..]) = self.pairs.get_mut(first..) {
            IsolatedFolio::unlink_all(fresh.iter_mut().filter_map(Pair::source));
        }
    }

    /// Attempts the folios that it holds, and returns whether all have moved. If not,
    /// [`Direct::give_back`] is due.
    #[inline]
    pub fn move_held(&mut self, caller: &mut Caller) -> bool {
        self.attempt(caller);
        let all = self.pairs.iter_mut().all(|pair| pair.source().is_none());
        if all {
            self.clear();
        }
        all
    }

    /// Passes each folio that it holds to `take`, with its slot and its target.
    pub fn give_back(&mut self, mut take: impl FnMut(u32, Move, Node) -> Result) -> Result {
        let node = self.node;
        let taken = self.pairs.iter_mut().try_for_each(|pair| {
            let Some((folio, node)) = pair.leftover().zip(node) else {
                return Ok(());
            };
            take(pair.slot, Move::new(folio, pair.addr(), false), node)
        });
        self.clear();
        taken
    }

    #[inline]
    fn attempt(&mut self, caller: &mut Caller) {
        self.unlink();
        if let (false, Some(node)) = (mem::replace(&mut self.attempted, true), self.node) {
            move_pairs(&mut self.pairs, caller, node);
        }
    }

    #[inline]
    fn clear(&mut self) {
        self.pairs.truncate(0);
        (self.unlinked, self.attempted) = (0, false);
    }
}

/// What it held before is put back.
impl Way for Direct<'_> {
    #[inline]
    fn migrate(&mut self, caller: &mut Caller, moves: &mut [Move], to: Node) -> Result<bool> {
        let mut pending = false;
        self.clear();
        for (slot, item) in (0..u32::MAX).zip(moves.iter_mut()) {
            if let Some(Err(mut pair)) = Pair::take(item, slot).map(|pair| self.pairs.push(pair)) {
                item.folio = pair.leftover();
            }
            pending |= item.folio.is_some();
        }

        // INVARIANT: `take` has isolated them fully.
        (self.unlinked, self.node) = (self.pairs.len(), Some(to));
        self.attempt(caller);

        for pair in self.pairs.iter_mut() {
            let Some(item) = moves.get_mut(pair.slot as usize) else {
                continue;
            };
            match pair.leftover() {
                None => item.outcome = Some(Outcome::Moved),
                folio => (item.folio, pending) = (folio, true),
            }
        }
        self.clear();
        Ok(pending)
    }
}

/// Takes each of the new, fully isolated `pairs` to the end, or leaves it with its source mapped.
#[inline(never)] // Two callers share it.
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
        // SAFETY: The mm has no notifier, and both branches below map all the pairs again.
        let len = unsafe { unmap_and_flush(pairs, &mut guard) }.min(pairs.len());
        let (unmapped, rest) = mem::take(&mut pairs).split_at_mut(len);

        if len <= CHUNK {
            // So short a copy is not worth unlocking for.
            // SAFETY: The TLB is flushed, and the guard is the one that unmapped.
            unsafe {
                fill(unmapped, &mut guard);
                remap(unmapped, &mut guard);
            }
            drop(guard);
            finish(unmapped, caller);
        } else {
            let writes = mmap_writes(&guard);
            drop(guard);
            for chunk in unmapped.chunks_mut(CHUNK) {
                // SAFETY: The TLB is flushed, and `writes` was read under the lock that unmapped.
                unsafe { fill_and_remap(chunk, caller, writes) };
                caller.resched();
            }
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
#[inline(never)] // Short calls should not pay for its frame.
unsafe fn fill_and_remap(chunk: &mut [Pair], caller: &mut Caller, writes: Option<u32>) {
    // SAFETY: The TLB is flushed.
    unsafe { fill(chunk, caller) };
    // A task that holds the mmap lock may be waiting for these folios, so it is only tried.
    if let Some(mut guard) = caller.try_read() {
        if writes.is_some() && writes == mmap_writes(&guard) {
            // SAFETY: The number of writers has not changed.
            unsafe { remap(chunk, &mut guard) };
        }
    }
    finish(chunk, caller);
}

/// Copies at most [`CHUNK`] pages, and puts the copies on the LRU.
///
/// # Safety
///
/// The TLB was flushed after unmapping `chunk`.
#[inline(always)]
unsafe fn fill(chunk: &mut [Pair], task: &mut impl MaySleep) {
    let mut room = ROOM;
    let unmapped = gather(&mut room, chunk, |pair| pair.unmapped());
    // SAFETY: The folios are locked and charged, and each has lost a mapping that is still counted.
    unsafe { bindings::pagemove_count_mapped(unmapped.as_ptr(), unmapped.len(), -1) };

    // SAFETY: The TLB is flushed, and the next calls link and count.
    let filled = gather(&mut room, chunk, |pair| unsafe { pair.fill(task) });
    // SAFETY: The folios are filled, locked, charged, and on no list.
    unsafe {
        bindings::pagemove_link(filled.as_ptr(), filled.len());
        bindings::pagemove_count_mapped(filled.as_ptr(), filled.len(), 1);
    }
}

/// # Safety
///
/// Nobody has held the mmap lock for writing since `chunk` was unmapped.
#[inline(always)]
unsafe fn remap(chunk: &mut [Pair], guard: &mut MmapReadGuard<'_>) {
    let mut walker = guard.walker();
    for pair in chunk {
        // SAFETY: The caller's promise.
        unsafe { pair.remap(&mut walker) };
    }
}

/// Maps what [`remap`] has not of at most [`CHUNK`] pages, and frees the sources.
#[inline(always)]
fn finish(chunk: &mut [Pair], caller: &mut Caller) {
    let mut room = ROOM;
    let old = gather(&mut room, chunk, |pair| pair.finish(caller));
    // SAFETY: The folios are isolated, locked base pages that nothing maps or names, and their
    // references are given up.
    unsafe { bindings::pagemove_release(old.as_mut_ptr(), old.len()) };
}

/// Returns a number that changes with each writer of the mmap lock, if the kernel keeps one.
fn mmap_writes(guard: &MmapReadGuard<'_>) -> Option<u32> {
    let mut writes = 0;
    // SAFETY: The mmap lock is held.
    unsafe { bindings::pagemove_mmap_writes(guard.raw_mm(), &mut writes) }.then_some(writes)
}
