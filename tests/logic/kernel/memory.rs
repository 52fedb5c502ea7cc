// SPDX-License-Identifier: GPL-2.0

//! Vectors of fixed capacity, whose allocation fails when the [`Task`] says so.

use crate::{
    error::{code::ENOMEM, Result},
    pagemove::Task,
};
use core::{
    marker::PhantomData,
    mem::MaybeUninit,
    ops::{Deref, DerefMut},
};

/// Only counts its buffer: a vector that would fit there is no allocation.
pub struct Arena<'a> {
    free_words: usize,
    buffer: PhantomData<&'a mut u64>,
}

impl<'a> Arena<'a> {
    pub fn new(buffer: &'a mut [MaybeUninit<u64>]) -> Self {
        Self {
            free_words: buffer.len(),
            buffer: PhantomData,
        }
    }

    pub fn vec<T>(&mut self, task: &mut Task, capacity: usize) -> Result<FixedVec<'a, T>> {
        let size = capacity.checked_mul(size_of::<T>()).ok_or(ENOMEM)?;
        match self.free_words.checked_sub(size.div_ceil(size_of::<u64>())) {
            Some(left) => self.free_words = left,
            None => {
                task.allocations += 1;
                if task.failing.contains(&(task.allocations - 1)) {
                    return Err(ENOMEM);
                }
            }
        }
        Ok(FixedVec {
            elements: Vec::new(),
            capacity,
            buffer: PhantomData,
        })
    }
}

pub struct FixedVec<'a, T> {
    elements: Vec<T>,
    capacity: usize,
    buffer: PhantomData<&'a mut u64>,
}

impl<T> FixedVec<'_, T> {
    pub fn new(task: &mut Task, capacity: usize) -> Result<Self> {
        Arena::new(&mut []).vec(task, capacity)
    }

    pub fn capacity(&self) -> usize {
        self.capacity
    }

    pub fn push(&mut self, element: T) -> Result<(), T> {
        if self.len() == self.capacity {
            return Err(element);
        }
        self.elements.push(element);
        Ok(())
    }

    pub fn extend(&mut self, elements: &[T]) -> Result<(), T>
    where
        T: Copy,
    {
        elements.iter().try_for_each(|&element| self.push(element))
    }

    pub fn pop(&mut self) -> Option<T> {
        self.elements.pop()
    }

    pub fn truncate(&mut self, len: usize) {
        self.elements.truncate(len);
    }

    pub fn resize(&mut self, len: usize, element: T) -> Result
    where
        T: Copy,
    {
        if len > self.capacity {
            return Err(ENOMEM);
        }
        self.elements.resize(len, element);
        Ok(())
    }
}

impl<T> Deref for FixedVec<'_, T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        &self.elements
    }
}

impl<T> DerefMut for FixedVec<'_, T> {
    fn deref_mut(&mut self) -> &mut [T] {
        &mut self.elements
    }
}
