// SPDX-License-Identifier: GPL-2.0

//! The folios that a round has to move, sorted into lanes.
//!
//! A *lane* has the folios of one size that go from one node to another. Each is listed once, with
//! all its entries. An entry is *overridden* if a later one sends its folio to another node.

use crate::{
    errors::BUG,
    hash::{HashTable, Slot, FOR_FOLIOS},
    round::Entry,
};
use core::ops::Range;
use kernel::{
    error::Result,
    pagemove::{FixedVec, FolioId, Node, Room, Task},
};

/// Neighbouring entries that send one folio to one node. The first such run stands for the folio.
struct Run {
    entries: Range<Entry>,
    to: Node,
    /// Another run that sends this folio to the same node.
    twin: Option<Slot>,
    /// The next folio of the list that this one is on.
    next: Option<Slot>,
    overridden: bool,
}

/// Folios of a [`Plan`], in the order in which they were added. Each is on one list at most.
#[derive(Clone, Copy, Default)]
pub(super) struct List {
    first: Option<Slot>,
    last: Option<Slot>,
    len: usize,
}

impl List {
    #[inline]
    pub(super) fn len(&self) -> usize {
        self.len
    }

    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.len == 0
    }
}

#[derive(Clone, Copy)]
pub(super) struct Lane {
    /// What each of its folios vacates, and what it needs.
    pub(super) from: Room,
    pub(super) to: Room,
    pub(super) folios: List,
}

/// The runs of a plan, through which its lists are linked.
pub(super) struct Runs(FixedVec<'static, Run>);

impl Runs {
    /// Adds `folio` to the end of `list`.
    #[inline]
    pub(super) fn push(&mut self, list: &mut List, folio: Slot) -> Result {
        match list.last.replace(folio).filter(|_| !list.is_empty()) {
            Some(last) => last.of_mut(&mut self.0)?.next = Some(folio),
            None => list.first = Some(folio),
        }
        list.len = list.len.wrapping_add(1);
        Ok(())
    }

    /// Takes the first folio off `list`.
    #[inline]
    pub(super) fn pop(&self, list: &mut List) -> Result<Slot> {
        list.len = list.len.checked_sub(1).ok_or(BUG)?;
        let folio = list.first.ok_or(BUG)?;
        list.first = folio.of(&self.0)?.next;
        Ok(folio)
    }

    /// Calls `visit` for each run of entries that names `folio`.
    #[inline(always)]
    pub(super) fn for_entries(
        &self,
        folio: Slot,
        mut visit: impl FnMut(Range<Entry>) -> Result,
    ) -> Result {
        let mut next = Some(folio);
        while let Some(slot) = next {
            let run = slot.of(&self.0)?;
            visit(run.entries.clone())?;
            next = run.twin;
        }
        Ok(())
    }

    /// Returns the runs that are overridden, in their order, each with its target.
    #[inline]
    pub(super) fn overridden(&self) -> impl Iterator<Item = (Range<Entry>, Node)> + '_ {
        let runs = self.0.iter().filter(|run| run.overridden);
        runs.map(|run| (run.entries.clone(), run.to))
    }
}

pub(super) struct Plan {
    pub(super) runs: Runs,
    pub(super) lanes: FixedVec<'static, Lane>,
    /// Some entries are overridden. The lanes then say only which nodes are wanted.
    pub(super) contested: bool,
    /// The run that stands for each folio.
    by_id: HashTable<Slot>,
    last_lane: usize,
}

impl Plan {
    /// Makes room for so many `entries` and `lanes`.
    #[inline]
    pub(super) fn new(task: &mut Task, entries: usize, lanes: usize) -> Result<Self> {
        Ok(Self {
            runs: Runs(FixedVec::new(task, entries)?),
            lanes: FixedVec::new(task, lanes)?,
            contested: false,
            by_id: HashTable::new(task, entries, FOR_FOLIOS)?,
            last_lane: 0,
        })
    }

    #[inline]
    pub(super) fn clear(&mut self) -> Result {
        self.runs.0.truncate(0);
        self.lanes.truncate(0);
        self.contested = false;
        self.by_id.clear()
    }

    /// Adds `entries`, which come after all others and send a `folio` that takes up `from` on `to`.
    /// Returns false, and adds nothing, if it is there and no earlier entry sends it away.
    #[inline(always)]
    pub(super) fn add(
        &mut self,
        folio: FolioId,
        from: Room,
        to: Node,
        entries: Range<Entry>,
    ) -> Result<bool> {
        let known = self.by_id.get(folio.0)?;
        if known.is_none() && from.node == to {
            return Ok(false);
        }
        let run = Run {
            entries,
            to,
            twin: None,
            next: None,
            overridden: false,
        };
        let slot = Slot::push(&mut self.runs.0, run)?;
        if let Some(first) = known {
            if self.follows(first, slot)? {
                return Ok(true);
            }
        }
        self.by_id.insert(folio.0, slot)?;

        let to = from.on(to);
        let is_its_lane = |lane: &Lane| lane.from == from && lane.to == to;
        if !self.lanes.get(self.last_lane).is_some_and(is_its_lane) {
            self.last_lane = self.lane_for(from, to)?;
        }
        let lane = self.lanes.get_mut(self.last_lane).ok_or(BUG)?;
        self.runs.push(&mut lane.folios, slot).map(|()| true)
    }

    /// Returns the number of that lane, and adds it if it is new.
    #[inline(never)] // Neighbours mostly share a lane.
    fn lane_for(&mut self, from: Room, to: Room) -> Result<usize> {
        let folios = List::default();
        match self.find(from, to) {
            Some(lane) => Ok(lane),
            None => Slot::push(&mut self.lanes, Lane { from, to, folios }).map(Slot::index),
        }
    }

    /// Returns the number of that lane, if there is one.
    #[inline]
    pub(super) fn find(&self, from: Room, to: Room) -> Option<usize> {
        let mut lanes = (0..usize::MAX).zip(self.lanes.iter());
        lanes.find_map(|(index, lane)| (lane.from == from && lane.to == to).then_some(index))
    }

    /// Makes the run `later` a twin of `first` if they agree, and returns whether they do. If not,
    /// it overrides `first` and its twins.
    #[inline(never)] // Most folios have one run.
    fn follows(&mut self, first: Slot, later: Slot) -> Result<bool> {
        let runs = &mut self.runs.0;
        if first.of(runs)?.to == later.of(runs)?.to {
            later.of_mut(runs)?.twin = first.of_mut(runs)?.twin.replace(later);
            return Ok(true);
        }
        self.contested = true;
        let mut next = Some(first);
        while let Some(slot) = next {
            let run = slot.of_mut(runs)?;
            (run.overridden, next) = (true, run.twin);
        }
        Ok(false)
    }
}
