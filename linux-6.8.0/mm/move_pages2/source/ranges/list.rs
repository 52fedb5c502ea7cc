// SPDX-License-Identifier: GPL-2.0

//! Listing the next pages of the ranges as the entries of a round.
//!
//! A large folio that can only move whole, or has no reason not to, gets one entry. Any other page
//! gets its own. Pages that need no entry are counted on the spot: those of a dry run, and mostly
//! those that are in place or shared.

use super::{
    cuts::Cuts,
    find::{self, Found, Pages},
    held::{fail, is_dry, source_of, Held},
};
use crate::{
    errors::BUG,
    request::Request,
    rights::Rights,
    round::{Entry, Round, NO_NODE},
};
use core::ops::Range;
use kernel::{
    bindings::{move_pages2_range as UserRange, MOVE_PAGES2_RANGE_DRY_RUN, MOVE_PAGES2_RANGE_FROM},
    error::{
        code::{EACCES, EINVAL, ENODEV},
        Result,
    },
    pagemove::{Block, FixedVec, Task, Walker, PAGE_SIZE, TABLE_PAGES, WINDOW},
};

/// A round ends at so many base pages, however few entries they take. Signals wait for its end.
/// Pages that are to trade places need the long round, though.
const MOST_PAGES: usize = 64 * TABLE_PAGES;

/// Reading so many entries of a page table takes as long as one lookup of a window.
const READS_PER_LOOKUP: usize = 8;

/// What neighbouring entries stand for.
pub(super) struct Listed {
    pub(super) entries: Range<Entry>,
    /// The index of their range among those that are held.
    pub(super) range: u32,
    /// How many base pages each stands for.
    pub(super) each: u32,
    /// Those are of a folio that may come to be split.
    pub(super) may_split: bool,
    /// There was no page.
    pub(super) absent: bool,
    /// Their file had the pages on the target, though they may not be mapped.
    pub(super) cached_in_place: bool,
    /// Their pages were not on the target, and may get there before the scan comes to them.
    pub(super) may_arrive_early: bool,
    /// They name each page of their folios.
    pub(super) all_of_folios: bool,
}

/// Lists one round.
pub(super) struct Lister<'l, 'a, 'b> {
    request: &'l Request<'l>,
    cuts: &'l Cuts,
    round: &'l mut Round<'a>,
    listed: &'l mut FixedVec<'b, Listed>,
    /// How many more base pages the call's limit allows, and how many more suit a round.
    allowance: usize,
    room: usize,
    /// The target of the entries so far, if they have just one.
    target: i32,
    /// The last node that was found to be a valid target.
    checked: Option<i32>,
    /// Where the last entries may have stopped inside a large folio, and their [`Pages::family`].
    /// The round goes on while the next range names more of it, because the folio's fate depends on
    /// all its targets.
    unfinished: Option<(usize, usize)>,
    /// The base pages that have failed on the spot.
    refused: usize,
}

impl<'l, 'a, 'b> Lister<'l, 'a, 'b> {
    /// `round` and `listed` are empty, and `allowance` is not 0.
    #[inline]
    pub(super) fn new(
        request: &'l Request<'l>,
        cuts: &'l Cuts,
        round: &'l mut Round<'a>,
        listed: &'l mut FixedVec<'b, Listed>,
        allowance: usize,
    ) -> Self {
        let room = match request.exchange {
            true => usize::MAX,
            false => MOST_PAGES.max(request.long_round),
        };
        Self {
            request,
            cuts,
            round,
            listed,
            allowance,
            room: room.min(allowance),
            target: NO_NODE,
            checked: None,
            unfinished: None,
            refused: 0,
        }
    }

    /// Goes on until the round is full, the `held` ranges are done, or a signal is pending. Returns
    /// how many base pages have failed already.
    #[inline]
    pub(super) fn run(&mut self, task: &mut Task, held: &mut Held<'_>) -> Result<usize> {
        loop {
            task.checkpoint()?;
            if !self.window(&mut self.request.space.read(task)?.walker(), held)? {
                return Ok(self.refused);
            }
            if task.has_signal() {
                self.room = 0;
            }
        }
    }

