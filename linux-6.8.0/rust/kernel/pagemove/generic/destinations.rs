// SPDX-License-Identifier: GPL-2.0

//! Supplying `migrate_pages()` with destinations.
//!
//! That function splits a large folio as soon as it gets no destination for it, even if the pieces
//! then find no room either. So large destinations are set aside before it is called.

use crate::{
    bindings,
    pagemove::{
        folio::{Folio, IsolatedFolio, NewFolio, Stack},
        Node, Spares, Task, WaitPermit, TABLE_PAGES,
    },
};
use core::{ffi::c_void, ptr};

/// How many base pages are allocated at a time.
const REFILL: usize = 16;

/// The orders of folios other than hugetlb ones.
const ORDERS: usize = TABLE_PAGES.trailing_zeros() as usize + 1;

/// The node that a list goes to, and the destinations that are set aside there.
pub(super) struct Destinations<'a> {
    pub(super) task: &'a mut Task,
    permit: Option<&'a mut WaitPermit>,
    pub(super) spares: Option<&'a mut Spares>,
    node: Node,
    /// A base page or a hugetlb folio has found no room.
    pub(super) refused: bool,
    /// About how many base pages still need a destination.
    wanted: usize,
    /// The source that has asked last, and what it got.
    last: (*mut bindings::folio, *mut bindings::folio),
    aside: [Stack; ORDERS],
}

impl<'a> Destinations<'a> {
    #[inline]
    pub(super) fn new(
        task: &'a mut Task,
        permit: Option<&'a mut WaitPermit>,
        spares: Option<&'a mut Spares>,
        node: Node,
    ) -> Self {
        Self {
            task,
            permit,
            spares,
            node,
            refused: false,
            wanted: 0,
            last: (ptr::null_mut(), ptr::null_mut()),
            aside: Default::default(),
        }
    }

    /// Notes that the list has so many more base pages.
    #[inline]
    pub(super) fn expect(&mut self, nr_pages: usize) {
        self.wanted = self.wanted.wrapping_add(nr_pages);
    }

    /// Sets a destination aside for the large `src`, and returns whether there was one. There is
    /// none for a hugetlb folio.
    pub(super) fn reserve(&mut self, src: &IsolatedFolio) -> bool {
        let (order, permit) = (src.nr_pages().trailing_zeros(), self.permit.as_deref_mut());
        let (false, Some(stack)) = (src.is_hugetlb(), self.aside.get_mut(order as usize)) else {
            return false;
        };
        let dst = self
            .task
            .alloc_large(permit, self.spares.as_deref_mut(), self.node, src);
        dst.map(|dst| stack.push(dst)).is_some()
    }

    /// Returns whether the large `src` can arrive, whole or in pieces.
    pub(super) fn make_room(&mut self, src: &IsolatedFolio) -> bool {
        // SAFETY: The folio is large.
        if src.is_large() && (self.task.evicts_nothing() || unsafe { src.keep_whole(false) }) {
            if self.reserve(src) {
                return true;
            }
            if self.task.found_full(self.node) {
                return false;
            }
        }
        self.task.finds_room(self.node, true)
    }

    /// A large folio for which nothing was set aside gets nothing, and is then split.
    ///
    /// # Safety
    ///
    /// `hugetlb` is true only of a hugetlb folio.
    #[inline]
    unsafe fn get(&mut self, src: &Folio, order: u32, hugetlb: bool) -> Option<NewFolio> {
        let dst = if hugetlb {
            let permit = self.permit.as_deref_mut();
            // SAFETY: The caller's promise.
            permit.and_then(|permit| unsafe { self.task.alloc_hugetlb(permit, self.node, src) })
        } else {
            let stack = self.aside.get_mut(order as usize)?;
            if order == 0 && stack.is_empty() {
                let (spares, wanted) = (self.spares.as_deref_mut(), self.wanted.min(REFILL));
                refill(self.task, spares, self.node, wanted, stack);
            }
            stack.pop()
        };
        self.refused |= dst.is_none() && (hugetlb || order == 0);
        if dst.is_some() {
            self.wanted = self.wanted.saturating_sub(1usize.wrapping_shl(order));
        }
        dst
    }
}

impl Drop for Destinations<'_> {
    #[inline]
    fn drop(&mut self) {
        if let Some(spares) = &mut self.spares {
            for stack in &mut self.aside {
                while let Some(folio) = stack.pop() {
                    spares.keep_unused(folio);
                }
            }
        }
    }
}

#[inline(never)] // Most calls of `get` should not pay for its frame.
fn refill(
    task: &mut Task,
    spares: Option<&mut Spares>,
    node: Node,
    wanted: usize,
    stack: &mut Stack,
) {
    // The second stack restores the allocator's order.
    let mut reversed = Stack::default();
    task.alloc_pages(spares, node, true, wanted, |folio| reversed.push(folio));
    while let Some(folio) = reversed.pop() {
        stack.push(folio);
    }
}

/// Returns a destination for `src`, or null.
///
/// # Safety
///
/// `dsts` is the one that `pagemove_migrate_list()` was given, and `src` is a folio of its list.
/// `order` and `hugetlb` describe that.
#[no_mangle]
unsafe extern "C" fn pagemove_get_dst(
    dsts: *mut c_void,
    src: *mut bindings::folio,
    order: u32,
    hugetlb: bool,
) -> *mut bindings::folio {
    // SAFETY: Nothing else uses `dsts` during the migration, and the list holds `src`.
    let (dsts, folio) = unsafe { (&mut *dsts.cast::<Destinations<'_>>(), Folio::from_raw(src)) };
    // SAFETY: `hugetlb` describes the folio.
    let dst = unsafe { dsts.get(folio, order, hugetlb) };
    dsts.last = (src, dst.map_or(ptr::null_mut(), NewFolio::into_raw));
    dsts.last.1
}

/// Takes back a destination that was not used.
///
/// # Safety
///
/// `dsts` is as for [`pagemove_get_dst`], and `dst` is something that it has returned.
#[no_mangle]
unsafe extern "C" fn pagemove_put_dst(
    dsts: *mut c_void,
    dst: *mut bindings::folio,
    order: u32,
    hugetlb: bool,
) {
    // SAFETY: Nothing else uses `dsts`, and the caller gives up the unused `dst`.
    let (dsts, folio) = unsafe {
        (
            &mut *dsts.cast::<Destinations<'_>>(),
            NewFolio::from_raw(dst),
        )
    };
    if order > 0 && dst == dsts.last.1 {
        // A later pass may try the source once more, and must not split it for this attempt.
        // SAFETY: The source of a large `dst` is large, and is still isolated.
        unsafe { Folio::from_raw(dsts.last.0).keep_whole(dsts.task.evicts_nothing()) };
    }
    let stack = dsts.aside.get_mut(order as usize).filter(|_| !hugetlb);
    if let Some((stack, folio)) = stack.zip(folio) {
        stack.push(folio);
    }
}

/// Takes a source that has been vacated.
///
/// # Safety
///
/// `dsts` is as for [`pagemove_get_dst`]. `src` has been replaced and unlocked, and the caller
/// gives up a reference to it.
#[no_mangle]
unsafe extern "C" fn pagemove_put_src(dsts: *mut c_void, src: *mut bindings::folio) {
    // SAFETY: Nothing else uses `dsts`, and the rest is the caller's promise.
    unsafe {
        match &mut (*dsts.cast::<Destinations<'_>>()).spares {
            Some(spares) => spares.keep_vacated(src),
            None => bindings::pagemove_put(src),
        }
    }
}
