// SPDX-License-Identifier: MIT OR Apache-2.0
//! A memory block goes offline while pages move into it and out of it.

use std::thread;
use std::time::Duration;

use libc::EBUSY;
use support::call::{move_pages2, ASYNC, SYNC, SYNC_NO_COPY};
use support::hugetlb::Pool;
use support::offline::Block;

use crate::rig::check::{assert_allowed, expect_moved};
use crate::rig::frame;
use crate::rig::region::{pages_of, Kind, Region};
use crate::rig::{hugetlb_pools, FAR, HOME, NEAR};

tests!(Core: [block_goes_offline_under_moving_pages]);

/// Only there to end a hang.
const LIMIT: Duration = Duration::from_secs(60);

fn block_goes_offline_under_moving_pages() {
    let block = Block::movable(NEAR);
    // The pool of the block's node stays empty, so that its hugetlb page is made in the block each time.
    let _pools = hugetlb_pools(0);
    let _home = Pool::new(HOME, 1);
    let kinds = [
        (Kind::Small, 256),
        (Kind::Tmpfs, 256),
        (Kind::Mthp, 8),
        (Kind::Thp, 1),
        (Kind::Hugetlb, 1),
    ];
    let regions = kinds.map(|(kind, folios)| Region::of(kind, folios));
    let pages = pages_of(&regions.each_ref());
    let in_the_block = || {
        let (frames, inside) = (frame::numbers(&pages), block.frames());
        frames.iter().filter(|frame| inside.contains(frame)).count()
    };
    for (mode, first) in [ASYNC, SYNC, SYNC_NO_COPY]
        .into_iter()
        .flat_map(|mode| [(mode, 0), (mode, 1)])
    {
        let what = format!("mode {mode}");
        expect_moved(&pages, FAR, SYNC);
        expect_moved(&pages, NEAR, SYNC);
        assert!(
            in_the_block() > pages.len() / 2,
            "the pages missed the block"
        );
        // The kernel finds either all regions there, or every other one on its way in.
        let targets = |turn: usize| {
            let nodes = regions.iter().enumerate().map(|(index, region)| {
                vec![[FAR, NEAR][(turn + index * first) % 2]; region.count()]
            });
            Vec::from_iter(nodes.flatten())
        };
        thread::scope(|scope| {
            let offliner = scope.spawn(|| {
                numa::pin_thread(1).unwrap();
                block.offline(LIMIT)
            });
            for nodes in (0..).map(targets) {
                // The kernel may take a page further at once, so no query can confirm its status.
                assert_allowed(
                    &what,
                    &move_pages2(&pages, &nodes, mode, 0),
                    &nodes,
                    &[EBUSY],
                );
                if offliner.is_finished() {
                    break;
                }
            }
            // Linux gives up at a hugetlb page that any move has allocated and not yet mapped.
            match offliner.join().unwrap() {
                Err(error) if error.raw_os_error() == Some(EBUSY) => block.offline(LIMIT),
                result => result,
            }
            .expect("the block goes offline");
        });
        assert_eq!(in_the_block(), 0, "{what}: pages in the offline block");
        regions.iter().for_each(|region| region.assert_sound(mode));
        expect_moved(&pages, NEAR, SYNC);
        assert_eq!(
            in_the_block(),
            0,
            "{what}: pages moved into the offline block"
        );
        block.online();
    }
    regions.iter().for_each(Region::assert_intact);
}
