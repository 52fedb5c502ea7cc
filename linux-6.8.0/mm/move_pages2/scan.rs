// SPDX-License-Identifier: GPL-2.0

//! Looking entries up, and either answering them or queueing them.
//!
//! The scan holds a page table lock, so it can't migrate, allocate or wait. Where an entry needs
//! one of those first, the scan stops at it and reports an [`Obstacle`].

use crate::{
    discard::Discard,
    large::Failures,
    queue::{Need, Queues},
    request::Request,
    round::{Entry, Round},
    state::{Setback, State},
    wait_policy::{Remedy, WaitPolicy},
    window::{walk, Run},
};
use kernel::{
    error::{
        code::{EBUSY, EFAULT, ENOMEM},
        Error, Result,
    },
    pagemove::{MappedFolio, Move, NoFolio, Node, Task, Walker, TABLE_PAGES},
};

/// What must happen, with no lock held, before an entry can be dealt with.
#[derive(Clone, Copy)]
pub(crate) enum Obstacle {
    /// The queues can't take it yet.
    Queues(Need),
    /// The folio can't be isolated just now.
    Unavailable(Remedy),
    /// The folio is the round's first large one, of so many pages. See [`Scan::large`].
    Large(u32),
}

#[inline]
fn fail(round: &mut Round<'_>, run: &Run, error: Error) -> Result {
    round.set(run.entries.clone(), State::failed(error))
}

pub(crate) struct Scan<'a> {
    pub(crate) request: &'a Request<'a>,
    pub(crate) waits: WaitPolicy,
    pub(crate) discard: Option<Discard<'a>>,
    /// `None` until the round is prepared for large folios. After an error, they all fail with it.
    pub(crate) large: Option<Result>,
    pub(crate) failures: Failures,
    /// A full node. Nothing is isolated for it until a window begins while it has a page free.
    pub(crate) no_room: Option<Node>,
    /// What has ended the last window early.
    pub(crate) obstacle: Option<Obstacle>,
}

impl<'a> Scan<'a> {
    #[inline]
    pub(crate) fn new(request: &'a Request<'a>) -> Self {
        Self {
            request,
            waits: WaitPolicy::new(request),
            discard: None,
            large: None,
            failures: Failures::default(),
            no_room: None,
            obstacle: None,
        }
    }

    #[inline]
    pub(crate) fn start_round(&mut self) {
        (self.large, self.failures) = (None, Failures::default());
        self.waits.forget_drains();
    }

    /// Starts on a part of the round, for which room has been made.
    #[inline]
    pub(crate) fn start_step(&mut self) {
        (self.failures, self.no_room) = (Failures::default(), None);
    }

    /// Deals with the window from `first` on. Returns the entry at which it has ended.
    #[inline(never)] // Its locals must not stay on the stack under reclaim.
    pub(crate) fn window(
        &mut self,
        task: &mut Task,
        round: &mut Round<'_>,
        queues: &mut Queues<'_>,
        first: Entry,
    ) -> Result<Entry> {
        self.no_room = self.no_room.filter(|&node| !task.finds_room(node, false));
        let (mut guard, entries) = (self.request.space.read(task)?, first..round.len());
        let stop = walk(
            &mut guard,
            round,
            entries,
            State::is_open,
            #[inline(always)]
            |walker, round, run| self.look_up(walker, round, queues, run),
        );
        drop(guard);
        queues.finish_isolating();
        stop
    }

    #[inline(always)]
    fn look_up(
        &mut self,
        walker: &mut Walker<'_>,
        round: &mut Round<'_>,
        queues: &mut Queues<'_>,
        run: &mut Run,
    ) -> Result {
        let node = match run.node {
            Ok(node) => node,
            Err(error) => return fail(round, run, error),
        };
        match walker.lookup(run.addr) {
            Ok(folio) if !folio.is_large() => self.admit(round, queues, &folio, run, node),
            Ok(folio) => self.admit_large(round, queues, folio, run, node),
            Err(why) => self.without_folio(walker, round, run, why),
        }
    }

    /// Fails `run`, at whose address no folio was found, or stops at it if that can change.
    #[inline(always)]
    pub(crate) fn without_folio(
        &mut self,
        walker: &mut Walker<'_>,
        round: &mut Round<'_>,
        run: &mut Run,
        why: NoFolio,
    ) -> Result {
        match why {
            NoFolio::Migrating => self.unavailable(round, run, self.waits.for_migrating()),
            NoFolio::Unmovable => fail(round, run, EFAULT),
            NoFolio::Absent => match self.waits.for_absent(walker, run.addr) {
                Ok(remedy) => self.unavailable(round, run, Some(remedy)),
                Err(error) => fail(round, run, error),
            },
        }
    }

