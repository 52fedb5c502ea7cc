// SPDX-License-Identifier: GPL-2.0

//! What earlier rounds have told the caller about a large folio that the next may name too.

use crate::round::BUG;
use kernel::{
    error::Result,
    pagemove::{Arena, Caller, FixedVec, MappedFolio},
};

/// Where a large folio is mapped. Unlike its identity, that outlasts a move.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Extent {
    start: usize,
    /// A power of two.
    pub(crate) nr_pages: usize,
}

impl Extent {
    pub(crate) fn of(folio: &MappedFolio<'_>) -> Self {
        Self {
            start: folio.span().start,
            nr_pages: folio.nr_pages(),
        }
    }
}

/// Statuses that are written already say that the folio at `extent` is on `node`.
#[derive(Clone, Copy)]
pub(crate) struct Promise {
    pub(crate) extent: Extent,
    pub(crate) node: i32,
    /// The page numbers of the first and the last of those entries.
    pub(crate) first: usize,
    pub(crate) last: usize,
}

/// One promise for each size of folio. A round's end cuts a consecutive run inside one folio, or
/// inside a small one that fills a hole in a larger one.
pub(crate) struct Promises<'a>(FixedVec<'a, Promise>);

impl<'a> Promises<'a> {
    pub(crate) fn new(arena: &mut Arena<'a>, caller: &mut Caller) -> Result<Self> {
        arena.vec(caller, u32::BITS as usize).map(Self)
    }

    /// Returns the promise for the folio at `extent`, if it is still on the promised `node`.
    pub(crate) fn get(&self, extent: Extent, node: i32) -> Option<&Promise> {
        let mut all = self.0.iter();
        all.find(|promise| promise.extent == extent && promise.node == node)
    }

    pub(crate) fn are_all_for(&self, node: i32) -> bool {
        self.0.iter().all(|promise| promise.node == node)
    }

    /// Extends the promise that `new` repeats, or else replaces the one of its size.
    pub(crate) fn add(&mut self, new: Promise) -> Result {
        let mut all = self.0.iter_mut();
        match all.find(|old| old.extent.nr_pages == new.extent.nr_pages) {
            Some(old) if old.extent == new.extent && old.node == new.node => old.last = new.last,
            Some(old) => *old = new,
            None => self.0.push(new).map_err(|_| BUG)?,
        }
        Ok(())
    }
}
