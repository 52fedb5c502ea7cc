// SPDX-License-Identifier: MIT OR Apache-2.0
//! `RANGES`: what a call never does to another process.

use libc::EINVAL;
use numa::thread_faults;
use support::call::{ASYNC, EXCHANGE, LIVE, POPULATE, SHARED, SYNC, SYNC_NO_COPY};
use support::knob::{self, Knob};
use support::PAGE;

use crate::rig::check::assert_achievable;
use crate::rig::ranges::{all, dry, part, Call};
use crate::rig::region::{tmpfs_file, Region};
use crate::rig::target::{locations_in, status_field, Target};
use crate::rig::{trace, FAR, HOME, NEAR, PEER, SUBPAGES};

tests!(Core: [
    mode_3_and_populate_are_einval,
    no_fault_is_made_there,
    mmap_lock_is_never_taken_for_writing,
]);

fn mode_3_and_populate_are_einval() {
    let absent = Region::untouched(4);
    let target = Target::start(|| ());
    for mode in [
        SYNC_NO_COPY,
        SYNC_NO_COPY | LIVE,
        SYNC | POPULATE,
        ASYNC | POPULATE | SHARED,
    ] {
        let ranges = [all(&target.region, FAR), all(&absent, FAR)];
        for ranges in [ranges, ranges.map(dry)] {
            let call = Call::new(ranges, mode).of(&target.pidfd);
            assert_eq!(call.make().returned, Err(EINVAL), "mode {mode:#x}");
        }
    }
    target.assert_on(HOME);
    assert!(locations_in(target.pid, &absent.pages())
        .iter()
        .all(|&node| node < 0));
    target.finish();
}

/// One whose region is a huge page of tmpfs.
fn with_huge_tmpfs() -> Target {
    let _huge = Knob::set(knob::THP_SHMEM, "always");
    let region = Region::map(
        SUBPAGES,
        libc::MAP_SHARED,
        Some(&tmpfs_file(SUBPAGES * PAGE)),
    );
    let target = Target::with(region, || (), Region::assert_intact);
    let smaps = format!("/proc/{}/smaps_rollup", target.pid);
    assert_eq!(knob::field(smaps, "ShmemPmdMapped"), 2048);
    target
}

/// A call that splits that page, which unmaps its pieces.
fn splitting(target: &Target, flags: i32) -> Call {
    let parts = [(0..200, NEAR), (200..SUBPAGES, FAR)];
    let ranges = parts.map(|(pages, node)| part(&target.region, pages, node));
    Call::new(ranges, SYNC | flags).of(&target.pidfd)
}

/// The kernel would count one for the caller. The caller may also take one of its own, at first.
fn no_fault_is_made_there() {
    let faults = || {
        let target = with_huge_tmpfs();
        let theirs = || [10, 12].map(|field| status_field(target.pid, field));
        let (staged, earlier) = (splitting(&target, 0).stage(), theirs());
        let before = thread_faults();
        let returned = staged.run();
        let faults = thread_faults() - before;
        assert_eq!(
            staged.report(returned).total().iter().sum::<usize>(),
            SUBPAGES
        );
        assert_eq!(theirs(), earlier);
        assert!(!locations_in(target.pid, &target.region.pages()).contains(&HOME));
        target.finish();
        faults
    };
    assert_achievable("the call must make no fault", faults, |&count| count == 0);
}

fn mmap_lock_is_never_taken_for_writing() {
    let (small, huge) = (Target::start(|| ()), with_huge_tmpfs());
    let settings = [
        (ASYNC, NEAR),
        (SYNC | LIVE, FAR),
        (SYNC | EXCHANGE | SHARED, PEER),
    ];
    let calls = settings.map(|(mode, node)| {
        Call {
            mode,
            ..small.call(node)
        }
        .stage()
    });
    let (split, mut results) = (splitting(&huge, LIVE).stage(), [Ok(0); 4]);
    let lines = trace::record(&["mmap_lock/mmap_lock_start_locking"], || {
        results = [&calls[0], &calls[1], &calls[2], &split].map(|staged| staged.run());
    });
    assert!(results.iter().all(Result::is_ok), "{results:?}");
    small.assert_on(PEER);
    assert!(
        lines.contains("write=false") && !lines.contains("write=true"),
        "{lines}"
    );
}
