// SPDX-License-Identifier: MIT OR Apache-2.0
//! With the switch at 2, a thread's seccomp filters judge the call as if it were `move_pages`.

use libc::{
    E2BIG, EDOM, EINVAL, ENOSYS, EPERM, SECCOMP_RET_ALLOW as ALLOW, SECCOMP_RET_ERRNO as ERRNO,
    SECCOMP_RET_KILL_PROCESS as KILL_PROCESS, SECCOMP_RET_KILL_THREAD as KILL_THREAD,
    SECCOMP_RET_LOG as LOG, SECCOMP_RET_TRACE as TRACE, SECCOMP_RET_TRAP as TRAP,
    SECCOMP_RET_USER_NOTIF as USER_NOTIF,
};
use support::call::{
    move_pages, raw, returned, shares_number_with_mseal, Returned, ALL_MODES, ASYNC, NUMBER,
    UNWRITTEN,
};
use support::knob::{self, Knob};
use support::process::{become_nobody, Child};
use support::{succeed, PAGE};

use super::number::{assert_stock_mseal, probe};
use crate::rig::arrays::Arrays;
use crate::rig::check::{assert_all, assert_report, expect_moved};
use crate::rig::compat::Abi;
use crate::rig::filter::{under, Filter};
use crate::rig::region::Region;
use crate::rig::target::{MPOL_MF_MOVE, MPOL_MF_MOVE_ALL};
use crate::rig::threads::Watched;
use crate::rig::{FAR, HOME};

tests!(Core: [
    thread_without_a_filter_is_unaffected,
    allow_and_log_permit,
    other_verdicts_are_eperm,
    supervisor_is_not_notified,
    filter_sees_the_arguments_of_move_pages,
    strictest_of_several_filters_decides,
    filter_binds_only_its_thread_and_its_children,
    unprivileged_filter_binds,
    eperm_comes_after_enosys_and_before_the_rest,
    mseal_is_unaffected,
    query_is_judged_too,
    lower_settings_ignore_the_filter,
    filter_on_the_number_itself_still_works,
]);

const REFUSE: u32 = ERRNO | EDOM as u32;

fn strict() -> Knob {
    Knob::set(knob::ENABLED, 2)
}

fn refusal() -> [Filter; 1] {
    [Filter::on_move_pages(REFUSE)]
}

/// Under `filters`, the probe and a move in each mode must all work, or all give `errno`.
#[track_caller]
fn expect_verdict(filters: &[Filter], errno: Option<i32>) {
    let due = errno.map_or(Ok(0), Err);
    for mode in ALL_MODES {
        let region = Region::small(2);
        let arrays = Arrays::new(&region.pages(), &[FAR; 2]);
        let results = under(filters, || [arrays.call(mode, 0), probe(PAGE)]);
        assert_eq!(results, [due; 2], "mode {mode} under {filters:x?}");
        assert_all(
            "statuses",
            &arrays.status(),
            errno.map_or(FAR, |_| UNWRITTEN),
        );
        region.assert_on(errno.map_or(FAR, |_| HOME));
        region.assert_sound(errno.map_or(mode, |_| ASYNC));
    }
}

fn thread_without_a_filter_is_unaffected() {
    let _strict = strict();
    assert_eq!(knob::number(knob::ENABLED), 2);
    expect_verdict(&[], None);
}

fn allow_and_log_permit() {
    let _strict = strict();
    for verdict in [ALLOW, LOG, ALLOW | 7, LOG | 7] {
        expect_verdict(&[Filter::on_move_pages(verdict)], None);
    }
    expect_verdict(&[Filter::new(libc::SYS_migrate_pages, KILL_PROCESS)], None);
}

