// SPDX-License-Identifier: GPL-2.0

//! Entries that name a folio which is queued already.
//!
//! The entry that has queued a folio is its *leader*. A later one for the same target is a
//! *follower*, and shares the leader's outcome. Most calls have none, and never build these tables.

use crate::{
    errors::BUG,
    hash::{HashTable, Slot, FOR_FOLIOS},
    round::{Entry, Round},
};
use core::ops::Range;
use kernel::{
    error::Result,
    pagemove::{FixedVec, FolioId, Task},
};

#[derive(Clone, Copy)]
pub(crate) struct Leader {
    pub(crate) entry: Entry,
    /// The number of its queue.
    pub(crate) queue: u32,
}

struct Follower {
    entries: Range<Entry>,
    leader: Entry,
    /// Another follower in the same queue.
    next: Option<Slot>,
}

/// An entry may lead or follow a second time only after [`Repeats::clear`].
pub(crate) struct Repeats {
    leaders: HashTable<Leader>,
    followers: FixedVec<'static, Follower>,
    /// The last follower of each queue.
    last: FixedVec<'static, Option<Slot>>,
}

impl Repeats {
    /// Makes room for so many `entries` in so many `queues`.
    #[inline]
    pub(crate) fn new(task: &mut Task, entries: usize, queues: usize) -> Result<Self> {
        let mut last = FixedVec::new(task, queues)?;
        last.resize(queues, None)?;
        Ok(Self {
            leaders: HashTable::new(task, entries, FOR_FOLIOS)?,
            followers: FixedVec::new(task, entries)?,
            last,
        })
    }

    #[inline]
    pub(crate) fn lead(&mut self, folio: FolioId, leader: Leader) -> Result {
        self.leaders.insert(folio.0, leader)
    }

    /// Returns the leader of `folio`, unless its queue was migrated since.
    #[inline]
    pub(crate) fn leader_of(&self, round: &Round<'_>, folio: FolioId) -> Result<Option<Leader>> {
        match self.leaders.get(folio.0)? {
            Some(leader) if round.state(leader.entry)?.is_open() => Ok(Some(leader)),
            _ => Ok(None),
        }
    }

    #[inline]
    pub(crate) fn follow(&mut self, entries: Range<Entry>, leader: Leader) -> Result {
        let last = self.last.get_mut(leader.queue as usize).ok_or(BUG)?;
        let follower = Follower {
            entries,
            leader: leader.entry,
            next: *last,
        };
        *last = Some(Slot::push(&mut self.followers, follower)?);
        Ok(())
    }

    /// Removes a follower from `queue`. Returns its entries, and its leader's.
    #[inline]
    pub(crate) fn pop(&mut self, queue: usize) -> Result<Option<(Range<Entry>, Entry)>> {
        let last = self.last.get_mut(queue).ok_or(BUG)?;
        let Some(slot) = *last else {
            return Ok(None);
        };
        let follower = slot.of(&self.followers)?;
        *last = follower.next;
        Ok(Some((follower.entries.clone(), follower.leader)))
    }

    /// Forgets all leaders, once all queues are empty.
    pub(crate) fn clear(&mut self) -> Result {
        self.followers.truncate(0);
        self.leaders.clear()
    }
}
