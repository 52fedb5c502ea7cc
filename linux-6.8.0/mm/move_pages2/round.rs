// SPDX-License-Identifier: GPL-2.0

//! The entries that the call is working on, and their states.

use crate::{
    errors::{if_memory, BUG},
    order,
    state::State,
};
use core::{iter::zip, mem, ops::Range};
use kernel::{
    error::{Error, Result},
    pagemove::{Arena, FixedVec, Node, Task, PAGE_SIZE},
};

/// Where an entry stands in its round.
pub(crate) type Entry = u32;

/// A target that no node has.
pub(crate) const NO_NODE: i32 = -1;

/// Fewer entries would not repay the allocations of grouping them.
const FEWEST_TO_GROUP: usize = 64;

#[inline]
fn indices(entries: &Range<Entry>) -> Range<usize> {
    entries.start as usize..entries.end as usize
}

/// An entry of a round that was grouped, and where it stood before.
#[derive(Clone, Copy, Default)]
struct Displaced {
    addr: usize,
    target: i32,
    state: i32,
    origin: Entry,
}

/// The three vectors have an element for each entry.
pub(crate) struct Round<'a> {
    pub(crate) addrs: FixedVec<'a, usize>,
    pub(crate) targets: FixedVec<'a, i32>,
    /// Each is a [`State`].
    pub(crate) states: FixedVec<'a, i32>,
    /// No round comes after this one.
    pub(crate) is_last: bool,
    /// The entries were found to be in order, or were grouped.
    pub(crate) in_order: bool,
    /// While the entries are grouped, these are in their present order.
    displaced: Option<FixedVec<'a, Displaced>>,
    /// A node that the request has named so far, and whether it has named another.
    target: i32,
    mixed: bool,
}

impl<'a> Round<'a> {
    /// Makes room for `capacity` entries.
    #[inline(always)]
    pub(crate) fn new(arena: &mut Arena<'a>, task: &mut Task, capacity: usize) -> Result<Self> {
        Ok(Self {
            addrs: arena.vec(task, capacity)?,
            targets: arena.vec(task, capacity)?,
            states: arena.vec(task, capacity)?,
            is_last: false,
            in_order: false,
            displaced: None,
            target: NO_NODE,
            mixed: false,
        })
    }

    /// Starts the request's next round, with `len` fresh states. The source fills in the rest.
    #[inline]
    pub(crate) fn start(&mut self, len: usize, is_last: bool) -> Result {
        (self.is_last, self.in_order) = (is_last, false);
        self.states.truncate(0);
        self.states.resize(len, State::FRESH.0)
    }

    /// Starts a round that has nothing to do with any other, once `addrs` is filled in. Entries
    /// that have no target yet get `target`.
    #[inline]
    pub(crate) fn start_apart(&mut self, target: i32) -> Result {
        (self.target, self.mixed) = (NO_NODE, false);
        self.targets
            .resize(self.addrs.len(), target)
            .map_err(|_| BUG)?;
        self.start(self.addrs.len(), true).map_err(|_| BUG)
    }

    /// Adds the addresses that `entries` have in `other`.
    #[inline(always)]
    pub(crate) fn add_addrs(&mut self, other: &Round<'_>, entries: &Range<Entry>) -> Result {
        match other.addrs_of(entries)? {
            [one] => self.addrs.push(*one),
            several => self.addrs.extend(several),
        }
        .map_err(|_| BUG)
    }

    /// Adds entries that send `addrs` to `target`, without their states.
    #[inline(always)]
    pub(crate) fn add(&mut self, mut addrs: impl Iterator<Item = usize>, target: i32) -> Result {
        addrs
            .try_for_each(|addr| self.addrs.push(addr))
            .map_err(|_| BUG)?;
        self.targets
            .resize(self.addrs.len(), target)
            .map_err(|_| BUG)
    }

    pub(crate) fn truncate(&mut self, len: usize) {
        self.addrs.truncate(len);
        self.targets.truncate(len);
        self.states.truncate(len);
    }

    /// Trades entries with `other`, without copying them.
    pub(crate) fn swap_entries(&mut self, other: &mut Self) {
        mem::swap(&mut self.addrs, &mut other.addrs);
        mem::swap(&mut self.targets, &mut other.targets);
        mem::swap(&mut self.states, &mut other.states);
    }

    #[inline]
    pub(crate) fn len(&self) -> Entry {
        self.states.len() as Entry
    }

    /// Returns the address and the target of `entry`.
    #[inline]
    pub(crate) fn get(&self, entry: Entry) -> Result<(usize, i32)> {
        let (addr, target) = (
            self.addrs.get(entry as usize),
            self.targets.get(entry as usize),
        );
        Ok((*addr.ok_or(BUG)?, *target.ok_or(BUG)?))
    }

    #[inline]
    pub(crate) fn addrs_of(&self, entries: &Range<Entry>) -> Result<&[usize]> {
        self.addrs.get(indices(entries)).ok_or(BUG)
    }

    #[inline]
    pub(crate) fn state(&self, entry: Entry) -> Result<State> {
        self.states
            .get(entry as usize)
            .map(|&raw| State(raw))
            .ok_or(BUG)
    }

    #[inline]
    pub(crate) fn set(&mut self, entries: Range<Entry>, state: State) -> Result {
        match self.states.get_mut(indices(&entries)).ok_or(BUG)? {
            [one] => *one = state.0,
            several => several.fill(state.0),
        }
        Ok(())
    }

