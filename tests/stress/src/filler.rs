//! Keeps one node or both tiers full while a process under test asks for that.

use crate::tally::{Event, Tally};
use crate::tiers::Tiers;
use move_pages2_numa::{Ballast, FullTiers};
use move_pages2_test_support::{cgroup::Cgroup, trades::Trades};
use std::{io, sync::atomic::Ordering::SeqCst};

/// It leaves the other hugetlb pages to the worker's faults, wherever its moves have shifted them.
const MOST_HUGETLB: usize = 4;

/// It lives in the supervisor, whose memory the worker's forks, cpusets and reclaim don't touch.
pub struct Filler<'a> {
    last_node: i32,
    /// What it fills instead of the last node.
    tiers: Option<Tiers>,
    /// A sabotage: it only claims to fill them.
    pub pretends: bool,
    tally: &'a Tally,
    ballast: Option<Ballast>,
    full_tiers: Option<FullTiers>,
    trades: Trades,
}

/// From now on, this process's new pages stay out of swap in `cgroup`, and it outruns the worker's threads.
pub fn get_ahead(cgroup: &Cgroup) {
    cgroup.set("memory.swap.max", 0);
    cgroup.enter();
    // SAFETY: The call touches no memory.
    unsafe { libc::nice(-15) };
}

impl<'a> Filler<'a> {
    pub fn new(last_node: i32, tiers: Option<Tiers>, tally: &'a Tally) -> Self {
        Self {
            last_node,
            tiers,
            pretends: false,
            tally,
            ballast: None,
            full_tiers: None,
            trades: Trades::watch(),
        }
    }

    /// Call it often: the worker's pages leave a node, or are swapped out, and make room again.
    pub fn tend(&mut self) -> io::Result<()> {
        self.set(self.tally.wants_full.load(SeqCst))
    }

    /// Fills or empties, whatever was asked for, and counts the trades so far.
    pub fn set(&mut self, full: bool) -> io::Result<()> {
        let [reused, borrowed] = self.trades.take();
        self.tally.add(Event::Reused, reused);
        self.tally.add(Event::Borrowed, borrowed);
        match (self.tiers, &self.ballast) {
            _ if !full || self.pretends => (self.ballast, self.full_tiers) = (None, None),
            // They are not topped up. So calls without the flag can bring back what they take away.
            (Some(_), _) if self.full_tiers.is_some() => {}
            (Some(tiers), _) => self.full_tiers = Some(FullTiers::fill(tiers.ids(), MOST_HUGETLB)?),
            (None, None) => self.ballast = Some(Ballast::fill(self.last_node as u32)?),
            (None, Some(ballast)) => ballast.top_up()?,
        }
        self.tally.is_full.store(full, SeqCst);
        Ok(())
    }
}
