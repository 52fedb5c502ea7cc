// SPDX-License-Identifier: GPL-2.0

//! The folios that a task has isolated, in batches that each go to one node.

use super::{
    folio::IsolatedFolio, generic, AddressSpace, Arena, FixedVec, MappedFolio, Move, Node, Pair,
    Task, Wait, WaitPermit,
};
use crate::error::{code::ENOMEM, Result};
use core::{
    mem,
    ops::{Deref, DerefMut},
};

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

    /// Isolates a folio and adds it. The whole batch goes `to` the node that was named last.
    ///
    /// Returns false if the folio is in a CPU's LRU cache, or isolated already. Fails if the batch
    /// has no room.
    #[inline(always)]
    pub fn isolate(&mut self, found: &MappedFolio<'_>, to: Node, how: Move) -> Result<bool> {
        let Some(src) = IsolatedFolio::new(found) else {
            return Ok(false);
        };
        (self.nr_pages, self.node) = (self.nr_pages.wrapping_add(src.nr_pages()), Some(to));
        self.pairs.push(Pair::new(src, how)).map_err(|_| ENOMEM)?;
        Ok(true)
    }

    /// Finishes isolating the folios that were added since the last time.
    #[inline]
    pub fn finish_isolating(&mut self) {
        let first = mem::replace(&mut self.isolated, self.pairs.len());
        if let Some(fresh @ [_, ..]) = self.pairs.get_mut(first..) {
            finish_isolating(fresh);
        }
    }

    /// Lets two pairs trade places.
    #[inline]
    pub fn swap(&mut self, a: usize, b: usize) {
        self.finish_isolating();
        if a.max(b) < self.pairs.len() {
            self.pairs.swap(a, b);
        }
    }

    /// Empties the batch, and puts back each folio that is still pending.
    #[inline]
    pub fn clear(&mut self) {
        self.pairs.truncate(0);
        (self.isolated, self.nr_pages, self.node) = (0, 0, None);
    }
}

#[inline(never)] // Its array must not stay on the stack under reclaim.
fn finish_isolating(pairs: &mut [Pair]) {
    IsolatedFolio::finish_all(pairs, |pair| pair.src.as_mut());
}

/// All of a task's batches, as a slice. It keeps the task's permit to wait.
pub struct Batches<'a> {
    all: FixedVec<'a, Batch<'a>>,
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
        Ok(Self { all, permit })
    }

    /// Adds an empty batch with room for `capacity` folios.
    #[inline]
    pub fn add(&mut self, arena: &mut Arena<'a>, task: &mut Task, capacity: usize) -> Result {
        let batch = Batch {
            pairs: arena.vec(task, capacity)?,
            isolated: 0,
            nr_pages: 0,
            node: None,
        };
        self.all.push(batch).map_err(|_| ENOMEM)
    }

    /// Lends the permit, if all batches are empty.
    #[inline]
    pub fn permit(&mut self) -> Option<&mut WaitPermit> {
        let empty = self.all.iter().all(|batch| batch.pairs.is_empty());
        empty.then_some(self.permit)
    }

    /// Attempts each folio of the batch at `index`, all of which were found in `space`. Afterwards
    /// each pair has its outcome, and no folio. Fails only with `EINTR`, on a fatal signal.
    #[inline]
    pub fn migrate(
        &mut self,
        task: &mut Task,
        space: &AddressSpace,
        index: usize,
        method: &Method,
        counts: &mut Counts,
    ) -> Result {
        let goes_alone = |batch: &Batch<'_>| matches!(batch.pairs(), [pair] if pair.alone);
        let alone = self.all.get(index).is_some_and(goes_alone)
            && self.all.iter().filter(|of| !of.pairs.is_empty()).count() == 1;
        let Some((Some(node), batch)) = self.all.get_mut(index).map(|it| (it.node, it)) else {
            return Ok(());
        };
        batch.finish_isolating();
        let job = &mut Job {
            task,
            permit: alone.then_some(self.permit),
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

impl DerefMut for Batches<'_> {
    #[inline]
    fn deref_mut(&mut self) -> &mut Self::Target {
        &mut self.all
    }
}
