// SPDX-License-Identifier: GPL-2.0

//! Supplying `migrate_pages()` with destinations.
//!
//! That function splits a large folio as soon as it gets no destination for it, even if the pieces
//! then find no room either. So large destinations are set aside before it is called.

use crate::{
    bindings,
    pagemove::{
        folio::{Folio, IsolatedFolio, NewFolio},
        Node, Task, WaitPermit, TABLE_PAGES,
    },
};
use core::{ffi::c_void, ptr};

/// How many base pages are allocated at a time.
const REFILL: usize = 16;

/// The orders of folios other than hugetlb ones.
const ORDERS: usize = TABLE_PAGES.trailing_zeros() as usize + 1;

/// A stack of unused destinations. Dropping it frees them.
///
/// # Invariants
///
/// The `private` field of each folio is null, or owns the next one.
#[derive(Default)]
struct Spares(Option<NewFolio>);

impl Spares {
    #[inline]
    fn push(&mut self, folio: NewFolio) {
        let next = self.0.take().map_or(ptr::null_mut(), NewFolio::into_raw);
        // SAFETY: The folio is alive, and nothing else uses it.
        unsafe { bindings::pagemove_change_private(folio.as_ptr(), next.cast()) };
        self.0 = Some(folio);
    }

    /// Before Linux 7.3, migration uses a destination's `private` too, so this leaves it null.
    #[inline]
    fn pop(&mut self) -> Option<NewFolio> {
        let folio = self.0.take()?;
        // SAFETY: The folio is alive. By the type invariants, its field was null or owned a folio.
        self.0 = unsafe {
            let next = bindings::pagemove_change_private(folio.as_ptr(), ptr::null_mut());
            NewFolio::from_raw(next.cast())
        };
        Some(folio)
    }
}

impl Drop for Spares {
    #[inline]
    fn drop(&mut self) {
        while self.pop().is_some() {}
    }
}

/// The node that a list goes to, and the destinations that are set aside there.
pub(super) struct Destinations<'a> {
    pub(super) task: &'a mut Task,
    permit: Option<&'a mut WaitPermit>,
    node: Node,
    /// A base page or a hugetlb folio has found no room.
    pub(super) refused: bool,
    /// About how many base pages still need a destination.
    wanted: usize,
    /// The source that has asked last, and what it got.
    last: (*mut bindings::folio, *mut bindings::folio),
    spares: [Spares; ORDERS],
}

impl<'a> Destinations<'a> {
    #[inline]
    pub(super) fn new(task: &'a mut Task, permit: Option<&'a mut WaitPermit>, node: Node) -> Self {
        Self {
            task,
            permit,
            node,
            refused: false,
            wanted: 0,
            last: (ptr::null_mut(), ptr::null_mut()),
            spares: Default::default(),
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
        let (false, Some(spares)) = (src.is_hugetlb(), self.spares.get_mut(order as usize)) else {
            return false;
        };
        let dst = self.task.alloc_large(permit, self.node, src);
        dst.map(|dst| spares.push(dst)).is_some()
    }

    /// Returns whether the large `src` can arrive, whole or in pieces.
    pub(super) fn make_room(&mut self, src: &IsolatedFolio) -> bool {
        // SAFETY: The folio is large.
        if src.is_large() && unsafe { src.keep_whole() } {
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
            let spares = self.spares.get_mut(order as usize)?;
            if order == 0 && spares.0.is_none() {
                refill(self.task, self.node, self.wanted.min(REFILL), spares);
            }
            spares.pop()
        };
        self.refused |= dst.is_none() && (hugetlb || order == 0);
        if dst.is_some() {
            self.wanted = self.wanted.saturating_sub(1usize.wrapping_shl(order));
        }
        dst
    }
}

#[inline(never)] // Most calls of `get` should not pay for its frame.
fn refill(task: &mut Task, node: Node, wanted: usize, spares: &mut Spares) {
    // The second stack restores the allocator's order.
    let mut reversed = Spares::default();
    task.alloc_pages(node, true, wanted, |folio| reversed.push(folio));
    while let Some(folio) = reversed.pop() {
        spares.push(folio);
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
        unsafe { Folio::from_raw(dsts.last.0).keep_whole() };
    }
    let spares = dsts.spares.get_mut(order as usize).filter(|_| !hugetlb);
    if let Some((spares, folio)) = spares.zip(folio) {
        spares.push(folio);
    }
}
