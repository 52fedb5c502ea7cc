// SPDX-License-Identifier: GPL-2.0

//! Folios that were taken off the LRU.

use crate::bindings;
use core::{
    mem::{ManuallyDrop, MaybeUninit},
    ptr::NonNull,
};

/// The most folios unlinked at a time, which bounds how long interrupts stay off.
const UNLINK_BATCH: usize = 32;

/// Tells folios apart. It can come to name another folio once its own is freed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct FolioId(pub usize);

/// A folio that only its owner may migrate. Dropping it puts the folio back.
///
/// Isolation has two steps, so that many folios can share the lock of the second. Whatever needs
/// the second step does it; [`IsolatedFolio::unlink_all`] merely does it faster.
///
/// # Invariants
///
/// - The value owns a reference to `raw`, which has `nr_pages` pages and so nobody else can
///   split.
/// - It also owns the folio's LRU flag, or for hugetlb the migratable flag, which is clear.
/// - If `linked`, the folio is still on its LRU list. If not, it is on no list and, unless it is a
///   hugetlb folio, counts in `NR_ISOLATED_*`.
pub struct IsolatedFolio {
    raw: NonNull<bindings::folio>,
    nr_pages: u32,
    hugetlb: bool,
    plain_anon: bool,
    shared: bool,
    linked: bool,
}

impl IsolatedFolio {
    /// # Safety
    ///
    /// `page` describes a folio that a locked page table maps.
    #[inline]
    pub(super) unsafe fn claim(page: &bindings::pagemove_page) -> Option<Self> {
        let raw = NonNull::new(page.folio)?;
        // SAFETY: The mapping keeps the folio alive.
        if !unsafe { bindings::pagemove_claim(page.folio) } {
            return None;
        }
        // INVARIANT: The helper took a reference and the flag, and unlinks only hugetlb folios.
        Some(Self {
            raw,
            nr_pages: page.nr_pages,
            hugetlb: page.hugetlb,
            plain_anon: page.anon,
            shared: page.shared,
            linked: !page.hugetlb,
        })
    }

    /// Takes `folios` off their LRU lists, so that reclaim stops running into them.
    #[inline]
    pub fn unlink_all<'a>(folios: impl Iterator<Item = &'a mut Self>) {
        let mut linked = folios.filter(|folio| folio.linked);
        let mut batch = [MaybeUninit::uninit(); UNLINK_BATCH];
        loop {
            let mut len: usize = 0;
            for slot in &mut batch {
                let Some(folio) = linked.next() else { break };
                // INVARIANT: It is unlinked below, before the borrow ends.
                folio.linked = false;
                slot.write(folio.raw.as_ptr());
                len = len.wrapping_add(1);
            }
            if len > 0 {
                // SAFETY: The first `len` slots hold folios that are distinct, claimed and linked.
                unsafe { bindings::pagemove_unlink(batch.as_ptr().cast(), len) };
            }
            if len < UNLINK_BATCH {
                return;
            }
        }
    }

    /// Returns the folio's identity.
    #[inline]
    pub fn id(&self) -> FolioId {
        FolioId(self.raw.as_ptr() as usize)
    }

    /// Returns the folio's size in base pages.
    #[inline]
    pub fn nr_pages(&self) -> usize {
        self.nr_pages as usize
    }

    /// Returns whether this is a hugetlb folio.
    #[inline]
    pub fn is_hugetlb(&self) -> bool {
        self.hugetlb
    }

    /// Returns whether the folio was anonymous, and in neither KSM nor the swap cache, when it was
    /// isolated.
    #[inline]
    pub fn was_plain_anon(&self) -> bool {
        self.plain_anon
    }

    /// Returns whether the folio was mapped more than once when it was isolated.
    #[inline]
    pub(super) fn was_shared(&self) -> bool {
        self.shared
    }

    /// Returns the folio, which may still be on its list.
    #[inline]
    pub(super) fn as_ptr(&self) -> *mut bindings::folio {
        self.raw.as_ptr()
    }

    /// Returns the folio, fully isolated.
    #[inline]
    pub(super) fn as_raw(&mut self) -> *mut bindings::folio {
        let raw = self.raw.as_ptr();
        if self.linked {
            self.linked = false;
            // SAFETY: The folio was claimed and linked.
            unsafe { bindings::pagemove_unlink(&raw, 1) };
        }
        raw
    }

    /// Gives the fully isolated folio and its reference to the caller.
    #[inline]
    pub(super) fn into_raw(self) -> *mut bindings::folio {
        ManuallyDrop::new(self).as_raw()
    }
}

impl Drop for IsolatedFolio {
    fn drop(&mut self) {
        // SAFETY: The folio is fully isolated, and this gives up the reference.
        unsafe { bindings::pagemove_putback(self.as_raw()) }
    }
}
