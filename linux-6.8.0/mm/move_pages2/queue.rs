// SPDX-License-Identifier: GPL-2.0

//! The folios that wait for migration, in one queue for each target.
//!
//! A queue is a batch of isolated folios, each tagged with its entries. The call starts with one,
//! and adds another whenever all are in use for other targets.

use crate::{
    errors::{if_memory, BUG},
    order,
    repeats::{Leader, Repeats},
    round::{Entry, Round},
    state::State,
};
use core::ops::Range;
use kernel::{
    error::Result,
    pagemove::{
        table_of, AddressSpace, Arena, Batch, Batches, Counts, MappedFolio, Method, Move, Node,
        Outcome, Spares, Task, WaitPermit,
    },
};

/// What keeps the queues from taking an entry. It is dealt with once no lock is held.
#[derive(Clone, Copy)]
pub(crate) enum Need {
    /// The queue with this number must be migrated first.
    Migration(usize),
    /// Each queue is in use for another target.
    Queue,
    /// The folio may be queued already, and there is no table to look it up in.
    Repeats,
}

/// The entries that a migration has left in the tried state.
pub(crate) struct Tried {
    /// A range that holds all of them.
    pub(crate) entries: Range<Entry>,
    /// A large folio may have failed.
    pub(crate) large_failure: bool,
}

/// Dropping this puts back every folio that is still queued.
///
/// An entry may be queued a second time only after all queues have been migrated.
pub(crate) struct Queues<'a> {
    batches: Batches<'a>,
    repeats: Option<Repeats>,
    /// The folio that was queued last goes alone.
    closed: bool,
    method: &'a Method,
    /// The most entries in a round.
    round_len: usize,
}

impl<'a> Queues<'a> {
    #[inline]
    pub(crate) fn new(batches: Batches<'a>, method: &'a Method, round_len: usize) -> Self {
        Self {
            batches,
            repeats: None,
            closed: false,
            method,
            round_len,
        }
    }

    /// Adds a queue.
    #[inline]
    pub(crate) fn add(&mut self, arena: &mut Arena<'a>, task: &mut Task) -> Result {
        self.batches
            .add(arena, task, self.method.batch.min(self.round_len))
    }

    /// Lends the permit to wait, if nothing is queued.
    #[inline]
    pub(crate) fn permit(&mut self) -> Option<&mut WaitPermit> {
        self.batches.permit()
    }

    /// Returns the number of a queue that is not empty.
    #[inline]
    pub(crate) fn any(&self) -> Option<usize> {
        match self.batches.in_use() {
            0 => None,
            _ => self.find(|batch| batch.node().is_some()),
        }
    }

