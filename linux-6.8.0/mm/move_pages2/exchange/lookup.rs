// SPDX-License-Identifier: GPL-2.0

//! Looking up the open entries of a round, for a plan.

use super::plan::Plan;
use crate::{
    errors::BUG,
    pipeline::Pipeline,
    round::Round,
    scan::{Obstacle, Scan},
    state::State,
    window::{walk, Run},
};
use kernel::{
    error::Result,
    pagemove::{Task, Walker},
};

/// Makes `plan` anew. It gets each entry whose page must and can move. The others are answered.
#[inline(never)] // Its locals must not stay on the stack under the steps.
pub(super) fn fill(
    plan: &mut Plan,
    pipeline: &mut Pipeline<'_, '_>,
    task: &mut Task,
    round: &mut Round<'_>,
) -> Result {
    let (scan, mut next) = (&mut pipeline.scan, 0);
    let space = scan.request.space;
    plan.clear()?;
    while next < round.len() {
        task.checkpoint()?;
        let stop = walk(
            &mut space.read(task)?,
            round,
            next..round.len(),
            State::is_open,
            #[inline(always)]
            |walker, round, run| look_up(plan, scan, walker, round, run),
        )?;
        if stop != next {
            scan.waits.progress();
        }
        next = stop;

        let permit = pipeline.queues.permit().ok_or(BUG)?;
        match scan.obstacle.take() {
            None => {}
            Some(Obstacle::Unavailable(remedy)) => {
                (scan.waits).apply(task, Some(permit), space, remedy, round.get(stop)?.0)?
            }
            // That may split folios, and open entries again.
            Some(Obstacle::Large(_)) => {
                (pipeline.large).prepare(task, permit, scan, round, &mut next)?;
                plan.clear()?;
                next = 0;
            }
            Some(Obstacle::Queues(_)) => return Err(BUG),
        }
    }
    Ok(())
}

#[inline(always)]
fn look_up(
    plan: &mut Plan,
    scan: &mut Scan<'_>,
    walker: &mut Walker<'_>,
    round: &mut Round<'_>,
    run: &mut Run,
) -> Result {
    let node = match run.node {
        Ok(node) => node,
        Err(error) => return round.set(run.entries.clone(), State::failed(error)),
    };
    let folio = match walker.lookup(run.addr) {
        Ok(folio) => folio,
        Err(why) => return scan.without_folio(walker, round, run, why),
    };
    if folio.is_large() && scan.large.is_none() {
        return scan.block(run, Obstacle::Large(folio.nr_pages() as u32));
    }
    run.extend(round, &folio)?;

    let (from, entries) = (folio.room(), run.entries.clone());
    let refusal = (from.node != node).then(|| scan.request.rights.refusal(&folio));
    if let Some(error) = refusal.flatten() {
        return round.set(entries, State::failed(error));
    }
    if !plan.add(folio.id(), from, node, entries.clone())? {
        round.set(entries, State::in_place(node.id()))?;
    }
    Ok(())
}
