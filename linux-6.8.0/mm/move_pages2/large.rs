// SPDX-License-Identifier: GPL-2.0

//! Large folios, which have several pages that can only move together.
//!
//! Suppose that one entry sends the first page of a huge page to node 1, and another sends its
//! second page to node 2. Moving the folio twice would make the first status false. So before a
//! round moves its first large folio, a [`survey`] looks up all its entries. Where it finds such
//! [`conflicts`], it has the folio [`split`] into base pages.
//!
//! A request that has named only one target has no conflicts, and needs no survey.

mod conflicts;
mod failures;
mod split;
mod survey;

pub(crate) use conflicts::POSTPONED;
pub(crate) use failures::Failures;

use crate::{
    errors::BUG,
    request::Request,
    round::{Entry, Round},
    scan::Scan,
};
use kernel::{
    error::{
        code::{ENOENT, ENOMEM},
        Result,
    },
    pagemove::{Arena, FixedVec, Task, WaitPermit},
};

/// What the surveys of a call keep.
#[derive(Default)]
pub(crate) struct Large<'a> {
    /// Holds the last round that has placed anything, from the call's first large folio on. Few
    /// calls need it, so it is kept off the stack.
    before: Option<FixedVec<'a, Round<'a>>>,
    /// This round has had a survey.
    surveyed: bool,
}

impl<'a> Large<'a> {
    #[inline]
    pub(crate) fn start_round(&mut self) {
        self.surveyed = false;
    }

    /// Returns whether entries of this round may be [`POSTPONED`].
    #[inline]
    pub(crate) fn was_surveyed(&self) -> bool {
        self.surveyed
    }

    /// Keeps the entries of `round`, whose statuses are written, for the next survey.
    #[inline]
    pub(crate) fn remember(&mut self, round: &mut Round<'a>) {
        if let Some([before]) = self.before.as_deref_mut() {
            before.swap_entries(round);
        }
    }

    /// Prepares `round` for its large folios, the first of which the scan has met at `next`.
    ///
    /// Tells the `scan` whether they may move: without memory for a survey they fail, and the
    /// others still move. Or else it moves `next` back, and the scan will ask again.
    #[inline(never)] // Its temporaries must not stay on the stack under reclaim.
    pub(crate) fn prepare(
        &mut self,
        task: &mut Task,
        permit: &mut WaitPermit,
        scan: &mut Scan<'_>,
        round: &mut Round<'_>,
        next: &mut Entry,
    ) -> Result {
        let (request, waits, first_time) = (scan.request, &mut scan.waits, !self.surveyed);
        let faulted = self.keep_rounds(task, request, round).and_then(|()| {
            self.surveyed = round.is_mixed();
            let before = self.before.as_mut().and_then(|one| one.first_mut());
            match self.surveyed {
                true => survey::run(task, permit, request, waits, before, round),
                false => Ok(false),
            }
        });
        match faulted {
            // Pages that were absent may be there now.
            Ok(true) if first_time => {
                let absent = round.reopen(after_last_placed(round, *next)?, ENOENT)?;
                *next = (*next).min(absent).min(round.reopen(0, POSTPONED)?);
            }
            Err(error) if error != ENOMEM => return Err(error),
            verdict => scan.large = Some(verdict.map(drop)),
        }
        Ok(())
    }

    #[inline(never)] // Its temporaries must not stay on the stack under reclaim.
    fn keep_rounds(&mut self, task: &mut Task, request: &Request<'_>, round: &Round<'_>) -> Result {
        if self.before.is_none() && !round.is_last {
            let mut one = FixedVec::new(task, 1)?;
            let before = Round::new(&mut Arena::new(&mut []), task, request.round_len)?;
            one.push(before).map_err(|_| BUG)?;
            self.before = Some(one);
        }
        Ok(())
    }
}

/// Returns how far back from `next` entries can be opened again without breaking their order.
fn after_last_placed(round: &Round<'_>, next: Entry) -> Result<Entry> {
    for entry in (0..next).rev() {
        if round.state(entry)?.is_placed() {
            return Ok(entry.wrapping_add(1));
        }
    }
    Ok(0)
}
