// SPDX-License-Identifier: MIT OR Apache-2.0
//! `RANGES`: who may move the pages of another process. It is who may with `move_pages`.

use std::ffi::CString;
use std::os::fd::AsRawFd;

use libc::{EACCES, EPERM};
use support::call::{Returned, SHARED, SYNC};
use support::cgroup::Cgroup;
use support::process::{become_nobody, Child};
use support::{knob, succeed};

use crate::rig::audit::assert_outputs;
use crate::rig::program::Program;
use crate::rig::ranges::{all, dry, everything, only_from, part, Call};
use crate::rig::region::{Kind, Region};
use crate::rig::sharer::Sharer;
use crate::rig::target::{locations_in, move_pages_in, pidfd, Target};
use crate::rig::users::{
    as_nobody, enter_user_namespace, in_pid_namespace, set_thread_ids, use_capabilities, NOBODY,
    SYS_NICE, SYS_PTRACE,
};
use crate::rig::{FAR, HOME, NEAR, PEER};

tests!(
    Core: [
        only_the_same_user_may,
        real_ids_decide,
        tracing_is_the_capability_that_counts,
        undumpable_process_is_refused,
        setuid_program_is_refused,
        user_namespaces,
        process_needs_a_pid_in_the_callers_namespace,
        targets_must_lie_in_both_cpusets,
        own_ranges_keep_to_the_cpuset,
        shared_pages_need_cap_sys_nice,
        own_pool_needs_no_capability,
    ],
    FaultInjection: [security_module_may_refuse_the_move],
);

const GRANTED: Returned = Ok(0);
const REFUSED: Returned = Err(EPERM);
const SOMEBODY: u32 = 1000;

/// In a child that has run `prepare`, a dry run, a move and `move_pages` must all give `due`.
#[track_caller]
fn expect(target: &Target, prepare: impl Fn(), due: Returned) {
    let in_a_child = |work: &dyn Fn() -> Returned| {
        let child = Child::fork(|| {
            prepare();
            assert_eq!(work(), due);
        });
        child.join();
    };
    let pages = target.region.pages();
    in_a_child(&|| move_pages_in(target.pid, &pages, Some(NEAR)).returned);
    target.assert_on(if due.is_ok() { NEAR } else { HOME });
    in_a_child(&|| {
        let mut call = target.call(FAR);
        call.ranges[0] = dry(call.ranges[0]);
        assert_eq!(call.make().returned, due, "a dry run");
        target.call(FAR).make().returned
    });
    target.assert_on(if due.is_ok() { FAR } else { HOME });
    assert_eq!(
        move_pages_in(target.pid, &pages, Some(HOME)).returned,
        Ok(0)
    );
}

fn only_the_same_user_may() {
    let target = Target::start(become_nobody);
    expect(&target, || (), GRANTED);
    expect(&target, become_nobody, GRANTED);
    expect(&target, || set_thread_ids(SOMEBODY, SOMEBODY), REFUSED);
    target.finish();
    expect(&Target::start(|| ()), become_nobody, REFUSED);
}

fn real_ids_decide() {
    let target = Target::start(become_nobody);
    expect(&target, || set_thread_ids(NOBODY, SOMEBODY), GRANTED);
    expect(&target, || set_thread_ids(SOMEBODY, NOBODY), REFUSED);
}

fn tracing_is_the_capability_that_counts() {
    let target = Target::start(become_nobody);
    expect(&target, || use_capabilities(SYS_PTRACE), GRANTED);
    expect(&target, || use_capabilities(!SYS_PTRACE), REFUSED);
}

fn undumpable_process_is_refused() {
    let target = Target::start(|| {
        become_nobody();
        // SAFETY: the request touches no memory.
        succeed("prctl", unsafe { libc::prctl(libc::PR_SET_DUMPABLE, 0) });
    });
    expect(&target, become_nobody, REFUSED);
    expect(&target, || use_capabilities(SYS_PTRACE), GRANTED);
}

/// The descriptor is from before the `exec`, when its holder had the right.
fn setuid_program_is_refused() {
    for (mode, is_refused) in [(Program::ORDINARY, false), (Program::SETUID_ROOT, true)] {
        let program = Program::with_mode(mode);
        let process = Sharer::start(become_nobody, || program.exec());
        let (pid, descriptor) = (process.pid(), pidfd(process.pid()));
        process.let_go();
        let pages = program.await_in(pid);
        let before = locations_in(pid, &pages);
        as_nobody(|| {
            let ours = Call::new([everything(PEER)], SYNC)
                .of(&descriptor)
                .make()
                .returned;
            let stock = move_pages_in(pid, &[0], Some(PEER)).returned;
            assert_eq!([ours.err(), stock.err()], [is_refused.then_some(EPERM); 2]);
        });
        assert_eq!(locations_in(pid, &pages) == before, is_refused);
    }
}

/// Capabilities in a user namespace give no right to a process outside it.
fn user_namespaces() {
    expect(&Target::start(|| ()), enter_user_namespace, REFUSED);
    expect(&Target::start(become_nobody), enter_user_namespace, REFUSED);
    let inside = Target::start(enter_user_namespace);
    expect(&inside, become_nobody, GRANTED);
    expect(&inside, || set_thread_ids(SOMEBODY, SOMEBODY), REFUSED);
    expect(&inside, enter_user_namespace, REFUSED);
}

fn process_needs_a_pid_in_the_callers_namespace() {
    let (outside, inside) = (
        Target::start(|| ()),
        in_pid_namespace(|| Target::start(|| ())),
    );
    expect(&inside, || (), GRANTED);
    let caller = || {
        for target in [&outside, &inside] {
            assert_eq!(target.call(FAR).make().returned, REFUSED);
            let stock = move_pages_in(target.pid, &target.region.pages(), Some(FAR));
            assert_eq!(stock.returned, Err(libc::ESRCH));
        }
    };
    in_pid_namespace(|| Child::fork(caller)).join();
    outside.assert_on(HOME);
    inside.assert_on(HOME);
}

