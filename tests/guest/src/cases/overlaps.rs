// SPDX-License-Identifier: MIT OR Apache-2.0
//! Statuses stay true where one page has two addresses, or one folio lies within another.

use libc::{EBUSY, MADV_DONTNEED, MADV_HUGEPAGE, MADV_NOHUGEPAGE, MAP_SHARED};
use support::call::{locations, move_pages2, ALL_MODES, ASYNC, SHARED, SYNC};
use support::knob::{self, Knob};
use support::{memfd, HUGE_PAGE};

use crate::rig::check::{assert_all, assert_report, assert_same, expect_all, expect_moved};
use crate::rig::folios::{cut_at, send, whole, SETTINGS};
use crate::rig::region::{Kind, Region};
use crate::rig::{hugetlb_pools, Random, FAR, HOME, NEAR, ROUND, SUBPAGES};

tests!(Core: [
    last_target_wins_through_any_mapping,
    many_pages_through_two_mappings,
    large_folio_ends_on_its_last_target_through_any_mapping,
    held_folio_is_tried_once_for_each_mapping,
    round_ends_in_a_folio_within_another,
    target_changes_near_a_folio_within_another,
]);

/// A filled region, and a second mapping in which its pages are present too.
fn mapped_twice(kind: Kind, folios: usize) -> [Region; 2] {
    let views = if kind == Kind::SharedHugetlb {
        let file = memfd::create(folios * HUGE_PAGE, libc::MFD_HUGETLB);
        [(); 2].map(|()| Region::map(folios * SUBPAGES, MAP_SHARED, Some(&file)))
    } else {
        let region = Region::of(kind, folios);
        let alias = region.alias();
        [region, alias]
    };
    views[0].fill();
    views[1].touch();
    views
}

fn held_folio_is_tried_once_for_each_mapping() {
    let _pools = hugetlb_pools(2);
    let views = mapped_twice(Kind::SharedHugetlb, 2);
    let _held = [0, SUBPAGES].map(|first| views[0].hold_in_a_pipe(first));
    let mut once = [0, SUBPAGES]
        .map(|first| views.each_ref().map(|view| view.page(first)))
        .concat();
    once.sort_unstable();
    let failures = |pages: &[usize]| {
        let before = knob::vmstat("pgmigrate_fail");
        expect_all(pages, FAR, SYNC | SHARED, -EBUSY);
        knob::vmstat("pgmigrate_fail") - before
    };
    let (few, many) = (failures(&once), failures(&once.repeat(15)));
    assert!(
        many <= few,
        "{many} pages failed, and {few} without repeats"
    );
}

/// Every request of three entries, for two addresses and three nodes.
fn last_target_wins_through_any_mapping() {
    let views = mapped_twice(Kind::Tmpfs, 1);
    for mode in ALL_MODES {
        for request in 0..6 * 6 * 6 {
            let choices = [request % 6, request / 6 % 6, request / 36];
            let through = choices.map(|choice| choice % 2);
            let pages = through.map(|view| views[view].page(0));
            let nodes = choices.map(|choice| [HOME, NEAR, FAR][choice / 2]);
            let what = format!("mode {mode}, mappings {through:?}, targets {nodes:?}");
            expect_moved(&pages[..1], HOME, SYNC | SHARED);
            let outcome = move_pages2(&pages, &nodes, mode | SHARED, 0);
            assert_report(&what, &outcome, &nodes);
            assert_all(&what, &locations(&pages), nodes[2]);
        }
        views[0].assert_intact();
    }
}

