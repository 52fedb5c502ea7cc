// SPDX-License-Identifier: MIT OR Apache-2.0
//! `RANGES`: large folios that a range cuts, that have several targets, or that are split on the way.

use libc::{EBUSY, ENOENT, ENOMEM, EXDEV, MADV_DONTNEED};
use support::call::{locations, ASYNC, SYNC};
use support::knob::Knob;
use support::pattern::Contents;
use support::pin::Pin;
use support::PAGE;

use crate::rig::audit::{assert_outputs, expect_counts, Audit};
use crate::rig::check::{assert_achievable, assert_same};
use crate::rig::folios::{cut_at, pages_migrated, whole};
use crate::rig::full::HugeFrames;
use crate::rig::ranges::{all, bytes, part, Call};
use crate::rig::region::{Kind, Region};
use crate::rig::{hugetlb_pools, outsider, FAR, HOME, NEAR, ROUND, SUBPAGES};

tests!(Core: [
    cut_folio_moves_whole_and_counts_in_part,
    ranges_with_one_target_copy_a_folio_once,
    two_targets_split_a_folio,
    two_targets_split_a_folio_where_a_round_ends,
    pieces_of_a_tmpfs_folio,
    hugetlb_page_goes_to_the_last_target,
    pinned_folio_with_two_targets_is_ebusy,
    later_range_overrides_a_folio_or_a_part_of_it,
    overlap_in_a_folio_where_a_round_of_ranges_ends,
    partly_mapped_folio,
    target_with_only_base_pages_free,
]);

const ANONYMOUS: [Kind; 3] = [Kind::Thp, Kind::PteMappedThp, Kind::Mthp];

fn cut_folio_moves_whole_and_counts_in_part() {
    let _pools = hugetlb_pools(3);
    for kind in [Kind::Thp, Kind::Mthp, Kind::HugeTmpfs, Kind::Hugetlb] {
        let (region, size) = (Region::of(kind, 3), kind.pages());
        let call = Call::new([part(&region, size - 3..size + 2, FAR)], SYNC);
        assert_outputs(&call, &call.make(), &[[5, 0, 0]], &[0]);
        let due = cut_at(2 * size, [FAR, HOME], 3 * size);
        assert_same(&format!("{kind:?}"), &locations(&region.pages()), &due);

        let single = |page| bytes(region.page(page) + 9, 1, FAR);
        let call = Call::new([single(5), single(2 * size + 5)], ASYNC);
        assert_outputs(&call, &call.make(), &[[0, 1, 0], [1, 0, 0]], &[0; 2]);
        region.assert_on(FAR);
        region.assert_kind(kind);
        region.assert_intact();
    }
}

/// A later range may find the folio in place.
fn ranges_with_one_target_copy_a_folio_once() {
    for kind in ANONYMOUS {
        let (region, size) = (Region::of(kind, 1), kind.pages());
        let call = Call::new(
            [9..size, 0..4, 5..9].map(|pages| part(&region, pages, FAR)),
            SYNC,
        );
        let before = pages_migrated();
        let report = call.make();
        assert_eq!(pages_migrated() - before, size as u64, "{kind:?}");
        let counts = report.counts();
        assert_eq!((report.returned, counts[0]), (Ok(0), [size - 9, 0, 0]));
        for counts in &counts[1..] {
            assert!(
                [[4, 0, 0], [0, 4, 0]].contains(counts),
                "{kind:?}: {counts:?}"
            );
        }
        region.assert_on(FAR);
        region.assert_kind(kind);
    }
}

fn halves(region: &Region, cut: usize, [first, second]: [i32; 2]) -> Call {
    let parts = [
        part(region, 0..cut, first),
        part(region, cut..region.count(), second),
    ];
    Call::new(parts, SYNC)
}

fn two_targets_split_a_folio() {
    for kind in ANONYMOUS {
        let size = kind.pages();
        for (cut, nodes, counts) in [
            (5, [NEAR, FAR], [[5, 0, 0], [size - 5, 0, 0]]),
            (size - 1, [HOME, FAR], [[0, size - 1, 0], [1, 0, 0]]),
            (1, [FAR, HOME], [[1, 0, 0], [0, size - 1, 0]]),
        ] {
            let region = Region::of(kind, 1);
            expect_counts(&[&region], &halves(&region, cut, nodes), &counts);
            region.assert_intact();
        }
    }
}

/// The first half is a round's last folio, or nearly so.
fn two_targets_split_a_folio_where_a_round_ends() {
    let filler = Region::small(ROUND);
    for (ahead, node) in [(ROUND - 1, NEAR), (ROUND - 200, FAR), (ROUND, NEAR)] {
        let region = Region::of(Kind::Thp, 1);
        let mut call = halves(&region, 200, [NEAR, FAR]);
        call.ranges.insert(0, part(&filler, 0..ahead, node));
        let report = Audit::of(&[&filler, &region]).make(&call, &[]);
        assert_eq!(report.counts()[1..], [[200, 0, 0], [312, 0, 0]]);
        region.assert_intact();
    }
}

/// A split unmaps the pieces, and in another process the call may not map them again.
fn pieces_of_a_tmpfs_folio() {
    let region = Region::of(Kind::HugeTmpfs, 1);
    let (audit, call) = (Audit::of(&[&region]), halves(&region, 200, [NEAR, FAR]));
    let report = call.make();
    if outsider::pid().is_some() {
        region.touch();
        audit.check(&call, &report, &[ENOENT]);
    } else {
        audit.check(&call, &report, &[]);
        assert_eq!(report.counts(), [[200, 0, 0], [312, 0, 0]]);
    }
    region.assert_intact();
}

