// SPDX-License-Identifier: GPL-2.0

//! The caller's three arrays, `pages`, `nodes` and `status`, as a source of entries.

use super::{boundary::avoid_huge_page, Source};
use crate::{
    discard::Discard,
    errors::BUG,
    request::Request,
    round::{Round, NO_NODE},
    state::State,
};
use core::ops::Range;
use kernel::{
    bindings::{move_pages2_args, move_pages2_tally as Tally},
    error::{code::EFAULT, Result},
    pagemove::{FixedVec, Integer, Task, UserArray, WaitPermit, WINDOW},
};

/// Stands for an unreadable address. No VMA contains it, so a query gives `EFAULT` for it.
const NOWHERE: usize = usize::MAX;

pub(crate) struct Arrays<'a> {
    request: &'a Request<'a>,
    count: usize,
    pages: UserArray<usize>,
    nodes: UserArray<i32>,
    status: UserArray<i32>,
    /// The index of the first entry whose status is not written.
    next: usize,
}

impl<'a> Arrays<'a> {
    #[inline]
    pub(crate) fn new(request: &'a Request<'a>, args: &move_pages2_args) -> Self {
        Self {
            request,
            count: args.count,
            pages: UserArray::new(args.pages),
            nodes: UserArray::new(args.nodes),
            status: UserArray::new(args.status),
            next: 0,
        }
    }

    /// Answers a call without `nodes`: each status is the node that the page is on.
    #[inline(never)] // A move should not pay for its frame.
    pub(crate) fn query(
        &mut self,
        task: &mut Task,
        permit: &mut WaitPermit,
        round: &mut Round<'_>,
    ) -> Result {
        while !round.is_last {
            self.read_addrs(task, permit, round)?;
            let windows = round.addrs.chunks(WINDOW);
            for (addrs, statuses) in windows.zip(round.states.chunks_mut(WINDOW)) {
                self.request.space.locate(task, addrs, statuses)?;
                task.checkpoint()?;
            }
            self.write_statuses(task, permit, &round.states)?;
        }
        Ok(())
    }

    /// Returns the untagged address of the entry that follows the `read` ones of this round.
    #[inline]
    pub(super) fn peek(
        &self,
        task: &mut Task,
        permit: &mut WaitPermit,
        read: usize,
    ) -> Option<usize> {
        let addr = self.pages.get(task, permit, self.next.saturating_add(read));
        addr.ok().map(|addr| self.request.space.untag(addr))
    }

    /// There may be fewer `statuses` than entries were read. The next round starts with the rest.
    #[inline]
    fn write_statuses(
        &mut self,
        task: &mut Task,
        permit: &mut WaitPermit,
        statuses: &[i32],
    ) -> Result {
        let written = self.status.write(task, permit, self.next, statuses);
        self.next = self.next.saturating_add(statuses.len());
        // A fatal signal also ends a wait for the array's page, and looks like a fault.
        written.map_err(|fault| task.checkpoint().err().unwrap_or(fault))
    }

    #[inline(always)]
    fn read_addrs(
        &self,
        task: &mut Task,
        permit: &mut WaitPermit,
        round: &mut Round<'_>,
    ) -> Result {
        let left = self.count.saturating_sub(self.next);
        round.start(
            left.min(self.request.round_len),
            left <= self.request.round_len,
        )?;
        let (addrs, states) = (&mut round.addrs, &mut round.states);
        self.copy(task, permit, self.pages, addrs, states, NOWHERE)
    }

    /// Fills `out` from `array`, with an element for each of `states`. An unreadable one becomes
    /// `fallback`, and its entry fails.
    #[inline]
    fn copy<T: Integer>(
        &self,
        task: &mut Task,
        permit: &mut WaitPermit,
        array: UserArray<T>,
        out: &mut FixedVec<'_, T>,
        states: &mut [i32],
        fallback: T,
    ) -> Result {
        if (array.read(task, permit, self.next, states.len(), out)).is_ok() {
            return Ok(());
        }
        for (index, state) in (self.next..usize::MAX).zip(states) {
            let value = array.get(task, permit, index);
            out.push(value.unwrap_or(fallback)).map_err(|_| BUG)?;
            if value.is_err() {
                *state = State::failed(EFAULT).0;
            }
            if value.is_err() || index % WINDOW == 0 {
                task.checkpoint()?;
            }
        }
        Ok(())
    }
}

impl Source for Arrays<'_> {
    type Areas = [Range<usize>; 3];

    #[inline]
    fn read(&mut self, task: &mut Task, permit: &mut WaitPermit, round: &mut Round<'_>) -> Result {
        let space = self.request.space;
        self.read_addrs(task, permit, round)?;
        let (targets, states) = (&mut round.targets, &mut round.states);
        self.copy(task, permit, self.nodes, targets, states, NO_NODE)?;
        let mask = space.untag(usize::MAX);
        if mask != usize::MAX {
            round.addrs.iter_mut().for_each(|addr| *addr &= mask);
        }
        match round.is_last {
            true => Ok(()),
            false => avoid_huge_page(task, permit, self.request, self, round),
        }
    }

    #[inline]
    fn write(
        &mut self,
        task: &mut Task,
        permit: &mut WaitPermit,
        round: &mut Round<'_>,
        tally: &mut Tally,
    ) -> Result {
        let (mut others, mut failed) = (0usize, 0usize);
        for raw in round
            .states
            .iter_mut()
            .filter(|raw| !State(**raw).has_moved())
        {
            others = others.wrapping_add(1);
            failed = failed.wrapping_add(State(*raw).has_failed().into());
            *raw = State(*raw).status();
        }
        self.write_statuses(task, permit, &round.states)?;
        tally.moved = tally
            .moved
            .wrapping_add(round.states.len().wrapping_sub(others));
        tally.in_place = tally.in_place.wrapping_add(others.wrapping_sub(failed));
        tally.failed = tally.failed.wrapping_add(failed);
        Ok(())
    }

    fn own_memory(&self) -> Self::Areas {
        let (space, len) = (self.request.space, self.count);
        [
            self.pages.span(len),
            self.nodes.span(len),
            self.status.span(len),
        ]
        .map(|array| space.untag(array.start)..space.untag(array.end))
    }

    /// An entry with a valid target gives up its page.
    #[inline(never)] // A call that doesn't need it should not pay for its frame.
    fn give_up(&self, round: &Round<'_>, discard: &mut Discard<'_>) -> Result {
        let mut checked = None;
        for entry in 0..round.len() {
            let (addr, target) = round.get(entry)?;
            if checked != Some(target) {
                checked = self.request.space.target(target).ok().map(|_| target);
            }
            if checked.is_some() && round.state(entry)?.is_open() {
                discard.name(addr, 1)?;
            }
        }
        Ok(())
    }
}
