// SPDX-License-Identifier: GPL-2.0

//! Folios that the task has taken off the LRU.

use super::{gather, Folio, MappedFolio};
use crate::bindings;
use core::{
    mem::{self, ManuallyDrop},
    ops::Deref,
    ptr::NonNull,
};

/// A folio that only its owner may migrate. Dropping it puts the folio back.
///
/// Isolation has two steps: clearing the folio's LRU flag, and taking it off its list. They are
/// apart so that many folios can share the list's lock. After both, a folio is *fully isolated*.
///
/// # Invariants
///
/// - The value owns a reference to `raw`, which has `nr_pages` pages and so nobody else can split.
/// - It also owns the folio's LRU flag, or for hugetlb the migratable flag, which is clear.
/// - If `ON_LIST` is set, the folio is still on its LRU list. If not, it is on no list and, unless
///   it is a hugetlb folio, counts in `NR_ISOLATED_*`.
pub(in crate::pagemove) struct IsolatedFolio {
    raw: NonNull<bindings::folio>,
    nr_pages: u32,
    flags: u32,
}

// With `bool`s instead of these bits, an `Option` of the type would not be a nullable pointer.
const HUGETLB: u32 = 1;
const PLAIN_ANON: u32 = 2;
const SHARED: u32 = 4;
const LARGE: u32 = 8;
const ON_LIST: u32 = 16;

impl IsolatedFolio {
    /// Takes the first step. Fails if the folio is in a CPU's LRU cache, or isolated already.
    #[inline(always)]
    pub(in crate::pagemove) fn new(found: &MappedFolio<'_>) -> Option<Self> {
        let (page, nr_pages) = (found.page, found.nr_pages() as u32);
        // SAFETY: The mapping keeps the folio alive.
        if !unsafe { bindings::pagemove_isolate(page.folio) } {
            return None;
        }
        let flag = |set: bool, flag: u32| if set { flag } else { 0 };
        let size = match nr_pages {
            1 => ON_LIST,
            _ if page.hugetlb => LARGE | HUGETLB,
            _ => LARGE | ON_LIST,
        };
        // INVARIANT: The helper has taken a reference and the flag, and for hugetlb both steps.
        Some(Self {
            raw: NonNull::new(page.folio)?,
            nr_pages,
            flags: size | flag(page.plain_anon, PLAIN_ANON) | flag(page.shared, SHARED),
        })
    }

    /// Takes the second step for the folios of a chunk of `owners`, under one lock.
    #[inline]
    pub(in crate::pagemove) fn finish_all<T>(
        owners: &mut [T],
        of: fn(&mut T) -> Option<&mut Self>,
    ) {
        let listed = |owner: &mut T| {
            let folio = of(owner).filter(|folio| folio.flags & ON_LIST != 0)?;
            // INVARIANT: It is taken off its list below, before the borrow ends.
            folio.flags &= !ON_LIST;
            Some(folio.raw.as_ptr())
        };
        // SAFETY: The folios are distinct, have taken the first step, and are on their lists.
        gather(owners, listed, |folios, nr| unsafe {
            bindings::pagemove_lru_del(folios, nr)
        });
    }

    /// Takes the second step, unless that is done.
    #[inline]
    pub(in crate::pagemove) fn finish(&mut self) {
        let unlisted = self.flags & !ON_LIST;
        if mem::replace(&mut self.flags, unlisted) != unlisted {
            // SAFETY: The folio has taken the first step, and is on its list.
            unsafe { bindings::pagemove_lru_del(&self.raw.as_ptr(), 1) };
        }
    }

    #[inline]
    pub(in crate::pagemove) fn nr_pages(&self) -> usize {
        self.nr_pages as usize
    }

    #[inline]
    pub(in crate::pagemove) fn is_large(&self) -> bool {
        self.flags & LARGE != 0
    }

    #[inline]
    pub(in crate::pagemove) fn is_hugetlb(&self) -> bool {
        self.flags & HUGETLB != 0
    }

    /// Returns whether the lookup found it anonymous, and in neither KSM nor the swap cache.
    #[inline]
    pub(in crate::pagemove) fn was_plain_anon(&self) -> bool {
        self.flags & PLAIN_ANON != 0
    }

    /// Returns whether it was that, and was mapped only once.
    #[cfg(CONFIG_PAGEMOVE_FAST_PATHS)]
    #[inline]
    pub(in crate::pagemove) fn was_private(&self) -> bool {
        self.flags & (PLAIN_ANON | SHARED) == PLAIN_ANON
    }

    /// Gives the fully isolated folio and its reference to the caller.
    #[inline]
    pub(in crate::pagemove) fn into_raw(mut self) -> *mut bindings::folio {
        self.finish();
        ManuallyDrop::new(self).raw.as_ptr()
    }
}

impl Deref for IsolatedFolio {
    type Target = Folio;

    #[inline]
    fn deref(&self) -> &Folio {
        // SAFETY: By the type invariants, the folio is alive and nobody else can split it.
        unsafe { Folio::from_raw(self.raw.as_ptr()) }
    }
}

impl Drop for IsolatedFolio {
    fn drop(&mut self) {
        self.finish();
        // SAFETY: The folio is fully isolated, and this gives up the reference.
        unsafe { bindings::pagemove_putback(self.raw.as_ptr()) }
    }
}
