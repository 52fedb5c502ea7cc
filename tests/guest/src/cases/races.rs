// SPDX-License-Identifier: MIT OR Apache-2.0
//! Pages that another CPU has just used, or is using.

use std::io::{Read, Write};
use std::sync::atomic::{AtomicU64, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use libc::{EACCES, EBUSY, ENOMEM};
use support::call::{locations, move_pages2, ALL_MODES, ASYNC, COPYING_MODES, SYNC, SYNC_NO_COPY};
use support::cgroup::Cgroup;
use support::pattern::Contents;
use support::process::Child;
use support::{succeed, wait_until, PAGE};

use super::arrays::interrupted;
use crate::rig::arrays::{Array, Arrays};
use crate::rig::build::may_discard;
use crate::rig::check::{
    assert_achievable, assert_report, assert_same, assert_true_report, expect_moved, expect_true,
};
use crate::rig::counters::Counters;
use crate::rig::frame::{self, Flag};
use crate::rig::region::{Kind, Region};
use crate::rig::threads::{beside, on_other_cpu, Seat};
use crate::rig::{hugetlb_pools, Random, FAR, HOME, NEAR, PEER, ROUND};

tests!(Core: [
    page_just_faulted_on_this_cpu_moves,
    page_just_faulted_on_another_cpu_moves,
    page_faulted_on_another_cpu_in_mid_call_moves,
    page_just_advised_on_another_cpu_moves,
    page_just_moved_on_another_cpu_moves,
    no_write_is_lost,
    shuffled_pages_that_are_held_in_mid_call_hold_up_no_other,
    two_waiting_callers_both_succeed,
    fork_during_a_copying_move,
    fork_during_a_move_without_copy,
    cpuset_loses_and_regains_the_target,
]);

/// Few enough pages to stay in a CPU's batch, off the LRU lists.
const FEW: usize = 5;

/// Moves pages that may be in another CPU's batch. Mode 0 gives that CPU 50 ms, which a busy host can
/// overrun. It may fail only then, and gets further tries.
#[track_caller]
fn expect_drained_and_moved(pages: &[usize], node: i32, mode: i32) {
    if mode != ASYNC {
        return expect_moved(pages, node, mode);
    }
    let nodes = vec![node; pages.len()];
    let arrived = || {
        let (before, start) = (locations(pages), Instant::now());
        let outcome = move_pages2(pages, &nodes, ASYNC, 0);
        let reasons = excuses(start);
        assert_true_report("mode 0", pages, &nodes, &before, &outcome, reasons);
        outcome.status == nodes
    };
    assert_achievable("the pages must move", arrived, |&all| all);
}

/// Why an entry may have failed in a mode 0 call that began at `start` and needed a drain.
fn excuses(start: Instant) -> &'static [i32] {
    match start.elapsed() > Duration::from_millis(40) {
        true => &[EBUSY],
        false => &[],
    }
}

fn fresh_pages_move(fault_in: fn(&Region)) {
    for mode in ALL_MODES {
        for flags in [libc::MAP_PRIVATE, libc::MAP_SHARED] {
            wait_until("a move has met pages that are off the LRU", || {
                let region = Region::map(FEW, flags, None);
                fault_in(&region);
                let off_lru = frame::test(&region.pages(), Flag::Lru).contains(&false);
                expect_drained_and_moved(&region.pages(), FAR, mode);
                region.assert_sound(mode);
                off_lru
            });
        }
    }
}

fn page_just_faulted_on_this_cpu_moves() {
    fresh_pages_move(Region::fill);
}

fn page_just_faulted_on_another_cpu_moves() {
    fresh_pages_move(|region| on_other_cpu(|| region.fill()));
}

/// The first round makes the kernel drain every CPU in vain, and must not be the last to do so.
fn page_faulted_on_another_cpu_in_mid_call_moves() {
    let (busy, placed) = (Region::small(1), Region::small(1));
    let _held = busy.hold_in_a_pipe(0);
    wait_until("a move has met pages that are off the LRU", || {
        let late = Region::untouched(FEW);
        let pages = [busy.pages(), vec![placed.page(0); ROUND - 1], late.pages()].concat();
        let mut nodes = [vec![FAR], vec![HOME; ROUND - 1], vec![FAR; FEW]].concat();
        let arrays = Arrays::new(&pages, &nodes);
        let (mut off_lru, start) = (false, Instant::now());
        let result = interrupted(&arrays, ASYNC, Array::Status, 0, |_| {
            on_other_cpu(|| late.fill());
            off_lru = frame::test(&late.pages(), Flag::Lru).contains(&false);
        });
        nodes[0] = -EBUSY;
        if excuses(start).contains(&-arrays.status()[ROUND]) {
            return false;
        }
        assert_report("late pages", &arrays.outcome(result), &nodes);
        late.assert_on(FAR);
        late.assert_intact();
        off_lru
    });
}

