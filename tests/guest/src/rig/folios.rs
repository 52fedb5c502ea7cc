// SPDX-License-Identifier: MIT OR Apache-2.0
//! Calls that send the base pages of large folios to several nodes.

use libc::EXDEV;
use support::call::{locations, move_pages2, Outcome};
use support::knob;

use super::check::assert_report;
use super::frame::{self, Flag};

/// Every mode, with batches below, at and above the size of a folio.
pub const SETTINGS: [(i32, i32); 7] = [
    (0, 0),
    (1, 1),
    (2, 100),
    (3, 0),
    (0, 7),
    (2, 65_536),
    (3, 3000),
];

/// What a call did.
pub struct Sent {
    what: String,
    pub outcome: Outcome,
    /// Where each entry's page is afterwards.
    pub found: Vec<i32>,
    /// How many base pages were migrated.
    pub copied: usize,
}

/// Counts base pages, of the whole system. Unlike [`knob::vmstat`], it needs no privilege.
pub fn pages_migrated() -> u64 {
    knob::field("/proc/vmstat", "pgmigrate_success")
}

/// Makes a call on folios of `size` base pages in all. Every node that it reports must be true, and
/// it may copy no more than twice that size.
#[track_caller]
pub fn send(
    what: &str,
    pages: &[usize],
    nodes: &[i32],
    (mode, batch): (i32, i32),
    size: usize,
) -> Sent {
    let migrated = || pages_migrated() as usize;
    let what = format!("{what}, mode {mode}, batch {batch}");
    let before = migrated();
    let outcome = move_pages2(pages, nodes, mode, batch);
    let (copied, found) = (migrated() - before, locations(pages));
    let pairs = outcome.status.iter().zip(&found);
    let untrue = pairs.filter(|&(&status, &node)| status >= 0 && status != node);
    let untrue = untrue.count();
    assert!(
        untrue == 0 && copied <= 2 * size,
        "{what}: {untrue} of {} statuses are untrue, and {copied} pages were copied for {size}",
        pages.len()
    );
    Sent {
        what,
        outcome,
        found,
        copied,
    }
}

impl Sent {
    #[track_caller]
    pub fn expect(&self, status: &[i32]) {
        assert_report(&self.what, &self.outcome, status);
    }
}

/// The statuses of entries for one folio that went whole to `winner`.
pub fn won_by(winner: i32, nodes: &[i32]) -> Vec<i32> {
    let status = |&node: &i32| if node == winner { node } else { -EXDEV };
    nodes.iter().map(status).collect()
}

/// Targets for `count` entries: `nodes` in turn, each for `run` entries.
pub fn striped(nodes: &[i32], run: usize, count: usize) -> Vec<i32> {
    Vec::from_iter((0..count).map(|entry| nodes[entry / run % nodes.len()]))
}

/// The `pages` of folios of `size`, with the first page of each, then the second of each, and so on.
pub fn in_turns(pages: &[usize], size: usize) -> Vec<usize> {
    let turn = |index| pages[index..].iter().copied().step_by(size);
    (0..size).flat_map(turn).collect()
}

/// Whether the consecutive `pages` are present, and begin and end in one large folio.
pub fn whole(pages: &[usize]) -> bool {
    let ends = [pages[0], pages[pages.len() - 1]];
    if locations(&ends).iter().any(|&node| node < 0) {
        return false;
    }
    let frames = frame::numbers(&ends);
    frames[1] == frames[0] + pages.len() as u64 - 1
        && frame::test(&ends, Flag::Head) == [true, false]
        && frame::test(&ends, Flag::Tail) == [false, true]
}

/// Targets for `count` entries that change at entry `cut`.
pub fn cut_at(cut: usize, [first, second]: [i32; 2], count: usize) -> Vec<i32> {
    [vec![first; cut], vec![second; count - cut]].concat()
}
