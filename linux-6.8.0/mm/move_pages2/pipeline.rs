// SPDX-License-Identifier: GPL-2.0

//! Taking each round from its source to its statuses, and clearing the scan's obstacles on the way.

use crate::{
    discard::Discard,
    errors::BUG,
    exchange,
    large::{Large, POSTPONED},
    populate::populate,
    queue::Queues,
    recheck::recheck,
    request::Request,
    round::{Entry, Round},
    scan::{Obstacle, Scan},
    source::Source,
    state::State,
    verify::verify,
};
use kernel::{
    bindings::move_pages2_tally as Tally,
    error::Result,
    pagemove::{
        AddressSpace, Arena, Batches, Counts, Node, Spares, Task, WaitPermit, TABLE_PAGES, WINDOW,
    },
};

/// Moves the pages of all entries of `source`, and counts what became of them in `tally`.
#[inline(never)] // Together with the arena, its locals would make too large a frame.
pub(crate) fn run<'a>(
    arena: &mut Arena<'a>,
    task: &mut Task,
    permit: &'a mut WaitPermit,
    request: &'a Request<'a>,
    source: &mut impl Source,
    round: &mut Round<'a>,
    tally: &mut Tally,
) -> Result {
    let own_memory;
    let batches = Batches::new(arena, task, permit, request.round_len.min(Node::possible()))?;
    let mut pipeline = Pipeline {
        queues: Queues::new(batches, &request.method, request.round_len),
        scan: Scan::new(request),
        large: Large::default(),
        spares: None,
    };
    pipeline.queues.add(arena, task)?;
    if request.discard {
        own_memory = source.own_memory();
        pipeline.scan.discard = Some(Discard::new(task, request, own_memory.as_ref())?);
    }
    while !round.is_last {
        let permit = pipeline.queues.permit().ok_or(BUG)?;
        source.read(task, permit, round)?;
        let populated = match request.populate {
            true => populate(task, permit, request, round)?,
            false => 0,
        };
        if let Some(discard) = &mut pipeline.scan.discard {
            discard.start_round()?;
            source.give_up(round, discard)?;
        }
        let nr_pages = match round.len() as usize > WINDOW {
            true => first_block(task, request.space, round)?,
            false => TABLE_PAGES,
        };
        round.group(task, nr_pages)?;
        pipeline.place(task, round, tally)?;

        if round.states.iter().any(|&raw| State(raw).has_failed()) {
            recheck(task, request.space, round)?;
        }
        let permit = pipeline.queues.permit().ok_or(BUG)?;
        round.ungroup()?;
        source.write(task, permit, round, tally)?;

        if !round.is_last && round.states.iter().any(|&raw| State(raw).is_placed()) {
            pipeline.large.remember(round);
        }
        tally.populated = tally.populated.wrapping_add(populated);
    }
    Ok(())
}

/// Returns how many neighbouring pages gain from being scanned together, to judge by the first
/// entry: those of its large folio, or else those of a page table. A short round would not repay
/// the lookup.
#[inline(never)] // A short call should not pay for its frame.
fn first_block(task: &mut Task, space: &AddressSpace, round: &Round<'_>) -> Result<usize> {
    let mut guard = space.read(task)?;
    let mut walker = guard.walker();
    Ok(match walker.lookup(round.get(0)?.0) {
        Ok(folio) if folio.is_large() => folio.nr_pages(),
        _ => TABLE_PAGES,
    })
}

/// How far to go in a round.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Until {
    End,
    LargeFolio,
}

pub(crate) struct Pipeline<'a, 'b> {
    pub(crate) scan: Scan<'b>,
    pub(crate) queues: Queues<'a>,
    pub(crate) large: Large<'a>,
    /// Only while pages trade places.
    pub(crate) spares: Option<Spares>,
}

impl Pipeline<'_, '_> {
    /// Answers each open entry of `round`. On success the queues are empty.
    #[inline]
    fn place(&mut self, task: &mut Task, round: &mut Round<'_>, tally: &mut Tally) -> Result {
        self.scan.start_round();
        self.large.start_round();
        match self.scan.request.exchange {
            true => exchange::place(self, task, round, tally),
            false => self
                .carry_out(task, round, Until::End, &mut tally.ways)
                .map(drop),
        }
    }

    /// Answers open entries in their order, and returns whether it has come to the end. On success
    /// the queues are empty.
    #[inline(always)] // A short call would pay for its frame.
    pub(crate) fn carry_out(
        &mut self,
        task: &mut Task,
        round: &mut Round<'_>,
        until: Until,
        counts: &mut Counts,
    ) -> Result<bool> {
        let mut next = 0;
        while next < round.len() {
            let stop = self.scan.window(task, round, &mut self.queues, next)?;
            let obstacle = self.scan.obstacle.take();
            if stop != next {
                self.scan.waits.progress();
            }
            next = stop;

            // Which queue to migrate, and whether all others are due too.
            let due = match obstacle {
                Some(Obstacle::Queues(need)) => self.queues.meet(task, need)?.map(|it| (it, false)),
                Some(Obstacle::Unavailable(remedy)) if !remedy.needs_permit() => None,
                None if stop < round.len() => None,
                _ => self.queues.any().map(|queue| (queue, true)),
            };
            let again = match due {
                Some((queue, all)) => self.migrate(task, round, queue, all, counts)?,
                None => None,
            };

            match (again, obstacle) {
                // These are scanned again before anything later, which keeps the order.
                (Some(first), _) => next = next.min(first),
                (None, Some(Obstacle::Unavailable(remedy))) => {
                    let (space, permit) = (self.scan.request.space, self.queues.permit());
                    (self.scan.waits).apply(task, permit, space, remedy, round.get(stop)?.0)?;
                }
                (None, Some(Obstacle::Large(_))) if until == Until::LargeFolio => return Ok(false),
                (None, Some(Obstacle::Large(nr_pages))) => {
                    let permit = self.queues.permit().ok_or(BUG)?;
                    (self.large).prepare(task, permit, &mut self.scan, round, &mut next)?;
                    if nr_pages as usize != TABLE_PAGES && round.group(task, nr_pages as usize)? {
                        next = 0;
                    }
                }
                _ => {}
            }
            if next == round.len() && self.large.was_surveyed() {
                next = round.reopen(0, POSTPONED)?;
            }
            if next < round.len() || !round.is_last {
                task.checkpoint()?;
            }
        }
        Ok(true)
    }

    /// Migrates `queue`. Goes on with the others if `all` are due, or if an entry is to be tried
    /// again. Returns the first such entry.
    #[inline(always)]
    fn migrate(
        &mut self,
        task: &mut Task,
        round: &mut Round<'_>,
        mut queue: usize,
        all: bool,
        counts: &mut Counts,
    ) -> Result<Option<Entry>> {
        let (scan, mut again) = (&mut self.scan, None);
        let space = scan.request.space;
        loop {
            let spares = self.spares.as_mut();
            let (node, tried) = self
                .queues
                .migrate(task, space, round, queue, spares, counts)?;
            scan.waits.forget_drains();
            if task.found_full(node) && self.spares.is_none() {
                scan.no_room = Some(node);
            }
            if !tried.entries.is_empty() {
                let first = verify(task, space, round, &mut scan.failures, node, tried)?;
                again = again.into_iter().chain(first).min();
            }
            match self.queues.any().filter(|_| all || again.is_some()) {
                Some(other) => queue = other,
                None => return Ok(again),
            }
            task.checkpoint()?;
        }
    }
}
