// SPDX-License-Identifier: MIT OR Apache-2.0
//! Large folios whose target needs compaction, or has only base pages to give.

use std::thread;
use std::time::Duration;

use libc::{EBUSY, EFAULT, ENOMEM, MAP_HUGETLB, MAP_NORESERVE, MAP_PRIVATE};
use support::call::{
    locations, move_pages2, ALL_MODES, ASYNC, POPULATE, SYNC, SYNC_LIGHT, SYNC_NO_COPY,
};
use support::knob::{self, Knob};
use support::PAGE;

use crate::rig::check::{assert_report, assert_same, expect, expect_all, expect_moved};
use crate::rig::frame::Flag;
use crate::rig::obstacles::GatedSwap;
use crate::rig::region::{pages_of, Kind, Region};
use crate::rig::threads::{beside, Seat, Watched};
use crate::rig::{BATCH_MAX, FAR, NEAR, SUBPAGES};

tests!(
    Core: [huge_page_is_the_only_one_held],
    FaultInjection: [
        folios_move_in_pieces,
        later_entries_find_the_pieces_of_a_file_folio,
        zero_filled_pieces_may_become_the_zero_page,
        unsplittable_folio_is_busy,
        populate_asks_once_for_a_surplus_page,
        sync_waits_for_writeback_before_splitting,
    ],
);

/// Compaction waits while much of a node is isolated. Two calls that held their batches while they
/// allocated on each other's source node would wait for ever.
fn huge_page_is_the_only_one_held() {
    const HUGE: u64 = 16;
    let moved = || knob::field("/proc/vmstat", "thp_migration_success");
    for mode in [ASYNC, SYNC_NO_COPY] {
        let mut held = Vec::new();
        support::wait_until("the call is seen between its huge pages", || {
            let (small, huge) = (Region::small(2048), Region::of(Kind::Thp, HUGE as usize));
            let pages = pages_of(&[&huge, &small]);
            let nodes = [vec![FAR; huge.count()], vec![NEAR; small.count()]].concat();
            let first = moved();
            let sample = || {
                let (before, isolated, after) = (moved(), knob::isolated_pages(), moved());
                if before > first && after < first + HUGE {
                    held.push(isolated);
                }
            };
            beside(Seat::OtherCpu, sample, || {
                expect(&pages, &nodes, mode, BATCH_MAX, &nodes)
            });
            !held.is_empty()
        });
        assert!(
            held.iter().all(|&pages| pages <= 2 * SUBPAGES as u64),
            "mode {mode}: isolated pages: {held:?}"
        );
    }
}

/// Fails every allocation of 64 KiB or more, on any node.
fn no_large_frames() -> [Knob; 6] {
    let mut knobs = [
        ("verbose", "0"),
        ("min-order", "4"),
        ("ignore-gfp-wait", "N"),
        ("ignore-gfp-highmem", "N"),
        ("times", "-1"),
        ("probability", "100"),
    ]
    .map(|(name, value)| Knob::set(format!("/sys/kernel/debug/fail_page_alloc/{name}"), value));
    // The failures must end before the rest is restored.
    knobs.reverse();
    knobs
}

fn folios_move_in_pieces() {
    for mode in ALL_MODES {
        let regions = [(Kind::Mthp, 3), (Kind::Thp, 1), (Kind::HugeTmpfs, 1)]
            .map(|(kind, folios)| Region::of(kind, folios));
        let _fragmented = no_large_frames();
        expect_moved(&pages_of(&regions.each_ref()), FAR, mode);
        for region in &regions {
            region.assert_flag(Flag::Tail, false);
            region.assert_sound(mode);
        }
    }
}

/// Splitting unmaps a file's folio. Here the first entry of each lies in its middle, and all the
/// others are looked up after the split.
fn later_entries_find_the_pieces_of_a_file_folio() {
    let region = Region::of(Kind::HugeTmpfs, 2);
    let pages = [
        vec![region.page(100), region.page(SUBPAGES + 300)],
        region.pages(),
    ]
    .concat();
    let nodes = [vec![FAR; 2 + SUBPAGES], vec![NEAR; SUBPAGES]].concat();
    let _fragmented = no_large_frames();
    expect(&pages, &nodes, ASYNC, 0, &nodes);
    region.assert_flag(Flag::Tail, false);
    region.assert_intact();
}

/// Linux 6.12 frees them when it splits an anonymous folio.
fn zero_filled_pieces_may_become_the_zero_page() {
    const HALF: usize = SUBPAGES / 2;
    let region = Region::of(Kind::Thp, 1);
    (0..HALF * PAGE)
        .step_by(8)
        .for_each(|offset| region.write(offset, 0u64));
    let (pages, contents) = (region.pages(), region.contents());
    let _fragmented = no_large_frames();
    let outcome = move_pages2(&pages, &[FAR; SUBPAGES], SYNC, 0);
    let found = locations(&pages);
    assert!([FAR, -EFAULT].contains(&found[0]), "found {}", found[0]);
    let expected = [[found[0]; HALF], [FAR; HALF]].concat();
    assert_same("locations", &found, &expected);
    assert_report("half zeroes", &outcome, &expected);
    assert_same("contents", &region.contents(), &contents);
}

fn unsplittable_folio_is_busy() {
    for kind in [Kind::Mthp, Kind::Thp, Kind::HugeTmpfs] {
        let region = Region::of(kind, 1);
        let _held = region.hold_in_a_pipe(0);
        let _fragmented = no_large_frames();
        for mode in ALL_MODES {
            expect_all(&region.pages(), FAR, mode, -EBUSY);
        }
        region.assert_intact();
    }
}

fn populate_asks_once_for_a_surplus_page() {
    let _surplus = Knob::set("/proc/sys/vm/nr_overcommit_hugepages", 4);
    let region = Region::map(
        4 * SUBPAGES,
        MAP_PRIVATE | MAP_HUGETLB | MAP_NORESERVE,
        None,
    );
    let _fragmented = no_large_frames();
    for mode in ALL_MODES {
        let before = knob::vmstat("htlb_buddy_alloc_fail");
        expect_all(&region.pages(), FAR, mode | POPULATE, -ENOMEM);
        assert_eq!(knob::vmstat("htlb_buddy_alloc_fail") - before, 1);
    }
}

fn sync_waits_for_writeback_before_splitting() {
    let swap = GatedSwap::new();
    let region = Region::of(Kind::Thp, 1);
    let (pages, nodes) = (region.pages(), [FAR; SUBPAGES]);
    let outcome = thread::scope(|scope| {
        let closed = swap.write_back(&region);
        let _fragmented = no_large_frames();
        for mode in [ASYNC, SYNC_LIGHT] {
            expect_all(&pages, FAR, mode, -EBUSY);
        }
        let caller = Watched::spawn(scope, || move_pages2(&pages, &nodes, SYNC, 0));
        assert!(caller.sleeps_in_the_call(), "the call doesn't wait");
        thread::sleep(Duration::from_millis(100));
        assert!(!caller.is_finished(), "the call gave up");
        drop(closed);
        caller.join()
    });
    assert_report("after the wait", &outcome, &nodes);
    region.assert_on(FAR);
    region.assert_intact();
}