/// `move_pages` asks only the other process's cpuset.
fn targets_must_lie_in_both_cpusets() {
    let (theirs, ours) = (Cgroup::new("theirs"), Cgroup::new("ours"));
    theirs.allow_nodes(&[HOME, PEER, NEAR]);
    ours.allow_nodes(&[HOME, NEAR, FAR]);
    let target = Target::start(|| theirs.enter());
    let pages = target.region.pages();
    ours.enter();
    assert_eq!(
        move_pages_in(target.pid, &pages, Some(FAR)).returned,
        Err(EACCES)
    );

    let to = |index, node| part(&target.region, index..index + 1, node);
    let ranges = [
        to(0, FAR),
        to(1, PEER),
        to(2, NEAR),
        dry(to(3, FAR)),
        dry(to(4, PEER)),
    ];
    let call = Call::new(ranges, SYNC).of(&target.pidfd);
    let counts = [[0; 3], [0; 3], [1, 0, 0], [0; 3], [0; 3]];
    assert_outputs(
        &call,
        &call.make(),
        &counts,
        &[-EACCES, -EACCES, 0, -EACCES, -EACCES],
    );
    assert_eq!(locations_in(target.pid, &pages[..3]), [HOME, HOME, NEAR]);

    // Pages may come from a node that the caller may not use.
    ours.allow_nodes(&[HOME, FAR]);
    let call = Call::new([only_from(NEAR, all(&target.region, HOME))], SYNC).of(&target.pidfd);
    assert_eq!(target.audit().make(&call, &[]).total(), [1, 0, 0]);
}

fn own_ranges_keep_to_the_cpuset() {
    let group = Cgroup::new("cpuset");
    group.allow_nodes(&[HOME, NEAR]);
    group.enter();
    let region = Region::small(2);
    let call = Call::new([part(&region, 0..1, FAR), part(&region, 1..2, NEAR)], SYNC);
    assert_outputs(&call, &call.make(), &[[0; 3], [1, 0, 0]], &[-EACCES, 0]);
    assert_eq!(locations_in(0, &region.pages()), [HOME, NEAR]);
}

/// Both processes map the pool writable, so each may move it through its own addresses.
fn shared_pages_need_cap_sys_nice() {
    let (pool, forked) = (Region::of(Kind::Tmpfs, 8), Region::small(8));
    let target = Target::start(|| {
        become_nobody();
        pool.touch();
    });
    let check = |prepare: &dyn Fn(), flags, is_granted: bool| {
        let ranges = [all(&pool, FAR), all(&forked, FAR)];
        let call = Call::new(ranges, SYNC | flags).of(&target.pidfd);
        let (counts, error) = if is_granted {
            ([8, 0, 0], 0)
        } else {
            ([0, 0, 8], -EACCES)
        };
        let caller = Child::fork(|| {
            prepare();
            pool.touch();
            assert_outputs(&call, &call.make(), &[counts; 2], &[error; 2]);
        });
        caller.join();
        for region in [&pool, &forked] {
            region.assert_on(if is_granted { FAR } else { HOME });
        }
    };
    check(&become_nobody, SHARED, false);
    check(&|| use_capabilities(!SYS_NICE), SHARED, false);
    check(&|| (), 0, false);
    check(&|| use_capabilities(SYS_NICE | SYS_PTRACE), SHARED, true);

    // The capability counts only in the first user namespace.
    let contained = Child::fork(|| {
        enter_user_namespace();
        let target = Target::start(|| pool.touch());
        let call = Call::new([all(&pool, NEAR)], SYNC | SHARED).of(&target.pidfd);
        assert_outputs(&call, &call.make(), &[[0, 0, 8]], &[-EACCES]);
        target.expect_arrival(NEAR, SHARED);
    });
    contained.join();
    pool.assert_on(FAR);
}

fn own_pool_needs_no_capability() {
    let (pool, forked) = (Region::of(Kind::Tmpfs, 8), Region::small(8));
    as_nobody(|| {
        pool.touch();
        let own = pidfd(std::process::id() as i32);
        for (descriptor, node) in [(-1, NEAR), (own.as_raw_fd(), FAR)] {
            let ranges = [all(&pool, node), all(&forked, node)];
            let call = Call::new(ranges, SYNC | SHARED).of(&descriptor);
            assert_outputs(&call, &call.make(), &[[8, 0, 0], [0, 0, 8]], &[0, -EACCES]);
        }
    });
    pool.assert_on(FAR);
    forked.assert_on(HOME);
}

/// Smack asks for the right to read before a trace, and for the right to write before a move.
fn security_module_may_refuse_the_move() {
    const SMACKFS: &str = "/sys/fs/smackfs";
    let (place, kind) = (CString::new(SMACKFS).unwrap(), c"smackfs".as_ptr());
    // SAFETY: the names end with a NUL.
    succeed("mount", unsafe {
        libc::mount(kind, place.as_ptr(), kind, 0, std::ptr::null())
    });
    let labelled = |label| {
        knob::write("/proc/self/attr/current", label);
        become_nobody();
    };
    let target = Target::start(|| labelled("service"));
    for (access, due) in [("r", Err(EACCES)), ("rw", GRANTED), ("-", REFUSED)] {
        knob::write(
            format!("{SMACKFS}/load2"),
            format!("mover service {access}"),
        );
        expect(&target, || labelled("mover"), due);
    }
    // SAFETY: as above.
    succeed("umount", unsafe { libc::umount(place.as_ptr()) });
}
