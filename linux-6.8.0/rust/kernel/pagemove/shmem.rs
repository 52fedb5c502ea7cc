// SPDX-License-Identifier: GPL-2.0

//! Moving tmpfs base pages a run at a time, however many processes map them.
//!
//! For each page, `migrate_pages()` walks the file's reverse map twice, and locks each mapper's
//! page table on both walks. Neighbours in a file have the same mappers and mostly the same page
//! tables, so here one walk serves a run of them.
//!
//! The phases are those of [`super::Direct`]. Nothing waits for a folio, or takes an mmap lock.
//!
//! C header: [`include/linux/pagemove_shmem.h`](srctree/include/linux/pagemove_shmem.h)

mod mappers;
mod pair;

use self::{mappers::for_each_pte, pair::Pair};
use super::{
    bulk::{allocate, gather, has_notifiers, CHUNK, ROOM},
    way::any_pending,
    Arena, Caller, FixedVec, Move, Node, Outcome, Way,
};
use crate::{bindings, error::Result};

/// Takes base pages of tmpfs files, and moves them under one TLB shootdown. Those that are locked,
/// referenced from elsewhere or watched by an MMU notifier stay pending.
///
/// # Invariants
///
/// Outside [`Way::migrate`], `pairs` is empty.
pub struct Shmem {
    capacity: usize,
    /// Allocated when the first such page comes.
    pairs: Option<FixedVec<'static, Pair>>,
}

impl Shmem {
    /// Will take up to `capacity` pages at a time.
    #[inline]
    pub fn new(capacity: usize) -> Self {
        Self {
            capacity,
            pairs: None,
        }
    }
}

impl Way for Shmem {
    #[inline(never)] // Its locals must not stay on the stack under reclaim.
    fn migrate(&mut self, caller: &mut Caller, moves: &mut [Move], to: Node) -> Result<bool> {
        if has_notifiers(caller) || !moves.iter_mut().any(Pair::suits) {
            return Ok(any_pending(moves));
        }
        if self.pairs.is_none() {
            self.pairs = Arena::new(&mut []).vec(caller, self.capacity).ok();
        }
        let Some(pairs) = &mut self.pairs else {
            return Ok(true);
        };

        for (slot, item) in (0..u32::MAX).zip(moves.iter_mut()) {
            if let Some(Err(mut pair)) = Pair::take(item, slot).map(|pair| pairs.push(pair)) {
                item.folio = pair.leftover();
            }
        }
        move_pairs(pairs, caller, to);
        for pair in pairs.iter_mut() {
            if let Some(item) = moves.get_mut(pair.slot as usize) {
                item.folio = pair.leftover();
                item.outcome = item.folio.is_none().then_some(Outcome::Moved);
            }
        }
        pairs.truncate(0);
        Ok(any_pending(moves))
    }
}

/// Takes each of the new `pairs` to the end, or leaves it with its source mapped.
fn move_pairs(pairs: &mut [Pair], caller: &mut Caller, node: Node) {
    // SAFETY: The pair is new, and `dst` is a new base page that is handed out once.
    allocate(pairs, caller, node, |pair, dst| unsafe {
        pair.set_destination(dst)
    });

    for chunk in pairs.chunks_mut(CHUNK) {
        chunk.iter_mut().for_each(Pair::lock);
        for_each_pte(chunk, caller, |pair, pte| {
            // SAFETY: The walk records the flush that is done below, and the loop below maps all
            // pairs again.
            !pte.watched && unsafe { pair.unmap(pte) }
        });
    }
    // SAFETY: No precondition.
    unsafe { bindings::pagemove_flush() };

    for chunk in pairs.chunks_mut(CHUNK) {
        // SAFETY: The TLB is flushed.
        unsafe { fill_and_remap(chunk, caller) };
    }
}

/// Copies at most [`CHUNK`] pages, maps them again and frees their sources.
///
/// # Safety
///
/// The TLB was flushed after unmapping `chunk`.
#[inline(never)] // Its locals must not stay on the stack under reclaim.
unsafe fn fill_and_remap(chunk: &mut [Pair], caller: &mut Caller) {
    let mut room = ROOM;
    // SAFETY: The TLB is flushed, and the next call links.
    let filled = gather(&mut room, chunk, |pair| unsafe { pair.fill(caller) });
    // SAFETY: The folios are filled, charged, and on no list.
    unsafe { bindings::pagemove_link(filled.as_ptr(), filled.len()) };

    for_each_pte(chunk, caller, |pair, pte| {
        pair.remap(pte);
        false
    });

    // SAFETY: The walk has offered each pair all of its PTEs.
    let old = gather(&mut room, chunk, |pair| unsafe { pair.finish(caller) });
    // SAFETY: The folios are isolated, locked base pages that nothing maps or names, and their
    // references are given up.
    unsafe { bindings::pagemove_release(old.as_mut_ptr(), old.len()) };
}
