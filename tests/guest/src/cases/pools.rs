// SPDX-License-Identifier: MIT OR Apache-2.0
//! What a move of shared memory must keep, in the file and in each of its mappers.

use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use libc::{EBUSY, MAP_PRIVATE, MAP_SHARED, PROT_READ};
use support::call::{locations, move_pages2, ALL_MODES, COPYING_MODES, POPULATE, SHARED, SYNC};
use support::knob;
use support::process::{Child, Ending};
use support::{memfd, succeed, wait_until, HUGE_PAGE, PAGE};

use crate::rig::check::{assert_all, assert_report, expect, expect_moved};
use crate::rig::folios::striped;
use crate::rig::frame::{self, Flag};
use crate::rig::region::{pages_of, tmpfs_file, Kind, Region};
use crate::rig::sharer::Sharer;
use crate::rig::threads::{beside, usage, Seat};
use crate::rig::users::as_nobody;
use crate::rig::{hugetlb_pools, Random, FAR, HOME, NEAR, PEER};

tests!(Core: [
    every_mapper_has_the_new_page_without_a_fault,
    partial_and_shifted_mappings_follow,
    several_files_in_any_order,
    protections_and_private_copies_stay,
    file_and_mapping_stay_one,
    counters_follow_the_pages,
    held_page_stays_mapped_everywhere,
    locked_pages_stay_unevictable,
    mapping_that_moves_or_forks_meanwhile_loses_nothing,
    hugetlb_hole_that_is_punched_meanwhile_is_empty,
    huge_page_with_several_targets_is_split,
    huge_page_named_through_two_mappings_is_split,
]);

/// More than one page table holds, and no whole number of the kernel's chunks.
const PAGES: usize = 700;

fn every_mapper_has_the_new_page_without_a_fault() {
    for mode in ALL_MODES {
        let pool = Region::of(Kind::Tmpfs, PAGES);
        let check = || {
            pool.assert_on(FAR);
            pool.assert_intact();
            // Its own code and stack take a few.
            let faults = usage().ru_minflt;
            pool.fill();
            assert!(usage().ru_minflt - faults < 8);
        };
        let sharers = [(); 3].map(|()| Sharer::start(|| pool.fill(), check));
        expect_moved(&pool.pages(), FAR, mode | SHARED);
        sharers.into_iter().for_each(Sharer::finish);
        check();
    }
}

fn partial_and_shifted_mappings_follow() {
    let file = tmpfs_file(PAGES * PAGE);
    let [pool, other] = [(); 2].map(|()| Region::map(PAGES, MAP_SHARED, Some(&file)));
    pool.fill();
    other.touch();
    let holes = [0..1, 30..33, 511..513, PAGES - 1..PAGES];
    holes.iter().for_each(|hole| other.unmap(hole.clone()));
    other.protect(100..101, PROT_READ);

    let nodes = striped(&[FAR, NEAR, PEER], 5, PAGES);
    expect(&pool.pages(), &nodes, SYNC | SHARED, 64, &nodes);
    for index in (0..PAGES).filter(|index| !holes.iter().any(|hole| hole.contains(index))) {
        assert_eq!(
            locations(&[other.page(index)]),
            [nodes[index]],
            "page {index}"
        );
        assert_eq!(
            other.read::<u64>(index * PAGE),
            pool.read::<u64>(index * PAGE)
        );
    }
    pool.assert_intact();
}

fn several_files_in_any_order() {
    let regions = [
        Region::of(Kind::Tmpfs, 1500),
        Region::of(Kind::Tmpfs, 90),
        Region::small(90),
    ];
    let sharers = [Sharer::of(&regions[0]), Sharer::of(&regions[1])];
    let mut pages = pages_of(&regions.each_ref());
    for (mode, node) in COPYING_MODES.into_iter().zip([FAR, NEAR, PEER]) {
        Random(node as u64).shuffle(&mut pages);
        expect_moved(&pages, node, mode | SHARED);
    }
    regions.iter().for_each(Region::assert_intact);
    sharers.into_iter().for_each(Sharer::finish);
}

