// SPDX-License-Identifier: MIT OR Apache-2.0
//! What the tracepoint says of a call with `RANGES`.

use libc::{EBADF, EINVAL};
use support::call::{ASYNC, LIVE, POPULATE, SHARED, SYNC};
use support::pin::Pin;
use support::{knob, PAGE};

use super::tracepoint::{printed, EVENT, FIELDS};
use crate::rig::ranges::{all, dry, part, Call, RANGES};
use crate::rig::region::{Kind, Region};
use crate::rig::target::{pidfd, Target};
use crate::rig::trace::{Event, TRACEFS};
use crate::rig::ways::{Counts, Way};
use crate::rig::{frame, BATCH_MAX, FAR, HOME, NEAR, NOWHERE, SUBPAGES};

tests!(Core: [
    entries_are_ranges_and_the_rest_base_pages,
    another_process_shows_with_its_pid_and_a_small_batch,
    errors_show,
    ranges_take_the_same_ways,
]);

fn entries_are_ranges_and_the_rest_base_pages() {
    let (small, huge) = (Region::small(15), Region::of(Kind::Thp, 2));
    let (absent, _pin) = (Region::untouched(6), Pin::new(small.page(0), 3 * PAGE));
    let ranges = [
        part(&small, 0..10, FAR),
        part(&small, 10..15, HOME),
        dry(all(&huge, NEAR)),
        all(&small, NOWHERE),
        part(&huge, 0..SUBPAGES + 9, FAR),
    ];
    let event = Event::open(EVENT);
    let lines = printed(|| {
        Call::new(ranges, SYNC).batch(i32::MAX).make();
        Call::new([all(&absent, FAR)], ASYNC | POPULATE)
            .limit(4)
            .make();
    });
    let [first, second] = [SYNC, ASYNC | POPULATE].map(|mode| i64::from(mode | RANGES));
    let due = [
        [5, 7 + 521, 5, 3, first, BATCH_MAX.into(), 2],
        [1, 4, 0, 0, second, 512, 0],
    ];
    assert_eq!(lines, due);
    assert_eq!(event.samples(FIELDS), due);
    assert_eq!(event.samples(["pid"]), [[0]; 2]);
}

fn another_process_shows_with_its_pid_and_a_small_batch() {
    let (target, own) = (Target::start(|| ()), pidfd(std::process::id() as i32));
    let (event, pid) = (Event::open(EVENT), i64::from(target.pid));
    for (batch, node) in [(0, NEAR), (511, FAR), (513, NEAR), (i32::MAX, FAR)] {
        target.call(node).batch(batch).make();
        target.assert_on(node);
    }
    target.call(FAR).of(&own).batch(513).make();
    let due = [
        [pid, 512, 8],
        [pid, 511, 8],
        [pid, 512, 8],
        [pid, 512, 8],
        [0, 513, 0],
    ];
    assert_eq!(event.samples(["pid", "batch", "moved"]), due);

    printed(|| target.expect_arrival(NEAR, SHARED | LIVE));
    let trace = knob::read(format!("{TRACEFS}/trace"));
    let end = format!(" borrowed=0 pid={pid} flags=SHARED|LIVE|RANGES");
    assert!(trace.ends_with(&end), "{trace}");
}

fn errors_show() {
    let call = Call::new([all(&Region::small(1), FAR); 3], SYNC);
    let event = Event::open(EVENT);
    call.clone().of(&i32::MAX).make();
    call.batch(-1).make();
    let due = [EBADF, EINVAL].map(|errno| [3, 0, -i64::from(errno)]);
    assert_eq!(event.samples(["entries", "moved", "ret"]), due);
}

/// Also in another process, so that it is as fast.
fn ranges_take_the_same_ways() {
    let regions = [
        Region::small(3),
        Region::of(Kind::Tmpfs, 5),
        Region::of(Kind::Mthp, 1),
    ];
    frame::drain();
    let call = Call::new(regions.each_ref().map(|region| all(region, FAR)), SYNC);
    let due = Counts::due(&[(Way::Direct, 3), (Way::Shmem, 5), (Way::Generic, 16)]);
    assert_eq!(Counts::of_call(|| _ = call.make()), due);

    let target = Target::start(|| ());
    frame::drain();
    let due = Counts::due(&[(Way::Direct, Target::PAGES)]);
    assert_eq!(Counts::of_call(|| target.expect_arrival(FAR, 0)), due);
}
