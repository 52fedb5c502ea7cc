// SPDX-License-Identifier: MIT OR Apache-2.0
//! `RANGES`: a call that ends at its limit, and the calls that go on from there.

use libc::EBUSY;
use support::call::{locations, ASYNC, SYNC};
use support::pin::Pin;
use support::PAGE;

use crate::rig::audit::{expect_counts, Audit};
use crate::rig::check::{assert_same, expect_moved};
use crate::rig::folios::{cut_at, pages_migrated};
use crate::rig::ranges::{all, bytes, dry, part, Call};
use crate::rig::region::{Kind, Region};
use crate::rig::{hugetlb_pools, BATCH_MAX, FAR, NEAR, NOWHERE, ROUND, SUBPAGES};

tests!(Core: [
    base_pages_stop_at_the_limit,
    limit_is_passed_by_less_than_a_folio,
    later_ranges_are_left_blank,
    failed_pages_count_and_others_do_not,
    limit_that_is_not_reached_ends_nothing,
    resuming_names_each_page_once,
    resuming_keeps_both_targets_of_a_folio,
]);

fn base_pages_stop_at_the_limit() {
    let region = Region::small(ROUND + 200);
    for (limit, batch, node) in [(1, 0, NEAR), (513, BATCH_MAX, FAR), (ROUND + 1, 100, NEAR)] {
        let range = bytes(region.page(0) + 77, (ROUND + 150) * PAGE, node);
        let call = Call::new([range], SYNC).limit(limit).batch(batch);
        let report = Audit::of(&[&region]).make(&call, &[]);
        assert_eq!(report.total(), [limit, 0, 0]);
        assert_eq!(report.ranges[0].done as usize, limit * PAGE - 77);
    }
}

fn limit_is_passed_by_less_than_a_folio() {
    let _pools = hugetlb_pools(3);
    for kind in [Kind::Mthp, Kind::PteMappedThp, Kind::Thp, Kind::Hugetlb] {
        let (region, size) = (Region::of(kind, 3), kind.pages());
        for (limit, folios, node) in [(1, 1, NEAR), (size, 1, FAR), (size + 1, 2, NEAR)] {
            let call = Call::new([all(&region, node)], ASYNC).limit(limit);
            let report = Audit::of(&[&region]).make(&call, &[]);
            assert_eq!(report.total(), [folios * size, 0, 0], "{kind:?}");
            assert_eq!(report.ranges[0].done as usize, folios * size * PAGE);
        }
        region.assert_kind(kind);
    }
}

/// The audit checks that. There are more of them than the kernel can have read.
fn later_ranges_are_left_blank() {
    for (limit, cuts) in [(4, 0..=1), (6, 1..=1)] {
        let region = Region::small(12);
        let mut ranges = vec![part(&region, 0..4, FAR), part(&region, 4..8, NEAR)];
        let last = part(&region, 8..12, FAR);
        ranges.extend([last, dry(last), all(&region, NOWHERE)].repeat(ROUND));
        let report = Audit::of(&[&region]).make(&Call::new(ranges, SYNC).limit(limit), &[]);
        assert_eq!(report.total(), [limit, 0, 0]);
        assert!(cuts.contains(&report.cut().unwrap()));
    }
}

fn failed_pages_count_and_others_do_not() {
    let (region, counted) = (Region::small(40), Region::small(30));
    expect_moved(&region.pages()[..10], FAR, SYNC);
    region.advise(10..20, libc::MADV_DONTNEED);
    let _pin = Pin::new(region.page(21), 3 * PAGE);
    let call = Call::new([dry(all(&counted, FAR)), all(&region, FAR)], SYNC).limit(8);
    let report = Audit::of(&[&region, &counted]).make(&call, &[EBUSY]);
    assert_eq!(report.counts(), [[30, 0, 0], [5, 10, 3]]);
    assert_eq!(report.ranges[1].done as usize, 28 * PAGE);
}

fn limit_that_is_not_reached_ends_nothing() {
    let region = Region::small(8);
    for (limit, node) in [
        (9, NEAR),
        (1 << 32, FAR),
        ((1 << 32) + 1, NEAR),
        (usize::MAX, FAR),
    ] {
        let call = Call::new([all(&region, node)], SYNC).limit(limit);
        expect_counts(&[&region], &call, &[[8, 0, 0]]);
    }
}

/// Makes `call` and those that resume it, and adds up their counts.
#[track_caller]
fn in_steps(regions: &[&Region], call: Call, reasons: &[i32]) -> [usize; 3] {
    let (mut next, mut total) = (Some(call), [0; 3]);
    while let Some(call) = next {
        let report = Audit::of(regions).make(&call, reasons);
        let counts = report.total();
        assert!(counts[0] + counts[2] < call.options.limit as usize + SUBPAGES);
        total = [0, 1, 2].map(|column| total[column] + counts[column]);
        next = call.resumed(&report);
    }
    total
}

fn resuming_names_each_page_once() {
    let _pools = hugetlb_pools(1);
    let kinds = [
        (Kind::Small, 300),
        (Kind::Thp, 1),
        (Kind::Mthp, 9),
        (Kind::Hugetlb, 1),
        (Kind::Tmpfs, 99),
    ];
    let regions = kinds.map(|(kind, folios)| Region::of(kind, folios));
    let regions = regions.each_ref();
    let pages: usize = regions.iter().map(|region| region.count()).sum();
    let _pin = Pin::new(regions[0].page(140), 20 * PAGE);
    for (limit, node) in [(75, NEAR), (SUBPAGES, FAR)] {
        expect_moved(&regions[4].pages()[30..40], node, SYNC);
        let unaligned =
            |region: &Region| bytes(region.page(0) + 1, region.count() * PAGE - 2, node);
        let (call, before) = (Call::new(regions.map(unaligned), SYNC), pages_migrated());
        assert_eq!(
            in_steps(&regions, call.limit(limit), &[EBUSY]),
            [pages - 30, 10, 20]
        );
        assert_eq!(pages_migrated() - before, pages as u64 - 30);
    }
    regions.into_iter().for_each(Region::assert_intact);
}

fn resuming_keeps_both_targets_of_a_folio() {
    let region = Region::of(Kind::Thp, 2);
    let ranges = [
        part(&region, 0..200, NEAR),
        part(&region, 200..region.count(), FAR),
    ];
    let total = in_steps(&[&region], Call::new(ranges, SYNC).limit(100), &[]);
    assert_eq!(total, [region.count(), 0, 0]);
    let found = locations(&region.pages());
    assert_same(
        "locations",
        &found,
        &cut_at(200, [NEAR, FAR], region.count()),
    );
}
