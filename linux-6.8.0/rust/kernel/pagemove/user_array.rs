// SPDX-License-Identifier: GPL-2.0

//! Arrays of integers in the current task's user memory.

use super::{Caller, FixedVec};
use crate::{
    bindings,
    error::{code::EFAULT, Result},
};
use core::{
    marker::PhantomData,
    mem::{size_of, size_of_val, MaybeUninit},
    ops::Range,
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

/// The address of an array that user space passed in.
///
/// Nothing is known about it, so each access is checked. An access may sleep for as long as user
/// space likes, for example under userfaultfd: make none while holding what other tasks wait for.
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
        _: &mut Caller,
        first: usize,
        len: usize,
        out: &mut FixedVec<'_, T>,
    ) -> Result {
        let (from, size) = (self.address(first), len.wrapping_mul(size_of::<T>()));
        // SAFETY: `to` has room for `len` elements. A copy that succeeds writes all of them, and
        // any bytes make valid `T`s.
        let done =
            unsafe { out.refill(len, |to| bindings::pagemove_copy_in(to.cast(), from, size)) };
        done.then_some(()).ok_or(EFAULT)
    }

    /// Returns the element at `index`.
    #[inline]
    pub fn get(&self, _: &mut Caller, index: usize) -> Result<T> {
        let (from, mut value) = (self.address(index), MaybeUninit::<T>::uninit());
        // SAFETY: `value` has room for a `T`.
        let done =
            unsafe { bindings::pagemove_copy_in(value.as_mut_ptr().cast(), from, size_of::<T>()) };
        // SAFETY: The copy has written all of it, and any bytes make a valid `T`.
        done.then(|| unsafe { value.assume_init() }).ok_or(EFAULT)
    }

    /// Stores `values` from index `first` on. After a failure some may have been stored.
    #[inline]
    pub fn write(&self, _: &mut Caller, first: usize, values: &[T]) -> Result {
        let (to, size) = (self.address(first), size_of_val(values));
        // SAFETY: `values` is readable for `size` bytes, none of which is padding.
        let done = unsafe { bindings::pagemove_copy_out(to, values.as_ptr().cast(), size) };
        done.then_some(()).ok_or(EFAULT)
    }

    /// Saturates, so that an array at the top of the address space faults instead of wrapping.
    #[inline]
    fn address(&self, index: usize) -> usize {
        self.base
            .saturating_add(index.saturating_mul(size_of::<T>()))
    }
}
