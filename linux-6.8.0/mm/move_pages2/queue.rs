// SPDX-License-Identifier: GPL-2.0

//! The entries that wait for migration, in one queue for each target.

use crate::{
    index::{Index, Slot, FOR_FOLIOS},
    order::{GROUPS, MANY_TURNS},
    request::Request,
    round::{table_of, Entry, BUG},
};
use core::{mem, ops::Range};
use kernel::{
    error::Result,
    pagemove::{Arena, Caller, FixedVec, FolioId, IsolatedFolio, Move, Node},
};

/// Names the job that queued a folio, until its queue is taken.
#[derive(Clone, Copy)]
pub(crate) struct Leader(Slot);

enum Role {
    /// The job is the first to name its folio.
    Leads(Move),
    /// It was, and its move has gone to this place in a batch.
    Led(Slot),
    /// It shares the outcome of an earlier job.
    Follows(Leader),
}

/// Neighbouring entries that send one folio to one node.
struct Job {
    role: Role,
    entries: Range<Entry>,
    node: Node,
    next: Option<Slot>,
}

/// Jobs that are linked through [`Job::next`].
#[derive(Clone, Copy)]
struct Chain {
    head: Slot,
    tail: Slot,
}

impl Chain {
    #[inline]
    fn of(job: Slot) -> Self {
        Self {
            head: job,
            tail: job,
        }
    }

    #[inline]
    fn extend(&mut self, jobs: &mut [Job], other: Self) -> Result {
        mem::replace(&mut self.tail, other.tail).of_mut(jobs)?.next = Some(other.head);
        Ok(())
    }

    fn join(chain: &mut Option<Self>, jobs: &mut [Job], other: Self) -> Result {
        match chain {
            Some(chain) => chain.extend(jobs, other)?,
            None => *chain = Some(other),
        }
        Ok(())
    }

    /// Brings the folios of each page table together, so that they share its lock.
    #[inline(never)] // Its table must not stay on the stack under reclaim.
    fn by_table(self, jobs: &mut [Job]) -> Result<Self> {
        let mut groups = [None; GROUPS];
        let mut next = Some(self.head);
        while let Some(slot) = next {
            let job = slot.of_mut(jobs)?;
            next = job.next.take();
            let group = match &job.role {
                Role::Leads(item) => groups.get_mut(table_of(item.addr()) % GROUPS),
                _ => groups.last_mut(),
            };
            Self::join(group.ok_or(BUG)?, jobs, Self::of(slot))?;
        }

        let mut all = None;
        for group in groups.iter().flatten() {
            Self::join(&mut all, jobs, *group)?;
        }
        all.ok_or(BUG)
    }
}

struct Queue {
    node: Node,
    chain: Chain,
    nr_pages: usize,
    /// It holds a folio that goes alone.
    closed: bool,
    /// The page table of the last folio, and how often that of the next was an earlier one.
    table: usize,
    turns: usize,
}

/// Dropping this puts back every folio that is still queued.
///
/// An entry may be queued a second time only after all queues have been taken.
pub(crate) struct Queues<'a> {
    /// All jobs since the queues were last empty.
    jobs: FixedVec<'a, Job>,
    /// How many of those have had their folios unlinked.
    unlinked: usize,
    leaders: Index<'a, Leader>,
    /// The queues that are not empty.
    queues: FixedVec<'a, Queue>,
    batch: usize,
}

impl<'a> Queues<'a> {
    #[inline]
    pub(crate) fn new(
        arena: &mut Arena<'a>,
        caller: &mut Caller,
        request: &Request,
    ) -> Result<Self> {
        let len = request.round_len;
        Ok(Self {
            jobs: arena.vec(caller, len)?,
            unlinked: 0,
            leaders: Index::new(arena, caller, len, FOR_FOLIOS)?,
            queues: arena.vec(caller, len.min(Node::possible()))?,
            batch: request.batch,
        })
    }

    /// Returns the job that has queued `folio`, and for which node.
    #[inline]
    pub(crate) fn leader_of(&self, folio: FolioId) -> Result<Option<(Leader, Node)>> {
        let Some(leader) = self.leaders.get(folio.0)? else {
            return Ok(None);
        };
        let job = leader.0.of(&self.jobs)?;
        Ok(matches!(job.role, Role::Leads(_)).then_some((leader, job.node)))
    }

    /// Returns a queue that must be flushed before `nr_pages` more may wait for `node`.
    #[inline(always)]
    pub(crate) fn in_the_way(&self, nr_pages: usize, alone: bool, node: Node) -> Option<Node> {
        let blocks = |queue: &&Queue| {
            let overfull = || queue.nr_pages.saturating_add(nr_pages) > self.batch;
            queue.node == node && overfull() || alone || queue.closed
        };
        self.queues.iter().find(blocks).map(|queue| queue.node)
    }

