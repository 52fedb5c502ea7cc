// SPDX-License-Identifier: MIT OR Apache-2.0
//! `RANGES` with `LIVE` and with `EXCHANGE`.

use libc::ENOMEM;
use support::call::{ASYNC, EXCHANGE, LIVE, SYNC};

use super::live::{faults_of_a_reader, staying};
use super::tracepoint::EVENT;
use crate::rig::audit::{expect_arrival, Audit};
use crate::rig::build::has_fast_paths;
use crate::rig::counters::Counters;
use crate::rig::pools::TightPools;
use crate::rig::ranges::{part, Call, Report};
use crate::rig::region::{Kind, Region};
use crate::rig::threads::{beside, Seat};
use crate::rig::tiers::Tiers;
use crate::rig::trace::Event;
use crate::rig::trade::Trade;
use crate::rig::{hugetlb_pools, outsider, EXCHANGE_ROUND, FAR, NEAR, PEER, SUBPAGES};

tests!(Core: [
    live_pages_stay_readable,
    written_pages_lose_nothing,
    full_nodes_trade_alternating_ranges,
    hugetlb_pages_trade,
]);

fn live_pages_stay_readable() {
    let _pools = hugetlb_pools(1);
    for (kind, folios) in [
        (Kind::Small, 700),
        (Kind::Mthp, 9),
        (Kind::Thp, 1),
        (Kind::Hugetlb, 1),
    ] {
        let region = Region::of(kind, folios);
        let event = Event::of_task(EVENT, outsider::pid().unwrap_or(0), 1);
        let faults = faults_of_a_reader(&region, || expect_arrival(&region, FAR, SYNC | LIVE));
        assert_eq!(
            event.samples(["live"]),
            [[staying(region.count()) as i64]],
            "{kind:?}"
        );
        if has_fast_paths() {
            assert_eq!(faults, 0, "{kind:?}");
        }
        region.assert_intact();
    }
}

fn written_pages_lose_nothing() {
    for (kind, folios) in [(Kind::Small, 300), (Kind::Tmpfs, 300), (Kind::Thp, 1)] {
        let region = Region::of(kind, folios);
        let counters = Counters::new(&region);
        beside(
            Seat::OtherCpu,
            || counters.sweep(),
            || {
                for (flags, node) in [(0, NEAR), (LIVE, FAR), (LIVE, PEER)] {
                    // A writer that has just faulted on a page may still hold it.
                    let call = Call::new([part(&region, 0..region.count(), node)], SYNC | flags);
                    let report = Audit::of(&[&region]).make(&call, &[libc::EBUSY]);
                    assert_ne!(report.total()[0], 0, "{kind:?}");
                }
            },
        );
        counters.assert_complete(&format!("{kind:?}"));
    }
}

/// Sends the two lots of `trade` in ranges of `run` pages, one of each lot in turn.
#[track_caller]
fn alternate(trade: &mut Trade, tiers: &Tiers, run: usize, mode: i32) -> Report {
    let regions = [0, 1].map(|lot| &trade.lots[lot].region);
    let mut ranges = Vec::new();
    for first in (0..regions[0].count().max(regions[1].count())).step_by(run) {
        let lots = trade.lots.iter().filter(|lot| first < lot.region.count());
        ranges.extend(lots.map(|lot| part(&lot.region, first..first + run, lot.to)));
    }
    let (audit, call) = (Audit::of(&regions), Call::new(ranges, mode | EXCHANGE));
    let report = tiers.calmly("the trade", || call.make());
    audit.check(&call, &report, &[ENOMEM]);
    trade.audit("the trade", mode);
    report
}

fn full_nodes_trade_alternating_ranges() {
    let tiers = Tiers::of(&[NEAR, FAR]);
    for (kind, folios, run, mode) in [
        (Kind::Small, EXCHANGE_ROUND / 2 + 128, 64, SYNC),
        (Kind::Tmpfs, 40, 1, ASYNC),
        (Kind::Mthp, 8, 32, SYNC | LIVE),
        (Kind::Thp, 2, SUBPAGES, SYNC),
    ] {
        let report = alternate(&mut Trade::of(kind, [folios; 2]), &tiers, run, mode);
        assert_eq!(
            report.total(),
            [2 * folios * kind.pages(), 0, 0],
            "{kind:?}"
        );
    }
    // What finds no partner stays.
    let report = alternate(&mut Trade::of(Kind::Small, [90, 30]), &tiers, 10, SYNC);
    assert_eq!(report.total(), [60, 0, 60]);
}

fn hugetlb_pages_trade() {
    let (pools, mut trade) = TightPools::around(2, || Trade::of(Kind::Hugetlb, [2; 2]));
    pools.spare(Some(PEER));
    let before = pools.state();
    let report = alternate(&mut trade, &Tiers::of(&[]), SUBPAGES, SYNC);
    assert_eq!(report.total(), [4 * SUBPAGES, 0, 0]);
    assert_eq!(pools.state(), before);
}
