// SPDX-License-Identifier: MIT OR Apache-2.0
//! `RANGES`: pages that can't move count as failed, and stop no others.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::thread;
use std::time::Instant;

use libc::{EACCES, EBUSY, EFAULT, ENOMEM};
use support::call::{move_pages, ASYNC, SHARED, SYNC};
use support::pin::Pin;
use support::process::Child;
use support::{wait_until, PAGE};

use super::unlisted::{io_uring_page, stock_status};
use super::waiting::{Obstacle, Scene};
use crate::rig::audit::{assert_outputs, expect_arrival, Audit};
use crate::rig::full::FullNode;
use crate::rig::obstacles::while_isolated;
use crate::rig::ranges::{all, dry, part, Call};
use crate::rig::region::{Kind, Region};
use crate::rig::sharer::Sharer;
use crate::rig::threads::{beside, Seat, Watched};
use crate::rig::victim::sleeps_in_the_call;
use crate::rig::{hugetlb_pools, outsider, FAR, HOME, NEAR, PEER};

tests!(
    Core: [
        pinned_pages_are_ebusy,
        shared_pages_need_the_flag,
        any_other_cause_is_reported_before_eacces,
        full_target_is_enomem,
        special_page_fails_as_in_an_array,
        isolated_page_is_ebusy,
        pages_that_another_task_migrates_are_counted,
    ],
    Slow: [mode_says_whether_a_range_waits],
);

fn pinned_pages_are_ebusy() {
    let _pools = hugetlb_pools(3);
    for kind in [
        Kind::Small,
        Kind::Tmpfs,
        Kind::Mthp,
        Kind::Thp,
        Kind::Hugetlb,
    ] {
        let (region, other, size) = (Region::of(kind, 3), Region::small(1), kind.pages());
        let _pin = Pin::new(region.page(size), PAGE);
        for (mode, node) in [(ASYNC, NEAR), (SYNC, FAR)] {
            let call = Call::new([all(&region, node), all(&other, node)], mode);
            let report = Audit::of(&[&region, &other]).make(&call, &[EBUSY]);
            assert_eq!(
                report.counts(),
                [[2 * size, 0, size], [1, 0, 0]],
                "{kind:?}"
            );
        }
        // Only the pages inside the range fail, and one that is in place doesn't.
        for (node, counts) in [(FAR, [0, 0, 1]), (HOME, [0, 1, 0])] {
            let call = Call::new([part(&region, size..size + 1, node)], SYNC);
            assert_eq!(Audit::of(&[&region]).make(&call, &[EBUSY]).total(), counts);
        }
        region.assert_intact();
    }
}

fn shared_pages_need_the_flag() {
    let _pools = hugetlb_pools(1);
    for (kind, folios) in [
        (Kind::Small, 9),
        (Kind::Tmpfs, 9),
        (Kind::Thp, 1),
        (Kind::Hugetlb, 1),
    ] {
        let region = Region::of(kind, folios);
        let (sharer, pages) = (Sharer::of(&region), region.count());
        for (range, counts) in [
            (all(&region, FAR), [0, 0, pages]),
            (all(&region, HOME), [0, pages, 0]),
            (dry(all(&region, FAR)), [pages, 0, 0]),
        ] {
            let report = Audit::of(&[&region]).make(&Call::new([range], SYNC), &[EACCES]);
            assert_eq!(report.total(), counts, "{kind:?}");
        }
        expect_arrival(&region, FAR, SYNC | SHARED);
        sharer.finish();
    }
}

/// Nearly every process has shared pages, so they must not hide another failure.
fn any_other_cause_is_reported_before_eacces() {
    for own in 0..3 {
        let region = Region::small(3);
        let _child = Child::idle();
        region.fill_page(own);
        let _pin = Pin::new(region.page(own), PAGE);
        let report = Audit::of(&[&region]).make(&Call::new([all(&region, FAR)], SYNC), &[EBUSY]);
        assert_eq!(report.total(), [0, 0, 3]);
    }
}

