// SPDX-License-Identifier: GPL-2.0

//! Vectors of fixed capacity, for a system call's working memory.

use super::{
    compat::{flags, KVVec},
    Task, PAGE_SIZE,
};
use crate::{
    bindings,
    error::{code::ENOMEM, Result},
};
use core::{
    marker::PhantomData,
    mem::{self, align_of, size_of, MaybeUninit},
    ops::{Deref, DerefMut},
    ptr::{self, NonNull},
    slice,
};

/// Makes vectors in a borrowed buffer while they fit, so that a small request allocates nothing.
///
/// The others are charged to the current task's memory cgroup, and asking for them never wakes the
/// OOM killer.
pub struct Arena<'a> {
    free: &'a mut [MaybeUninit<u64>],
}

impl<'a> Arena<'a> {
    /// Makes an arena that starts with `buffer`.
    #[inline]
    pub fn new(buffer: &'a mut [MaybeUninit<u64>]) -> Self {
        Self { free: buffer }
    }

    /// Makes an empty vector with room for `capacity` elements.
    #[inline]
    pub fn vec<T>(&mut self, task: &mut Task, capacity: usize) -> Result<FixedVec<'a, T>> {
        crate::prelude::build_assert!(align_of::<T>() <= align_of::<u64>());

        let size = capacity.checked_mul(size_of::<T>()).ok_or(ENOMEM)?;
        let words = size.div_ceil(size_of::<u64>());
        let (storage, _, allocated) = if words > self.free.len() {
            allocate(task, words)?.into_raw_parts()
        } else {
            let (taken, rest) = mem::take(&mut self.free).split_at_mut(words);
            self.free = rest;
            (taken.as_mut_ptr().cast(), 0, 0)
        };
        // INVARIANT: Either storage has `size` bytes, and is aligned for a `u64`.
        Ok(FixedVec {
            storage: NonNull::new(storage.cast()).ok_or(ENOMEM)?,
            len: 0,
            capacity,
            allocated,
            _buffer: PhantomData,
        })
    }
}

/// Fails where `GFP_KERNEL` would wake the OOM killer.
fn allocate(task: &mut Task, words: usize) -> Result<KVVec<u64>> {
    const COSTLY: usize = (PAGE_SIZE << bindings::PAGE_ALLOC_COSTLY_ORDER) / size_of::<u64>();
    if task.evicts_nothing() {
        // SAFETY: The task may sleep.
        let raw = NonNull::new(unsafe { bindings::pagemove_alloc_words(words) }).ok_or(ENOMEM)?;
        // SAFETY: It has room for that many, and is memory that `kvmalloc()` could have returned.
        return Ok(unsafe { KVVec::from_raw_parts(raw.as_ptr(), 0, words) });
    }
    let quietly = flags::GFP_KERNEL_ACCOUNT | flags::__GFP_NOWARN;
    // `__GFP_RETRY_MAYFAIL` would rather compact than fall back to vmalloc.
    if words > COSTLY {
        if let Ok(vec) = KVVec::with_capacity(words, quietly | flags::__GFP_NORETRY) {
            return Ok(vec);
        }
    }
    KVVec::with_capacity(words, quietly | flags::__GFP_RETRY_MAYFAIL).map_err(|_| ENOMEM)
}

/// A vector that never grows. [`Arena`] makes one.
///
/// # Invariants
///
/// `storage` has room for `capacity` elements, of which the first `len` are initialised. If
/// `allocated` is 0, it is exclusively borrowed for `'a`. Otherwise the two are the pointer and the
/// capacity of a `KVVec<u64>` that this owns. It is kept in parts because a call has a dozen of
/// these on its stack.
pub struct FixedVec<'a, T> {
    storage: NonNull<T>,
    len: usize,
    capacity: usize,
    allocated: usize,
    _buffer: PhantomData<(&'a mut u64, T)>,
}

