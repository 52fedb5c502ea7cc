//! Cases for `RANGES`: a few requests on one space, by the process itself or by another one.
//!
//! Each call is then made again on an equal space, as the array that it stands for. On a third,
//! the other process's calls are made with `move_pages`. Counts and locations must agree with both.

mod draw;
mod judge;
mod meaning;
mod reached;
mod reference;
mod sabotage;

use crate::compare::{check_contents, Case, Compared};
use crate::send::Cost;
use crate::space::{Area, Kind, Space};
use crate::tiers::Tiers;
use crate::{trade, Family};
use draw::Plan;
use fastrand::Rng;
use judge::Judge;
use meaning::Meaning;
use move_pages2_test_support::call;
use move_pages2_test_support::outsider::Outsider;
use move_pages2_test_support::ranged::{self, Range, Terms, RANGE_DRY_RUN};
use reached::Reached;
use reference::Reference;
use std::{fmt, io, os::fd::OwnedFd, process};

/// The requests on one space. Each finds it as the last has left it.
const REQUESTS: usize = 3;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Mover {
    Caller,
    /// The same, with a pidfd of its own process.
    OwnPidfd,
    Outsider,
}

/// A call that was made, and where all pages of the space were before it and after it.
struct Call {
    mover: Mover,
    terms: Terms,
    /// With their outputs.
    ranges: Vec<Range>,
    is_resumed: bool,
    before: Vec<i32>,
    after: Vec<i32>,
}

impl Call {
    fn has(&self, flag: i32) -> bool {
        self.terms.mode & flag != 0
    }

    fn mode(&self) -> i32 {
        self.terms.mode & 0xff
    }

    fn is_cut(&self) -> bool {
        self.ranges.iter().any(|range| range.done < range.len)
    }

    /// Whether mode 3 may have zeroed the page. It must lie whole in one range, a hugetlb page too.
    fn gives_up(&self, area: &Area, page: usize) -> bool {
        let [start, end] = match area.kind {
            Kind::Hugetlb => [0, area.states.len()],
            _ => [page, page + 1],
        }
        .map(|page| area.address(page) as u64);
        let holds_it = |range: &Range| {
            range.flags & RANGE_DRY_RUN == 0
                && range.moved > 0
                && range.start <= start
                && end - range.start <= range.done
        };
        self.mode() == call::SYNC_NO_COPY && self.ranges.iter().any(holds_it)
    }
}

impl fmt::Display for Call {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (mover, count, terms) = (self.mover, self.ranges.len(), self.terms);
        let (mode, batch, limit) = (terms.mode, terms.batch, terms.limit);
        write!(
            f,
            "{mover:?}, mode {mode:#x}, batch {batch}, limit {limit}, {count} ranges"
        )?;
        for (index, range) in self.ranges.iter().enumerate().take(draw::MOST_RANGES) {
            write!(f, "\n    {index}: {:#x} {range:?}", range.start)?;
        }
        Ok(())
    }
}

pub struct Ranged<'a> {
    outsider: Outsider,
    own_pidfd: OwnedFd,
    /// If there are any, each case is one trade between them.
    tiers: Option<Tiers>,
    reached: Reached,
    compared: Compared<'a>,
}

impl<'a> Ranged<'a> {
    pub fn new(case: Case<'a>, trades: bool) -> io::Result<Self> {
        let outsider = Outsider::start();
        let compared = Compared::new(case);
        Ok(Self {
            outsider,
            own_pidfd: ranged::pidfd(process::id() as _),
            tiers: trades.then(|| trade::tiers(&compared.case)).transpose()?,
            reached: Reached::default(),
            compared,
        })
    }

