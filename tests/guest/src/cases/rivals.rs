// SPDX-License-Identifier: MIT OR Apache-2.0
//! Two threads that move the same folio, each in another way. A fault here crashes the kernel.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use libc::EBUSY;
use support::call::{move_pages2, ASYNC, LIVE, SYNC, SYNC_NO_COPY};
use support::hugetlb::Pool;
use support::process::{become_nobody, Child};

use crate::rig::check::{assert_allowed, expect_moved};
use crate::rig::region::{Kind, Region};
use crate::rig::threads::{beside, Seat};
use crate::rig::{FAR, HOME, NEAR, PEER};

tests!(Core: [for_a_hugetlb_page, for_a_transparent_huge_page, for_smaller_folios]);

/// The modes of the two threads, and how many times as long as the other pairs they compete.
const PAIRS: [(i32, i32, usize); 4] = [
    (SYNC_NO_COPY, SYNC, 4),
    (SYNC_NO_COPY | LIVE, SYNC, 1),
    (SYNC | LIVE, ASYNC, 1),
    (SYNC_NO_COPY, SYNC | LIVE, 1),
];

/// Sends the folio to the node of this `turn`, and returns whether it got there.
fn send_round(pages: &[usize], mode: i32, turn: usize) -> bool {
    let nodes = vec![[PEER, NEAR, HOME][turn % 3]; pages.len()];
    let outcome = move_pages2(pages, &nodes, mode, 0);
    assert_allowed(&format!("mode {mode:#x}"), &outcome, &nodes, &[EBUSY]);
    outcome.status == nodes
}

/// Without privileges, the threads go on until each has had its way `moves` times.
fn compete(kind: Kind, moves: usize) {
    Child::fork(|| {
        let region = Region::of(kind, 1);
        become_nobody();
        compete_for(&region, kind, moves);
    })
    .join();
}

fn compete_for(region: &Region, kind: Kind, moves: usize) {
    let pages = match kind {
        Kind::Hugetlb => vec![region.page(0)],
        _ => region.pages(),
    };
    for (mode, rivals_mode, weight) in PAIRS {
        let (theirs, mut their_turns) = (AtomicUsize::new(0), 1..);
        let rival = || {
            let arrived = send_round(&pages, rivals_mode, their_turns.next().unwrap());
            theirs.fetch_add(arrived.into(), SeqCst);
        };
        beside(Seat::OtherCpu, rival, || {
            let (mut ours, mut turns) = (0, 0..);
            while ours.min(theirs.load(SeqCst)) < moves * weight {
                // Mode 3 clears only what is writable just then.
                region.fill_page(0);
                ours += usize::from(send_round(&pages, mode, turns.next().unwrap()));
            }
        });
        region.fill();
        expect_moved(&pages, FAR, SYNC);
        region.assert_intact();
    }
}

/// With one page in the pools, each move makes a surplus page and frees another, which takes long.
fn for_a_hugetlb_page() {
    let pools =
        [(HOME, 1), (PEER, 0), (NEAR, 0), (FAR, 0)].map(|(node, pages)| Pool::new(node, pages));
    compete(Kind::Hugetlb, 30);
    let sizes = [Pool::total, Pool::free].map(|size| pools.iter().map(size).sum::<u64>());
    assert_eq!(sizes, [1, 1], "pages in the pools, and unused ones");
}

fn for_a_transparent_huge_page() {
    compete(Kind::Thp, 3);
}

fn for_smaller_folios() {
    for kind in [Kind::Small, Kind::Mthp] {
        compete(kind, 6);
    }
}
