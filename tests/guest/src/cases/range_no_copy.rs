// SPDX-License-Identifier: MIT OR Apache-2.0
//! `RANGES` in mode 3: only a folio that lies wholly in a range may lose its contents.

use support::call::{LIVE, SYNC_NO_COPY};
use support::pattern::Contents;
use support::PAGE;

use crate::rig::audit::{assert_outputs, expect_arrival, expect_counts};
use crate::rig::build::discarded;
use crate::rig::check::assert_same;
use crate::rig::ranges::{all, bytes, dry, part, Call, Report, OPTIONS_SIZE};
use crate::rig::region::{Kind, Region};
use crate::rig::{hugetlb_pools, FAR, HOME};

tests!(Core: [
    folios_that_lie_partly_in_a_range_are_copied,
    what_does_not_move_or_is_not_private_is_kept,
    folios_that_hold_the_arguments_are_copied,
]);

const KINDS: [Kind; 4] = [Kind::Small, Kind::Mthp, Kind::Thp, Kind::Hugetlb];

/// Checks that only the folio at this `index` has lost its contents.
#[track_caller]
fn assert_only_discarded(region: &Region, kind: Kind, index: usize) {
    let mut due = vec![Contents::Pattern; region.count()];
    due[index * kind.pages()..][..kind.pages()].fill(discarded());
    assert_same(&format!("{kind:?}"), &region.contents(), &due);
}

fn folios_that_lie_partly_in_a_range_are_copied() {
    let _pools = hugetlb_pools(3);
    for kind in KINDS {
        // One byte is missing at each end, or all but one.
        for (margin, flags) in [(1, 0), (kind.pages() * PAGE - 1, LIVE)] {
            let region = Region::of(kind, 3);
            let range = bytes(
                region.page(0) + margin,
                region.count() * PAGE - 2 * margin,
                FAR,
            );
            let (call, named) = (
                Call::new([range], SYNC_NO_COPY | flags),
                region.count() - 2 * (margin / PAGE),
            );
            assert_outputs(&call, &call.make(), &[[named, 0, 0]], &[0]);
            region.assert_on(FAR);
            assert_only_discarded(&region, kind, 1);
        }
    }
}

fn what_does_not_move_or_is_not_private_is_kept() {
    let region = Region::small(3);
    let ranges = [
        part(&region, 0..1, HOME),
        part(&region, 1..2, FAR),
        dry(part(&region, 2..3, FAR)),
    ];
    let counts = [[0, 1, 0], [1, 0, 0], [1, 0, 0]];
    expect_counts(&[&region], &Call::new(ranges, SYNC_NO_COPY), &counts);
    assert_only_discarded(&region, Kind::Small, 1);

    let shared = Region::of(Kind::Tmpfs, 8);
    expect_arrival(&shared, FAR, SYNC_NO_COPY);
    shared.assert_intact();
}

/// The range lies across the first two folios, and the options in the last.
fn folios_that_hold_the_arguments_are_copied() {
    let _pools = hugetlb_pools(4);
    for kind in KINDS {
        let (region, size) = (Region::of(kind, 4), kind.pages());
        let (array, options) = (region.page(size) - 8, region.page(4 * size - 1) + 64);
        let staged = Call::new([all(&region, FAR)], SYNC_NO_COPY).stage();
        // SAFETY: both lie in the region.
        let report = unsafe {
            staged.call.store(array, options);
            Report::load(staged.run_with([array, options, OPTIONS_SIZE]), array, 1)
        };
        assert_outputs(&staged.call, &report, &[[4 * size, 0, 0]], &[0]);
        region.assert_on(FAR);
        for index in [size - 1, size, 4 * size - 1] {
            assert_ne!(
                region.read::<u64>(index * PAGE + PAGE / 2),
                0,
                "{kind:?}: page {index}"
            );
            region.fill_page(index);
        }
        assert_only_discarded(&region, kind, 2);
    }
}
