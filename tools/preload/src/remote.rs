//! A list of another process's pages. Only `RANGES` reaches those, so the entries become ranges.
//!
//! Consecutive pages with one target share a range, until the pages of one such range fare
//! differently. From that range on, each entry has its own.

use crate::{mover::Mover, request::Request, scratch::Ranges};
use libc::c_int;
use move_pages2::{raw::Range, PAGE_SIZE};

const PAGE: u64 = PAGE_SIZE as u64;
/// The entries in the first call. Little is lost if those turn out to be absent.
const FIRST: usize = 16;
/// A later call takes this many times the entries that have their answers.
const GROWTH: usize = 8;
/// The real function must be asked why a page is absent. Moving a page pays for so many of those.
const ABSENT_FOR_EACH_MOVED: usize = 4;

/// Writes the statuses of the first entries, as `move_pages2` does for a list, and returns their
/// number. It stops where going on would not gain. Each entry that finds no page gets `-ENOENT`.
///
/// # Safety
///
/// The request must suit, and have `count` entries.
pub unsafe fn move_pages(
    request: &Request,
    count: usize,
    mover: Mover,
    room: &mut Ranges,
) -> usize {
    let (mut answered, mut moved, mut absent, mut join) = (0, 0, 0, true);
    while answered < count && absent <= ABSENT_FOR_EACH_MOVED * moved {
        let entries = (answered..count).take(FIRST.max(GROWTH * answered));
        // SAFETY: The entries lie in the caller's arrays.
        let entries = entries.map(|index| unsafe { request.entry(index) });
        let ranges = fill(
            room,
            entries.map(|entry| (entry.page as u64, entry.node)),
            join,
        );
        // An error without a failed page is the node's, and `move_pages` ends there.
        let is_answer = |range: &&Range| range.done > 0 && (range.error == 0 || range.failed > 0);
        if mover.call(ranges, 0).is_none() || !is_answer(&&ranges[0]) {
            break;
        }
        moved += ranges
            .iter()
            .map(|range| range.moved as usize)
            .sum::<usize>();
        // After a signal, the next call goes on from the first entry that was left out.
        for range in ranges.iter().take_while(is_answer) {
            let pages = (range.done / PAGE) as usize;
            let Some(status) = status_of(range) else {
                join = false;
                break;
            };
            for index in answered..answered + pages {
                // SAFETY: It lies in the caller's array, which is writable.
                unsafe { request.status.add(index).write_unaligned(status) };
            }
            answered += pages;
            absent += if status == -libc::ENOENT { pages } else { 0 };
        }
    }
    // If none was present, one real call for all entries is the cheapest.
    if absent == answered {
        return 0;
    }
    answered
}

/// Makes ranges of as many addresses and targets as there is room for.
fn fill(
    room: &mut Ranges,
    entries: impl Iterator<Item = (u64, c_int)>,
    join: bool,
) -> &mut [Range] {
    let mut len = 0;
    for (address, to) in entries {
        let start = address - address % PAGE;
        let leads_here =
            |last: &&mut Range| last.start.checked_add(last.len) == Some(start) && last.to == to;
        if let Some(last) = room[..len].last_mut().filter(|_| join).filter(leads_here) {
            last.len += PAGE;
        } else if let Some(next) = room.get_mut(len) {
            (next.start, next.len, next.to) = (start, PAGE, to);
            len += 1;
        } else {
            break;
        }
    }
    &mut room[..len]
}

/// The status of the pages that were dealt with, if it is known to be the same for all.
fn status_of(range: &Range) -> Option<c_int> {
    let pages = range.done / PAGE;
    match (range.moved + range.in_place, range.failed) {
        (0, 0) => Some(-libc::ENOENT),
        (placed, _) if placed == pages => Some(range.to),
        (_, failed) if failed == pages && (pages == 1 || range.error == -libc::EACCES) => {
            Some(range.error)
        }
        _ => None,
    }
}