    /// Queues `entries` as the first to name the folio of `item`.
    #[inline(always)]
    pub(crate) fn lead(
        &mut self,
        entries: Range<Entry>,
        node: Node,
        mut item: Move,
    ) -> Result<Leader> {
        let (table, alone) = (table_of(item.addr()), item.is_alone());
        let folio = item.folio().ok_or(BUG)?;
        let (id, nr_pages) = (folio.id(), folio.nr_pages());

        let (job, queue) = self.append(entries, node, Role::Leads(item))?;
        queue.nr_pages = queue.nr_pages.wrapping_add(nr_pages);
        queue.closed = alone;
        let turned = table < mem::replace(&mut queue.table, table);
        queue.turns = queue.turns.wrapping_add(usize::from(turned));
        self.leaders.insert(id.0, Leader(job))?;
        Ok(Leader(job))
    }

    /// Queues `entries` to share the outcome of `leader`, which waits for `node` too.
    #[inline]
    pub(crate) fn follow(&mut self, entries: Range<Entry>, node: Node, leader: Leader) -> Result {
        self.append(entries, node, Role::Follows(leader)).map(drop)
    }

    #[inline(always)]
    fn append(
        &mut self,
        entries: Range<Entry>,
        node: Node,
        role: Role,
    ) -> Result<(Slot, &mut Queue)> {
        let job = Job {
            role,
            entries,
            node,
            next: None,
        };
        let job = Slot::push(&mut self.jobs, job)?;
        if let Some(at) = self.find(node) {
            let queue = self.queues.get_mut(at).ok_or(BUG)?;
            queue.chain.extend(&mut self.jobs, Chain::of(job))?;
            return Ok((job, queue));
        }
        let queue = Queue {
            node,
            chain: Chain::of(job),
            nr_pages: 0,
            closed: false,
            table: 0,
            turns: 0,
        };
        let queue = Slot::push(&mut self.queues, queue)?;
        Ok((job, queue.of_mut(&mut self.queues)?))
    }

    #[inline(always)]
    fn find(&self, node: Node) -> Option<usize> {
        for (at, queue) in (0..usize::MAX).zip(self.queues.iter()) {
            if queue.node == node {
                return Some(at);
            }
        }
        None
    }

    /// Forgets the jobs that are over, if all are.
    #[inline]
    pub(crate) fn tidy(&mut self) -> Result {
        if self.queues.is_empty() {
            self.jobs.truncate(0);
            self.unlinked = 0;
            self.leaders.clear()?;
        }
        Ok(())
    }

    /// Finishes isolating the folios that were queued since the last time.
    #[inline]
    pub(crate) fn unlink(&mut self) -> Result {
        let first = mem::replace(&mut self.unlinked, self.jobs.len());
        let jobs = self.jobs.get_mut(first..).ok_or(BUG)?.iter_mut();
        IsolatedFolio::unlink_all(jobs.filter_map(|job| match &mut job.role {
            Role::Leads(item) => item.folio(),
            _ => None,
        }));
        Ok(())
    }

    /// Returns the target of some queue.
    #[inline]
    pub(crate) fn any(&self) -> Option<Node> {
        self.queues.first().map(|queue| queue.node)
    }

    /// Removes the queue of `node`, and adds its moves to `batch`.
    #[inline]
    pub(crate) fn take(&mut self, node: Node, batch: &mut FixedVec<'_, Move>) -> Result<Taken<'_>> {
        let (at, last) = (self.find(node).ok_or(BUG)?, self.queues.pop().ok_or(BUG)?);
        let Queue {
            mut chain, turns, ..
        } = match self.queues.get_mut(at) {
            Some(queue) => mem::replace(queue, last),
            None => last,
        };
        if turns >= MANY_TURNS {
            chain = chain.by_table(&mut self.jobs)?;
        }

        let mut next = Some(chain.head);
        while let Some(slot) = next {
            let job = slot.of_mut(&mut self.jobs)?;
            next = job.next;
            if matches!(job.role, Role::Leads(_)) {
                if let Role::Leads(item) = mem::replace(&mut job.role, Role::Led(slot)) {
                    job.role = Role::Led(Slot::push(batch, item)?);
                }
            }
        }
        Ok(Taken {
            jobs: &self.jobs,
            next: Some(chain.head),
        })
    }
}

/// A cursor over the jobs of a queue that was taken, in no particular order.
pub(crate) struct Taken<'a> {
    jobs: &'a [Job],
    next: Option<Slot>,
}

impl Taken<'_> {
    /// Returns the next job's entries, and where in the batch their move is.
    #[inline]
    pub(crate) fn next(&mut self) -> Result<Option<(Range<Entry>, Slot)>> {
        let Some(slot) = self.next else {
            return Ok(None);
        };
        let job = slot.of(self.jobs)?;
        self.next = job.next;
        let role = match &job.role {
            Role::Follows(leader) => &leader.0.of(self.jobs)?.role,
            own => own,
        };
        match role {
            Role::Led(place) => Ok(Some((job.entries.clone(), *place))),
            _ => Err(BUG),
        }
    }
}
