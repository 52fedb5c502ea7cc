// SPDX-License-Identifier: MIT OR Apache-2.0
//! Full nodes, empty pools and cgroups at their limit.

use libc::{EBUSY, ENOMEM, EXDEV};
use support::call::{locations, move_pages2, ALL_MODES, ASYNC, SYNC, UNWRITTEN};
use support::cgroup::Cgroup;
use support::hugetlb::Pool;
use support::knob;
use support::pattern::Contents;
use support::process::Child;

use crate::rig::arrays::{Array, Arrays};
use crate::rig::check::{
    assert_all, assert_report, assert_true_report, expect, expect_moved, expect_true,
};
use crate::rig::folios::cut_at;
use crate::rig::full::{free_pages, FullNode, HugeFrames};
use crate::rig::region::{pages_of, Kind, Region};
use crate::rig::{BATCH_MAX, FAR, HOME, NEAR};

tests!(Core: [
    full_node_is_enomem,
    huge_pages_to_a_full_node,
    unsplittable_folio_to_a_full_node,
    last_room_is_used,
    exchange_with_a_fragmented_node,
    empty_pool_is_filled_from_the_node,
    moving_needs_no_room_in_the_cgroup,
    no_room_for_working_memory_is_enomem,
]);

fn full_node_is_enomem() {
    let full = FullNode::new();
    for mode in ALL_MODES {
        full.assert_refuses(mode, || {
            let regions = [Region::small(200), Region::of(Kind::Tmpfs, 200)];
            let (pages, nodes) = (pages_of(&regions.each_ref()), [FAR, NEAR].repeat(200));
            let status = expect_true(&pages, &nodes, mode, &[ENOMEM]);
            assert_all(
                "entries for the other node",
                &Vec::from_iter(status.iter().copied().skip(1).step_by(2)),
                NEAR,
            );
            regions.iter().for_each(|region| region.assert_sound(mode));
            status
        });
    }
    full.assert_nobody_killed();
    drop(full);
    expect_moved(&Region::small(200).pages(), FAR, ASYNC);
}

fn huge_pages_to_a_full_node() {
    let _pool = Pool::new(HOME, 1);
    let hugetlb = Region::of(Kind::Hugetlb, 1);
    let full = FullNode::new();
    let _reservation = full.reserve_the_pools();
    for mode in ALL_MODES {
        // The kernel may split it, and move the part that fits.
        for kind in [Kind::Thp, Kind::HugeTmpfs] {
            full.assert_refuses(mode, || {
                let huge = Region::of(kind, 1);
                let status = expect_true(&huge.pages(), &[FAR; 512], mode, &[ENOMEM]);
                huge.assert_sound(mode);
                status
            });
        }
        full.assert_refuses(mode, || {
            expect_moved(&hugetlb.pages(), HOME, ASYNC);
            let status = expect_true(&hugetlb.pages(), &[FAR; 512], mode, &[ENOMEM]);
            assert_all("the entries of one huge page", &status, status[0]);
            match status[0] {
                FAR => hugetlb.assert_sound(mode),
                _ => hugetlb.assert_intact(),
            }
            status
        });
    }
    // The page stays when its last target is full, which is what the first entries may have asked.
    for (first, mode) in [(HOME, ASYNC), (NEAR, SYNC)] {
        full.assert_refuses(mode, || {
            expect_moved(&hugetlb.pages(), HOME, ASYNC);
            let nodes = cut_at(200, [first, FAR], 512);
            let status = expect_true(&hugetlb.pages(), &nodes, mode, &[ENOMEM, EXDEV]);
            let stayed = status[511] == -ENOMEM && first == HOME;
            let due = if stayed { HOME } else { -EXDEV };
            assert_all("entries for the first target", &status[..200], due);
            hugetlb.assert_intact();
            status
        });
    }
    full.assert_nobody_killed();
}

/// A dirty file folio can't be split either, though nothing else keeps it from moving.
fn unsplittable_folio_to_a_full_node() {
    let thp = Region::of(Kind::Thp, 1);
    let _held = thp.hold_in_a_pipe(0);
    let full = FullNode::new();
    for mode in [ASYNC, SYNC] {
        full.assert_refuses(mode, || {
            expect_true(&thp.pages(), &[FAR; 512], mode, &[ENOMEM, EBUSY])
        });
    }
    thp.assert_intact();
}

/// The frames that are set aside for large folios must not make the node seem full to all.
fn last_room_is_used() {
    let regions = [Region::of(Kind::Tmpfs, 512), Region::of(Kind::Mthp, 256)];
    let pages = pages_of(&regions.each_ref());
    let (nodes, before) = (vec![FAR; pages.len()], locations(&pages));
    let full = FullNode::new();
    full.frames.give_back(4);
    let outcome = move_pages2(&pages, &nodes, ASYNC, BATCH_MAX);
    assert_true_report("the call", &pages, &nodes, &before, &outcome, &[ENOMEM]);
    let moved = outcome.status.iter().filter(|&&node| node == FAR).count();
    assert!(moved >= 1024, "{moved} pages moved into 2,048 frames");
    regions.iter().for_each(Region::assert_intact);
}

