// SPDX-License-Identifier: GPL-2.0

//! Folios, with one type for each reason why a folio can't go away.
//!
//! | type | what keeps the folio |
//! | --- | --- |
//! | [`MappedFolio`] | a locked page table maps it |
//! | [`IsolatedFolio`] | the task has taken it off the LRU |
//! | [`LoneFolio`] | the same, and the task holds no other, so it may wait for this one |
//! | [`NewFolio`] | the task has just allocated it |

mod isolated;
mod lone;
mod mapped;
mod new;

pub(super) use isolated::IsolatedFolio;
pub use lone::{LoneFolio, Wait};
pub use mapped::MappedFolio;
pub(super) use new::NewFolio;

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

    /// Keeps migration from splitting a large folio that is mapped in full. Returns false if it is
    /// mapped in part, and will be split even where there is room for it.
    ///
    /// # Safety
    ///
    /// The folio is large.
    #[inline]
    pub(super) unsafe fn keep_whole(&self) -> bool {
        // SAFETY: The folio is alive, and stays large.
        unsafe { bindings::pagemove_keep_whole(self.as_ptr()) }
    }

    #[inline]
    pub(super) fn try_lock(&self) -> bool {
        // SAFETY: By the type invariants, the folio is alive.
        unsafe { bindings::pagemove_trylock(self.as_ptr()) }
    }
}

/// Takes each of `items` through `step`. Passes the folios that this returns to `take`, as C arrays
/// that are not empty, after each [`CHUNK`] of items.
#[inline(always)]
pub(super) fn in_chunks<T>(
    items: &mut [T],
    mut step: impl FnMut(&mut T) -> Option<*mut bindings::folio>,
    mut take: impl FnMut(*mut *mut bindings::folio, usize),
) {
    const ROOM: usize = CHUNK.next_power_of_two();

    // To clear this would cost a call for one page as much as to use it.
    let mut room = [MaybeUninit::uninit(); ROOM];
    for chunk in items.chunks_mut(CHUNK) {
        let mut len: usize = 0;
        for item in chunk {
            if let (Some(folio), Some(slot)) = (step(item), room.get_mut(len % ROOM)) {
                slot.write(folio);
                len = len.wrapping_add(1);
            }
        }
        if len > 0 {
            take(room.as_mut_ptr().cast(), len);
        }
    }
}
