// SPDX-License-Identifier: MIT OR Apache-2.0
//! With `EXCHANGE`, a full node takes as many pages as the call moves off it.

use libc::{EBUSY, ENOMEM};
use support::call::{locations, ASYNC, LIVE, SYNC, SYNC_LIGHT, SYNC_NO_COPY};
use support::pin::Pin;
use support::PAGE;

use crate::rig::check::assert_all;
use crate::rig::region::Kind;
use crate::rig::tiers::Tiers;
use crate::rig::trade::{settings, Lot, Order, Trade};
use crate::rig::{BATCH_MAX, EXCHANGE_ROUND, FAR, HOME, NEAR, PEER, SUBPAGES};

tests!(Core: [
    one_full_node_in_any_order,
    two_full_nodes_in_any_order,
    what_finds_no_partner_stays,
    chain_and_cycle_of_three_nodes,
    any_batch,
    several_rounds,
    repeated_and_overridden_entries,
    partners_that_cannot_move,
]);

fn in_any_order(full: &[i32]) {
    let tiers = Tiers::of(full);
    let mut trade = Trade::of(Kind::Small, [2048; 2]);
    let modes = [SYNC, ASYNC, SYNC_LIGHT | LIVE, SYNC_NO_COPY];
    for (order, mode) in Order::ALL.into_iter().zip(modes) {
        trade.expect_all(&tiers, order, mode, 0);
    }
    // The arrays of the shortest requests fit on the kernel's stack.
    for pairs in [1, 2, 3, 9, 32, 33] {
        Trade::of(Kind::Small, [pairs; 2]).tour(&tiers, 0, |_| ());
    }
}

fn one_full_node_in_any_order() {
    in_any_order(&[FAR]);
}

fn two_full_nodes_in_any_order() {
    in_any_order(&[NEAR, FAR]);
}

fn what_finds_no_partner_stays() {
    let check = |tiers: &Tiers, kind, sent, due: [usize; 2]| {
        let mut trade = Trade::of(kind, sent);
        for (mode, order) in settings().step_by(if kind == Kind::Thp { 3 } else { 1 }) {
            let arrived = trade.attempt(tiers, order, mode, 0);
            assert_eq!(
                arrived, due,
                "{kind:?}, {sent:?}, {order:?}, mode {mode:#x}"
            );
            trade.reset();
        }
    };
    let one = Tiers::of(&[FAR]);
    check(&one, Kind::Small, [90, 30], [30, 30]);
    check(&one, Kind::Small, [30, 90], [30, 90]);
    drop(one);

    let both = Tiers::of(&[NEAR, FAR]);
    check(&both, Kind::Small, [90, 30], [30, 30]);
    check(&both, Kind::Small, [1, 90], [1, 1]);
    check(&both, Kind::Tmpfs, [30, 90], [30, 30]);
    check(&both, Kind::Mthp, [2, 7], [2, 2]);
    check(&both, Kind::Thp, [2, 1], [1, 1]);
    let mut one_way = Trade::new([Lot::of(Kind::Small, 90, NEAR, FAR)]);
    assert_eq!(one_way.attempt(&both, Order::Shuffled, SYNC, 0), [0]);
}

fn chain_and_cycle_of_three_nodes() {
    let along = |kind, folios, nodes: [i32; 4]| {
        let legs = nodes.windows(2);
        Trade::new(legs.map(|leg| Lot::of(kind, folios, leg[0], leg[1])))
    };
    let tiers = Tiers::of(&[PEER, NEAR, FAR]);
    for (kind, folios) in [(Kind::Small, 100), (Kind::Mthp, 5)] {
        // Only the last node has room, so each lot waits for the next.
        let mut chain = along(kind, folios, [PEER, NEAR, FAR, HOME]);
        for (mode, order) in settings() {
            assert_eq!(chain.attempt(&tiers, order, mode, 0), [folios; 3]);
            chain.reset();
        }
        // No two of these are sent opposite ways, so they need not move.
        let mut cycle = along(kind, folios, [PEER, NEAR, FAR, PEER]);
        let arrived = cycle.attempt(&tiers, Order::Shuffled, SYNC, 0);
        assert_all("arrivals in a cycle", &arrived, arrived[0]);
    }
    let pairs = [(PEER, NEAR), (NEAR, FAR), (FAR, PEER)];
    let both_ways = pairs.into_iter().flat_map(|(a, b)| [(a, b), (b, a)]);
    let lots = both_ways.map(|(from, to)| Lot::of(Kind::Small, 40, from, to));
    Trade::new(lots).tour(&tiers, 0, |_| ());
}

fn any_batch() {
    let tiers = Tiers::of(&[NEAR, FAR]);
    for (kind, folios) in [(Kind::Small, 100), (Kind::Tmpfs, 100), (Kind::Mthp, 6)] {
        let mut trade = Trade::of(kind, [folios; 2]);
        let batches = [1, BATCH_MAX, 7].into_iter().cycle();
        for ((mode, order), batch) in settings().zip(batches) {
            trade.expect_all(&tiers, order, mode, batch);
        }
    }
}

