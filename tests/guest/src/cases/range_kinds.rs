// SPDX-License-Identifier: MIT OR Apache-2.0
//! `RANGES`: every kind of memory moves, and counts in base pages.

use libc::{MADV_DONTNEED, MAP_PRIVATE, MAP_SHARED, PROT_NONE};
use numa::PageKind;
use support::call::{locations, ASYNC, COPYING_MODES, SHARED, SYNC};
use support::disk::{Ext4, Swap, DISK};
use support::pattern::Contents;
use support::{succeed, PAGE};

use super::gigantic::sampled_page;
use super::kinds::in_swap_cache;
use super::permissions::with_merged_pages;
use super::populate::numbered_file;
use crate::rig::audit::{assert_outputs, expect_arrival, expect_counts, Audit};
use crate::rig::check::assert_all;
use crate::rig::frame::{self, Entry, Flag};
use crate::rig::ranges::{all, bytes, dry, part, Call};
use crate::rig::region::{Kind, Region, READ_WRITE};
use crate::rig::target::mappings;
use crate::rig::{hugetlb_pools, FAR, NEAR, PEER, SUBPAGES};

tests!(
    Core: [
        base_pages,
        large_folios_stay_whole,
        system_v_segments,
        merged_pages,
        mlocked_pages_stay_locked,
        holes_and_the_zero_page_count_nowhere,
        mappings_that_cannot_migrate_count_nowhere,
        inaccessible_pages_move,
    ],
    Slow: [files_on_disk, swapped_pages_count_nowhere],
    Gigantic: [gigantic_page],
);

/// Moves all of `region` in each copying mode, and then finds it in place.
#[track_caller]
fn tour(region: &Region) {
    for (mode, node) in COPYING_MODES.into_iter().zip([NEAR, PEER, FAR]) {
        expect_arrival(region, node, mode);
    }
    let again = Call::new([all(region, FAR)], SYNC);
    expect_counts(&[region], &again, &[[0, region.count(), 0]]);
}

fn base_pages() {
    for kind in [Kind::Small, Kind::Tmpfs] {
        let region = Region::of(kind, 700);
        tour(&region);
        region.assert_intact();
    }
}

fn large_folios_stay_whole() {
    let _pools = hugetlb_pools(2);
    for (kind, folios) in [
        (Kind::Thp, 2),
        (Kind::PteMappedThp, 1),
        (Kind::Mthp, 40),
        (Kind::SmallMthp, 9),
        (Kind::HugeTmpfs, 1),
        (Kind::Hugetlb, 2),
        (Kind::SharedHugetlb, 1),
    ] {
        let region = Region::of(kind, folios);
        tour(&region);
        region.assert_kind(kind);
        region.assert_intact();
    }
}

fn system_v_segments() {
    let _pools = hugetlb_pools(1);
    for (pages, flags) in [(70, 0), (SUBPAGES, libc::SHM_HUGETLB)] {
        let region = Region::system_v(pages, flags);
        region.fill();
        tour(&region);
        region.assert_intact();
    }
}

fn files_on_disk() {
    let disk = Ext4::on(DISK, 16);
    let file = numbered_file(&disk, 64);
    // The file's pages, and private copies of a few.
    let private = Region::map(64, MAP_PRIVATE, Some(&file));
    private.touch();
    (10..20).for_each(|index| private.fill_page(index));
    let contents = private.contents();
    expect_arrival(&private, NEAR, SYNC);
    assert_eq!(private.contents(), contents);
    drop(private);

    let shared = Region::map(64, MAP_SHARED, Some(&file));
    shared.fill();
    expect_arrival(&shared, PEER, SYNC);
    file.sync_all().unwrap();
    tour(&shared);
    shared.assert_intact();
}

/// The second address finds its page moved, or moves with the first.
fn merged_pages() {
    with_merged_pages(|region| {
        let call = Call::new([all(region, FAR)], SYNC);
        let report = Audit::of(&[region]).make(&call, &[libc::EACCES]);
        assert_eq!(report.total(), [0, 0, 2]);

        let report = Call::new([all(region, FAR)], SYNC | SHARED).make();
        let [moved, in_place, failed] = report.total();
        assert_eq!((report.returned, moved + in_place, failed), (Ok(0), 2, 0));
        assert_ne!(moved, 0);
        region.assert_on(FAR);
    });
}

