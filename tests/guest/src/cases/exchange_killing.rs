// SPDX-License-Identifier: MIT OR Apache-2.0
//! `SIGKILL` at each step of a trade leaves every page whole, and none on the lender.
//!
//! A step is a flush of the TLB. The kernel sends the signal from there, so it hits on any host.

use support::call::{ASYNC, EXCHANGE, LIVE, SHARED, SYNC, SYNC_NO_COPY};

use crate::rig::arrays::Arrays;
use crate::rig::pools::TightPools;
use crate::rig::region::Kind;
use crate::rig::sharer::Sharer;
use crate::rig::tiers::Tiers;
use crate::rig::trace::Event;
use crate::rig::trade::{Order, Trade};
use crate::rig::victim::{Victim, FLUSH};
use crate::rig::{FAR, NEAR, PEER};

tests!(Core: [
    private_pages,
    shared_tmpfs_pages,
    hugetlb_pages,
]);

/// A call with more steps is killed at so many, evenly spread.
const MOST_KILLS: u64 = 16;

/// Kills a trade of equally many folios at one step after the other, and has it finished each time.
fn kill_at_each_step(tiers: &Tiers, trade: &mut Trade, setting: (i32, i32), after_each: impl Fn()) {
    let (mode, folios) = (setting.0, trade.lots[0].firsts().len());
    let mut kill_at = |step: u64| {
        let what = format!("mode {mode:#x}, killed at step {step}");
        let (pages, nodes) = trade.entries(Order::Interleaved);
        let arrays = Arrays::new(&pages, &nodes);
        let setting = (mode | EXCHANGE, setting.1);
        let (steps, killed) = tiers.full(|| Victim::kill_at_flush(&arrays, setting, step));
        let arrived = trade.audit(&what, mode);
        assert_eq!(arrived[0], arrived[1], "{what}: a node has lost a frame");
        assert!(killed || arrived[0] == folios, "{what}: {arrived:?}");
        after_each();
        trade.expect_all(tiers, Order::OneForEachFolio, SYNC | (mode & SHARED), 0);
        (steps, arrived[0])
    };
    // While one is open, the kernel doesn't patch its code for the others.
    let _open = Event::open(FLUSH);
    let (steps, _) = kill_at(1 << 40);
    let chosen = (1..=steps).step_by(steps.div_ceil(MOST_KILLS) as usize);
    let arrivals = Vec::from_iter(chosen.map(|step| kill_at(step).1));
    assert!(
        arrivals.iter().any(|arrived| (1..folios).contains(arrived)),
        "mode {mode:#x}: no signal came in mid-trade, but after {arrivals:?} of {folios}"
    );
}

fn private_pages() {
    let tiers = Tiers::of(&[NEAR, FAR]);
    for (kind, folios, setting) in [
        (Kind::Small, 64, (SYNC, 0)),
        (Kind::Small, 24, (SYNC_NO_COPY, 4)),
        (Kind::Small, 64, (ASYNC | LIVE, 0)),
        (Kind::Mthp, 6, (SYNC_NO_COPY, 16)),
        (Kind::Mthp, 6, (SYNC | LIVE, 16)),
        (Kind::Thp, 2, (SYNC, 0)),
    ] {
        kill_at_each_step(&tiers, &mut Trade::of(kind, [folios; 2]), setting, || ());
    }
}

fn sharers_of(trade: &Trade) -> Vec<Sharer> {
    Vec::from_iter(trade.lots.iter().map(|lot| Sharer::of(&lot.region)))
}

fn shared_tmpfs_pages() {
    let (tiers, mut trade) = (Tiers::of(&[NEAR, FAR]), Trade::of(Kind::Tmpfs, [64; 2]));
    let survivors = sharers_of(&trade);
    for setting in [(SYNC | SHARED, 0), (SYNC_NO_COPY | SHARED, 8)] {
        kill_at_each_step(&tiers, &mut trade, setting, || ());
    }
    survivors.into_iter().for_each(Sharer::finish);
}

fn hugetlb_pages() {
    let tiers = Tiers::of(&[]);
    for (kind, mode) in [
        (Kind::SharedHugetlb, SYNC | SHARED),
        (Kind::Hugetlb, SYNC_NO_COPY),
    ] {
        let (pools, mut trade) = TightPools::around(2, || Trade::of(kind, [2; 2]));
        pools.spare(Some(PEER));
        let before = pools.state();
        let survivors = (kind == Kind::SharedHugetlb).then(|| sharers_of(&trade));
        kill_at_each_step(&tiers, &mut trade, (mode, 0), || {
            assert_eq!(pools.state(), before)
        });
        survivors.into_iter().flatten().for_each(Sharer::finish);
    }
}
