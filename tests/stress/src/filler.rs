//! Keeps a node full while the worker asks for that.

use crate::tally::Tally;
use move_pages2_numa::Ballast;
use move_pages2_test_support::cgroup::Cgroup;
use std::{io, sync::atomic::Ordering::SeqCst};

/// It lives in the supervisor, whose memory the worker's forks, cpusets and reclaim don't touch.
pub struct Filler {
    node: i32,
    ballast: Option<Ballast>,
}

impl Filler {
    /// From now on, this process's new pages stay out of swap in `cgroup`, and it outruns the worker's threads.
    pub fn new(node: i32, cgroup: &Cgroup) -> Self {
        cgroup.set("memory.swap.max", 0);
        cgroup.enter();
        // SAFETY: The call touches no memory.
        unsafe { libc::nice(-15) };
        Self {
            node,
            ballast: None,
        }
    }

    /// Call it often: the worker's pages leave the node, or are swapped out, and make room again.
    pub fn tend(&mut self, tally: &Tally) -> io::Result<()> {
        match (&self.ballast, tally.wants_full_node.load(SeqCst)) {
            (None, true) => self.ballast = Some(Ballast::fill(self.node as u32)?),
            (Some(ballast), true) => ballast.top_up()?,
            (_, false) => self.ballast = None,
        }
        tally.has_full_node.store(self.ballast.is_some(), SeqCst);
        Ok(())
    }
}
