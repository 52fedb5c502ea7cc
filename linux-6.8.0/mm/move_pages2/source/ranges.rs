// SPDX-License-Identifier: GPL-2.0

//! `MOVE_PAGES2_RANGES`: address ranges as a source of entries.
//!
//! The call copies a few thousand ranges in at a time, which it then has [`held`]. For each round
//! it [`list`]s their next pages as entries, and afterwards turns the statuses into [`count`]s.

mod count;
mod cuts;
mod find;
mod held;
mod list;

pub(crate) use held::Held;

use self::{
    cuts::Cuts,
    list::{Listed, Lister},
};
use super::Source;
use crate::{discard::Discard, request::Request, round::Round};
use core::ops::Range;
use kernel::{
    bindings::{move_pages2_args, move_pages2_tally as Tally},
    error::Result,
    pagemove::{Arena, FixedVec, Task, WaitPermit, PAGE_SIZE},
};

pub(crate) struct Ranges<'a> {
    request: &'a Request<'a>,
    held: Held<'a>,
    cuts: Cuts,
    /// What the entries of this round stand for, in their order.
    listed: FixedVec<'a, Listed>,
    /// How many more base pages may move or fail.
    allowance: usize,
    options: Range<usize>,
}

impl<'a> Ranges<'a> {
    /// `held` has the first ranges.
    #[inline]
    pub(crate) fn new(
        arena: &mut Arena<'a>,
        task: &mut Task,
        request: &'a Request<'a>,
        args: &move_pages2_args,
        held: Held<'a>,
    ) -> Result<Self> {
        Ok(Self {
            request,
            cuts: Cuts::of(task, request, &held)?,
            held,
            listed: arena.vec(task, request.round_len)?,
            allowance: args.limit,
            options: args.nodes..args.nodes.saturating_add(args.status),
        })
    }
}

impl Source for Ranges<'_> {
    type Areas = [Range<usize>; 2];

    #[inline(never)] // Its locals must not stay on the stack under reclaim.
    fn read(&mut self, task: &mut Task, permit: &mut WaitPermit, round: &mut Round<'_>) -> Result {
        if self.held.is_done() {
            self.held.read_next(task, permit)?;
            self.cuts = Cuts::of(task, self.request, &self.held)?;
        }
        round.truncate(0);
        self.listed.truncate(0);
        let refused = Lister::new(
            self.request,
            &self.cuts,
            round,
            &mut self.listed,
            self.allowance,
        )
        .run(task, &mut self.held)?;
        self.allowance = self.allowance.saturating_sub(refused);
        round.start(
            round.addrs.len(),
            self.held.is_done() && self.held.is_last(),
        )?;
        if !round.is_last {
            round.is_mixed();
        }
        Ok(())
    }

    #[inline(never)] // Likewise.
    fn write(
        &mut self,
        task: &mut Task,
        permit: &mut WaitPermit,
        round: &mut Round<'_>,
        tally: &mut Tally,
    ) -> Result {
        let spent = count::round(
            task,
            self.request.space,
            round,
            &self.listed,
            &mut self.held,
        )?;
        self.allowance = self.allowance.saturating_sub(spent);
        task.checkpoint()?;
        round.is_last |= self.allowance == 0 || task.has_signal();
        if round.is_last || self.held.is_done() {
            self.held.write(task, permit, tally)?;
        }
        // The ranges that the call has not come to report nothing.
        while round.is_last && !self.held.is_last() {
            task.checkpoint()?;
            self.held.read_next(task, permit)?;
            self.held.write(task, permit, tally)?;
        }
        Ok(())
    }

    fn own_memory(&self) -> Self::Areas {
        let space = self.request.space;
        [self.held.span(), self.options.clone()]
            .map(|area| space.untag(area.start)..space.untag(area.end))
    }

    /// A range gives up the folios that lie wholly within its bytes.
    #[inline(never)] // A call that doesn't need it should not pay for its frame.
    fn give_up(&self, round: &Round<'_>, discard: &mut Discard<'_>) -> Result {
        for listed in self.listed.iter().filter(|listed| listed.all_of_folios) {
            let bytes = self.held.bytes(self.held.get(listed.range)?);
            let addrs = round.addrs_of(&listed.entries)?;
            let size = (listed.each as usize).saturating_mul(PAGE_SIZE);
            let is_inside =
                |addr: usize| bytes.start <= addr && addr.saturating_add(size) <= bytes.end;
            for &addr in addrs.iter().filter(|&&addr| is_inside(addr)) {
                discard.name(addr, listed.each)?;
            }
        }
        Ok(())
    }
}