fn mlocked_pages_stay_locked() {
    for (kind, folios) in [(Kind::Small, 40), (Kind::Tmpfs, 40), (Kind::Thp, 1)] {
        let region = Region::of(kind, folios);
        succeed(
            "mlock",
            region.on_range(libc::SYS_mlock, 0..region.count(), 0),
        );
        expect_arrival(&region, FAR, SYNC);
        frame::drain();
        let heads = Vec::from_iter(region.pages().into_iter().step_by(kind.pages()));
        assert_all("mlocked", &frame::test(&heads, Flag::Mlocked), true);
        region.assert_intact();
    }
}

fn swapped_pages_count_nowhere() {
    let _swap = Swap::on(DISK, 16);
    let (swapped, cached) = (Region::small(16), in_swap_cache(16));
    swapped.swap_out();
    let call = Call::new([all(&swapped, FAR), all(&cached, FAR)], SYNC);
    expect_counts(&[&swapped, &cached], &call, &[[0; 3], [16, 0, 0]]);
    let entries = frame::test_entry(&swapped.pages(), Entry::Swapped);
    assert_all("still swapped out", &entries, true);
    swapped.assert_intact();
    cached.assert_intact();
}

fn holes_and_the_zero_page_count_nowhere() {
    let _pools = hugetlb_pools(2);
    let small = Region::small(12);
    small.unmap(2..4);
    small.advise(6..9, MADV_DONTNEED);
    small.read::<u8>(7 * PAGE);
    // The huge zero page, and no page table.
    let zeroes = Region::anonymous(PageKind::Thp, 2 * SUBPAGES);
    zeroes.read::<u8>(0);
    let hugetlb = Region::anonymous(PageKind::Hugetlb, 2 * SUBPAGES);
    hugetlb.fill_page(SUBPAGES);
    let regions = [&small, &zeroes, &hugetlb];
    for (mode, node) in COPYING_MODES.into_iter().zip([NEAR, PEER, FAR]) {
        let ranges = regions.map(|region| all(region, node));
        let counts = [[7, 0, 0], [0; 3], [SUBPAGES, 0, 0]];
        expect_counts(&regions, &Call::new(ranges.map(dry), mode), &counts);
        expect_counts(&regions, &Call::new(ranges, mode), &counts);
    }
}

fn mappings_that_cannot_migrate_count_nowhere() {
    // Reading the clock maps pages of both.
    _ = std::time::Instant::now();
    let mappings = mappings(std::process::id() as i32);
    let ranges = ["[vvar]", "[vdso]"].map(|wanted| {
        let (_, pages) = mappings.iter().find(|(name, _)| name == wanted).unwrap();
        bytes(pages[0], pages.len() * PAGE, FAR)
    });
    let call = Call::new(ranges, SYNC | SHARED);
    assert_outputs(&call, &call.make(), &[[0; 3]; 2], &[0; 2]);
}

fn inaccessible_pages_move() {
    let _pools = hugetlb_pools(1);
    for kind in [Kind::Small, Kind::Tmpfs, Kind::Thp, Kind::Hugetlb] {
        let region = Region::of(kind, 1);
        region.protect(0..region.count(), PROT_NONE);
        expect_arrival(&region, FAR, ASYNC);
        region.protect(0..region.count(), READ_WRITE);
        region.assert_intact();
    }
}

fn gigantic_page() {
    let (region, samples) = sampled_page();
    let pages = region.count();
    let ranges = [dry(all(&region, PEER)), part(&region, 5..pages, PEER)];
    let call = Call::new(ranges, SYNC).limit(1);
    assert_outputs(
        &call,
        &call.make(),
        &[[pages, 0, 0], [pages - 5, 0, 0]],
        &[0; 2],
    );
    let ends = [region.page(0), region.page(pages - 1)];
    assert_eq!(locations(&ends), [PEER; 2]);
    let call = Call::new(
        [bytes(region.page(77_777), 1, PEER), all(&region, PEER)],
        SYNC,
    );
    assert_outputs(&call, &call.make(), &[[0, 1, 0], [0, pages, 0]], &[0; 2]);
    let contents = Vec::from_iter(samples.iter().map(|&index| region.inspect(index)));
    assert_all("contents", &contents, Contents::Pattern);
}