/// Each of these leaves the pages in another of that CPU's batches, with a reference.
fn page_just_advised_on_another_cpu_moves() {
    for mode in ALL_MODES {
        for (call, argument) in [
            (libc::SYS_madvise, libc::MADV_FREE),
            (libc::SYS_madvise, libc::MADV_COLD),
            (libc::SYS_mlock, 0),
        ] {
            let region = Region::small(FEW);
            frame::drain();
            succeed(
                "advice",
                on_other_cpu(|| region.on_range(call, 0..FEW, argument)),
            );
            expect_drained_and_moved(&region.pages(), FAR, mode);
            region.assert_sound(mode);
        }
    }
}

fn page_just_moved_on_another_cpu_moves() {
    for kind in [Kind::Small, Kind::Tmpfs] {
        let region = Region::of(kind, FEW);
        for mode in ALL_MODES {
            on_other_cpu(|| expect_drained_and_moved(&region.pages(), NEAR, mode));
            expect_drained_and_moved(&region.pages(), FAR, mode);
            region.assert_sound(mode);
        }
    }
}

fn no_write_is_lost() {
    let _pools = hugetlb_pools(1);
    for (kind, folios, moves) in [
        (Kind::Small, 64, 30),
        (Kind::Tmpfs, 64, 30),
        (Kind::Thp, 1, 9),
        (Kind::Hugetlb, 1, 9),
    ] {
        let region = Region::of(kind, folios);
        let counters = Counters::new(&region);
        let sweep = || counters.sweep();
        let mut moved = 0;
        beside(Seat::OtherCpu, sweep, || {
            for turn in 0..moves {
                let (mode, node) = (COPYING_MODES[turn % 3], [NEAR, FAR][turn % 2]);
                // The writer's fault may hold a page for a moment.
                let status =
                    expect_true(&region.pages(), &vec![node; region.count()], mode, &[EBUSY]);
                moved += status.iter().filter(|&&status| status == node).count();
                let seen = counters.sweeps();
                wait_until("the writer has gone on", || counters.sweeps() > seen + 1);
            }
        });
        assert!(
            moved > moves * region.count() / 2,
            "{kind:?}: only {moved} entries succeeded"
        );
        counters.assert_complete(&format!("{kind:?}: counters"));
    }
}

/// The kernel takes shuffled pages out of order, so one that it must try again may come after many
/// that it has yet to look at.
fn shuffled_pages_that_are_held_in_mid_call_hold_up_no_other() {
    let (region, mut random) = (Region::small(2048), Random(1));
    let mut pages = Vec::from_iter(region.pages().into_iter().step_by(4));
    // Odd while a call is in progress.
    let (turn, mut holder) = (AtomicU64::new(0), Random(2));
    let hold = || {
        let call = turn.load(Ordering::SeqCst);
        if call % 2 == 1 {
            (0..holder.below(20_000)).for_each(|step| _ = std::hint::black_box(step));
            let _held = [(); 6].map(|()| region.hold_in_a_pipe(4 * holder.below(512)));
            while turn.load(Ordering::SeqCst) == call {
                std::hint::spin_loop();
            }
        }
    };
    beside(Seat::OtherCpu, hold, || {
        for node in [NEAR, FAR].repeat(40) {
            random.shuffle(&mut pages);
            let (nodes, before) = (vec![node; pages.len()], locations(&pages));
            turn.fetch_add(1, Ordering::SeqCst);
            let outcome = move_pages2(&pages, &nodes, ASYNC, 128);
            turn.fetch_add(1, Ordering::SeqCst);
            assert_true_report("a move", &pages, &nodes, &before, &outcome, &[EBUSY]);
        }
    });
    region.assert_intact();
}

