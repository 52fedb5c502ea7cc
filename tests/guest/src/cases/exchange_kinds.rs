// SPDX-License-Identifier: MIT OR Apache-2.0
//! Each kind of memory trades places between two full nodes, and stays what it was.

use libc::{EACCES, MAP_SHARED};
use support::call::{EXCHANGE, LIVE, SHARED, SYNC, SYNC_NO_COPY};
use support::disk::{Ext4, Swap, DISK};
use support::hugetlb::Pool;
use support::{knob, succeed, PAGE};

use super::kinds::in_swap_cache;
use crate::rig::build::has_fast_paths;
use crate::rig::check::{assert_all, expect};
use crate::rig::frame::{self, Flag};
use crate::rig::region::{Kind, Region};
use crate::rig::sharer::Sharer;
use crate::rig::tiers::Tiers;
use crate::rig::trade::{settings, Lot, Order, Trade};
use crate::rig::users::as_nobody;
use crate::rig::{FAR, HOME, NEAR, SUBPAGES};

tests!(Core: [
    transparent_pages_of_any_size,
    partly_unmapped_folios_move_whole,
    several_sizes_in_one_call,
    tmpfs_pages,
    pages_that_fork_shares,
    frame_keeps_nothing_of_its_last_page,
    mode_3_leaves_zeroes_in_reused_frames,
    other_kinds_get_true_statuses,
]);

fn transparent_pages_of_any_size() {
    let tiers = Tiers::of(&[NEAR, FAR]);
    for (kind, folios) in [
        (Kind::SmallMthp, 40),
        (Kind::Mthp, 20),
        (Kind::Thp, 2),
        (Kind::PteMappedThp, 1),
    ] {
        let mut trade = Trade::of(kind, [folios; 2]);
        trade.tour(&tiers, 0, |_| ());
        trade
            .lots
            .iter()
            .for_each(|lot| lot.region.assert_kind(kind));
    }
    // One address for each puts more of them into a round than all addresses would.
    Trade::of(Kind::Thp, [9; 2]).expect_all(&tiers, Order::OneForEachFolio, SYNC, 0);
}

fn partly_unmapped_folios_move_whole() {
    let tiers = Tiers::of(&[NEAR, FAR]);
    for (kind, folios, mapped) in [(Kind::Thp, 2, 3..100), (Kind::Mthp, 6, 0..9)] {
        let mut trade = Trade::of(kind, [folios; 2]);
        trade
            .lots
            .iter_mut()
            .for_each(|lot| lot.keep_only(mapped.clone()));
        trade.tour(&tiers, 0, |_| ());
        // The unmapped part of a reused frame held another folio's bytes.
        for lot in &trade.lots {
            assert_eq!(lot.region.read::<u64>(mapped.end * PAGE), 0);
        }
    }
}

fn several_sizes_in_one_call() {
    let tiers = Tiers::of(&[NEAR, FAR]);
    let kinds = [
        (Kind::Small, 50),
        (Kind::Thp, 1),
        (Kind::Tmpfs, 50),
        (Kind::Mthp, 5),
        (Kind::SmallMthp, 9),
        (Kind::Hugetlb, 1),
    ];
    let _pool = Pool::new(HOME, 1);
    Trade::mixed(&kinds).tour(&tiers, 0, |_| ());

    // Frames of another size are no room for a folio, and no reason to split it.
    for (kind, folios) in [(Kind::Small, SUBPAGES), (Kind::Mthp, SUBPAGES / 16)] {
        let mut unlike = Trade::new([
            Lot::of(Kind::Thp, 1, NEAR, FAR),
            Lot::of(kind, folios, FAR, NEAR),
        ]);
        for mode in [SYNC, SYNC_NO_COPY | LIVE] {
            assert_eq!(unlike.attempt(&tiers, Order::Shuffled, mode, 0), [0, 0]);
        }
    }
}

fn tmpfs_pages() {
    let tiers = Tiers::of(&[NEAR, FAR]);
    let mut trade = Trade::of(Kind::Tmpfs, [150; 2]);
    trade.tour(&tiers, 0, |_| ());

    let sharers = Vec::from_iter(trade.lots.iter().map(|lot| Sharer::of(&lot.region)));
    let entries = trade.entries(Order::Shuffled);
    let (_, arrived) = trade.send(&tiers, "no SHARED", &entries, (SYNC, 0), &[EACCES]);
    assert_eq!(arrived, [0, 0]);
    trade.tour(&tiers, SHARED, |_| ());

    // The flag needs no privilege.
    tiers.full(|| {
        as_nobody(|| {
            trade.lots.iter().for_each(|lot| lot.region.touch());
            let (pages, nodes) = &entries;
            let mode = SYNC | SHARED | EXCHANGE;
            expect(pages, nodes, mode, 0, nodes);
        })
    });
    assert_eq!(trade.audit("as nobody", SYNC), [150; 2]);
    sharers.into_iter().for_each(Sharer::finish);

    // Base pages are one size, whatever they hold.
    let private = Lot::of(Kind::Small, 70, NEAR, FAR);
    Trade::new([private, Lot::of(Kind::Tmpfs, 70, FAR, NEAR)]).tour(&tiers, 0, |_| ());
}

