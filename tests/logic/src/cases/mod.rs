// SPDX-License-Identifier: GPL-2.0

//! The tests, and the little that they share.

mod conflicts;
mod hash;
mod order;
mod queue;
mod round;
mod schedule;
mod state;

use crate::round::Round;
use fastrand::Rng;
use kernel::pagemove::{Arena, Task};
use std::{
    collections::BTreeSet,
    panic::{self, AssertUnwindSafe},
};

/// Runs `case` with each seed below `count`, and names the seed with which it fails.
fn for_seeds(count: u64, mut case: impl FnMut(&mut Rng)) {
    for seed in 0..count {
        let result = panic::catch_unwind(AssertUnwindSafe(|| case(&mut Rng::with_seed(seed))));
        assert!(result.is_ok(), "that was with seed {seed}");
    }
}

fn empty_round(capacity: usize) -> Round<'static> {
    Round::new(&mut Arena::new(&mut []), &mut Task::default(), capacity).unwrap()
}

/// Starts the next round with these addresses and targets, as a source does.
fn read(round: &mut Round<'_>, entries: impl IntoIterator<Item = (usize, i32)>) {
    round.truncate(0);
    for (addr, target) in entries {
        round.addrs.push(addr).unwrap();
        round.targets.push(target).unwrap();
    }
    round.start(round.addrs.len(), false).unwrap();
}

/// Returns whether equal `keys` are all next to each other.
fn are_together(keys: impl IntoIterator<Item = usize>) -> bool {
    let mut runs = Vec::from_iter(keys);
    runs.dedup();
    runs.len() == BTreeSet::from_iter(&runs).len()
}
