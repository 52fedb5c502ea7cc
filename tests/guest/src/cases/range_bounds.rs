// SPDX-License-Identifier: MIT OR Apache-2.0
//! `RANGES`: which pages a range names, and what is wrong with one range alone.

use libc::{EINVAL, ENODEV};
use support::call::{locations, ASYNC, SYNC};
use support::PAGE;

use crate::rig::audit::{assert_outputs, expect_counts, Audit};
use crate::rig::check::assert_same;
use crate::rig::ranges::{all, bytes, dry, only_from, part, Call, Range};
use crate::rig::region::{Kind, Region};
use crate::rig::{Random, BATCH_MAX, FAR, HOME, KERNEL_ADDRESS, NEAR, NOWHERE, PEER, ROUND};

tests!(
    Core: [
        unaligned_range_names_every_page_that_it_touches,
        empty_range_names_nothing,
        range_may_pass_the_end_of_the_address_space,
        range_spans_mappings,
        overlapping_ranges_are_carried_out_in_order,
        page_that_is_named_again_is_in_place,
        thousands_of_ranges,
        bad_range_fails_alone,
    ],
    Memoryless: [memoryless_node_is_enodev],
);

fn unaligned_range_names_every_page_that_it_touches() {
    for (offset, len, pages) in [
        (0, 1, 1),
        (PAGE - 1, 1, 1),
        (PAGE - 1, 2, 2),
        (0, PAGE + 1, 2),
        (1, PAGE - 1, 1),
        (1, PAGE, 2),
        (100, 3 * PAGE, 4),
    ] {
        let region = Region::small(6);
        let call = Call::new([bytes(region.page(1) + offset, len, FAR)], SYNC);
        expect_counts(&[&region], &call, &[[pages, 0, 0]]);
        region.assert_intact();
    }
}

fn empty_range_names_nothing() {
    let region = Region::small(3);
    let starts = [region.page(0), region.page(1) + 7, 0, usize::MAX];
    let empty = starts.map(|start| bytes(start, 0, FAR));
    expect_counts(&[&region], &Call::new(empty, SYNC), &[[0; 3]; 4]);
    let call = Call::new([empty[1], part(&region, 2..3, FAR), empty[0]], SYNC);
    expect_counts(&[&region], &call, &[[0; 3], [1, 0, 0], [0; 3]]);
}

fn range_may_pass_the_end_of_the_address_space() {
    /// Below this, four levels of page tables end with one page that nobody may map.
    const TOP: usize = (1 << 47) - PAGE;
    // The stack lies there once in millions of runs, and then nothing can lie above it.
    let (low, high) = (Region::at(0x1_0000, 2), Region::at(TOP - 2 * PAGE, 2));
    low.fill();
    high.fill();
    let start = high.page(1) + 9;
    // These end past the user's half, at the last address, at 0, and past the low pages.
    let lens = [2 * PAGE, !start, start.wrapping_neg(), usize::MAX];
    for (len, node) in lens.into_iter().zip([NEAR, FAR, PEER, FAR]) {
        let call = Call::new([bytes(start, len, node)], SYNC);
        expect_counts(&[&low, &high], &call, &[[1, 0, 0]]);
    }
    let beyond = [
        TOP,
        1 << 47,
        low.page(0) | 1 << 62,
        KERNEL_ADDRESS,
        usize::MAX,
    ];
    for len in [PAGE, usize::MAX] {
        let call = Call::new(beyond.map(|start| bytes(start, len, NEAR)), SYNC);
        expect_counts(&[&low, &high], &call, &[[0; 3]; 5]);
    }
}

fn range_spans_mappings() {
    const START: usize = 0x2000_0000_0000 - 2 * PAGE;
    let private = Region::at(START, 4);
    let shared = libc::MAP_SHARED | libc::MAP_FIXED_NOREPLACE;
    let shared = Region::map_near(START + 4 * PAGE, 4, libc::PROT_WRITE, shared, None);
    let distant = Region::at(START + (3 << 30), 4);
    let regions = [&private, &shared, &distant];
    regions.into_iter().for_each(Region::fill);
    private.protect(1..3, libc::PROT_READ);
    let range = bytes(START + PAGE, distant.page(2) - START, FAR);
    expect_counts(&regions, &Call::new([range], SYNC), &[[10, 0, 0]]);
    regions.into_iter().for_each(Region::assert_intact);
}

