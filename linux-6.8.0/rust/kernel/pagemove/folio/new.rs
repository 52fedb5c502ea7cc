// SPDX-License-Identifier: GPL-2.0

//! Allocating the folios that pages move into.
//!
//! The allocator reclaims dozens of times before it refuses a base page. So a node that has refused
//! one counts as *full* for the rest of the system call, and gives only what is free at once. The
//! same goes for each size of hugetlb page.
//!
//! A call that is to evict nothing treats every node as full from the start. It also stops at a
//! node's low watermark, so that the next allocation there has no cause to wake kswapd.

use super::{Folio, IsolatedFolio, Room, Spares, CHUNK};
use crate::{
    bindings,
    pagemove::{Node, Task, WaitPermit},
};
use core::{
    mem::{ManuallyDrop, MaybeUninit},
    ops::Deref,
    ptr::{self, NonNull},
    slice,
};

/// A folio that was allocated to be a destination. Dropping it drops the reference.
///
/// # Invariants
///
/// The value owns the reference that the allocation has given.
pub(in crate::pagemove) struct NewFolio(NonNull<bindings::folio>);

impl NewFolio {
    /// # Safety
    ///
    /// `raw` is null, or an unused folio whose one reference the caller gives up.
    #[inline]
    pub(in crate::pagemove) unsafe fn from_raw(raw: *mut bindings::folio) -> Option<Self> {
        NonNull::new(raw).map(Self)
    }

    /// Gives the reference to the caller.
    #[inline]
    pub(in crate::pagemove) fn into_raw(self) -> *mut bindings::folio {
        ManuallyDrop::new(self).0.as_ptr()
    }
}

impl Deref for NewFolio {
    type Target = Folio;

    #[inline]
    fn deref(&self) -> &Folio {
        // SAFETY: The reference keeps the folio alive, and keeps others from splitting it.
        unsafe { Folio::from_raw(self.0.as_ptr()) }
    }
}

impl Drop for NewFolio {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: By the type invariants, this owns a reference.
        unsafe { bindings::pagemove_put(self.0.as_ptr()) }
    }
}

/// A stack of unused destinations. Dropping it frees them.
///
/// # Invariants
///
/// The `private` field of each folio is null, or owns the next one.
#[derive(Default)]
pub(in crate::pagemove) struct Stack(Option<NewFolio>);

impl Stack {
    #[inline]
    pub(in crate::pagemove) fn is_empty(&self) -> bool {
        self.0.is_none()
    }

    #[inline]
    pub(in crate::pagemove) fn push(&mut self, folio: NewFolio) {
        let next = self.0.take().map_or(ptr::null_mut(), NewFolio::into_raw);
        // SAFETY: The folio is alive, and nothing else uses it.
        unsafe { bindings::pagemove_change_private(folio.as_ptr(), next.cast()) };
        self.0 = Some(folio);
    }

    /// Before Linux 7.3, migration uses a destination's `private` too, so this leaves it null.
    #[inline]
    pub(in crate::pagemove) fn pop(&mut self) -> Option<NewFolio> {
        let folio = self.0.take()?;
        // SAFETY: The folio is alive. By the type invariants, its field was null or owned a folio.
        self.0 = unsafe {
            let next = bindings::pagemove_change_private(folio.as_ptr(), ptr::null_mut());
            NewFolio::from_raw(next.cast())
        };
        Some(folio)
    }
}

impl Drop for Stack {
    #[inline]
    fn drop(&mut self) {
        while self.pop().is_some() {}
    }
}

impl Task {
    /// From now on the call makes no room on any node, and splits no folio for lack of it.
    #[inline]
    pub fn evict_nothing(&mut self) {
        self.0.evicts_nothing = true;
    }

    #[inline]
    pub(in crate::pagemove) fn evicts_nothing(&self) -> bool {
        self.0.evicts_nothing
    }

    /// Returns whether `node` has refused this call a base page, or the call evicts nothing.
    #[inline]
    pub fn found_full(&self, node: Node) -> bool {
        self.evicts_nothing() || node.is_in(&self.0.full)
    }

    /// Returns how many of `nr_pages` the call may ask `node` for.
    #[inline]
    pub fn may_take(&self, node: Node, nr_pages: usize) -> usize {
        match self.evicts_nothing() {
            // SAFETY: The node has node data.
            true => unsafe { bindings::pagemove_room(node.id(), nr_pages) },
            false => nr_pages,
        }
    }

    /// Returns whether `node` has a base page to give. If not, it is full from now on.
    #[inline(never)] // A call that doesn't need it should not pay for its frame.
    pub fn finds_room(&mut self, node: Node, may_reclaim: bool) -> bool {
        self.alloc_pages(None, node, may_reclaim, 1, drop) > 0
    }

