// SPDX-License-Identifier: MIT OR Apache-2.0
//! Takes all room from the fast node, at no other process's peril.

use std::{fs, thread, time::Duration};

use anyhow::{ensure, Context, Result};
use indicatif::HumanBytes;
use move_pages2::Flags;
use move_pages2_numa::{headroom, setting, Ballast, Groups, Topology, PAGE_SIZE};

use super::{cache::Cache, database};
use crate::placement::Pair;
use crate::settings::{Neighbour, Settings};

/// What the slow node needs beside the tree, for the worker's tables and for what the fast node refuses.
const SPARE_BYTES: u64 = 48 << 20;

/// With one of these, a shortage on the node would not cost this process, but another or all.
const OOM_SETTINGS: [&str; 2] = ["panic_on_oom", "oom_kill_allocating_task"];

const DEMOTION: &str = "/sys/kernel/mm/numa/demotion_enabled";

/// Time for `kswapd` to finish what the filling began.
const REST: Duration = Duration::from_millis(250);

/// The neighbour, which holds the rest of the node until it is dropped.
pub struct Filling {
    node: u32,
    cache: Option<Cache>,
    _ballast: Ballast,
}

impl Filling {
    /// Anonymous memory alone takes the node until `move_pages` fails on it. Beside a cache as
    /// large as the tree's share, it stops where the kernel would have to evict that.
    pub fn new(neighbour: Neighbour, node: u32, settings: &Settings) -> Result<Self> {
        let (directory, pages) = (&settings.tier.cache_dir, settings.tier.tier_pages as usize);
        let (cache, ballast) = match neighbour {
            Neighbour::Anonymous => (None, Ballast::fill(node)?),
            Neighbour::Cache => (
                Some(Cache::on_node(directory, pages, node)?),
                Ballast::take_free(node)?,
            ),
        };
        thread::sleep(REST);
        if cache.is_none() {
            ballast.top_up()?;
        }
        Ok(Self {
            node,
            cache,
            _ballast: ballast,
        })
    }

    /// Lets a cache grow into what has come free, as caches do. Anonymous memory stays as it is.
    /// Returns the pages that the node can still take without reclaim, if the kernel shows that.
    pub fn grow(&mut self) -> Result<Option<u64>> {
        if let Some(cache) = &mut self.cache {
            cache.take_room(self.node)?;
        }
        let bytes = headroom()
            .ok()
            .and_then(|mut nodes| nodes.remove(&self.node));
        Ok(bytes.map(|bytes| bytes / PAGE_SIZE as u64))
    }

    pub fn cache_lost(&self) -> Result<Option<u64>> {
        self.cache.as_ref().map(Cache::lost).transpose()
    }
}

/// A process that is bound to the full node can call the OOM killer. This makes it choose us.
pub fn be_first_to_die() -> Result<()> {
    fs::write("/proc/self/oom_score_adj", "1000").context("cannot raise oom_score_adj")
}

pub fn check(settings: &Settings, pair: Pair, topology: &Topology) -> Result<()> {
    let neighbours = &settings.tier.neighbours;
    ensure!(
        Flags::EXCHANGE.is_supported(),
        "this kernel's move_pages2 lacks the flag EXCHANGE; boot one with the current patches"
    );
    for name in OOM_SETTINGS {
        ensure!(
            matches!(&*setting(format!("/proc/sys/vm/{name}")), "0" | ""),
            "with vm.{name} set, a full node endangers other processes; set it to 0 for the run"
        );
    }
    ensure!(
        setting(DEMOTION) != "true",
        "the kernel would move pages off the full node itself; write 0 to {DEMOTION} for the run"
    );
    ensure!(
        !neighbours.contains(&Neighbour::Anonymous) || setting("/proc/swaps").lines().count() < 2,
        "with swap, a node never refuses a page, and filling it would swap others out; \
         run `swapoff -a`, or give --neighbours cache"
    );
    check_room(settings, pair, topology)?;
    if neighbours.contains(&Neighbour::Cache) {
        Cache::check(&settings.tier.cache_dir)?;
    }
    Ok(())
}

fn check_room(settings: &Settings, pair: Pair, topology: &Topology) -> Result<()> {
    let node = |id| topology.node(id).context("a node has gone");
    let (fast, slow) = (node(pair.fast)?, node(pair.slow)?);
    let bytes = |pages| pages * PAGE_SIZE as u64;
    let shares = 1 + u64::from(settings.tier.neighbours.contains(&Neighbour::Cache));
    let on_fast = shares * bytes(settings.tier.tier_pages.into());
    let on_slow = bytes(database::tree_pages(settings)) + SPARE_BYTES;
    for (id, needed, there, what) in [
        (slow.id, on_slow, slow.free_bytes, "free"),
        (fast.id, on_fast, fast.total_bytes, "in all"),
    ] {
        ensure!(
            needed <= there,
            "it needs {} on node {id}, which has {} {what}; lower --tier-pages",
            HumanBytes(needed),
            HumanBytes(there)
        );
    }
    if let Some(room) = Groups::read().memory() {
        let needed = fast.total_bytes + on_slow;
        ensure!(
            needed <= room.bytes,
            "it needs {} to fill node {} and hold the tree, and {} leaves {}; raise that limit",
            HumanBytes(needed),
            fast.id,
            room.limit.display(),
            HumanBytes(room.bytes)
        );
    }
    Ok(())
}
