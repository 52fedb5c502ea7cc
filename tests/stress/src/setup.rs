//! What the crowds, the shared pools and the worker are given.

use crate::books::pool_sizes;
use crate::tally::{Event, Tally};
use crate::tiers::Tiers;
use crate::{Options, Outcome};
use move_pages2_test_support::{cgroup::Cgroup, offline::Block, poison::Poison};

#[derive(Clone, Copy)]
pub struct Setup<'a> {
    pub options: &'a Options,
    pub nodes: &'a [i32],
    /// If there are any, nearly every call has `EXCHANGE`.
    pub tiers: Option<Tiers>,
    pub tally: &'a Tally,
    /// For the processes under test.
    pub cgroup: &'a Cgroup,
    pub poison: &'a Poison,
    /// It belongs to the last node.
    pub block: &'a Block,
}

impl Setup<'_> {
    pub fn last_node(&self) -> i32 {
        self.nodes[self.nodes.len() - 1]
    }

    /// Given the count of `borrowed` pages and the pools' `sizes` before the race of that `name`.
    pub fn check_trades(&self, name: &str, borrowed: u64, sizes: &[[u64; 2]]) -> Outcome {
        let now = pool_sizes(self.nodes);
        if self.tiers.is_none() {
            Ok(())
        } else if self.tally.get(Event::Borrowed) == borrowed {
            Err(format!("{name} never borrowed a frame").into())
        } else if now != sizes {
            Err(format!("{name} changed the hugetlb pools from {sizes:?} to {now:?}").into())
        } else {
            Ok(())
        }
    }
}
