// SPDX-License-Identifier: GPL-2.0

//! What the ways that handle base pages by the chunk have in common.

use super::{Caller, Node, PAGE_SIZE};
use crate::bindings;
use core::{mem::MaybeUninit, slice};

/// How many pages are allocated at a time, and how many are copied before they are mapped again.
/// More would share the locks further; fewer would let a waiting reader go on sooner. 31 is
/// what the allocator frees at a time.
pub(super) const CHUNK: usize = 31;

/// Room for the folios of a chunk. To clear it would cost a one-page call as much as to use it.
pub(super) type Room = [MaybeUninit<*mut bindings::folio>; CHUNK];
pub(super) const ROOM: Room = [MaybeUninit::uninit(); CHUNK];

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
        let mut room = ROOM;
        let (first, wanted) = (room.as_mut_ptr().cast(), waiting.len().min(CHUNK));
        // SAFETY: There is room for `wanted` pointers, and `node` can be allocated on.
        let got =
            unsafe { bindings::pagemove_alloc_bulk(caller.as_raw(), node.id(), first, wanted) };
        if got == 0 {
            return;
        }
        // SAFETY: The helper has written that many.
        let folios = unsafe { slice::from_raw_parts(first, got) };
        for (&dst, pair) in folios.iter().zip(&mut waiting) {
            give(pair, dst);
        }
        if waiting.len() > 0 {
            caller.resched();
        }
    }
}

/// Takes each pair of `chunk` through `step`, and returns the folios that it gave.
#[inline]
pub(super) fn gather<'a, P>(
    room: &'a mut Room,
    chunk: &mut [P],
    step: impl FnMut(&mut P) -> Option<*mut bindings::folio>,
) -> &'a mut [*mut bindings::folio] {
    let mut len: usize = 0;
    for (slot, folio) in room.iter_mut().zip(chunk.iter_mut().filter_map(step)) {
        slot.write(folio);
        len = len.wrapping_add(1);
    }
    // SAFETY: The first `len` slots were just written.
    unsafe { slice::from_raw_parts_mut(room.as_mut_ptr().cast(), len) }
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
