// SPDX-License-Identifier: MIT OR Apache-2.0
//! `POPULATE`: absent pages end on their targets, and read as they would have.

use std::fs::File;
use std::os::unix::fs::FileExt;

use libc::{EACCES, EFAULT, MAP_HUGETLB, MAP_PRIVATE, MAP_SHARED, PROT_READ};
use numa::PageKind;
use support::call::{
    locations, move_pages2, ALL_MODES, LIVE, POPULATE, SHARED, SYNC, SYNC_LIGHT, SYNC_NO_COPY,
};
use support::disk::{Ext4, Swap, DISK};
use support::knob::{self, Knob};
use support::PAGE;

use crate::rig::check::{assert_all, assert_report, assert_same, expect_all};
use crate::rig::folios::{cut_at, pages_migrated, striped};
use crate::rig::frame::{self, Entry, Flag};
use crate::rig::region::{tmpfs_file, Kind, Region, READ_WRITE};
use crate::rig::sharer::Sharer;
use crate::rig::threads::{bind_memory, usage};
use crate::rig::users::as_nobody;
use crate::rig::{hugetlb_pools, Random, FAR, HOME, NEAR, PEER, ROUND, SUBPAGES};

tests!(Core: [
    untouched_pages_are_allocated_on_their_targets,
    present_pages_move_beside_them,
    policies_lose_and_stay,
    hugetlb_pages_are_placed,
    huge_pages_are_allocated_whole_for_one_target,
    no_large_folio_lies_across_targets,
    folios_as_large_as_the_stripes,
    huge_page_that_a_round_would_cut,
    zero_page_is_replaced,
    read_only_anonymous_page_is_efault,
    cached_file_is_mapped_and_moved,
    uncached_file_is_read,
    private_file_page_becomes_the_callers_own,
    shared_file_is_not_dirtied,
    swapped_pages_come_back,
    swapped_pages_that_fork_shares_stay_shared,
    pages_that_others_map_still_need_shared,
    copy_on_write_pages_are_left_alone,
    repeats_end_on_the_last_target,
]);

/// Every entry must arrive. Returns how many pages were copied.
#[track_caller]
pub fn place(pages: &[usize], nodes: &[i32], mode: i32) -> u64 {
    let before = pages_migrated();
    assert_report(
        &format!("mode {mode}"),
        &move_pages2(pages, nodes, mode | POPULATE, 0),
        nodes,
    );
    assert_same("locations", &locations(pages), nodes);
    pages_migrated() - before
}

#[track_caller]
fn place_all(region: &Region, node: i32, mode: i32) -> u64 {
    place(&region.pages(), &vec![node; region.count()], mode)
}

/// A clean file whose pages start with their numbers, from 1.
pub fn numbered_file(disk: &Ext4, pages: usize) -> File {
    let file = disk.create("numbers", pages * PAGE);
    for index in 0..pages {
        file.write_all_at(&(index as u64 + 1).to_ne_bytes(), (index * PAGE) as u64)
            .unwrap();
    }
    file.sync_all().unwrap();
    file
}

#[track_caller]
fn assert_numbered(region: &Region) {
    let found = Vec::from_iter((0..region.count()).map(|index| region.read::<u64>(index * PAGE)));
    assert_same(
        "contents",
        &found,
        &Vec::from_iter(1..=region.count() as u64),
    );
}

fn untouched_pages_are_allocated_on_their_targets() {
    const PAGES: usize = ROUND + 100;
    let nodes = striped(&[FAR, NEAR, PEER, HOME], 3, PAGES);
    for mode in ALL_MODES {
        for region in [
            Region::untouched(PAGES),
            Region::map(PAGES, MAP_SHARED, None),
            Region::system_v(PAGES, 0),
        ] {
            assert_eq!(place(&region.pages(), &nodes, mode), 0);
            assert!((0..PAGES).all(|index| region.read::<u64>(index * PAGE) == 0));
        }
    }
    as_nobody(|| {
        let region = Region::untouched(100);
        place_all(&region, FAR, SYNC);
        region.assert_zeroed();
        let faults = usage().ru_minflt;
        region.fill();
        assert!(usage().ru_minflt - faults < 8);
        region.assert_on(FAR);
    });
}

fn present_pages_move_beside_them() {
    let region = Region::untouched(100);
    (0..100)
        .step_by(2)
        .for_each(|index| region.write(index * PAGE, 7u64));
    assert_eq!(place_all(&region, FAR, SYNC), 50);
    assert!((0..100).all(|index| region.read::<u64>(index * PAGE) == [7, 0][index % 2]));
}

