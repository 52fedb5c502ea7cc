// SPDX-License-Identifier: MIT OR Apache-2.0
//! Allocations fail, frames go bad and memory goes offline during a trade.

use std::io;
use std::thread;
use std::time::Duration;

use libc::{EBUSY, EFAULT, ENOENT, ENOMEM};
use support::call::{locations, move_pages2, ASYNC, EXCHANGE, LIVE, SYNC, SYNC_NO_COPY, UNWRITTEN};
use support::knob;
use support::offline::Block;
use support::pattern::Contents;
use support::poison::Poison;

use super::injection::Injector;
use super::poison::inspect;
use crate::rig::aim::{after, duration_of};
use crate::rig::arrays::Arrays;
use crate::rig::check::{assert_allowed, assert_true_report, expect_moved, expect_true};
use crate::rig::frame;
use crate::rig::pools::TightPools;
use crate::rig::region::Kind;
use crate::rig::tiers::Tiers;
use crate::rig::trade::{Order, Trade};
use crate::rig::{FAR, NEAR, PEER};

tests!(
    Core: [
        poisoned_page_is_no_partner,
        frame_that_is_poisoned_meanwhile_is_not_reused,
        frame_that_is_retired_meanwhile_loses_nothing,
        block_goes_offline_under_trades,
    ],
    FaultInjection: [
        base_pages_under_injected_failures,
        large_folios_under_injected_failures,
    ],
);

/// Fails each allocation and user copy of the trade in turn, and has it finished each time.
fn fail_each_in_turn(tiers: &Tiers, trade: &mut Trade, mode: i32, after_each: impl Fn()) {
    // Working memory falls back to vmalloc, and so survives a single failure.
    let (injector, mut setbacks) = (Injector::insistent(), 0);
    for nth in 1.. {
        let what = format!("mode {mode:#x}, failure {nth}");
        let (pages, nodes) = trade.entries(Order::Interleaved);
        let (arrays, before) = (Arrays::new(&pages, &nodes), locations(&pages));
        let call = || arrays.call(mode | EXCHANGE, 0);
        let (result, injected) = tiers.full(|| injector.fail(nth, call));
        let outcome = arrays.outcome(result);
        match result {
            Ok(_) => {
                let reasons: &[i32] = if injected { &[ENOMEM, EFAULT] } else { &[] };
                assert_true_report(&what, &pages, &nodes, &before, &outcome, reasons);
            }
            Err(errno) => {
                assert!(
                    injected && [ENOMEM, EFAULT].contains(&errno),
                    "{what}: errno {errno}"
                );
                for (&status, found) in outcome.status.iter().zip(locations(&pages)) {
                    assert!(
                        [UNWRITTEN, found].contains(&status),
                        "{what}: status {status}"
                    );
                }
            }
        }
        setbacks += usize::from(result != Ok(0));
        trade.audit(&what, mode);
        assert_eq!(knob::isolated_pages(), 0, "{what}");
        after_each();
        trade.expect_all(tiers, Order::OneForEachFolio, SYNC, 0);
        if !injected {
            println!(
                "# mode {mode:#x}: {setbacks} of {} injected failures showed",
                nth - 1
            );
            return assert!(setbacks > 0, "no injected failure reached the call");
        }
    }
}

fn base_pages_under_injected_failures() {
    let tiers = Tiers::of(&[NEAR, FAR]);
    for kind in [Kind::Small, Kind::Tmpfs] {
        let mut trade = Trade::of(kind, [40; 2]);
        for mode in [SYNC, SYNC_NO_COPY, ASYNC | LIVE] {
            fail_each_in_turn(&tiers, &mut trade, mode, || ());
        }
    }
}

fn large_folios_under_injected_failures() {
    const MODES: [i32; 3] = [SYNC, SYNC_NO_COPY, ASYNC | LIVE];
    {
        let (pools, mut trade) = TightPools::around(1, || Trade::of(Kind::Hugetlb, [1; 2]));
        pools.spare(Some(PEER));
        let (tiers, before) = (Tiers::of(&[]), pools.state());
        for mode in MODES {
            fail_each_in_turn(&tiers, &mut trade, mode, || {
                assert_eq!(pools.state(), before)
            });
        }
    }
    let tiers = Tiers::of(&[NEAR, FAR]);
    for (kind, folios) in [(Kind::Mthp, 4), (Kind::Thp, 1)] {
        let mut trade = Trade::of(kind, [folios; 2]);
        for mode in MODES {
            fail_each_in_turn(&tiers, &mut trade, mode, || ());
        }
    }
}

