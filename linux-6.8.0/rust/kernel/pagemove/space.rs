// SPDX-License-Identifier: GPL-2.0

//! The address space whose pages move, and its mmap lock.

use super::{
    compat::{self, MmWithUser},
    Task,
};
use crate::{bindings, error::Result};
use core::{cell::Cell, ptr::addr_of_mut};

/// An address space, and the nodes that its pages may go to.
///
/// Rust can't make one: the C entry of a system call lends it.
///
/// # Invariants
///
/// `mm` has a user, and `nodes` is readable, for as long as the value is borrowed. Only `last` and
/// `stamp` ever change. Unless its range is empty, `last` was a migratable VMA of the mm while
/// `pagemove_mmap_stamp()` returned `stamp`.
#[repr(transparent)]
pub struct AddressSpace(Cell<bindings::pagemove_space>);

impl AddressSpace {
    /// Removes the bits of a pointer into this space that the CPU ignores.
    #[inline]
    pub fn untag(&self, addr: usize) -> usize {
        addr & self.0.get().untag_mask
    }

    /// Returns whether it is another process's. This module then makes no fault in it, and never
    /// takes its mmap lock for writing.
    #[inline]
    pub fn is_foreign(&self) -> bool {
        self.0.get().foreign
    }

    /// Takes the mmap lock for reading. Fails with `EINTR` on a fatal signal.
    #[inline]
    pub fn read<'a>(&'a self, task: &'a mut Task) -> Result<MmapReadGuard<'a>> {
        let deferred = |_| task.interrupted().map(|()| self.mm().mmap_read_lock());
        Ok(MmapReadGuard {
            _held: self.mm().mmap_read_lock_killable().or_else(deferred)?,
            space: self,
            task,
        })
    }

    /// Takes the mmap lock for reading, if that takes no wait.
    #[inline]
    pub fn try_read<'a>(&'a self, task: &'a mut Task) -> Option<MmapReadGuard<'a>> {
        Some(MmapReadGuard {
            _held: self.mm().mmap_read_trylock()?,
            space: self,
            task,
        })
    }

    /// Stores the node of each address, or an errno, as `move_pages(2)` does.
    #[inline]
    pub fn locate(&self, task: &mut Task, addrs: &[usize], status: &mut [i32]) -> Result {
        // The helper's own wait for the lock is not killable, so sit out a writer here.
        drop(self.read(task)?);
        let (mm, len) = (self.raw_mm(), addrs.len().min(status.len()));
        // SAFETY: The mm is alive, and both slices hold `len` elements.
        unsafe { bindings::pagemove_query(mm, addrs.as_ptr(), status.as_mut_ptr(), len) };
        Ok(())
    }

    #[inline]
    pub(super) fn raw_nodes(&self) -> *const bindings::nodemask_t {
        self.0.get().nodes
    }

    #[inline]
    pub(super) fn raw_mm(&self) -> *mut bindings::mm_struct {
        self.0.get().mm
    }

    #[inline]
    fn mm(&self) -> &MmWithUser {
        // SAFETY: By the type invariants, the mm has a user while `self` is borrowed.
        unsafe { MmWithUser::from_raw(self.raw_mm()) }
    }

    /// Forgets the VMA that was found last, unless it is still valid.
    ///
    /// # Safety
    ///
    /// The mmap lock is held.
    #[inline]
    pub(super) unsafe fn check_last_vma(&self) {
        // SAFETY: The mmap lock is held.
        let stamp = unsafe { bindings::pagemove_mmap_stamp(self.raw_mm()) };
        let mut raw = self.0.get();
        if stamp == 0 || stamp != raw.stamp {
            (raw.last.end, raw.stamp) = (0, stamp);
            self.0.set(raw);
        }
    }

    /// Returns the migratable VMA that contains `addr`. The result is valid until the next call.
    ///
    /// # Safety
    ///
    /// The mmap lock has been held since [`AddressSpace::check_last_vma`].
    #[inline]
    pub(super) unsafe fn vma_at(&self, addr: usize) -> Option<*mut bindings::pagemove_vma> {
        // SAFETY: The mmap lock is held, and nothing has borrowed the inside of the cell.
        // INVARIANT: The stamp was read under this hold of the lock. A failure changes nothing.
        unsafe {
            let last = addr_of_mut!((*self.0.as_ptr()).last);
            let hit = ((*last).start..(*last).end).contains(&addr);
            (hit || bindings::pagemove_find_vma(self.raw_mm(), addr, last)).then_some(last)
        }
    }
}

/// The task while it holds the mmap lock of an address space for reading. Dropping it unlocks.
///
/// # Invariants
///
/// `_held` is for the mm of `space`. `task` is not used for anything that the lock rules out.
pub struct MmapReadGuard<'a> {
    pub(super) task: &'a mut Task,
    pub(super) space: &'a AddressSpace,
    _held: compat::MmapReadGuard<'a>,
}