fn hugetlb_page_goes_to_the_last_target() {
    let _pools = hugetlb_pools(1);
    for kind in [Kind::Hugetlb, Kind::SharedHugetlb] {
        let region = Region::of(kind, 1);
        let call = halves(&region, 200, [NEAR, FAR]);
        assert_outputs(
            &call,
            &call.make(),
            &[[0, 0, 200], [312, 0, 0]],
            &[-EXDEV, 0],
        );
        region.assert_on(FAR);
        region.assert_intact();
    }
}

fn pinned_folio_with_two_targets_is_ebusy() {
    let region = Region::of(Kind::Thp, 1);
    let _pin = Pin::new(region.page(3), PAGE);
    let report = Audit::of(&[&region]).make(&halves(&region, 200, [NEAR, FAR]), &[EBUSY]);
    assert_eq!(report.counts(), [[0, 0, 200], [0, 0, 312]]);
    region.assert_kind(Kind::Thp);
}

fn later_range_overrides_a_folio_or_a_part_of_it() {
    for kind in ANONYMOUS {
        let size = kind.pages();
        for later in [0..size, 0..3, 4..size] {
            let (region, what) = (Region::of(kind, 1), format!("{kind:?}, {later:?}"));
            let call = Call::new(
                [all(&region, NEAR), part(&region, later.clone(), FAR)],
                SYNC,
            );
            assert_outputs(
                &call,
                &call.make(),
                &[[size, 0, 0], [later.len(), 0, 0]],
                &[0; 2],
            );
            let mut due = vec![NEAR; size];
            due[later.clone()].fill(FAR);
            assert_same(&what, &locations(&region.pages()), &due);
            assert_eq!(whole(&region.pages()), later.len() == size, "{what}: whole");
            region.assert_intact();
        }
    }
}

/// One range names a huge page and the other half of it, as the last of a round and the next.
fn overlap_in_a_folio_where_a_round_of_ranges_ends() {
    const HALF: usize = SUBPAGES / 2;
    for (first, second, due) in [(SUBPAGES, HALF, [FAR, NEAR]), (HALF, SUBPAGES, [FAR, FAR])] {
        let region = Region::of(Kind::Thp, 1);
        let mut ranges = vec![bytes(0, 0, NEAR); ROUND - 1];
        ranges.extend([part(&region, 0..first, NEAR), part(&region, 0..second, FAR)]);
        let report = Call::new(ranges, SYNC).make();
        assert_eq!(report.returned, Ok(0));
        assert_eq!(
            report.counts()[ROUND - 1..],
            [[first, 0, 0], [second, 0, 0]]
        );
        assert_same(
            "locations",
            &locations(&region.pages()),
            &cut_at(HALF, due, SUBPAGES),
        );
        region.assert_intact();
    }
}

/// Linux 6.12 splits such a folio, and turns the pieces that hold only zeroes into the zero page.
fn partly_mapped_folio() {
    for kind in [Kind::Thp, Kind::Mthp] {
        let size = kind.pages();
        for (mode, named, hole) in [(SYNC, 0..size, 0..3), (ASYNC, 2..size - 2, 4..7)] {
            let region = Region::of(kind, 1);
            (8 * PAGE..10 * PAGE)
                .step_by(8)
                .for_each(|offset| region.write(offset, 0u64));
            region.advise(hole.clone(), MADV_DONTNEED);
            let audit = Audit::of_pages(0, region.pages()[named.clone()].to_vec());
            let report = audit.make(&Call::new([part(&region, named.clone(), FAR)], mode), &[]);
            let filled =
                (0..size).filter(|index| !hole.contains(index) && !(8..10).contains(index));
            for index in filled {
                assert_eq!(region.inspect(index), Contents::Pattern);
            }
            assert!(report.total()[0] >= named.len() - 5, "{kind:?}: {report:?}");
        }
    }
}

fn target_with_only_base_pages_free() {
    const FOLIOS: usize = 4;
    // Free frames that alternate with pinned ones, so that no compaction can join them.
    let [kept, freed] = [(); 2].map(|()| Region::untouched(2 * FOLIOS * SUBPAGES));
    kept.set_policy(libc::MPOL_BIND, FAR);
    freed.set_policy(libc::MPOL_BIND, FAR);
    for offset in (0..kept.count()).map(|index| index * PAGE) {
        kept.write(offset, 1u8);
        freed.write(offset, 1u8);
    }
    let _pin = Pin::new(kept.page(0), kept.count() * PAGE);
    drop(freed);
    // The node's reserve would hold huge frames.
    let _reserve = Knob::set("/proc/sys/vm/min_free_kbytes", 4096);
    let mut taken = Vec::new();

    let attempt = || {
        let region = Region::of(Kind::Thp, FOLIOS);
        // Each is dropped before the one ahead of it.
        taken.insert(0, HugeFrames::all());
        let named = 100..region.count() - 100;
        let audit = Audit::of_pages(0, region.pages()[named.clone()].to_vec());
        let report = audit.make(&Call::new([part(&region, named, FAR)], SYNC), &[ENOMEM]);
        region.assert_intact();
        let split = region
            .pages()
            .chunks(SUBPAGES)
            .filter(|folio| !whole(folio))
            .count();
        (split, report.total()[2])
    };
    let what = "folios must be split, and no piece may fail";
    assert_achievable(what, attempt, |&(split, failed)| split > 0 && failed == 0);
}
