// SPDX-License-Identifier: GPL-2.0

//! `MOVE_PAGES2_EXCHANGE`: letting pages move into the frames that others of their round vacate.
//!
//! On a full node, a page can arrive only after another has left. So the round is not carried out
//! in the caller's order. The [`lookup`] sorts its folios into the *lanes* of a [`plan`], by where
//! they are, where they go and their size. The [`schedule`] then sends a few folios of one lane at
//! a time, which is a *step*. Each step is a small round of its own, and goes through the pipeline
//! as any other. Nothing here touches a page.

mod lookup;
mod plan;
mod schedule;

use self::{
    plan::Plan,
    schedule::{Carrier, Purpose, Schedule, STEPS_KEPT},
};
use crate::{
    errors::{if_memory, BUG},
    large::POSTPONED,
    pipeline::{Pipeline, Until},
    round::{Round, NO_NODE},
};
use core::mem;
use kernel::{
    bindings::move_pages2_tally as Tally,
    error::Result,
    pagemove::{Arena, Counts, Node, Room, Spares, Task, TABLE_PAGES},
};

/// How many sizes a folio can have: each up to a transparent huge page, and two of hugetlb.
const SIZES: usize = TABLE_PAGES.trailing_zeros() as usize + 3;

/// Answers each open entry of `round`.
#[inline(never)] // A call that doesn't need it should not pay for its frame.
pub(crate) fn place(
    pipeline: &mut Pipeline<'_, '_>,
    task: &mut Task,
    round: &mut Round<'_>,
    tally: &mut Tally,
) -> Result {
    // A plan costs a lookup of each entry, so the round does without one for as long as it can.
    let done = match outlook(pipeline, task, round) {
        None => false,
        Some(until) => carry_out(pipeline, task, round, until, &mut tally.ways)?,
    };
    if !done {
        // Without memory for a plan, the pages take what is free.
        let traded = if_memory(trade(pipeline, task, round, tally))?;
        let postponed = pipeline.large.was_surveyed() && round.reopen(0, POSTPONED)? < round.len();
        if postponed || traded.is_none() {
            pipeline.scan.start_step();
            carry_out(pipeline, task, round, Until::End, &mut tally.ways)?;
        }
    }
    Ok(())
}

#[inline(never)] // One copy serves all of this module.
fn carry_out(
    pipeline: &mut Pipeline<'_, '_>,
    task: &mut Task,
    round: &mut Round<'_>,
    until: Until,
    counts: &mut Counts,
) -> Result<bool> {
    pipeline.carry_out(task, round, until, counts)
}

/// Returns how far `round` can go without a plan, if it can begin without one.
///
/// With one target, no page leaves a node that another waits for. With several, that doesn't
/// matter if each has room for all entries, but only for base pages is that known beforehand.
#[inline]
fn outlook(pipeline: &Pipeline<'_, '_>, task: &Task, round: &Round<'_>) -> Option<Until> {
    let (targets, space) = (&*round.targets, pipeline.scan.request.space);
    let first = targets.first().copied().unwrap_or(0);
    if targets.iter().fold(0, |bits, &id| bits | (id ^ first)) == 0 {
        return Some(Until::End);
    }
    let is_short = |node| task.may_take(node, targets.len()) < targets.len();
    let (mut last, mut checked) = (NO_NODE, 0u64);
    for &id in targets
        .iter()
        .filter(|&&id| mem::replace(&mut last, id) != id)
    {
        // A node that has no bit is merely checked again.
        let bit = 1u64.checked_shl(id as u32).unwrap_or(0);
        if checked & bit == 0 && space.target(id).is_ok_and(is_short) {
            return None;
        }
        checked |= bit;
    }
    Some(Until::LargeFolio)
}

/// Answers the open entries of `round` by a plan. Fails with `ENOMEM` before it has changed any.
#[inline(never)] // Its locals must not stay on the stack of a round without a plan.
fn trade(
    pipeline: &mut Pipeline<'_, '_>,
    task: &mut Task,
    round: &mut Round<'_>,
    tally: &mut Tally,
) -> Result {
    let (len, nodes) = (round.len() as usize, Node::possible());
    let step_pages = pipeline.scan.request.method.batch.min(TABLE_PAGES);
    let rooms = nodes.saturating_mul(SIZES);
    let plan = &mut Plan::new(task, len, rooms.saturating_mul(nodes).min(len))?;
    let step = &mut Round::new(&mut Arena::new(&mut []), task, len)?;
    pipeline.spares = Some(Spares::new(task, rooms, STEPS_KEPT * TABLE_PAGES)?);

    let carrier = &mut Steps {
        pipeline,
        task,
        counts: &mut tally.ways,
    };
    let mut done = false;
    while !done {
        lookup::fill(plan, carrier.pipeline, carrier.task, round)?;
        let mut schedule = Schedule::new(plan, round, step, carrier, step_pages);
        done = schedule.run()?;
        tally.borrowed = tally.borrowed.wrapping_add(schedule.borrowed);
    }
    let reused = carrier.pipeline.spares.take().map_or(0, Spares::finish);
    tally.reused = tally.reused.wrapping_add(reused);
    Ok(())
}

/// Carries out a schedule's steps with the pipeline and its spares.
struct Steps<'p, 'a, 'b> {
    pipeline: &'p mut Pipeline<'a, 'b>,
    task: &'p mut Task,
    counts: &'p mut Counts,
}

impl Carrier for Steps<'_, '_, '_> {
    fn task(&mut self) -> &mut Task {
        self.task
    }

    fn allowed(&self, id: i32) -> Option<Node> {
        self.pipeline.scan.request.space.target(id).ok()
    }

    fn keep(&mut self, room: Room, keep: bool) -> Result {
        let spares = self.pipeline.spares.as_mut().ok_or(BUG)?;
        if keep {
            return spares.start_keeping(room).map_err(|_| BUG);
        }
        spares.stop_keeping(room);
        Ok(())
    }

    fn kept(&mut self, room: Room) -> usize {
        (self.pipeline.spares.as_mut()).map_or(0, |spares| spares.count(room))
    }

    fn stock(&mut self, room: Room, wanted: usize) -> usize {
        (self.pipeline.spares.as_mut()).map_or(0, |spares| spares.stock(self.task, room, wanted))
    }

    fn carry_out(&mut self, step: &mut Round<'_>, purpose: Purpose) -> Result {
        let pipeline = &mut *self.pipeline;
        pipeline.scan.start_step();
        if purpose == Purpose::Delivery {
            carry_out(pipeline, self.task, step, Until::End, self.counts)?;
        } else {
            // The page is not yet where it was sent. So it keeps its contents, and counts nowhere.
            let discard = pipeline.scan.discard.take();
            carry_out(
                pipeline,
                self.task,
                step,
                Until::End,
                &mut Counts::default(),
            )?;
            pipeline.scan.discard = discard;
        }
        step.ungroup()
    }
}
