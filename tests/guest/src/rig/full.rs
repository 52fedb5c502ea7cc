// SPDX-License-Identifier: MIT OR Apache-2.0
//! Taking the room of [`FAR`] away.

use libc::ENOMEM;
use numa::{Ballast, PageKind};
use support::knob::{self, Knob};

use super::check::assert_achievable;
use super::region::Region;
use super::{FAR, SUBPAGES};

/// Huge frames of [`FAR`] in its hugetlb pool. That takes memory quickly, since it doesn't clear it.
pub struct HugeFrames {
    _settings: [Knob; 2],
}

impl HugeFrames {
    /// Takes every one that the kernel can find or make.
    pub fn all() -> Self {
        Self::take(1 << 20)
    }

    /// Takes only so many that the node has `pages` free, and so needs no compaction.
    pub fn leaving(pages: usize) -> Self {
        Self::take((free_pages() - pages) / SUBPAGES)
    }

    fn take(frames: usize) -> Self {
        // Frames in the CPUs' own free lists are neither counted nor given out on a full node.
        // This shortens the lists, and the refresh of the counters trims them.
        let lists = Knob::set("/proc/sys/vm/percpu_pagelist_high_fraction", 1 << 20);
        knob::write("/proc/sys/vm/stat_refresh", 1);
        Self {
            _settings: [Knob::set(pool_size(), frames), lists],
        }
    }

    pub fn give_back(&self, frames: u64) {
        knob::write(pool_size(), knob::number(pool_size()) - frames);
    }
}

fn pool_size() -> String {
    format!("{}/nr_hugepages", numa::hugetlb_pool(FAR as u32))
}

/// The free base pages of [`FAR`].
pub fn free_pages() -> usize {
    let meminfo = format!("/sys/devices/system/node/node{FAR}/meminfo");
    knob::field(meminfo, "MemFree") as usize / 4 + knob::pages_on_cpu_lists(FAR) as usize
}

/// [`FAR`] with its huge frames in a hugetlb pool, and the rest taken by small pages.
pub struct FullNode {
    ballast: Ballast,
    pub frames: HugeFrames,
    kills: u64,
}

impl FullNode {
    pub fn new() -> Self {
        let (kills, frames) = (knob::vmstat("oom_kill"), HugeFrames::all());
        Self {
            ballast: Ballast::fill(FAR as u32).unwrap(),
            frames,
            kills,
        }
    }

    /// Takes what has come free, and what is about to.
    pub fn top_up(&self) {
        self.ballast.top_up().unwrap();
        // Each refresh of the counters hands some frames of the CPUs' own lists back to the node.
        for _ in 0..16 {
            if knob::pages_on_cpu_lists(FAR) < 64 {
                break;
            }
            knob::write("/proc/sys/vm/stat_refresh", 1);
        }
        self.ballast.top_up().unwrap();
    }

    /// Keeps the unused hugetlb pages from moves, until the result is dropped.
    pub fn reserve_the_pools(&self) -> Region {
        let [free, reserved] =
            ["HugePages_Free", "HugePages_Rsvd"].map(|name| knob::field("/proc/meminfo", name));
        Region::anonymous(PageKind::Hugetlb, (free - reserved) as usize * SUBPAGES)
    }

    /// Passes if the node refuses some page of an `attempt`, though frames may come free during one.
    #[track_caller]
    pub fn assert_refuses(&self, mode: i32, mut attempt: impl FnMut() -> Vec<i32>) {
        let refusals = || {
            self.top_up();
            let status = attempt();
            status.iter().filter(|&&status| status == -ENOMEM).count()
        };
        let what = format!("mode {mode}: the full node must refuse pages");
        assert_achievable(&what, refusals, |&count| count > 0);
    }

    pub fn assert_nobody_killed(&self) {
        assert_eq!(knob::vmstat("oom_kill"), self.kills);
    }
}
