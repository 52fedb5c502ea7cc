// SPDX-License-Identifier: GPL-2.0

//! Grouping shuffled things by a key, such as the page table that they lie in.
//!
//! Neighbours in one page table share its lock, and neighbours in one large folio share a lookup.

use crate::errors::BUG;
use core::mem::{self, MaybeUninit};
use kernel::{
    error::Result,
    pagemove::{Arena, FixedVec, Task},
};

/// Keys that go down this often are worth grouping.
pub(crate) const MANY: usize = 4;

/// Returns whether `keys` go down often enough for grouping to pay.
#[inline]
pub(crate) fn is_shuffled(mut keys: impl Iterator<Item = usize>) -> bool {
    let step = |(before, falls): (usize, usize), key: usize| {
        let falls = falls.wrapping_add(usize::from(key < before));
        (falls < MANY).then_some((key, falls))
    };
    keys.try_fold((0, 0), step).is_none()
}

/// Returns enough of `all` for [`is_shuffled`]: the first few, and then both ends of every 16.
/// Where large folios take turns, the keys may go down only from one such end to the next.
#[inline]
pub(crate) fn sample<T>(all: &[T]) -> impl Iterator<Item = &T> {
    let rest = all.get(64..).unwrap_or(&[]).chunks_exact(16);
    let ends = rest.flat_map(|few| few.first().into_iter().chain(few.last()));
    all.iter().take(64).chain(ends)
}

/// Takes `len` items, each after its key. Returns those with equal keys together, in their old
/// order.
///
/// It is a counting sort on the keys' low bits, so keys that are far apart may still be mixed.
#[inline]
pub(crate) fn group<T: Copy + Default>(
    task: &mut Task,
    len: usize,
    items: impl Iterator<Item = (usize, T)> + Clone,
) -> Result<FixedVec<'static, T>> {
    /// So many groups need no allocation.
    const FEW: usize = 32;

    let groups = (len / 4).max(FEW).checked_next_power_of_two().ok_or(BUG)?;
    let mut buffer = [MaybeUninit::uninit(); FEW / 2];
    let mut next = Arena::new(&mut buffer).vec(task, groups)?;
    let mut grouped = FixedVec::new(task, len)?;
    next.resize(groups, 0u32)?;
    grouped.resize(len, T::default())?;

    let (next, mask) = (&mut *next, groups.wrapping_sub(1));
    for (key, _) in items.clone() {
        let size = next.get_mut(key & mask).ok_or(BUG)?;
        *size = size.wrapping_add(1);
    }
    let mut start: u32 = 0;
    for size in next.iter_mut() {
        start = start.wrapping_add(mem::replace(size, start));
    }
    for (key, item) in items {
        let next = next.get_mut(key & mask).ok_or(BUG)?;
        let place = mem::replace(next, next.wrapping_add(1));
        *grouped.get_mut(place as usize).ok_or(BUG)? = item;
    }
    Ok(grouped)
}

/// Rearranges things that can't be copied. `order` says for each place where its new occupant is
/// now, and is used up. `swap` lets two things trade places.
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
