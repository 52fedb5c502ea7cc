// SPDX-License-Identifier: MIT OR Apache-2.0
//! `RANGES`: another process that exits or calls `exec` in mid-call.

use std::fs::File;
use std::thread;

use libc::ESRCH;
use support::call::{locations, Returned, SHARED, SYNC};
use support::process::become_nobody;
use support::wait_until;

use super::waiting::{Obstacle, Scene};
use crate::rig::check::assert_same;
use crate::rig::program::Program;
use crate::rig::ranges::{all, bytes, dry, everything, Call, Staged, PER_PAGE};
use crate::rig::region::{Kind, Region};
use crate::rig::sharer::Sharer;
use crate::rig::target::{leave_a_thread, locations_in, pidfd, state};
use crate::rig::threads::Watched;
use crate::rig::userfault::Trap;
use crate::rig::users::{set_thread_ids, NOBODY};
use crate::rig::{BATCH_MAX, FAR, HOME, NEAR, PEER, ROUND};

tests!(
    Core: [
        exit_while_the_call_reads_its_ranges,
        exec_while_the_call_reads_its_ranges,
        exec_is_noticed_within_one_batch,
    ],
    Slow: [exit_of_the_leader_is_noticed_within_one_batch],
);

/// The largest batch in another process.
const BATCH: usize = 512;

/// Makes the call as `user`, and runs `meanwhile` while it is stalled at its last range.
fn stalled<T>(staged: &Staged, user: u32, meanwhile: impl FnOnce() -> T) -> (Returned, T) {
    thread::scope(|scope| {
        let trap = Trap::set(&staged.array, staged.array.count() - 1);
        let caller = Watched::spawn(scope, || {
            set_thread_ids(user, user);
            staged.run()
        });
        trap.wait();
        let result = meanwhile();
        drop(trap);
        (caller.join(), result)
    })
}

/// A call that names everything: in its only range, in the last of many, or for a dry run.
fn call_on(process: &Sharer, shape: usize) -> (Staged, File) {
    let mut ranges = vec![dry(bytes(0, 1, PEER)); if shape == 1 { 4 * PER_PAGE } else { 0 }];
    ranges.push(if shape == 2 {
        dry(everything(PEER))
    } else {
        everything(PEER)
    });
    let descriptor = pidfd(process.pid());
    (Call::new(ranges, SYNC).of(&descriptor).stage(), descriptor)
}

fn await_exit(process: &Sharer) {
    process.let_go();
    wait_until("the leader has exited", || state(process.pid()) == "Z");
}

fn exit_while_the_call_reads_its_ranges() {
    for shape in 0..3 {
        for last in [|| (), leave_a_thread] {
            let process = Sharer::start(|| (), last);
            let (staged, _descriptor) = call_on(&process, shape);
            assert_eq!(
                stalled(&staged, 0, || await_exit(&process)).0,
                Err(ESRCH),
                "shape {shape}"
            );
        }
        // It has been waited for, too.
        let process = Sharer::start(|| (), || ());
        let (staged, _descriptor) = call_on(&process, shape);
        assert_eq!(
            stalled(&staged, 0, || process.finish()).0,
            Err(ESRCH),
            "shape {shape}"
        );
    }
}

/// The caller may have no right to the new program. An `exec` in a second thread changes the leader.
fn exec_while_the_call_reads_its_ranges() {
    for (shape, mode, in_a_thread) in [
        (0, Program::ORDINARY, false),
        (1, Program::SETUID_ROOT, false),
        (2, Program::SETUID_ROOT, false),
        (1, Program::ORDINARY, true),
    ] {
        let program = Program::with_mode(mode);
        let process = Sharer::start(become_nobody, || match in_a_thread {
            true => thread::scope(|scope| _ = scope.spawn(|| program.exec())),
            false => program.exec(),
        });
        let ((staged, descriptor), pid) = (call_on(&process, shape), process.pid());
        let (result, (pages, before)) = stalled(&staged, NOBODY, || {
            process.let_go();
            let pages = program.await_in(pid);
            let before = locations_in(pid, &pages);
            (pages, before)
        });
        assert_eq!(result, Err(ESRCH), "shape {shape}");
        assert_same(
            "the new program's pages",
            &locations_in(pid, &pages),
            &before,
        );

        // A new call moves the new program.
        assert!(Call::new([everything(PEER)], SYNC)
            .of(&descriptor)
            .make()
            .returned
            .is_ok());
        assert_ne!(locations_in(pid, &pages), before);
    }
}

/// A process maps a pool, and runs `last` while a call waits for a page ahead of it. The pool
/// outlives the process, and shows how much the call moves after that. `check` gets what `end` returned.
fn expect_prompt_end<T>(
    last: impl FnOnce(),
    end: impl FnOnce(&Sharer) -> T,
    check: impl FnOnce(libc::pid_t, T),
) {
    let (scene, pool) = (Scene::new(), Region::of(Kind::Tmpfs, ROUND + 2 * BATCH));
    let process = Sharer::start(
        || [&scene.blocked, &pool].into_iter().for_each(Region::touch),
        last,
    );
    let descriptor = pidfd(process.pid());
    let ranges = [all(&scene.blocked, NEAR), all(&pool, FAR), everything(PEER)];
    let call = Call::new(ranges, SYNC | SHARED)
        .of(&descriptor)
        .batch(BATCH_MAX);
    let left = || {
        locations(&pool.pages())
            .iter()
            .filter(|&&node| node == HOME)
            .count()
    };
    let ended = thread::scope(|scope| {
        let closed = scene.obstruct(scope, Obstacle::Writeback);
        let caller = Watched::spawn(scope, || call.make().returned);
        assert!(caller.waits_for_a_folio());
        let (ended, before) = (end(&process), left());
        assert!(before > BATCH, "only {before} pages were left");
        drop(closed);
        assert_eq!(caller.join(), Err(ESRCH));
        assert!(
            before - left() <= BATCH,
            "{} pages moved after the end",
            before - left()
        );
        ended
    });
    pool.assert_intact();
    check(process.pid(), ended);
}

fn exit_of_the_leader_is_noticed_within_one_batch() {
    expect_prompt_end(leave_a_thread, await_exit, |_, ()| ());
}

fn exec_is_noticed_within_one_batch() {
    let program = Program::with_mode(Program::ORDINARY);
    let exec = |process: &Sharer| {
        process.let_go();
        let pages = program.await_in(process.pid());
        (locations_in(process.pid(), &pages), pages)
    };
    expect_prompt_end(
        || program.exec(),
        exec,
        |pid, (before, pages)| {
            assert_same(
                "the new program's pages",
                &locations_in(pid, &pages),
                &before,
            );
        },
    );
}
