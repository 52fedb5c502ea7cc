// SPDX-License-Identifier: GPL-2.0

//! The task that makes a system call, and its mmap lock.

use super::{
    compat::{self, MmWithUser},
    Node,
};
use crate::{
    bindings,
    error::{code::EINTR, Result},
};

/// The current task, at a point where it holds no lock and so may sleep.
///
/// Rust can't make one: the C entry of a system call lends it.
///
/// # Invariants
///
/// The value is what `pagemove_current()` returned in a user task that is still in the same system
/// call. The type is neither `Send` nor `Sync`, so that task is the current one. `mm` never
/// changes. Unless its range is empty, `last` was a migratable VMA of the mm while
/// `pagemove_mmap_stamp()` returned `stamp`.
#[repr(transparent)]
pub struct Caller(bindings::pagemove_caller);

impl Caller {
    /// Removes the bits of a user pointer that the CPU ignores.
    #[inline]
    pub fn untag(&self, addr: usize) -> usize {
        addr & self.0.untag_mask
    }

    /// Returns a word that user space can't predict.
    #[inline]
    pub fn random(&self) -> usize {
        // SAFETY: No precondition.
        unsafe { bindings::get_random_u64() as usize }
    }

    /// Returns whether the task has what `MPOL_MF_MOVE_ALL` takes.
    #[inline]
    pub fn may_move_all(&mut self) -> bool {
        // SAFETY: No precondition.
        unsafe { bindings::pagemove_may_move_all() }
    }

    /// Lets other tasks run if they are due.
    #[inline]
    pub fn resched(&mut self) {
        // SAFETY: The task may sleep.
        unsafe { bindings::pagemove_resched() }
    }

    /// Lets other tasks run if they are due, and fails if a fatal signal is pending.
    #[inline]
    pub fn checkpoint(&mut self) -> Result {
        self.resched();
        // SAFETY: No precondition.
        if unsafe { bindings::pagemove_killed() } {
            return Err(EINTR);
        }
        Ok(())
    }

    /// Sleeps for `micros` to twice `micros` microseconds.
    #[inline]
    pub fn nap(&mut self, micros: u32) {
        // SAFETY: The task may sleep.
        unsafe { bindings::pagemove_nap(micros) }
    }

    /// Takes the mmap lock for reading. Fails with `EINTR` on a fatal signal.
    #[inline]
    pub fn read(&mut self) -> Result<MmapReadGuard<'_>> {
        // SAFETY: By the type invariants, the task is a user of the mm while `self` is borrowed.
        let mm = unsafe { MmWithUser::from_raw(self.raw_mm()) };
        Ok(MmapReadGuard {
            _held: mm.mmap_read_lock_killable()?,
            caller: self,
        })
    }

    /// Takes the mmap lock for reading, if that takes no wait.
    #[inline]
    pub(super) fn try_read(&mut self) -> Option<MmapReadGuard<'_>> {
        // SAFETY: By the type invariants, the task is a user of the mm while `self` is borrowed.
        let mm = unsafe { MmWithUser::from_raw(self.raw_mm()) };
        Some(MmapReadGuard {
            _held: mm.mmap_read_trylock()?,
            caller: self,
        })
    }

    /// Stores the node of each address, or an errno, as `move_pages(2)` does.
    #[inline]
    pub fn locate(&mut self, addrs: &[usize], status: &mut [i32]) -> Result {
        // The helper's own wait for the lock is not killable, so sit out a writer here.
        drop(self.read()?);
        let len = addrs.len().min(status.len());
        // SAFETY: The mm is alive, and both slices hold `len` elements.
        unsafe {
            bindings::pagemove_query(self.raw_mm(), addrs.as_ptr(), status.as_mut_ptr(), len)
        };
        Ok(())
    }

    /// Returns whether `node` has refused this call a base page. The call then neither reclaims nor
    /// compacts there, and takes only what is free.
    #[inline]
    pub fn found_full(&self, node: Node) -> bool {
        // SAFETY: The node's number is in range.
        unsafe { bindings::pagemove_is_full(&self.0, node.id()) }
    }

    /// Returns whether `node` has a base page to give. If not, it is [`Caller::found_full`].
    #[inline]
    pub fn finds_room(&mut self, node: Node, may_reclaim: bool) -> bool {
        // SAFETY: The node can be allocated on, and the task holds no lock.
        unsafe { bindings::pagemove_has_room(self.as_raw(), node.id(), may_reclaim) }
    }

    /// For the helpers that allocate, which change only the sets of full nodes.
    #[inline]
    pub(super) fn as_raw(&mut self) -> *mut bindings::pagemove_caller {
        &mut self.0
    }

    #[inline]
    pub(super) fn raw_mm(&self) -> *mut bindings::mm_struct {
        self.0.mm
    }

    /// Returns the VMA that the last walker found, with an empty range unless it is still valid.
    ///
    /// # Safety
    ///
    /// The mmap lock is held while the result is in use, and only a migratable VMA of the mm is
    /// stored in it.
    #[inline]
    pub(super) unsafe fn last_vma(&mut self) -> &mut bindings::pagemove_vma {
        // SAFETY: The mmap lock is held.
        let stamp = unsafe { bindings::pagemove_mmap_stamp(self.raw_mm()) };
        if stamp == 0 || stamp != self.0.stamp {
            (self.0.last.end, self.0.stamp) = (0, stamp);
        }
        &mut self.0.last
    }
}

/// The caller while it holds its mmap lock for reading. Dropping it unlocks.
///
/// # Invariants
///
/// `_held` is for the mm of `caller`.
pub struct MmapReadGuard<'a> {
    caller: &'a mut Caller,
    _held: compat::MmapReadGuard<'a>,
}

impl MmapReadGuard<'_> {
    /// Lets other tasks run if they are due.
    #[inline]
    pub fn resched(&mut self) {
        self.caller.resched();
    }

    /// A shared reference gives no way to sleep.
    #[inline]
    pub(super) fn caller(&self) -> &Caller {
        self.caller
    }

    /// # Safety
    ///
    /// The result is not used for anything that the mmap lock rules out.
    #[inline]
    pub(super) unsafe fn caller_mut(&mut self) -> &mut Caller {
        self.caller
    }

    #[inline]
    pub(super) fn raw_mm(&self) -> *mut bindings::mm_struct {
        self.caller.raw_mm()
    }
}

/// Whoever borrows one of these exclusively holds no spinlock, and at most the mmap lock.
pub(super) trait MaySleep {}

impl MaySleep for Caller {}
impl MaySleep for MmapReadGuard<'_> {}
