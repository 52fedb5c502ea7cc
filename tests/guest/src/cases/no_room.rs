// SPDX-License-Identifier: MIT OR Apache-2.0
//! A full target costs a call little, and the pages that it refuses stay as they were.

use std::os::unix::fs::FileExt;

use libc::{ENOMEM, MAP_SHARED};
use numa::PageKind;
use support::call::{
    locations, move_pages2, ALL_MODES, ASYNC, LIVE, POPULATE, SYNC, SYNC_LIGHT, SYNC_NO_COPY,
};
use support::disk::{Ext4, DISK};
use support::hugetlb::Pool;
use support::knob::{self, Knob};
use support::{HUGE_PAGE, PAGE};

use super::populate::place;
use crate::rig::check::{assert_achievable, assert_all, assert_true_report, expect_moved};
use crate::rig::folios::{in_turns, whole};
use crate::rig::frame;
use crate::rig::full::{free_pages, FullNode, HugeFrames};
use crate::rig::region::{Kind, Region};

use crate::rig::threads::bind_memory;
use crate::rig::{Random, FAR, HOME, NEAR, ROUND, SUBPAGES};

tests!(Core: [
    populate_reclaims_for_one_page_only,
    moves_reclaim_for_one_page_only,
    one_folio_at_most_is_split_in_vain,
    hugetlb_page_is_tried_once_in_any_order,
    hugetlb_page_that_cannot_come_back_says_why,
    populate_gets_huge_pages_from_clean_cache,
]);

/// `move_pages` makes 34, for the one page at which it gives up.
const MOST_RECLAIMS: u64 = 150;

/// Every mode and a batch for it, half of them with `LIVE`.
const SETTINGS: [(i32, i32, i32); 6] = [
    (SYNC, 0, 0),
    (ASYNC, 0, 0),
    (SYNC_NO_COPY, 0, 65_536),
    (SYNC_LIGHT, LIVE, 16),
    (ASYNC, LIVE, 3000),
    (SYNC_NO_COPY, LIVE, 0),
];

fn direct_reclaims() -> u64 {
    let zones = ["dma", "dma32", "normal", "movable"];
    let stalls = |zone| knob::field("/proc/vmstat", &format!("allocstall_{zone}"));
    zones.into_iter().map(stalls).sum()
}

/// Makes a call whose report must be true, in which only [`FAR`] refuses pages, and does so cheaply.
#[track_caller]
fn expect_cheap(what: &str, pages: &[usize], nodes: &[i32], mode: i32, batch: i32) -> Vec<i32> {
    let what = format!("{what}, mode {mode:#x}, batch {batch}");
    let before = locations(pages);
    let earlier = direct_reclaims();
    let outcome = move_pages2(pages, nodes, mode, batch);
    let reclaims = direct_reclaims() - earlier;
    let refused = outcome.returned.unwrap_or(0);
    assert!(
        reclaims < MOST_RECLAIMS,
        "{what}: {reclaims} reclaims, for {refused} refused entries"
    );

    // What an absent page reads as depends on its page table, and a neighbour's fault may bring it in.
    let found = before.iter().zip(locations(pages));
    let before = Vec::from_iter(found.map(|(&old, new)| if old.max(new) < 0 { new } else { old }));
    assert_true_report(&what, pages, nodes, &before, &outcome, &[ENOMEM]);
    let mut entries = nodes.iter().zip(&outcome.status);
    assert!(
        entries.all(|(&node, &status)| node == FAR || status == node),
        "{what}: a node with room refused a page"
    );
    outcome.status
}

/// Every eighth folio goes to a node with room.
fn mostly_far(count: usize, folio: usize) -> Vec<i32> {
    let target = |entry| if entry / folio % 8 == 7 { NEAR } else { FAR };
    (0..count).map(target).collect()
}

fn populate_reclaims_for_one_page_only() {
    let full = FullNode::new();
    let check = |what: &str, region: &dyn Fn() -> Region, mixed: bool, (mode, flags, batch)| {
        full.assert_refuses(mode, || {
            let region = region();
            let nodes = match mixed {
                true => mostly_far(region.count(), 1),
                false => vec![FAR; region.count()],
            };
            expect_cheap(
                what,
                &region.pages(),
                &nodes,
                mode | flags | POPULATE,
                batch,
            )
        });
    };
    for (turn, setting) in SETTINGS.into_iter().enumerate() {
        let mixed = turn % 2 == 1;
        check("small", &|| Region::untouched(1024), mixed, setting);
        let tmpfs = || Region::map(1024, MAP_SHARED, None);
        check("tmpfs", &tmpfs, !mixed, setting);
        let huge = || Region::anonymous(PageKind::Thp, 8 * SUBPAGES);
        check("huge", &huge, false, setting);
    }
    for setting in &SETTINGS[..2] {
        let rounds = || Region::untouched(8 * ROUND);
        check("many rounds", &rounds, false, *setting);
    }
    full.assert_nobody_killed();
}

