// SPDX-License-Identifier: MIT OR Apache-2.0
//! `RANGES` with `POPULATE`.

use libc::{ENOMEM, MAP_HUGETLB, MAP_NORESERVE, MAP_PRIVATE, MAP_SHARED, PROT_NONE, PROT_READ};
use numa::PageKind;
use support::call::{locations, ASYNC, POPULATE, SYNC};
use support::disk::{Ext4, Swap, DISK};
use support::knob::{self, Knob};
use support::{memfd, PAGE};

use super::populate::numbered_file;
use crate::rig::audit::{assert_outputs, expect_arrival, expect_counts, Audit};
use crate::rig::check::assert_all;
use crate::rig::folios::pages_migrated;
use crate::rig::frame;
use crate::rig::full::FullNode;
use crate::rig::ranges::{all, bytes, dry, only_from, part, Call};
use crate::rig::region::{tmpfs_file, Kind, Region};
use crate::rig::{hugetlb_pools, FAR, HOME, NEAR, ROUND, SUBPAGES};

tests!(
    Core: [
        absent_pages_count_as_moved,
        huge_pages_are_allocated_on_their_targets,
        no_huge_page_lies_across_two_targets,
        round_does_not_end_inside_a_future_huge_page,
        what_no_fault_can_give_counts_nowhere,
        from_and_dry_runs_populate_nothing,
        limit_holds_for_absent_pages,
        full_target_is_enomem,
    ],
    Slow: [files_and_swap_are_read, mapping_past_the_end_of_its_file],
);

const MODE: i32 = SYNC | POPULATE;

fn absent_pages_count_as_moved() {
    for (region, mode) in [
        (Region::untouched(ROUND + 100), MODE),
        (Region::map(600, MAP_SHARED, None), ASYNC | POPULATE),
        (Region::system_v(100, 0), MODE),
    ] {
        let pages = region.count();
        // Two pages that are present, and in private memory the zero page.
        [3, 60]
            .into_iter()
            .for_each(|index| region.write(index * PAGE, 0u8));
        if pages > ROUND {
            region.read::<u8>(70 * PAGE);
        }
        let call = Call::new(
            [part(&region, 0..50, HOME), part(&region, 50..pages, FAR)],
            mode,
        );
        let before = pages_migrated();
        expect_counts(&[&region], &call, &[[49, 1, 0], [pages - 50, 0, 0]]);
        assert_eq!(pages_migrated() - before, 1, "pages that were copied");
        region.assert_zeroed();
    }
}

fn huge_pages_are_allocated_on_their_targets() {
    const PAGES: usize = 2 * SUBPAGES;
    let (_pools, _huge) = (hugetlb_pools(1), Knob::set(knob::THP_SHMEM, "always"));
    let check = |region: Region, kind| {
        let parts = [
            part(&region, 0..SUBPAGES, FAR),
            part(&region, SUBPAGES..PAGES, NEAR),
        ];
        let before = pages_migrated();
        expect_counts(&[&region], &Call::new(parts, MODE), &[[SUBPAGES, 0, 0]; 2]);
        assert_eq!(pages_migrated(), before, "{kind:?} was copied");
        region.assert_kind(kind);
        region.assert_zeroed();
    };
    check(Region::anonymous(PageKind::Thp, PAGES), Kind::Thp);
    check(
        Region::map(PAGES, MAP_SHARED, Some(&tmpfs_file(PAGES * PAGE))),
        Kind::HugeTmpfs,
    );
    check(
        Region::map(PAGES, MAP_PRIVATE | MAP_HUGETLB, None),
        Kind::Hugetlb,
    );
    check(
        Region::map(PAGES, MAP_SHARED | MAP_HUGETLB, None),
        Kind::SharedHugetlb,
    );
    let _sizes = [
        Knob::set(knob::THP, "never"),
        Knob::set(knob::THP_64K, "always"),
    ];
    check(Region::anonymous(PageKind::Thp, PAGES), Kind::Mthp);
}

fn no_huge_page_lies_across_two_targets() {
    let region = Region::anonymous(PageKind::Thp, SUBPAGES);
    let call = Call::new(
        [
            part(&region, 0..200, FAR),
            part(&region, 200..SUBPAGES, NEAR),
        ],
        MODE,
    );
    let before = pages_migrated();
    expect_counts(&[&region], &call, &[[200, 0, 0], [312, 0, 0]]);
    assert_eq!(pages_migrated(), before);
}

/// The first range fills a round, and ends in the page table in which the second begins.
fn round_does_not_end_inside_a_future_huge_page() {
    for second in [FAR, NEAR] {
        let region = Region::anonymous(PageKind::Thp, ROUND + SUBPAGES);
        let call = Call::new(
            [
                part(&region, 100..ROUND + 100, FAR),
                part(&region, ROUND + 100..region.count(), second),
            ],
            MODE,
        );
        let before = pages_migrated();
        let report = call.make();
        assert_outputs(&call, &report, &[[ROUND, 0, 0], [412, 0, 0]], &[0, 0]);
        assert_eq!(pages_migrated(), before);
        let found = locations(&region.pages());
        assert_all("the first range", &found[100..ROUND + 100], FAR);
        assert_all("the second range", &found[ROUND + 100..], second);
    }
}

