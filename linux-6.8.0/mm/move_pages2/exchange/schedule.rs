// SPDX-License-Identifier: GPL-2.0

//! The order in which a plan's folios move, so that each finds a frame.
//!
//! A step sends as many folios of one lane as there are frames for, up to a batch. The frames that
//! they vacate are kept while another lane wants them. Lanes take turns until none can go on.
//!
//! That is not enough if two lanes run opposite ways between full nodes. Then a few folios are
//! *parked* on a third node. The frames that they vacate pass to and fro between the two lanes:
//!
//! ```text
//! A1 to the lender, B1 into A1's frame, A2 into B1's, B2 into A2's, ..., A1 into the last B's
//! ```
//!
//! Meanwhile no other lane moves. So the two nodes have a frame for each parked folio, whatever
//! fails: either on its target, or where it came from.

use super::plan::{Lane, List, Plan};
use crate::{
    errors::BUG,
    round::{Entry, Round, NO_NODE},
    state::State,
};
use core::ops::Range;
use kernel::{
    error::{code::ENOMEM, Result},
    pagemove::{Node, Room, Task},
};

/// How many steps' worth of one kind of frame must be kept. A node gets at most one step ahead of
/// the node that its folios go to, so this is enough for a chain of seven full nodes.
pub(super) const STEPS_KEPT: usize = 8;

/// Why a step sends its folios to a node.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Purpose {
    /// It is their target.
    Delivery,
    /// They are being parked, or are going back.
    Detour,
}

/// What a schedule needs from the rest of the call.
pub(super) trait Carrier {
    fn task(&mut self) -> &mut Task;

    /// Returns node `id`, if the process may use it.
    fn allowed(&self, id: i32) -> Option<Node>;

    /// Starts to keep the frames of `room` that are vacated, or else frees them and stops.
    fn keep(&mut self, room: Room, keep: bool) -> Result;

    /// Returns how many such frames are kept. There is space for [`STEPS_KEPT`] steps' worth.
    fn kept(&mut self, room: Room) -> usize;

    /// Adds free frames to those, up to `wanted`. Returns how many of `wanted` folios would fit.
    fn stock(&mut self, room: Room, wanted: usize) -> usize;

    /// Answers each entry of `step`.
    fn carry_out(&mut self, step: &mut Round<'_>, purpose: Purpose) -> Result;
}

pub(super) struct Schedule<'s, 'a, 'b, C> {
    plan: &'s mut Plan,
    round: &'s mut Round<'a>,
    step: &'s mut Round<'b>,
    carrier: &'s mut C,
    step_pages: usize,
    /// How many base pages were parked.
    pub(super) borrowed: usize,
}

impl<'s, 'a, 'b, C: Carrier> Schedule<'s, 'a, 'b, C> {
    /// `plan` is for `round`, and `step` has room for as many entries. A step moves up to
    /// `step_pages`, or one larger folio.
    #[inline]
    pub(super) fn new(
        plan: &'s mut Plan,
        round: &'s mut Round<'a>,
        step: &'s mut Round<'b>,
        carrier: &'s mut C,
        step_pages: usize,
    ) -> Self {
        Self {
            plan,
            round,
            step,
            carrier,
            step_pages,
            borrowed: 0,
        }
    }

    /// Answers the entries of the plan. If some are overridden, it answers only those and returns
    /// false: the others then need a new plan.
    #[inline]
    pub(super) fn run(&mut self) -> Result<bool> {
        for lane in self.plan.lanes.iter() {
            self.carrier.keep(lane.to, true)?;
        }
        if self.plan.contested {
            return self.send_overridden().map(|()| false);
        }
        let lanes = 0..self.plan.lanes.len();
        for there in lanes.clone() {
            let Lane { from, to, folios } = *self.lane(there)?;
            if let Some(back) = self.plan.find(to, from).filter(|&back| back < there) {
                match folios.len() <= self.lane(back)?.folios.len() {
                    true => self.trade(there, back)?,
                    false => self.trade(back, there)?,
                }
            }
            self.carrier.task().checkpoint()?;
        }
        let mut went_on = true;
        while went_on {
            went_on = false;
            for lane in lanes.clone() {
                if self.advance(lane)? {
                    let to = self.lane(lane)?.to;
                    self.keep_if_wanted(to)?;
                    went_on = true;
                }
                self.carrier.task().checkpoint()?;
            }
        }
        for lane in self.plan.lanes.iter_mut() {
            while !lane.folios.is_empty() {
                let folio = self.plan.runs.pop(&mut lane.folios)?;
                let refuse = |entries| self.round.set(entries, State::failed(ENOMEM));
                self.plan.runs.for_entries(folio, refuse)?;
            }
        }
        Ok(true)
    }

