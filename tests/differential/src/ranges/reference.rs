//! Other ways to do what a call with ranges has done.

use super::draw::MOST_RANGES;
use super::meaning::{Meaning, Part};
use super::{Call, Mover};
use libc::EBUSY;
use move_pages2_test_support::call::{self, UNWRITTEN};
use move_pages2_test_support::outsider::Outsider;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Reference {
    /// One call of `move_pages2` that lists the pages.
    Array,
    /// The same, but `move_pages` from the other process for each call that [`suits_move_pages`].
    MovePages,
}

/// What the reference has done.
pub struct Due {
    /// The way that it took for this call.
    pub way: Reference,
    /// For each part, those of its moves.
    pub statuses: Vec<Vec<i32>>,
    pub locations: Vec<i32>,
}

/// `move_pages` splits a folio with holes, and `EXCHANGE` doesn't.
pub fn suits_move_pages(call: &Call) -> bool {
    call.mover == Mover::Outsider && !call.has(call::EXCHANGE) && call.ranges.len() <= MOST_RANGES
}

fn addresses(meaning: &Meaning, part: &Part) -> Vec<usize> {
    let entries = part.moves().iter();
    entries
        .map(|entry| meaning.pages[entry.page].address)
        .collect()
}

fn array(meaning: &Meaning) -> Vec<Vec<i32>> {
    let (mut pages, mut nodes) = (Vec::new(), Vec::new());
    for part in &meaning.parts {
        pages.extend(addresses(meaning, part));
        nodes.resize(pages.len(), part.range.to);
    }
    let terms = meaning.call.terms;
    let mut statuses = Vec::new().into_iter();
    if !pages.is_empty() {
        let outcome = call::move_pages2(&pages, &nodes, terms.mode, terms.batch);
        outcome.returned.expect("the errno of the array's call");
        statuses = outcome.status.into_iter();
    }
    let of_part = |part: &Part| statuses.by_ref().take(part.moves().len()).collect();
    meaning.parts.iter().map(of_part).collect()
}

/// `move_pages` gives up at a page that won't move, and takes a folio for busy that it has itself
/// queued. Such a page gets a call of its own.
fn move_pages(outsider: &Outsider, pages: &[usize], node: i32, mode: i32) -> Vec<i32> {
    let is_final = |status: &i32| ![UNWRITTEN, -EBUSY].contains(status);
    let mut statuses = Vec::new();
    while statuses.len() < pages.len() {
        let rest = outsider.move_pages(&pages[statuses.len()..], node, mode);
        statuses.extend(rest.into_iter().take_while(is_final));
        if let Some(&page) = pages.get(statuses.len()) {
            let alone = outsider.move_pages(&[page], node, mode).pop();
            statuses.push(alone.filter(is_final).unwrap_or(-EBUSY));
        }
    }
    statuses
}

impl Reference {
    pub fn due(self, meaning: &Meaning, outsider: &Outsider) -> Due {
        let mode = meaning.call.terms.mode;
        let stock = |part| move_pages(outsider, &addresses(meaning, part), part.range.to, mode);
        let (way, statuses) = match self == Self::MovePages && suits_move_pages(meaning.call) {
            true => (self, meaning.parts.iter().map(stock).collect()),
            false => (Self::Array, array(meaning)),
        };
        Due {
            way,
            statuses,
            locations: meaning.space.locations(),
        }
    }
}