fn files_and_swap_are_read() {
    let disk = Ext4::on(DISK, 16);
    let file = numbered_file(&disk, 40);
    for (node, is_cached) in [(FAR, true), (NEAR, false)] {
        if !is_cached {
            frame::evict(&file);
        }
        let region = Region::map_near(0, 40, PROT_READ, MAP_SHARED, Some(&file));
        expect_arrival(&region, node, MODE);
        assert!((0..40).all(|index| region.read::<u64>(index * PAGE) == index as u64 + 1));
    }
    drop((file, disk));

    let (_swap, region) = (Swap::on(DISK, 16), Region::small(40));
    region.swap_out();
    frame::wait_for_writes();
    expect_arrival(&region, FAR, MODE);
    region.assert_intact();
}

fn what_no_fault_can_give_counts_nowhere() {
    let region = Region::untouched(10);
    region.fill_page(1);
    region.protect(1..3, PROT_NONE);
    region.protect(4..6, PROT_READ);
    region.unmap(7..9);
    expect_counts(
        &[&region],
        &Call::new([all(&region, FAR)], MODE),
        &[[5, 0, 0]],
    );

    // A reservation, as runtimes make them, takes no time.
    let reserved = Region::map_near(0, 1 << 28, PROT_NONE, MAP_PRIVATE | MAP_NORESERVE, None);
    let call = Call::new([all(&reserved, FAR)], MODE);
    assert_outputs(&call, &call.make(), &[[0; 3]], &[0]);
}

fn mapping_past_the_end_of_its_file() {
    let (disk, _pools) = (Ext4::on(DISK, 16), hugetlb_pools(3));
    for (file, pages) in [
        (tmpfs_file(2 * PAGE + 1), 3),
        (numbered_file(&disk, 3), 3),
        (memfd::create(SUBPAGES * PAGE, libc::MFD_HUGETLB), SUBPAGES),
    ] {
        let length = file.metadata().unwrap().len();
        for (flags, node) in [(MAP_SHARED, FAR), (MAP_PRIVATE, NEAR)] {
            let region = Region::map(3 * pages, flags | MAP_NORESERVE, Some(&file));
            // Mapping a hugetlb file for writing extends it.
            file.set_len(length).unwrap();
            expect_counts(
                &[&region],
                &Call::new([all(&region, node)], MODE),
                &[[pages, 0, 0]],
            );
            assert_eq!(file.metadata().unwrap().len(), length);
        }
    }
}

fn from_and_dry_runs_populate_nothing() {
    let region = Region::untouched(20);
    (5..8).for_each(|index| region.fill_page(index));
    // A dry run counts what the real one would place.
    let call = Call::new([dry(all(&region, FAR)), dry(all(&region, HOME))], MODE);
    assert_outputs(&call, &call.make(), &[[20, 0, 0], [17, 3, 0]], &[0; 2]);
    let present = only_from(HOME, all(&region, FAR));
    for range in [dry(present), present] {
        expect_counts(&[&region], &Call::new([range], MODE), &[[3, 0, 0]]);
    }
}

/// The audit finds any page that is present beyond `done`.
fn limit_holds_for_absent_pages() {
    for (kind, limit, step) in [(PageKind::Small, 300, 300), (PageKind::Thp, 10, SUBPAGES)] {
        let region = Region::anonymous(kind, 3 * step);
        let range = bytes(region.page(0), region.count() * PAGE, FAR);
        let mut call = Call::new([range], MODE).limit(limit);
        for _ in 0..2 {
            let report = Audit::of(&[&region]).make(&call, &[]);
            assert_eq!(report.total(), [step, 0, 0], "{kind:?}");
            call = call.resumed(&report).unwrap();
        }
    }
}

fn full_target_is_enomem() {
    let full = FullNode::new();
    full.assert_refuses(MODE, || {
        let (region, other) = (Region::untouched(1024), Region::untouched(20));
        let call = Call::new([all(&region, FAR), all(&other, NEAR)], MODE);
        let report = call.make();
        let mut found = locations(&region.pages());
        found.retain(|&node| node >= 0);
        assert_all("the pages that are present", &found, FAR);
        let failed = region.count() - found.len();
        let errors = [if failed > 0 { -ENOMEM } else { 0 }, 0];
        assert_outputs(
            &call,
            &report,
            &[[found.len(), 0, failed], [20, 0, 0]],
            &errors,
        );
        other.assert_on(NEAR);
        report.errors()
    });
    full.assert_nobody_killed();
}
