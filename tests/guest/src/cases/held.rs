// SPDX-License-Identifier: MIT OR Apache-2.0
//! Large folios to which someone else has a reference, for all of a call or a part of it.

use libc::EBUSY;
use support::call::{locations, move_pages2, ALL_MODES, ASYNC, SYNC, SYNC_NO_COPY};
use support::knob;
use support::PAGE;

use crate::rig::aim::{after, duration_of};
use crate::rig::build::may_discard;
use crate::rig::check::{assert_all, assert_true_report, expect_all};
use crate::rig::folios::{in_turns, whole};
use crate::rig::region::{Kind, Region};
use crate::rig::{hugetlb_pools, Random, FAR, NEAR};

tests!(Core: [
    scattered_entries_cost_no_more_attempts,
    scattered_entries_share_one_outcome,
    folio_that_is_let_go_in_mid_call_stays_whole,
]);

const KINDS: [Kind; 5] = [
    Kind::Thp,
    Kind::PteMappedThp,
    Kind::Mthp,
    Kind::HugeTmpfs,
    Kind::Hugetlb,
];

fn scattered_entries_cost_no_more_attempts() {
    let _pools = hugetlb_pools(2);
    for kind in KINDS {
        let (region, size) = (Region::of(kind, 2), kind.pages());
        let _held = [0, size].map(|first| region.hold_in_a_pipe(first));
        let mut shuffled = region.pages();
        Random(1).shuffle(&mut shuffled);
        for mode in [SYNC, ASYNC, SYNC_NO_COPY] {
            let failures = |pages: &[usize]| {
                let before = knob::vmstat("pgmigrate_fail");
                expect_all(pages, FAR, mode, -EBUSY);
                knob::vmstat("pgmigrate_fail") - before
            };
            let sorted = failures(&region.pages());
            for pages in [&in_turns(&region.pages(), size), &shuffled] {
                let scattered = failures(pages);
                assert!(
                    scattered <= sorted,
                    "{kind:?}, mode {mode}: {scattered} pages failed to migrate, and {sorted} when sorted"
                );
            }
        }
        region.assert_intact();
    }
}

/// Makes `calls` calls in `mode`, and lets the folios go a little later in each. Each folio must stay
/// whole, and have one status, which is true.
fn let_go_in_mid_call(region: &Region, size: usize, mode: i32, calls: u32) {
    let (sorted, pages) = (region.pages(), in_turns(&region.pages(), size));
    let hold = || {
        let firsts = (0..region.count()).step_by(size);
        Vec::from_iter(firsts.map(|first| region.hold_in_a_pipe(first)))
    };
    let elsewhere = || match locations(&pages[..1])[0] {
        FAR => vec![NEAR; pages.len()],
        _ => vec![FAR; pages.len()],
    };
    let (held, nodes) = (hold(), elsewhere());
    let span = duration_of(|| drop(move_pages2(&pages, &nodes, mode, 0)));
    drop(held);

    for call in 0..calls {
        let what = format!("folios of {size} pages, mode {mode}, call {call}");
        let (held, nodes, before) = (hold(), elsewhere(), locations(&pages));
        let (outcome, ()) = after(
            span * call / calls,
            || drop(held),
            || move_pages2(&pages, &nodes, mode, 0),
        );
        assert!(sorted.chunks(size).all(whole), "{what}: a folio is split");
        let folios = region.count() / size;
        for folio in 0..folios {
            let status = Vec::from_iter(outcome.status[folio..].iter().copied().step_by(folios));
            assert_all(&format!("{what}: statuses of a folio"), &status, status[0]);
        }
        assert_true_report(&what, &pages, &nodes, &before, &outcome, &[EBUSY]);
    }
}

fn scattered_entries_share_one_outcome() {
    let _pools = hugetlb_pools(2);
    for (kind, mode) in KINDS
        .into_iter()
        .zip([SYNC, ASYNC, SYNC_NO_COPY, SYNC, ASYNC])
    {
        let region = Region::of(kind, 2);
        let_go_in_mid_call(&region, kind.pages(), mode, 8);
        region.assert_sound(mode);
    }
}

/// A failed attempt leaves a folio marked as partly mapped, and Linux splits those when they move.
fn folio_that_is_let_go_in_mid_call_stays_whole() {
    const SIZE: usize = 64;
    let region = Region::transparent(SIZE);
    for (mode, calls) in ALL_MODES.into_iter().zip([20, 20, 120, 120]).rev() {
        region.write(PAGE, 7u64);
        let_go_in_mid_call(&region, SIZE, mode, calls);
        assert!(region.read::<u64>(PAGE) == 7 || may_discard(mode));
    }
}
