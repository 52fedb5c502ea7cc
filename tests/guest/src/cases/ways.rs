// SPDX-License-Identifier: MIT OR Apache-2.0
//! Each kind of memory takes its way of migrating, and no other.
//!
//! A fast way that declines a page leaves it to `migrate_pages()`, with the same result. So only
//! the tracepoint's counts show that the way is still taken.

use std::collections::BTreeSet;
use std::fs::{self, File};

use libc::{EACCES, EBUSY, EFAULT, ENODEV, ENOENT, MAP_PRIVATE, MAP_SHARED};
use support::call::{
    locations, ALL_MODES, ASYNC, COPYING_MODES, LIVE, POPULATE, SHARED, SYNC, SYNC_NO_COPY,
};
use support::disk::{Ext4, DISK};
use support::pin::Pin;
use support::process::Child;
use support::PAGE;

use crate::rig::check::{expect, expect_moved};
use crate::rig::folios::{pages_migrated, striped};
use crate::rig::region::{pages_of, tmpfs_file, Kind, Region};
use crate::rig::sharer::Sharer;
use crate::rig::ways::Way::{Direct, Generic, Live, Replace, Shmem};
use crate::rig::ways::{Counts, Way};
use crate::rig::{
    frame, hugetlb_pools, trace, Random, BATCH_MAX, FAR, HOME, NEAR, NOWHERE, PEER, ROUND, SUBPAGES,
};

tests!(Core: [
    small_pages_go_direct,
    small_pages_go_direct_through_several_rounds,
    shuffled_small_pages_go_direct,
    repeated_small_pages_count_once_for_each_move,
    small_pages_go_direct_to_two_targets,
    small_pages_go_direct_in_mode_3,
    private_copies_of_a_file_go_direct,
    shared_memory_goes_by_shmem,
    shared_memory_of_several_processes_goes_by_shmem,
    shared_memory_goes_by_shmem_in_any_order,
    shared_memory_goes_by_shmem_with_live,
    private_memory_goes_live,
    large_folios_are_replaced_in_mode_3,
    large_folios_that_mode_3_must_copy_go_generic,
    large_folios_go_generic,
    one_entry_counts_its_whole_folio,
    file_pages_go_generic,
    copy_on_write_pages_go_generic,
    mixed_request_adds_up,
    pages_in_place_count_nowhere,
    failed_pages_count_nowhere,
    populated_pages_count_nowhere,
    only_generic_pages_fire_the_migrate_tracepoint,
]);

/// Each kind of private large folio, and how many of it to take.
const LARGE: [(Kind, usize); 4] = [
    (Kind::Mthp, 40),
    (Kind::PteMappedThp, 2),
    (Kind::Thp, 2),
    (Kind::Hugetlb, 2),
];

/// Each differs from the one before, and the first from [`HOME`].
const STOPS: [i32; 4] = [NEAR, PEER, FAR, HOME];

/// Runs the one `call`, whose pages must take the ways in `shares`. As many pages as that must have
/// changed their node among the `watched`, and the system must have migrated no others.
#[track_caller]
fn expect_ways(what: &str, watched: &[usize], shares: &[(Way, usize)], call: impl FnOnce()) {
    let watched = Vec::from_iter(BTreeSet::from_iter(watched.iter().copied()));
    // A page in an LRU cache has a reference too many for a fast way.
    frame::drain();
    let (before, migrated) = (locations(&watched), pages_migrated());
    let counts = Counts::of_call(call);
    let migrated = (pages_migrated() - migrated) as usize;
    assert_eq!(counts, Counts::due(shares), "{what}");
    let places = before.into_iter().zip(locations(&watched));
    let moved = places.filter(|&(old, new)| old >= 0 && old != new).count();
    assert_eq!(moved, counts.total(), "{what}: pages on another node");
    assert_eq!(migrated, counts.total(), "{what}: pgmigrate_success");
}

