// SPDX-License-Identifier: GPL-2.0

//! Where ranges begin or end inside a large folio.
//!
//! Suppose that one range sends a huge page to node 1, and another sends half of it to node 2. The
//! folio is then split, and each piece needs an entry of its own, in the first range too.

use super::held::{is_dry, Held};
use crate::{errors::if_memory, hash::HashTable, request::Request};
use core::ops::Range;
use kernel::{
    error::Result,
    pagemove::{table_of, Task, PAGE_SIZE, TABLE_PAGES},
};

const HUGE_ORDER: u32 = TABLE_PAGES.trailing_zeros();

pub(super) enum Cuts {
    /// The ranges have one target, so they split nothing.
    None,
    /// Each page table in which a range begins or ends, with the alignment of that place.
    Known(HashTable<()>),
    /// There are more ranges than the call holds, or there was no memory for the table.
    Anywhere,
}

#[inline]
fn key(addr: usize, order: u32) -> usize {
    table_of(addr)
        .wrapping_mul(HUGE_ORDER as usize)
        .wrapping_add(order as usize)
}

#[inline]
fn alignment(addr: usize) -> u32 {
    (addr / PAGE_SIZE).trailing_zeros()
}

impl Cuts {
    #[inline(never)] // Its temporaries must not stay on the stack under reclaim.
    pub(super) fn of(task: &mut Task, request: &Request<'_>, held: &Held<'_>) -> Result<Self> {
        // A trade depends on how many folios a round holds, so it goes by the ranges in hand.
        if !held.is_whole() && !request.exchange {
            return Ok(Self::Anywhere);
        }
        let moving = held.all().iter().filter(|range| !is_dry(range));
        let first = moving.clone().next().map(|range| range.to);
        if moving.clone().all(|range| Some(range.to) == first) {
            return Ok(Self::None);
        }
        let (len, seed) = (held.all().len().saturating_mul(2), task.random());
        let Some(mut table) = if_memory(HashTable::new(task, len, seed))? else {
            return Ok(Self::Anywhere);
        };
        for pages in moving.map(|range| held.pages(range)) {
            for addr in [pages.start, pages.end] {
                let order = alignment(addr);
                if order < HUGE_ORDER && table.get(key(addr, order))?.is_none() {
                    table.insert(key(addr, order), ())?;
                }
            }
        }
        Ok(Self::Known(table))
    }

    /// Returns whether a range may begin or end inside the large `folio` at these addresses.
    #[inline]
    pub(super) fn may_cross(&self, folio: &Range<usize>) -> Result<bool> {
        let Self::Known(table) = self else {
            return Ok(matches!(self, Self::Anywhere));
        };
        let order = alignment(folio.len());
        let mut crossed = alignment(folio.start) < order;
        for finer in 0..order.min(HUGE_ORDER) {
            crossed |= table.get(key(folio.start, finer))?.is_some();
        }
        Ok(crossed)
    }
}