fn pages_that_fork_shares() {
    let tiers = Tiers::of(&[NEAR, FAR]);
    for (kind, folios) in [(Kind::Small, 60), (Kind::Mthp, 4), (Kind::Thp, 1)] {
        let mut trade = Trade::of(kind, [folios; 2]);
        trade.lots.iter_mut().for_each(|lot| lot.precious = true);
        let check = || trade.lots.iter().for_each(|lot| lot.region.assert_intact());
        let sharer = Sharer::start(|| (), check);
        trade.tour(&tiers, SHARED, |_| ());
        // The pages are still copied on a write.
        trade.lots.iter().for_each(|lot| lot.region.write(0, 7u64));
        sharer.finish();
    }
}

/// Pages in some state trade with plain ones, so that each gets a frame of the other sort.
fn frame_keeps_nothing_of_its_last_page() {
    let (tiers, _swap) = (Tiers::of(&[NEAR, FAR]), Swap::on(DISK, 16));
    let only_first_has = |trade: &Trade, flag| {
        frame::drain();
        for (lot, due) in trade.lots.iter().zip([true, false]) {
            let found = frame::test(&lot.firsts(), flag);
            assert_all(&format!("{flag:?}"), &found, due);
        }
    };
    for (kind, folios) in [
        (Kind::Small, 40),
        (Kind::Tmpfs, 40),
        (Kind::Mthp, 4),
        (Kind::Thp, 1),
    ] {
        let mut trade = Trade::of(kind, [folios; 2]);
        let locked = &trade.lots[0].region;
        succeed(
            "mlock",
            locked.on_range(libc::SYS_mlock, 0..locked.count(), 0),
        );
        frame::drain();
        let counts = || ["nr_mlock", "nr_unevictable"].map(knob::vmstat);
        let before = counts();
        trade.tour(&tiers, 0, |trade| {
            only_first_has(trade, Flag::Mlocked);
            only_first_has(trade, Flag::Unevictable);
        });
        assert_eq!(counts(), before, "{kind:?}: mlocked and unevictable pages");
    }

    let cached = Lot {
        precious: true,
        ..Lot::new(in_swap_cache(40), 1, NEAR, FAR)
    };
    let mut trade = Trade::new([cached, Lot::of(Kind::Small, 40, FAR, NEAR)]);
    trade.tour(&tiers, 0, |trade| only_first_has(trade, Flag::SwapCache));
    // A frame that passed for clean, or kept a place in swap space, would lose its bytes here.
    for lot in &trade.lots {
        lot.region.swap_out();
        lot.region.assert_intact();
    }
}

/// Every frame has just held another page's pattern, so a page that is neither copied nor cleared
/// shows it.
fn mode_3_leaves_zeroes_in_reused_frames() {
    let tiers = Tiers::of(&[NEAR, FAR]);
    for (kind, folios) in [(Kind::Small, 200), (Kind::Mthp, 10), (Kind::Thp, 2)] {
        let mut trade = Trade::of(kind, [folios; 2]);
        for flags in [0, LIVE] {
            trade.expect_all(&tiers, Order::DemotionsFirst, SYNC_NO_COPY | flags, 0);
            let due = 2 * folios * kind.pages() * usize::from(has_fast_paths());
            assert_eq!(trade.zeroed, due, "{kind:?}, flags {flags:#x}");
        }
        // Read-only pages are copied, beside partners that are not.
        let read_only = &mut trade.lots[0];
        read_only
            .region
            .protect(0..folios * kind.pages(), libc::PROT_READ);
        read_only.precious = true;
        for flags in [0, LIVE] {
            trade.expect_all(&tiers, Order::Shuffled, SYNC_NO_COPY | flags, 0);
        }
    }
}

/// These may get only what is free.
fn other_kinds_get_true_statuses() {
    let (tiers, disk) = (Tiers::of(&[NEAR, FAR]), Ext4::on(DISK, 16));
    let on_disk = |name, from, to| {
        let file = disk.create(name, 32 * PAGE);
        let region = Region::map(32, MAP_SHARED, Some(&file));
        region.advise(0..region.count(), libc::MADV_RANDOM);
        region.fill();
        file.sync_all().unwrap();
        Lot {
            precious: true,
            ..Lot::new(region, 1, from, to)
        }
    };
    let files = Trade::new([on_disk("cold", NEAR, FAR), on_disk("hot", FAR, NEAR)]);
    let mixed = Trade::new([
        on_disk("log", NEAR, FAR),
        Lot::of(Kind::Small, 32, FAR, NEAR),
    ]);
    for mut trade in [files, mixed, Trade::of(Kind::HugeTmpfs, [1; 2])] {
        for (mode, order) in settings().step_by(3) {
            let arrived = trade.attempt(&tiers, order, mode, 0);
            assert_eq!(arrived[0], arrived[1], "mode {mode:#x}");
            trade.reset();
        }
    }
}