fn two_waiting_callers_both_succeed() {
    for kind in [Kind::Small, Kind::Tmpfs] {
        let region = Region::of(kind, 256);
        let pages = region.pages();
        let run = |node| {
            (0..12).for_each(|_| {
                assert_report(
                    "a contended move",
                    &move_pages2(&pages, &[node; 256], SYNC, 32),
                    &[node; 256],
                )
            })
        };
        thread::scope(|scope| {
            scope.spawn(|| on_other_cpu(|| run(NEAR)));
            run(FAR);
        });
        assert!(locations(&pages)
            .iter()
            .all(|node| [NEAR, FAR].contains(node)));
        region.assert_intact();
    }
}

/// Forks once the call has reached page `trigger`, and returns whether the fork fell inside it.
///
/// Whatever the child inherits must be what the parent ends up with, and must never change.
fn race_with_fork(kind: Kind, folios: usize, mode: i32, trigger: usize) -> bool {
    let region = Region::of(kind, folios);
    let (pages, nodes) = (region.pages(), vec![FAR; region.count()]);
    let (mut from_parent, mut to_child) = os_pipe::pipe().unwrap();
    let (outcome, child) = thread::scope(|scope| {
        let caller = scope.spawn(|| on_other_cpu(|| move_pages2(&pages, &nodes, mode, 16)));
        while locations(&pages[trigger..=trigger]) == [HOME] && !caller.is_finished() {
            thread::yield_now();
        }
        let child = Child::fork(|| {
            let inherited = region.contents();
            let mut parents = vec![0; region.count()];
            from_parent.read_exact(&mut parents).unwrap();
            assert_same("the child's pages, later", &region.contents(), &inherited);
            assert_same(
                "the child's pages, beside the parent's",
                &codes(&inherited),
                &parents,
            );
        });
        (caller.join().unwrap(), child)
    });
    assert_true_report(
        "a move beside fork",
        &pages,
        &nodes,
        &vec![HOME; pages.len()],
        &outcome,
        &[EACCES, EBUSY],
    );
    let contents = region.contents();
    for (&found, &status) in contents.iter().zip(&outcome.status) {
        let may_be_zero = may_discard(mode) && status == FAR;
        assert!(
            found == Contents::Pattern || (found == Contents::Zeroes && may_be_zero),
            "{found:?} with status {status}"
        );
    }
    (0..region.count()).for_each(|index| region.write(index * PAGE, 7u64));
    to_child.write_all(&codes(&contents)).unwrap();
    child.join();
    outcome.status.contains(&FAR) && outcome.status.contains(&-EACCES)
}

fn codes(contents: &[Contents]) -> Vec<u8> {
    contents.iter().map(|&contents| contents as u8).collect()
}

fn fork_during_a_move(mode: i32) {
    for (kind, folios, races) in [(Kind::Small, 1024, 4), (Kind::Thp, 6, 2)] {
        for race in 0..races {
            wait_until("a fork falls inside the call", || {
                race_with_fork(kind, folios, mode, race * 37)
            });
        }
    }
}

fn fork_during_a_copying_move() {
    fork_during_a_move(ASYNC);
}

fn fork_during_a_move_without_copy() {
    fork_during_a_move(SYNC_NO_COPY);
}

/// The cpuset may change at any point of a bulk allocation. The kernel then moves pages too.
fn cpuset_loses_and_regains_the_target() {
    const FLIPS: u64 = 40;
    let (group, region) = (Cgroup::new("cpuset"), Region::small(8));
    let (pages, flips) = (region.pages(), AtomicU64::new(0));
    group.enter();
    let flip = || {
        group.allow_nodes(&[HOME, PEER, NEAR]);
        group.allow_nodes(&[HOME, PEER, NEAR, FAR]);
        thread::sleep(Duration::from_millis(1));
        flips.fetch_add(1, Ordering::Relaxed);
    };
    let (mut arrived, mut refused) = (false, false);
    beside(Seat::OtherCpu, flip, || {
        wait_until("calls have met the cpuset both ways", || {
            for node in [FAR, NEAR].repeat(20) {
                let outcome = move_pages2(&pages, &[node; 8], ASYNC, 2);
                let due = |&status: &i32| match [EACCES, EBUSY, ENOMEM].contains(&-status) {
                    true => status,
                    false => node,
                };
                let due = Vec::from_iter(outcome.status.iter().map(due));
                assert_report("a changing cpuset", &outcome, &due);
                arrived |= due.contains(&FAR);
                refused |= due.contains(&-EACCES);
            }
            arrived && refused && flips.load(Ordering::Relaxed) >= FLIPS
        })
    });
    region.assert_intact();
}
