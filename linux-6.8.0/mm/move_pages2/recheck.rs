// SPDX-License-Identifier: GPL-2.0

//! The last look at a round's failures.
//!
//! An entry that has failed can be overtaken: another entry moves its page or its folio after all,
//! or a split maps it. Instead of following each such case, the round looks once more.

use crate::round::{Round, State};
use kernel::{
    error::{
        code::{EBUSY, ENOENT},
        Result,
    },
    pagemove::{Caller, Targets},
};

/// How many entries of a round have not moved.
pub(crate) struct Unmoved {
    pub(crate) failed: usize,
    pub(crate) in_place: usize,
}

/// Ends a `round` in which so many entries were found `in_place`.
#[inline]
pub(crate) fn recheck(
    caller: &mut Caller,
    round: &mut Round<'_>,
    in_place: usize,
) -> Result<Unmoved> {
    let failed = round.statuses.failures();
    let arrived = match failed {
        0 => 0,
        _ => correct(caller, round)?,
    };
    Ok(Unmoved {
        failed: failed.saturating_sub(arrived),
        in_place: in_place.saturating_add(arrived),
    })
}

/// Corrects the failures that the page tables contradict. Returns how many are no failure.
#[inline(never)] // A call that doesn't need it should not pay for its frame.
fn correct(caller: &mut Caller, round: &mut Round<'_>) -> Result<usize> {
    let (mut next, mut arrived) = (0, 0usize);
    while next < round.len() {
        caller.checkpoint()?;
        let (window, mut targets) = (round.window(next), Targets::default());
        next = window.end;
        let mut guard = caller.read()?;
        let mut walker = guard.walker();
        for entry in window {
            let State::Done(errno @ ..=-1) = round.statuses.get(entry)? else {
                continue;
            };
            let (addr, target) = round.inputs.get(entry)?;
            let Some(folio) = targets
                .check(target)
                .ok()
                .and_then(|_| walker.lookup(addr).ok())
            else {
                continue;
            };
            folio.mend();
            if folio.nid() == target {
                round.statuses.set_one(entry, State::Done(target))?;
                arrived = arrived.wrapping_add(1);
            } else if errno == ENOENT.to_errno() {
                // It came too late for this call.
                round.statuses.fail(entry..entry.wrapping_add(1), EBUSY)?;
            }
        }
    }
    Ok(arrived)
}
