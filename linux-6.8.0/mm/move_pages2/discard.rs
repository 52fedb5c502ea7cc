// SPDX-License-Identifier: GPL-2.0

//! Which folios mode 3, `MOVE_PAGES2_SYNC_NO_COPY`, may leave uncopied.
//!
//! The caller gives up the contents of the pages that it names, and of no others. So a large folio
//! is discarded only if the round names each of its pages. But one address names a whole hugetlb
//! page.

use crate::{hash::HashTable, round::Round};
use core::ops::Range;
use kernel::{
    error::Result,
    pagemove::{AddressSpace, MappedFolio, Task, PAGE_SIZE},
};

pub(crate) struct Discard<'a> {
    /// What the call itself still needs, such as its arrays.
    needed: &'a [Range<usize>],
    /// The page numbers that the round names with a valid target.
    named: HashTable<()>,
}

impl<'a> Discard<'a> {
    #[inline(never)] // A call that doesn't need it should not pay for its frame.
    pub(crate) fn new(
        task: &mut Task,
        round_len: usize,
        needed: &'a [Range<usize>],
    ) -> Result<Self> {
        let seed = task.random();
        let named = HashTable::new(task, round_len, seed)?;
        Ok(Self { needed, named })
    }

    #[inline(never)] // Likewise.
    pub(crate) fn start_round(&mut self, space: &AddressSpace, round: &Round<'_>) -> Result {
        self.named.clear()?;
        let mut checked = None;
        for entry in 0..round.len() {
            let (addr, target) = round.get(entry)?;
            if checked != Some(target) {
                checked = space.target(target).ok().map(|_| target);
            }
            let valid = checked.is_some() && round.state(entry)?.is_open();
            if valid && self.named.get(addr / PAGE_SIZE)?.is_none() {
                self.named.insert(addr / PAGE_SIZE, ())?;
            }
        }
        Ok(())
    }

    /// Returns where `folio` starts if the caller has given up all of it.
    ///
    /// That it is the caller's alone is checked again when it is unmapped, which is when it counts.
    #[inline(never)] // Likewise.
    pub(crate) fn start_of(&self, folio: &MappedFolio<'_>) -> Result<Option<usize>> {
        let span = folio.span();
        let overlaps = |needed: &Range<usize>| needed.start < span.end && span.start < needed.end;
        if !folio.is_own_writable() || self.needed.iter().any(overlaps) {
            return Ok(None);
        }
        if !folio.is_hugetlb() {
            for page in span.start / PAGE_SIZE..span.end / PAGE_SIZE {
                if self.named.get(page)?.is_none() {
                    return Ok(None);
                }
            }
        }
        Ok(Some(span.start))
    }
}
