// SPDX-License-Identifier: GPL-2.0

//! Keeping the frames that a call vacates, so that its other pages can move into them.
//!
//! Freeing a frame makes no room on a full node: it goes to a list of the CPU, which the allocator
//! doesn't count. So the call keeps the frame as a *spare*.
//!
//! # Why reusing a frame is sound
//!
//! A spare is no different from a folio that was freed and then allocated again.
//!
//! 1. *Nobody else has it.* A way gives a source up only where it would otherwise free it, after
//!    the last TLB flush. It is kept only if that reference was the last. Whoever else had one
//!    frees the folio as usual.
//! 2. *It has no past.* It is uncharged, and goes through the allocator's own code for freeing and
//!    for allocating. So its flags, mapping and counters are reset, and KASAN, `page_owner`,
//!    `page_table_check` and `init_on_alloc` see a new folio. A lookup that races with this finds
//!    what it would after any reuse, and checks again as it must anyway.
//! 3. *Its old bytes reach nobody.* Each way writes every byte of a destination before it maps it,
//!    because a new folio holds others' data too.
//! 4. *The allocator would have given it out.* A frame that is poisoned, or isolated for offlining,
//!    is freed instead. That is checked last, when the frame is taken for a move.
//!
//! A spare is charged to no cgroup and can't be migrated, so the call keeps only a few of a kind.
//! A hugetlb folio is never kept: freeing it does make room, in its node's pool.

use super::{NewFolio, Stack};
use crate::{
    bindings,
    error::Result,
    pagemove::{FixedVec, Node, Task},
};
use core::{iter, mem};

/// What one folio takes up: a frame of some size and kind, on some node.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Room {
    /// Where the frame is.
    pub node: Node,
    /// The order, and [`HUGETLB`].
    kind: u32,
}

const HUGETLB: u32 = 0x100;

impl Room {
    #[inline]
    pub(super) fn new(node: Node, order: u32, hugetlb: bool) -> Self {
        let kind = order | if hugetlb { HUGETLB } else { 0 };
        Self { node, kind }
    }

    /// Returns the same on another node.
    #[inline]
    pub fn on(self, node: Node) -> Self {
        Self { node, ..self }
    }

    /// Returns the binary logarithm of its size in base pages.
    #[inline]
    pub fn order(self) -> u32 {
        self.kind & !HUGETLB
    }

    #[inline]
    fn is_hugetlb(self) -> bool {
        self.kind & HUGETLB != 0
    }

    /// Returns whether a frame that is vacated here can be used again. It can't if it is a hugetlb
    /// page of a node that has too many.
    #[inline]
    pub fn outlasts_a_move(self) -> bool {
        !self.is_hugetlb() || !self.pool().surplus
    }

    #[inline]
    fn pool(self) -> bindings::pagemove_pool {
        // SAFETY: The node's number is in range. The helper checks the order.
        unsafe { bindings::pagemove_pool_at(self.node.id(), self.order()) }
    }
}

/// The spares for one [`Room`].
///
/// # Invariants
///
/// `stack` has `len` folios, each of which is what `room` describes.
struct Bin {
    room: Room,
    stack: Stack,
    len: usize,
    /// How many of all that it has had were vacated.
    vacated: usize,
}

impl Bin {
    #[inline]
    fn push(&mut self, folio: NewFolio) {
        self.stack.push(folio);
        self.len = self.len.wrapping_add(1);
    }
}

/// The frames that a call holds ready as destinations. Dropping it frees them.
///
/// Only a call that [evicts nothing](Task::evict_nothing) moves into them.
pub struct Spares {
    bins: FixedVec<'static, Bin>,
    most_pages: usize,
    reused: usize,
}

impl Spares {
    /// Prepares for so many `kinds` of [`Room`]. It keeps at most `most_pages` of each.
    #[inline]
    pub fn new(task: &mut Task, kinds: usize, most_pages: usize) -> Result<Self> {
        Ok(Self {
            bins: FixedVec::new(task, kinds)?,
            most_pages,
            reused: 0,
        })
    }

    #[inline]
    fn bin(&mut self, room: Room) -> Option<&mut Bin> {
        self.bins.iter_mut().find(|bin| bin.room == room)
    }

    /// Starts to keep the frames of `room`. Fails if it keeps too many kinds already.
    #[inline]
    pub fn start_keeping(&mut self, room: Room) -> Result {
        if room.is_hugetlb() || self.bin(room).is_some() {
            return Ok(());
        }
        self.bins.push(Bin {
            room,
            stack: Stack::default(),
            len: 0,
            vacated: 0,
        })
    }