    #[inline]
    fn is_full(&self) -> bool {
        self.room == 0 || self.round.addrs.len() >= self.request.long_round
    }

    /// Does what fits under one hold of the mmap lock. Returns whether there is more to list.
    #[inline]
    fn window(&mut self, walker: &mut Walker<'_>, held: &mut Held<'_>) -> Result<bool> {
        let mut effort = 0;
        while effort < WINDOW {
            effort = effort.wrapping_add(1);
            let Some((index, left, range)) = held.current() else {
                return Ok(false);
            };
            let goes_on = self
                .unfinished
                .take()
                .filter(|&(addr, _)| addr == left.start);
            if self.is_full() && goes_on.is_none() {
                return Ok(false);
            }
            let found = match range.done == 0 && !self.check(range) || left.is_empty() {
                true => Found::Nothing(left.end),
                false => find::next(walker, self.request, range, left.clone()),
            };
            let (family, folio) = match &found {
                Found::Pages(pages) => (pages.family(), pages.folio),
                _ => (None, None),
            };
            if self.is_full() && family != goes_on.map(|(_, family)| family) {
                return Ok(false);
            }
            let reached = match found {
                Found::Nothing(end) => Some(end),
                Found::Block(block) => self.take_block(index, range, block)?,
                Found::Pages(pages) => self.take_pages(index, range, pages)?,
            };
            let Some(reached) = reached else {
                return Ok(false);
            };
            if folio.map_or(0, |(_, size)| size) < TABLE_PAGES * PAGE_SIZE {
                let read = reached.wrapping_sub(left.start) / PAGE_SIZE;
                effort = effort.wrapping_add(read.min(TABLE_PAGES) / READS_PER_LOOKUP);
            }
            held.advance(reached..left.end)?;
        }
        Ok(true)
    }

    /// Returns whether `range` is valid, and gives it its error if not.
    #[inline]
    fn check(&mut self, range: &mut UserRange) -> bool {
        let space = self.request.space;
        let verdict = if range.flags & !(MOVE_PAGES2_RANGE_FROM | MOVE_PAGES2_RANGE_DRY_RUN) != 0 {
            Err(EINVAL)
        } else if source_of(range).is_some_and(|id| space.target(id).err() == Some(ENODEV)) {
            Err(ENODEV)
        } else if self.checked == Some(range.to) {
            Ok(())
        } else {
            space
                .target(range.to)
                .map(|node| self.checked = Some(node.id()))
        };
        verdict
            .map_err(|error| range.error = error.to_errno())
            .is_ok()
    }

    /// Returns whether a page's entry can be left out if its status is plain to see. `POPULATE`
    /// could replace the page. With `EXCHANGE`, the caller counts on which pages share a round.
    #[inline]
    fn may_settle(&self) -> bool {
        !self.request.populate && !self.request.exchange
    }

    /// Likewise for a page that is on `target`, from where an earlier entry could take it.
    #[inline]
    fn may_stay(&self, target: i32) -> bool {
        self.may_settle() && (self.target == target || self.round.addrs.is_empty())
    }

    /// Lists or counts the pages of `block`. Returns how far it has come, unless the round has no
    /// room for them.
    #[inline]
    fn take_block(
        &mut self,
        index: u32,
        range: &mut UserRange,
        mut block: Block,
    ) -> Result<Option<usize>> {
        if is_dry(range) {
            add(&mut range.in_place, ones(block.in_place));
            add(&mut range.moved, ones(block.pages & !block.in_place));
            return Ok(Some(block.end));
        }
        let stay = if self.may_stay(range.to) {
            block.in_place
        } else {
            0
        };
        if self.allowance < Block::PAGES {
            let mut beyond = block.pages & !stay;
            for _ in 0..self.allowance {
                beyond &= beyond.wrapping_sub(1);
            }
            block.truncate(beyond.trailing_zeros());
        }
        let refused = match self.may_settle() && self.request.rights == Rights::None {
            true => block.pages & block.shared & !block.in_place,
            false => 0,
        };
        let wanted = block.pages & !stay & !refused;
        let len = ones(wanted);
        if len > 0 {
            let Some(listed) = self.entries(index, range.to, len, 1)? else {
                return Ok(None);
            };
            self.round.add(block.addrs(wanted), range.to)?;
            self.listed.push(listed).map_err(|_| BUG)?;
        }
        if refused != 0 {
            fail(range, EACCES.to_errno(), ones(refused));
            self.refused = self.refused.wrapping_add(ones(refused));
            self.spend(ones(refused));
        }
        add(&mut range.in_place, ones(block.pages & stay));
        Ok(Some(block.end))
    }

