// SPDX-License-Identifier: MIT OR Apache-2.0
//! `RANGES`: ranges that take pages from one node only, and dry runs.

use support::call::{locations, ASYNC, SYNC};
use support::pin::Pin;
use support::PAGE;

use crate::rig::audit::expect_counts;
use crate::rig::check::expect_moved;
use crate::rig::frame;
use crate::rig::ranges::{all, dry, only_from, part, Call};
use crate::rig::region::{pages_of, Kind, Region};
use crate::rig::{hugetlb_pools, FAR, HOME, NEAR, PEER};

tests!(Core: [
    from_takes_only_the_pages_of_its_node,
    dry_run_counts_and_changes_nothing,
    dry_and_real_ranges_mix,
]);

const KINDS: [Kind; 5] = [
    Kind::Small,
    Kind::Tmpfs,
    Kind::Mthp,
    Kind::Thp,
    Kind::Hugetlb,
];

/// Four folios, of which the second is on [`NEAR`] and the last on [`FAR`].
fn spread(kind: Kind) -> Region {
    let region = Region::of(kind, 4);
    for (folio, node) in [(1, NEAR), (3, FAR)] {
        expect_moved(&[region.page(folio * kind.pages())], node, SYNC);
    }
    region
}

fn from_takes_only_the_pages_of_its_node() {
    let _pools = hugetlb_pools(4);
    for kind in KINDS {
        let (region, size) = (spread(kind), kind.pages());
        for (from, to, [moved, in_place]) in [
            (PEER, FAR, [0, 0]),
            (NEAR, NEAR, [0, 1]),
            (HOME, FAR, [2, 0]),
            (NEAR, PEER, [1, 0]),
        ] {
            let (range, counts) = (
                only_from(from, all(&region, to)),
                [moved * size, in_place * size, 0],
            );
            for range in [dry(range), range] {
                expect_counts(&[&region], &Call::new([range], SYNC), &[counts]);
            }
        }
        region.assert_kind(kind);
        region.assert_intact();
    }
}

fn dry_run_counts_and_changes_nothing() {
    let _pools = hugetlb_pools(4);
    for kind in KINDS {
        let (region, size) = (spread(kind), kind.pages());
        // It makes no check of a page.
        let _pin = Pin::new(region.page(0), PAGE);
        let heads = Vec::from_iter(region.pages().into_iter().step_by(size));
        let frames = frame::numbers(&heads);
        // Two targets would split the folio in which these meet.
        let parts = [
            (0..4 * size, FAR),
            (size - 1..size + 1, HOME),
            (size + 1..2 * size, PEER),
        ];
        let ranges = parts.map(|(pages, to)| dry(part(&region, pages, to)));
        let counts = [[3 * size, size, 0], [1, 1, 0], [size - 1, 0, 0]];
        expect_counts(&[&region], &Call::new(ranges, SYNC), &counts);
        assert_eq!(frame::numbers(&heads), frames);
        region.assert_kind(kind);
    }
}

fn dry_and_real_ranges_mix() {
    let regions = [(); 3].map(|()| Region::small(2));
    let regions = regions.each_ref();
    let [first, second, third] = regions.map(|region| all(region, FAR));
    let call = Call::new([first, dry(second), third], ASYNC);
    expect_counts(&regions, &call, &[[2, 0, 0]; 3]);
    assert_eq!(
        locations(&pages_of(&regions)),
        [FAR, FAR, HOME, HOME, FAR, FAR]
    );
}
