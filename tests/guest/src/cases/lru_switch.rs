// SPDX-License-Identifier: MIT OR Apache-2.0
//! Moves while the multi-generation LRU is switched on and off, which puts each page on another
//! list. If a page is counted out of the wrong list, a size goes below zero and the kernel warns.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use libc::EBUSY;
use support::call::{move_pages2, SYNC};
use support::cgroup::Cgroup;
use support::knob::{self, Knob};
use support::process::Child;

use crate::rig::check::{assert_allowed, expect_moved};
use crate::rig::region::Region;
use crate::rig::threads::{beside, Seat};
use crate::rig::{FAR, NEAR};

tests!(Core: [list_sizes_stay_right]);

const SWITCHES: usize = 600;

fn list_sizes_stay_right() {
    let _on = Knob::set(knob::LRU_GEN, "y");
    // Its lists hold little else, so a wrong count shows at once.
    let cgroup = Cgroup::new("lru-switch");
    Child::fork(|| {
        cgroup.enter();
        let (region, switches) = (Region::small(512), AtomicUsize::new(0));
        let pages = region.pages();
        let switch = || knob::write(knob::LRU_GEN, ["n", "y"][switches.fetch_add(1, SeqCst) % 2]);
        beside(Seat::OtherCpu, switch, || {
            for node in [NEAR, FAR].into_iter().cycle() {
                let nodes = vec![node; pages.len()];
                let outcome = move_pages2(&pages, &nodes, SYNC, 0);
                assert_allowed("while the lists change", &outcome, &nodes, &[EBUSY]);
                if switches.load(SeqCst) >= SWITCHES {
                    break;
                }
            }
        });
        expect_moved(&pages, NEAR, SYNC);
        region.assert_intact();
    })
    .join();
}
