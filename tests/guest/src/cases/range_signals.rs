// SPDX-License-Identifier: MIT OR Apache-2.0
//! `RANGES`: any signal, stop or freeze ends a call early, with no error.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::thread;

use numa::PageKind;
use support::call::{locations, SYNC};
use support::cgroup::Cgroup;
use support::process::handle_signal;
use support::{knob, succeed, wait_until};

use super::tracepoint::printed;
use crate::rig::audit::Audit;
use crate::rig::ranges::{all, bytes, part, Call, Report, Staged, RANGES};
use crate::rig::region::Region;
use crate::rig::target::{state, Target};
use crate::rig::threads::Watched;
use crate::rig::userfault::Trap;
use crate::rig::victim::Victim;
use crate::rig::{FAR, HOME, NEAR, ROUND, SUBPAGES, WINDOW};

tests!(
    Core: [
        handled_signal_ends_the_call_within_a_round,
        call_with_a_signal_pending_makes_progress,
        blocked_signal_ends_nothing,
        stop_ends_the_call,
        freeze_ends_the_call,
        fatal_signal_loses_no_page,
    ],
    Slow: [round_of_huge_pages_is_short],
);

const PAGES: usize = ROUND + 600;

static HANDLED: AtomicUsize = AtomicUsize::new(0);

extern "C" fn count_signal(_: i32, _: *mut libc::siginfo_t, _: *mut libc::c_void) {
    HANDLED.fetch_add(1, Relaxed);
}

/// Makes `call` in a thread that runs `prepare` first, and gets a signal as it reads the first range.
fn signalled(call: &Call, prepare: fn()) -> Report {
    handle_signal(libc::SIGUSR1, count_signal);
    let staged = call.stage();
    staged.report(thread::scope(|scope| {
        let trap = Trap::set(&staged.array, 0);
        let caller = Watched::spawn(scope, || {
            prepare();
            staged.run()
        });
        trap.wait();
        // SAFETY: `tgkill` touches no memory.
        succeed("tgkill", unsafe {
            libc::syscall(
                libc::SYS_tgkill,
                std::process::id(),
                caller.id,
                libc::SIGUSR1,
            )
        });
        drop(trap);
        caller.join()
    }))
}

/// Checks a call that had to end after a round at most, and that another call finishes its job.
#[track_caller]
fn expect_early_end(audit: impl Fn() -> Audit, call: &Call, make: impl FnOnce() -> Report) {
    let (before, report) = (audit(), make());
    before.check(call, &report, &[]);
    let moved = report.total()[0];
    assert!((1..ROUND + WINDOW).contains(&moved), "{moved} pages moved");
    let rest = audit().make(&call.resumed(&report).unwrap(), &[]);
    assert_eq!(rest.total(), [PAGES - moved, 0, 0]);
}

fn handled_signal_ends_the_call_within_a_round() {
    let region = Region::small(PAGES);
    let singles = (0..PAGES).map(|index| part(&region, index..index + 1, FAR));
    for call in [
        Call::new([all(&region, NEAR)], SYNC),
        Call::new(singles, SYNC),
    ] {
        expect_early_end(|| Audit::of(&[&region]), &call, || signalled(&call, || ()));
        assert_eq!(HANDLED.swap(0, Relaxed), 1);
    }
    region.assert_intact();

    let target = Target::with(Region::untouched(PAGES), || (), Region::assert_intact);
    let call = target.call(FAR);
    expect_early_end(|| target.audit(), &call, || signalled(&call, || ()));
    target.finish();
}

/// It has about 32,768 base pages, not 4,096 folios.
fn round_of_huge_pages_is_short() {
    let region = Region::anonymous(PageKind::Thp, 68 * SUBPAGES);
    region.advise(0..region.count(), libc::MADV_POPULATE_WRITE);
    let (audit, call) = (Audit::of(&[&region]), Call::new([all(&region, FAR)], SYNC));
    let report = signalled(&call, || ());
    audit.check(&call, &report, &[]);
    assert!(
        (1..=66 * SUBPAGES).contains(&report.total()[0]),
        "{report:?}"
    );
}

