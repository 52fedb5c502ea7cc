// SPDX-License-Identifier: MIT OR Apache-2.0
//! With `EXCHANGE`, a call makes no room. Most of these tests fill the nodes with real memory,
//! under the usual watermarks.

use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::thread::sleep;
use std::time::Duration;

use libc::ENOMEM;
use numa::Ballast;
use support::call::{move_pages2, ASYNC, EXCHANGE, LIVE, SYNC, SYNC_NO_COPY};
use support::cgroup::Cgroup;
use support::disk::{Ext4, Swap, DISK};
use support::{knob, wait_until, PAGE};

use crate::rig::arrays::Arrays;
use crate::rig::check::{assert_all, assert_report, expect_all, expect_true};
use crate::rig::pools::TightPools;
use crate::rig::pressure::Pressure;
use crate::rig::region::{Kind, Region};
use crate::rig::threads::{bind_memory, prefer_memory};
use crate::rig::tiers::{leave_free, Tiers};
use crate::rig::trade::{Lot, Order, Trade};
use crate::rig::zone::Zone;
use crate::rig::{BATCH_MAX, FAR, HOME, NEAR, PEER, ROUND, SUBPAGES};

// The first needs a `kswapd` that sleeps, and that has not given up on its node.
tests!(Core: [
    working_memory_ignores_a_binding_to_a_full_node,
    anonymous_memory_is_not_swapped_out,
    clean_cache_is_not_dropped,
    free_memory_is_used_down_to_the_low_watermark,
    lender_must_be_in_the_cpuset,
    nodes_that_refuse_move_pages_trade,
]);

/// What the pools leave of each node above its low watermark.
const ROOM: usize = 4 * SUBPAGES;

fn room(node: i32) -> usize {
    let zone = Zone::sum_of(node);
    zone.free.saturating_sub(zone.low)
}

fn shrink(node: i32) -> knob::Knob {
    leave_free(node, Zone::sum_of(node).low + ROOM)
}

/// The allocator would go down to the min watermark. A CPU takes frames for its own list in bulk,
/// which can bring the count below the low one, so those count as left.
fn assert_reserves_are_left(node: i32) {
    let (zone, listed) = (Zone::sum_of(node), knob::pages_on_cpu_lists(node) as usize);
    assert!(
        zone.free + listed > (zone.min + zone.low) / 2,
        "node {node}: {zone:?}, and {listed} listed"
    );
}

/// Runs `work` once the kernel's daemons are at rest, and says what was done to make room meanwhile.
fn pressure_of(work: impl FnOnce()) -> Vec<String> {
    let after_a_while = || {
        sleep(Duration::from_millis(50));
        Pressure::all()
    };
    let mut before = Pressure::all();
    wait_until("the daemons rest", || {
        std::mem::replace(&mut before, after_a_while()) == before
    });
    work();
    let after = after_a_while();
    let growth = after.since(&before).into_iter();
    Vec::from_iter(growth.map(|(name, by)| format!("{name} +{by}")))
}

fn working_memory_ignores_a_binding_to_a_full_node() {
    let tiers = Tiers::of(&[NEAR, FAR]);
    let mut trade = Trade::mixed(&[(Kind::Small, 1000), (Kind::Tmpfs, 200), (Kind::Mthp, 8)]);
    for (mode, batch) in [(SYNC, 0), (SYNC_NO_COPY, BATCH_MAX), (ASYNC | LIVE, 0)] {
        let (what, (pages, nodes)) = (format!("mode {mode:#x}"), trade.entries(Order::Shuffled));
        // The test itself may allocate nothing while it is bound.
        let arrays = Arrays::new(&pages, &nodes);
        let returned = tiers.calmly(&what, || {
            bind_memory(Some(FAR));
            let returned = arrays.call(mode | EXCHANGE, batch);
            bind_memory(None);
            returned
        });
        assert_report(&what, &arrays.outcome(returned), &nodes);
        assert_eq!(trade.audit(&what, mode), [1000, 1000, 200, 200, 8, 8]);
        trade.turn();
    }
}

/// `fill` adds so many pages that could be evicted, on the node that this thread prefers. They
/// overflow to other nodes before they wake `kswapd`.
fn nothing_is_evicted(mut fill: impl FnMut(usize)) {
    let kinds = [
        (Kind::Small, 200),
        (Kind::Tmpfs, 50),
        (Kind::Mthp, 6),
        (Kind::Thp, 1),
    ];
    let mut trade = Trade::mixed(&kinds);
    let flood = [
        (Kind::Small, 3 * ROUND / 4),
        (Kind::Mthp, 32),
        (Kind::Thp, 1),
    ];
    let mut flood = Trade::new(flood.map(|(kind, folios)| Lot::of(kind, folios, HOME, FAR)));
    let (tiers, _pools) = (Tiers::of(&[]), [NEAR, FAR].map(shrink));
    for node in [NEAR, FAR] {
        prefer_memory(Some(node));
        wait_until("the node is full", || {
            fill(room(node).max(SUBPAGES));
            room(node) == 0
        });
        prefer_memory(None);
    }

    let made_room = pressure_of(|| {
        trade.tour(&tiers, 0, |_| ());
        for mode in [SYNC, SYNC_NO_COPY, ASYNC | LIVE] {
            let arrived = flood.attempt(&tiers, Order::Shuffled, mode, 0);
            assert!(arrived[0] < ROOM, "the node took {arrived:?}");
        }
    });
    assert!(made_room.is_empty(), "{made_room:?}");
    [NEAR, FAR].into_iter().for_each(assert_reserves_are_left);

    // So there was something to evict, and the counters show it.
    let (pages, nodes) = flood.entries(Order::Shuffled);
    let made_room = pressure_of(|| _ = move_pages2(&pages, &nodes, SYNC, 0));
    let evicts = made_room.iter().any(|name| name.starts_with("pgsteal"));
    assert!(evicts, "without the flag: {made_room:?}");
}

