// SPDX-License-Identifier: GPL-2.0

//! A hash table of fixed capacity, keyed by a word.

use crate::errors::BUG;
use core::num::NonZeroU32;
use kernel::{
    error::{code::ENOMEM, Result},
    pagemove::{FixedVec, Task},
};

/// A seed for evenly spaced keys, as the addresses of folios are: 2^64 over the golden ratio.
pub(crate) const FOR_FOLIOS: usize = 0x9e37_79b9_7f4a_7c15;

/// A position in a vector. An `Option` of it takes no more room.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Slot(NonZeroU32);

impl Slot {
    /// Appends `element`, and returns where it is.
    #[inline(always)]
    pub(crate) fn push<T>(vec: &mut FixedVec<'_, T>, element: T) -> Result<Self> {
        vec.push(element).map_err(|_| BUG)?;
        NonZeroU32::new(vec.len() as u32).map(Self).ok_or(BUG)
    }

    #[inline]
    pub(crate) fn of<T>(self, all: &[T]) -> Result<&T> {
        all.get(self.index()).ok_or(BUG)
    }

    #[inline]
    pub(crate) fn of_mut<T>(self, all: &mut [T]) -> Result<&mut T> {
        all.get_mut(self.index()).ok_or(BUG)
    }

    #[inline]
    pub(crate) fn index(self) -> usize {
        (self.0.get() as usize).wrapping_sub(1)
    }
}

struct Item<V> {
    key: usize,
    value: V,
    next: Option<Slot>,
}

pub(crate) struct HashTable<V> {
    buckets: FixedVec<'static, Option<Slot>>,
    items: FixedVec<'static, Item<V>>,
    multiplier: usize,
    shift: u32,
}

impl<V: Copy> HashTable<V> {
    /// Makes room for `capacity` items. `seed` should be random if user space chooses the keys.
    #[inline]
    pub(crate) fn new(task: &mut Task, capacity: usize, seed: usize) -> Result<Self> {
        let len = capacity.max(2).checked_next_power_of_two().ok_or(ENOMEM)?;
        let mut buckets = FixedVec::new(task, len)?;
        buckets.resize(len, None)?;
        Ok(Self {
            buckets,
            items: FixedVec::new(task, capacity)?,
            multiplier: seed | 1,
            shift: usize::BITS.saturating_sub(len.trailing_zeros()),
        })
    }

    /// Returns the value that was last inserted under `key`.
    #[inline]
    pub(crate) fn get(&self, key: usize) -> Result<Option<V>> {
        let mut next = *self.buckets.get(self.bucket(key)).ok_or(BUG)?;
        while let Some(slot) = next {
            let item = slot.of(&self.items)?;
            if item.key == key {
                return Ok(Some(item.value));
            }
            next = item.next;
        }
        Ok(None)
    }

    #[inline(always)]
    pub(crate) fn insert(&mut self, key: usize, value: V) -> Result {
        let bucket = self.bucket(key);
        let head = self.buckets.get_mut(bucket).ok_or(BUG)?;
        let next = *head;
        *head = Some(Slot::push(&mut self.items, Item { key, value, next })?);
        Ok(())
    }

    #[inline]
    pub(crate) fn is_full(&self) -> bool {
        self.items.len() == self.items.capacity()
    }

    /// Takes time by the number of items, not by the capacity.
    pub(crate) fn clear(&mut self) -> Result {
        while let Some(item) = self.items.pop() {
            let bucket = self.bucket(item.key);
            *self.buckets.get_mut(bucket).ok_or(BUG)? = None;
        }
        Ok(())
    }

    #[inline]
    fn bucket(&self, key: usize) -> usize {
        key.wrapping_mul(self.multiplier).wrapping_shr(self.shift)
    }
}
