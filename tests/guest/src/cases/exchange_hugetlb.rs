// SPDX-License-Identifier: MIT OR Apache-2.0
//! Hugetlb pages trade places through the pools alone, though the nodes have free memory.

use libc::{EBUSY, ENOMEM, EXDEV};
use numa::PageKind;
use support::call::{locations, move_pages2, ASYNC, EXCHANGE, LIVE, SHARED, SYNC, SYNC_NO_COPY};
use support::knob::{self, Knob};
use support::pattern::Contents;
use support::pin::Pin;
use support::PAGE;

use super::gigantic::sampled_page;
use super::shared_tables::{self, USED};
use crate::rig::check::{assert_all, assert_report, expect, expect_true};
use crate::rig::folios::striped;
use crate::rig::pools::TightPools;
use crate::rig::region::{Kind, Region};
use crate::rig::sharer::Sharer;
use crate::rig::threads::bind_memory;
use crate::rig::tiers::Tiers;
use crate::rig::trade::{settings, Lot, Order, Trade};
use crate::rig::users::as_nobody;
use crate::rig::{FAR, HOME, NEAR, PEER, SUBPAGES};

tests!(
    Core: [
        one_spare_page_in_any_pool_is_enough,
        nothing_moves_without_a_spare_page,
        page_that_no_target_takes_fails_each_entry,
        reserved_pages_are_no_spares,
        what_finds_no_partner_stays,
        surplus_pages_leave_the_sizes_alone,
        pages_behind_a_shared_table,
    ],
    GiganticTiers: [gigantic_pages_trade],
);

fn tight(kind: Kind, folios: [usize; 2]) -> (TightPools, Trade) {
    TightPools::around(4, || Trade::of(kind, folios))
}

fn one_spare_page_in_any_pool_is_enough() {
    let tiers = Tiers::of(&[]);
    for (kind, flags) in [(Kind::Hugetlb, 0), (Kind::SharedHugetlb, SHARED)] {
        let (pools, mut trade) = tight(kind, [2; 2]);
        let shared = trade.lots.iter().filter(|_| flags == SHARED);
        let sharers = Vec::from_iter(shared.map(|lot| Sharer::of(&lot.region)));
        let lenders = [PEER, NEAR, HOME, FAR, PEER].into_iter().cycle();
        for (((mode, order), lender), batch) in settings().zip(lenders).zip([0, 1].repeat(4)) {
            pools.spare(Some(lender));
            let before = pools.state();
            trade.expect_all(&tiers, order, mode | flags, batch);
            assert_eq!(pools.state(), before, "{kind:?}, mode {mode:#x}");
        }
        sharers.into_iter().for_each(Sharer::finish);
    }
}

fn nothing_moves_without_a_spare_page() {
    let tiers = Tiers::of(&[]);
    let _overcommit = Knob::set("/proc/sys/vm/nr_overcommit_hugepages", 4);
    let made = || ["htlb_buddy_alloc_success", "htlb_buddy_alloc_fail"].map(knob::vmstat);
    for kind in [Kind::Hugetlb, Kind::SharedHugetlb] {
        let (pools, mut trade) = tight(kind, [1; 2]);
        let before = (pools.state(), made());
        for (mode, order) in settings() {
            assert_eq!(trade.attempt(&tiers, order, mode, 0), [0, 0]);
            assert_eq!(trade.zeroed, 0, "a page that stayed was cleared");
        }
        assert_eq!((pools.state(), made()), before);
    }
}

/// One entry is overridden, and both targets lack a page.
fn page_that_no_target_takes_fails_each_entry() {
    let (_pools, region) = TightPools::around(1, || Region::of(Kind::Hugetlb, 1));
    let pages = [1, 0, 0].map(|page| region.page(page));
    for (mode, _) in settings() {
        let status = expect_true(
            &pages,
            &[NEAR, PEER, NEAR],
            mode | EXCHANGE,
            &[ENOMEM, EXDEV],
        );
        assert!(status.iter().all(|&status| status < 0), "{status:?}");
        assert_eq!(status[2], -ENOMEM);
        region.assert_intact();
    }
}

fn reserved_pages_are_no_spares() {
    let tiers = Tiers::of(&[]);
    let reserved = || knob::field("/proc/meminfo", "HugePages_Rsvd");
    let (pools, mut trade) = tight(Kind::Hugetlb, [1; 2]);
    for (node, mode) in [(PEER, SYNC), (FAR, SYNC_NO_COPY), (NEAR, ASYNC | LIVE)] {
        pools.spare(Some(node));
        let reservation = Region::anonymous(PageKind::Hugetlb, SUBPAGES);
        assert_eq!(trade.attempt(&tiers, Order::Shuffled, mode, 0), [0, 0]);

        pools.of(HOME).resize(1);
        let before = pools.state();
        trade.expect_all(&tiers, Order::Shuffled, mode, 0);
        assert_eq!((pools.state(), reserved()), (before, 1));

        // It gets a frame that the trade may have used.
        reservation.assert_zeroed();
    }
}