    /// Likewise for `pages`.
    #[inline]
    fn take_pages(
        &mut self,
        index: u32,
        range: &mut UserRange,
        pages: Pages,
    ) -> Result<Option<usize>> {
        let (populate, in_place) = (self.request.populate, pages.nid == range.to);
        let mut nr_pages = pages.addrs.len() / PAGE_SIZE;
        let all_of_folios =
            (pages.folio).map_or(pages.at_rest, |(_, size)| size == pages.addrs.len());
        let uncut = pages.folio.is_some() && all_of_folios && !self.cuts.may_cross(&pages.addrs)?;
        if is_dry(range) || in_place && pages.at_rest && uncut && self.may_stay(range.to) {
            add(
                if in_place {
                    &mut range.in_place
                } else {
                    &mut range.moved
                },
                nr_pages,
            );
            return Ok(Some(pages.addrs.end));
        }

        if pages.folio.is_none() && !pages.hugetlb {
            nr_pages = nr_pages.min(self.allowance);
        }
        let as_one = pages.hugetlb || uncut && !populate;
        let (len, each) = if as_one { (1, nr_pages) } else { (nr_pages, 1) };
        let Some(plain) = self.entries(index, range.to, len, each)? else {
            return Ok(None);
        };
        let listed = Listed {
            may_split: as_one && !pages.hugetlb,
            absent: pages.nid == NO_NODE,
            cached_in_place: in_place && pages.hugetlb,
            may_arrive_early: !in_place && (populate || pages.folio.is_some() && !uncut),
            all_of_folios,
            ..plain
        };
        let at = |page: usize| pages.addrs.start.wrapping_add(page.wrapping_mul(PAGE_SIZE));
        self.round.add((0..len).map(at), range.to)?;
        self.listed.push(listed).map_err(|_| BUG)?;
        // Absent pages can't go past the limit.
        let goes_on = !all_of_folios && (pages.folio.is_some() || self.allowance > 0);
        self.unfinished = pages
            .family()
            .filter(|_| goes_on)
            .map(|family| (at(nr_pages), family));
        Ok(Some(at(nr_pages)))
    }

    /// Accounts for the next `len` entries, of `each` base pages, and describes them as plain ones.
    /// Returns `None` if the round has no room for them.
    #[inline(always)]
    fn entries(
        &mut self,
        range: u32,
        target: i32,
        len: usize,
        each: usize,
    ) -> Result<Option<Listed>> {
        let first = self.round.addrs.len();
        let end = first.wrapping_add(len);
        if end > self.request.round_len {
            return (first > 0).then_some(None).ok_or(BUG);
        }
        self.spend(len.wrapping_mul(each));
        self.target = if first == 0 || self.target == target {
            target
        } else {
            NO_NODE
        };
        Ok(Some(Listed {
            entries: first as Entry..end as Entry,
            range,
            each: each as u32,
            may_split: false,
            absent: false,
            cached_in_place: false,
            may_arrive_early: false,
            all_of_folios: true,
        }))
    }

    #[inline]
    fn spend(&mut self, nr_pages: usize) {
        self.allowance = self.allowance.saturating_sub(nr_pages);
        self.room = self.room.saturating_sub(nr_pages);
    }
}

#[inline]
fn add(count: &mut u64, nr_pages: usize) {
    *count = count.wrapping_add(nr_pages as u64);
}

/// The kernel is built without an instruction for this, so it pays to look at the usual cases.
#[inline]
fn ones(bits: u64) -> usize {
    match bits {
        0 | 1 => bits as usize,
        _ => bits.count_ones() as usize,
    }
}
