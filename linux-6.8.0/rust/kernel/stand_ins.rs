// SPDX-License-Identifier: GPL-2.0

//! As much of later kernels' `mm`, `uaccess` and `alloc` modules as `pagemove` needs.
//!
//! C header: [`include/linux/pagemove_stand_ins.h`](srctree/include/linux/pagemove_stand_ins.h)

use crate::{
    bindings,
    error::{
        code::{EFAULT, EINTR, ENOMEM},
        Result,
    },
    types::Opaque,
};
use core::{
    marker::PhantomData,
    mem::{align_of, size_of, ManuallyDrop, MaybeUninit},
};

/// An address space.
///
/// # Invariants
///
/// It has a user for as long as it is borrowed.
#[repr(transparent)]
pub(crate) struct MmWithUser(Opaque<bindings::mm_struct>);

impl MmWithUser {
    /// # Safety
    ///
    /// `mm` has a user for all of `'a`.
    #[inline]
    pub(crate) unsafe fn from_raw<'a>(mm: *const bindings::mm_struct) -> &'a Self {
        // SAFETY: The type is transparent, and the caller vouches for the lifetime.
        unsafe { &*mm.cast() }
    }

    #[inline]
    pub(crate) fn mmap_read_lock(&self) -> MmapReadGuard<'_> {
        // SAFETY: The mm is alive.
        unsafe { bindings::pagemove_mmap_lock(self.0.get()) };
        // INVARIANT: The lock was just taken.
        MmapReadGuard(self, PhantomData)
    }

    #[inline]
    pub(crate) fn mmap_read_lock_killable(&self) -> Result<MmapReadGuard<'_>> {
        // SAFETY: The mm is alive.
        if unsafe { bindings::pagemove_mmap_lock_killable(self.0.get()) } != 0 {
            return Err(EINTR);
        }
        // INVARIANT: The lock was just taken.
        Ok(MmapReadGuard(self, PhantomData))
    }

    #[inline]
    pub(crate) fn mmap_read_trylock(&self) -> Option<MmapReadGuard<'_>> {
        // SAFETY: The mm is alive.
        let locked = unsafe { bindings::pagemove_mmap_trylock(self.0.get()) };
        // INVARIANT: The closure runs only if the lock was taken.
        locked.then(|| MmapReadGuard(self, PhantomData))
    }
}

/// # Invariants
///
/// The guard owns one read hold on the mmap lock, and stays with the task that took it.
pub(crate) struct MmapReadGuard<'a>(&'a MmWithUser, PhantomData<*mut ()>);

impl Drop for MmapReadGuard<'_> {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: By the type invariants, the guard owns a read hold.
        unsafe { bindings::pagemove_mmap_unlock(self.0 .0.get()) }
    }
}

/// An address in the current task's user memory.
pub(crate) struct UserPtr(usize);

impl UserPtr {
    #[inline]
    pub(crate) fn from_addr(addr: usize) -> Self {
        Self(addr)
    }
}

/// A range of user memory, for one access. It is its own reader and writer.
pub(crate) struct UserSlice(UserPtr, usize);

impl UserSlice {
    #[inline]
    pub(crate) fn new(start: UserPtr, len: usize) -> Self {
        Self(start, len)
    }

    #[inline]
    pub(crate) fn reader(self) -> Self {
        self
    }

    #[inline]
    pub(crate) fn writer(self) -> Self {
        self
    }

    /// On success, all of `out` is initialised.
    #[inline]
    pub(crate) fn read_raw(self, out: &mut [MaybeUninit<u8>]) -> Result {
        let (Self(UserPtr(from), room), len) = (self, out.len());
        let to = out.as_mut_ptr().cast();
        // SAFETY: `to` has room for `len` bytes.
        let done = len <= room && unsafe { bindings::pagemove_copy_in(to, from, len) };
        done.then_some(()).ok_or(EFAULT)
    }

    #[inline]
    pub(crate) fn write_slice(self, data: &[u8]) -> Result {
        let (Self(UserPtr(to), room), len) = (self, data.len());
        let from = data.as_ptr().cast();
        // SAFETY: `from` has `len` initialised bytes.
        let done = len <= room && unsafe { bindings::pagemove_copy_out(to, from, len) };
        done.then_some(()).ok_or(EFAULT)
    }
}

pub(crate) mod flags {
    pub(crate) use crate::bindings::{
        pagemove_gfp_PAGEMOVE_GFP_KERNEL_ACCOUNT as GFP_KERNEL_ACCOUNT,
        pagemove_gfp_PAGEMOVE_GFP_NORETRY as __GFP_NORETRY,
        pagemove_gfp_PAGEMOVE_GFP_NOWARN as __GFP_NOWARN,
        pagemove_gfp_PAGEMOVE_GFP_RETRY_MAYFAIL as __GFP_RETRY_MAYFAIL,
    };
}

/// A vector that stays empty, and so only lends its room.
///
/// # Invariants
///
/// The pointer is an owned `kvmalloc()` allocation, with room for that many elements.
pub(crate) struct KVVec<T>(*mut T, usize);

impl<T> KVVec<T> {
    #[inline]
    pub(crate) fn with_capacity(capacity: usize, flags: bindings::gfp_t) -> Result<Self> {
        crate::build_assert!(align_of::<T>() <= align_of::<u64>());

        let size = capacity.checked_mul(size_of::<T>()).ok_or(ENOMEM)?;
        // SAFETY: Any size may be asked for.
        let room = unsafe { bindings::pagemove_alloc(size, flags) };
        match room.is_null() {
            true => Err(ENOMEM),
            false => Ok(Self(room.cast(), capacity)),
        }
    }

    /// Gives up the pointer, the length and the capacity.
    #[inline]
    pub(crate) fn into_raw_parts(self) -> (*mut T, usize, usize) {
        let this = ManuallyDrop::new(self);
        (this.0, 0, this.1)
    }

    /// # Safety
    ///
    /// These are what `into_raw_parts` has returned, and nothing else uses them any more.
    #[inline]
    pub(crate) unsafe fn from_raw_parts(room: *mut T, _len: usize, capacity: usize) -> Self {
        Self(room, capacity)
    }
}

impl<T> Drop for KVVec<T> {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: By the type invariants, this is an owned `kvmalloc()` allocation.
        unsafe { bindings::kvfree(self.0.cast()) }
    }
}