    #[inline]
    fn lane(&mut self, lane: usize) -> Result<&mut Lane> {
        self.plan.lanes.get_mut(lane).ok_or(BUG)
    }

    /// Returns how many folios that need `room` make a full step.
    #[inline]
    fn step_len(&self, room: Room) -> usize {
        self.step_pages.wrapping_shr(room.order()).max(1)
    }

    /// Frees the frames of `room` unless a lane still needs them. Returns whether one does.
    fn keep_if_wanted(&mut self, room: Room) -> Result<bool> {
        let needs = |lane: &Lane| lane.to == room && !lane.folios.is_empty();
        let wanted = self.plan.lanes.iter().any(needs);
        self.carrier.keep(room, wanted).map(|()| wanted)
    }

    /// Takes one step in `lane` if it can, and returns whether it did.
    fn advance(&mut self, lane: usize) -> Result<bool> {
        let Lane { from, to, folios } = *self.lane(lane)?;
        let most = self.step_len(to);
        // Let the lanes that want this one's frames catch up. They can't all be ahead in turn.
        let vacant = self.carrier.kept(from);
        let is_ahead = vacant >= most && vacant > self.carrier.kept(to);
        if folios.is_empty() || is_ahead && self.keep_if_wanted(from)? {
            return Ok(false);
        }
        let len = self.carrier.stock(to, folios.len().min(most));
        if len > 0 {
            self.lane(lane)?.folios = self.send(folios, len, to, Purpose::Delivery, None)?;
        }
        Ok(len > 0)
    }

    /// Moves two opposite lanes in turns, until one of them is empty. `there` is no longer than
    /// `back`, so unless a folio fails, each that it parks finds a frame on its target.
    fn trade(&mut self, there: usize, back: usize) -> Result {
        // No page may stay on a node that has only lent room, even if the task is killed.
        self.carrier.task().defer_signals(true);
        let Lane { from, to, .. } = *self.lane(there)?;
        let mut parked = self.park(there)?;
        let (mut turn, mut other, mut other_went_on) = (back, there, true);
        while !self.carrier.task().must_end() && !self.lane(back)?.folios.is_empty() {
            // The parked folios go last, because the frames that they vacate are of no use here.
            let only_parked = self.lane(there)?.folios.is_empty();
            if only_parked && self.carrier.stock(to, parked.len()) == parked.len() {
                break;
            }
            let went_on = self.advance(turn)?;
            if !went_on && !other_went_on {
                break;
            }
            (turn, other, other_went_on) = (other, turn, went_on);
        }

        // A folio that has to go back joins its lane again, because other lanes may yet make room.
        let (mut stayed, mut folios) = (List::default(), self.lane(there)?.folios);
        self.send_all(&mut parked, to, Purpose::Delivery, &mut stayed)?;
        for list in [&mut parked, &mut stayed] {
            self.send_all(list, from, Purpose::Detour, &mut folios)?;
        }
        // What is left was busy, and its place at home is taken.
        self.send_all(&mut stayed, to, Purpose::Delivery, &mut List::default())?;
        self.lane(there)?.folios = folios;
        self.carrier.task().defer_signals(false);
        Ok(())
    }