    #[inline]
    pub(crate) fn set_one(&mut self, entry: Entry, state: State) -> Result {
        *self.states.get_mut(entry as usize).ok_or(BUG)? = state.0;
        Ok(())
    }

    /// Opens the entries from `first` on that have failed with `error`. Returns the first of them,
    /// or else the round's length.
    pub(crate) fn reopen(&mut self, first: Entry, error: Error) -> Result<Entry> {
        let mut next = self.len();
        for entry in (first..self.len()).rev() {
            if self.state(entry)? == State::failed(error) {
                self.set_one(entry, State::FRESH)?;
                next = entry;
            }
        }
        Ok(next)
    }

    /// Returns the first of `entries` that is not in `state`, or that doesn't send one of `addrs`
    /// to `target`.
    pub(crate) fn end_of_run(
        &self,
        entries: Range<Entry>,
        addrs: Range<usize>,
        target: i32,
        state: State,
    ) -> Result<Entry> {
        let targets = self.targets.get(indices(&entries)).ok_or(BUG)?;
        let states = self.states.get(indices(&entries)).ok_or(BUG)?;
        let all = self.addrs_of(&entries)?.iter().zip(targets).zip(states);
        let run = all.take_while(|&((addr, &id), &raw)| {
            addrs.contains(addr) && id == target && raw == state.0
        });
        let len = run.fold(0, |len: Entry, _| len.wrapping_add(1));
        Ok(entries.start.wrapping_add(len))
    }

    /// Returns whether this round and those before it name more than one node. Each round but the
    /// last is asked when it is read.
    #[inline(never)]
    pub(crate) fn is_mixed(&mut self) -> bool {
        let (possible, targets) = (Node::possible(), &*self.targets);
        let exists = |id: &i32| (*id as usize) < possible;
        if self.target == NO_NODE {
            self.target = targets.iter().copied().find(exists).unwrap_or(NO_NODE);
        }
        // The first test is the cheaper, and mostly enough.
        let target = self.target;
        self.mixed = self.mixed
            || targets.iter().fold(0, |bits, &id| bits | (id ^ target)) != 0
                && targets.iter().any(|id| *id != target && exists(id));
        self.mixed
    }

    /// Brings the entries of each aligned block of `nr_pages` together, if they are shuffled and
    /// their order changes no result. That is so while the request has named only one target.
    ///
    /// Returns whether entries have changed places. None may be queued.
    #[inline]
    pub(crate) fn group(&mut self, task: &mut Task, nr_pages: usize) -> Result<bool> {
        match self.addrs.len() < FEWEST_TO_GROUP {
            true => Ok(false),
            false => self.group_many(task, nr_pages),
        }
    }

    #[inline(never)] // Its temporaries must not stay on the stack under reclaim.
    fn group_many(&mut self, task: &mut Task, nr_pages: usize) -> Result<bool> {
        let shift = nr_pages.wrapping_mul(PAGE_SIZE).trailing_zeros();
        let block = |addr: &usize| addr.wrapping_shr(shift);
        self.in_order = !order::is_shuffled(order::sample(&self.addrs).map(block));
        if self.in_order || self.is_mixed() {
            return Ok(false);
        }
        let origins = self.displaced.as_deref().unwrap_or(&[]);
        let all = (0..self.len()).zip(zip(zip(&*self.addrs, &*self.targets), &*self.states));
        let entries = all.map(|(entry, ((&addr, &target), &state))| {
            let origin = origins.get(entry as usize).map_or(entry, |was| was.origin);
            let displaced = Displaced {
                addr,
                target,
                state,
                origin,
            };
            (block(&addr), displaced)
        });
        let Some(grouped) = if_memory(order::group(task, self.addrs.len(), entries))? else {
            return Ok(false);
        };
        let all = zip(zip(&mut *self.addrs, &mut *self.targets), &mut *self.states);
        for (((addr, target), state), entry) in all.zip(grouped.iter()) {
            (*addr, *target, *state) = (entry.addr, entry.target, entry.state);
        }
        (self.in_order, self.displaced) = (true, Some(grouped));
        Ok(true)
    }

    /// Puts the entries back into the source's order, with the states that they have now.
    #[inline]
    pub(crate) fn ungroup(&mut self) -> Result {
        self.displaced
            .take()
            .map_or(Ok(()), |mut displaced| self.restore(&mut displaced))
    }

    #[inline(never)] // A call that doesn't need it should not pay for its frame.
    fn restore(&mut self, displaced: &mut [Displaced]) -> Result {
        for (entry, &state) in displaced.iter_mut().zip(self.states.iter()) {
            entry.state = state;
        }
        let len = displaced.len();
        let addrs = self.addrs.get_mut(..len).ok_or(BUG)?;
        let targets = self.targets.get_mut(..len).ok_or(BUG)?;
        let states = self.states.get_mut(..len).ok_or(BUG)?;
        for entry in displaced.iter() {
            let at = entry.origin as usize;
            *addrs.get_mut(at).ok_or(BUG)? = entry.addr;
            *targets.get_mut(at).ok_or(BUG)? = entry.target;
            *states.get_mut(at).ok_or(BUG)? = entry.state;
        }
        Ok(())
    }
}
