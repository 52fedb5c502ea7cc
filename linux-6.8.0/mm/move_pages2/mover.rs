// SPDX-License-Identifier: GPL-2.0

//! One round of a move: scan, and do what the scan can't do under its locks.

use crate::{
    flush::{Fate, Flush},
    patience::Patience,
    queue::Queues,
    request::Request,
    round::{Entry, Round, Setback, State, Statuses, BUG},
    scan::{Obstacle, Scan},
    survey::Survey,
};
use core::ops::Range;
use kernel::{
    error::{code::EBUSY, Result},
    pagemove::{Arena, Caller, Direct, FixedVec, Node},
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
    /// Holds one. Few calls need it, so it is kept off the stack.
    survey: Option<FixedVec<'static, Survey>>,
}

impl<'a> Mover<'a> {
    /// Makes one where it is to lie. To return it would copy it, and keep both on the stack.
    #[inline(never)] // Its temporaries must not stay on the stack under reclaim.
    pub(crate) fn start(
        place: &mut Option<Self>,
        arena: &mut Arena<'a>,
        caller: &mut Caller,
        request: &'a Request,
    ) -> Result {
        *place = Some(Self {
            request,
            queues: Queues::new(arena, caller, request)?,
            flush: Flush::new(arena, caller, request)?,
            scan: Scan::new(arena, caller, request)?,
            patience: Patience::new(request),
            survey: None,
        });
        Ok(())
    }

    /// Answers the entries of `round` that are open, none of them before `next`, and those whose
    /// folios `direct` holds. Returns how many were already in place. On success no folio is left
    /// isolated.
    #[inline(never)] // A call that doesn't need it should not pay for its frame.
    pub(crate) fn place(
        &mut self,
        caller: &mut Caller,
        round: &mut Round<'_>,
        direct: &mut Direct<'_>,
        mut next: Entry,
    ) -> Result<usize> {
        self.scan.start_round(round)?;
        self.patience.forget_drains();
        self.queues.tidy()?;
        direct.give_back(|entry, item, node| {
            self.queues
                .lead(entry..entry.wrapping_add(1), node, item)
                .map(drop)
        })?;

        while next < round.len() {
            caller.checkpoint()?;
            let (queues, patience) = (&mut self.queues, &mut self.patience);
            let (stop, obstacle) = self.scan.window(caller, round, queues, patience, next)?;
            if stop != next {
                patience.progress();
            }
            next = stop;

            let again = match obstacle {
                Some(Obstacle::Queue(node)) => self.flush(caller, round, direct, node)?,
                Some(Obstacle::Unavailable(remedy)) if !remedy.is_slow() => Again::default(),
                None if stop < round.len() => Again::default(),
                _ => self.flush_all(caller, round, direct)?,
            };
            if again.first.is_some() {
                // These are scanned again before anything later, which keeps the order.
                let again = again.and(self.flush_all(caller, round, direct)?);
                // What `direct` held may lie beyond entries that have yet to be scanned.
                next = again.first.map_or(next, |first| first.min(next));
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

        let acquitted = match self.survey.as_mut().and_then(|one| one.first_mut()) {
            Some(survey) => survey.conclude(caller, round)?,
            None => 0,
        };
        Ok(self.scan.in_place().wrapping_add(acquitted))
    }

    /// Returns how many base pages have moved without being unmapped.
    pub(crate) fn moved_live(&self) -> usize {
        self.flush.moved_live()
    }

    fn flush(
        &mut self,
        caller: &mut Caller,
        round: &mut Round<'_>,
        direct: &mut Direct<'_>,
        node: Node,
    ) -> Result<Again> {
        let (inputs, statuses, mut again) = (&round.inputs, &mut round.statuses, Again::default());
        let report = |entries, fate| answer(statuses, entries, node, fate, &mut again);
        self.flush
            .run(caller, direct, &mut self.queues, node, inputs, report)?;
        self.patience.forget_drains();
        Ok(again)
    }

    fn flush_all(
        &mut self,
        caller: &mut Caller,
        round: &mut Round<'_>,
        direct: &mut Direct<'_>,
    ) -> Result<Again> {
        let mut again = Again::default();
        while let Some(node) = self.queues.any() {
            again = again.and(self.flush(caller, round, direct, node)?);
        }
        Ok(again)
    }

    /// Without memory for a survey, the large folios fail and the other pages still move.
    #[inline(never)] // Its temporaries must not stay on the stack under reclaim.
    fn survey(&mut self, caller: &mut Caller, round: &mut Round<'_>) -> Result {
        let survey = match self.survey.take() {
            Some(survey) => Ok(survey),
            None => new_survey(caller, self.request),
        };
        let verdict = match survey {
            Ok(survey) => {
                let survey = self.survey.insert(survey).first_mut().ok_or(BUG)?;
                Ok(survey.prepare(caller, &mut self.patience, round)?)
            }
            Err(error) => Err(error),
        };
        self.scan.admit_large(verdict);
        Ok(())
    }
}

fn new_survey(caller: &mut Caller, request: &Request) -> Result<FixedVec<'static, Survey>> {
    let mut one = Arena::new(&mut []).vec(caller, 1)?;
    one.push(Survey::new(caller, request)?).map_err(|_| BUG)?;
    Ok(one)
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
