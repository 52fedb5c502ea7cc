// SPDX-License-Identifier: GPL-2.0

//! Looking entries up, and either answering them or queueing them.

use crate::{
    discard::Discard,
    outcome::Failures,
    patience::{Patience, Remedy},
    queue::{Leader, Queues},
    recent::{Recent, Twin},
    request::Request,
    rights::Rights,
    round::{Entry, Round, Setback, Setbacks, State, BUG, HUGE_PAGES},
};
use core::ops::Range;
use kernel::{
    error::{
        code::{EBUSY, EFAULT, ENOMEM},
        Error, Result,
    },
    pagemove::{Arena, Caller, MappedFolio, Move, NoFolio, Node, Targets, Wait},
};

/// What must happen, with no lock held, before an entry can be dealt with.
#[derive(Clone, Copy)]
pub(crate) enum Obstacle {
    /// This node's queue must go first: it is in the way, or holds the folio for an earlier entry.
    Queue(Node),
    /// The folio can't be isolated just now.
    Unavailable(Remedy),
    /// The folio is the round's first large one, of so many pages. See [`Scan::admit_large`].
    Large(u32),
}

/// What the scan does with the large folios of this round.
#[derive(Clone, Copy)]
enum Large {
    Undecided,
    Move,
    Refuse(Error),
}

/// What became of an entry.
enum Step {
    Queued(Leader),
    InPlace,
    /// With this negative errno.
    Failed(i32),
    Blocked(Obstacle),
}

impl Step {
    fn failed(error: Error) -> Self {
        Self::Failed(error.to_errno())
    }

    fn leader(&self) -> Option<Leader> {
        match self {
            Self::Queued(leader) => Some(*leader),
            _ => None,
        }
    }

    fn unavailable(remedy: Option<Remedy>) -> Self {
        match remedy {
            Some(remedy) => Self::Blocked(Obstacle::Unavailable(remedy)),
            None => Self::failed(EBUSY),
        }
    }
}

/// Neighbouring entries that send one folio to `node`, the first of them by `addr`.
struct Run {
    entries: Range<Entry>,
    addr: usize,
    node: Node,
}

pub(crate) struct Scan<'a> {
    may_wait: bool,
    rights: Rights,
    discard: Option<Discard<'a>>,
    large: Large,
    /// A full node that had no page free when this window began. Isolating for it would be in vain.
    no_room: Option<Node>,
    in_place: usize,
}

impl<'a> Scan<'a> {
    #[inline]
    pub(crate) fn new(
        arena: &mut Arena<'a>,
        caller: &mut Caller,
        request: &Request,
    ) -> Result<Self> {
        let discard = request
            .discard
            .then(|| Discard::new(arena, caller, request));
        Ok(Self {
            may_wait: request.wait != Wait::Never,
            rights: request.rights,
            discard: discard.transpose()?,
            large: Large::Undecided,
            no_room: None,
            in_place: 0,
        })
    }

    #[inline]
    pub(crate) fn start_round(&mut self, round: &Round<'_>) -> Result {
        (self.large, self.in_place) = (Large::Undecided, 0);
        match &mut self.discard {
            Some(discard) => discard.start_round(round),
            None => Ok(()),
        }
    }

    /// Clears [`Obstacle::Large`] for this round. After an error, no large folio moves in it.
    pub(crate) fn admit_large(&mut self, verdict: Result) {
        self.large = verdict.map_or_else(Large::Refuse, |()| Large::Move);
    }

    /// Has each window look whether the full `node` has a page free, until it has.
    pub(crate) fn watch_full(&mut self, node: Node) {
        self.no_room = Some(node);
    }

    /// Returns how many entries of this round were found on their target.
    pub(crate) fn in_place(&self) -> usize {
        self.in_place
    }

