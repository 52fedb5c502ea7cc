// SPDX-License-Identifier: MIT OR Apache-2.0
//! Only a fatal signal ends a call, and it does so within one batch.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use support::call::{locations, ALL_MODES, ASYNC, SYNC};
use support::process::handle_signal;
use support::{succeed, wait_until};

use super::arrays::{interrupted, stretched};
use super::tracepoint::printed;
use crate::rig::arrays::{Array, Arrays};
use crate::rig::check::{assert_achievable, assert_report};
use crate::rig::region::{Kind, Region};
use crate::rig::threads::take_priority;
use crate::rig::userfault::Trap;
use crate::rig::victim::Victim;
use crate::rig::{BATCH_MAX, FAR, HOME, KERNEL_ADDRESS, ROUND};

tests!(Core: [
    handled_signal_does_not_interrupt,
    fatal_signal_is_noticed_within_one_batch,
    fatal_signal_ends_the_largest_batch,
    fatal_signal_ends_the_largest_request,
    fatal_signal_ends_a_stalled_call_with_eintr,
]);

static HANDLED: AtomicUsize = AtomicUsize::new(0);

extern "C" fn count_signal(_: i32, _: *mut libc::siginfo_t, _: *mut libc::c_void) {
    HANDLED.fetch_add(1, Ordering::Relaxed);
}

fn handled_signal_does_not_interrupt() {
    handle_signal(libc::SIGUSR1, count_signal);
    for mode in ALL_MODES {
        for kind in [Kind::Small, Kind::Tmpfs] {
            let region = Region::of(kind, 60);
            let arrays = stretched(&region.pages(), 3 * ROUND, FAR);
            let result = interrupted(&arrays, mode, Array::Nodes, ROUND, |caller| {
                // SAFETY: `tgkill` touches no memory.
                succeed("tgkill", unsafe {
                    libc::syscall(libc::SYS_tgkill, std::process::id(), caller, libc::SIGUSR1)
                });
            });
            assert_eq!(HANDLED.swap(0, Ordering::Relaxed), 1);
            assert_report(
                "with a signal pending",
                &arrays.outcome(result),
                &[FAR; 3 * ROUND],
            );
            region.assert_on(FAR);
            region.assert_sound(mode);
        }
    }
}

/// Kills a caller once its first page has left, and returns how many arrived before and in all.
///
/// The test has priority on the victim's CPU, so the victim stands still while the test counts.
fn kill_in_mid_call(region: &Region, mode: i32, batch: i32) -> Option<(usize, usize)> {
    let pages = region.pages();
    let arrays = Arrays::new(&pages, &vec![FAR; pages.len()]);
    let arrived = || {
        locations(&pages)
            .iter()
            .filter(|&&node| node == FAR)
            .count()
    };
    take_priority();
    let victim = Victim::start(pages.len(), arrays.addresses(), mode, batch);
    while locations(&pages[..1]) == [HOME] {
        std::thread::sleep(Duration::from_micros(500));
    }
    let at_the_signal = victim.kill(arrived)?;
    assert!(
        locations(&pages)
            .iter()
            .all(|node| [HOME, FAR].contains(node)),
        "a page is missing"
    );
    region.assert_intact();
    Some((at_the_signal, arrived()))
}

fn fatal_signal_is_noticed_within_one_batch() {
    const BATCH: usize = 16;
    for (kind, mode) in [(Kind::Small, ASYNC), (Kind::Tmpfs, SYNC)] {
        wait_until("a signal falls early in the call", || {
            let Some((before, after)) =
                kill_in_mid_call(&Region::of(kind, ROUND), mode, BATCH as i32)
            else {
                return false;
            };
            assert!(
                after <= before + BATCH,
                "{kind:?}: {} pages moved after the signal",
                after - before
            );
            before < ROUND / 2
        });
    }
}

/// The batch in flight is either finished or put back, and nothing is lost.
fn fatal_signal_ends_the_largest_batch() {
    wait_until("a signal falls inside the batch", || {
        kill_in_mid_call(&Region::small(8192), ASYNC, BATCH_MAX)
            .is_some_and(|(before, _)| before < 8192)
    });
}

/// Two thousand million entries, which all fail and so never fill a batch.
fn fatal_signal_ends_the_largest_request() {
    assert_achievable(
        "the call yields its CPU within 2^19 entries",
        kill_in_the_largest_request,
        |&before| before < 1 << 19,
    );
}

/// Returns how many statuses were written before the signal.
fn kill_in_the_largest_request() -> usize {
    const COUNT: usize = i32::MAX as usize;
    let status = Region::map(
        COUNT.div_ceil(1024),
        libc::MAP_PRIVATE | libc::MAP_NORESERVE,
        None,
    );
    let watched = &Vec::from_iter((0..1024).map(|index| status.page(index)))[..];
    let written = || locations(watched).iter().filter(|&&node| node >= 0).count() * 1024;
    take_priority();
    let victim = Victim::start(
        COUNT,
        [KERNEL_ADDRESS, KERNEL_ADDRESS, status.page(0)],
        ASYNC,
        0,
    );
    wait_until("the call has begun", || locations(&watched[..1])[0] >= 0);
    let before = victim.kill(written).expect("the call ended by itself");
    assert!(
        written() <= before + ROUND,
        "{} statuses followed the signal",
        written() - before
    );
    before
}

fn fatal_signal_ends_a_stalled_call_with_eintr() {
    for array in Array::ALL {
        let region = Region::small(3);
        let arrays = stretched(&region.pages(), 3 * ROUND, FAR);
        let trap = Trap::set(arrays.region(array), ROUND / array.per_page());
        let events = printed(|| {
            let victim = Victim::start(arrays.count, arrays.addresses(), SYNC, 0);
            trap.wait();
            victim.kill(|| ()).expect("the call ended by itself");
        });
        // Only the tracepoint lives to see the result.
        assert!(
            matches!(events[..], [[.., ret]] if ret == -i64::from(libc::EINTR)),
            "stalled on {array:?}: {events:?}"
        );
        assert_eq!(locations(&[region.page(0), region.page(2)]), [FAR, HOME]);
        region.assert_intact();
    }
}
