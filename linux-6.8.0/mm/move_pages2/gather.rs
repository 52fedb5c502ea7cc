// SPDX-License-Identifier: GPL-2.0

//! Bringing the shuffled entries of each large folio together, so that they share one lookup.
//!
//! This is only for requests with one target, in which the order of entries changes no result.

use crate::{
    request::Request,
    round::{Entry, Round, BUG},
};
use core::mem;
use kernel::{
    error::Result,
    pagemove::{Arena, Caller, FixedVec, PAGE_SIZE},
};

/// Fewer entries would not repay the allocations.
const FEWEST: Entry = 64;

/// Returns whether `addrs` seem to ascend. It is enough to look at both ends of every few: where
/// folios take turns, the addresses may fall only from one such end to the next.
fn seem_sorted(addrs: &[usize]) -> bool {
    const FEW: usize = 16;

    let mut before = None;
    addrs.chunks(FEW).all(|few| {
        let (first, last) = (few.first(), few.last());
        mem::replace(&mut before, last) <= first && first <= last
    })
}

/// What it takes to put a round back into the caller's order.
pub(crate) struct Gathered<'a> {
    original: Round<'a>,
    /// Where each entry of the original has gone.
    places: FixedVec<'a, Entry>,
}

impl<'a> Gathered<'a> {
    /// Reorders `round` for folios of `nr_pages`, with a counting sort, if that is of any use.
    #[inline(never)] // Its temporaries must not stay on the stack under reclaim.
    pub(crate) fn new(
        caller: &mut Caller,
        request: &'a Request,
        round: &mut Round<'a>,
        nr_pages: usize,
    ) -> Result<Option<Self>> {
        let (len, addrs) = (round.len(), round.inputs.addrs(&(0..round.len()))?);
        if len < FEWEST || seem_sorted(addrs) {
            return Ok(None);
        }
        let groups = addrs.len().checked_next_power_of_two().ok_or(BUG)?;
        let arena = &mut Arena::new(&mut []);
        let mut sorted = Round::new(arena, caller, request)?;
        let mut places = arena.vec(caller, addrs.len())?;
        let mut next = arena.vec::<Entry>(caller, groups)?;
        sorted.resize(len)?;
        next.resize(groups, 0)?;

        let order = nr_pages.trailing_zeros();
        let group = |addr: usize| (addr / PAGE_SIZE).wrapping_shr(order) & groups.wrapping_sub(1);
        for &addr in addrs {
            let size = next.get_mut(group(addr)).ok_or(BUG)?;
            *size = size.wrapping_add(1);
        }
        let mut start: Entry = 0;
        for slot in next.iter_mut() {
            start = start.wrapping_add(mem::replace(slot, start));
        }
        for (entry, &addr) in (0..len).zip(addrs) {
            let slot = next.get_mut(group(addr)).ok_or(BUG)?;
            let place = mem::replace(slot, slot.wrapping_add(1));
            sorted.inputs.set(place, round.inputs.get(entry)?)?;
            sorted.statuses.set_one(place, round.statuses.get(entry)?)?;
            places.push(place).map_err(|_| BUG)?;
        }
        round.swap_entries(&mut sorted);
        Ok(Some(Self {
            original: sorted,
            places,
        }))
    }

    /// Gives `round` its order back, with the statuses that it has now.
    #[inline(never)] // A call that doesn't need it should not pay for its frame.
    pub(crate) fn restore(&mut self, round: &mut Round<'a>) -> Result {
        for (entry, &place) in (0..round.len()).zip(self.places.iter()) {
            let state = round.statuses.get(place)?;
            self.original.statuses.set_one(entry, state)?;
        }
        round.swap_entries(&mut self.original);
        Ok(())
    }
}