impl<T> FixedVec<'_, T> {
    /// Allocates an empty vector with room for `capacity` elements, as an empty [`Arena`] would.
    #[inline]
    pub fn new(task: &mut Task, capacity: usize) -> Result<Self> {
        Arena::new(&mut []).vec(task, capacity)
    }

    /// Returns how many elements it has room for.
    #[inline]
    pub fn capacity(&self) -> usize {
        self.capacity
    }

    /// Appends `element`. Fails with `ENOMEM` if the vector is full.
    #[inline]
    pub fn push(&mut self, element: T) -> Result {
        self.push_with(|| Some(element)).map(drop)
    }

    /// Likewise, but calls `make` for the element only if there is room. Returns whether it made
    /// one.
    #[inline(always)]
    pub(super) fn push_with(&mut self, make: impl FnOnce() -> Option<T>) -> Result<bool> {
        if self.len == self.capacity {
            return Err(ENOMEM);
        }
        let (slot, len) = (
            self.storage.as_ptr().wrapping_add(self.len),
            self.len.wrapping_add(1),
        );
        let Some(element) = make() else {
            return Ok(false);
        };
        // SAFETY: `len` was below `capacity`, so the slot is inside the storage, and unused.
        unsafe { slot.write(element) };
        // INVARIANT: One more element is initialised.
        self.len = len;
        Ok(true)
    }

    /// Removes the last element.
    #[inline]
    pub fn pop(&mut self) -> Option<T> {
        self.len = self.len.checked_sub(1)?;
        let slot = self.storage.as_ptr().wrapping_add(self.len);
        // SAFETY: The slot is initialised, and the vector no longer counts it.
        Some(unsafe { slot.read() })
    }

    /// Drops the elements from index `len` on.
    #[inline]
    pub fn truncate(&mut self, len: usize) {
        if let Some(tail) = self.get_mut(len..) {
            let tail: *mut [T] = tail;
            self.len = len;
            // SAFETY: The elements are initialised, and the vector no longer counts them.
            unsafe { ptr::drop_in_place(tail) };
        }
    }

    /// Empties the vector, and has `write` give it `len` elements. Returns whether that worked.
    ///
    /// # Safety
    ///
    /// If `write` returns true, it has initialised `len` elements at the pointer that it was given.
    #[inline]
    pub(super) unsafe fn refill(&mut self, len: usize, write: impl FnOnce(*mut T) -> bool) -> bool {
        self.truncate(0);
        let done = len <= self.capacity && write(self.storage.as_ptr());
        // INVARIANT: The caller's promise.
        self.len = if done { len } else { 0 };
        done
    }

    /// Appends copies of `elements`. Fails with `ENOMEM` if they don't fit.
    #[inline]
    pub fn extend(&mut self, elements: &[T]) -> Result
    where
        T: Copy,
    {
        let len = self.len.checked_add(elements.len());
        let len = len.filter(|&len| len <= self.capacity).ok_or(ENOMEM)?;
        let end = self.storage.as_ptr().wrapping_add(self.len);
        // SAFETY: They fit into the unused part of the storage, which `elements` can't borrow.
        unsafe { end.copy_from_nonoverlapping(elements.as_ptr(), elements.len()) };
        // INVARIANT: That many more elements are initialised.
        self.len = len;
        Ok(())
    }

    /// Makes the vector `len` elements long, adding copies of `element` if need be. Fails with
    /// `ENOMEM` if that is beyond its capacity.
    #[inline]
    pub fn resize(&mut self, len: usize, element: T) -> Result
    where
        T: Copy,
    {
        if len > self.capacity {
            return Err(ENOMEM);
        }
        for index in self.len..len {
            // SAFETY: `index` is below `capacity`, so the slot is inside the storage.
            unsafe { self.storage.as_ptr().add(index).write(element) };
        }
        // INVARIANT: The first `len` elements are initialised. None needs dropping.
        self.len = len;
        Ok(())
    }
}

impl<T> Deref for FixedVec<'_, T> {
    type Target = [T];

    #[inline]
    fn deref(&self) -> &[T] {
        // SAFETY: By the type invariants, `len` elements are initialised.
        unsafe { slice::from_raw_parts(self.storage.as_ptr(), self.len) }
    }
}

impl<T> DerefMut for FixedVec<'_, T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut [T] {
        // SAFETY: By the type invariants, `len` elements are initialised, and `self` owns them.
        unsafe { slice::from_raw_parts_mut(self.storage.as_ptr(), self.len) }
    }
}

impl<T> Drop for FixedVec<'_, T> {
    #[inline]
    fn drop(&mut self) {
        self.truncate(0);
        if self.allocated != 0 {
            let words = self.storage.as_ptr().cast::<u64>();
            // SAFETY: By the type invariants, these are the parts of a vector that `self` owns.
            drop(unsafe { KVVec::from_raw_parts(words, 0, self.allocated) });
        }
    }
}
