// SPDX-License-Identifier: MIT OR Apache-2.0
//! Large calls: linear in time, bounded in memory, and fair to other threads.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use libc::{EBUSY, EFAULT};
use support::call::{move_pages2, ASYNC, SYNC};
use support::cgroup::Cgroup;
use support::knob;
use support::process::thread_cpu_time;

use crate::rig::arrays::Arrays;
use crate::rig::check::{assert_achievable, assert_all, assert_report};
use crate::rig::obstacles::while_isolated;
use crate::rig::region::{Kind, Region};
use crate::rig::threads::{beside, usage, Seat};
use crate::rig::trace::Event;
use crate::rig::{frame, BATCH_MAX, FAR, HOME, NEAR, ROUND};

tests!(Core: [
    time_is_linear_in_the_count,
    working_memory_is_bounded_by_the_batch,
    working_memory_is_given_back,
    hopeless_page_is_waited_for_once,
    largest_batch_yields_the_cpu,
    lookups_let_go_of_the_address_space,
    sibling_can_mmap_during_the_lookups,
]);

const MILLION: usize = 1_000_000;
/// The most entries that one hold of the address space's lock may serve.
const WINDOW: usize = 512;
const NAP: Duration = Duration::from_millis(1);

/// A million entries that go over `region` again and again, and turn round every 50,000.
fn million_entries(region: &Region) -> (Arrays, Vec<i32>) {
    let pages = Vec::from_iter(region.pages().into_iter().cycle().take(MILLION));
    let nodes = Vec::from_iter((0..MILLION).map(|index| [NEAR, FAR][index / 50_000 % 2]));
    (Arrays::new(&pages, &nodes), nodes)
}

fn time_is_linear_in_the_count() {
    let region = Region::small(256);
    let (arrays, nodes) = million_entries(&region);
    let seconds = |count, batch| {
        let start = thread_cpu_time();
        assert_eq!(arrays.call_first(count, ASYNC, batch), Ok(0));
        (thread_cpu_time() - start).as_secs_f64()
    };
    // Linear is 10 and quadratic 100. The largest batch shows what is quadratic within a round.
    for batch in [0, BATCH_MAX] {
        let ratio = || seconds(MILLION, batch) / seconds(MILLION / 10, 0);
        assert_achievable(
            &format!("batch {batch}: ten times the entries must take under 40 times as long"),
            ratio,
            |&ratio| ratio < 40.0,
        );
    }
    assert_report("a million entries", &arrays.outcome(Ok(0)), &nodes);
    region.assert_on(FAR);
    region.assert_intact();
}

fn working_memory_is_bounded_by_the_batch() {
    const SLACK: u64 = 512 << 10;
    let region = Region::small(16);
    let (arrays, _) = million_entries(&region);
    // What the process owns already stays charged to its old group.
    let peak = |count, batch| {
        let group = Cgroup::new("peak");
        group.enter();
        assert_eq!(arrays.call_first(count, ASYNC, batch), Ok(0));
        knob::number(group.file("memory.peak"))
    };
    let (few, many, wide) = (
        peak(MILLION / 10, 0),
        peak(MILLION, 0),
        peak(MILLION / 5, BATCH_MAX),
    );
    assert!(
        many <= few + SLACK,
        "{few} bytes for 100,000 entries, but {many} for a million"
    );
    assert!(
        wide > few + SLACK,
        "the largest batch is charged only {wide} bytes"
    );
    let beyond = peak(MILLION / 2, i32::MAX);
    assert!(
        beyond <= wide + SLACK,
        "{wide} bytes for the largest batch, but {beyond} beyond it"
    );
}

