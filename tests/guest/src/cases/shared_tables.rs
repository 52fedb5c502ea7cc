// SPDX-License-Identifier: MIT OR Apache-2.0
//! A hugetlb pool of an aligned gibibyte, whose page table the processes share. Moving one of its
//! pages takes that table away from all of them but one.

use libc::{EACCES, ENOENT, EXDEV, MAP_FIXED_NOREPLACE, MAP_HUGETLB, MAP_NORESERVE, MAP_SHARED};
use support::call::{locations, move_pages2, ALL_MODES, POPULATE, SHARED, SYNC};
use support::pattern::Contents;
use support::PAGE;

use crate::rig::check::{assert_all, assert_report, expect_all};
use crate::rig::region::{Region, READ_WRITE};
use crate::rig::sharer::Sharer;
use crate::rig::users::as_nobody;
use crate::rig::{hugetlb_pools, FAR, HOME, NEAR, PEER, ROUND, SUBPAGES};

tests!(Core: [
    every_page_moves_whoever_keeps_the_table,
    long_request_outlasts_the_table,
    table_that_another_mover_took_is_found_again,
    holes_stay_holes_unless_populated,
    two_targets_in_one_page,
    page_named_through_two_mappings,
]);

/// The huge pages that are in use: more than a round's worth of base pages.
pub const USED: usize = ROUND / SUBPAGES + 2;

pub struct Pool(Region);

impl Pool {
    pub fn new() -> Self {
        let flags = MAP_SHARED | MAP_HUGETLB | MAP_NORESERVE | MAP_FIXED_NOREPLACE;
        let pool = Self(Region::map_near(
            0x2000_0000_0000,
            SUBPAGES * SUBPAGES,
            READ_WRITE,
            flags,
            None,
        ));
        (0..USED).for_each(|huge| pool.0.fill_page(huge * SUBPAGES));
        pool
    }

    pub fn heads(&self) -> Vec<usize> {
        Vec::from_iter((0..USED).map(|huge| self.0.page(huge * SUBPAGES)))
    }

    /// One fault maps all pages, which shows that the table is shared.
    pub fn join(&self) {
        self.0.read::<u8>(0);
        assert!(locations(&self.heads()).iter().all(|&node| node >= 0));
    }

    pub fn sharer(&self) -> Sharer {
        Sharer::start(|| self.join(), || self.assert_intact())
    }

    pub fn assert_intact(&self) {
        let contents = Vec::from_iter((0..USED).map(|huge| self.0.inspect(huge * SUBPAGES)));
        assert_all("contents", &contents, Contents::Pattern);
    }

    #[track_caller]
    fn send(&self, pages: &[usize], node: i32, mode: i32) {
        let nodes = vec![node; pages.len()];
        assert_report(
            &format!("mode {mode}"),
            &move_pages2(pages, &nodes, mode | SHARED, 0),
            &nodes,
        );
        assert_all("locations", &locations(pages), node);
    }
}

/// The last mapper in the reverse map keeps it, so the mover is first once and last once.
fn every_page_moves_whoever_keeps_the_table() {
    let _pools = hugetlb_pools(USED as u64);
    let pool = Pool::new();
    let tour = || {
        for (mode, node) in ALL_MODES.into_iter().zip([FAR, NEAR, PEER, HOME]) {
            let sharers = [pool.sharer(), pool.sharer()];
            pool.join();
            expect_all(&pool.heads(), node, mode, -EACCES);
            pool.send(&pool.heads(), node, mode);
            sharers.into_iter().for_each(Sharer::finish);
        }
    };
    tour();
    as_nobody(tour);
}

fn long_request_outlasts_the_table() {
    let _pools = hugetlb_pools(USED as u64);
    let pool = Pool::new();
    let sharer = pool.sharer();
    pool.send(&pool.0.pages()[..USED * SUBPAGES], FAR, SYNC);
    sharer.finish();
}

fn table_that_another_mover_took_is_found_again() {
    let _pools = hugetlb_pools(USED as u64);
    let pool = Pool::new();
    as_nobody(|| {
        // A fork leaves the child without the table, as such a move does.
        assert!(locations(&pool.heads()).iter().all(|&node| node < 0));
        assert_report(
            "no flag",
            &move_pages2(&pool.heads(), &[FAR; USED], SYNC, 0),
            &[-ENOENT; USED],
        );
        pool.send(&pool.heads(), FAR, SYNC);
    });
    pool.assert_intact();
}

fn holes_stay_holes_unless_populated() {
    let pools = hugetlb_pools(USED as u64 + 1);
    let pool = Pool::new();
    let _sharer = pool.sharer();
    let pages = [pool.0.page(0), pool.0.page(USED * SUBPAGES)];
    assert_report(
        "a hole",
        &move_pages2(&pages, &[FAR; 2], SYNC | SHARED, 0),
        &[FAR, -ENOENT],
    );
    assert_eq!(pools[FAR as usize].free(), USED as u64);
    pool.send(&pages, NEAR, SYNC | POPULATE);
}

fn page_named_through_two_mappings() {
    let (_pools, pages) = (hugetlb_pools(1), SUBPAGES * SUBPAGES);
    let file = support::memfd::create(pages * PAGE, libc::MFD_HUGETLB);
    let flags = MAP_SHARED | MAP_NORESERVE | MAP_FIXED_NOREPLACE;
    let views = [0x2000_0000_0000, 0x2100_0000_0000]
        .map(|address| Region::map_near(address, pages, READ_WRITE, flags, Some(&file)));
    for (node, [first, second]) in [(FAR, [0, 1]), (NEAR, [1, 0])] {
        views.iter().for_each(|view| view.write(0, 1u8));
        let pages = [views[first].page(0), views[second].page(0)];
        assert_report(
            "aliases",
            &move_pages2(&pages, &[node; 2], SYNC | SHARED, 0),
            &[node; 2],
        );
        assert_all("locations", &locations(&pages), node);
    }
}

fn two_targets_in_one_page() {
    let _pools = hugetlb_pools(USED as u64);
    let pool = Pool::new();
    let sharer = pool.sharer();
    let pages = Vec::from_iter(
        pool.heads()
            .into_iter()
            .flat_map(|head| [head, head + PAGE]),
    );
    let outcome = move_pages2(&pages, &[NEAR, FAR].repeat(USED), SYNC | SHARED, 0);
    assert_report("pairs", &outcome, &[-EXDEV, FAR].repeat(USED));
    assert_all("locations", &locations(&pages), FAR);
    sharer.finish();
}
