// SPDX-License-Identifier: MIT OR Apache-2.0
//! Every kind of page moves, in each copying mode, with its contents.

use std::fs::File;
use std::os::unix::fs::FileExt;

use libc::{EBUSY, ENOENT, MAP_PRIVATE, MAP_SHARED};
use support::call::{locations, COPYING_MODES};
use support::disk::{Ext4, Swap, DISK};
use support::knob::{self, Knob};
use support::pattern::Contents;
use support::{wait_until, PAGE};

use crate::rig::check::{assert_all, assert_same, expect, expect_all, expect_moved, expect_true};
use crate::rig::frame::{self, Flag};
use crate::rig::region::{pages_of, tmpfs_file, Kind, Region};
use crate::rig::{hugetlb_pools, Random, FAR, HOME, NEAR, PEER, SUBPAGES};

tests!(Core: [
    anonymous,
    thp,
    pte_mapped_thp,
    partly_unmapped_thp,
    mthp,
    private_hugetlb,
    shared_hugetlb,
    tmpfs,
    huge_tmpfs,
    shared_anonymous,
    dirty_ext4_file,
    clean_ext4_file,
    private_file,
    swapped_out_page_is_enoent,
    swap_cache,
    own_stack,
    all_kinds_in_one_call,
    all_kinds_under_the_multi_generation_lru,
]);

/// Besides the tour, one address anywhere in a folio moves all of it and no other.
fn large_folios_move_whole(kind: Kind) {
    Region::of(kind, 2).tour(|| ());
    for mode in COPYING_MODES {
        let (region, size) = (Region::of(kind, 2), kind.pages());
        expect_moved(&[region.page(size + size / 2 + 1) + 5], NEAR, mode);
        assert_same(
            "locations",
            &locations(&region.pages()),
            &[vec![HOME; size], vec![NEAR; size]].concat(),
        );
        region.assert_kind(kind);
        region.assert_intact();
    }
}

fn anonymous() {
    Region::small(1300).tour(|| ());
}

fn thp() {
    large_folios_move_whole(Kind::Thp);
}

fn pte_mapped_thp() {
    large_folios_move_whole(Kind::PteMappedThp);
}

fn partly_unmapped_thp() {
    for mode in COPYING_MODES {
        let region = Region::of(Kind::Thp, 1);
        region.advise(0..100, libc::MADV_DONTNEED);
        let expected = [vec![-ENOENT; 100], vec![FAR; 412]].concat();
        expect(&region.pages(), &[FAR; SUBPAGES], mode, 0, &expected);
        let contents = [vec![Contents::Zeroes; 100], vec![Contents::Pattern; 412]].concat();
        assert_same("contents", &region.contents(), &contents);
    }
}

fn mthp() {
    large_folios_move_whole(Kind::Mthp);
}

fn hugetlb(kind: Kind) {
    let pools = hugetlb_pools(2);
    large_folios_move_whole(kind);
    assert_eq!(
        pools.each_ref().map(|pool| (pool.total(), pool.free())),
        [(2, 2); 4]
    );
}

fn private_hugetlb() {
    hugetlb(Kind::Hugetlb);
}

fn shared_hugetlb() {
    hugetlb(Kind::SharedHugetlb);
}

/// The first word of each page, read through the file.
fn first_words(file: &File, pages: usize) -> Vec<u64> {
    let word = |index| {
        let mut bytes = [0; 8];
        file.read_exact_at(&mut bytes, (index * PAGE) as u64)
            .unwrap();
        u64::from_ne_bytes(bytes)
    };
    (0..pages).map(word).collect()
}

fn tmpfs() {
    let file = tmpfs_file(600 * PAGE);
    let region = Region::map(600, MAP_SHARED, Some(&file));
    region.fill();
    region.tour(|| ());
    (0..600).for_each(|index| region.write(index * PAGE, 7u64));
    assert_all(
        "the file after writes to the mapping",
        &first_words(&file, 600),
        7,
    );
}

fn huge_tmpfs() {
    let region = Region::of(Kind::HugeTmpfs, 1);
    region.tour(|| region.assert_kind(Kind::HugeTmpfs));
}

fn shared_anonymous() {
    let region = Region::map(40, MAP_SHARED, None);
    region.fill();
    region.tour(|| ());
}

/// Writes the file back and forgets it, so that the next access reads the disk.
fn read_anew(file: &File, region: &Region) {
    file.sync_all().unwrap();
    region.advise(0..region.count(), libc::MADV_DONTNEED);
    frame::evict(file);
    region.inspect(0);
    assert_eq!(
        locations(&[region.page(0)]),
        [HOME],
        "the page wasn't read anew"
    );
}