fn policies_lose_and_stay() {
    bind_memory(Some(NEAR));
    for flags in [MAP_PRIVATE, MAP_SHARED] {
        for (policy, default) in [
            (None, NEAR),
            (Some(libc::MPOL_BIND), PEER),
            (Some(libc::MPOL_INTERLEAVE), PEER),
        ] {
            let region = Region::map(9, flags, None);
            if let Some(policy) = policy {
                region.set_policy(policy, PEER);
            }
            assert_eq!(place(&region.pages()[..8], &[FAR; 8], SYNC), 0);
            region.fill_page(8);
            assert_eq!(locations(&[region.page(8)]), [default]);
        }
    }
}

fn hugetlb_pages_are_placed() {
    let _pools = hugetlb_pools(2);
    for (mode, flags) in ALL_MODES
        .into_iter()
        .zip([MAP_PRIVATE, MAP_SHARED].repeat(2))
    {
        let region = Region::map(2 * SUBPAGES, flags | MAP_HUGETLB, None);
        assert_eq!(
            place(
                &region.pages(),
                &cut_at(SUBPAGES, [FAR, NEAR], region.count()),
                mode
            ),
            0
        );
        region.assert_zeroed();
    }
}

fn huge_pages_are_allocated_whole_for_one_target() {
    let _huge = Knob::set(knob::THP_SHMEM, "always");
    let file = tmpfs_file(3 * SUBPAGES * PAGE);
    let tmpfs = Region::map(3 * SUBPAGES, MAP_SHARED, Some(&file));
    for (region, kind) in [
        (Region::anonymous(PageKind::Thp, 3 * SUBPAGES), Kind::Thp),
        (tmpfs, Kind::HugeTmpfs),
    ] {
        assert_eq!(
            place(
                &region.pages(),
                &striped(&[FAR, NEAR], SUBPAGES, region.count()),
                SYNC
            ),
            0
        );
        region.assert_kind(kind);
    }
}

/// Nothing is copied and nothing is split, so each folio was right from the start.
#[track_caller]
fn place_without_a_split(pages: &[usize], nodes: &[i32]) {
    let splits = knob::vmstat("thp_split_page");
    assert_eq!(place(pages, nodes, SYNC), 0);
    assert_eq!(knob::vmstat("thp_split_page"), splits);
}

fn no_large_folio_lies_across_targets() {
    let _sizes = [
        Knob::set(knob::THP_SHMEM, "always"),
        Knob::set(knob::THP_64K, "always"),
    ];
    for (nodes, shuffled) in [
        (cut_at(1, [FAR, NEAR], SUBPAGES), false),
        (cut_at(SUBPAGES - 1, [FAR, NEAR], SUBPAGES), false),
        (striped(&[FAR, NEAR], 8, SUBPAGES), false),
        (cut_at(250, [FAR, NEAR], SUBPAGES), true),
    ] {
        let file = tmpfs_file(SUBPAGES * PAGE);
        for region in [
            Region::anonymous(PageKind::Thp, SUBPAGES),
            Region::map(SUBPAGES, MAP_SHARED, Some(&file)),
        ] {
            let mut entries = Vec::from_iter(region.pages().into_iter().zip(nodes.clone()));
            if shuffled {
                Random(1).shuffle(&mut entries);
            }
            let (pages, nodes): (Vec<_>, Vec<_>) = entries.into_iter().unzip();
            place_without_a_split(&pages, &nodes);
        }
    }
}

fn folios_as_large_as_the_stripes() {
    let _size = Knob::set(knob::THP_64K, "always");
    let region = Region::anonymous(PageKind::Thp, SUBPAGES);
    place_without_a_split(&region.pages(), &striped(&[FAR, NEAR], 16, SUBPAGES));
    region.assert_kind(Kind::Mthp);
}

fn huge_page_that_a_round_would_cut() {
    let region = Region::anonymous(PageKind::Thp, ROUND + 2 * SUBPAGES);
    let pages = &region.pages()[100..];
    place_without_a_split(pages, &cut_at(ROUND, [FAR, NEAR], pages.len()));
}

fn zero_page_is_replaced() {
    for region in [
        Region::untouched(8),
        Region::anonymous(PageKind::Thp, SUBPAGES),
    ] {
        region.touch();
        expect_all(&region.pages(), FAR, SYNC, -EFAULT);
        assert_eq!(place_all(&region, FAR, SYNC), 0);
        region.assert_zeroed();
    }
}

fn read_only_anonymous_page_is_efault() {
    let region = Region::untouched(4);
    region.protect(1..3, PROT_READ);
    let outcome = move_pages2(&region.pages(), &[FAR; 4], SYNC | POPULATE, 0);
    assert_report("read-only", &outcome, &[FAR, -EFAULT, -EFAULT, FAR]);
}

