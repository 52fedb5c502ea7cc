// SPDX-License-Identifier: MIT OR Apache-2.0
//! `RANGES` in a hugetlb pool whose page table the processes share. The first move takes that table
//! away from all of them but one.

use std::os::fd::AsRawFd;

use libc::{ENOENT, MAP_FIXED_NOREPLACE, MAP_NORESERVE, MAP_SHARED};
use support::call::{locations, SHARED, SYNC};
use support::{memfd, succeed, HUGE_PAGE, PAGE};

use super::shared_tables::{Pool, USED};
use crate::rig::audit::assert_outputs;
use crate::rig::check::assert_all;
use crate::rig::ranges::{all, bytes, Call};
use crate::rig::region::{Region, READ_WRITE};
use crate::rig::sharer::Sharer;
use crate::rig::{hugetlb_pools, outsider, FAR, HOME, NEAR, SUBPAGES};

tests!(Core: [every_page_moves, holes_hide_no_page]);

const GIBIBYTE: usize = 1 << 30;

fn every_page_moves() {
    let _pools = hugetlb_pools(USED as u64);
    let pool = Pool::new();
    for node in [FAR, NEAR] {
        let sharers = [pool.sharer(), pool.sharer()];
        pool.join();
        let call = Call::new([bytes(pool.heads()[0], GIBIBYTE, node)], SYNC | SHARED);
        assert_outputs(&call, &call.make(), &[[USED * SUBPAGES, 0, 0]], &[0]);
        pool.assert_intact();
        assert_all("locations", &locations(&pool.heads()), node);
        sharers.into_iter().for_each(Sharer::finish);
    }
}

/// The file has its huge pages 1, 3 and 5, and nobody maps the last. Only a fault could move that.
fn holes_hide_no_page() {
    let (_pools, file) = (hugetlb_pools(3), memfd::create(GIBIBYTE, libc::MFD_HUGETLB));
    let flags = MAP_SHARED | MAP_NORESERVE | MAP_FIXED_NOREPLACE;
    let pool = Region::map_near(
        0x2000_0000_0000,
        GIBIBYTE / PAGE,
        READ_WRITE,
        flags,
        Some(&file),
    );
    let heads = [1, 3, 5].map(|huge| huge * SUBPAGES);
    // SAFETY: the call touches no memory.
    succeed("fallocate", unsafe {
        libc::fallocate(file.as_raw_fd(), 0, 5 * HUGE_PAGE as i64, HUGE_PAGE as i64)
    });
    let use_two = || {
        heads[..2]
            .iter()
            .for_each(|&head| pool.write(head * PAGE, 7u8))
    };
    let _sharer = Sharer::start(use_two, || ());

    let (counts, error, last) = match outsider::pid() {
        None => ([3 * SUBPAGES, 0, 0], 0, FAR),
        Some(_) => ([2 * SUBPAGES, 0, SUBPAGES], -ENOENT, HOME),
    };
    let call = Call::new([all(&pool, FAR)], SYNC | SHARED);
    assert_outputs(&call, &call.make(), &[counts], &[error]);
    // Mapped or not, it is in place where it is.
    let again = Call::new([bytes(pool.page(heads[2]), HUGE_PAGE, last)], SYNC | SHARED);
    assert_outputs(&again, &again.make(), &[[0, SUBPAGES, 0]], &[0]);
    assert_eq!(heads.map(|head| pool.read::<u8>(head * PAGE)), [7, 7, 0]);
    assert_eq!(
        locations(&heads.map(|head| pool.page(head))),
        [FAR, FAR, last]
    );
}