/// Checks that no page shows other bytes than its own, and returns those that raise `SIGBUS`.
#[track_caller]
fn casualties(what: &str, poison: &Poison, trade: &Trade) -> Vec<usize> {
    let mut lost = Vec::new();
    for region in trade.lots.iter().map(|lot| &lot.region) {
        for index in 0..region.count() {
            match inspect(poison, region, index) {
                Some(Contents::Pattern) => {}
                None => lost.push(region.page(index)),
                found => panic!("{what}: page {index} reads as {found:?}"),
            }
        }
    }
    lost
}

/// Those of the `pages` that are present in `frame`.
fn tenants(pages: &[usize], frame: u64) -> Vec<usize> {
    let present = pages
        .iter()
        .zip(locations(pages))
        .filter(|&(_, node)| node >= 0);
    let present = Vec::from_iter(present.map(|(&page, _)| page));
    let tenants = present.iter().zip(frame::numbers(&present));
    tenants
        .filter(|&(_, found)| found == frame)
        .map(|(&page, _)| page)
        .collect()
}

fn poisoned_page_is_no_partner() {
    let (poison, tiers) = (Poison::allow(), Tiers::of(&[NEAR, FAR]));
    for (kind, mode) in [
        (Kind::Small, SYNC),
        (Kind::Small, ASYNC | LIVE),
        (Kind::Tmpfs, SYNC),
    ] {
        let mut trade = Trade::of(kind, [30; 2]);
        let (pages, nodes) = trade.entries(Order::Interleaved);
        let frame = frame::numbers(&pages[..1])[0];
        poison
            .destroy(pages[0])
            .expect("the kernel handles the error");
        let status =
            tiers.full(|| expect_true(&pages, &nodes, mode | EXCHANGE, &[ENOMEM, ENOENT, EFAULT]));
        let arrived = [NEAR, FAR].map(|node| status.iter().filter(|&&at| at == node).count());
        assert_eq!(arrived, [29; 2], "{kind:?}, mode {mode:#x}");
        assert_eq!(casualties("poisoned before", &poison, &trade), pages[..1]);
        assert_eq!(tenants(&pages, frame), []);
    }

    // A reference has kept the kernel from splitting off the frame, which stays mapped.
    let mut trade = Trade::of(Kind::Thp, [2; 2]);
    let bad = trade.lots[0].region.page(5);
    let (held, frame) = (
        trade.lots[0].region.hold_in_a_pipe(0),
        frame::numbers(&[bad])[0],
    );
    poison
        .destroy_frame(frame)
        .expect_err("the kernel can't split the page");
    drop(held);
    let entries = trade.entries(Order::DemotionsFirst);
    let (_, arrived) = trade.send(&tiers, "a bad frame", &entries, (SYNC, 0), &[EBUSY, ENOMEM]);
    assert_eq!(
        (arrived, tenants(&entries.0, frame)),
        (vec![1, 1], vec![bad])
    );
    drop(trade);
    assert_eq!(poison.cure(), 0, "pages that stay poisoned");
}

/// Runs a trade of each sort while `event` hits a page and its frame, ever later in the call.
/// The event may fail, since the call holds the page. `check` gets the frame.
fn race(
    event: impl Fn(usize, u64) -> io::Result<()> + Sync,
    mut check: impl FnMut(&str, &Tiers, Trade, u64),
) {
    let tiers = Tiers::of(&[NEAR, FAR]);
    let sorts = [
        (Kind::Small, SYNC),
        (Kind::Tmpfs, SYNC),
        (Kind::Small, ASYNC | LIVE),
        (Kind::Mthp, SYNC),
    ];
    for (turn, (kind, mode)) in sorts.repeat(4).into_iter().enumerate() {
        let what = format!("{kind:?}, mode {mode:#x}, turn {turn}");
        let mut trade = Trade::of(kind, [128 / kind.pages(); 2]);
        let (pages, mut nodes) = trade.entries(Order::Interleaved);
        let mut send = || {
            let outcome = move_pages2(&pages, &nodes, mode | EXCHANGE, 0);
            assert_allowed(&what, &outcome, &nodes, &[EBUSY, ENOMEM, ENOENT, EFAULT]);
            nodes.reverse();
        };
        let frame = tiers.full(|| {
            let delay = duration_of(&mut send).mul_f64(turn as f64 / 20.0);
            let page = pages[pages.len() * turn / 16];
            let frame = frame::numbers(&[page])[0];
            _ = after(delay, || event(page, frame), send);
            frame
        });
        check(&what, &tiers, trade, frame);
    }
}