    /// Passes up to `wanted` base pages, but at most [`CHUNK`], to `give`: `spares` if there are
    /// any, and else new ones. Returns how many. If that is none, `node` is full from now on.
    #[inline(always)]
    pub(in crate::pagemove) fn alloc_pages(
        &mut self,
        spares: Option<&mut Spares>,
        node: Node,
        may_reclaim: bool,
        wanted: usize,
        give: impl FnMut(NewFolio),
    ) -> usize {
        let mut slots = [MaybeUninit::<*mut bindings::folio>::uninit(); CHUNK];
        let (wanted, first) = (
            wanted.clamp(1, CHUNK),
            slots.as_mut_ptr().cast::<*mut bindings::folio>(),
        );
        // SAFETY: There is room for `wanted` pointers, `node` can be allocated on, and the task
        // may sleep.
        let got = unsafe {
            match self.evicts_nothing() {
                true => self.alloc_pages_if_free(spares, node, first, wanted),
                false => {
                    let may_reclaim = may_reclaim && !self.found_full(node);
                    bindings::pagemove_alloc_pages(node.id(), may_reclaim, first, wanted)
                }
            }
        };
        if got == 0 {
            node.add_to(&mut self.0.full);
        }
        // SAFETY: That many pointers were written, each to a new folio.
        let folios = unsafe { slice::from_raw_parts(first.cast::<NonNull<_>>(), got) };
        folios.iter().map(|&raw| NewFolio(raw)).for_each(give);
        got
    }

    /// Writes pointers to new base pages from `first` on, and returns how many.
    ///
    /// # Safety
    ///
    /// There is room for `wanted` of them.
    #[inline(never)] // Other calls should not pay for it.
    unsafe fn alloc_pages_if_free(
        &mut self,
        spares: Option<&mut Spares>,
        node: Node,
        first: *mut *mut bindings::folio,
        wanted: usize,
    ) -> usize {
        let mut got: usize = 0;
        if let Some(spares) = spares {
            for folio in spares.take(Room::new(node, 0, false)).take(wanted) {
                // SAFETY: Fewer than `wanted` were written.
                unsafe { first.add(got).write(folio.into_raw()) };
                got = got.wrapping_add(1);
            }
        }
        match got {
            0 => match self.may_take(node, wanted) {
                0 => 0,
                // SAFETY: There is room for them, `node` can be allocated on, and the task may
                // sleep.
                nr => unsafe { bindings::pagemove_alloc_pages(node.id(), false, first, nr) },
            },
            _ => got,
        }
    }

    /// Allocates a folio of `order`, which is above 0, if a block for it is free.
    #[inline]
    pub(super) fn alloc_block(&mut self, node: Node, order: u32) -> Option<NewFolio> {
        let nr_pages = 1usize.wrapping_shl(order);
        if self.may_take(node, nr_pages) < nr_pages {
            return None;
        }
        let may_reclaim = !self.found_full(node);
        // SAFETY: `node` can be allocated on, and the task may sleep. The helper returns null or a
        // new folio.
        unsafe {
            NewFolio::from_raw(bindings::pagemove_alloc_light(
                node.id(),
                may_reclaim,
                order,
            ))
        }
    }

    /// Returns a destination of the kind and size of the large folio `src`: one of `spares` if
    /// there is any, and else a new one.
    ///
    /// Without the permit it takes only a block that is free, and no hugetlb folio. Compaction
    /// waits while many of a node's pages are isolated, so tasks that held batches could wait for
    /// each other for ever.
    #[inline]
    pub(in crate::pagemove) fn alloc_large(
        &mut self,
        permit: Option<&mut WaitPermit>,
        spares: Option<&mut Spares>,
        node: Node,
        src: &IsolatedFolio,
    ) -> Option<NewFolio> {
        let order = src.nr_pages().trailing_zeros();
        match permit {
            // SAFETY: It is a hugetlb folio.
            _ if src.is_hugetlb() => unsafe { self.alloc_hugetlb(permit?, node, src) },
            // SAFETY: `src` is alive, `node` can be allocated on, and the task may sleep. The
            // helper returns null or a new folio.
            Some(_) if !self.found_full(node) => unsafe {
                NewFolio::from_raw(bindings::pagemove_alloc_target(node.id(), src.as_ptr()))
            },
            _ => (spares.and_then(|spares| spares.take(Room::new(node, order, false)).next()))
                .or_else(|| self.alloc_block(node, order)),
        }
    }

    /// Allocates a destination of the size of `src`.
    ///
    /// # Safety
    ///
    /// `src` is a hugetlb folio.
    #[inline]
    pub(in crate::pagemove) unsafe fn alloc_hugetlb(
        &mut self,
        _: &mut WaitPermit,
        node: Node,
        src: &Folio,
    ) -> Option<NewFolio> {
        let (nid, full, src) = (node.id(), self.found_full(node), src.as_ptr());
        // SAFETY: `src` is a hugetlb folio that is alive, `node` can be allocated on, and the task
        // may sleep. The helpers that allocate return null or a new folio.
        unsafe {
            let in_pool =
                bindings::pagemove_pool_at(nid, bindings::pagemove_frame_of(src).order).free > 0;
            if self.evicts_nothing() {
                return NewFolio::from_raw(
                    in_pool.then(|| bindings::pagemove_alloc_pooled(nid, src))?,
                );
            }
            let refused = self.0.no_hugetlb.get_mut(bindings::pagemove_pool_of(src))?;
            let may_try = in_pool || !(full || node.is_in(refused));
            let dst =
                may_try.then(|| NewFolio::from_raw(bindings::pagemove_alloc_target(nid, src)));
            dst.flatten().or_else(|| {
                node.add_to(refused);
                None
            })
        }
    }
}
