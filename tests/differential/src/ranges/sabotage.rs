//! Faults that a call with ranges might have, committed on its behalf.

use crate::compare::Case;
use crate::request::flag;
use crate::send::Sabotage;
use crate::space::{Space, State};
use move_pages2_test_support::ranged::{Range, Terms};
use move_pages2_test_support::{call, pattern, PAGE};

/// What the kernel gets in place of `terms`.
pub fn terms(sabotage: Option<Sabotage>, terms: Terms) -> Terms {
    let left_out = flag(sabotage == Some(Sabotage::NoExchange), call::EXCHANGE);
    Terms {
        mode: terms.mode & !left_out,
        limit: terms.limit + u64::from(sabotage == Some(Sabotage::Overrun) && terms.limit > 0),
        ..terms
    }
}

/// Call it right after the call that has filled in the `ranges`.
pub fn commit(case: &Case, space: &Space, ranges: &mut [Range]) {
    let Some(sabotage) = case.sabotage else {
        return;
    };
    let mut pages = space.pages();
    let written = pages.rfind(|(area, page)| area.states[*page] == State::Written);
    let written = written.map(|(area, page)| area.address(page));
    let range = ranges.iter_mut().rfind(|range| range.moved > 0);
    match (sabotage, written, range) {
        (Sabotage::Misplace, Some(page), _) => {
            let here = call::locations(&[page])[0];
            call::move_pages(&[page], &[case.nodes[usize::from(case.nodes[0] == here)]]);
        }
        // SAFETY: The page is mapped writable, and nothing borrows it.
        (Sabotage::Scribble, Some(page), _) => unsafe { pattern::fill(page, 1) },
        (Sabotage::Miscount, _, Some(range)) => {
            range.moved -= 1;
            range.in_place += 1;
        }
        (Sabotage::Skip, _, Some(range)) if range.len - range.done > PAGE as u64 => {
            range.done += PAGE as u64;
        }
        _ => {}
    }
}
