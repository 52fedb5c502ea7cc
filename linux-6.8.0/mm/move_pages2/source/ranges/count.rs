// SPDX-License-Identifier: GPL-2.0

//! Turning the statuses of a round into the counts of its ranges.
//!
//! Mostly a status holds for all the pages that its entry stands for. It takes a second look if
//! their folio may have been split, and if there was no page, which for a range is no failure.

use super::{
    held::{fail, Held},
    list::Listed,
};
use crate::{errors::BUG, round::Round, state::State};
use kernel::{
    bindings::move_pages2_range as UserRange,
    error::{
        code::{EBUSY, EFAULT, ENOENT, ENOMEM},
        Result,
    },
    pagemove::{AddressSpace, Cached, NoFolio, Stretch, Task, Walker, PAGE_SIZE},
};

/// The counts of one range, while entries are added to them.
struct Counts<'a> {
    range: &'a mut UserRange,
    /// The base pages that count towards the call's limit.
    spent: &'a mut usize,
}

impl Counts<'_> {
    #[inline]
    fn add_in_place(&mut self, nr_pages: usize) {
        self.range.in_place = self.range.in_place.wrapping_add(nr_pages as u64);
    }

    /// Counts `nr_pages` that have moved, or else have failed as `state` says.
    #[inline]
    fn add(&mut self, state: State, nr_pages: usize) {
        match state.has_failed() {
            true => fail(self.range, state.0, nr_pages),
            false => self.range.moved = self.range.moved.wrapping_add(nr_pages as u64),
        }
        *self.spent = self.spent.wrapping_add(nr_pages);
    }
}

#[inline]
fn had_no_page(state: State) -> bool {
    state == State::failed(ENOENT) || state == State::failed(EFAULT)
}

/// Counts the entries of `round`. Returns how many base pages have moved or failed.
#[inline]
pub(super) fn round(
    task: &mut Task,
    space: &AddressSpace,
    round: &Round<'_>,
    all: &[Listed],
    held: &mut Held<'_>,
) -> Result<usize> {
    let mut spent = 0;
    for listed in all {
        let counts = &mut Counts {
            range: held.get_mut(listed.range)?,
            spent: &mut spent,
        };
        let (moved, each) = (State(counts.range.to), listed.each as usize);
        let entries = listed.entries.start as usize..listed.entries.end as usize;
        let states = round.states.get(entries).ok_or(BUG)?;
        if !listed.may_split && states.iter().all(|&raw| raw == moved.0) {
            counts.add(moved, each.wrapping_mul(states.len()));
            continue;
        }
        for (&addr, &raw) in round.addrs_of(&listed.entries)?.iter().zip(states) {
            let state = State(raw);
            if state.was_in_place() && !listed.may_arrive_early {
                counts.add_in_place(each);
            } else if listed.may_split || had_no_page(state) {
                look_again(task, space, listed, addr, state, counts)?;
            } else {
                counts.add(state, each);
            }
        }
    }
    match (all.last(), round.addrs.last()) {
        (Some(last), Some(&addr)) if last.absent => {
            Ok(spent.wrapping_add(rest_of_folio(task, space, addr, held, last.range)?))
        }
        _ => Ok(spent),
    }
}

/// The fault for the last entry, at `addr`, may have placed a large folio that reaches further into
/// its range. Counts those pages too, and returns how many they are.
#[inline(never)] // Few calls populate.
fn rest_of_folio(
    task: &mut Task,
    space: &AddressSpace,
    addr: usize,
    held: &mut Held<'_>,
    index: u32,
) -> Result<usize> {
    let Some((_, left, range)) = held.current().filter(|current| current.0 == index) else {
        return Ok(0);
    };
    let mut rest = Stretch::new(None, range.to);
    (space.read(task)?.walker()).look_ahead(addr..left.end, &mut rest);
    let (addrs, is_placed) = (
        rest.addrs(),
        rest.folio().is_some() && rest.nid() == range.to,
    );
    if !is_placed || addrs.start != addr {
        return Ok(0);
    }
    let end = addrs.end.max(left.start);
    let nr_pages = (left.start..end).len() / PAGE_SIZE;
    range.moved = range.moved.wrapping_add(nr_pages as u64);
    held.advance(end..left.end).map(|()| nr_pages)
}

/// Counts the pages of the entry for `addr`, whose `state` may not tell about them.
#[inline(never)] // Base pages should not pay for it.
fn look_again(
    task: &mut Task,
    space: &AddressSpace,
    listed: &Listed,
    addr: usize,
    state: State,
    counts: &mut Counts<'_>,
) -> Result {
    task.checkpoint()?;
    let (target, each) = (counts.range.to, listed.each as usize);
    let is_full = space.target(target).is_ok_and(|node| task.found_full(node));
    let elsewhere = match state.has_failed() && !had_no_page(state) {
        true => state,
        false => State::failed(if is_full { ENOMEM } else { EBUSY }),
    };
    let mut guard = space.read(task)?;
    let walker = &mut guard.walker();
    let is_whole = walker
        .lookup(addr)
        .is_ok_and(|folio| folio.nr_pages() >= each);
    if is_whole && !had_no_page(state) {
        counts.add(state, each);
        return Ok(());
    }
    let (pieces, size) = if listed.may_split {
        (each, 1)
    } else {
        (1, each)
    };
    for piece in 0..pieces {
        let addr = addr.wrapping_add(piece.wrapping_mul(PAGE_SIZE));
        let verdict = match walker.lookup(addr) {
            Ok(folio) if folio.nid() == target => Some(State(target)),
            Err(NoFolio::Migrating) if state.is_placed() => Some(state),
            Ok(_) | Err(NoFolio::Migrating) => Some(elsewhere),
            Err(NoFolio::Unmovable) => None,
            Err(NoFolio::Absent) => unmapped(walker, listed, addr, state, target),
        };
        match verdict {
            Some(state) if state.was_in_place() => counts.add_in_place(size),
            Some(state) => counts.add(state, size),
            None => {}
        }
    }
    Ok(())
}

/// Returns what to count for `addr`, at which nothing is mapped.
fn unmapped(
    walker: &mut Walker<'_>,
    listed: &Listed,
    addr: usize,
    state: State,
    target: i32,
) -> Option<State> {
    let vma = walker.vma(addr)?;
    if listed.absent {
        return (vma.cached() != Some(Cached::PastEnd)).then_some(state);
    }
    // A split or a move may have unmapped a page that its file still has.
    Some(match vma.cached_on()? == target {
        true if listed.cached_in_place => State::in_place(target),
        true => State(target),
        false => State::failed(ENOENT),
    })
}
