// SPDX-License-Identifier: GPL-2.0

//! One round of a move: scan, and do what the scan can't do under its locks.

use crate::{
    flush::{Fate, Flush},
    patience::Patience,
    queue::Queues,
    request::Request,
    round::{Entry, Round, Setback, State, Statuses},
    scan::{Obstacle, Scan},
    survey::Survey,
};
use core::ops::Range;
use kernel::{
    error::{code::EBUSY, Result},
    pagemove::{Arena, Caller, Node},
};

/// The entries that are to be tried again.
#[derive(Clone, Copy, Default)]
struct Again {
    first: Option<Entry>,
    /// Draining the LRU batches may help one of them.
    drain: bool,
}

impl Again {
    #[inline]
    fn and(self, other: Self) -> Self {
        Self {
            first: self.first.into_iter().chain(other.first).min(),
            drain: self.drain || other.drain,
        }
    }
}

/// The parts of a call that moves pages.
pub(crate) struct Mover<'a> {
    request: &'a Request,
    scan: Scan<'a>,
    queues: Queues<'a>,
    flush: Flush<'a>,
    patience: Patience,
    survey: Option<Survey>,
}

impl<'a> Mover<'a> {
    #[inline(never)] // Its temporaries must not stay on the stack under reclaim.
    pub(crate) fn new(
        arena: &mut Arena<'a>,
        caller: &mut Caller,
        request: &'a Request,
    ) -> Result<Self> {
        Ok(Self {
            request,
            queues: Queues::new(arena, caller, request)?,
            flush: Flush::new(arena, caller, request)?,
            scan: Scan::new(arena, caller, request)?,
            patience: Patience::new(request),
            survey: None,
        })
    }

    /// Gives each entry of `round` its status, and returns how many were already in place. On
    /// success no folio is left isolated.
    pub(crate) fn place(&mut self, caller: &mut Caller, round: &mut Round<'_>) -> Result<usize> {
        self.scan.start_round(round)?;
        self.patience.forget_drains();

        let mut next = 0;
        while next < round.len() {
            caller.checkpoint()?;
            let (queues, patience) = (&mut self.queues, &mut self.patience);
            let (stop, obstacle) = self.scan.window(caller, round, queues, patience, next)?;
            if stop != next {
                patience.progress();
            }
            next = stop;

            let again = match obstacle {
                Some(Obstacle::Queue(node)) => self.flush(caller, round, node)?,
                Some(Obstacle::Unavailable(remedy)) if !remedy.is_slow() => Again::default(),
                None if stop < round.len() => Again::default(),
                _ => self.flush_all(caller, round)?,
            };
            if again.first.is_some() {
                // These are scanned again before anything later, which keeps the order.
                let again = again.and(self.flush_all(caller, round)?);
                next = again.first.unwrap_or(next);
                if again.drain {
                    self.patience.drain_all(caller)?;
                }
            } else if let Some(Obstacle::Unavailable(remedy)) = obstacle {
                let (addr, _) = round.inputs.get(stop)?;
                self.patience.apply(caller, remedy, addr)?;
            } else if let Some(Obstacle::Large) = obstacle {
                self.survey(caller, round)?;
            }
        }

        let acquitted = match &mut self.survey {
            Some(survey) => survey.conclude(caller, round)?,
            None => 0,
        };
        Ok(self.scan.in_place().wrapping_add(acquitted))
    }

    fn flush(&mut self, caller: &mut Caller, round: &mut Round<'_>, node: Node) -> Result<Again> {
        let (inputs, statuses, mut again) = (&round.inputs, &mut round.statuses, Again::default());
        let report = |entries, fate| answer(statuses, entries, node, fate, &mut again);
        self.flush
            .run(caller, &mut self.queues, node, inputs, report)?;
        self.patience.forget_drains();
        Ok(again)
    }

    fn flush_all(&mut self, caller: &mut Caller, round: &mut Round<'_>) -> Result<Again> {
        let mut again = Again::default();
        while let Some(node) = self.queues.any() {
            again = again.and(self.flush(caller, round, node)?);
        }
        Ok(again)
    }

    /// Without memory for a survey, the large folios fail and the other pages still move.
    #[inline(never)] // Its temporaries must not stay on the stack under reclaim.
    fn survey(&mut self, caller: &mut Caller, round: &mut Round<'_>) -> Result {
        let survey = match self.survey.take() {
            Some(survey) => Ok(survey),
            None => Survey::new(caller, self.request),
        };
        let verdict = match survey {
            Ok(survey) => {
                Ok((self.survey.insert(survey)).prepare(caller, &mut self.patience, round)?)
            }
            Err(error) => Err(error),
        };
        self.scan.admit_large(verdict);
        Ok(())
    }
}

/// Turns the `fate` of `entries` into their status, or gives them a further attempt.
#[inline(always)]
fn answer(
    statuses: &mut Statuses<'_>,
    entries: Range<Entry>,
    node: Node,
    fate: Fate,
    again: &mut Again,
) -> Result {
    let setback = match fate {
        Fate::Arrived => return statuses.set(entries, State::Done(node.id())),
        Fate::Failed(error) => return statuses.fail(entries, error),
        Fate::Missed(setback) => setback,
    };
    match (statuses.get(entries.start)?, setback) {
        // Twice over, it can only be that it got there and another task has taken it further.
        (State::Retry(Setback::Strayed), Setback::Strayed) => {
            statuses.set(entries, State::Done(node.id()))
        }
        (State::Retry(last), _) if setback <= last => statuses.fail(entries, EBUSY),
        _ => {
            let (first, drain) = (Some(entries.start), setback != Setback::Locked);
            *again = again.and(Again { first, drain });
            statuses.set(entries, State::Retry(setback))
        }
    }
}