fn several_rounds() {
    const PAIRS: usize = EXCHANGE_ROUND / 2 + 100;
    let tiers = Tiers::of(&[NEAR, FAR]);
    // The first round has all demotions, and all promotions but 200. It may end a little early.
    let mut trade = Trade::of(Kind::Small, [PAIRS; 2]);
    let arrived = trade.attempt(&tiers, Order::DemotionsFirst, SYNC, 0);
    assert!(
        arrived[0] > PAIRS - 200 - SUBPAGES && arrived[0] == arrived[1],
        "{arrived:?}"
    );
    trade.reset();
    trade.expect_all(&tiers, Order::Interleaved, ASYNC, 0);
    // Two such batches make one round of it.
    trade.expect_all(&tiers, Order::DemotionsFirst, SYNC, BATCH_MAX);
    // The longest call that is one round in any case.
    let mut trade = Trade::of(Kind::Thp, [EXCHANGE_ROUND / SUBPAGES / 2; 2]);
    trade.expect_all(&tiers, Order::PromotionsFirst, SYNC, 0);
}

fn repeated_and_overridden_entries() {
    const PAIRS: usize = 60;
    let tiers = Tiers::of(&[NEAR, FAR]);
    let mut trade = Trade::of(Kind::Small, [PAIRS; 2]);
    for (mode, order) in settings() {
        let (pages, nodes) = trade.entries(order);
        let twice = (pages.repeat(2), nodes.repeat(2));
        trade.send(&tiers, "repeats", &twice, (mode, 0), &[]);
        trade.turn();

        // One lot takes a detour over a node with room, and so makes room for the other.
        let ((pages, nodes), early) = (trade.entries(order), trade.lots[0].pages());
        let detour = ([early, pages].concat(), [vec![HOME; PAIRS], nodes].concat());
        trade.send(&tiers, "a detour", &detour, (mode, 0), &[]);
        trade.turn();

        // The pages go to the full node only in passing, and must end where they began.
        let ((pages, nodes), lot) = (trade.entries(order), &trade.lots[0]);
        let recalled = (
            [pages, lot.pages()].concat(),
            [nodes, vec![lot.from; PAIRS]].concat(),
        );
        let (status, arrived) = trade.send(&tiers, "a recall", &recalled, (mode, 0), &[ENOMEM]);
        assert_all("last entries", &status[2 * PAIRS..], trade.lots[0].from);
        assert_eq!(arrived, [0, 0], "mode {mode:#x}");
    }
}

/// The call learns that a page is held only when it tries it, and by then it has parked others.
fn partners_that_cannot_move() {
    let tiers = Tiers::of(&[NEAR, FAR]);
    for (kind, folios, cases) in [
        (Kind::Small, 64, vec![0..40, 24..64, 0..63, 0..64]),
        (Kind::Tmpfs, 64, vec![0..40, 0..64]),
        (Kind::Mthp, 8, vec![0..7, 1..8, 0..8]),
        (Kind::Thp, 2, vec![0..1, 0..2]),
    ] {
        let (mut trade, size) = (Trade::of(kind, [folios; 2]), kind.pages());
        let cases = cases
            .into_iter()
            .flat_map(|held| [0, 1].map(|lot| (lot, held.clone())));
        for ((lot, held), (mode, order)) in cases.zip(settings()) {
            let what = format!("{kind:?} {held:?} of lot {lot} are pinned, {order:?}");
            let first = trade.lots[lot].region.page(held.start * size);
            let pinned = first..first + held.len() * size * PAGE;
            let pin = Pin::new(first, pinned.len());
            let entries = trade.entries(order);
            let (status, arrived) =
                trade.send(&tiers, &what, &entries, (mode, 0), &[EBUSY, ENOMEM]);
            assert_eq!(arrived, [folios - held.len(); 2], "{what}, mode {mode:#x}");
            let mut results = entries.0.iter().zip(status);
            assert!(
                results.all(|(page, status)| status != -EBUSY || pinned.contains(page)),
                "{what}: another page is busy"
            );
            drop(pin);
            trade.reset();
        }
    }

    // A pipe's reference shows later than a pin, and here both sides have one.
    let mut trade = Trade::of(Kind::Small, [20; 2]);
    let held = [(0, 0), (0, 1), (1, 19)].map(|(lot, page)| (&trade.lots[lot].region, page));
    let _pipes = held.map(|(region, page)| region.hold_in_a_pipe(page));
    let held = held.map(|(region, page)| region.page(page));
    for (mode, order) in settings() {
        let entries = trade.entries(order);
        let (_, arrived) = trade.send(&tiers, "pipes", &entries, (mode, 0), &[EBUSY, ENOMEM]);
        assert_eq!(arrived, [18; 2], "{order:?}, mode {mode:#x}");
        assert_eq!(locations(&held), [NEAR, NEAR, FAR]);
        trade.reset();
    }
}