    #[inline(never)] // Base pages should not pay for it.
    fn admit_large(
        &mut self,
        round: &mut Round<'_>,
        queues: &mut Queues<'_>,
        folio: MappedFolio<'_>,
        run: &mut Run,
        node: Node,
    ) -> Result {
        if self.large.is_none() {
            return self.block(run, Obstacle::Large(folio.nr_pages() as u32));
        }
        run.extend(round, &folio)?;
        self.admit(round, queues, &folio, run, node)
    }

    /// Queues `run` if its `folio` has to move and can.
    #[inline(always)]
    fn admit(
        &mut self,
        round: &mut Round<'_>,
        queues: &mut Queues<'_>,
        folio: &MappedFolio<'_>,
        run: &mut Run,
        node: Node,
    ) -> Result {
        // This comes first because a queued folio is not where it is going to be.
        if folio.is_isolated() {
            // A range that names a page again must find it in place, or it would count twice.
            if self.request.ranges && run.addr == folio.span().start {
                if let Some(queue) = queues.any() {
                    return self.block(run, Obstacle::Queues(Need::Migration(queue)));
                }
            }
            match queues.follow(round, folio, run.entries.clone(), node)? {
                Ok(true) => return Ok(()),
                Ok(false) => {}
                Err(need) => return self.block(run, Obstacle::Queues(need)),
            }
        }
        if folio.nid() == node.id() {
            return match folio.is_large() {
                false => round.set_one(run.entries.start, State::in_place(node.id())),
                true => round.set(run.entries.clone(), State::in_place(node.id())),
            };
        }
        if let Some(error) = self.request.rights.refusal(folio) {
            return fail(round, run, error);
        }
        let retry = run.state != State::FRESH;
        let alone = match self.large {
            _ if !folio.is_large() => retry && self.request.may_wait(),
            Some(Err(error)) => return fail(round, run, error),
            _ => match self.failures.of(folio, node)? {
                Some(state) => return round.set(run.entries.clone(), state),
                None => retry || self.large_goes_alone(folio),
            },
        };
        if self.no_room == Some(node) && !folio.is_hugetlb() {
            return fail(round, run, ENOMEM);
        }
        let queue = match queues.choose(node, folio.nr_pages(), alone) {
            Ok(queue) => queue,
            Err(need) => return self.block(run, Obstacle::Queues(need)),
        };

        // Another attempt is in vain for as long as that reference stays.
        if run.state.has_had(Setback::Referenced) && folio.is_held() {
            let remedy = self.waits.for_referenced(folio);
            if remedy.is_none() && folio.is_large() {
                self.failures.add(folio, node, State::failed(EBUSY))?;
            }
            return self.unavailable(round, run, remedy);
        }
        let discarded = match &self.discard {
            Some(discard) => discard.start_of(folio)?,
            None => None,
        };
        let how = Move {
            addr: discarded.unwrap_or(run.addr),
            discard: discarded.is_some(),
            alone,
            tag: run.entries.clone(),
        };
        match queues.push(queue, folio, node, how)? {
            true => Ok(()),
            false => self.unavailable(round, run, self.waits.for_unisolated(folio)),
        }
    }

    #[inline]
    pub(crate) fn block(&mut self, run: &mut Run, obstacle: Obstacle) -> Result {
        self.obstacle = Some(obstacle);
        run.stop();
        Ok(())
    }

    /// Fails `run` unless there is a `remedy`.
    #[inline]
    fn unavailable(
        &mut self,
        round: &mut Round<'_>,
        run: &mut Run,
        remedy: Option<Remedy>,
    ) -> Result {
        match remedy {
            Some(remedy) => self.block(run, Obstacle::Unavailable(remedy)),
            None => fail(round, run, EBUSY),
        }
    }

    /// Returns whether the large `folio` goes alone from its first attempt on, which lets that
    /// compact the target. Batching would gain little: a huge or discarded folio has a TLB flush of
    /// its own anyway.
    fn large_goes_alone(&self, folio: &MappedFolio<'_>) -> bool {
        folio.is_hugetlb() || folio.nr_pages() >= TABLE_PAGES || self.request.discard
    }
}
