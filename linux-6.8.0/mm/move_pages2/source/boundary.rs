// SPDX-License-Identifier: GPL-2.0

//! Ending a round of the arrays between two huge pages, and not inside one.
//!
//! One round must hold all entries of a huge page in four cases:
//!
//! - Mode 3 may clear it.
//! - `POPULATE` may allocate it.
//! - Its entries may name several nodes.
//! - It belongs to a file. Splitting it then maps absent pages, whose entries must say so.

use super::Arrays;
use crate::{errors::BUG, request::Request, round::Round};
use core::ops::Range;
use kernel::{
    error::Result,
    pagemove::{Backing, Task, WaitPermit, Walker, PAGE_SIZE, TABLE_PAGES},
};

/// Leaves the last entries of `round` to the next, if they lie in one huge page with the entry
/// that `source` has after them.
#[inline(never)] // A call that doesn't need it should not pay for its frame.
pub(super) fn avoid_huge_page(
    task: &mut Task,
    permit: &mut WaitPermit,
    request: &Request<'_>,
    source: &Arrays<'_>,
    round: &mut Round<'_>,
) -> Result {
    let last = *round.addrs.last().ok_or(BUG)?;
    let matters = round.is_mixed() || request.discard || request.populate;
    let of_file = large_file_folio(&mut request.space.read(task)?.walker(), last);
    let span = of_file.or(matters.then(|| huge_page_at(last)));
    let mut next = || source.peek(task, permit, round.addrs.len());
    if let Some(span) = span.filter(|span| next().is_some_and(|addr| span.contains(&addr))) {
        // If enough entries lie in it to name all of it, they can stay.
        let mut tail = (0..round.addrs.len())
            .zip(round.addrs.iter())
            .rev()
            .take(TABLE_PAGES);
        if let Some((before, _)) = tail.find(|&(_, addr)| !span.contains(addr)) {
            round.truncate(before.saturating_add(1));
        }
    }
    Ok(())
}

fn huge_page_at(addr: usize) -> Range<usize> {
    const SIZE: usize = TABLE_PAGES * PAGE_SIZE;
    let start = addr & !(SIZE - 1);
    start..start.saturating_add(SIZE)
}

/// If `addr` may lie in a file's large folio that a split would unmap, returns a huge page's worth
/// of addresses that hold it. A file's mapping need not be aligned.
fn large_file_folio(walker: &mut Walker<'_>, addr: usize) -> Option<Range<usize>> {
    if !matches!(walker.vma(addr)?.backing(), Backing::Shmem | Backing::File) {
        return None;
    }
    match walker.lookup(addr) {
        Ok(folio) if !folio.is_large() => None,
        Ok(folio) if folio.nr_pages() == TABLE_PAGES => Some(folio.span()),
        _ => Some(huge_page_at(addr)),
    }
}