    #[inline(always)]
    fn find(&self, wanted: impl Fn(&Batch<'_>) -> bool) -> Option<usize> {
        (0..self.batches.len()).find(|&queue| self.batches.get(queue).is_some_and(&wanted))
    }

    /// Lets `entries` follow an earlier entry, if that has queued the isolated `folio` for `node`.
    /// Returns whether one has.
    #[inline]
    pub(crate) fn follow(
        &mut self,
        round: &Round<'_>,
        folio: &MappedFolio<'_>,
        entries: Range<Entry>,
        node: Node,
    ) -> Result<Result<bool, Need>> {
        let Some(repeats) = &mut self.repeats else {
            return Ok(self.any().map_or(Ok(false), |_| Err(Need::Repeats)));
        };
        let Some(leader) = repeats.leader_of(round, folio.id())? else {
            return Ok(Ok(false));
        };
        let queue = leader.queue as usize;
        if self.batches.get(queue).ok_or(BUG)?.node() != Some(node) {
            return Ok(Err(Need::Migration(queue)));
        }
        repeats.follow(entries, leader).map(|()| Ok(true))
    }

    /// Returns the number of the queue that can take `nr_pages` for `node`. A folio that goes
    /// `alone` must be the only one in all queues.
    #[inline(always)]
    pub(crate) fn choose(&self, node: Node, nr_pages: usize, alone: bool) -> Result<usize, Need> {
        if let Some(queue) = (alone || self.closed).then(|| self.any()).flatten() {
            return Err(Need::Migration(queue));
        }
        let own = self.find(|batch| batch.node() == Some(node));
        match own.and_then(|queue| Some((queue, self.batches.get(queue)?.nr_pages()))) {
            Some((queue, has)) if has.wrapping_add(nr_pages) <= self.method.batch => Ok(queue),
            Some((queue, _)) => Err(Need::Migration(queue)),
            None => self.find(|batch| batch.node().is_none()).ok_or(Need::Queue),
        }
    }

    /// Isolates `folio` into the `queue` that was chosen for it. Returns false if it can't be.
    #[inline(always)]
    pub(crate) fn push(
        &mut self,
        queue: usize,
        folio: &MappedFolio<'_>,
        node: Node,
        how: Move,
    ) -> Result<bool> {
        let (entry, alone) = (how.tag.start, how.alone);
        let isolated = self.batches.isolate(queue, folio, node, how);
        if !isolated.map_err(|_| BUG)? {
            return Ok(false);
        }
        self.closed = alone;
        if let Some(repeats) = &mut self.repeats {
            let queue = queue as u32;
            repeats.lead(folio.id(), Leader { entry, queue })?;
        }
        Ok(true)
    }

    /// Takes the folios that were queued since the last time off their LRU lists.
    #[inline]
    pub(crate) fn finish_isolating(&mut self) {
        self.batches.finish_isolating();
    }

    /// Meets `need` if it can. If not, returns the queue that is to be migrated instead. So lack of
    /// memory only makes a batch shorter.
    #[inline(never)] // Its temporaries must not stay on the stack under reclaim.
    pub(crate) fn meet(&mut self, task: &mut Task, need: Need) -> Result<Option<usize>> {
        let met = match need {
            Need::Migration(queue) => return Ok(Some(queue)),
            Need::Queue => self.add(&mut Arena::new(&mut []), task),
            Need::Repeats => self.list_leaders(task),
        };
        Ok(if_memory(met)?.map_or_else(|| self.any(), |()| None))
    }

    #[inline]
    fn list_leaders(&mut self, task: &mut Task) -> Result {
        let repeats = Repeats::new(task, self.round_len, Node::possible())?;
        let repeats = self.repeats.insert(repeats);
        for (queue, batch) in (0..u32::MAX).zip(self.batches.iter()) {
            for pair in batch.pairs() {
                let entry = pair.tag().start;
                repeats.lead(pair.id().ok_or(BUG)?, Leader { entry, queue })?;
            }
        }
        Ok(())
    }

    /// Migrates `queue` and empties it. Each of its entries is then placed or tried.
    #[inline]
    pub(crate) fn migrate(
        &mut self,
        task: &mut Task,
        space: &AddressSpace,
        round: &mut Round<'_>,
        queue: usize,
        spares: Option<&mut Spares>,
        counts: &mut Counts,
    ) -> Result<(Node, Tried)> {
        if !round.in_order && self.batches.get(queue).ok_or(BUG)?.pairs().len() > order::MANY {
            if_memory(self.group_by_table(task, queue))?;
        }
        (self.batches).migrate(task, space, queue, self.method, spares, counts)?;

        let batch = self.batches.get(queue).ok_or(BUG)?;
        let node = batch.node().ok_or(BUG)?;
        let has_large = batch.nr_pages() > batch.pairs().len();
        let (mut first, mut end, mut failed) = (Entry::MAX, 0, false);
        let mut record = |round: &mut Round<'_>, entries: Range<Entry>, outcome: Outcome| {
            let mut state = State(node.id());
            if outcome != Outcome::Moved {
                (first, end) = (first.min(entries.start), end.max(entries.end));
                failed |= outcome != Outcome::ProbablyMoved;
                state = round.state(entries.start)?.after_attempt(outcome, state.0);
            }
            round.set(entries, state)
        };
        for pair in batch.pairs() {
            record(round, pair.tag(), pair.outcome().ok_or(BUG)?)?;
        }
        self.batches.clear(task, queue);

        let idle = self.batches.in_use() == 0;
        if let Some(repeats) = &mut self.repeats {
            while let Some((entries, leader)) = repeats.pop(queue)? {
                let outcome = round.state(leader)?.outcome();
                record(round, entries, outcome.unwrap_or(Outcome::Moved))?;
            }
            if idle {
                repeats.clear()?;
            }
        }
        let tried = Tried {
            entries: first..end,
            large_failure: failed && has_large,
        };
        Ok((node, tried))
    }

    /// A round with several targets must be scanned in its order, but a queue can move in any.
    #[inline(never)] // Its temporaries must not stay on the stack under reclaim.
    fn group_by_table(&mut self, task: &mut Task, queue: usize) -> Result {
        let pairs = self.batches.get(queue).ok_or(BUG)?.pairs();
        let tables = pairs.iter().map(|pair| table_of(pair.addr()));
        if !order::is_shuffled(tables.clone()) {
            return Ok(());
        }
        let mut order = order::group(task, pairs.len(), tables.zip(0..u32::MAX))?;
        order::swap_into_order(&mut order, |a, b| self.batches.swap(queue, a, b))
    }
}