fn full_target_is_enomem() {
    let full = FullNode::new();
    for (kind, folios, mode) in [
        (Kind::Small, 600, ASYNC),
        (Kind::Tmpfs, 600, SYNC),
        (Kind::Thp, 3, SYNC),
    ] {
        full.assert_refuses(mode, || {
            let (region, other) = (Region::of(kind, folios), Region::small(20));
            let call = Call::new([all(&region, FAR), all(&other, NEAR)], mode);
            let report = Audit::of(&[&region, &other]).make(&call, &[ENOMEM]);
            let [moved, _, failed] = report.counts()[0];
            assert_eq!(moved + failed, region.count(), "{kind:?}");
            other.assert_on(NEAR);
            region.assert_intact();
            report.errors()
        });
    }
    full.assert_nobody_killed();
}

/// Some kernels map such a ring in a way that can't migrate at all.
fn special_page_fails_as_in_an_array() {
    let ring = io_uring_page();
    let (failed, error) = match stock_status(ring.page(0), FAR) {
        status if status == -EFAULT => (0, 0),
        status => (1, status),
    };
    let call = Call::new([all(&ring, FAR)], SYNC);
    assert_outputs(&call, &call.make(), &[[0, 0, failed]], &[error]);
}

fn isolated_page_is_ebusy() {
    let region = Region::small(3);
    let call = Call::new([all(&region, FAR)], ASYNC);
    let report = while_isolated(region.page(1), || {
        Audit::of(&[&region]).make(&call, &[EBUSY])
    });
    assert_eq!(report.total(), [2, 0, 1]);
}

fn mode_says_whether_a_range_waits() {
    let scene = Scene::new();
    for (obstacle, last) in [(Obstacle::Writeback, FAR), (Obstacle::Migration, HOME)] {
        let call = |node, mode| Call::new([all(&scene.blocked, node)], mode);
        let (report, time) = thread::scope(|scope| {
            let closed = scene.obstruct(scope, obstacle);
            let report = Audit::of(&[&scene.blocked]).make(&call(PEER, ASYNC), &[EBUSY]);
            assert_eq!(report.total(), [0, 0, 1]);

            let start = Instant::now();
            let caller = Watched::spawn(scope, move || (call(last, SYNC).make(), start.elapsed()));
            wait_until("the call sleeps or ends", || {
                caller.is_finished() || sleeps_in_the_call(outsider::pid().unwrap_or(caller.id))
            });
            drop(closed);
            caller.join()
        });
        // The wait for a page that is off the LRU ends after a second or two.
        let gave_up =
            obstacle == Obstacle::Migration && time.as_secs() >= 1 && report.errors() == [-EBUSY];
        let (counts, node) = if gave_up {
            ([0, 0, 1], NEAR)
        } else {
            ([1, 0, 0], last)
        };
        assert_eq!(report.total(), counts, "after {time:?}: {report:?}");
        scene.blocked.assert_on(node);
        scene.settle();
    }
    scene.assert_sound(SYNC);
}

/// Such a page is in no page table for a moment, but it is not absent.
fn pages_that_another_task_migrates_are_counted() {
    let _pools = hugetlb_pools(2);
    for (kind, folios) in [(Kind::Small, 256), (Kind::Thp, 1), (Kind::Hugetlb, 1)] {
        let (region, turns) = (Region::of(kind, folios), AtomicUsize::new(0));
        let heads = Vec::from_iter(region.pages().into_iter().step_by(kind.pages()));
        let rival = || {
            let node = [NEAR, PEER][turns.fetch_add(1, SeqCst) % 2];
            move_pages(&heads, &vec![node; folios]);
        };
        beside(Seat::OtherCpu, rival, || {
            let mut met = 0;
            wait_until("calls have met the rival's", || {
                for mode in [ASYNC, SYNC] {
                    let report = Call::new([all(&region, FAR)], mode).make();
                    let total: usize = report.total().iter().sum();
                    assert_eq!(total, region.count(), "{kind:?}, mode {mode}: {report:?}");
                    assert!([0, -EBUSY].contains(&report.errors()[0]), "{report:?}");
                    met += usize::from(report.errors() != [0]);
                }
                met >= 4
            });
        });
        region.assert_intact();
    }
}
