// SPDX-License-Identifier: GPL-2.0

//! Grouping shuffled things by a key, such as the page table that they lie in.
//!
//! Neighbours in one page table share its lock, and neighbours in one large folio share a lookup.
//! An *order* says for each new position which old one goes there.

use crate::errors::BUG;
use core::mem;
use kernel::{
    error::Result,
    pagemove::{FixedVec, Task},
};

/// Returns whether `keys` go down often enough for grouping to pay.
#[inline]
pub(crate) fn is_shuffled(keys: impl Iterator<Item = usize>) -> bool {
    const MANY: usize = 4;

    let (_, falls) = keys.fold((0, 0usize), |(before, falls), key| {
        (key, falls.wrapping_add(usize::from(key < before)))
    });
    falls >= MANY
}

/// Returns enough of `all` for [`is_shuffled`]: both ends of every few. Where large folios take
/// turns, the keys may go down only from one such end to the next.
#[inline]
pub(crate) fn sample<T>(all: &[T]) -> impl Iterator<Item = &T> {
    let few = (all.len() / 16).clamp(1, 16);
    all.chunks(few)
        .flat_map(|few| few.first().into_iter().chain(few.last()))
}

/// Returns an order in which equal `keys` are together, each in its old order.
///
/// It is a counting sort on the low bits, so keys that are far apart may still be mixed.
#[inline]
pub(crate) fn group(
    task: &mut Task,
    keys: impl ExactSizeIterator<Item = usize> + Clone,
) -> Result<FixedVec<'static, u32>> {
    let groups = keys.len().max(64).checked_next_power_of_two().ok_or(BUG)?;
    let (mut next, mut order) = (
        FixedVec::new(task, groups)?,
        FixedVec::new(task, keys.len())?,
    );
    next.resize(groups, 0u32)?;
    order.resize(keys.len(), 0)?;

    let keys = keys.map(|key| key & groups.wrapping_sub(1));
    for key in keys.clone() {
        let size = next.get_mut(key).ok_or(BUG)?;
        *size = size.wrapping_add(1);
    }
    let mut start: u32 = 0;
    for size in next.iter_mut() {
        start = start.wrapping_add(mem::replace(size, start));
    }
    for (old, key) in (0..u32::MAX).zip(keys) {
        let next = next.get_mut(key).ok_or(BUG)?;
        let new = mem::replace(next, next.wrapping_add(1));
        *order.get_mut(new as usize).ok_or(BUG)? = old;
    }
    Ok(order)
}

/// Returns a copy of `all` in that `order`, with the same capacity.
#[inline]
pub(crate) fn copy_in_order<T: Copy>(
    task: &mut Task,
    all: &FixedVec<'_, T>,
    order: &[u32],
) -> Result<FixedVec<'static, T>> {
    let mut copy = FixedVec::new(task, all.capacity())?;
    for &old in order {
        copy.push(*all.get(old as usize).ok_or(BUG)?)
            .map_err(|_| BUG)?;
    }
    Ok(copy)
}

/// Brings things that can't be copied into that `order`, which it uses up. `swap` trades the places
/// of two of them.
#[inline]
pub(crate) fn swap_into_order(order: &mut [u32], mut swap: impl FnMut(usize, usize)) -> Result {
    for start in 0..order.len() {
        let mut new = start;
        loop {
            let old = mem::replace(order.get_mut(new).ok_or(BUG)?, new as u32) as usize;
            if old == start {
                break;
            }
            swap(new, old);
            new = old;
        }
    }
    Ok(())
}
