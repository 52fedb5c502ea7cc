// SPDX-License-Identifier: MIT OR Apache-2.0
//! Soft-dirty bits, by which a checkpoint finds the pages that have changed.

use libc::EBUSY;
use support::call::{locations, move_pages2, ASYNC, SYNC, SYNC_NO_COPY};
use support::pattern::Contents;
use support::{knob, PAGE};

use crate::rig::aim::{after, duration_of};
use crate::rig::build::may_discard;
use crate::rig::check::{assert_all, assert_same, assert_true_report, expect_moved};
use crate::rig::frame::{self, Entry};
use crate::rig::region::{Kind, Region};
use crate::rig::{hugetlb_pools, FAR, NEAR, PEER};

tests!(Core: [
    bits_are_as_after_move_pages,
    writes_after_a_move_are_seen,
    writes_during_a_move_are_seen,
]);

const MODES: [i32; 3] = [ASYNC, SYNC, SYNC_NO_COPY];

/// The kinds whose writes Linux tracks. A hugetlb mapping has one bit, which no write sets.
const TRACKED: [(Kind, usize); 5] = [
    (Kind::Small, 64),
    (Kind::Tmpfs, 64),
    (Kind::Mthp, 4),
    (Kind::PteMappedThp, 2),
    (Kind::Thp, 2),
];

fn clear_bits() {
    knob::write("/proc/self/clear_refs", 4);
}

fn bits(region: &Region) -> Vec<bool> {
    frame::test_entry(&region.pages(), Entry::SoftDirty)
}

/// Writes to the first half, without changing it.
fn write_half(region: &Region) {
    (0..region.count() / 2).for_each(|index| region.fill_page(index));
}

fn bits_are_as_after_move_pages() {
    let _pools = hugetlb_pools(4);
    for (kind, folios) in TRACKED.into_iter().chain([(Kind::Hugetlb, 2)]) {
        let [ours, stock] = [(); 2].map(|()| Region::of(kind, folios));
        expect_moved(&ours.pages(), PEER, SYNC);
        assert_all(&format!("{kind:?}, never cleared"), &bits(&ours), true);

        clear_bits();
        write_half(&stock);
        let before = bits(&stock);
        assert_eq!(before.contains(&true), kind != Kind::Hugetlb);
        assert!(before.contains(&false));
        stock.place(PEER);
        let due = bits(&stock);
        for (mode, node) in MODES.into_iter().zip([NEAR, FAR, NEAR]) {
            let what = format!("{kind:?}, mode {mode}");
            clear_bits();
            write_half(&ours);
            assert_same(&format!("{what}, before"), &bits(&ours), &before);
            expect_moved(&ours.pages(), node, mode);
            // A clean page may stay clean even where move_pages marks it.
            let (found, contents) = (bits(&ours), ours.contents());
            for index in 0..ours.count() {
                assert!(
                    [before[index], due[index]].contains(&found[index])
                        && found[index] >= before[index],
                    "{what}: the bit of page {index} went from {} to {}",
                    before[index],
                    found[index]
                );
                let changed = contents[index] != Contents::Pattern;
                assert!(
                    found[index] || !changed || kind == Kind::Hugetlb,
                    "{what}: page {index} has changed, and counts as clean"
                );
            }
            ours.assert_sound(mode);
        }
    }
}

/// A clean page must still be write-protected, or its next write would set no bit.
fn writes_after_a_move_are_seen() {
    for (kind, folios) in TRACKED {
        let region = Region::of(kind, folios);
        for (mode, node) in MODES.into_iter().zip([NEAR, FAR, NEAR]) {
            clear_bits();
            expect_moved(&region.pages(), node, mode);
            region.assert_intact();
            region.fill();
            assert_all(&format!("{kind:?}, mode {mode}"), &bits(&region), true);
        }
    }
}

/// Each page is written once, at any stage of its move, so no later write can make up for a lost bit.
fn writes_during_a_move_are_seen() {
    const RACES: u32 = 6;
    for (kind, folios) in TRACKED {
        let region = Region::of(kind, folios);
        let (pages, mut targets) = (region.pages(), [NEAR, FAR].into_iter().cycle());
        let mut elsewhere = || vec![targets.next().unwrap(); pages.len()];
        let span = duration_of(|| drop(move_pages2(&pages, &elsewhere(), SYNC, 0)));
        for (mode, race) in MODES
            .into_iter()
            .flat_map(|mode| (0..RACES).map(move |race| (mode, race)))
        {
            clear_bits();
            let write = || (0..region.count()).for_each(|index| region.write(index * PAGE, 7u64));
            let (what, nodes, before) = (
                format!("{kind:?}, mode {mode}"),
                elsewhere(),
                locations(&pages),
            );
            let (outcome, ()) = after(span * race / RACES, write, || {
                move_pages2(&pages, &nodes, mode, 0)
            });
            assert_true_report(&what, &pages, &nodes, &before, &outcome, &[EBUSY]);
            assert_all(&what, &bits(&region), true);
            let firsts = (0..region.count()).map(|index| region.read::<u64>(index * PAGE));
            let lost = firsts.filter(|&word| word != 7 && !(word == 0 && may_discard(mode)));
            assert_eq!(lost.count(), 0, "{what}: lost writes");
            region.fill();
        }
    }
}
