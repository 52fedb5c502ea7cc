// SPDX-License-Identifier: GPL-2.0

//! The folios that a task has isolated, in batches that each go to one node.

use super::{
    folio::{IsolatedFolio, CHUNK},
    generic, AddressSpace, Arena, FixedVec, MappedFolio, Move, Node, Pair, Spares, Task, Wait,
    WaitPermit,
};
use crate::error::{code::ENOMEM, Result};
use core::ops::Deref;

/// The base pages that each way of migrating has moved.
pub type Counts = crate::bindings::pagemove_counts;

/// How a call wants its batches moved.
#[derive(Clone, Copy)]
pub struct Method {
    /// What the move of a folio that goes alone may wait for.
    pub wait: Wait,
    /// The most base pages under one TLB shootdown.
    pub batch: usize,
    /// Pages are to stay readable while they are copied, where they can.
    pub live: bool,
    /// A split leaves the pieces that hold only zeroes mapped.
    pub keep_zeroes: bool,
}

/// What each way of migrating is given, beside the pairs.
pub(super) struct Job<'a> {
    pub(super) task: &'a mut Task,
    /// Only for a single pair that goes alone.
    pub(super) permit: Option<&'a mut WaitPermit>,
    /// Where destinations come from first, and where the frames go that are done with.
    pub(super) spares: Option<&'a mut Spares>,
    pub(super) space: &'a AddressSpace,
    pub(super) node: Node,
}

/// Folios for one node.
///
/// # Invariants
///
/// The sources of the first `isolated` pairs are fully isolated.
pub struct Batch<'a> {
    pairs: FixedVec<'a, Pair>,
    isolated: usize,
    nr_pages: usize,
    node: Option<Node>,
}

impl Batch<'_> {
    /// Returns where its folios go, unless it is empty.
    #[inline]
    pub fn node(&self) -> Option<Node> {
        self.node
    }

    /// Returns how many base pages it holds.
    #[inline]
    pub fn nr_pages(&self) -> usize {
        self.nr_pages
    }

    /// Returns its pairs.
    #[inline]
    pub fn pairs(&self) -> &[Pair] {
        &self.pairs
    }

    #[inline]
    fn finish_isolating(&mut self) {
        while let Some(fresh @ [_, ..]) = self.pairs.get_mut(self.isolated..) {
            self.isolated = self.isolated.wrapping_add(fresh.len().min(CHUNK));
            finish_chunk(fresh);
        }
    }
}

#[inline(never)] // Its array must not stay on the stack under reclaim.
fn finish_chunk(pairs: &mut [Pair]) {
    IsolatedFolio::finish_all(pairs, |pair| pair.src.as_mut());
}

/// All of a task's batches, as a slice. It keeps the task's permit to wait.
///
/// # Invariants
///
/// `in_use` of the batches are not empty.
pub struct Batches<'a> {
    all: FixedVec<'a, Batch<'a>>,
    in_use: usize,
    permit: &'a mut WaitPermit,
}

impl<'a> Batches<'a> {
    /// Makes room for `most` batches. There is none yet.
    #[inline]
    pub fn new(
        arena: &mut Arena<'a>,
        task: &mut Task,
        permit: &'a mut WaitPermit,
        most: usize,
    ) -> Result<Self> {
        let all = arena.vec(task, most)?;
        Ok(Self {
            all,
            in_use: 0,
            permit,
        })
    }

    /// Adds an empty batch with room for `capacity` folios.
    #[inline]
    pub fn add(&mut self, arena: &mut Arena<'a>, task: &mut Task, capacity: usize) -> Result {
        let pairs = arena.vec(task, capacity)?;
        let batch = || Batch {
            pairs,
            isolated: 0,
            nr_pages: 0,
            node: None,
        };
        self.all.push_with(|| Some(batch())).map(drop)
    }

    /// Returns how many batches are not empty.
    #[inline]
    pub fn in_use(&self) -> usize {
        self.in_use
    }

    /// Lends the permit, if all batches are empty.
    #[inline]
    pub fn permit(&mut self) -> Option<&mut WaitPermit> {
        (self.in_use == 0).then_some(self.permit)
    }

    /// Isolates a folio into the batch at `index`, all of which goes `to` the node named last.
    ///
    /// Returns false if the folio is in a CPU's LRU cache, or isolated already. Fails if there is
    /// no such batch, or it has no room.
    #[inline(always)]
    pub fn isolate(
        &mut self,
        index: usize,
        found: &MappedFolio<'_>,
        to: Node,
        how: Move,
    ) -> Result<bool> {
        let batch = self.all.get_mut(index).ok_or(ENOMEM)?;
        let nr_pages = found.nr_pages();
        let isolated = batch.pairs.push_with(
            #[inline(always)]
            || Some(Pair::new(IsolatedFolio::new(found)?, how)),
        );
        if !isolated? {
            return Ok(false);
        }
        if batch.nr_pages == 0 {
            self.in_use = self.in_use.wrapping_add(1);
        }
        (batch.nr_pages, batch.node) = (batch.nr_pages.wrapping_add(nr_pages), Some(to));
        Ok(true)
    }

    /// Takes the folios that were added since the last time off their LRU lists, so that reclaim
    /// stops running into them.
    #[inline]
    pub fn finish_isolating(&mut self) {
        self.all.iter_mut().for_each(Batch::finish_isolating);
    }

    /// Lets two pairs of the batch at `index` trade places.
    #[inline]
    pub fn swap(&mut self, index: usize, a: usize, b: usize) {
        let Some(batch) = self.all.get_mut(index) else {
            return;
        };
        batch.finish_isolating();
        if a.max(b) < batch.pairs.len() {
            batch.pairs.swap(a, b);
        }
    }

    /// Empties the batch at `index`, and puts back each folio that is still pending.
    #[inline]
    pub fn clear(&mut self, _: &mut Task, index: usize) {
        if let Some(batch) = self.all.get_mut(index).filter(|it| it.nr_pages > 0) {
            batch.pairs.truncate(0);
            (batch.isolated, batch.nr_pages, batch.node) = (0, 0, None);
            self.in_use = self.in_use.wrapping_sub(1);
        }
    }

    /// Attempts each folio of the batch at `index`, all of which were found in `space`. Afterwards
    /// each pair has its outcome, and no folio. Fails only if the call must end.
    #[inline]
    pub fn migrate(
        &mut self,
        task: &mut Task,
        space: &AddressSpace,
        index: usize,
        method: &Method,
        spares: Option<&mut Spares>,
        counts: &mut Counts,
    ) -> Result {
        let Some((Some(node), batch)) = self.all.get_mut(index).map(|it| (it.node, it)) else {
            return Ok(());
        };
        batch.finish_isolating();
        let alone = self.in_use == 1 && matches!(batch.pairs(), [pair] if pair.alone);
        let job = &mut Job {
            task,
            permit: alone.then_some(self.permit),
            spares,
            space,
            node,
        };
        #[cfg(CONFIG_PAGEMOVE_FAST_PATHS)]
        if super::fast::migrate(job, &mut batch.pairs, batch.nr_pages, method, counts)? {
            return Ok(());
        }
        let moved = generic::migrate(job, &mut batch.pairs, method)?;
        counts.generic = counts.generic.wrapping_add(moved);
        Ok(())
    }
}

impl<'a> Deref for Batches<'a> {
    type Target = [Batch<'a>];

    #[inline]
    fn deref(&self) -> &Self::Target {
        &self.all
    }
}
