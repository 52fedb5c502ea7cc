// SPDX-License-Identifier: GPL-2.0

//! The large folios that have failed for good in this round.
//!
//! Their other entries for the same target share that outcome, however far away in the round they
//! are. So a folio is tried no more often than if its entries were neighbours.

use crate::{
    errors::if_memory,
    hash::{HashTable, FOR_FOLIOS},
    state::State,
};
use kernel::{
    error::Result,
    pagemove::{MappedFolio, Node, Task},
};

/// Where each folio starts, and how it has failed.
#[derive(Default)]
pub(crate) struct Failures(Option<HashTable<(usize, State)>>);

impl Failures {
    /// Makes room for `capacity` failures. Without memory for that, folios are merely tried again.
    #[inline(never)] // Its temporaries must not stay on the stack under reclaim.
    pub(crate) fn make_room(&mut self, task: &mut Task, capacity: usize) -> Result {
        if self.0.is_none() {
            self.0 = if_memory(HashTable::new(task, capacity, FOR_FOLIOS))?;
        }
        Ok(())
    }

    /// Returns how the large `folio` has failed to go to `node`.
    #[inline]
    pub(crate) fn of(&self, folio: &MappedFolio<'_>, node: Node) -> Result<Option<State>> {
        let Some(table) = &self.0 else {
            return Ok(None);
        };
        // The folio may have gone to a third node since, and left its identity to another.
        let same = |&(start, _): &(usize, State)| start == folio.span().start;
        let found = table.get(key(folio, node))?;
        Ok(found.filter(same).map(|(_, state)| state))
    }

    /// Notes that failure, if there is room.
    pub(crate) fn add(&mut self, folio: &MappedFolio<'_>, node: Node, state: State) -> Result {
        match self.0.as_mut().filter(|table| !table.is_full()) {
            Some(table) => table.insert(key(folio, node), (folio.span().start, state)),
            None => Ok(()),
        }
    }
}

/// With the folio's start, this tells which folio and node: identities have the same top bits.
fn key(folio: &MappedFolio<'_>, node: Node) -> usize {
    folio.id().0 ^ folio.span().start ^ (node.id() as usize).reverse_bits()
}