fn moves_reclaim_for_one_page_only() {
    let kinds = [
        (Kind::Small, 8192),
        (Kind::Mthp, 128),
        (Kind::Tmpfs, 2048),
        (Kind::Thp, 12),
    ];
    let regions = kinds.map(|(kind, folios)| (kind, Region::of(kind, folios)));
    let (full, mut random) = (FullNode::new(), Random(1));
    for (turn, (mode, flags, batch)) in SETTINGS.into_iter().enumerate() {
        for (kind, region) in &regions {
            let nodes = match turn % 3 {
                2 => mostly_far(region.count(), kind.pages()),
                _ => vec![FAR; region.count()],
            };
            let mut entries = Vec::from_iter(region.pages().into_iter().zip(nodes));
            // A round must hold all entries of a folio that it scatters.
            if turn % 2 == 1 {
                entries
                    .chunks_mut(2048)
                    .for_each(|part| random.shuffle(part));
            }
            let (pages, nodes): (Vec<_>, Vec<_>) = entries.into_iter().unzip();
            full.assert_refuses(mode, || {
                expect_cheap(&format!("{kind:?}"), &pages, &nodes, mode | flags, batch)
            });
            region.assert_sound(mode);
        }
    }
    full.assert_nobody_killed();
}

fn one_folio_at_most_is_split_in_vain() {
    let full = FullNode::new();
    for (kind, folios) in [
        (Kind::Thp, 16),
        (Kind::PteMappedThp, 9),
        (Kind::HugeTmpfs, 9),
        (Kind::Mthp, 64),
    ] {
        let (region, size) = (Region::of(kind, folios), kind.pages());
        let all = region.pages();
        let mut left = Vec::from_iter(all.chunks(size));
        for (turn, (mode, flags, batch)) in SETTINGS.into_iter().enumerate() {
            let pages = match turn % 3 {
                0 => left.concat(),
                1 => in_turns(&left.concat(), size),
                _ => Vec::from_iter(left.iter().map(|folio| folio[size / 2])),
            };
            let (what, nodes) = (format!("{kind:?}"), vec![FAR; pages.len()]);
            full.top_up();
            let before = locations(&pages);
            let outcome = move_pages2(&pages, &nodes, mode | flags, batch);
            assert_true_report(&what, &pages, &nodes, &before, &outcome, &[ENOMEM]);
            assert!(
                outcome.status.contains(&-ENOMEM),
                "{what}: the node had room"
            );

            left.retain(|folio| locations(folio) != vec![FAR; size]);
            let refused = left.len();
            left.retain(|folio| whole(folio));
            let split = refused - left.len();
            assert!(
                split <= 1,
                "{what}, mode {mode}, flags {flags:#x}: {split} of {refused} refused folios are split"
            );
            region.assert_sound(mode);
        }
    }

    // Linux replaces the zeroes of a folio that it splits with the zero page.
    for mode in ALL_MODES {
        full.assert_refuses(mode, || {
            let zeroes = Region::anonymous(PageKind::Thp, SUBPAGES);
            zeroes.write(0, 1u8);
            zeroes.assert_kind(Kind::Thp);
            expect_cheap(
                "zeroes",
                &zeroes.pages(),
                &[FAR; SUBPAGES],
                mode | POPULATE,
                0,
            )
        });
    }
}