fn what_finds_no_partner_stays() {
    let tiers = Tiers::of(&[]);
    for sent in [[3, 1], [1, 2]] {
        let (pools, mut trade) = tight(Kind::Hugetlb, sent);
        pools.spare(Some(PEER));
        let before = pools.state();
        for lot in [0, 1] {
            let (region, what) = (&trade.lots[lot].region, format!("lot {lot} is pinned"));
            let _pin = Pin::new(region.page(0), region.count() * PAGE);
            let entries = trade.entries(Order::OneForEachFolio);
            let reasons = [EBUSY, ENOMEM];
            let (_, arrived) = trade.send(&tiers, &what, &entries, (SYNC, 0), &reasons);
            assert_eq!(arrived, [0, 0], "{what}");
        }
        assert_eq!(trade.attempt(&tiers, Order::Shuffled, SYNC, 0), [1, 1]);
        assert_eq!(pools.state(), before);
    }

    // Each page waits for the one ahead of it, and the spare page ends at the other end.
    let legs = [(HOME, NEAR), (NEAR, FAR), (FAR, PEER)];
    let lots = || legs.map(|(from, to)| Lot::of(Kind::Hugetlb, 1, from, to));
    let (pools, mut chain) = TightPools::around(3, || Trade::new(lots()));
    pools.spare(Some(PEER));
    for (mode, order) in settings().step_by(2) {
        chain.expect_all(&tiers, order, mode, 0);
        assert_eq!(pools.state().map(|[pages, ..]| pages), [1; 4]);
    }
}

/// A surplus page leaves its pool when it is vacated, so a parked page could find its place gone.
fn surplus_pages_leave_the_sizes_alone() {
    let tiers = Tiers::of(&[]);
    for (shrunk, lender, mode) in [
        (NEAR, PEER, SYNC),
        (FAR, PEER, SYNC_NO_COPY),
        (NEAR, FAR, ASYNC | LIVE),
    ] {
        let (pools, mut trade) = tight(Kind::Hugetlb, [2; 2]);
        pools.spare(Some(lender));
        pools.of(shrunk).resize(1);
        assert_eq!(pools.of(shrunk).surplus(), 1);
        let sizes = pools.sizes();
        let arrived = trade.attempt(&tiers, Order::Shuffled, mode, 0);
        assert!(
            lender != FAR || arrived[0] > 0,
            "the spare page was not used"
        );
        assert_eq!(pools.sizes(), sizes);
        drop(trade);
        assert_eq!(pools.state(), sizes.map(|pages| [pages, pages, 0]));
    }
}

/// Parking a page takes the table from the processes, and may take it from the caller.
fn pages_behind_a_shared_table() {
    let mut nodes = striped(&[NEAR, FAR], 1, USED);
    let (pools, memory) = TightPools::around(USED as u64, || {
        let memory = shared_tables::Pool::new();
        expect(&memory.heads(), &nodes, SYNC, 0, &nodes);
        memory
    });
    pools.spare(Some(PEER));
    let (pages, before) = (memory.heads(), pools.state());
    let mut trade = |mode: i32| {
        let sharers = [memory.sharer(), memory.sharer()];
        memory.join();
        nodes.reverse();
        let outcome = move_pages2(&pages, &nodes, mode | SHARED | EXCHANGE, 0);
        assert_report(&format!("mode {mode:#x}"), &outcome, &nodes);
        assert_eq!(locations(&pages), nodes);
        sharers.into_iter().for_each(Sharer::finish);
    };
    [SYNC, SYNC_NO_COPY].into_iter().for_each(&mut trade);
    // The last mapper in the reverse map keeps the table, and a child comes after its parent.
    as_nobody(|| [ASYNC, SYNC | LIVE].into_iter().for_each(trade));
    memory.assert_intact();
    assert_eq!(pools.state(), before);
}

fn gigantic_pages_trade() {
    let pools = || {
        [PEER, NEAR, FAR].map(|node| {
            let pool = format!("/sys/devices/system/node/node{node}/hugepages/hugepages-1048576kB");
            ["nr", "free"].map(|count| knob::number(format!("{pool}/{count}_hugepages")))
        })
    };
    let both = [NEAR, FAR].map(|node| {
        bind_memory(Some(node));
        sampled_page()
    });
    bind_memory(None);
    let pages = both.each_ref().map(|(region, _)| region.page(0));
    assert_eq!(locations(&pages), [NEAR, FAR]);

    let flags = libc::MAP_PRIVATE | libc::MAP_HUGETLB | libc::MAP_HUGE_1GB;
    let reservation = Region::map(both[0].0.count(), flags, None);
    expect(&pages, &[FAR, NEAR], SYNC | EXCHANGE, 0, &[-ENOMEM; 2]);
    drop(reservation);

    expect(&pages, &[FAR, NEAR], SYNC | EXCHANGE, 0, &[FAR, NEAR]);
    assert_eq!(pools(), [[1, 1], [1, 0], [1, 0]]);
    for (region, samples) in &both {
        let contents = Vec::from_iter(samples.iter().map(|&index| region.inspect(index)));
        assert_all("contents", &contents, Contents::Pattern);
    }
}
