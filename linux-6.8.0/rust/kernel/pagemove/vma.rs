// SPDX-License-Identifier: GPL-2.0

//! What a mapping says about an address, whether or not a page is there.

use crate::bindings;
use core::marker::PhantomData;

/// What a VMA maps.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Backing {
    /// Private anonymous memory.
    Anon,
    /// A tmpfs file, which is also what shared anonymous, System V and memfd memory are.
    Shmem,
    /// A hugetlbfs file, which is also what anonymous hugetlb memory is.
    Hugetlb,
    /// The page cache of any other file.
    File,
    /// Something whose faults a driver handles.
    Driver,
}

/// What a file's page cache holds for an address.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Cached {
    /// The file ends before it.
    PastEnd,
    /// Nothing.
    Hole,
    /// A note that the page was swapped out or reclaimed.
    Evicted,
    /// A folio that is locked, or is not yet read.
    InUse,
    /// A folio that can be mapped at once.
    Ready,
}

/// An address and its VMA. No method sleeps.
///
/// # Invariants
///
/// `raw` is a VMA of the current task that contains `addr`, and the mmap lock is held for `'lock`.
pub struct Vma<'lock> {
    raw: *mut bindings::vm_area_struct,
    addr: usize,
    _lock: PhantomData<&'lock ()>,
}

impl Vma<'_> {
    /// # Safety
    ///
    /// The type invariants hold.
    #[inline]
    pub(super) unsafe fn new(raw: *mut bindings::vm_area_struct, addr: usize) -> Self {
        Self {
            raw,
            addr,
            _lock: PhantomData,
        }
    }

    /// Returns what the VMA maps.
    #[inline]
    pub fn backing(&self) -> Backing {
        // SAFETY: By the type invariants, the VMA is stable.
        match unsafe { bindings::pagemove_backing_of(self.raw) } {
            bindings::pagemove_backing_PAGEMOVE_ANON => Backing::Anon,
            bindings::pagemove_backing_PAGEMOVE_SHMEM => Backing::Shmem,
            bindings::pagemove_backing_PAGEMOVE_HUGETLB => Backing::Hugetlb,
            bindings::pagemove_backing_PAGEMOVE_FILE => Backing::File,
            _ => Backing::Driver,
        }
    }

    /// Returns what the page cache holds just now, if the VMA maps one.
    #[inline]
    pub fn cached(&self) -> Option<Cached> {
        if matches!(self.backing(), Backing::Anon | Backing::Driver) {
            return None;
        }
        // SAFETY: The VMA is stable, contains the address and maps a page cache.
        let cached = unsafe { bindings::pagemove_cached_at(self.raw, self.addr) };
        Some(match cached {
            bindings::pagemove_cached_PAGEMOVE_PAST_END => Cached::PastEnd,
            bindings::pagemove_cached_PAGEMOVE_HOLE => Cached::Hole,
            bindings::pagemove_cached_PAGEMOVE_EVICTED => Cached::Evicted,
            bindings::pagemove_cached_PAGEMOVE_READY => Cached::Ready,
            _ => Cached::InUse,
        })
    }

    /// Returns whether a write gives the process a page of its own.
    #[inline]
    pub fn is_private_writable(&self) -> bool {
        // SAFETY: By the type invariants, the VMA is stable.
        unsafe { bindings::pagemove_is_private_writable(self.raw) }
    }

    /// Returns whether this thread could write, if the VMA is private and writable, or else read.
    #[inline]
    pub fn may_be_touched(&self) -> bool {
        // SAFETY: By the type invariants, the VMA is stable.
        unsafe { bindings::pagemove_may_touch(self.raw, self.is_private_writable()) }
    }

    /// Returns whether a userfaultfd supplies the VMA's pages.
    #[inline]
    pub fn has_userfaultfd(&self) -> bool {
        // SAFETY: By the type invariants, the VMA is stable.
        unsafe { bindings::pagemove_has_userfaultfd(self.raw) }
    }

    /// Returns whether the address lies in a hugetlb page table that processes may share. Moving
    /// any page of such a table takes it away from all of them but one.
    #[inline]
    pub fn shares_table(&self) -> bool {
        // SAFETY: By the type invariants, the VMA is stable and contains the address.
        unsafe { bindings::pagemove_shares_table(self.raw, self.addr) }
    }

    /// Returns the size of the VMA's hugetlb pages if no node's pool has one for it, and else 0.
    #[inline]
    pub fn dry_pool(&self) -> usize {
        // SAFETY: By the type invariants, the VMA is stable.
        unsafe { bindings::pagemove_dry_pool(self.raw) }
    }

    /// Returns the largest order whose folios, which a file aligns by offset, are aligned here too.
    #[inline]
    pub fn aligned_order(&self) -> u32 {
        // SAFETY: By the type invariants, the VMA is stable.
        unsafe { bindings::pagemove_skew(self.raw) }.trailing_zeros()
    }
}
