// SPDX-License-Identifier: GPL-2.0

//! What the ways that handle base pages by the chunk have in common.

use super::{Caller, Node, PAGE_SIZE};
use crate::bindings;
use core::ptr;

/// How many pages are allocated at a time, and how many are copied before they are mapped again.
/// More would share the locks further; fewer would let a waiting reader go on sooner. 31 is
/// what the allocator frees at a time.
pub(super) const CHUNK: usize = 31;

/// Calls `give` with each of `pairs` and a new base page, whose reference it gets, until `node` is
/// full. No lock is held, as this may reclaim.
#[inline]
pub(super) fn allocate<P>(
    pairs: &mut [P],
    caller: &mut Caller,
    node: Node,
    mut give: impl FnMut(&mut P, *mut bindings::folio),
) {
    let mut waiting = pairs.iter_mut();
    while waiting.len() > 0 {
        let mut folios = [ptr::null_mut(); CHUNK];
        let wanted = waiting.len().min(CHUNK);
        // SAFETY: `folios` holds at least `wanted` null pointers, and `node` can be allocated on.
        let got = unsafe { bindings::pagemove_alloc_bulk(node.id(), folios.as_mut_ptr(), wanted) };
        if got == 0 {
            return;
        }
        for (&dst, pair) in folios.iter().take(got).zip(&mut waiting) {
            give(pair, dst);
        }
        caller.resched();
    }
}

/// Takes each pair of `chunk` through `step`, and returns how many of `folios` that gave.
#[inline]
pub(super) fn gather<P>(
    folios: &mut [*mut bindings::folio; CHUNK],
    chunk: &mut [P],
    step: impl FnMut(&mut P) -> Option<*mut bindings::folio>,
) -> usize {
    let mut len: usize = 0;
    for (slot, folio) in folios.iter_mut().zip(chunk.iter_mut().filter_map(step)) {
        *slot = folio;
        len = len.wrapping_add(1);
    }
    len
}

/// An MMU notifier would have to be told of each PTE, which `migrate_pages()` does.
#[inline]
pub(super) fn has_notifiers(caller: &Caller) -> bool {
    // SAFETY: The mm is alive.
    unsafe { bindings::pagemove_has_notifiers(caller.raw_mm()) }
}

/// Returns the PTE for `addr`, if `table` is a PTE table that covers that.
#[inline]
pub(super) fn pte_in(table: &bindings::pagemove_table, addr: usize) -> *mut bindings::pte_t {
    let first: *mut bindings::pte_t = table.entry.cast();
    first.wrapping_add(addr.wrapping_sub(table.start) / PAGE_SIZE)
}

/// Changing a mapping in a locked VMA leaves a reference to the page in this CPU's mlock batch.
#[inline]
pub(super) fn drain_if_mlocked(table: &bindings::pagemove_table) {
    if table.mlocked {
        // SAFETY: No precondition.
        unsafe { bindings::pagemove_drain_mlocked() }
    }
}