/// Or a caller that gets signals all the time would never finish.
fn call_with_a_signal_pending_makes_progress() {
    let (absent, region) = (Region::untouched(3), Region::small(3));
    let ranges = [bytes(0, 0, FAR), all(&absent, FAR), all(&region, FAR)];
    let mut next = Some(Call::new(ranges, SYNC));
    while let Some(call) = next {
        let (audit, report) = (Audit::of(&[&absent, &region]), signalled(&call, || ()));
        audit.check(&call, &report, &[]);
        assert!(
            report.ranges.iter().any(|range| range.done > 0),
            "{report:?}"
        );
        next = call.resumed(&report);
    }
    region.assert_on(FAR);
}

fn blocked_signal_ends_nothing() {
    let block = || {
        let mask = 1u64 << (libc::SIGUSR1 - 1);
        // SAFETY: the kernel only reads the mask.
        succeed("sigprocmask", unsafe {
            libc::syscall(
                libc::SYS_rt_sigprocmask,
                libc::SIG_BLOCK,
                &mask,
                0usize,
                8usize,
            )
        });
    };
    let region = Region::small(PAGES);
    let report = signalled(&Call::new([all(&region, FAR)], SYNC), block);
    assert_eq!((report.cut(), report.total()), (None, [PAGES, 0, 0]));
    region.assert_on(FAR);
}

/// Starts a process that makes the call in this address space, and stalls at the first range.
fn stalled(staged: &Staged) -> (Victim, Trap) {
    let (trap, call) = (Trap::set(&staged.array, 0), &staged.call);
    let victim = Victim::start(call.ranges.len(), staged.arguments(), call.mode | RANGES, 0);
    trap.wait();
    (victim, trap)
}

/// `pause` gets the caller's pid and the trap that holds it, and must let both go.
fn expect_pause(pause: impl FnOnce(libc::pid_t, Trap)) {
    let region = Region::small(PAGES);
    let staged = Call::new([all(&region, FAR)], SYNC).stage();
    expect_early_end(
        || Audit::of(&[&region]),
        &staged.call,
        || {
            let (victim, trap) = stalled(&staged);
            pause(victim.pid, trap);
            assert!(victim.succeeds());
            staged.report(Ok(0))
        },
    );
    region.assert_intact();
}

fn stop_ends_the_call() {
    // SAFETY: `kill` touches no memory.
    let send = |pid, signal| succeed("kill", unsafe { libc::kill(pid, signal) });
    expect_pause(|pid, trap| {
        send(pid, libc::SIGSTOP);
        drop(trap);
        wait_until("the caller has stopped", || state(pid) == "T");
        send(pid, libc::SIGCONT);
    });
}

fn freeze_ends_the_call() {
    let group = Cgroup::new("freeze");
    expect_pause(|pid, trap| {
        group.set("cgroup.procs", pid);
        group.set("cgroup.freeze", 1);
        drop(trap);
        wait_until("the caller is frozen", || {
            knob::field(group.file("cgroup.events"), "frozen") == 1
        });
        group.set("cgroup.freeze", 0);
    });
}

fn fatal_signal_loses_no_page() {
    let region = Region::small(8);
    let staged = Call::new([all(&region, FAR)], SYNC).stage();
    let events = printed(|| {
        let (victim, _trap) = stalled(&staged);
        victim.kill(|| ()).expect("the call ended by itself");
    });
    // Only the tracepoint lives to see the result.
    assert_eq!(
        events,
        [[
            1,
            0,
            0,
            0,
            (SYNC | RANGES).into(),
            512,
            (-libc::EINTR).into()
        ]]
    );
    assert_eq!(locations(&region.pages()), [HOME; 8]);
    region.assert_intact();
}
