// SPDX-License-Identifier: GPL-2.0

//! The one loop that takes entries to the page tables.
//!
//! A *window* is the entries that one hold of the mmap lock deals with. It is short, so that the
//! process's own `mmap()` never waits for long.

use crate::{
    errors::BUG,
    round::{Entry, Round, NO_NODE},
    state::State,
};
use core::ops::Range;
use kernel::{
    error::{code::ENODEV, Result},
    pagemove::{MappedFolio, MmapReadGuard, Node, Walker, WINDOW},
};

/// One entry, or neighbouring entries in the same state that send one folio to one target.
pub(crate) struct Run {
    pub(crate) entries: Range<Entry>,
    /// The address of the first.
    pub(crate) addr: usize,
    pub(crate) target: i32,
    /// The target, or why no page may go there.
    pub(crate) node: Result<Node>,
    pub(crate) state: State,
    /// The end of the window.
    limit: Entry,
}

impl Run {
    /// Becomes the next entry, unless the round lacks that.
    #[inline(never)] // Inlined, it would take the registers that the lookup needs.
    fn advance(&mut self, round: &Round<'_>) -> Option<()> {
        let entry = self.entries.end;
        self.state = round.state(entry).ok()?;
        self.addr = *round.addrs.get(entry as usize)?;
        self.target = *round.targets.get(entry as usize)?;
        self.entries = entry..entry.wrapping_add(1);
        Some(())
    }

    /// Ends the walk before this run.
    #[inline]
    pub(crate) fn stop(&mut self) {
        self.limit = self.entries.start;
    }

    /// Takes in the following entries that need no lookup of their own, because they would find the
    /// same `folio` as the first has.
    #[inline(always)]
    pub(crate) fn extend(&mut self, round: &Round<'_>, folio: &MappedFolio<'_>) -> Result {
        if folio.is_large() {
            let rest = self.entries.end..self.limit;
            self.entries.end = end_of_folio(round, rest, folio, self.target, self.state)?;
        }
        Ok(())
    }
}

#[inline]
fn end_of_folio(
    round: &Round<'_>,
    mut entries: Range<Entry>,
    folio: &MappedFolio<'_>,
    target: i32,
    state: State,
) -> Result<Entry> {
    /// How far to look ahead. What lies beyond a hole is looked at in vain.
    const STEP: Entry = 32;

    if let Some(huge) = folio.huge_entry() {
        return round.end_of_run(entries, huge, target, state);
    }
    loop {
        let limit = entries.start.saturating_add(STEP).min(entries.end);
        let end = round.end_of_run(entries.start..limit, folio.span(), target, state)?;
        if end == entries.start {
            return Ok(end);
        }
        let same = folio.count_alike(round.addrs_of(&(entries.start..end))?);
        entries.start = entries.start.wrapping_add(same as Entry);
        if entries.start < limit {
            return Ok(entries.start);
        }
    }
}

/// Goes through the first window of `entries`, and calls `visit` for each whose state it `picks`.
/// That may extend the run, or stop the walk. Returns the entry at which the walk has ended.
#[inline(always)]
pub(crate) fn walk(
    guard: &mut MmapReadGuard<'_>,
    round: &mut Round<'_>,
    entries: Range<Entry>,
    picks: impl Fn(State) -> bool,
    mut visit: impl FnMut(&mut Walker<'_>, &mut Round<'_>, &mut Run) -> Result,
) -> Result<Entry> {
    let limit = entries
        .start
        .saturating_add(WINDOW as Entry)
        .min(entries.end);
    let mut run = Run {
        entries: entries.start..entries.start,
        addr: 0,
        target: NO_NODE,
        node: Err(ENODEV),
        state: State::FRESH,
        limit,
    };
    let (mut walker, mut checked) = (guard.walker(), NO_NODE);
    while run.entries.end < run.limit {
        run.advance(round).ok_or(BUG)?;
        if !picks(run.state) {
            continue;
        }
        if run.target != checked {
            (checked, run.node) = (run.target, walker.space().target(run.target));
        }
        visit(&mut walker, round, &mut run)?;
    }
    Ok(run.limit)
}
