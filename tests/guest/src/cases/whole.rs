// SPDX-License-Identifier: MIT OR Apache-2.0
//! Large folios that are fully mapped stay whole, however often they move.

use libc::{ENOENT, MADV_DONTNEED};
use support::call::{ALL_MODES, SHARED, SYNC};
use support::knob;
use support::process::Child;

use crate::rig::check::{expect, expect_moved};
use crate::rig::region::{Kind, Region};
use crate::rig::{FAR, NEAR, PEER};

tests!(Core: [
    through_many_moves,
    when_a_child_maps_them_too,
    after_move_pages_has_moved_them,
    when_the_shrinkers_run_afterwards,
    gaps_in_a_folio_have_their_own_statuses,
]);

const KINDS: [(Kind, usize); 3] = [(Kind::Mthp, 8), (Kind::PteMappedThp, 1), (Kind::Thp, 1)];

fn shuttle(region: &Region, kind: Kind, modes: &[i32]) {
    for (&mode, node) in modes.iter().zip([NEAR, FAR].into_iter().cycle()) {
        expect_moved(&region.pages(), node, mode);
        region.assert_kind(kind);
        region.assert_sound(mode);
    }
}

fn through_many_moves() {
    for (kind, folios) in KINDS {
        shuttle(&Region::of(kind, folios), kind, &ALL_MODES.repeat(2));
    }
}

fn when_a_child_maps_them_too() {
    for (kind, folios) in KINDS {
        let region = Region::of(kind, folios);
        let _child = Child::idle();
        shuttle(&region, kind, &[SYNC | SHARED; 4]);
    }
}

fn after_move_pages_has_moved_them() {
    for (kind, folios) in KINDS {
        let region = Region::of(kind, folios);
        region.place(PEER);
        shuttle(&region, kind, &[SYNC; 2]);
    }
}

fn when_the_shrinkers_run_afterwards() {
    for (kind, folios) in KINDS {
        for mode in ALL_MODES {
            let region = Region::of(kind, folios);
            shuttle(&region, kind, &[mode]);
            knob::write("/proc/sys/vm/drop_caches", 2);
            region.assert_kind(kind);
        }
    }
}

/// One lookup must not answer for neighbours that map nothing, or another page.
fn gaps_in_a_folio_have_their_own_statuses() {
    for (kind, folios) in [(Kind::Mthp, 3), (Kind::PteMappedThp, 2)] {
        for (hole, other) in [(5, 9), (0, 15), (15, 0)] {
            let region = Region::of(kind, folios);
            region.advise(other..other + 1, MADV_DONTNEED);
            region.fill_page(other);
            region.advise(hole..hole + 1, MADV_DONTNEED);
            let nodes = vec![FAR; region.count()];
            let mut due = nodes.clone();
            due[hole] = -ENOENT;
            expect(&region.pages(), &nodes, SYNC, 0, &due);
            region.fill_page(hole);
            region.assert_intact();
        }
    }
}
