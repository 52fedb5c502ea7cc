// SPDX-License-Identifier: GPL-2.0

//! The one loop that takes entries to the page tables.
//!
//! A *window* is the entries that one hold of the mmap lock deals with. It is short, so that the
//! process's own `mmap()` never waits for long.

use crate::{
    round::{Entry, Round},
    state::State,
};
use core::ops::Range;
use kernel::{
    error::Result,
    pagemove::{MappedFolio, MmapReadGuard, Node, Targets, Walker, WINDOW},
};

/// One entry, or neighbouring entries in the same state that send one folio to one target.
#[derive(Clone)]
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
/// That may extend the run, and stops the walk by returning something.
///
/// Returns the entry at which it stopped, and what stopped it before the window's end.
#[inline(always)]
pub(crate) fn walk<Stop>(
    guard: &mut MmapReadGuard<'_>,
    round: &mut Round<'_>,
    entries: Range<Entry>,
    picks: impl Fn(State) -> bool,
    mut visit: impl FnMut(&mut Walker<'_>, &mut Round<'_>, &mut Run) -> Result<Option<Stop>>,
) -> Result<(Entry, Option<Stop>)> {
    let limit = entries
        .start
        .saturating_add(WINDOW as Entry)
        .min(entries.end);
    let (mut left, mut targets) = (entries.start..limit, Targets::default());
    let mut walker = guard.walker();
    while let Some(entry) = left.next() {
        let state = round.state(entry)?;
        if !picks(state) {
            continue;
        }
        let (addr, target) = round.get(entry)?;
        let run = &mut Run {
            entries: entry..left.start,
            node: targets.check(walker.space(), target),
            addr,
            target,
            state,
            limit,
        };
        if let Some(stop) = visit(&mut walker, round, run)? {
            return Ok((entry, Some(stop)));
        }
        left.start = run.entries.end;
    }
    Ok((limit, None))
}
