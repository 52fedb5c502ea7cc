// SPDX-License-Identifier: GPL-2.0

//! Folios, with one type for each reason why a folio can't go away.
//!
//! | type | what keeps the folio |
//! | --- | --- |
//! | [`MappedFolio`] | a locked page table maps it |
//! | [`IsolatedFolio`] | the task has taken it off the LRU |
//! | [`LoneFolio`] | the same, and the task holds no other, so it may wait for this one |
//! | [`NewFolio`] | the task has just allocated it, or has it among its [`Spares`] |

mod isolated;
mod lone;
mod mapped;
mod new;
mod spares;

pub(super) use isolated::IsolatedFolio;
pub use lone::{LoneFolio, Wait};
pub use mapped::MappedFolio;
pub(super) use new::{NewFolio, Stack};
pub use spares::{Room, Spares};

use crate::{bindings, types::Opaque};
use core::mem::MaybeUninit;

/// How many folios share a lock of the LRU or of the allocator, and how many are copied before they
/// are mapped again. More would keep interrupts off and readers waiting for longer. 31 is what the
/// allocator frees at a time.
pub(super) const CHUNK: usize = 31;

/// Tells folios apart. It can come to name another folio once its own is freed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct FolioId(pub usize);

/// A folio of any kind.
///
/// # Invariants
///
/// While it is borrowed, the folio is alive and nobody else can split it.
#[repr(transparent)]
pub(super) struct Folio(Opaque<bindings::folio>);

impl Folio {
    /// # Safety
    ///
    /// The type invariants hold for all of `'a`.
    #[inline]
    pub(super) unsafe fn from_raw<'a>(raw: *mut bindings::folio) -> &'a Self {
        // SAFETY: The type is transparent, and the caller vouches for the lifetime.
        unsafe { &*raw.cast() }
    }

    #[inline]
    pub(super) fn as_ptr(&self) -> *mut bindings::folio {
        self.0.get()
    }

    #[inline]
    pub(super) fn id(&self) -> FolioId {
        FolioId(self.as_ptr() as usize)
    }

    #[inline]
    pub(super) fn facts(&self) -> bindings::pagemove_folio_facts {
        // SAFETY: By the type invariants, the folio is alive.
        unsafe { bindings::pagemove_describe_folio(self.as_ptr()) }
    }

    /// Counts the references beside those of its mappings, its cache and its buffers.
    #[inline]
    pub(super) fn other_refs(&self) -> i32 {
        // SAFETY: By the type invariants, the folio is alive.
        unsafe { bindings::pagemove_other_refs(self.as_ptr()) }
    }

    /// Keeps migration from splitting a large folio that is mapped in full. Returns false if it is
    /// mapped in part, and will be split even where there is room for it. With `even_in_part`, it
    /// keeps that whole too, and [`MappedFolio::repair`] must follow.
    ///
    /// # Safety
    ///
    /// The folio is large.
    #[inline]
    pub(super) unsafe fn keep_whole(&self, even_in_part: bool) -> bool {
        // SAFETY: The folio is alive, and stays large.
        unsafe { bindings::pagemove_keep_whole(self.as_ptr(), even_in_part) }
    }

    #[inline]
    pub(super) fn try_lock(&self) -> bool {
        // SAFETY: By the type invariants, the folio is alive.
        unsafe { bindings::pagemove_trylock(self.as_ptr()) }
    }
}

/// Takes the first [`CHUNK`] `items` through `step`. If that returns any folios, passes them to
/// `take` as a C array.
#[inline(always)]
pub(super) fn gather<T>(
    items: &mut [T],
    mut step: impl FnMut(&mut T) -> Option<*mut bindings::folio>,
    take: impl FnOnce(*mut *mut bindings::folio, usize),
) {
    // To clear this would cost a call for one page as much as to use it.
    let mut room = [MaybeUninit::<*mut bindings::folio>::uninit(); CHUNK];
    let (first, mut len) = (room.as_mut_ptr().cast::<*mut bindings::folio>(), 0usize);
    for item in items.iter_mut().take(CHUNK) {
        if let Some(folio) = step(item) {
            // SAFETY: Each item takes at most one slot.
            unsafe { first.add(len).write(folio) };
            len = len.wrapping_add(1);
        }
    }
    if len > 0 {
        take(first, len);
    }
}
