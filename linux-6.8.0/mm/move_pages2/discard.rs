// SPDX-License-Identifier: GPL-2.0

//! Which folios mode 3, `MOVE_PAGES2_SYNC_NO_COPY`, may leave uncopied.
//!
//! The caller gives up the contents of the pages that it names, and of no others. So a large folio
//! is discarded only if the round names each of its pages. But in an array, one address names a
//! whole hugetlb page.

use crate::{hash::HashTable, request::Request};
use core::ops::Range;
use kernel::{
    error::Result,
    pagemove::{MappedFolio, Task, PAGE_SIZE},
};

pub(crate) struct Discard<'a> {
    /// What the call itself still needs, such as its arrays.
    needed: &'a [Range<usize>],
    /// The pages that the round gives up: the number of a first one, and how many there are.
    named: HashTable<u32>,
    ranges: bool,
}

impl<'a> Discard<'a> {
    #[inline(never)] // A call that doesn't need it should not pay for its frame.
    pub(crate) fn new(
        task: &mut Task,
        request: &Request<'_>,
        needed: &'a [Range<usize>],
    ) -> Result<Self> {
        let seed = task.random();
        Ok(Self {
            needed,
            named: HashTable::new(task, request.round_len, seed)?,
            ranges: request.ranges,
        })
    }

    #[inline(never)] // Likewise.
    pub(crate) fn start_round(&mut self) -> Result {
        self.named.clear()
    }

    /// Notes that an entry gives up `nr_pages` from `addr` on.
    #[inline]
    pub(crate) fn name(&mut self, addr: usize, nr_pages: u32) -> Result {
        match self.named.get(addr / PAGE_SIZE)? {
            Some(known) if known >= nr_pages => Ok(()),
            _ => self.named.insert(addr / PAGE_SIZE, nr_pages),
        }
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
        let (mut page, end) = (span.start / PAGE_SIZE, span.end / PAGE_SIZE);
        while page < end && (self.ranges || !folio.is_hugetlb()) {
            match self.named.get(page)? {
                Some(nr_pages @ 1..) => page = page.saturating_add(nr_pages as usize),
                _ => return Ok(None),
            }
        }
        Ok(Some(span.start))
    }
}