/// Sends all of `region` on in each of the `modes`. Each time, all of it must take `way`.
#[track_caller]
fn tour(what: &str, region: &Region, modes: &[i32], flags: i32, way: Way) {
    let pages = region.pages();
    for (mode, node) in modes.iter().map(|mode| mode | flags).zip(STOPS) {
        let what = format!("{what}, {} pages, mode {mode:#x}", pages.len());
        expect_ways(&what, &pages, &[(way, pages.len())], || {
            expect_moved(&pages, node, mode)
        });
        if mode & !flags == SYNC_NO_COPY && matches!(way, Live | Direct | Replace) {
            region.assert_discarded();
            region.fill();
        } else {
            region.assert_intact();
        }
    }
}

/// Makes a call on all of `region` in which each entry must succeed, and each page take `way` once.
#[track_caller]
fn arrive(region: &Region, pages: &[usize], nodes: &[i32], (mode, batch): (i32, i32), way: Way) {
    let what = format!("mode {mode:#x}, batch {batch}");
    expect_ways(&what, &region.pages(), &[(way, region.count())], || {
        expect(pages, nodes, mode, batch, nodes)
    });
    region.assert_intact();
}

fn filled(region: Region) -> Region {
    region.fill();
    region.assert_on(HOME);
    region
}

