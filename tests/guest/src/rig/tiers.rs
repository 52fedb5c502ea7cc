// SPDX-License-Identifier: MIT OR Apache-2.0
//! Nodes that are full during a call with `EXCHANGE`, and have room for a test's preparations.
//!
//! A hugetlb pool takes most of such a node, which is quick. For the call, the low watermark rises
//! far above the rest. So the node takes exactly what the call vacates: no freed frame makes room.

use support::knob::Knob;

use super::pressure::Pressure;
use super::trace::Event;
use super::zone::Zone;
use super::SUBPAGES;

pub struct Tiers {
    nodes: Vec<i32>,
    _pools: Vec<Knob>,
    wakeups: Event,
}

impl Tiers {
    /// Prepares `nodes` to be full. With none, it only watches the calls.
    pub fn of(nodes: &[i32]) -> Self {
        let leave_a_sixth = |&node: &i32| leave_free(node, Zone::sum_of(node).managed / 6);
        Self {
            nodes: nodes.to_vec(),
            _pools: nodes.iter().map(leave_a_sixth).collect(),
            wakeups: Event::open("vmscan/mm_vmscan_wakeup_kswapd"),
        }
    }

    /// Runs `work` while the nodes are full.
    #[track_caller]
    pub fn full<T>(&self, work: impl FnOnce() -> T) -> T {
        // This puts the low watermark at three tenths of each zone.
        let raise = || Knob::set("/proc/sys/vm/watermark_scale_factor", 3000);
        let _raised = (!self.nodes.is_empty()).then(raise);
        for &node in &self.nodes {
            let zones = Zone::all_of(node);
            let is_full = |zone: &Zone| zone.free + zone.managed / 16 < zone.low;
            assert!(zones.iter().all(is_full), "node {node} has room: {zones:?}");
        }
        work()
    }

    /// As [`Tiers::full`], and this thread may not reclaim, compact, split or wake `kswapd`.
    #[track_caller]
    pub fn calmly<T>(&self, what: &str, work: impl FnOnce() -> T) -> T {
        let (before, woken) = (Pressure::direct(), self.wakeups.count());
        let result = self.full(work);
        let after = Pressure::direct();
        assert!(after == before, "{what}: {:?}", after.since(&before));
        assert_eq!(self.wakeups.count(), woken, "{what}: wake-ups of kswapd");
        result
    }
}

/// Puts huge frames into the empty hugetlb pool of `node`, until about `pages` are free there.
pub fn leave_free(node: i32, pages: usize) -> Knob {
    let size = format!("{}/nr_hugepages", numa::hugetlb_pool(node as u32));
    Knob::set(size, (Zone::sum_of(node).free - pages) / SUBPAGES)
}
