//! Ranges through Linux's own calls: `/proc` finds the pages, and `move_pages(2)` moves them.
//!
//! The work goes in rounds. Each lists some pages, asks where they are, sends those that are
//! elsewhere, and counts by where they are then.

mod list;
mod maps;
mod present;
mod round;
mod send;
mod signals;
mod target;

use crate::raw::Range;
use crate::{Flags, Process};
use list::{Lister, Position};
use send::Sender;
use signals::Held;
use std::io;
use target::Target;

/// The most pages that a round sends, unless a large folio takes it further.
const ROUND: usize = 8192;
/// A round lists so many more, to see which of them come along with its last folio.
const LOOKAHEAD: usize = 512;

/// Sets the outputs of `ranges` as the call would. A `limit` of 0 is none.
pub(crate) fn move_ranges(
    process: &Process,
    ranges: &mut [Range],
    limit: u64,
    flags: Flags,
) -> io::Result<()> {
    if ranges.is_empty() {
        return Ok(());
    }
    let target = Target::open(process, flags)?;
    let (mut lister, mut sender) = (Lister::new(&target)?, Sender::new(&target));
    ranges.iter_mut().for_each(clear);

    let signals = Held::new();
    let mut left = if limit == 0 { u64::MAX } else { limit };
    let mut position = Position::default();
    loop {
        let size = left.clamp(LOOKAHEAD as u64, ROUND as u64) as usize;
        let (entries, end) = lister.list(ranges, position, size + LOOKAHEAD)?;
        let (taken, spent) = round::run(&target, &mut sender, ranges, &entries, size, left)?;
        // A process that is gone seems to have no pages.
        target.check()?;
        position = entries.get(taken).map_or(end, Position::of);
        left = left.saturating_sub(spent);
        if position.range == ranges.len() || left == 0 || signals.are_pending() {
            break;
        }
    }

    let (finished, rest) = ranges.split_at_mut(position.range);
    finished.iter_mut().for_each(|range| range.done = range.len);
    if let Some((cut, later)) = rest.split_first_mut() {
        cut.done = position.address.saturating_sub(cut.start);
        later.iter_mut().for_each(clear);
    }
    Ok(())
}

fn clear(range: &mut Range) {
    *range = Range { done: 0, ..*range }.rest();
}