/// Base pages of each kind of shared memory.
fn shared_memory(pages: usize) -> [(&'static str, Region); 4] {
    const PATH: &str = "/dev/shm/ways";
    let named = File::create_new(PATH).unwrap();
    fs::remove_file(PATH).unwrap();
    named.set_len((pages * PAGE) as u64).unwrap();
    [
        ("tmpfs", Region::map(pages, MAP_SHARED, Some(&named))),
        (
            "memfd",
            Region::map(pages, MAP_SHARED, Some(&tmpfs_file(pages * PAGE))),
        ),
        ("System V", Region::system_v(pages, 0)),
        ("shared anonymous", Region::map(pages, MAP_SHARED, None)),
    ]
    .map(|(name, region)| (name, filled(region)))
}

/// Clean pages of a file on `disk`. They are written one by one, so that each is a folio.
fn file_pages(disk: &Ext4, pages: usize) -> Region {
    let file = disk.create("ways", pages * PAGE);
    let region = Region::map(pages, MAP_SHARED, Some(&file));
    region.advise(0..pages, libc::MADV_RANDOM);
    let region = filled(region);
    file.sync_all().unwrap();
    region
}

fn small_pages_go_direct() {
    for pages in [1, 2, 7, 64, 513] {
        tour("small", &Region::small(pages), &COPYING_MODES, 0, Direct);
    }
}

fn small_pages_go_direct_through_several_rounds() {
    let region = Region::small(2 * ROUND + 77);
    for (setting, node) in [(ASYNC, 0), (SYNC, 100), (SYNC, BATCH_MAX)]
        .into_iter()
        .zip(STOPS)
    {
        let nodes = vec![node; region.count()];
        arrive(&region, &region.pages(), &nodes, setting, Direct);
    }
}

fn shuffled_small_pages_go_direct() {
    let region = Region::small(1500);
    let mut pages = region.pages();
    for (mode, node) in COPYING_MODES.into_iter().zip(STOPS) {
        Random(node as u64).shuffle(&mut pages);
        arrive(&region, &pages, &[node; 1500], (mode, 0), Direct);
    }
}

fn repeated_small_pages_count_once_for_each_move() {
    let region = Region::small(600);
    let adjacent = Vec::from_iter(region.pages().into_iter().flat_map(|page| [page; 3]));
    let apart = region.pages().repeat(3);
    arrive(&region, &adjacent, &[NEAR; 1800], (ASYNC, 0), Direct);
    arrive(&region, &apart, &[FAR; 1800], (SYNC, 0), Direct);

    // With two targets, the page goes to one and then to the other.
    let (pages, nodes) = ([region.page(0); 2], [NEAR, PEER]);
    let before = pages_migrated();
    let counts = Counts::of_call(|| expect(&pages, &nodes, SYNC, 0, &nodes));
    assert_eq!(counts, Counts::due(&[(Direct, 2)]));
    assert_eq!(pages_migrated() - before, 2);
}

fn small_pages_go_direct_to_two_targets() {
    for (run, setting) in [(1, (ASYNC, 0)), (5, (SYNC, 16)), (600, (SYNC, 0))] {
        let (region, nodes) = (Region::small(1200), striped(&[NEAR, FAR], run, 1200));
        arrive(&region, &region.pages(), &nodes, setting, Direct);
    }
}

fn small_pages_go_direct_in_mode_3() {
    for pages in [1, 7, 700] {
        tour(
            "small",
            &Region::small(pages),
            &[SYNC_NO_COPY; 2],
            0,
            Direct,
        );
    }
}

fn private_copies_of_a_file_go_direct() {
    let region = filled(Region::map(40, MAP_PRIVATE, Some(&tmpfs_file(40 * PAGE))));
    tour("private copies", &region, &COPYING_MODES, 0, Direct);
}

fn shared_memory_goes_by_shmem() {
    for pages in [1, 7, 600] {
        for (name, region) in shared_memory(pages) {
            tour(name, &region, &ALL_MODES, 0, Shmem);
        }
    }
}

fn shared_memory_of_several_processes_goes_by_shmem() {
    for (name, region) in shared_memory(600) {
        let check = || {
            region.assert_on(FAR);
            region.assert_intact();
        };
        let sharers = [(); 3].map(|()| Sharer::start(|| region.touch(), check));
        tour(name, &region, &[ASYNC, SYNC, SYNC_NO_COPY], SHARED, Shmem);
        sharers.into_iter().for_each(Sharer::finish);
    }
}

fn shared_memory_goes_by_shmem_in_any_order() {
    let region = Region::of(Kind::Tmpfs, ROUND + 77);
    let (mut pages, nodes) = (region.pages(), striped(&[NEAR, FAR], 3, region.count()));
    Random(2).shuffle(&mut pages);
    arrive(&region, &pages, &nodes, (SYNC, 0), Shmem);
}

fn shared_memory_goes_by_shmem_with_live() {
    for (name, region) in shared_memory(70) {
        tour(name, &region, &ALL_MODES, LIVE, Shmem);
        let sharer = Sharer::of(&region);
        tour(name, &region, &[SYNC], LIVE | SHARED, Shmem);
        sharer.finish();
    }
}

fn private_memory_goes_live() {
    let _pools = hugetlb_pools(2);
    for (kind, folios) in [(Kind::Small, 1), (Kind::Small, 700)]
        .into_iter()
        .chain(LARGE)
    {
        let region = Region::of(kind, folios);
        tour(&format!("{kind:?}"), &region, &ALL_MODES, LIVE, Live);
        region.assert_kind(kind);
    }
}

fn large_folios_are_replaced_in_mode_3() {
    let _pools = hugetlb_pools(2);
    for (kind, folios) in LARGE {
        let region = Region::of(kind, folios);
        tour(
            &format!("{kind:?}"),
            &region,
            &[SYNC_NO_COPY; 2],
            0,
            Replace,
        );
        region.assert_kind(kind);
    }
}

fn large_folios_that_mode_3_must_copy_go_generic() {
    let _pools = hugetlb_pools(2);
    for (kind, folios) in LARGE {
        let region = Region::of(kind, folios);
        region.protect(0..region.count(), libc::PROT_READ);
        tour(
            &format!("read-only {kind:?}"),
            &region,
            &[SYNC_NO_COPY],
            0,
            Generic,
        );
    }
    for kind in [Kind::Mthp, Kind::Thp] {
        let region = Region::of(kind, 1);
        let (named, nodes) = (&region.pages()[1..], vec![FAR; kind.pages() - 1]);
        arrive(&region, named, &nodes, (SYNC_NO_COPY, 0), Generic);
    }
}

fn large_folios_go_generic() {
    let _pools = hugetlb_pools(2);
    for (kind, folios) in LARGE {
        let region = Region::of(kind, folios);
        tour(&format!("{kind:?}"), &region, &COPYING_MODES, 0, Generic);
        region.assert_kind(kind);
    }
    for kind in [Kind::SharedHugetlb, Kind::HugeTmpfs] {
        for flags in [0, LIVE] {
            let region = Region::of(kind, 1);
            tour(&format!("{kind:?}"), &region, &ALL_MODES, flags, Generic);
        }
    }
}

fn one_entry_counts_its_whole_folio() {
    let _pools = hugetlb_pools(2);
    for (kind, _) in LARGE {
        let region = Region::of(kind, 2);
        let mode_3 = if kind == Kind::Hugetlb {
            Replace
        } else {
            Generic
        };
        let calls = [(SYNC, Generic), (SYNC | LIVE, Live), (SYNC_NO_COPY, mode_3)];
        for ((mode, way), node) in calls.into_iter().zip(STOPS) {
            let what = format!("{kind:?}, mode {mode:#x}");
            expect_ways(&what, &region.pages(), &[(way, kind.pages())], || {
                expect_moved(&[region.page(9)], node, mode)
            });
        }
    }
}

fn file_pages_go_generic() {
    let disk = Ext4::on(DISK, 16);
    let region = file_pages(&disk, 70);
    for flags in [0, LIVE] {
        tour("ext4", &region, &ALL_MODES, flags, Generic);
    }
}

fn copy_on_write_pages_go_generic() {
    for (kind, folios) in [(Kind::Small, 70), (Kind::Mthp, 4), (Kind::Thp, 1)] {
        let region = Region::of(kind, folios);
        let sharer = Sharer::of(&region);
        for flags in [SHARED, SHARED | LIVE] {
            tour(&format!("{kind:?}"), &region, &ALL_MODES, flags, Generic);
        }
        sharer.finish();
    }
}

/// Each kind has another number of pages, so that no two can swap their ways unnoticed.
fn mixed_request_adds_up() {
    let (_pools, disk) = (hugetlb_pools(1), Ext4::on(DISK, 16));
    let forked = Region::small(11);
    let _child = Child::idle();
    let (small, tmpfs) = (Region::small(300), Region::of(Kind::Tmpfs, 70));
    let large = [(Kind::Mthp, 3), (Kind::Thp, 2), (Kind::Hugetlb, 1)];
    let [mthp, thp, hugetlb] = large.map(|(kind, folios)| Region::of(kind, folios));
    let file = file_pages(&disk, 23);
    let (kept, private) = ([&forked, &tmpfs, &file], [&small, &mthp, &thp, &hugetlb]);
    let calls = [
        (SYNC, Direct, Generic),
        (SYNC | LIVE, Live, Live),
        (SYNC_NO_COPY, Direct, Replace),
    ];
    for shuffled in [false, true] {
        let mut pages = pages_of(&[&kept[..], &private].concat());
        if shuffled {
            Random(4).shuffle(&mut pages);
        }
        for ((mode, of_small, of_large), node) in calls.into_iter().zip(STOPS) {
            let shares = [
                (of_small, 300),
                (of_large, 3 * 16 + 3 * SUBPAGES),
                (Shmem, 70),
                (Generic, 11 + 23),
            ];
            let what = format!("mode {mode:#x}, shuffled: {shuffled}");
            expect_ways(&what, &pages, &shares, || {
                expect_moved(&pages, node, mode | SHARED)
            });
            kept.into_iter().for_each(Region::assert_intact);
            private.iter().for_each(|region| region.assert_sound(mode));
        }
    }
}

fn pages_in_place_count_nowhere() {
    let _pools = hugetlb_pools(1);
    let kinds = [Kind::Small, Kind::Tmpfs, Kind::Thp, Kind::Hugetlb];
    let regions = kinds.map(|kind| Region::of(kind, 1));
    let pages = pages_of(&regions.each_ref());
    for mode in ALL_MODES.into_iter().flat_map(|mode| [mode, mode | LIVE]) {
        expect_ways(&format!("mode {mode:#x}"), &pages, &[], || {
            expect_moved(&pages, HOME, mode)
        });
    }
    for (kind, flags, way) in [
        (Kind::Small, 0, Direct),
        (Kind::Small, LIVE, Live),
        (Kind::Tmpfs, 0, Shmem),
    ] {
        let (region, nodes) = (Region::of(kind, 90), [HOME, FAR, HOME].repeat(30));
        let what = format!("a third of {kind:?}, flags {flags:#x}");
        expect_ways(&what, &region.pages(), &[(way, 30)], || {
            expect(&region.pages(), &nodes, SYNC | flags, 0, &nodes)
        });
    }
}

/// The neighbours of a page that fails keep their way.
fn failed_pages_count_nowhere() {
    for (kind, flags, way) in [
        (Kind::Small, 0, Direct),
        (Kind::Small, LIVE, Live),
        (Kind::Tmpfs, 0, Shmem),
    ] {
        let forked = Region::small(1);
        let _child = Child::idle();
        let (region, absent) = (Region::of(kind, 20), Region::untouched(1));
        let _held = region.hold_in_a_pipe(3);
        let pages = [region.pages(), vec![forked.page(0), absent.page(0), 0]].concat();
        let mut nodes = vec![FAR; pages.len()];
        nodes[8] = NOWHERE;
        let mut due = [vec![FAR; 20], vec![-EACCES, -ENOENT, -EFAULT]].concat();
        (due[3], due[8]) = (-EBUSY, -ENODEV);
        let what = format!("{kind:?}, flags {flags:#x}");
        expect_ways(&what, &pages, &[(way, 18)], || {
            expect(&pages, &nodes, SYNC | flags, 0, &due)
        });
    }

    let _pools = hugetlb_pools(1);
    for (kind, _) in LARGE {
        let region = Region::of(kind, 1);
        let (pages, _pin) = (region.pages(), Pin::new(region.page(0), PAGE));
        let (nodes, due) = (vec![FAR; pages.len()], vec![-EBUSY; pages.len()]);
        for mode in [SYNC, SYNC | LIVE, SYNC_NO_COPY] {
            expect_ways(
                &format!("pinned {kind:?}, mode {mode:#x}"),
                &pages,
                &[],
                || expect(&pages, &nodes, mode, 0, &due),
            );
        }
    }
}

/// They are allocated on their target.
fn populated_pages_count_nowhere() {
    let region = Region::untouched(30);
    (0..10).for_each(|index| region.fill_page(3 * index));
    expect_ways(
        "a third is present",
        &region.pages(),
        &[(Direct, 10)],
        || expect_moved(&region.pages(), FAR, SYNC | POPULATE),
    );
}

/// That tracepoint is Linux's own, so it confirms the counts from outside.
fn only_generic_pages_fire_the_migrate_tracepoint() {
    for (kind, folios, mode, way) in [
        (Kind::Small, 40, SYNC, Direct),
        (Kind::Small, 40, SYNC | LIVE, Live),
        (Kind::Tmpfs, 40, SYNC, Shmem),
        (Kind::Thp, 1, SYNC_NO_COPY, Replace),
        (Kind::Thp, 1, SYNC, Generic),
    ] {
        let region = Region::of(kind, folios);
        frame::drain();
        let lines = trace::record(&["migrate/mm_migrate_pages"], || {
            expect_moved(&region.pages(), FAR, mode)
        });
        let words = lines.split_whitespace();
        let counts = words.filter_map(|word| word.strip_prefix("nr_succeeded="));
        assert_eq!(
            counts
                .map(|count| count.parse::<usize>().unwrap())
                .sum::<usize>(),
            Counts::due(&[(way, region.count())]).of(Generic),
            "{kind:?}, mode {mode:#x}"
        );
    }
}