    /// Parks folios of the lane `there`, if its two nodes have too few frames free. Returns them.
    fn park(&mut self, there: usize) -> Result<List> {
        let Lane { from, to, folios } = *self.lane(there)?;
        let (pairs, mut folios, mut parked) = (folios.len(), folios, List::default());
        // Each parked folio costs a copy, and each step about as much as copying a few base pages.
        // The sum is least near this square root.
        let squared = pairs.saturating_mul(8).wrapping_shr(to.order());
        let best = 1usize.wrapping_shl(squared.checked_ilog2().unwrap_or(0) / 2);
        let best = best.min(pairs).min(self.step_len(to));

        let free = (self.carrier.stock(to, best)).saturating_add(self.carrier.stock(from, best));
        if free.saturating_mul(2) >= best || !from.outlasts_a_move() || !to.outlasts_a_move() {
            return Ok(parked);
        }
        let wanted = best.saturating_sub(free);
        let is_third = |&id: &i32| id != from.node.id() && id != to.node.id();
        for id in (0..Node::possible() as i32).filter(is_third) {
            let Some(lender) = self.carrier.allowed(id).map(|node| to.on(node)) else {
                continue;
            };
            self.carrier.keep(lender, true)?;
            while !self.carrier.task().must_end() {
                let lacking = wanted.saturating_sub(parked.len()).min(folios.len());
                let len @ 1.. = self.carrier.stock(lender, lacking) else {
                    break;
                };
                folios = self.send(folios, len, lender, Purpose::Detour, Some(&mut parked))?;
            }
        }
        self.lane(there)?.folios = folios;
        self.borrowed = (self.borrowed).wrapping_add(parked.len().wrapping_shl(to.order()));
        Ok(parked)
    }

    /// Calls [`Self::send`] for as many of `folios` as there is `room` for.
    fn send_all(
        &mut self,
        folios: &mut List,
        room: Room,
        purpose: Purpose,
        onto: &mut List,
    ) -> Result {
        while let len @ 1.. = self.carrier.stock(room, folios.len()) {
            *folios = self.send(*folios, len, room, purpose, Some(onto))?;
        }
        Ok(())
    }

    /// Sends the first `len` of `folios` into `room`, and returns the others.
    ///
    /// Their entries get the step's statuses, but `ENOMEM` for arriving by a detour. Folios that
    /// have more to come go `onto` a list: those that a detour has moved, or a delivery has not.
    #[inline(never)] // It has many callers.
    fn send(
        &mut self,
        folios: List,
        len: usize,
        room: Room,
        purpose: Purpose,
        mut onto: Option<&mut List>,
    ) -> Result<List> {
        let (runs, round, step) = (&mut self.plan.runs, &mut *self.round, &mut *self.step);
        let (mut sent, mut others) = (folios, folios);
        let placed = State(room.node.id());
        step.truncate(0);
        for _ in 0..len {
            runs.for_entries(
                runs.pop(&mut others)?,
                #[inline(always)]
                |entries| {
                    step.add_addrs(round, &entries)?;
                    round.set(entries, placed)
                },
            )?;
        }
        step.start_apart(room.node.id())?;
        self.carrier.carry_out(step, purpose)?;
        let is_detour = purpose == Purpose::Detour;
        if !is_detour
            && step
                .states
                .iter()
                .fold(0, |bits, raw| bits | (raw ^ placed.0))
                == 0
        {
            return Ok(others);
        }

        let mut states = step.states.iter();
        for _ in 0..len {
            let (folio, mut arrived) = (runs.pop(&mut sent)?, false);
            runs.for_entries(folio, |entries| {
                copy_states(round, entries, &mut states, |state| {
                    arrived |= state.is_placed();
                    match is_detour && state.is_placed() {
                        true => State::failed(ENOMEM),
                        false => state,
                    }
                })
            })?;
            if let Some(onto) = onto.as_deref_mut().filter(|_| arrived == is_detour) {
                runs.push(onto, folio)?;
            }
        }
        Ok(others)
    }

    /// Carries out the overridden entries, in their order and with whatever room there is.
    #[inline(never)] // Few rounds have any.
    fn send_overridden(&mut self) -> Result {
        self.step.truncate(0);
        for (entries, to) in self.plan.runs.overridden() {
            self.step.add_addrs(self.round, &entries)?;
            (self.step.targets.resize(self.step.addrs.len(), to.id())).map_err(|_| BUG)?;
        }
        self.step.start_apart(NO_NODE)?;
        self.carrier.carry_out(self.step, Purpose::Delivery)?;
        let mut states = self.step.states.iter();
        for (entries, _) in self.plan.runs.overridden() {
            copy_states(self.round, entries, &mut states, |state| state)?;
        }
        Ok(())
    }
}

/// Gives each of `entries` what `change` makes of the next of `states`.
#[inline(always)]
fn copy_states<'a>(
    round: &mut Round<'_>,
    entries: Range<Entry>,
    states: &mut impl Iterator<Item = &'a i32>,
    mut change: impl FnMut(State) -> State,
) -> Result {
    for entry in entries {
        round.set_one(entry, change(State(*states.next().ok_or(BUG)?)))?;
    }
    Ok(())
}
