// SPDX-License-Identifier: GPL-2.0

//! Which folios `MOVE_PAGES2_SYNC_NO_COPY` may leave uncopied.

use crate::{index::Index, request::Request, round::Round};
use core::ops::Range;
use kernel::{
    error::Result,
    pagemove::{Arena, Caller, MappedFolio, Targets, PAGE_SIZE},
};

pub(crate) struct Discard<'a> {
    /// The call's own arrays, which it still needs.
    arrays: [Range<usize>; 3],
    /// The page numbers that the round names with a valid target.
    named: Index<'a, ()>,
}

impl<'a> Discard<'a> {
    pub(crate) fn new(
        arena: &mut Arena<'a>,
        caller: &mut Caller,
        request: &Request,
    ) -> Result<Self> {
        let arrays = [
            request.pages.span(request.count),
            request
                .nodes
                .map_or(0..0, |nodes| nodes.span(request.count)),
            request.status.span(request.count),
        ];
        let seed = caller.random();
        Ok(Self {
            arrays: arrays.map(|array| caller.untag(array.start)..caller.untag(array.end)),
            named: Index::new(arena, caller, request.round_len, seed)?,
        })
    }

    pub(crate) fn start_round(&mut self, round: &Round<'_>) -> Result {
        self.named.clear()?;
        let mut targets = Targets::default();
        for entry in 0..round.len() {
            let Some((addr, target)) = round.open(entry)? else {
                continue;
            };
            let page = addr / PAGE_SIZE;
            if targets.check(target).is_ok() && self.named.get(page)?.is_none() {
                self.named.insert(page, ())?;
            }
        }
        Ok(())
    }

    /// Returns where `folio` starts if the caller has given up all of it.
    ///
    /// That it is the caller's alone is checked again when it is unmapped, which is when it counts.
    pub(crate) fn start_of(&self, folio: &MappedFolio<'_>) -> Result<Option<usize>> {
        let span = folio.span();
        let needed = |array: &Range<usize>| array.start < span.end && span.start < array.end;
        if !folio.is_own_writable() || self.arrays.iter().any(needed) {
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