fn dirty_ext4_file() {
    let disk = Ext4::on(DISK, 16);
    let file = disk.create("dirty", 64 * PAGE);
    let region = Region::map(64, MAP_SHARED, Some(&file));
    region.fill();
    for (mode, node) in COPYING_MODES.into_iter().zip([PEER, NEAR, FAR]) {
        // The kernel may start writeback at any time, which rightly stops modes 0 and 1.
        wait_until("a move has left the pages dirty", || {
            region.place(HOME);
            region.fill();
            let status = expect_true(&region.pages(), &[node; 64], mode, &[EBUSY]);
            region.assert_intact();
            let dirty = !frame::test(&region.pages(), Flag::Dirty).contains(&false);
            if dirty {
                assert_all("statuses", &status, node);
            }
            dirty
        });
    }
    read_anew(&file, &region);
    region.assert_intact();
}

fn clean_ext4_file() {
    let disk = Ext4::on(DISK, 16);
    let file = disk.create("clean", 64 * PAGE);
    let region = Region::map(64, MAP_SHARED, Some(&file));
    region.fill();
    file.sync_all().unwrap();
    region.tour(|| ());
    // The file system must still notice the first write to each page.
    (0..64).for_each(|index| region.write(index * PAGE, 7u64));
    read_anew(&file, &region);
    assert_all(
        "the disk after writes to the mapping",
        &first_words(&file, 64),
        7,
    );
}

fn private_file() {
    let disk = Ext4::on(DISK, 16);
    let file = disk.create("private", 8 * PAGE);
    file.write_all_at(&[1; 8 * PAGE], 0).unwrap();
    file.sync_all().unwrap();
    let original = u64::from_ne_bytes([1; 8]);
    let region = Region::map(8, MAP_PRIVATE, Some(&file));
    let words = || Vec::from_iter((0..8).map(|index| region.read::<u64>(index * PAGE)));
    (0..4).for_each(|index| region.write(index * PAGE, 7u64));
    let expected = [[7; 4], [original; 4]].concat();
    assert_eq!(words(), expected);
    for (mode, node) in COPYING_MODES.into_iter().zip([PEER, NEAR, FAR]) {
        expect_moved(&region.pages(), node, mode);
        assert_eq!(words(), expected);
    }
    region.fill();
    assert_all(
        "the file after private writes",
        &first_words(&file, 8),
        original,
    );
}

/// Pages that are mapped, and have a copy in swap space as well.
pub fn in_swap_cache(pages: usize) -> Region {
    let region = Region::small(pages);
    region.swap_out();
    region.assert_intact();
    frame::wait_for(&region.pages(), Flag::Writeback, false);
    region.assert_flag(Flag::SwapCache, true);
    region
}

fn swapped_out_page_is_enoent() {
    let _swap = Swap::on(DISK, 16);
    let region = Region::small(16);
    region.swap_out();
    for mode in support::call::ALL_MODES {
        expect_all(&region.pages(), FAR, mode, -ENOENT);
    }
    region.assert_intact();
}

fn swap_cache() {
    let _swap = Swap::on(DISK, 16);
    let region = in_swap_cache(16);
    region.tour(|| region.assert_flag(Flag::SwapCache, true));
    // The copy in swap space must not outlive a write.
    region.write(0, 7u64);
    region.swap_out();
    assert_eq!(region.read::<u64>(0), 7);
    assert_all("contents", &region.contents()[1..], Contents::Pattern);
}

fn own_stack() {
    let mut words = [0; 2048];
    words
        .iter_mut()
        .zip(0u64..)
        .for_each(|(word, value)| *word = value);
    let words = std::hint::black_box(&words);
    let pages = Vec::from_iter(
        words
            .iter()
            .step_by(512)
            .map(|word| word as *const u64 as usize),
    );
    for (mode, node) in COPYING_MODES.into_iter().zip([PEER, NEAR, FAR]) {
        expect_moved(&pages, node, mode);
        assert!(std::hint::black_box(words).iter().copied().eq(0..2048));
    }
}

fn all_kinds_in_one_call() {
    use Kind::*;
    let _pools = hugetlb_pools(2);
    let kinds = [
        (Small, 90),
        (Thp, 1),
        (PteMappedThp, 1),
        (Mthp, 3),
        (Hugetlb, 1),
        (SharedHugetlb, 1),
        (Tmpfs, 90),
    ];
    let regions = kinds.map(|(kind, folios)| Region::of(kind, folios));
    let mut pages = pages_of(&regions.each_ref());
    for (mode, batch, node) in [(0, 0, NEAR), (1, 20, PEER), (2, 2000, FAR)] {
        Random(mode as u64).shuffle(&mut pages);
        let nodes = vec![node; pages.len()];
        expect(&pages, &nodes, mode, batch, &nodes);
        regions.iter().for_each(Region::assert_intact);
    }
}

fn all_kinds_under_the_multi_generation_lru() {
    let _lru = Knob::set(knob::LRU_GEN, "y");
    all_kinds_in_one_call();
}
