// SPDX-License-Identifier: MIT OR Apache-2.0
//! Folios of every size count as mlocked after a call, as they did before.

use libc::EBUSY;
use support::call::{ALL_MODES, SYNC};
use support::{knob, succeed};

use crate::rig::check::{assert_all, expect, expect_all, expect_moved};
use crate::rig::folios::striped;
use crate::rig::frame::{self, Flag};
use crate::rig::region::{Kind, Region};
use crate::rig::{FAR, NEAR, PEER};

tests!(Core: [
    after_a_move,
    after_a_failed_attempt,
    after_a_split,
    each_page_that_a_move_culls_was_rescued,
]);

const KINDS: [(Kind, usize); 6] = [
    (Kind::Mthp, 8),
    (Kind::PteMappedThp, 1),
    (Kind::Thp, 1),
    (Kind::HugeTmpfs, 1),
    (Kind::Small, 40),
    (Kind::Tmpfs, 40),
];

fn counts() -> [u64; 2] {
    frame::drain();
    ["nr_mlock", "nr_unevictable"].map(knob::vmstat)
}

/// Locks a region for `work`, which gets a check for after each call. That takes the size of a folio.
fn while_locked(kind: Kind, folios: usize, work: impl FnOnce(&Region, &dyn Fn(&str, usize))) {
    let (region, unlocked) = (Region::of(kind, folios), counts());
    let all = 0..region.count();
    let check = |when: &str, size: usize| {
        let what = format!("{kind:?}, {when}");
        let due = unlocked.map(|pages| pages + region.count() as u64);
        assert_eq!(counts(), due, "{what}: mlocked and unevictable pages");
        let heads = Vec::from_iter(region.pages().into_iter().step_by(size));
        for flag in [Flag::Mlocked, Flag::Unevictable] {
            assert_all(
                &format!("{what}: {flag:?}"),
                &frame::test(&heads, flag),
                true,
            );
        }
    };
    succeed("mlock", region.on_range(libc::SYS_mlock, all.clone(), 0));
    check("before any call", kind.pages());
    work(&region, &check);
    succeed("munlock", region.on_range(libc::SYS_munlock, all, 0));
    assert_eq!(counts(), unlocked, "{kind:?} after munlock");
}

fn after_a_move() {
    for (kind, folios) in KINDS {
        while_locked(kind, folios, |region, check| {
            for (mode, node) in ALL_MODES.into_iter().zip([NEAR, FAR, PEER, FAR]) {
                expect_moved(&region.pages(), node, mode);
                check(&format!("mode {mode}"), kind.pages());
                region.assert_kind(kind);
                region.assert_sound(mode);
            }
        });
    }
}

fn after_a_failed_attempt() {
    for (kind, _) in KINDS {
        while_locked(kind, 1, |region, check| {
            let _held = region.hold_in_a_pipe(0);
            for mode in ALL_MODES {
                expect_all(&region.pages(), FAR, mode, -EBUSY);
                check(&format!("mode {mode}"), kind.pages());
            }
            region.assert_intact();
        });
    }
}

fn after_a_split() {
    for (kind, folios) in KINDS.into_iter().filter(|(kind, _)| kind.pages() > 1) {
        while_locked(kind, folios, |region, check| {
            let nodes = striped(&[NEAR, FAR], 3, region.count());
            expect(&region.pages(), &nodes, SYNC, 0, &nodes);
            check("in pieces", 1);
            region.assert_intact();
        });
    }
}

/// A new folio counts as rescued until it is mapped, and then as culled again: both in base pages.
fn each_page_that_a_move_culls_was_rescued() {
    let events = || {
        frame::drain();
        ["unevictable_pgs_culled", "unevictable_pgs_rescued"].map(knob::vmstat)
    };
    for (kind, folios) in KINDS {
        while_locked(kind, folios, |region, _| {
            let before = events();
            expect_moved(&region.pages(), FAR, SYNC);
            let after = events();
            let [culled, rescued] = [0, 1].map(|event| after[event] - before[event]);
            assert_eq!(culled, rescued, "{kind:?}: culled and rescued pages");
        });
    }
}
