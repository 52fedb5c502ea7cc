// SPDX-License-Identifier: GPL-2.0

//! Migrating one target's queue, and finding out what became of each entry.

use crate::{
    queue::{Queues, Taken},
    request::Request,
    round::{Entry, Inputs, Setback, BUG},
};
use core::ops::Range;
use kernel::{
    error::{
        code::{EBUSY, EFAULT, ENOENT, ENOMEM},
        Error, Result,
    },
    pagemove::{
        Alone, Arena, Caller, Direct, FixedVec, List, Live, MappedFolio, Move, NoFolio, Node,
        Outcome, Replace, Shmem, Walker, Way, WINDOW,
    },
};

/// What became of an entry.
#[derive(Clone, Copy)]
pub(crate) enum Fate {
    Arrived,
    /// Another attempt would fare no better.
    Failed(Error),
    /// Another attempt might.
    Missed(Setback),
}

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
        let capacity = batch.min(request.count);
        let live = request.live.then(|| Live::new(arena, caller, capacity));
        Ok(Self {
            live: live.transpose()?,
            batch: arena.vec(caller, capacity)?,
            shmem: Shmem::new(capacity),
            alone: Alone { wait },
            list: List { batch },
        })
    }

    /// Returns how many base pages have moved without being unmapped.
    pub(crate) fn moved_live(&self) -> usize {
        self.live.as_ref().map_or(0, Live::moved)
    }

    /// Migrates the queue of `node`, and gives `report` the fate of each of its entries.
    #[inline]
    pub(crate) fn run(
        &mut self,
        caller: &mut Caller,
        direct: &mut Direct<'_>,
        queues: &mut Queues<'_>,
        node: Node,
        inputs: &Inputs<'_>,
        mut report: impl FnMut(Range<Entry>, Fate) -> Result,
    ) -> Result {
        caller.checkpoint()?;
        self.batch.truncate(0);
        let mut jobs = queues.take(node, &mut self.batch)?;
        self.migrate(caller, direct, node)?;

        let mut unsure = self.next_unsure(&mut jobs, &mut report)?;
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
                verify(&mut walker, inputs, entries, outcome, node, &mut report)?;
                unsure = self.next_unsure(&mut jobs, &mut report)?;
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

    /// Reports the `jobs` that are known to have moved, and returns the first that is not.
    #[inline(always)]
    fn next_unsure(
        &self,
        jobs: &mut Taken<'_>,
        report: &mut impl FnMut(Range<Entry>, Fate) -> Result,
    ) -> Result<Option<(Range<Entry>, Outcome)>> {
        while let Some((entries, place)) = jobs.next()? {
            match place.of(&self.batch)?.outcome().ok_or(BUG)? {
                Outcome::Moved => report(entries, Fate::Arrived)?,
                outcome => return Ok(Some((entries, outcome))),
            }
        }
        Ok(None)
    }
}

/// Asks the page tables where the `entries` of one job are.
#[inline]
fn verify(
    walker: &mut Walker<'_>,
    inputs: &Inputs<'_>,
    mut entries: Range<Entry>,
    outcome: Outcome,
    node: Node,
    report: &mut impl FnMut(Range<Entry>, Fate) -> Result,
) -> Result {
    while let Some(entry) = entries.next() {
        let (addr, _) = inputs.get(entry)?;
        let found = walker.lookup(addr);
        found.iter().for_each(MappedFolio::keep_whole);
        if let (Ok(folio), false) = (&found, entries.is_empty()) {
            let span = folio.huge_entry().unwrap_or(folio.span());
            if inputs.addrs(&entries)?.iter().all(|at| span.contains(at))
                && (folio.huge_entry().is_some() || folio.fills_span())
            {
                entries.start = entries.end;
            }
        }
        let mut fate = judge(found, outcome, node);
        // Any move may have dropped a shared page table. The scan maps the page again.
        let absent = matches!(fate, Fate::Failed(error) if error == ENOENT);
        if absent && walker.vma(addr).is_some_and(|vma| vma.shares_table()) {
            fate = Fate::Missed(Setback::Busy);
        }
        report(entry..entries.start, fate)?;
    }
    Ok(())
}

/// Judges an attempt by what is `found` afterwards.
#[inline]
fn judge(found: Result<MappedFolio<'_>, NoFolio>, outcome: Outcome, node: Node) -> Fate {
    match (found, outcome) {
        (Ok(folio), _) if folio.nid() == node.id() => Fate::Arrived,
        (Err(NoFolio::Unmovable), _) => Fate::Failed(EFAULT),
        (Err(NoFolio::Absent), _) => Fate::Failed(ENOENT),
        (Ok(folio), _) if !folio.can_ever_move() => Fate::Failed(EBUSY),
        // The allocator also refuses a node that has left the cpuset meanwhile.
        (Ok(_), Outcome::MaybeNoRoom) => {
            Fate::Failed(Node::target(node.id()).err().unwrap_or(ENOMEM))
        }
        (_, Outcome::ProbablyMoved) => Fate::Missed(Setback::Strayed),
        (Ok(folio), _) if folio.is_locked() || folio.is_under_writeback() => {
            Fate::Missed(Setback::Locked)
        }
        _ => Fate::Missed(Setback::Busy),
    }
}
