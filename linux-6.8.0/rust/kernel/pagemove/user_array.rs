// SPDX-License-Identifier: GPL-2.0

//! Arrays of integers in the current task's user memory.

use super::{
    compat::{UserPtr, UserSlice},
    FixedVec, Task, WaitPermit,
};
use crate::error::{code::EFAULT, Result};
use core::{
    marker::PhantomData,
    mem::{size_of, size_of_val, MaybeUninit},
    ops::Range,
    slice,
};

/// A type that may be copied to and from user space as bytes.
///
/// # Safety
///
/// The type has no padding, and each bit pattern is a value of it.
pub unsafe trait Integer: Copy {}

// SAFETY: It is an integer.
unsafe impl Integer for i32 {}
// SAFETY: It is an integer.
unsafe impl Integer for usize {}
// SAFETY: It is integers, which leave no gap.
unsafe impl Integer for crate::bindings::move_pages2_range {}

/// The address of an array that user space passed in.
///
/// Nothing is known about it, so each access is checked. An access may sleep for as long as user
/// space likes, for example under userfaultfd, so it needs the permit.
#[derive(Clone, Copy)]
pub struct UserArray<T> {
    base: usize,
    _element: PhantomData<*mut T>,
}

impl<T: Integer> UserArray<T> {
    /// Describes the array at `base`.
    #[inline]
    pub fn new(base: usize) -> Self {
        Self {
            base,
            _element: PhantomData,
        }
    }

    /// Returns the addresses that the first `len` elements take up.
    #[inline]
    pub fn span(&self, len: usize) -> Range<usize> {
        self.base..self.address(len)
    }

    /// Makes `out` a copy of the `len` elements from index `first` on. After a failure it is empty.
    #[inline]
    pub fn read(
        &self,
        _: &mut Task,
        _: &mut WaitPermit,
        first: usize,
        len: usize,
        out: &mut FixedVec<'_, T>,
    ) -> Result {
        // SAFETY: `to` has room for `len` elements, and a copy that succeeds initialises them.
        let done = unsafe { out.refill(len, |to| self.copy_to(to, first, len).is_ok()) };
        done.then_some(()).ok_or(EFAULT)
    }

    /// Returns the element at `index`.
    #[inline]
    pub fn get(&self, _: &mut Task, _: &mut WaitPermit, index: usize) -> Result<T> {
        let mut value = MaybeUninit::uninit();
        // SAFETY: `value` has room for a `T`.
        unsafe { self.copy_to(value.as_mut_ptr(), index, 1) }?;
        // SAFETY: The copy has initialised it.
        Ok(unsafe { value.assume_init() })
    }

    /// Stores `values` from index `first` on. After a failure some may have been stored.
    #[inline]
    pub fn write(&self, _: &mut Task, _: &mut WaitPermit, first: usize, values: &[T]) -> Result {
        // SAFETY: These are the bytes of `values`, none of which is padding.
        let bytes = unsafe { slice::from_raw_parts(values.as_ptr().cast(), size_of_val(values)) };
        self.slice(first, bytes.len()).writer().write_slice(bytes)
    }

    /// On success, it has initialised `len` elements at `to`: any bytes make a valid `T`.
    ///
    /// # Safety
    ///
    /// `to` has room for `len` elements, which nothing else uses.
    #[inline]
    unsafe fn copy_to(&self, to: *mut T, first: usize, len: usize) -> Result {
        let size = len.wrapping_mul(size_of::<T>());
        // SAFETY: The caller's promise.
        let bytes = unsafe { slice::from_raw_parts_mut(to.cast(), size) };
        self.slice(first, size).reader().read_raw(bytes)
    }

    #[inline]
    fn slice(&self, first: usize, size: usize) -> UserSlice {
        UserSlice::new(UserPtr::from_addr(self.address(first)), size)
    }

    /// Saturates, so that an array at the top of the address space faults instead of wrapping.
    #[inline]
    fn address(&self, index: usize) -> usize {
        self.base
            .saturating_add(index.saturating_mul(size_of::<T>()))
    }
}
