// SPDX-License-Identifier: GPL-2.0

//! Migrating one target's queue.

use crate::{
    outcome::Judge,
    queue::{Queues, Taken},
    request::Request,
    round::{Entry, BUG},
};
use core::ops::Range;
use kernel::{
    error::Result,
    pagemove::{
        Alone, Arena, Caller, Direct, FixedVec, List, Live, Move, Node, Outcome, Replace, Shmem,
        Way, WINDOW,
    },
};

pub(crate) struct Flush<'a> {
    batch: FixedVec<'a, Move>,
    live: Option<Live<'a>>,
    shmem: Shmem,
    alone: Alone,
    list: List,
}

impl<'a> Flush<'a> {
    #[inline]
    pub(crate) fn new(
        arena: &mut Arena<'a>,
        caller: &mut Caller,
        request: &Request,
    ) -> Result<Self> {
        let (wait, batch) = (request.wait, request.batch);
        // What was populated must not turn into the zero page again.
        let keep_zeroes = request.populate;
        let capacity = batch.min(request.count);
        let live = request.live.then(|| Live::new(arena, caller, capacity));
        Ok(Self {
            live: live.transpose()?,
            batch: arena.vec(caller, capacity)?,
            shmem: Shmem::new(capacity),
            alone: Alone { wait, keep_zeroes },
            list: List { batch, keep_zeroes },
        })
    }

    /// Returns how many base pages have moved without being unmapped.
    pub(crate) fn moved_live(&self) -> usize {
        self.live.as_ref().map_or(0, Live::moved)
    }

    /// Migrates the queue of the `judge`'s node, and has it answer each of the entries.
    #[inline]
    pub(crate) fn run(
        &mut self,
        caller: &mut Caller,
        direct: &mut Direct<'_>,
        queues: &mut Queues<'_>,
        judge: &mut Judge<'_, '_>,
    ) -> Result {
        caller.checkpoint()?;
        self.batch.truncate(0);
        let mut jobs = queues.take(judge.node, &mut self.batch)?;
        self.migrate(caller, direct, judge.node)?;

        let mut unsure = self.next_unsure(&mut jobs, judge)?;
        let failed = |item: &Move| {
            matches!(
                item.outcome(),
                Some(Outcome::MaybeBusy | Outcome::MaybeNoRoom)
            )
        };
        if unsure.is_some() && self.batch.iter().any(failed) {
            judge.expect_failures(caller)?;
        }
        while unsure.is_some() {
            caller.checkpoint()?;
            let mut guard = caller.read()?;
            let mut walker = guard.walker();
            let mut room = WINDOW;
            while let Some((entries, outcome)) = unsure.clone() {
                // A job lies within one window of the scan, so the first always fits.
                let Some(left) = room.checked_sub(entries.len()) else {
                    break;
                };
                room = left;
                judge.verify(&mut walker, entries, outcome)?;
                unsure = self.next_unsure(&mut jobs, judge)?;
            }
        }
        Ok(())
    }

    /// Offers the batch to the way that was asked for, and then to the others, the cheapest first.
    /// The last takes all that is left.
    #[inline]
    fn migrate(&mut self, caller: &mut Caller, direct: &mut Direct<'_>, node: Node) -> Result {
        let moves = &mut *self.batch;
        let left = match &mut self.live {
            Some(live) => live.migrate(caller, moves, node)?,
            None => true,
        };
        let left = left
            && direct.migrate(caller, moves, node)?
            && self.shmem.migrate(caller, moves, node)?
            && Replace.migrate(caller, moves, node)?
            && self.alone.migrate(caller, moves, node)?
            && self.list.migrate(caller, moves, node)?;
        if left {
            return Err(BUG);
        }
        Ok(())
    }

    /// Answers the `jobs` that are known to have moved, and returns the first that is not.
    #[inline(always)]
    fn next_unsure(
        &self,
        jobs: &mut Taken<'_>,
        judge: &mut Judge<'_, '_>,
    ) -> Result<Option<(Range<Entry>, Outcome)>> {
        while let Some((entries, place)) = jobs.next()? {
            match place.of(&self.batch)?.outcome().ok_or(BUG)? {
                Outcome::Moved => judge.arrived(entries)?,
                outcome => return Ok(Some((entries, outcome))),
            }
        }
        Ok(None)
    }
}