/// If a verdict took effect, the thread would die, or get the filter's `errno` or `ENOSYS`.
fn other_verdicts_are_eperm() {
    const UNKNOWN: u32 = 0x7ffd_0000;
    let stock = under(&refusal(), || move_pages(&[], &[]).returned);
    assert_eq!(stock, Err(EDOM), "the filter doesn't work");
    let _strict = strict();
    let errors = [REFUSE, ERRNO, ERRNO | ENOSYS as u32];
    let actions = [TRAP, TRACE, USER_NOTIF, KILL_THREAD, KILL_PROCESS, UNKNOWN];
    for verdict in errors.into_iter().chain(actions) {
        expect_verdict(&[Filter::on_move_pages(verdict)], Some(EPERM));
    }
}

fn supervisor_is_not_notified() {
    let _strict = strict();
    let (sender, receiver) = std::sync::mpsc::channel();
    std::thread::scope(|scope| {
        let caller = Watched::spawn(scope, move || {
            let flags = libc::SECCOMP_FILTER_FLAG_NEW_LISTENER;
            sender
                .send(Filter::on_move_pages(USER_NOTIF).install(flags))
                .unwrap();
            probe(PAGE)
        });
        let mut listener = libc::pollfd {
            fd: receiver.recv().unwrap(),
            events: libc::POLLIN,
            revents: 0,
        };
        support::wait_until("the call ends or notifies", || {
            // SAFETY: `listener` is one writable entry.
            succeed("poll", unsafe { libc::poll(&mut listener, 1, 0) });
            caller.is_finished() || listener.revents & libc::POLLIN != 0
        });
        // SAFETY: the descriptor is ours. Closing it frees a caller that waits for an answer.
        succeed("close", unsafe { libc::close(listener.fd) });
        assert_eq!(
            listener.revents & libc::POLLIN,
            0,
            "the supervisor was notified"
        );
        assert_eq!(caller.join(), Err(EPERM));
    });
}

fn filter_sees_the_arguments_of_move_pages() {
    let _strict = strict();
    let region = Region::small(3);
    let arrays = Arrays::new(&region.pages(), &[FAR; 3]);
    let [pages, nodes, status] = arrays.addresses();
    let call = |allowed| {
        let filter = Filter::on_move_pages(KILL_PROCESS).unless(allowed);
        under(&[filter], || arrays.call(1, 64))
    };
    let right = [0, 3, pages, nodes, status, MPOL_MF_MOVE];
    let pid = std::process::id() as usize;
    let wrong = [pid, 2, nodes, 0, status ^ (1 << 32), MPOL_MF_MOVE_ALL];
    for index in 0..6 {
        let mut allowed = right;
        allowed[index] = wrong[index];
        assert_eq!(call(allowed), Err(EPERM), "another argument {index}");
    }
    region.assert_on(HOME);
    assert_report(
        "the allowed request",
        &arrays.outcome(call(right)),
        &[FAR; 3],
    );
    region.assert_on(FAR);

    for (flag, result) in [(MPOL_MF_MOVE, Err(EPERM)), (MPOL_MF_MOVE_ALL, Ok(0))] {
        let filter = Filter::on_move_pages(KILL_PROCESS).unless([0, 3, pages, nodes, status, flag]);
        let shared = under(&[filter], || arrays.call(support::call::SHARED, 0));
        assert_eq!(shared, result, "SHARED, with {flag} allowed");
    }
}

fn strictest_of_several_filters_decides() {
    let _strict = strict();
    for (verdicts, errno) in [
        ([ALLOW, LOG, ALLOW], None),
        ([REFUSE, ALLOW, LOG], Some(EPERM)),
        ([LOG, KILL_PROCESS, ALLOW], Some(EPERM)),
        ([ALLOW, LOG, TRACE], Some(EPERM)),
    ] {
        expect_verdict(&verdicts.map(Filter::on_move_pages), errno);
    }
}