fn cached_file_is_mapped_and_moved() {
    let disk = Ext4::on(DISK, 16);
    let file = numbered_file(&disk, 100);
    for (mode, node) in ALL_MODES.into_iter().zip([FAR, NEAR, PEER, HOME]) {
        let region = Region::map_near(
            0,
            100,
            PROT_READ,
            [MAP_SHARED, MAP_PRIVATE][node as usize % 2],
            Some(&file),
        );
        assert_eq!(place_all(&region, node, mode), 100);
        assert_numbered(&region);
    }
}

fn uncached_file_is_read() {
    let disk = Ext4::on(DISK, 16);
    let file = numbered_file(&disk, 300);
    for (mode, run) in [(SYNC_LIGHT, 300), (SYNC, 7)] {
        frame::evict(&file);
        let region = Region::map_near(0, 300, PROT_READ, MAP_SHARED, Some(&file));
        let waits = usage().ru_majflt;
        place(&region.pages(), &striped(&[FAR, NEAR], run, 300), mode);
        assert!(usage().ru_majflt > waits);
        assert_numbered(&region);
    }
}

fn private_file_page_becomes_the_callers_own() {
    let disk = Ext4::on(DISK, 16);
    let file = numbered_file(&disk, 40);
    let cache = Region::map_near(0, 40, PROT_READ, MAP_SHARED, Some(&file));
    cache.touch();
    for mode in ALL_MODES {
        as_nobody(|| {
            let region = Region::map_near(0, 40, READ_WRITE, MAP_PRIVATE, Some(&file));
            region.read::<u8>(0);
            assert_eq!(place_all(&region, FAR, mode), 0);
            assert_numbered(&region);
        });
        cache.assert_on(HOME);
    }
}

fn shared_file_is_not_dirtied() {
    let disk = Ext4::on(DISK, 16);
    let file = numbered_file(&disk, 40);
    let region = Region::map(40, MAP_SHARED, Some(&file));
    place_all(&region, FAR, SYNC);
    region.assert_flag(Flag::Dirty, false);
}

fn swapped_pages_come_back() {
    let _swap = Swap::on(DISK, 16);
    for (mode, kind) in [
        (SYNC_LIGHT, Kind::Small),
        (SYNC, Kind::Small),
        (SYNC, Kind::Tmpfs),
    ] {
        let region = Region::of(kind, 100);
        region.swap_out();
        frame::wait_for_writes();
        if kind == Kind::Small {
            assert_all(
                "swapped",
                &frame::test_entry(&region.pages(), Entry::Swapped),
                true,
            );
        }
        place(&region.pages(), &striped(&[FAR, NEAR], 3, 100), mode);
        region.assert_intact();
    }
}

fn swapped_pages_that_fork_shares_stay_shared() {
    const PAGES: usize = 40;
    let _swap = Swap::on(DISK, 16);
    // Whether the other process has read the pages back in by then, and the status that is due.
    for (mode, read_back, status) in [
        (SYNC, false, FAR),
        (SYNC_LIGHT | LIVE, false, FAR),
        (SYNC_NO_COPY, false, FAR),
        (SYNC, true, -EACCES),
        (SYNC | SHARED, true, FAR),
        (SYNC_NO_COPY | SHARED | LIVE, true, FAR),
    ] {
        let (region, what) = (Region::small(PAGES), format!("mode {mode:#x}"));
        region.swap_out();
        frame::wait_for_writes();
        let sharer = Sharer::start(
            || _ = read_back.then(|| region.touch()),
            || {
                region.assert_intact();
                assert_all(
                    &format!("{what}: mappings"),
                    &frame::mappings(&region.pages()),
                    2,
                );
            },
        );
        let outcome = move_pages2(&region.pages(), &[FAR; PAGES], mode | POPULATE, 0);
        sharer.finish();
        assert_report(&what, &outcome, &[status; PAGES]);
        region.assert_on(if status == FAR { FAR } else { HOME });
        region.assert_intact();
    }
}

fn pages_that_others_map_still_need_shared() {
    let pool = Region::of(Kind::Tmpfs, 40);
    as_nobody(|| {
        let outcome = move_pages2(&pool.pages(), &[FAR; 40], SYNC | POPULATE, 0);
        assert_report("without SHARED", &outcome, &[-EACCES; 40]);
    });
    pool.assert_on(HOME);
    as_nobody(|| _ = place_all(&pool, FAR, SYNC | SHARED));
    pool.assert_on(FAR);
    pool.assert_intact();
}

fn copy_on_write_pages_are_left_alone() {
    let region = Region::small(8);
    let _sharer = Sharer::of(&region);
    expect_all(&region.pages(), FAR, SYNC | POPULATE, -EACCES);
}

fn repeats_end_on_the_last_target() {
    let region = Region::untouched(1);
    let nodes = [NEAR, PEER, FAR];
    assert_report(
        "repeats",
        &move_pages2(&[region.page(0); 3], &nodes, SYNC | POPULATE, 0),
        &nodes,
    );
    region.assert_on(FAR);
}