/// How many huge frames are free on [`FAR`].
fn free_huge_frames() -> usize {
    let lists = knob::read("/proc/buddyinfo");
    let zones = lists
        .lines()
        .filter(|line| line.starts_with(&format!("Node {FAR},")));
    // The last two columns count blocks of two huge frames, and of one.
    let columns = zones.flat_map(|zone| zone.split_whitespace().rev().zip([2, 1]));
    columns
        .map(|(blocks, frames)| blocks.parse::<usize>().unwrap() * frames)
        .sum()
}

/// The huge pages need compaction, which waits while much of the node is isolated: here by the
/// call itself, for the pages that leave.
fn exchange_with_a_fragmented_node() {
    let frames = HugeFrames::all();
    frames.give_back(24);
    let small = Region::small(free_pages() + 2048);
    let (mut leaving, all) = (Vec::new(), small.pages());
    let status = expect_true(&all, &vec![FAR; all.len()], SYNC, &[ENOMEM]);
    assert!(status.contains(&-ENOMEM), "the node took more than it had");
    small.assert_intact();
    for (index, node) in locations(&all).into_iter().enumerate() {
        match index % 64 {
            0..16 if node == FAR => leaving.push(index),
            16 => small.advise(index..all.len().min(index + 48), libc::MADV_DONTNEED),
            _ => {}
        }
    }
    // The pool's last attempt has failed, so the kernel skips up to 64 compactions.
    let arriving = Region::of(Kind::Thp, free_huge_frames() + 72);
    let heads = Vec::from_iter(arriving.pages().into_iter().step_by(512));
    let pages = Vec::from_iter(
        heads
            .iter()
            .copied()
            .chain(leaving.iter().map(|&index| all[index])),
    );
    let nodes = [vec![FAR; heads.len()], vec![HOME; leaving.len()]].concat();
    let before = locations(&pages);
    let outcome = move_pages2(&pages, &nodes, SYNC, BATCH_MAX);
    assert_true_report("the exchange", &pages, &nodes, &before, &outcome, &[ENOMEM]);
    assert_all("the pages that leave", &outcome.status[heads.len()..], HOME);
    arriving.assert_intact();
    assert!(leaving
        .iter()
        .all(|&index| small.inspect(index) == Contents::Pattern));
}

fn empty_pool_is_filled_from_the_node() {
    let pools = [Pool::new(HOME, 1), Pool::new(NEAR, 0), Pool::new(FAR, 0)];
    let region = Region::of(Kind::Hugetlb, 1);
    for (mode, node) in ALL_MODES.into_iter().zip([FAR, NEAR, FAR, NEAR]) {
        expect_moved(&region.pages(), node, mode);
        region.assert_sound(mode);
        assert_eq!(
            pools.iter().map(Pool::total).sum::<u64>(),
            1,
            "the pools grew or shrank"
        );
    }
    drop(region);
    assert_eq!(pools.iter().map(Pool::free).sum::<u64>(), 1);
}

/// Runs `work` in a child in a new group, and checks that the group's limit killed nobody.
fn confined(work: impl FnOnce(&Cgroup)) {
    let group = Cgroup::new("limit");
    let mut child = Child::fork(|| {
        group.enter();
        work(&group);
    });
    child.wait();
    assert_eq!(
        knob::field(group.file("memory.events"), "oom_kill"),
        0,
        "the caller was OOM-killed"
    );
    child.join();
}

fn moving_needs_no_room_in_the_cgroup() {
    confined(|group| {
        let regions = [
            Region::small(1024),
            Region::of(Kind::Tmpfs, 1024),
            Region::of(Kind::Thp, 1),
        ];
        let pages = pages_of(&regions.each_ref());
        let charged = || knob::number(group.file("memory.current"));
        let before = charged();
        // Half of what one batch would need if both copies were charged.
        group.set("memory.max", before + (1 << 20));
        for (mode, node) in ALL_MODES.into_iter().zip([FAR, NEAR, FAR, NEAR]) {
            expect_moved(&pages, node, mode);
            regions.iter().for_each(|region| region.assert_sound(mode));
        }
        assert!(
            charged() + (1 << 20) > before,
            "the pages lost their charge"
        );
    });
}

fn no_room_for_working_memory_is_enomem() {
    const COUNT: usize = 2 * BATCH_MAX as usize;
    let region = Region::untouched(1);
    let arrays = Arrays::shared(&vec![region.page(0); COUNT], &vec![FAR; COUNT]);
    confined(|group| {
        region.fill();
        // Less than a copy of one round's addresses.
        group.set("memory.max", 768 << 10);
        assert_eq!(arrays.call(ASYNC, BATCH_MAX), Err(ENOMEM));
        assert_eq!(locations(&region.pages()), [HOME]);
        assert_eq!(arrays.region(Array::Status).read::<i32>(0), UNWRITTEN);
        assert_eq!(
            arrays.call(ASYNC, 0),
            Ok(0),
            "the same entries with a small batch"
        );
        expect(&region.pages(), &[NEAR], ASYNC, BATCH_MAX, &[NEAR]);
        region.assert_intact();
    });
    assert_report("the small batch", &arrays.outcome(Ok(0)), &vec![FAR; COUNT]);
}
