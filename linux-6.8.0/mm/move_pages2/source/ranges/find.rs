// SPDX-License-Identifier: GPL-2.0

//! Finding the next pages that a range wants.

use super::held::source_of;
use crate::{request::Request, round::NO_NODE};
use core::ops::Range;
use kernel::{
    bindings::move_pages2_range as UserRange,
    pagemove::{table_of, Ahead, Backing, Block, Cached, FolioId, Stretch, Walker},
};

/// Consecutive pages that are alike.
pub(super) struct Pages {
    pub(super) addrs: Range<usize>,
    /// `NO_NODE` if they are absent.
    pub(super) nid: i32,
    /// Their large folio, and its size.
    pub(super) folio: Option<(FolioId, usize)>,
    pub(super) hugetlb: bool,
    /// They are mapped, and nobody is moving them.
    pub(super) at_rest: bool,
}

impl Pages {
    /// Returns what tells their large folio from others. Absent pages may come to share one with
    /// any of their page table.
    #[inline]
    pub(super) fn family(&self) -> Option<usize> {
        let table = (self.nid == NO_NODE).then(|| table_of(self.addrs.start));
        self.folio.map(|(id, _)| id.0).or(table)
    }
}

pub(super) enum Found {
    /// Nothing up to this address.
    Nothing(usize),
    Block(Block),
    Pages(Pages),
}

/// Returns what comes first in the pages that are `left` of `range`.
#[inline(always)]
pub(super) fn next(
    walker: &mut Walker<'_>,
    request: &Request<'_>,
    range: &UserRange,
    left: Range<usize>,
) -> Found {
    let (from, mut stretch) = (source_of(range), Stretch::new(source_of(range), range.to));
    let ahead = walker.look_ahead(left.clone(), &mut stretch);
    let addrs = match ahead {
        Ahead::Table => stretch.addrs(),
        Ahead::Missing(end) | Ahead::Unmapped(end) => end..end,
    };
    let populates = request.populate && from.is_none();
    if (populates || request.remaps()) && left.start < addrs.start {
        let pages = in_gap(walker, request, populates, left.start..addrs.start);
        if let Some(pages) = pages.filter(|pages| from.unwrap_or(pages.nid) == pages.nid) {
            return Found::Pages(pages);
        }
    }

    match (ahead, stretch.block()) {
        (Ahead::Missing(end), _) => Found::Nothing(walker.skip_missing(left).max(end)),
        _ if addrs.is_empty() => Found::Nothing(addrs.end),
        (_, Some(block)) if !request.populate => Found::Block(block),
        (_, Some(block)) => first_run(&block, stretch.nid()),
        _ if from.is_some_and(|from| from != stretch.nid()) => Found::Nothing(addrs.end),
        _ => Found::Pages(Pages {
            addrs,
            nid: stretch.nid(),
            folio: stretch.folio(),
            hugetlb: stretch.is_hugetlb(),
            at_rest: !stretch.is_migrating(),
        }),
    }
}

/// `POPULATE` wants the holes of a `block` too, so it takes one run of pages at a time. `nid` is
/// the node of the first.
#[inline]
fn first_run(block: &Block, nid: i32) -> Found {
    if block.pages & 1 == 0 {
        return Found::Nothing(block.addr(block.pages.trailing_zeros()).min(block.end));
    }
    let alike = match block.in_place & 1 {
        0 => block.pages & !block.in_place,
        _ => block.in_place,
    };
    Found::Pages(Pages {
        addrs: block.start..block.addr(alike.trailing_ones()),
        nid,
        folio: None,
        hugetlb: false,
        at_rest: true,
    })
}

/// Returns what the call can bring into `gap`, which lies in one page table and maps no page.
#[inline(never)] // Most calls want nothing of it.
fn in_gap(
    walker: &mut Walker<'_>,
    request: &Request<'_>,
    populates: bool,
    gap: Range<usize>,
) -> Option<Pages> {
    let vma = walker.vma(gap.start).filter(|vma| !vma.is_kernels_own())?;
    let nid = if populates && vma.may_be_touched() && vma.cached() != Some(Cached::PastEnd) {
        NO_NODE
    } else if request.remaps() && vma.shares_table() {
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