    /// Deals with a window of entries from `first` on, under one hold of the mmap lock. Returns the
    /// entry at which it stopped, and what stands in that one's way.
    #[inline(never)] // Its locals must not stay on the stack under reclaim.
    pub(crate) fn window(
        &mut self,
        caller: &mut Caller,
        round: &mut Round<'_>,
        queues: &mut Queues<'_>,
        patience: &Patience,
        failures: &mut Failures,
        first: Entry,
    ) -> Result<(Entry, Option<Obstacle>)> {
        let mut left = round.window(first);
        let mut stop = (left.end, None);
        let (mut targets, mut recent) = (Targets::default(), Recent::EMPTY);
        queues.tidy()?;
        self.no_room = self.no_room.filter(|&node| !caller.finds_room(node, false));

        let mut guard = caller.read()?;
        let mut walker = guard.walker();
        while let Some(entry) = left.next() {
            let Some((addr, id)) = round.open(entry)? else {
                continue;
            };
            let step = match (targets.check(id), recent.twin(&round.inputs, addr, id)?) {
                (Err(error), _) => Step::failed(error),
                (Ok(node), Some(twin)) => repeat(round, queues, entry..left.start, node, twin)?,
                (Ok(node), None) => match walker.lookup(addr) {
                    Err(NoFolio::Migrating) => Step::unavailable(patience.for_migrating()),
                    Err(NoFolio::Unmovable) => Step::failed(EFAULT),
                    Err(NoFolio::Absent) => match patience.for_absent(&mut walker, addr) {
                        Ok(remedy) => Step::Blocked(Obstacle::Unavailable(remedy)),
                        Err(error) => Step::failed(error),
                    },
                    Ok(folio) if folio.nr_pages() > 1 && matches!(self.large, Large::Undecided) => {
                        Step::Blocked(Obstacle::Large(folio.nr_pages() as u32))
                    }
                    Ok(folio) => {
                        if folio.nr_pages() > 1 {
                            left.start = round.end_of_folio(left.clone(), &folio, id)?;
                        }
                        let entries = entry..left.start;
                        let run = Run {
                            entries,
                            addr,
                            node,
                        };
                        let step = self.admit(round, queues, patience, failures, &folio, run)?;
                        if folio.is_private_page() {
                            recent.note(entry, addr, step.leader())?;
                        }
                        step
                    }
                },
            };
            let entries = entry..left.start;
            match step {
                Step::Queued(_) => {}
                Step::InPlace => {
                    self.in_place = self.in_place.wrapping_add(entries.len());
                    round.statuses.set(entries, State::Done(id))?;
                }
                Step::Failed(errno) => round.statuses.set(entries, State::Done(errno))?,
                Step::Blocked(obstacle) => {
                    stop = (entry, Some(obstacle));
                    break;
                }
            }
        }
        drop(walker);
        drop(guard);

        queues.unlink()?;
        Ok(stop)
    }

    /// Queues `run` if its `folio` has to move and can.
    #[inline]
    fn admit(
        &self,
        round: &Round<'_>,
        queues: &mut Queues<'_>,
        patience: &Patience,
        failures: &mut Failures,
        folio: &MappedFolio<'_>,
        Run {
            entries,
            addr,
            node,
        }: Run,
    ) -> Result<Step> {
        // This comes first because a queued folio is not where it is going to be.
        if let Some((leader, target)) = queues.leader_of(folio.id())? {
            if target != node {
                return Ok(Step::Blocked(Obstacle::Queue(target)));
            }
            queues.follow(entries, node, leader)?;
            return Ok(Step::Queued(leader));
        }

        if folio.nid() == node.id() {
            return Ok(Step::InPlace);
        }
        if let Some(error) = self.rights.refusal(folio) {
            return Ok(Step::failed(error));
        }
        let had = round.statuses.setbacks(entries.start)?;
        let alone = match self.large {
            _ if folio.nr_pages() == 1 => had != Setbacks::NONE && self.may_wait,
            Large::Refuse(error) => return Ok(Step::failed(error)),
            _ => match failures.of(folio, node)? {
                Some(errno) => return Ok(Step::Failed(errno)),
                None => had != Setbacks::NONE || self.large_goes_alone(folio),
            },
        };
        if self.no_room == Some(node) && !folio.is_hugetlb() {
            return Ok(Step::failed(ENOMEM));
        }
        if let Some(other) = queues.in_the_way(folio.nr_pages(), alone, node) {
            return Ok(Step::Blocked(Obstacle::Queue(other)));
        }

        // Another attempt is in vain for as long as that reference stays.
        if had.has(Setback::Referenced) && folio.is_held() {
            let remedy = patience.for_referenced(folio);
            if remedy.is_none() && folio.nr_pages() > 1 {
                failures.add(folio, node, EBUSY.to_errno())?;
            }
            return Ok(Step::unavailable(remedy));
        }
        let Some(isolated) = folio.isolate() else {
            return Ok(Step::unavailable(patience.for_unisolated(folio)));
        };
        let mut item = Move::new(isolated, addr, alone);
        if let Some(discard) = &self.discard {
            if let Some(start) = discard.start_of(folio)? {
                item.give_up_contents(start);
            }
        }
        queues.lead(entries, node, item).map(Step::Queued)
    }

    /// Returns whether the large `folio` must be the only one that the call holds from its first
    /// attempt on. Any folio must be if a later one may wait, or may split it.
    ///
    /// Only then may its allocation compact the target. Compaction waits while too many of a node's
    /// pages are isolated, so calls that held whole batches could wait for each other for ever.
    /// Batching would gain little: a huge or discarded folio has a TLB flush of its own anyway.
    fn large_goes_alone(&self, folio: &MappedFolio<'_>) -> bool {
        folio.is_hugetlb() || folio.nr_pages() >= HUGE_PAGES || self.discard.is_some()
    }
}

/// Gives `entries` the fate of `twin`, which named the same page and target in this window.
#[inline]
fn repeat(
    round: &Round<'_>,
    queues: &mut Queues<'_>,
    entries: Range<Entry>,
    node: Node,
    twin: Twin,
) -> Result<Step> {
    if let Some(leader) = twin.leader {
        queues.follow(entries, node, leader)?;
        return Ok(Step::Queued(leader));
    }
    match round.statuses.get(twin.entry())? {
        State::Done(status) if status == node.id() => Ok(Step::InPlace),
        State::Done(errno) => Ok(Step::Failed(errno)),
        _ => Err(BUG),
    }
}
