// SPDX-License-Identifier: MIT OR Apache-2.0
//! `RANGES`: what a descriptor may stand for.

use std::fs::File;
use std::sync::mpsc;

use libc::{EBADF, EINVAL, EPERM, ESRCH};
use support::call::{kernel_version, POPULATE, SYNC, SYNC_NO_COPY};
use support::process::thread_id;
use support::{knob, wait_until};

use crate::rig::audit::expect_counts;
use crate::rig::ranges::{all, dry, everything, Call, RANGES};
use crate::rig::region::Region;
use crate::rig::target::{leave_a_thread, move_pages_in, pidfd, pidfd_with, state, Target};
use crate::rig::userfault::Trap;
use crate::rig::users::{set_thread_ids, NOBODY};
use crate::rig::victim::Victim;
use crate::rig::{FAR, HOME, NEAR};

tests!(Core: [
    own_pidfd_is_the_same_as_none,
    thread_pidfd_must_be_the_leaders,
    sibling_in_the_same_address_space_is_another_process,
    other_descriptors_are_ebadf,
    kernel_thread_is_einval,
    process_whose_leader_has_exited_is_esrch,
]);

/// A move and a dry run must both give `errno`.
#[track_caller]
fn expect_error(descriptor: &impl std::os::fd::AsRawFd, errno: i32) {
    let region = Region::small(1);
    for range in [all(&region, FAR), dry(everything(FAR))] {
        assert_eq!(
            Call::new([range], SYNC).of(descriptor).make().returned,
            Err(errno)
        );
    }
    region.assert_on(HOME);
}

fn own_pidfd_is_the_same_as_none() {
    let own = pidfd(std::process::id() as i32);
    let check = || {
        let region = Region::untouched(4);
        let call = |node, mode| Call::new([all(&region, node)], mode).of(&own);
        expect_counts(&[&region], &call(NEAR, SYNC | POPULATE), &[[4, 0, 0]]);
        region.fill();
        expect_counts(&[&region], &call(FAR, SYNC_NO_COPY), &[[4, 0, 0]]);
        region.assert_discarded();
    };
    check();
    std::thread::scope(|scope| {
        scope.spawn(check);
        // This thread may not trace the leader, but needs no right to.
        scope.spawn(|| {
            set_thread_ids(NOBODY, NOBODY);
            check();
        });
    });
}

fn thread_pidfd_must_be_the_leaders() {
    const PIDFD_THREAD: i32 = libc::O_EXCL;
    let mut target = Target::start(|| {
        _ = std::thread::spawn(|| loop {
            std::thread::park()
        })
    });
    if kernel_version() < (6, 9) {
        return assert_eq!(pidfd_with(target.pid, PIDFD_THREAD).unwrap_err(), EINVAL);
    }
    let threads = std::fs::read_dir(format!("/proc/{}/task", target.pid)).unwrap();
    let name = threads.last().unwrap().unwrap().file_name();
    let second = name.to_str().unwrap().parse().unwrap();
    target.pidfd = pidfd_with(second, PIDFD_THREAD).unwrap();
    assert_eq!(target.call(FAR).make().returned, Err(ESRCH));
    target.assert_on(HOME);
    target.pidfd = pidfd_with(target.pid, PIDFD_THREAD).unwrap();
    target.expect_arrival(FAR, 0);

    let own_thread = || expect_error(&pidfd_with(thread_id(), PIDFD_THREAD).unwrap(), ESRCH);
    std::thread::spawn(own_thread).join().unwrap();
}

fn sibling_in_the_same_address_space_is_another_process() {
    let (region, stall) = (Region::small(4), Call::new([everything(-1)], SYNC).stage());
    let trap = Trap::set(&stall.array, 0);
    let sibling = Victim::start(1, stall.arguments(), RANGES, 0);
    trap.wait();
    let descriptor = pidfd(sibling.pid);
    let call = |node, mode| Call::new([all(&region, node)], mode).of(&descriptor);
    for mode in [SYNC_NO_COPY, SYNC | POPULATE] {
        assert_eq!(call(NEAR, mode).make().returned, Err(EINVAL));
    }
    expect_counts(&[&region], &call(FAR, SYNC), &[[4, 0, 0]]);

    let (sender, results) = mpsc::channel();
    std::thread::scope(|scope| {
        scope.spawn(|| {
            set_thread_ids(NOBODY, NOBODY);
            let stock = move_pages_in(sibling.pid, &region.pages(), Some(NEAR)).returned;
            sender
                .send([call(NEAR, SYNC).make().returned, stock])
                .unwrap();
        });
    });
    assert_eq!(results.recv().unwrap(), [Err(EPERM); 2]);
    region.assert_on(FAR);
    region.assert_intact();
    sibling.kill(|| ()).unwrap();
}

fn other_descriptors_are_ebadf() {
    let target = Target::start(|| ());
    for path in [
        "/dev/null".into(),
        format!("/proc/{}", target.pid),
        "/proc/self".into(),
    ] {
        expect_error(&File::open(path).unwrap(), EBADF);
    }
    // Newer kernels' other calls take -10000 and -10001 for the caller.
    for number in [-2, -10_000, -10_001, -20_000, i32::MIN, 999, i32::MAX] {
        expect_error(&number, EBADF);
    }
}

fn kernel_thread_is_einval() {
    assert_eq!(knob::read("/proc/2/comm"), "kthreadd");
    assert_eq!(move_pages_in(2, &[0], Some(FAR)).returned, Err(EINVAL));
    expect_error(&pidfd(2), EINVAL);
}

/// `move_pages` takes it for a kernel thread, until it has been waited for.
fn process_whose_leader_has_exited_is_esrch() {
    for last in [|_: &Region| (), |_: &Region| leave_a_thread()] {
        let Target {
            process,
            pid,
            pidfd,
            ..
        } = Target::with(Region::untouched(1), || (), last);
        process.let_go();
        wait_until("the leader has exited", || state(pid) == "Z");
        assert_eq!(move_pages_in(pid, &[0], Some(FAR)).returned, Err(EINVAL));
        expect_error(&pidfd, ESRCH);
        drop(process);
        assert_eq!(move_pages_in(pid, &[0], Some(FAR)).returned, Err(ESRCH));
        expect_error(&pidfd, ESRCH);
    }
}