fn protections_and_private_copies_stay() {
    let file = tmpfs_file(2 * PAGE);
    let [pool, readable, private] =
        [MAP_SHARED, MAP_SHARED, MAP_PRIVATE].map(|flags| Region::map(2, flags, Some(&file)));
    pool.fill();
    readable.write(0, readable.read::<u64>(0));
    readable.protect(0..2, PROT_READ);
    private.touch();
    private.write(0, 7u64);

    expect_moved(&pool.pages(), FAR, SYNC | SHARED);
    assert_eq!(locations(&private.pages()), [HOME, FAR]);
    private.write(PAGE, 8u64);
    assert_eq!([0, PAGE].map(|at| private.read::<u64>(at)), [7, 8]);
    let mut writer = Child::fork(|| readable.write(0, 0u64));
    assert_eq!(writer.wait(), Ending::Signal(libc::SIGSEGV));
    pool.assert_intact();
}

fn file_and_mapping_stay_one() {
    let file = tmpfs_file(40 * PAGE);
    let pool = Region::map(40, MAP_SHARED, Some(&file));
    pool.fill();
    let _sharer = Sharer::of(&pool);
    expect_moved(&pool.pages(), FAR, SYNC | SHARED);
    pool.assert_flag(Flag::Dirty, true);
    pool.assert_flag(Flag::SwapBacked, true);
    for offset in (0..40).map(|index| index * PAGE) {
        let mut word = [0; 8];
        pool.write(offset, 5u64);
        file.read_exact_at(&mut word, offset as u64).unwrap();
        assert_eq!(word, 5u64.to_ne_bytes());
        file.write_all_at(&6u64.to_ne_bytes(), offset as u64)
            .unwrap();
        assert_eq!(pool.read::<u64>(offset), 6);
    }
}

fn counters_follow_the_pages() {
    let on_far = || {
        knob::write("/proc/sys/vm/stat_refresh", 1);
        let file = format!("/sys/devices/system/node/node{FAR}/vmstat");
        ["nr_shmem", "nr_file_pages", "nr_mapped"].map(|name| knob::field(&file, name))
    };
    let pool = Region::of(Kind::Tmpfs, PAGES);
    let sharer = Sharer::of(&pool);
    let before = on_far();
    expect_moved(&pool.pages(), FAR, SYNC | SHARED);
    assert_eq!(on_far(), before.map(|count| count + PAGES as u64));
    pool.assert_flag(Flag::Lru, true);
    sharer.finish();
    drop(pool);
    wait_until("the pages are gone", || on_far() == before);
}

fn held_page_stays_mapped_everywhere() {
    let pool = Region::of(Kind::Tmpfs, 5);
    let due = [FAR, FAR, HOME, FAR, FAR];
    let sharer = Sharer::start(
        || pool.touch(),
        || assert_eq!(locations(&pool.pages()), due),
    );
    let _held = pool.hold_in_a_pipe(2);
    expect(
        &pool.pages(),
        &[FAR; 5],
        SYNC | SHARED,
        0,
        &[FAR, FAR, -EBUSY, FAR, FAR],
    );
    sharer.finish();
    pool.assert_intact();
}

fn locked_pages_stay_unevictable() {
    let pool = Region::of(Kind::Tmpfs, 40);
    let _sharer = Sharer::start(
        || _ = succeed("mlock", pool.on_range(libc::SYS_mlock, 0..40, 0)),
        || (),
    );

    // SAFETY: the calls touch no memory of ours.
    let segment = unsafe {
        let id = succeed("shmget", libc::shmget(libc::IPC_PRIVATE, 40 * PAGE, 0o600));
        succeed(
            "SHM_LOCK",
            libc::shmctl(id, libc::SHM_LOCK, std::ptr::null_mut()),
        );
        Region::attach(id, 40)
    };
    segment.fill();
    for region in [&pool, &segment] {
        frame::drain();
        region.assert_flag(Flag::Unevictable, true);
        expect_moved(&region.pages(), FAR, SYNC | SHARED);
        frame::drain();
        region.assert_flag(Flag::Unevictable, true);
        region.assert_intact();
    }
    pool.assert_flag(Flag::Mlocked, true);
}

