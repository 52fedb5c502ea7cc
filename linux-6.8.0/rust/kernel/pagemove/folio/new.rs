// SPDX-License-Identifier: GPL-2.0

//! Allocating the folios that pages move into.
//!
//! The allocator reclaims dozens of times before it refuses a base page. So a node that has refused
//! one counts as *full* for the rest of the system call, and gives only what is free at once. The
//! same goes for each size of hugetlb page.

use super::{Folio, IsolatedFolio, CHUNK};
use crate::{
    bindings,
    pagemove::{Node, Task, WaitPermit},
};
use core::{
    mem::{ManuallyDrop, MaybeUninit},
    ops::Deref,
    ptr::NonNull,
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

impl Task {
    /// Returns whether `node` has refused this call a base page.
    #[inline]
    pub fn found_full(&self, node: Node) -> bool {
        node.is_in(&self.0.full)
    }

    /// Returns whether `node` has a base page to give. If not, it is full from now on.
    #[inline(never)] // A call that doesn't need it should not pay for its frame.
    pub fn finds_room(&mut self, node: Node, may_reclaim: bool) -> bool {
        self.alloc_pages(node, may_reclaim, 1, drop) > 0
    }

    /// Allocates up to `wanted` base pages, but at most [`CHUNK`], and passes each to `give`.
    /// Returns how many. If that is none, `node` is full from now on.
    #[inline(always)]
    pub(in crate::pagemove) fn alloc_pages(
        &mut self,
        node: Node,
        may_reclaim: bool,
        wanted: usize,
        give: impl FnMut(NewFolio),
    ) -> usize {
        let mut room = [MaybeUninit::<*mut bindings::folio>::uninit(); CHUNK];
        let (first, wanted) = (
            room.as_mut_ptr().cast::<*mut bindings::folio>(),
            wanted.clamp(1, CHUNK),
        );
        let may_reclaim = may_reclaim && !self.found_full(node);
        // SAFETY: There is room for `wanted` pointers, `node` can be allocated on, and the task
        // may sleep.
        let got = unsafe { bindings::pagemove_alloc_pages(node.id(), may_reclaim, first, wanted) };
        if got == 0 {
            node.add_to(&mut self.0.full);
        }
        // SAFETY: The helper has written that many pointers, each to a new folio.
        let folios = unsafe { slice::from_raw_parts(first.cast::<NonNull<_>>(), got) };
        folios.iter().map(|&raw| NewFolio(raw)).for_each(give);
        got
    }

    /// Allocates a destination of the kind and size of the large folio `src`.
    ///
    /// Without the permit it takes only a block that is free, and no hugetlb folio. Compaction
    /// waits while many of a node's pages are isolated, so tasks that held batches could wait for
    /// each other for ever.
    #[inline]
    pub(in crate::pagemove) fn alloc_large(
        &mut self,
        permit: Option<&mut WaitPermit>,
        node: Node,
        src: &IsolatedFolio,
    ) -> Option<NewFolio> {
        let (full, order) = (self.found_full(node), src.nr_pages().trailing_zeros());
        // SAFETY: `src` is alive and of the kind that each function is for, `node` can be allocated
        // on, and the task may sleep. Each helper returns null or a new folio.
        unsafe {
            NewFolio::from_raw(match permit {
                _ if src.is_hugetlb() => return self.alloc_hugetlb(permit?, node, src),
                Some(_) if !full => bindings::pagemove_alloc_target(node.id(), src.as_ptr()),
                _ => bindings::pagemove_alloc_light(node.id(), !full, order),
            })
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
        // may sleep. The last helper returns null or a new folio.
        unsafe {
            let refused = self.0.no_hugetlb.get_mut(bindings::pagemove_pool_of(src))?;
            let may_try =
                bindings::pagemove_pool_has_page(src, nid) || !(full || node.is_in(refused));
            let dst =
                may_try.then(|| NewFolio::from_raw(bindings::pagemove_alloc_target(nid, src)));
            dst.flatten().or_else(|| {
                node.add_to(refused);
                None
            })
        }
    }
}
