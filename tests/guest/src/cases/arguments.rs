// SPDX-License-Identifier: MIT OR Apache-2.0
//! The errors of a whole call, and the order of their checks.

use std::os::unix::fs::PermissionsExt;

use libc::{E2BIG, EFAULT, EINVAL, ENOSYS};
use support::call::{
    raw, returned, Returned, ALL_MODES, ASYNC, EXCHANGE, LIVE, NUMBER, POPULATE, SHARED, SYNC,
    UNWRITTEN,
};
use support::knob::{self, Knob};

use crate::rig::arrays::Arrays;
use crate::rig::check::{assert_all, expect, expect_moved};
use crate::rig::region::Region;
use crate::rig::{BATCH_MAX, FAR, HOME, NEAR, PEER};

tests!(Core: [
    no_entries_is_success,
    bad_mode_is_einval,
    probe_tells_of_exchange,
    exchange_with_populate_is_einval,
    negative_batch_is_einval,
    every_other_batch_is_accepted,
    leading_pid_is_einval,
    upper_halves_of_int_arguments_are_ignored,
    count_above_int_max_is_e2big,
    checks_come_in_order,
    sysctl_switches_the_call_off_and_on,
    sysctl_takes_only_0_to_2,
]);

const TOO_MANY: usize = i32::MAX as usize + 1;

/// Makes a call that must be refused before it does anything, and returns its `errno`.
fn refusal(count: usize, mode: i32, batch: i32) -> i32 {
    let region = Region::small(1);
    let arrays = Arrays::new(&region.pages(), &[FAR]);
    let [pages, nodes, status] = arrays.addresses();
    // SAFETY: `status` ends at an inaccessible page.
    let result = unsafe { raw(count, pages, nodes, status, mode, batch) };
    assert_all("statuses", &arrays.status(), UNWRITTEN);
    region.assert_on(HOME);
    region.assert_intact();
    result.expect_err("the call was accepted")
}

fn without_status(count: usize, mode: i32, batch: i32) -> Returned {
    let nodes = [FAR];
    // SAFETY: there is no page to change and no status to write.
    unsafe { raw(count, 0, nodes.as_ptr() as usize, 0, mode, batch) }
}

fn no_entries_is_success() {
    for mode in ALL_MODES {
        assert_eq!(without_status(0, mode, 0), Ok(0));
        assert_eq!(without_status(0, mode, i32::MAX), Ok(0));
    }
}

fn bad_mode_is_einval() {
    for mode in [-1, 4, 0x80, 0x104, 0x4000, 0x8100, i32::MIN, i32::MAX] {
        assert_eq!(refusal(1, mode, 0), EINVAL, "mode {mode}");
        assert_eq!(refusal(0, mode, 0), EINVAL, "mode {mode}, no entries");
    }
}

fn probe_tells_of_exchange() {
    for mode in ALL_MODES {
        for flags in [0, SHARED, LIVE, SHARED | LIVE] {
            assert_eq!(without_status(0, mode | EXCHANGE | flags, 0), Ok(0));
        }
    }
}

fn exchange_with_populate_is_einval() {
    for mode in ALL_MODES {
        for flags in [0, SHARED | LIVE] {
            let mode = mode | EXCHANGE | POPULATE | flags;
            assert_eq!(without_status(0, mode, 0), Err(EINVAL), "mode {mode:#x}");
            assert_eq!(refusal(1, mode, 0), EINVAL, "mode {mode:#x}");
            assert_eq!(refusal(TOO_MANY, mode, 0), EINVAL, "mode {mode:#x}");
        }
    }
}

fn negative_batch_is_einval() {
    for batch in [-1, -512, i32::MIN] {
        assert_eq!(refusal(1, ASYNC, batch), EINVAL, "batch {batch}");
        assert_eq!(
            refusal(0, ASYNC, batch),
            EINVAL,
            "batch {batch}, no entries"
        );
    }
}

fn every_other_batch_is_accepted() {
    let region = Region::small(70);
    let batches = [
        0,
        1,
        2,
        3,
        69,
        70,
        71,
        511,
        513,
        4097,
        BATCH_MAX,
        BATCH_MAX + 1,
        i32::MAX,
    ];
    for (batch, node) in batches
        .into_iter()
        .zip([PEER, NEAR, FAR].into_iter().cycle())
    {
        expect(&region.pages(), &[node; 70], ASYNC, batch, &[node; 70]);
        region.assert_intact();
    }
}

fn leading_pid_is_einval() {
    let region = Region::small(1);
    let (pages, nodes, mut status) = (region.pages(), [FAR], [UNWRITTEN]);
    for pid in [0, std::process::id() as usize] {
        // SAFETY: taken as a mode, the last pointer is refused before anything is written.
        let result = unsafe {
            libc::syscall(
                NUMBER,
                pid,
                1usize,
                pages.as_ptr(),
                &nodes,
                &mut status,
                SYNC,
            )
        };
        assert_eq!(returned(result), Err(EINVAL));
    }
    assert_eq!((nodes, status), ([FAR], [UNWRITTEN]));
    region.assert_on(HOME);
}

fn upper_halves_of_int_arguments_are_ignored() {
    let region = Region::small(1);
    let [pages, nodes, status] = &mut [region.page(0), FAR as usize, 0];
    let rubbish = 0xdead_beef_usize << 32;
    // SAFETY: each array has one entry.
    let result = unsafe {
        libc::syscall(
            NUMBER,
            1usize,
            pages,
            nodes,
            status,
            rubbish | 2,
            rubbish | 8,
        )
    };
    assert_eq!(returned(result), Ok(0));
    region.assert_on(FAR);
    region.assert_intact();
}

fn count_above_int_max_is_e2big() {
    for count in [TOO_MANY, 1 << 32, (1 << 32) + 1, 1 << 61, usize::MAX] {
        assert_eq!(refusal(count, ASYNC, 0), E2BIG, "count {count}");
    }
    assert_eq!(without_status(TOO_MANY - 1, ASYNC, 0), Err(EFAULT));
}

fn checks_come_in_order() {
    let off = Knob::set(knob::ENABLED, 0);
    assert_eq!(without_status(TOO_MANY, 4, -1), Err(ENOSYS));
    drop(off);
    assert_eq!(without_status(TOO_MANY, 4, 0), Err(EINVAL));
    assert_eq!(without_status(TOO_MANY, SYNC, -1), Err(EINVAL));
    assert_eq!(without_status(TOO_MANY, SYNC, 0), Err(E2BIG));
    assert_eq!(without_status(1, SYNC, 0), Err(EFAULT));
}

fn sysctl_switches_the_call_off_and_on() {
    assert_eq!(knob::number(knob::ENABLED), 1);
    let region = Region::small(4);
    let off = Knob::set(knob::ENABLED, 0);
    for mode in ALL_MODES {
        assert_eq!(refusal(1, mode, 0), ENOSYS);
        assert_eq!(refusal(0, mode, 0), ENOSYS);
    }
    region.place(NEAR);
    drop(off);
    expect_moved(&region.pages(), FAR, ASYNC);
}

fn sysctl_takes_only_0_to_2() {
    let mode = std::fs::metadata(knob::ENABLED)
        .unwrap()
        .permissions()
        .mode();
    assert_eq!(mode & 0o7777, 0o644);
    for value in ["3", "-1", "on"] {
        let error = std::fs::write(knob::ENABLED, value).expect_err(value);
        assert_eq!(error.raw_os_error(), Some(EINVAL));
        assert_eq!(knob::number(knob::ENABLED), 1);
    }
}