/// A private mapping with a copy of its own is one whose entries `fork` copies.
fn mapping_that_moves_or_forks_meanwhile_loses_nothing() {
    let file = tmpfs_file(PAGES * PAGE);
    let [pool, private, spare] =
        [MAP_SHARED, MAP_PRIVATE, MAP_PRIVATE].map(|flags| Region::map(PAGES, flags, Some(&file)));
    pool.fill();
    private.touch();
    private.write(0, 1u64);
    let (steps, mut places) = (AtomicU64::new(0), [private.page(0), spare.page(0)]);
    let step = || {
        let (size, flags) = (
            PAGES * PAGE,
            libc::MREMAP_MAYMOVE | libc::MREMAP_FIXED | libc::MREMAP_DONTUNMAP,
        );
        // SAFETY: both ranges are ours, and only reached through these addresses.
        let moved = unsafe { libc::mremap(places[0] as _, size, size, flags, places[1]) };
        succeed("mremap", moved as i64);
        places.reverse();
        let same = |index: usize| {
            // SAFETY: the mapping is readable.
            let word = unsafe { ((places[0] + index * PAGE) as *const u64).read_volatile() };
            word == pool.read::<u64>(index * PAGE)
        };
        Child::fork(|| assert!((1..PAGES).all(same))).join();
        steps.fetch_add(1, Relaxed);
    };
    beside(Seat::OtherCpu, step, || {
        for node in [FAR, NEAR]
            .into_iter()
            .cycle()
            .take_while(|_| steps.load(Relaxed) < 20)
        {
            move_pages2(&pool.pages(), &[node; PAGES], SYNC | SHARED, 0);
        }
    });
    expect_moved(&pool.pages(), PEER, SYNC | SHARED);
    pool.assert_intact();
}

fn huge_page_named_through_two_mappings_is_split() {
    let first = Region::of(Kind::HugeTmpfs, 1);
    as_nobody(|| {
        let second = first.alias();
        first.touch();
        second.touch();
        let pages = [first.page(0), second.page(1), first.page(2)];
        let nodes = [FAR, NEAR, PEER];
        expect(&pages, &nodes, SYNC | SHARED, 0, &nodes);
    });
}

/// The mover maps pages again that the punch has unmapped, and has yet to take out of the file.
fn hugetlb_hole_that_is_punched_meanwhile_is_empty() {
    const BYTES: usize = 4 * HUGE_PAGE;
    let _pools = hugetlb_pools(8);
    let file = memfd::create(BYTES, libc::MFD_HUGETLB);
    let pool = Region::map(BYTES / PAGE, MAP_SHARED, Some(&file));
    let offsets = || (0..BYTES).step_by(HUGE_PAGE);
    let pages = Vec::from_iter(offsets().map(|offset| pool.page(offset / PAGE)));
    let mut nodes = [NEAR, FAR].into_iter().cycle();
    let send = || {
        for (&page, node) in pages.iter().rev().zip(&mut nodes) {
            move_pages2(&[page], &[node], SYNC | SHARED | POPULATE, 0);
        }
        nodes.next();
    };
    beside(Seat::OtherCpu, send, || {
        for _ in 0..150 {
            offsets().for_each(|offset| pool.write(offset, 1u64));
            memfd::punch(&file, 0..BYTES);
            assert!(offsets().all(|offset| pool.read::<u64>(offset) == 0));
        }
    });
}

fn huge_page_with_several_targets_is_split() {
    let pool = Region::of(Kind::HugeTmpfs, 2);
    let sharer = Sharer::of(&pool);
    let nodes = striped(&[FAR, NEAR, HOME], 7, pool.count());
    assert_report(
        "stripes",
        &move_pages2(&pool.pages(), &nodes, SYNC | SHARED, 0),
        &nodes,
    );
    assert_eq!(locations(&pool.pages()), nodes);
    assert_all("pieces", &frame::test(&pool.pages(), Flag::Tail), false);
    sharer.finish();
}
