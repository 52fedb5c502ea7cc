// SPDX-License-Identifier: MIT OR Apache-2.0
//! Large folios that are mapped only in part.

use libc::{MADV_DONTNEED, PROT_READ};
use support::call::{locations, move_pages2, ALL_MODES, POPULATE, SYNC};
use support::PAGE;

use crate::rig::build::may_discard;
use crate::rig::check::{assert_all, assert_report, assert_same};
use crate::rig::folios::{cut_at, striped, whole};
use crate::rig::region::{Kind, Region, READ_WRITE};
use crate::rig::{Random, FAR, HOME, NEAR, ROUND, SUBPAGES};

tests!(Core: [
    populate_places_the_zeroes_of_a_partly_mapped_folio,
    populate_places_zeroes_across_a_round,
    query_confirms_the_statuses_of_a_partly_mapped_file,
]);

/// One folio of zeroes but for a byte in its second page, which has lost page `hole`.
fn nearly_empty(kind: Kind, hole: usize) -> Region {
    let region = Region::of(kind, 1);
    (0..region.count() * PAGE)
        .step_by(8)
        .for_each(|offset| region.write(offset, u64::from(offset == PAGE)));
    region.advise(hole..hole + 1, MADV_DONTNEED);
    region
}

#[track_caller]
fn expect_populated(what: &str, region: &Region, pages: &[usize], nodes: &[i32], mode: i32) {
    let what = format!("{what}, mode {mode}");
    assert_report(&what, &move_pages2(pages, nodes, mode | POPULATE, 0), nodes);
    assert_same(&what, &locations(pages), nodes);
    let offsets = (0..region.count() * PAGE).step_by(8);
    let set = Vec::from_iter(offsets.filter(|&offset| region.read::<u64>(offset) != 0));
    assert!(
        set == [PAGE] || may_discard(mode) && set.is_empty(),
        "{what}: contents"
    );
}

fn populate_places_the_zeroes_of_a_partly_mapped_folio() {
    for kind in [Kind::Thp, Kind::Mthp] {
        let size = kind.pages();
        for (mode, hole) in ALL_MODES.into_iter().zip([0, size - 1, 5, 9]).rev() {
            for (shape, nodes) in [vec![FAR; size], striped(&[NEAR, FAR], 3, size)]
                .into_iter()
                .enumerate()
            {
                let region = nearly_empty(kind, hole);
                let mut entries = Vec::from_iter(region.pages().into_iter().zip(nodes));
                if hole == 0 {
                    Random(1).shuffle(&mut entries);
                }
                let (pages, nodes): (Vec<_>, Vec<_>) = entries.into_iter().unzip();
                let what = format!("{kind:?} without page {hole}, shape {shape}");
                expect_populated(&what, &region, &pages, &nodes, mode);
            }
        }
        let region = nearly_empty(kind, 5);
        expect_populated("one address", &region, &[region.page(3)], &[FAR], SYNC);
    }
}

/// What the first round has reported must survive a split in the second.
fn populate_places_zeroes_across_a_round() {
    const AHEAD: usize = 200;
    let filler = Region::small(1);
    for (mode, first) in ALL_MODES.into_iter().zip([HOME, FAR, HOME, NEAR]) {
        let region = nearly_empty(Kind::Thp, 300);
        let pages = [vec![filler.page(0); ROUND - AHEAD], region.pages()].concat();
        let nodes = cut_at(ROUND, [first, FAR], pages.len());
        expect_populated(&format!("first to {first}"), &region, &pages, &nodes, mode);
    }
}

/// A split unmaps the folio, and the faults that map its pieces again also map their neighbours.
fn query_confirms_the_statuses_of_a_partly_mapped_file() {
    let mut modes = ALL_MODES.into_iter().cycle().skip(2);
    for hole in [0..8, 100..108, SUBPAGES - 3..SUBPAGES] {
        for (targets, descending) in [
            (&[HOME, NEAR][..], false),
            (&[NEAR, FAR], false),
            (&[NEAR, HOME], true),
            (&[FAR], false),
            (&[FAR, NEAR, HOME], true),
        ] {
            let (region, mode) = (Region::of(Kind::HugeTmpfs, 1), modes.next().unwrap());
            // No huge entry can map it while it lies in two VMAs.
            region.protect(0..1, PROT_READ);
            region.touch();
            region.protect(0..1, READ_WRITE);
            assert!(whole(&region.pages()));
            region.advise(hole.clone(), MADV_DONTNEED);

            let mut pages = region.pages();
            if descending {
                pages.reverse();
            }
            let (before, nodes) = (locations(&pages), striped(targets, 1, SUBPAGES));
            assert_eq!(before.iter().filter(|&&node| node < 0).count(), hole.len());
            let outcome = move_pages2(&pages, &nodes, mode, 0);
            let found = locations(&pages);
            let what = format!("without {hole:?}, to {targets:?}, mode {mode}");
            assert_report(&what, &outcome, &found);
            let placed = (0..SUBPAGES).filter(|&entry| before[entry].max(found[entry]) >= 0);
            let placed = Vec::from_iter(placed.map(|entry| found[entry] == nodes[entry]));
            assert_all(&format!("{what}: on their targets"), &placed, true);
            region.assert_intact();
        }
    }
}
