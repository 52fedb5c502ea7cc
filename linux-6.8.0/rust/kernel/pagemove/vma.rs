// SPDX-License-Identifier: GPL-2.0

//! What a VMA says about an address, whether or not a page is there.

use super::PAGE_SIZE;
use crate::bindings;
use core::{marker::PhantomData, mem::MaybeUninit};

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
/// `raw` is a VMA that contains `addr` and stays as it is for `'lock`. `facts` describes them.
pub struct Vma<'lock> {
    pub(super) raw: *mut bindings::vm_area_struct,
    pub(super) facts: bindings::pagemove_vma_facts,
    addr: usize,
    _lock: PhantomData<&'lock ()>,
}

impl Vma<'_> {
    /// # Safety
    ///
    /// `raw` is a VMA that contains `addr`, and stays as it is for the result's lifetime.
    #[inline]
    pub(super) unsafe fn new(raw: *mut bindings::vm_area_struct, addr: usize) -> Self {
        let mut facts = MaybeUninit::uninit();
        Self {
            // SAFETY: The caller's promise. The helper writes all of `facts`.
            facts: unsafe {
                bindings::pagemove_describe_vma(raw, addr, facts.as_mut_ptr());
                facts.assume_init()
            },
            raw,
            addr,
            _lock: PhantomData,
        }
    }

    /// Returns what the VMA maps.
    #[inline]
    pub fn backing(&self) -> Backing {
        match &self.facts {
            facts if facts.anon => Backing::Anon,
            facts if facts.hugetlb => Backing::Hugetlb,
            facts if facts.shmem => Backing::Shmem,
            facts if facts.map_pages => Backing::File,
            _ => Backing::Driver,
        }
    }

    /// Returns what the page cache holds just now, if the VMA maps one.
    #[inline]
    pub fn cached(&self) -> Option<Cached> {
        self.look_into_cache(&mut 0)
    }

    /// Returns the node of the folio that the page cache holds just now, if it holds one.
    #[inline]
    pub fn cached_on(&self) -> Option<i32> {
        let mut nid = -1;
        self.look_into_cache(&mut nid);
        (nid >= 0).then_some(nid)
    }

    #[inline]
    fn look_into_cache(&self, nid: &mut i32) -> Option<Cached> {
        if matches!(self.backing(), Backing::Anon | Backing::Driver) {
            return None;
        }
        // SAFETY: The VMA has a file, which keeps its page cache alive.
        let cached =
            unsafe { bindings::pagemove_cached_at(self.facts.mapping, self.facts.index, nid) };
        Some(match cached {
            bindings::pagemove_cached_PAGEMOVE_PAST_END => Cached::PastEnd,
            bindings::pagemove_cached_PAGEMOVE_HOLE => Cached::Hole,
            bindings::pagemove_cached_PAGEMOVE_EVICTED => Cached::Evicted,
            bindings::pagemove_cached_PAGEMOVE_READY => Cached::Ready,
            _ => Cached::InUse,
        })
    }

    /// Returns whether the kernel has put the VMA there, as it does the vDSO.
    #[inline]
    pub fn is_kernels_own(&self) -> bool {
        self.facts.kernels_own
    }

    /// Returns whether a write gives the process a page of its own.
    #[inline]
    pub fn is_private_writable(&self) -> bool {
        self.facts.write && !self.facts.shared
    }

    /// Returns whether this thread could write, if the VMA is private and writable, or else read.
    #[inline]
    pub fn may_be_touched(&self) -> bool {
        self.facts.accessible
            && !self.facts.shadow_stack
            // SAFETY: By the type invariants, the VMA is stable.
            && unsafe { bindings::pagemove_keys_allow(self.raw, self.is_private_writable()) }
    }

    /// Returns whether a writable entry here lets this thread store anything, with nobody told.
    #[inline]
    pub(super) fn takes_stores(&self) -> bool {
        self.is_private_writable() && !self.facts.uffd_protects && self.may_be_touched()
    }

    /// Returns whether `madvise(MADV_REMOVE)` could punch a hole into the memory behind the VMA.
    #[inline]
    pub fn may_be_punched(&self) -> bool {
        let facts = &self.facts;
        facts.shared && facts.write && (facts.shmem || facts.hugetlb) && !facts.sealed
    }

    /// Returns whether a userfaultfd supplies the VMA's pages.
    #[inline]
    pub fn has_userfaultfd(&self) -> bool {
        self.facts.uffd_supplies
    }

    /// Returns whether the address lies in a hugetlb page table that processes may share. Moving
    /// any page of such a table takes it away from all of them but one.
    #[inline]
    pub fn shares_table(&self) -> bool {
        self.facts.shares_table
    }

    /// Returns the size of the VMA's hugetlb pages if no node's pool has one for it, and else 0.
    #[inline]
    pub fn dry_pool(&self) -> usize {
        self.facts.dry_pool
    }

    /// A file aligns its folios by offset. Returns the largest order that is aligned here too.
    #[inline]
    pub fn aligned_order(&self) -> u32 {
        ((self.addr / PAGE_SIZE).wrapping_sub(self.facts.index)).trailing_zeros()
    }
}