fn anonymous_memory_is_not_swapped_out() {
    let (_swap, mut ballast) = (Swap::on(DISK, 128), Vec::new());
    nothing_is_evicted(|pages| {
        let region = Region::untouched(pages);
        region.advise(0..pages, libc::MADV_POPULATE_WRITE);
        ballast.push(region);
    });
}

fn clean_cache_is_not_dropped() {
    let disk = Ext4::on(DISK, 16);
    let (file, mut read) = (disk.create("holes", 1 << 30), 0);
    // Reading ahead makes large folios on Linux 7, which would leave the last frames free.
    // SAFETY: the call touches no memory.
    let advised = unsafe { libc::posix_fadvise(file.as_raw_fd(), 0, 0, libc::POSIX_FADV_RANDOM) };
    assert_eq!(advised, 0);
    let mut buffer = vec![1; 16 * PAGE];
    nothing_is_evicted(|pages| {
        for _ in 0..pages / 16 {
            file.read_exact_at(&mut buffer, read).unwrap();
            read += buffer.len() as u64;
        }
    });
}

fn free_memory_is_used_down_to_the_low_watermark() {
    let tiers = Tiers::of(&[]);
    for (kind, mode) in [(Kind::Small, SYNC), (Kind::Mthp, ASYNC | LIVE)] {
        let (size, mut sent) = (kind.pages(), 0);
        let _pool = leave_free(FAR, Zone::sum_of(FAR).low + 3 * ROOM);
        let free = room(FAR);
        // The CPUs' own lists hand out frames without lowering the count.
        let most = free + knob::pages_on_cpu_lists(FAR) as usize + SUBPAGES;
        let (mut arrived, mut lots) = (0, Vec::new());
        while arrived == sent {
            let mut trade = Trade::new([Lot::of(kind, ROOM / size, HOME, FAR)]);
            arrived += size * trade.attempt(&tiers, Order::Shuffled, mode, 0)[0];
            sent += ROOM;
            lots.push(trade);
            assert!(
                arrived <= most,
                "{kind:?}: {arrived} pages in a room of {free}"
            );
        }
        assert_reserves_are_left(FAR);
        // A CPU's list may have taken up to 2,016 frames at the last moment. And the room may lie in
        // pieces that are too small for a large folio.
        let least = if size == 1 { free - 5 * SUBPAGES } else { size };
        assert!(
            arrived >= least,
            "{kind:?}: {arrived} pages in a room of {free}"
        );
    }
}

/// All that this process allocates in the group comes from the full nodes, and wakes `kswapd`.
fn lender_must_be_in_the_cpuset() {
    let group = Cgroup::new("tiers");
    let check = |tiers: &Tiers, mut trade: Trade| {
        group.allow_nodes(&[NEAR, FAR]);
        group.enter();
        let (pages, nodes) = trade.entries(Order::Shuffled);
        for mode in [SYNC, SYNC_NO_COPY, ASYNC | LIVE] {
            let status = tiers.full(|| expect_true(&pages, &nodes, mode | EXCHANGE, &[ENOMEM]));
            assert_all("statuses", &status, -ENOMEM);
            assert_all("arrivals", &trade.audit("no lender", SYNC), 0);
        }
        group.allow_nodes(&[PEER, NEAR, FAR]);
        trade
            .lots
            .iter()
            .for_each(|lot| lot.region.assert_on(lot.from));
        trade.expect_all(tiers, Order::Shuffled, SYNC, 0);
        group.allow_nodes(&[HOME, PEER, NEAR, FAR]);
    };
    {
        let (pools, trade) = TightPools::around(2, || Trade::of(Kind::Hugetlb, [1; 2]));
        pools.spare(Some(PEER));
        check(&Tiers::of(&[]), trade);
    }
    let kinds = [(Kind::Small, 100), (Kind::Thp, 1)];
    check(&Tiers::of(&[NEAR, FAR]), Trade::mixed(&kinds));
}

/// Anonymous memory fills the nodes until `move_pages` fails, as it does a fast tier. Frames that a
/// demotion frees then wait in a CPU's own list, where no promotion gets them.
fn nodes_that_refuse_move_pages_trade() {
    let tiers = Tiers::of(&[]);
    let mut one = Trade::new([
        Lot::of(Kind::Small, 256, FAR, HOME),
        Lot::of(Kind::Small, 256, HOME, FAR),
    ]);
    let kinds = [
        (Kind::Small, 256),
        (Kind::Tmpfs, 64),
        (Kind::Mthp, 4),
        (Kind::Thp, 1),
    ];
    let mut both = Trade::mixed(&kinds);
    let stranger = Region::small(1);
    let _pools = [NEAR, FAR].map(shrink);

    let far = Ballast::fill(FAR as u32).unwrap();
    for order in [Order::DemotionsFirst, Order::PromotionsFirst] {
        far.top_up().unwrap();
        one.expect_all(&tiers, order, SYNC, 0);
    }
    let _near = Ballast::fill(NEAR as u32).unwrap();
    both.tour(&tiers, 0, |_| ());
    for node in [NEAR, FAR] {
        expect_all(&stranger.pages(), node, SYNC | EXCHANGE, -ENOMEM);
    }
}