fn working_memory_is_given_back() {
    let region = Region::small(8);
    let pages = region.pages().repeat(250);
    let group = Cgroup::new("leak");
    group.enter();
    for turn in 0..100 {
        let nodes = vec![[NEAR, FAR][turn % 2]; pages.len()];
        assert_eq!(move_pages2(&pages, &nodes, SYNC, 0).returned, Ok(0));
    }
    // Each call needs at least 24 KB for its copy of the arrays.
    let kept = knob::number(group.file("memory.current"));
    assert!(kept < 1 << 20, "{kept} bytes stay charged");
}

/// Counts how often the caller sleeps for a page that another task has isolated and keeps.
fn hopeless_page_is_waited_for_once() {
    let (hopeless, placed) = (Region::small(1), Region::small(1));
    let sleeps = |rounds| {
        let round = |first, rest| [vec![first], vec![rest; ROUND - 1]].concat().repeat(rounds);
        let pages = [hopeless.pages(), vec![placed.page(0); ROUND - 1]]
            .concat()
            .repeat(rounds);
        let before = usage().ru_nvcsw;
        let outcome = move_pages2(&pages, &round(FAR, HOME), SYNC, 0);
        let sleeps = usage().ru_nvcsw - before;
        assert_report("an isolated page", &outcome, &round(-EBUSY, HOME));
        sleeps
    };
    while_isolated(hopeless.page(0), || {
        assert_achievable(
            "six rounds must not sleep thrice as often as one",
            || (sleeps(1), sleeps(6)),
            |&(one, six)| six < 3 * one + 50,
        )
    });
}

fn largest_batch_yields_the_cpu() {
    const PAGES: usize = 8192;
    for kind in [Kind::Small, Kind::Tmpfs] {
        let region = Region::of(kind, PAGES);
        let mut targets = [NEAR, FAR].into_iter().cycle();
        let preemptions = || {
            let arrays = Arrays::new(&region.pages(), &[targets.next().unwrap(); PAGES]);
            frame::drain();
            beside(
                Seat::Preempting,
                || std::thread::sleep(NAP / 2),
                || {
                    let before = usage().ru_nivcsw;
                    assert_eq!(arrays.call(ASYNC, BATCH_MAX), Ok(0));
                    usage().ru_nivcsw - before
                },
            )
        };
        assert_achievable(
            "one batch must give way at least 10 times",
            preemptions,
            |&count| count >= 10,
        );
        region.assert_intact();
    }
}

/// One round of the largest batch, which consists of lookups alone: each finds the zero page.
fn lookups_only() -> (Region, Arrays) {
    let region = Region::untouched(2 * BATCH_MAX as usize);
    region.advise(0..region.count(), libc::MADV_POPULATE_READ);
    let arrays = Arrays::new(&region.pages(), &vec![FAR; region.count()]);
    (region, arrays)
}

fn lookups_let_go_of_the_address_space() {
    let (_region, arrays) = lookups_only();
    let releases = Event::open("mmap_lock/mmap_lock_released");
    let before = releases.count();
    assert_eq!(arrays.call(ASYNC, BATCH_MAX), Ok(arrays.count));
    let count = (releases.count() - before) as usize;
    assert!(
        count >= arrays.count / WINDOW,
        "{count} releases in {} entries",
        arrays.count
    );
    assert_all("statuses", &arrays.status(), -EFAULT);
}

fn sibling_can_mmap_during_the_lookups() {
    let (_region, arrays) = lookups_only();
    let mappings = AtomicUsize::new(0);
    let map = || {
        drop(Region::map(1, libc::MAP_PRIVATE, None));
        mappings.fetch_add(1, Ordering::Relaxed);
        std::thread::sleep(NAP / 5);
    };
    let during_the_call = || {
        beside(Seat::Preempting, map, || {
            let before = mappings.load(Ordering::Relaxed);
            assert_eq!(arrays.call(ASYNC, BATCH_MAX), Ok(arrays.count));
            mappings.load(Ordering::Relaxed) - before
        })
    };
    assert_achievable(
        "the sibling must finish at least 8 mappings",
        during_the_call,
        |&count| count >= 8,
    );
}
