// SPDX-License-Identifier: GPL-2.0

//! Batches whose migration is only recorded, and ends as the test has chosen.

use crate::{
    error::{
        code::{EINTR, ENOMEM},
        Result,
    },
    pagemove::{Arena, FixedVec, Node, Task},
};
use core::{
    cell::{Cell, RefCell},
    ops::{Deref, Range},
};
use std::rc::Rc;

pub struct Counts;
pub struct Spares;
pub struct WaitPermit;
pub struct FolioId(pub usize);

pub struct Method {
    pub batch: usize,
}

#[derive(Clone)]
pub struct Move {
    pub addr: usize,
    pub alone: bool,
    pub tag: Range<u32>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    Moved,
    ProbablyMoved,
    MaybeBusy,
    MaybeNoRoom,
}

/// For tests: all that is known of a folio.
pub struct Folio {
    pub id: usize,
    pub nr_pages: usize,
    pub node: Cell<i32>,
    pub isolated: Cell<bool>,
    /// What comes of an attempt, by its target.
    pub outcomes: Vec<Outcome>,
}

/// For tests, any folio makes one.
pub struct MappedFolio<'a>(pub &'a Rc<Folio>);

impl MappedFolio<'_> {
    pub fn id(&self) -> FolioId {
        FolioId(self.0.id)
    }
}

/// For tests: what one call of [`Batches::migrate`] was given.
pub struct Migration {
    pub node: i32,
    pub nr_pages: usize,
    pub moves: Vec<Move>,
    /// How many batches held folios, this one included.
    pub in_use: usize,
}

#[derive(Default)]
pub struct AddressSpace {
    /// For tests.
    pub migrations: RefCell<Vec<Migration>>,
}

/// Dropping it puts its folio back, unless that was attempted.
pub struct Pair {
    src: Option<Rc<Folio>>,
    how: Move,
    outcome: Option<Outcome>,
}

impl Pair {
    pub fn addr(&self) -> usize {
        self.how.addr
    }

    pub fn tag(&self) -> Range<u32> {
        self.how.tag.clone()
    }

    pub fn id(&self) -> Option<FolioId> {
        self.src.as_ref().map(|src| FolioId(src.id))
    }

    pub fn outcome(&self) -> Option<Outcome> {
        self.outcome
    }
}

impl Drop for Pair {
    fn drop(&mut self) {
        if let Some(src) = &self.src {
            src.isolated.set(false);
        }
    }
}

pub struct Batch<'a> {
    pairs: FixedVec<'a, Pair>,
    nr_pages: usize,
    node: Option<Node>,
}

impl Batch<'_> {
    pub fn node(&self) -> Option<Node> {
        self.node
    }

    pub fn nr_pages(&self) -> usize {
        self.nr_pages
    }

    pub fn pairs(&self) -> &[Pair] {
        &self.pairs
    }
}

pub struct Batches<'a> {
    all: FixedVec<'a, Batch<'a>>,
    permit: &'a mut WaitPermit,
}

impl<'a> Batches<'a> {
    pub fn new(
        arena: &mut Arena<'a>,
        task: &mut Task,
        permit: &'a mut WaitPermit,
        most: usize,
    ) -> Result<Self> {
        let all = arena.vec(task, most)?;
        Ok(Self { all, permit })
    }

    pub fn add(&mut self, arena: &mut Arena<'a>, task: &mut Task, capacity: usize) -> Result {
        let batch = Batch {
            pairs: arena.vec(task, capacity)?,
            nr_pages: 0,
            node: None,
        };
        self.all.push(batch).map_err(|_| ENOMEM)
    }

    pub fn in_use(&self) -> usize {
        self.iter().filter(|batch| batch.nr_pages > 0).count()
    }

    pub fn permit(&mut self) -> Option<&mut WaitPermit> {
        (self.in_use() == 0).then_some(self.permit)
    }

    /// As in the kernel, the whole batch goes `to` the node named last.
    pub fn isolate(
        &mut self,
        index: usize,
        found: &MappedFolio<'_>,
        to: Node,
        how: Move,
    ) -> Result<bool> {
        if found.0.isolated.replace(true) {
            return Ok(false);
        }
        let pair = Pair {
            src: Some(found.0.clone()),
            how,
            outcome: None,
        };
        let batch = self.all.get_mut(index).ok_or(ENOMEM)?;
        batch.pairs.push(pair).map_err(|_| ENOMEM)?;
        (batch.nr_pages, batch.node) = (batch.nr_pages + found.0.nr_pages, Some(to));
        Ok(true)
    }

    pub fn finish_isolating(&mut self) {}

    pub fn swap(&mut self, index: usize, a: usize, b: usize) {
        self.all[index].pairs.swap(a, b);
    }

    pub fn clear(&mut self, _: &mut Task, index: usize) {
        let batch = &mut self.all[index];
        batch.pairs.truncate(0);
        (batch.nr_pages, batch.node) = (0, None);
    }

    pub fn migrate(
        &mut self,
        task: &mut Task,
        space: &AddressSpace,
        index: usize,
        _: &Method,
        _: Option<&mut Spares>,
        _: &mut Counts,
    ) -> Result {
        if task.killed {
            return Err(EINTR);
        }
        let (in_use, batch) = (self.in_use(), &mut self.all[index]);
        let Some(Node(node)) = batch.node else {
            return Ok(());
        };
        for pair in batch.pairs.iter_mut() {
            let folio = pair.src.take().expect("a pair is attempted only once");
            let outcome = folio.outcomes[node as usize];
            if matches!(outcome, Outcome::Moved | Outcome::ProbablyMoved) {
                folio.node.set(node);
            }
            folio.isolated.set(false);
            pair.outcome = Some(outcome);
        }
        space.migrations.borrow_mut().push(Migration {
            node,
            nr_pages: batch.nr_pages,
            moves: batch.pairs.iter().map(|pair| pair.how.clone()).collect(),
            in_use,
        });
        Ok(())
    }
}

impl<'a> Deref for Batches<'a> {
    type Target = [Batch<'a>];

    fn deref(&self) -> &Self::Target {
        &self.all
    }
}