    fn call(
        &self,
        space: &Space,
        plan: &Plan,
        asked: &[Range],
        limit: u64,
    ) -> Result<Call, String> {
        let case = &self.compared.case;
        let (before, mut ranges) = (space.locations(), asked.to_vec());
        let terms = Terms {
            limit,
            ..plan.terms
        };
        let sent = sabotage::terms(case.sabotage, terms);
        let (answer, cost) = Cost::of(|| match plan.mover {
            Mover::Caller => ranged::call(None, &mut ranges, sent),
            Mover::OwnPidfd => ranged::call(Some(&self.own_pidfd), &mut ranges, sent),
            Mover::Outsider => self.outsider.move_ranges(&mut ranges, sent),
        });
        sabotage::commit(case, space, &mut ranges);
        let call = Call {
            mover: plan.mover,
            terms,
            ranges,
            is_resumed: asked != plan.ranges,
            before,
            after: space.locations(),
        };
        let outputs = ranged::check(asked, &call.ranges, terms, answer.returned);
        match outputs.and_then(|()| cost.check_reclaims(terms.mode)) {
            Ok(()) => Ok(call),
            Err(error) => Err(format!("{error}\n    {call}")),
        }
    }

    /// Goes on after each cut, with the plan's next limit and at last with none.
    fn carry_out(&self, space: &Space, plan: &Plan) -> Result<Vec<Call>, String> {
        let (mut calls, mut rest) = (Vec::new(), plan.ranges.clone());
        for &limit in plan.limits.iter().chain(&[0]) {
            if !rest.is_empty() {
                let call = self.call(space, plan, &rest, limit)?;
                rest = ranged::rest(&call.ranges);
                calls.push(call);
            }
        }
        Ok(calls)
    }

    /// Makes the `calls` again in the way of the `reference`, on an untouched `space`.
    fn replay(
        &mut self,
        space: &Space,
        calls: &[Call],
        allowed: &[i32],
        reference: Reference,
    ) -> Result<(), String> {
        if space.locations() != calls[0].before {
            return Err("the two spaces were built differently".into());
        }
        let mut judge = Judge::new(space);
        for (number, call) in calls.iter().enumerate() {
            let meaning = Meaning::of(space, call, self.compared.case.nodes, allowed);
            let due = reference.due(&meaning, &self.outsider);
            let exact = judge.check(&meaning, &due).map_err(|error| {
                format!(
                    "{error}\n    call {number} against {reference:?}, cpuset {allowed:?}: {call}"
                )
            })?;
            match reference {
                Reference::Array => self.reached.note(&meaning, exact),
                Reference::MovePages => self.reached.note_move_pages(&due),
            }
        }
        Ok(())
    }
}

impl Family for Ranged<'_> {
    fn run(&mut self, seed: u64) -> Result<(), String> {
        let (case, rng) = (&self.compared.case, &mut Rng::with_seed(seed));
        let (allowed, homes) = match &self.tiers {
            Some(tiers) => (case.nodes.to_vec(), Some(tiers.nodes)),
            None => (case.confine(rng), None),
        };
        let (builder, disk) = (rng.fork(), case.disk);
        let nodes = homes.as_ref().map_or(&allowed[..], |homes| homes);
        let build = || Space::build(&mut builder.clone(), nodes, disk);

        let space = build();
        let plans = match homes {
            Some(tiers) => vec![Plan::trade(rng, &space, tiers)],
            None => Vec::from_iter((0..REQUESTS).map(|_| Plan::new(rng, &space, case.nodes))),
        };
        let filled = self.tiers.as_ref().map(Tiers::fill).transpose()?;
        let mut calls = Vec::new();
        for plan in &plans {
            calls.extend(self.carry_out(&space, plan)?);
        }
        if let Some((tiers, filled)) = self.tiers.as_mut().zip(filled) {
            tiers.empty(filled)?;
        }
        let is_given_up = |area: &Area, page| calls.iter().any(|call| call.gives_up(area, page));
        let zeroed = check_contents(&space, is_given_up)?;
        drop(space);

        self.replay(&build(), &calls, &allowed, Reference::Array)?;
        if calls.iter().any(reference::suits_move_pages) {
            self.replay(&build(), &calls, &allowed, Reference::MovePages)?;
        }
        self.reached.note_zeroed(zeroed);
        Ok(())
    }

    fn coverage(&self) -> (String, Vec<String>) {
        let gaps = self.reached.gaps(self.tiers.is_some());
        (self.reached.to_string(), gaps)
    }

    fn tiers(&self) -> Option<&Tiers> {
        self.tiers.as_ref()
    }
}
