// SPDX-License-Identifier: MIT OR Apache-2.0
//! `RANGES`: seccomp filters judge a move of another process as if it were `move_pages`.

use libc::{
    EDOM, ENOSYS, EPERM, SECCOMP_RET_ALLOW as ALLOW, SECCOMP_RET_ERRNO as ERRNO,
    SECCOMP_RET_KILL_PROCESS as KILL_PROCESS, SECCOMP_RET_LOG as LOG, SECCOMP_RET_TRACE as TRACE,
    SECCOMP_RET_TRAP as TRAP, SECCOMP_RET_USER_NOTIF as USER_NOTIF,
};
use support::call::{Returned, SHARED, SYNC};
use support::knob::{self, Knob};
use support::process::Child;

use crate::rig::filter::{under, Filter};
use crate::rig::ranges::{all, dry, Call, Staged};
use crate::rig::region::Region;
use crate::rig::sharer::Sharer;
use crate::rig::target::{move_pages_in, pidfd, Target, MPOL_MF_MOVE, MPOL_MF_MOVE_ALL};
use crate::rig::users::in_pid_namespace;
use crate::rig::{FAR, HOME, NEAR};

tests!(Core: [
    filter_binds_another_process_under_every_setting,
    filter_binds_own_ranges_under_setting_2,
    filter_sees_the_arguments_of_move_pages,
    filter_sees_the_pid_in_the_callers_namespace,
]);

const REFUSE: u32 = ERRNO | EDOM as u32;

/// If a verdict took effect, the thread would die, or get the filter's `errno` or `ENOSYS`.
fn filter_binds_another_process_under_every_setting() {
    let target = Target::start(|| ());
    let counting = Call::new([dry(all(&target.region, FAR))], SYNC).of(&target.pidfd);
    let results = |verdict, node| {
        let calls = [&counting, &target.call(node)];
        under(&[Filter::on_move_pages(verdict)], || {
            calls.map(|call| call.make().returned)
        })
    };
    for setting in [1, 2] {
        let _switch = Knob::set(knob::ENABLED, setting);
        for verdict in [REFUSE, ERRNO, TRAP, TRACE, USER_NOTIF, KILL_PROCESS] {
            assert_eq!(
                results(verdict, FAR),
                [Err(EPERM); 2],
                "{setting}, {verdict:#x}"
            );
        }
        target.assert_on(HOME);
        for (verdict, node) in [(ALLOW, NEAR), (LOG, HOME)] {
            assert_eq!(
                results(verdict, node),
                [Ok(0); 2],
                "{setting}, {verdict:#x}"
            );
            target.assert_on(node);
        }
    }
    let _off = Knob::set(knob::ENABLED, 0);
    for verdict in [ALLOW, REFUSE] {
        assert_eq!(results(verdict, FAR), [Err(ENOSYS); 2]);
    }
    let stock = || move_pages_in(target.pid, &[0], Some(FAR)).returned;
    assert_eq!(under(&[Filter::on_move_pages(REFUSE)], stock), Err(EDOM));
}

fn filter_binds_own_ranges_under_setting_2() {
    let own = pidfd(std::process::id() as i32);
    for (setting, due) in [(0, Err(ENOSYS)), (1, Ok(0)), (2, Err(EPERM))] {
        let (_switch, region) = (Knob::set(knob::ENABLED, setting), Region::small(1));
        let to = |node| Call::new([all(&region, node)], SYNC);
        for call in [Call::new([], 0), to(NEAR), to(FAR).of(&own)] {
            let result = under(&[Filter::on_move_pages(KILL_PROCESS)], || {
                call.make().returned
            });
            assert_eq!(result, due, "setting {setting}: {call:?}");
        }
        region.assert_on(if due.is_ok() { FAR } else { HOME });
    }
}

/// The call must be refused by each filter that allows anything but the request for `pid`.
#[track_caller]
fn expect_request(staged: &Staged, pid: libc::pid_t, other_pid: libc::pid_t) {
    let run = |allowed| -> Returned {
        under(
            &[Filter::on_move_pages(KILL_PROCESS).unless(allowed)],
            || staged.run(),
        )
    };
    let ([ranges, options, size], count) = (staged.arguments(), staged.call.ranges.len());
    let [flag, other_flag] = match staged.call.mode & SHARED {
        0 => [MPOL_MF_MOVE, MPOL_MF_MOVE_ALL],
        _ => [MPOL_MF_MOVE_ALL, MPOL_MF_MOVE],
    };
    let right = [pid as usize, count, ranges, options, ranges, flag];
    let wrong = [other_pid as usize, count + 1, options, 0, size, other_flag];
    for index in 0..6 {
        let mut allowed = right;
        allowed[index] = wrong[index];
        assert_eq!(run(allowed), Err(EPERM), "another argument {index}");
    }
    assert_eq!(run(right), Ok(0));
}

fn filter_sees_the_arguments_of_move_pages() {
    let (target, own_pid) = (Target::start(|| ()), std::process::id() as i32);
    for (setting, flags, node) in [
        (1, 0, NEAR),
        (1, SHARED, FAR),
        (2, 0, NEAR),
        (2, SHARED, FAR),
    ] {
        let _switch = Knob::set(knob::ENABLED, setting);
        let call = Call::new([all(&target.region, node); 3], SYNC | flags).of(&target.pidfd);
        expect_request(&call.stage(), target.pid, 0);
        target.assert_on(node);
        if setting == 2 {
            let (region, own) = (Region::small(1), pidfd(own_pid));
            let call = Call::new([all(&region, node); 2], SYNC | flags);
            expect_request(&call.stage(), 0, own_pid);
            expect_request(&call.of(&own).stage(), 0, own_pid);
            region.assert_on(node);
        }
    }
}

fn filter_sees_the_pid_in_the_callers_namespace() {
    let caller = || {
        let region = Region::untouched(1);
        let other = Sharer::start(|| region.fill(), || ());
        assert_eq!(other.pid(), 2);
        let descriptor = pidfd(2);
        let call = Call::new([all(&region, FAR)], SYNC).of(&descriptor);
        expect_request(&call.stage(), 2, 1);
        assert_eq!(move_pages_in(2, &region.pages(), None).status, [FAR]);
    };
    in_pid_namespace(|| Child::fork(caller)).join();
}