fn filter_binds_only_its_thread_and_its_children() {
    let _strict = strict();
    let (region, meeting) = (Region::small(1), std::sync::Barrier::new(2));
    std::thread::scope(|scope| {
        scope.spawn(|| {
            refusal()[0].install(0);
            meeting.wait();
            meeting.wait();
            assert_eq!([probe(PAGE), under(&[], || probe(PAGE))], [Err(EPERM); 2]);
            Child::fork(|| assert_eq!(probe(PAGE), Err(EPERM))).join();
        });
        meeting.wait();
        let outcome = support::call::move_pages2(&region.pages(), &[FAR], ASYNC, 0);
        meeting.wait();
        assert_report("beside a filtered thread", &outcome, &[FAR]);
    });
    region.assert_on(FAR);
}

fn unprivileged_filter_binds() {
    let _strict = strict();
    Child::fork(|| {
        become_nobody();
        // SAFETY: the request touches no memory.
        succeed("prctl", unsafe {
            libc::prctl(libc::PR_SET_NO_NEW_PRIVS, 1usize, 0usize, 0usize, 0usize)
        });
        expect_verdict(&refusal(), Some(EPERM));
        expect_moved(&Region::small(1).pages(), FAR, ASYNC);
    })
    .join();
}

/// Calls with a bad mode, a bad batch and too many entries.
fn bad_calls() -> [Returned; 3] {
    [(0, 4, 0), (0, 0, -1), (1 << 31, 0, 0)]
        // SAFETY: there is no `status` to write.
        .map(|(count, mode, batch)| unsafe { raw(count, 0, PAGE, 0, mode, batch) })
}

fn eperm_comes_after_enosys_and_before_the_rest() {
    let _strict = strict();
    assert_eq!(under(&refusal(), bad_calls), [Err(EPERM); 3]);
    let logged = under(&[Filter::on_move_pages(LOG)], bad_calls);
    assert_eq!(logged, [Err(EINVAL), Err(EINVAL), Err(E2BIG)]);
    for abi in Abi::ALL {
        abi.assert_present();
        // SAFETY: there are no entries.
        let result = under(&refusal(), || unsafe {
            abi.call(NUMBER, [0, 0, PAGE, 0, 0, 0])
        });
        assert_eq!(result, Err(ENOSYS), "{abi:?}");
    }
}

fn mseal_is_unaffected() {
    let _strict = strict();
    for flags in [0, libc::MAP_32BIT] {
        let region = Region::map(1, libc::MAP_PRIVATE | flags, None);
        region.fill();
        let filter = Filter::on_move_pages(KILL_PROCESS);
        let result = under(&[filter], || returned(region.on_range(NUMBER, 0..1, 0)));
        assert_stock_mseal(region, result);
    }
}

fn query_is_judged_too() {
    let _strict = strict();
    let region = Region::small(1);
    let arrays = Arrays::new(&region.pages(), &[FAR]);
    let [pages, _, status] = arrays.addresses();
    // SAFETY: `status` has room. As `mseal`, the count is an unaligned address.
    let query = |filter| under(&[filter], || unsafe { raw(1, pages, 0, status, 0, 0) });
    let [refuse] = refusal();
    let refused = (query(refuse.clone()), arrays.status()[0]);
    let allowed = query(refuse.unless([0, 1, pages, 0, status, MPOL_MF_MOVE]));
    let results = [refused, (allowed, arrays.status()[0])];
    if shares_number_with_mseal() {
        assert_eq!(results, [(Err(EINVAL), UNWRITTEN); 2]);
    } else {
        assert_eq!(results, [(Err(EPERM), UNWRITTEN), (Ok(0), HOME)]);
    }
}

fn lower_settings_ignore_the_filter() {
    assert_eq!(knob::number(knob::ENABLED), 1);
    let filters = [Filter::on_move_pages(KILL_PROCESS)];
    expect_verdict(&filters, None);
    let _off = Knob::set(knob::ENABLED, 0);
    expect_verdict(&filters, Some(ENOSYS));
}

fn filter_on_the_number_itself_still_works() {
    let _strict = strict();
    expect_verdict(&[Filter::new(NUMBER, REFUSE)], Some(EDOM));
}