fn overlapping_ranges_are_carried_out_in_order() {
    for (kind, mode) in [(Kind::Small, ASYNC), (Kind::Tmpfs, SYNC)] {
        let region = Region::of(kind, 40);
        let parts = [(0..30, NEAR), (10..40, FAR), (20..25, HOME), (35..40, FAR)];
        let call = Call::new(parts.map(|(pages, to)| part(&region, pages, to)), mode);
        let counts = [[30, 0, 0], [30, 0, 0], [5, 0, 0], [0, 5, 0]];
        assert_outputs(&call, &call.make(), &counts, &[0; 4]);
        let due = [&[NEAR; 10][..], &[FAR; 10], &[HOME; 5], &[FAR; 15]].concat();
        assert_same("locations", &locations(&region.pages()), &due);
        region.assert_intact();
    }
}

fn page_that_is_named_again_is_in_place() {
    for kind in [Kind::Small, Kind::Tmpfs] {
        let region = Region::of(kind, 9);
        let call = Call::new([all(&region, FAR); 2], SYNC);
        assert_outputs(&call, &call.make(), &[[9, 0, 0], [0, 9, 0]], &[0; 2]);
        region.assert_on(FAR);
    }
}

/// More than a round holds, in any order and for every node.
fn thousands_of_ranges() {
    let (region, mut random) = (Region::small(ROUND + 1000), Random(21));
    for (mode, batch, longest) in [(SYNC, 0, 1), (ASYNC, BATCH_MAX, 3), (SYNC, 7, 40)] {
        let (mut ranges, mut first) = (Vec::new(), 0);
        while first < region.count() {
            let end = region.count().min(first + 1 + random.below(longest));
            ranges.push(part(
                &region,
                first..end,
                random.pick(&[HOME, PEER, NEAR, FAR]),
            ));
            first = end;
        }
        random.shuffle(&mut ranges);
        let report = Audit::of(&[&region]).make(&Call::new(ranges, mode).batch(batch), &[]);
        let [moved, in_place, _] = report.total();
        assert_eq!(moved + in_place, region.count());
    }
    region.assert_intact();
}

fn bad_range_fails_alone() {
    let bystander = Region::small(4);
    let to = |node| all(&bystander, node);
    let flagged = |flags| Range { flags, ..to(FAR) };
    let nodes = [NOWHERE, -1, 64, 1024, i32::MAX, i32::MIN];
    let bad_nodes = nodes
        .map(|node| [to(node), only_from(node, to(FAR))])
        .concat();
    let bad_flags = [4, 6, 1 << 31].map(flagged).map(|range| (range, EINVAL));
    let bad = bad_nodes.into_iter().map(|range| (range, ENODEV));
    // A dry run makes the same checks, and an empty range gets them too.
    let variants = |(range, errno): (Range, i32)| {
        [range, dry(range), Range { len: 0, ..range }].map(|range| (range, -errno))
    };
    let bad = Vec::from_iter(bad.chain(bad_flags).flat_map(variants));

    let good = Region::small(bad.len());
    let (mut ranges, mut counts, mut errors) = (Vec::new(), Vec::new(), Vec::new());
    for (index, (range, error)) in bad.into_iter().enumerate() {
        ranges.extend([range, part(&good, index..index + 1, FAR)]);
        counts.extend([[0; 3], [1, 0, 0]]);
        errors.extend([error, 0]);
    }
    let call = Call::new(ranges, SYNC);
    assert_outputs(&call, &call.make(), &counts, &errors);
    good.assert_on(FAR);
    bystander.assert_on(HOME);
}

fn memoryless_node_is_enodev() {
    let region = Region::small(3);
    let parts = [(0..1, 9), (1..2, 1), (2..3, 2)];
    let call = Call::new(parts.map(|(pages, to)| part(&region, pages, to)), SYNC);
    let counts = [[1, 0, 0], [0; 3], [1, 0, 0]];
    assert_outputs(&call, &call.make(), &counts, &[0, -ENODEV, 0]);
    assert_eq!(locations(&region.pages()), [9, HOME, 2]);
}