/// Three passes over the pages: where they are, elsewhere through the other mapping, and back for
/// some. Random entries come before that, up to beyond a round.
fn many_pages_through_two_mappings() {
    const PAGES: usize = 24;
    let (views, mut random) = (mapped_twice(Kind::Tmpfs, PAGES), Random(1));
    for ((mode, batch), lead) in SETTINGS.into_iter().zip([0, 700, ROUND - 30].repeat(3)) {
        let entry = |_| {
            (
                random.below(2),
                random.below(PAGES),
                random.pick(&[NEAR, FAR]),
            )
        };
        let mut entries = Vec::from_iter((0..lead).map(entry));
        for (view, step, node) in [(0, 1, NEAR), (1, 1, FAR), (0, 2, NEAR)] {
            entries.extend((0..PAGES).step_by(step).map(|index| (view, index, node)));
        }
        let entries = entries
            .into_iter()
            .map(|(view, index, node)| (views[view].page(index), node));
        let (pages, nodes): (Vec<_>, Vec<_>) = entries.unzip();
        expect_moved(&views[0].pages(), NEAR, SYNC | SHARED);
        let what = format!("mode {mode}, batch {batch}");
        let outcome = move_pages2(&pages, &nodes, mode | SHARED, batch);
        assert_report(&what, &outcome, &nodes);
        assert_same(
            &what,
            &locations(&views[0].pages()),
            &[NEAR, FAR].repeat(PAGES / 2),
        );
    }
    views[0].assert_intact();
}

fn large_folio_ends_on_its_last_target_through_any_mapping() {
    let _pools = hugetlb_pools(1);
    for kind in [Kind::SharedHugetlb, Kind::HugeTmpfs] {
        for (mode, ends) in ALL_MODES.into_iter().zip([HOME, FAR, HOME, FAR]) {
            let views = mapped_twice(kind, 1);
            let pages = [0, 1, 0].map(|view| views[view].page(7));
            let outcome = move_pages2(&pages, &[ends, NEAR, ends], mode | SHARED, 0);
            let what = format!("{kind:?}, mode {mode}: {outcome:?}");
            assert_eq!([outcome.status[0], outcome.status[2]], [ends; 2], "{what}");
            views[0].assert_intact();
            assert_eq!(locations(&pages[..1]), [ends], "{what}");
        }
    }
}

/// Transparent huge pages, in which a 64 KiB folio has taken the place of the pages from `first` on.
fn nested(folios: usize, first: usize) -> Region {
    let (region, hole) = (Region::of(Kind::Thp, folios), first..first + 16);
    let _sizes = [
        Knob::set(knob::THP, "never"),
        Knob::set(knob::THP_64K, "always"),
    ];
    region.advise(hole.clone(), MADV_DONTNEED);
    region.advise(0..region.count(), MADV_HUGEPAGE);
    hole.clone().for_each(|index| region.fill_page(index));
    region.advise(0..region.count(), MADV_NOHUGEPAGE);
    assert!(whole(&region.pages()[hole]), "the hole has no large folio");
    region
}

fn round_ends_in_a_folio_within_another() {
    const COUNT: usize = 4400;
    const HOLE: usize = ROUND + 256;
    for (mode, ahead) in [(SYNC, 8), (ASYNC, 15)] {
        let region = nested(10, HOLE);
        let pages = &region.pages()[HOLE + ahead - ROUND..][..COUNT];
        let nodes = cut_at(ROUND, [NEAR, FAR], COUNT);
        let what = format!("{ahead} pages before the round's end");
        send(&what, pages, &nodes, (mode, 0), region.count()).expect(&nodes);
        region.assert_intact();
    }
}

/// Before the inner folio, in it and after it, within a round and at its end, and in both directions.
fn target_changes_near_a_folio_within_another() {
    const HOLE: usize = 256;
    let filler = Region::small(1);
    let mut modes = ALL_MODES.into_iter().cycle();
    for cut in [HOLE, HOLE + 1, HOLE + 8, HOLE + 16, HOLE + 100] {
        for (at_the_end, descending) in [(true, false), (true, true), (false, false)] {
            let (region, mode) = (nested(1, HOLE), modes.next().unwrap());
            let (mut own, mut ahead) = (region.pages(), cut);
            if descending {
                own.reverse();
                ahead = SUBPAGES - cut;
            }
            let lead = if at_the_end { ROUND - ahead } else { 0 };
            let pages = [vec![filler.page(0); lead], own].concat();
            let nodes = cut_at(lead + ahead, [NEAR, FAR], pages.len());
            let what = format!("cut at page {cut} and entry {}", lead + ahead);
            send(&what, &pages, &nodes, (mode, 0), SUBPAGES + 1).expect(&nodes);
            region.assert_sound(mode);
        }
    }
}