/// The frame holds its first page, another one, or none just then. Only the test allocates on its
/// node. If the kernel can't handle the error, it marks the frame and may leave it mapped.
fn frame_that_is_poisoned_meanwhile_is_not_reused() {
    let poison = Poison::allow();
    let check = |what: &str, tiers: &Tiers, mut trade: Trade, frame| {
        let (pages, mut nodes) = trade.entries(Order::Interleaved);
        let (lost, earlier) = (casualties(what, &poison, &trade), tenants(&pages, frame));
        // Linux gives a page up when it unmaps it from a marked frame.
        let doomed = [&lost[..], &earlier].concat();
        assert!(
            doomed.len() <= 1,
            "{what}: {lost:?} lost, {earlier:?} there"
        );
        for _ in 0..2 {
            tiers.full(|| move_pages2(&pages, &nodes, SYNC | EXCHANGE, 0));
            nodes.reverse();
            let now = tenants(&pages, frame);
            assert!(
                now.is_empty() || now == earlier,
                "{what}: the frame was reused"
            );
        }
        let later = casualties(what, &poison, &trade);
        assert!(later == lost || later == doomed, "{what}: {later:?} lost");
        drop(trade);
        poison.cure();
    };
    race(|_, frame| poison.destroy_frame(frame), check);
}

fn frame_that_is_retired_meanwhile_loses_nothing() {
    let poison = Poison::allow();
    let check = |what: &str, _: &Tiers, mut trade: Trade, _| {
        assert_eq!(casualties(what, &poison, &trade), [], "{what}");
        let (pages, _) = trade.entries(Order::Interleaved);
        expect_moved(&pages, PEER, SYNC);
    };
    race(|page, _| poison.soft_offline(page), check);
}

fn block_goes_offline_under_trades() {
    /// Only there to end a hang.
    const LIMIT: Duration = Duration::from_secs(60);
    let block = Block::movable(NEAR);
    for mode in [SYNC, SYNC_NO_COPY, ASYNC | LIVE] {
        let what = format!("mode {mode:#x}");
        let kinds = [
            (Kind::Small, 128),
            (Kind::Tmpfs, 128),
            (Kind::Mthp, 8),
            (Kind::Thp, 1),
        ];
        let mut trade = Trade::mixed(&kinds);
        let (pages, nodes) = trade.entries(Order::Interleaved);
        let back = Vec::from_iter(nodes.iter().map(|node| NEAR + FAR - node));
        let in_the_block = || {
            let (frames, inside) = (frame::numbers(&pages), block.frames());
            frames.iter().filter(|frame| inside.contains(frame)).count()
        };
        let tiers = Tiers::of(&[NEAR, FAR]);
        trade.expect_all(&tiers, Order::Interleaved, mode, 0);
        assert!(
            in_the_block() > pages.len() / 4,
            "the pages missed the block"
        );
        let offline = || {
            numa::pin_thread(1).unwrap();
            block.offline(LIMIT)
        };
        tiers.full(|| {
            thread::scope(|scope| {
                let offliner = scope.spawn(offline);
                for nodes in [&back, &nodes].into_iter().cycle() {
                    // The kernel may take a page further at once, so no query can confirm its status.
                    let outcome = move_pages2(&pages, nodes, mode | EXCHANGE, 0);
                    assert_allowed(&what, &outcome, nodes, &[EBUSY, ENOMEM]);
                    if offliner.is_finished() {
                        break;
                    }
                }
                offliner.join().unwrap().expect("the block goes offline");
            })
        });
        assert_eq!(in_the_block(), 0, "{what}: pages in the offline block");
        trade
            .lots
            .iter()
            .for_each(|lot| _ = lot.zeroed(&what, mode));
        drop(tiers);
        block.online();
    }
}
