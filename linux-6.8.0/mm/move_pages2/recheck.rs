// SPDX-License-Identifier: GPL-2.0

//! The last look at a round's failures.
//!
//! An entry that has failed can be overtaken: another entry moves its page or its folio after all,
//! or a split maps it. Instead of following each such case, the round looks once more.

use crate::{round::Round, state::State, window::walk};
use kernel::{
    error::{
        code::{EBUSY, ENOENT},
        Result,
    },
    pagemove::{AddressSpace, Task},
};

/// Corrects the failures that the page tables contradict.
#[inline(never)] // A call that doesn't need it should not pay for its frame.
pub(crate) fn recheck(task: &mut Task, space: &AddressSpace, round: &mut Round<'_>) -> Result {
    let mut left = 0..round.len();
    while !left.is_empty() {
        task.checkpoint()?;
        let (guard, picks) = (&mut space.read(task)?, State::has_failed);
        left.start = walk(guard, round, left.clone(), picks, |walker, round, run| {
            let Some(folio) = run.node.ok().and_then(|_| walker.lookup(run.addr).ok()) else {
                return Ok(());
            };
            run.extend(round, &folio)?;
            folio.repair();
            if folio.nid() == run.target {
                round.set(run.entries.clone(), State::in_place(run.target))?;
            } else if run.state == State::failed(ENOENT) {
                // It came too late for this call.
                round.set(run.entries.clone(), State::failed(EBUSY))?;
            }
            Ok(())
        })?;
    }
    Ok(())
}