    /// Frees the frames of `room`, and keeps no more of them.
    #[inline]
    pub fn stop_keeping(&mut self, room: Room) {
        let Some((last, others)) = self.bins.split_last_mut() else {
            return;
        };
        match others.iter_mut().find(|bin| bin.room == room) {
            Some(bin) => mem::swap(bin, last),
            None if last.room == room => {}
            None => return,
        }
        self.free_last();
    }

    /// Frees all frames. Returns how many base pages of the vacated ones were filled again.
    #[inline]
    pub fn finish(mut self) -> usize {
        while self.free_last().is_some() {}
        self.reused
    }

    #[inline]
    fn free_last(&mut self) -> Option<()> {
        let bin = self.bins.pop()?;
        let filled = bin.vacated.saturating_sub(bin.len);
        self.reused = (self.reused).wrapping_add(filled.wrapping_shl(bin.room.order()));
        Some(())
    }

    /// Returns how many frames of `room` it has.
    #[inline]
    pub fn count(&mut self, room: Room) -> usize {
        self.bin(room).map_or(0, |bin| bin.len)
    }

    /// Adds free frames of `room`, if it keeps those, until it has `wanted`. Returns how many of
    /// the `wanted` folios can move there now.
    pub fn stock(&mut self, task: &mut Task, room: Room, wanted: usize) -> usize {
        if room.is_hugetlb() {
            return room.pool().free.min(wanted);
        }
        let Some(bin) = self.bin(room) else {
            return 0;
        };
        while let lacking @ 1.. = wanted.saturating_sub(bin.len) {
            let give = |folio| bin.push(folio);
            let found = match room.order() {
                0 => task.alloc_pages(None, room.node, false, lacking, give) > 0,
                order => task.alloc_block(room.node, order).map(give).is_some(),
            };
            if !found {
                break;
            }
        }
        bin.len.min(wanted)
    }

    /// Takes the frames of `room` out, one by one.
    #[inline]
    pub(super) fn take(&mut self, room: Room) -> impl Iterator<Item = NewFolio> + '_ {
        let mut bin = self.bin(room);
        let frames = iter::from_fn(move || {
            let bin = bin.as_mut()?;
            let folio = bin.stack.pop()?;
            bin.len = bin.len.wrapping_sub(1);
            Some(folio)
        });
        // SAFETY: The folio is alive.
        frames.filter(|folio| unsafe { bindings::pagemove_may_reuse(folio.as_ptr()) })
    }

    /// Keeps or frees a destination that no page has moved into. An attempt may have marked it.
    #[inline]
    pub(in crate::pagemove) fn keep_unused(&mut self, folio: NewFolio) {
        // SAFETY: The folio holds no page, and this gives up its reference.
        unsafe { self.keep(folio.into_raw()) };
    }

    /// Keeps or frees a source whose page has moved out.
    ///
    /// # Safety
    ///
    /// The folio is unlocked and ready to be freed, and the caller gives up a reference to it.
    #[inline]
    pub(in crate::pagemove) unsafe fn keep_vacated(&mut self, raw: *mut bindings::folio) {
        // SAFETY: The caller's promises.
        if let Some(bin) = unsafe { self.keep(raw) } {
            bin.vacated = bin.vacated.wrapping_add(1);
        }
    }

    /// Returns the bin, if it has kept the frame.
    ///
    /// # Safety
    ///
    /// As for [`Spares::keep_vacated`].
    #[inline(always)]
    unsafe fn keep(&mut self, raw: *mut bindings::folio) -> Option<&mut Bin> {
        // SAFETY: The reference keeps the folio alive, and goes to one of the last two helpers. If
        // `pagemove_renew()` succeeds, the folio is a new one with one reference.
        unsafe {
            let frame = bindings::pagemove_frame_of(raw);
            let most = self.most_pages.wrapping_shr(frame.order);
            let room = Room::new(Node::of_folio(frame.nid), frame.order, false);
            let Some(bin) = self.bin(room).filter(|bin| bin.len < most) else {
                bindings::pagemove_put(raw);
                return None;
            };
            bin.push(NewFolio::from_raw(
                bindings::pagemove_renew(raw).then_some(raw)?,
            )?);
            Some(bin)
        }
    }
}
