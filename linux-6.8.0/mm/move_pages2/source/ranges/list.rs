// SPDX-License-Identifier: GPL-2.0

//! Listing the next pages of the ranges as the entries of a round.
//!
//! A large folio that can only move whole, or has no reason not to, gets one entry. Any other page
//! gets its own. Pages that need nothing done are counted on the spot: those of a dry run, and
//! mostly those that are in place.

use super::{
    cuts::Cuts,
    held::{is_dry, Held},
};
use crate::{
    errors::BUG,
    request::Request,
    round::{Entry, Round, NO_NODE},
};
use core::ops::Range;
use kernel::{
    bindings::{move_pages2_range as UserRange, MOVE_PAGES2_RANGE_DRY_RUN, MOVE_PAGES2_RANGE_FROM},
    error::{
        code::{EINVAL, ENODEV},
        Result,
    },
    pagemove::{
        Ahead, Backing, Cached, FixedVec, FolioId, Stretch, Task, Walker, PAGE_SIZE, TABLE_PAGES,
        WINDOW,
    },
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
    /// Their pages were not on the target, and may get there before the scan comes to them.
    pub(super) may_arrive_early: bool,
    /// They name each page of their folios.
    pub(super) all_of_folios: bool,
}

/// Neighbouring pages that are alike.
struct Pages {
    addrs: Range<usize>,
    /// `NO_NODE` if they are absent.
    nid: i32,
    /// Their large folio, and its size.
    folio: Option<(FolioId, usize)>,
    hugetlb: bool,
    /// They are mapped, and nobody is moving them.
    at_rest: bool,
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
    /// Where the last entries have stopped in the middle of a large folio. The round goes on while
    /// the next range names more of it, because the folio's fate depends on all its targets.
    unfinished: Option<(usize, FolioId)>,
    /// How long the mmap lock has been held, in lookups.
    effort: usize,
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
            effort: 0,
        }
    }

    /// Goes on until the round is full, the `held` ranges are done, or a signal is pending.
    #[inline]
    pub(super) fn run(&mut self, task: &mut Task, held: &mut Held<'_>) -> Result {
        loop {
            task.checkpoint()?;
            if !self.window(&mut self.request.space.read(task)?.walker(), held)? {
                return Ok(());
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
        self.effort = 0;
        while self.effort < WINDOW {
            self.effort = self.effort.wrapping_add(1);
            let Some((index, left, range)) = held.current() else {
                return Ok(false);
            };
            if self.is_full() && self.unfinished.map(|(addr, _)| addr) != Some(left.start) {
                return Ok(false);
            }
            let reached = if range.done == 0 && !self.check(range) || left.is_empty() {
                left.end
            } else {
                self.step(walker, index, range, left.clone())?
            };
            if reached == left.start && !left.is_empty() {
                return Ok(false);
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

    /// Deals with what comes first in the pages that are `left` of `range`, and returns where that
    /// ends. It returns their start if the round has no room for it.
    #[inline]
    fn step(
        &mut self,
        walker: &mut Walker<'_>,
        index: u32,
        range: &mut UserRange,
        left: Range<usize>,
    ) -> Result<usize> {
        let mut stretch = Stretch::default();
        let ahead = walker.look_ahead(left.clone(), &mut stretch);
        let (gap, end) = match ahead {
            Ahead::Table => (left.start..stretch.addrs().start, stretch.addrs().end),
            Ahead::Missing(end) | Ahead::Unmapped(end) => (left.start..end, end),
        };
        let may_matter = self.request.populate || self.request.remaps();
        let unmapped = match may_matter && !gap.is_empty() {
            true => self.in_gap(walker, range, gap.clone()),
            false => None,
        };
        let pages = unmapped.or_else(|| {
            (gap.end < end).then(|| Pages {
                addrs: gap.end..end,
                nid: stretch.nid(),
                folio: stretch.folio(),
                hugetlb: stretch.is_hugetlb(),
                at_rest: !stretch.is_migrating(),
            })
        });

        let folio = pages.as_ref().and_then(|pages| pages.folio);
        if self.is_full() && folio.map(|(id, _)| id) != self.unfinished.map(|(_, id)| id) {
            return Ok(left.start);
        }
        self.unfinished = None;
        let is_huge = folio.is_some_and(|(_, size)| size >= TABLE_PAGES * PAGE_SIZE);
        let read = if is_huge {
            0
        } else {
            (left.start..end).len() / PAGE_SIZE
        };
        self.effort = self
            .effort
            .wrapping_add(read.min(TABLE_PAGES) / READS_PER_LOOKUP);

        match (pages, ahead) {
            (Some(pages), _) => Ok(self.take(index, range, pages)?.unwrap_or(left.start)),
            (None, Ahead::Missing(_)) => Ok(walker.skip_missing(left).max(end)),
            (None, _) => Ok(end),
        }
    }

    /// Returns what `range` wants of `gap`, which lies in one page table and maps no page.
    #[inline(never)] // Most calls want nothing of it.
    fn in_gap(
        &self,
        walker: &mut Walker<'_>,
        range: &UserRange,
        gap: Range<usize>,
    ) -> Option<Pages> {
        let vma = walker.vma(gap.start)?;
        let populates = self.request.populate && source_of(range).is_none();
        let nid = if populates && vma.may_be_touched() && vma.cached() != Some(Cached::PastEnd) {
            NO_NODE
        } else if self.request.remaps() && vma.shares_table() {
            vma.cached_on()?
        } else {
            return None;
        };
        Some(Pages {
            addrs: gap,
            nid,
            folio: None,
            hugetlb: vma.backing() == Backing::Hugetlb,
            at_rest: false,
        })
    }

    /// Lists or counts `pages`. Returns how far it has come, unless the round has no room for them.
    #[inline]
    fn take(&mut self, index: u32, range: &mut UserRange, pages: Pages) -> Result<Option<usize>> {
        let (request, in_place) = (self.request, pages.nid == range.to);
        let mut nr_pages = pages.addrs.len() / PAGE_SIZE;
        if source_of(range).is_some_and(|from| from != pages.nid) {
            return Ok(Some(pages.addrs.end));
        }
        let all_of_folios = pages
            .folio
            .map_or(pages.at_rest, |(_, size)| size == pages.addrs.len());
        let uncut =
            all_of_folios && (pages.folio.is_none() || !self.cuts.may_cross(&pages.addrs)?);

        // An earlier entry could take a page off its target, and `POPULATE` could replace it. With
        // `EXCHANGE`, the caller counts on which pages share a round.
        let stays = in_place && pages.at_rest && uncut && !request.populate && !request.exchange;
        if is_dry(range) || stays && (self.target == range.to || self.round.addrs.is_empty()) {
            let count = if in_place {
                &mut range.in_place
            } else {
                &mut range.moved
            };
            *count = count.wrapping_add(nr_pages as u64);
            return Ok(Some(pages.addrs.end));
        }

        let as_one = pages.hugetlb || pages.folio.is_some() && uncut && !request.populate;
        if !as_one && pages.folio.is_none() {
            nr_pages = nr_pages.min(self.allowance);
        }
        let (entries, each) = if as_one { (1, nr_pages) } else { (nr_pages, 1) };
        let (first, start) = (self.round.addrs.len(), pages.addrs.start);
        let len = first.wrapping_add(entries);
        if len > request.round_len {
            return (first > 0).then_some(None).ok_or(BUG);
        }
        self.round.add_run(start, entries, range.to)?;
        self.listed
            .push(Listed {
                entries: first as Entry..len as Entry,
                range: index,
                each: each as u32,
                may_split: as_one && !pages.hugetlb,
                absent: pages.nid == NO_NODE,
                may_arrive_early: !in_place
                    && (request.populate || pages.folio.is_some() && !uncut),
                all_of_folios,
            })
            .map_err(|_| BUG)?;

        let end = start.wrapping_add(nr_pages.wrapping_mul(PAGE_SIZE));
        self.unfinished = pages
            .folio
            .filter(|_| !all_of_folios)
            .map(|(id, _)| (end, id));
        self.allowance = self.allowance.saturating_sub(nr_pages);
        self.room = self.room.saturating_sub(nr_pages);
        self.target = if first == 0 || self.target == range.to {
            range.to
        } else {
            NO_NODE
        };
        Ok(Some(end))
    }
}

/// Returns the node to which `range` is confined, if it is.
#[inline]
fn source_of(range: &UserRange) -> Option<i32> {
    (range.flags & MOVE_PAGES2_RANGE_FROM != 0).then_some(range.from)
}