fn hugetlb_page_is_tried_once_in_any_order() {
    const FOLIOS: usize = 4;
    let _pool = Pool::new(HOME, 2 * FOLIOS as u64);
    let regions = [Kind::Hugetlb, Kind::SharedHugetlb].map(|kind| Region::of(kind, FOLIOS));
    let full = FullNode::new();
    let _reservation = full.reserve_the_pools();
    for (turn, (mode, flags, batch)) in SETTINGS.into_iter().enumerate() {
        for region in &regions {
            let mut pages = in_turns(&region.pages(), SUBPAGES);
            match turn % 3 {
                0 => {}
                1 => Random(turn as u64).shuffle(&mut pages),
                _ => pages.sort_unstable(),
            }
            let nodes = vec![FAR; pages.len()];
            let before = knob::vmstat("htlb_buddy_alloc_fail");
            let outcome = move_pages2(&pages, &nodes, mode | flags, batch);
            let failed = knob::vmstat("htlb_buddy_alloc_fail") - before;
            let what = format!("mode {mode}, flags {flags:#x}");
            assert!(
                failed <= FOLIOS as u64,
                "{what}: {failed} failed allocations"
            );
            let before = vec![HOME; pages.len()];
            assert_true_report(&what, &pages, &nodes, &before, &outcome, &[ENOMEM]);
            assert!(
                outcome.status.contains(&-ENOMEM),
                "{what}: the node had room"
            );
            // Compaction may have made a huge frame.
            expect_moved(&region.pages(), HOME, SYNC);
            region.assert_sound(mode);
        }
    }
}

/// The first entry stands, and the repeats after it take the page elsewhere for good.
fn hugetlb_page_that_cannot_come_back_says_why() {
    // A page takes its place in the pools along.
    let _pools = [Pool::new(HOME, 1), Pool::new(NEAR, 0)];
    let region = Region::of(Kind::Hugetlb, 1);
    let full = FullNode::new();
    let _reservation = full.reserve_the_pools();
    let pages = [2, 0, 0].map(|page| region.page(page));
    full.assert_refuses(SYNC, || {
        expect_moved(&pages, HOME, SYNC);
        let status = move_pages2(&pages, &[FAR, NEAR, FAR], SYNC, 0).status;
        // Compaction may have made a huge frame.
        let arrived = locations(&pages) == [FAR; 3];
        let last = if arrived { FAR } else { -ENOMEM };
        assert_eq!(status, [last, NEAR, last]);
        status
    });
    region.assert_intact();
}

fn populate_gets_huge_pages_from_clean_cache() {
    const FOLIOS: usize = 48;
    const ROOM: usize = 2 * FOLIOS * SUBPAGES;
    let _defrag = Knob::set("/sys/kernel/mm/transparent_hugepage/defrag", "madvise");
    let _frames = HugeFrames::leaving(ROOM);
    let disk = Ext4::on(DISK, 16);
    let file = disk.create("holes", 64 * ROOM * PAGE);
    let mut buffer = vec![1; HUGE_PAGE / 16];
    let mut fill_with_cache = || {
        // Filling a node that is nearly full would scatter the cache's index, which can't move.
        frame::evict(&file);
        let (mut read, end) = (0, (free_pages() + 8 * SUBPAGES) * PAGE);
        bind_memory(Some(FAR));
        while read < end {
            file.read_exact_at(&mut buffer[..], read as u64).unwrap();
            read += buffer.len();
        }
        bind_memory(None);
        let free = free_pages();

        assert!(free < FOLIOS * SUBPAGES, "the cache left {free} pages free");
    };
    let mut huge_pages = |populate: &dyn Fn(&Region)| {
        fill_with_cache();
        let region = Region::anonymous(PageKind::Thp, FOLIOS * SUBPAGES);
        populate(&region);
        let firsts = (0..region.count()).map(|index| region.read::<u64>(index * PAGE));
        assert_all("contents", &Vec::from_iter(firsts), 0);
        region
            .pages()
            .chunks(SUBPAGES)
            .filter(|folio| whole(folio))
            .count()
    };
    let bind_and_touch = |region: &Region| {
        // The thread's own policy would put page tables there too, which wakes `kswapd` to help.
        region.set_policy(libc::MPOL_BIND, FAR);
        region.advise(0..region.count(), libc::MADV_POPULATE_WRITE);
    };
    for mode in [SYNC, SYNC_LIGHT | LIVE, ASYNC] {
        let call = |region: &Region| _ = place(&region.pages(), &vec![FAR; region.count()], mode);
        // What earlier tests have left on the node can spoil a frame for any fault.
        let both = || match huge_pages(&call) {
            FOLIOS => (FOLIOS, FOLIOS),
            ours => (ours, huge_pages(&bind_and_touch)),
        };
        // Mode 0 may do without compaction.
        let what = format!("mode {mode:#x} must get as many huge pages as MPOL_BIND");
        assert_achievable(&what, both, |&(ours, bound)| ours >= bound || mode == ASYNC);
    }
}
