// SPDX-License-Identifier: GPL-2.0

//! One round of a move: scan, and do what the scan can't do under its locks.

use crate::{
    flush::Flush,
    gather::Gathered,
    outcome::{Failures, Judge},
    patience::Patience,
    queue::Queues,
    recheck::{recheck, Unmoved},
    request::Request,
    round::{if_memory, Entry, Round, State, BUG},
    scan::{Obstacle, Scan},
    straight::Progress,
    survey::{Survey, POSTPONED},
};
use kernel::{
    error::{
        code::{ENOENT, ENOMEM},
        Error, Result,
    },
    pagemove::{Arena, Caller, Direct, FixedVec, Node},
};

/// The parts of a call that moves pages.
pub(crate) struct Mover<'a> {
    request: &'a Request,
    scan: Scan<'a>,
    queues: Queues<'a>,
    flush: Flush<'a>,
    patience: Patience,
    /// Holds the last round that has placed anything, from the call's first large folio on. Few
    /// calls need it, so it is kept off the stack.
    before: Option<FixedVec<'a, Round<'a>>>,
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
            before: None,
        });
        Ok(())
    }

    /// Answers the entries of `round` that are open, none of them before `next`, and those whose
    /// folios `direct` holds. On success no folio is left isolated.
    #[inline(never)] // A call that doesn't need it should not pay for its frame.
    pub(crate) fn place(
        &mut self,
        caller: &mut Caller,
        round: &mut Round<'a>,
        direct: &mut Direct<'_>,
        Progress { mut next, in_place }: Progress,
    ) -> Result<Unmoved> {
        self.scan.start_round(round)?;
        self.patience.forget_drains();
        self.queues.tidy()?;
        direct.give_back(|entry, item, node| {
            self.queues
                .lead(entry..entry.wrapping_add(1), node, item)
                .map(drop)
        })?;

        let failures = &mut Failures::default();
        let (mut surveyed, mut gathered) = (false, None);
        while next < round.len() {
            caller.checkpoint()?;
            let (queues, patience) = (&mut self.queues, &mut self.patience);
            let (stop, obstacle) =
                (self.scan).window(caller, round, queues, patience, failures, next)?;
            if stop != next {
                patience.progress();
            }
            next = stop;

            let again = match obstacle {
                Some(Obstacle::Queue(node)) => self.flush(caller, round, direct, failures, node)?,
                Some(Obstacle::Unavailable(remedy)) if !remedy.is_slow() => None,
                None if stop < round.len() => None,
                _ => self.flush_all(caller, round, direct, failures)?,
            };
            if let Some(first) = again {
                // These are scanned again before anything later, which keeps the order. What
                // `direct` held may lie beyond entries that have yet to be scanned.
                let others = self.flush_all(caller, round, direct, failures)?;
                next = next.min(first).min(others.unwrap_or(first));
            } else if let Some(Obstacle::Unavailable(remedy)) = obstacle {
                let (addr, _) = round.inputs.get(stop)?;
                self.patience.apply(caller, remedy, addr)?;
            } else if let Some(Obstacle::Large(nr_pages)) = obstacle {
                // Without memory for a survey, the large folios fail and the others still move.
                match self.survey(caller, round) {
                    // Pages that were absent may be there now. The scan asks for another survey.
                    Ok(true) if !surveyed => {
                        let absent = reopen(round, after_last_placed(round, next)?, ENOENT)?;
                        next = next.min(absent).min(reopen(round, 0, POSTPONED)?);
                    }
                    Err(error) if error != ENOMEM => return Err(error),
                    verdict => self.scan.admit_large(verdict.map(drop)),
                }
                surveyed = true;
                if !round.is_mixed() {
                    let found = Gathered::new(caller, self.request, round, nr_pages as usize);
                    gathered = if_memory(found)?.flatten();
                    next = if gathered.is_some() { 0 } else { next };
                }
            }
            if next == round.len() && surveyed && round.is_mixed() {
                next = reopen(round, 0, POSTPONED)?;
            }
        }
        // While they are gathered, the entries of a folio share the walk to its table.
        let unmoved = recheck(caller, round, in_place.saturating_add(self.scan.in_place()))?;
        if let Some(gathered) = &mut gathered {
            gathered.restore(round)?;
        }
        Ok(unmoved)
    }

    /// Keeps the entries of `round`, whose statuses are written, for the next survey.
    #[inline]
    pub(crate) fn remember(&mut self, round: &mut Round<'a>) {
        if let Some([before]) = self.before.as_deref_mut() {
            before.swap_entries(round);
        }
    }

    /// Returns how many base pages have moved without being unmapped.
    pub(crate) fn moved_live(&self) -> usize {
        self.flush.moved_live()
    }

    /// Returns the first entry that is to be tried again.
    fn flush(
        &mut self,
        caller: &mut Caller,
        round: &mut Round<'_>,
        direct: &mut Direct<'_>,
        failures: &mut Failures,
        node: Node,
    ) -> Result<Option<Entry>> {
        let mut judge = Judge {
            round,
            failures,
            node,
            again: None,
        };
        (self.flush).run(caller, direct, &mut self.queues, &mut judge)?;
        self.patience.forget_drains();
        if caller.found_full(node) {
            self.scan.watch_full(node);
        }
        Ok(judge.again)
    }

    fn flush_all(
        &mut self,
        caller: &mut Caller,
        round: &mut Round<'_>,
        direct: &mut Direct<'_>,
        failures: &mut Failures,
    ) -> Result<Option<Entry>> {
        let mut again = None;
        while let Some(node) = self.queues.any() {
            let first = self.flush(caller, round, direct, failures, node)?;
            again = again.into_iter().chain(first).min();
        }
        Ok(again)
    }

    /// Prepares for the large folios of `round`. Returns what [`Survey::run`] does.
    #[inline(never)] // Its temporaries must not stay on the stack under reclaim.
    fn survey(&mut self, caller: &mut Caller, round: &mut Round<'_>) -> Result<bool> {
        if self.before.is_none() && !round.is_last() {
            let arena = &mut Arena::new(&mut []);
            let mut one = arena.vec(caller, 1)?;
            one.push(Round::new(arena, caller, self.request)?)
                .map_err(|_| BUG)?;
            self.before = Some(one);
        }
        // With one target, no folio can be contested.
        if !round.is_mixed() {
            return Ok(false);
        }
        let before = self.before.as_mut().and_then(|one| one.first_mut());
        let len = (before.as_deref().map_or(0, Round::len)).saturating_add(round.len());
        let mut survey = Survey::new(caller, self.request, len as usize)?;
        survey.run(caller, &mut self.patience, before, round)
    }
}

/// Opens the entries from `first` on that have failed with `error`. Returns the first of them, or
/// else the round's length.
fn reopen(round: &mut Round<'_>, first: Entry, error: Error) -> Result<Entry> {
    let mut next = round.len();
    for entry in (first..round.len()).rev() {
        if round.statuses.get(entry)? == State::Done(error.to_errno()) {
            round.statuses.set_one(entry, State::FRESH)?;
            next = entry;
        }
    }
    Ok(next)
}

/// Returns how far back from `next` entries can be opened again without breaking their order.
fn after_last_placed(round: &Round<'_>, next: Entry) -> Result<Entry> {
    for entry in (0..next).rev() {
        if matches!(round.statuses.get(entry)?, State::Done(0..)) {
            return Ok(entry.wrapping_add(1));
        }
    }
    Ok(0)
}
