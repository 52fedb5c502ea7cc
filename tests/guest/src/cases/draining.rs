// SPDX-License-Identifier: MIT OR Apache-2.0
//! The wait for another CPU to drain its LRU caches, while a real-time thread keeps it from that.

use std::thread;
use std::time::{Duration, Instant};

use libc::{EBUSY, ENODEV, EXDEV};
use support::call::{
    locations, move_pages2, ALL_MODES, ASYNC, LIVE, SYNC, SYNC_LIGHT, SYNC_NO_COPY,
};
use support::pin::Pin;
use support::process::thread_cpu_time;
use support::{succeed, PAGE};

use crate::rig::check::{
    assert_achievable, assert_report, assert_true_report, expect, expect_all, expect_moved,
};
use crate::rig::hog::Hog;
use crate::rig::region::{Kind, Region};
use crate::rig::threads::{beside, usage, Seat, Watched};
use crate::rig::trace::Event;
use crate::rig::{frame, hugetlb_pools, FAR, HOME, NEAR, NOWHERE, ROUND};

tests!(Core: [
    async_gives_up_on_a_fresh_page,
    async_gives_up_on_an_advised_page,
    async_gives_up_on_a_second_attempt,
    async_ignores_the_timer_slack,
    async_waits_once_in_a_call,
    async_stops_sleeping_once_its_time_is_spent,
    async_does_not_queue_behind_another_drain,
    other_modes_get_the_page_in_the_end,
    wait_ends_once_a_held_page_is_free,
    nothing_waits_for_a_drain_that_cannot_help,
    held_page_costs_few_drains,
]);

/// The promised 50 ms, and room for a busy host. It is less than four such waits.
const LONGEST_SLEEP: Duration = Duration::from_millis(150);

/// Mode 0 must return while the hog spins, with a true report, and without sleeping for long.
#[track_caller]
fn expect_prompt(hog: &Hog, pages: &[usize], nodes: &[i32], reasons: &[i32]) {
    let sleep = || {
        let before = locations(pages);
        let (start, used) = (Instant::now(), thread_cpu_time());
        let outcome = move_pages2(pages, nodes, ASYNC, 0);
        let (elapsed, used) = (start.elapsed(), thread_cpu_time() - used);
        hog.assert_spinning("mode 0");
        assert_true_report("mode 0", pages, nodes, &before, &outcome, reasons);
        elapsed.saturating_sub(used)
    };
    assert_achievable("mode 0 sleeps for 50 ms at most", sleep, |&time| {
        time < LONGEST_SLEEP
    });
}

fn async_gives_up_on_a_fresh_page() {
    Hog::with_fresh_page(|hog, fresh| {
        // The later calls find the first one's drain unfinished.
        for _ in 0..3 {
            let others = Region::small(2);
            let pages = [others.page(0), fresh.page(0), others.page(1)];
            expect_prompt(hog, &pages, &[FAR; 3], &[EBUSY]);
            others.assert_on(FAR);
        }
        hog.dismiss();
        expect_moved(&fresh.pages(), FAR, SYNC);
        fresh.assert_intact();
    });
}

/// Such a page was on the LRU, and the batch holds a reference to it.
fn async_gives_up_on_an_advised_page() {
    for (call, argument) in [(libc::SYS_madvise, libc::MADV_FREE), (libc::SYS_mlock, 0)] {
        let region = Region::small(1);
        Hog::during(
            || assert_eq!(region.on_range(call, 0..1, argument), 0),
            |hog| expect_prompt(hog, &region.pages(), &[FAR], &[EBUSY]),
        );
        expect_moved(&region.pages(), FAR, SYNC);
        region.assert_intact();
    }
}

/// A folio with an extra reference, which a drain might remove, is to be moved or split.
fn async_gives_up_on_a_second_attempt() {
    for kind in [Kind::Small, Kind::Tmpfs, Kind::Thp] {
        let region = Region::of(kind, if kind == Kind::Thp { 1 } else { 2 });
        let _held = region.hold_in_a_pipe(0);
        Hog::with_fresh_page(|hog, _| {
            expect_prompt(hog, &region.pages()[..2], &[FAR, FAR], &[EBUSY]);
            expect_prompt(hog, &region.pages()[..2], &[NEAR, FAR], &[EBUSY, EXDEV]);
        });
        assert_eq!(locations(&[region.page(0)]), [HOME]);
        region.assert_intact();
    }
}

fn async_ignores_the_timer_slack() {
    const SLACK: Duration = Duration::from_millis(500);
    // Zero restores the default.
    let set_slack = |slack: Duration| {
        // SAFETY: the request touches no memory.
        succeed("prctl", unsafe {
            libc::prctl(libc::PR_SET_TIMERSLACK, slack.as_nanos() as usize)
        });
    };
    Hog::with_fresh_page(|hog, fresh| {
        set_slack(SLACK);
        // Another timer can end one wait early, so one prompt call would prove little.
        for _ in 0..5 {
            expect_prompt(hog, &fresh.pages(), &[FAR], &[EBUSY]);
        }
        set_slack(Duration::ZERO);
    });
}

/// Each batch of one page wants a drain before its second attempt.
fn async_stops_sleeping_once_its_time_is_spent() {
    const PAGES: usize = 200;
    let region = Region::small(PAGES);
    let _held = Vec::from_iter((0..PAGES).map(|index| region.hold_in_a_pipe(index)));
    Hog::with_fresh_page(|hog, _| {
        let (pages, before) = (region.pages(), usage().ru_nvcsw);
        let outcome = move_pages2(&pages, &[FAR; PAGES], ASYNC, 1);
        let sleeps = (usage().ru_nvcsw - before) as usize;
        hog.assert_spinning("mode 0");
        assert_report("held pages", &outcome, &[-EBUSY; PAGES]);
        assert!(sleeps < PAGES / 4, "the call slept {sleeps} times");
    });
    region.assert_on(HOME);
}

/// Each round names the page twice, and in between sends another to and fro.
fn async_waits_once_in_a_call() {
    let shuttle = Region::small(1);
    Hog::with_fresh_page(|hog, fresh| {
        let mut round = vec![(0, NOWHERE); ROUND];
        round[0] = (fresh.page(0), FAR);
        round[1] = (shuttle.page(0), NEAR);
        round[2] = (shuttle.page(0), FAR);
        round[ROUND / 2] = (fresh.page(0), NEAR);
        let (pages, nodes): (Vec<_>, Vec<_>) = round.repeat(8).into_iter().unzip();
        expect_prompt(hog, &pages, &nodes, &[EBUSY, ENODEV]);
    });
    shuttle.assert_on(FAR);
}

/// `move_pages` holds the lock on such drains while it waits for the hog.
fn async_does_not_queue_behind_another_drain() {
    Hog::with_fresh_page(|hog, fresh| {
        thread::scope(|scope| {
            let other = Watched::spawn(scope, frame::drain);
            assert!(
                other.stays_in(libc::SYS_move_pages),
                "the hog let a drain through"
            );
            expect_prompt(hog, &fresh.pages(), &[FAR], &[EBUSY]);
            hog.dismiss();
        })
    });
}

fn other_modes_get_the_page_in_the_end() {
    for mode in [SYNC_LIGHT, SYNC, SYNC_NO_COPY] {
        Hog::with_fresh_page(|hog, fresh| {
            let outcome = thread::scope(|scope| {
                let caller = Watched::spawn(scope, || move_pages2(&fresh.pages(), &[FAR], mode, 0));
                if caller.sleeps_in_the_call() {
                    thread::sleep(LONGEST_SLEEP);
                }
                hog.dismiss();
                caller.join()
            });
            assert_report(&format!("mode {mode}"), &outcome, &[FAR]);
            fresh.assert_on(FAR);
            fresh.assert_sound(mode);
        });
    }
}

/// The hog's batch holds another page, so the drain neither ends nor is needed.
fn wait_ends_once_a_held_page_is_free() {
    for (kind, nodes, mode, flags) in [
        (Kind::Small, [FAR, FAR], SYNC, 0),
        (Kind::Small, [FAR, FAR], SYNC_NO_COPY, LIVE),
        (Kind::Tmpfs, [FAR, FAR], SYNC_LIGHT, 0),
        (Kind::Mthp, [FAR, FAR], SYNC_LIGHT, LIVE),
        (Kind::Thp, [FAR, FAR], SYNC_NO_COPY, 0),
        (Kind::Thp, [NEAR, FAR], SYNC, 0),
        (Kind::HugeTmpfs, [NEAR, FAR], SYNC_LIGHT, 0),
    ] {
        let what = format!("{kind:?} to {nodes:?}, mode {mode}, flags {flags:#x}");
        let region = Region::of(kind, 1);
        let pages = [region.page(0), region.page(region.count() - 1)];
        Hog::with_fresh_page(|hog, _| {
            let held = region.hold_in_a_pipe(0);
            let (waited, outcome) = thread::scope(|scope| {
                let caller = Watched::spawn(scope, || move_pages2(&pages, &nodes, mode | flags, 0));
                let waited = caller.stays_in_the_call();
                drop(held);
                (waited, caller.join())
            });
            hog.assert_spinning(&what);
            let reasons: &[i32] = if waited { &[] } else { &[EBUSY] };
            assert_true_report(&what, &pages, &nodes, &[HOME; 2], &outcome, reasons);
        });
        region.assert_sound(mode);
    }
}

/// No batch ever holds a hugetlb page, and none takes a pin away.
fn nothing_waits_for_a_drain_that_cannot_help() {
    let _pools = hugetlb_pools(1);
    let refused_at_once = |what: &str, region: &Region, nodes: &[i32]| {
        Hog::with_fresh_page(|hog, _| {
            for mode in ALL_MODES.into_iter().flat_map(|mode| [mode, mode | LIVE]) {
                let pages = &region.pages()[..nodes.len()];
                expect(pages, nodes, mode, 0, &vec![-EBUSY; nodes.len()]);
                hog.assert_spinning(&format!("{what}, mode {mode:#x}"));
            }
        });
        region.assert_intact();
    };
    let hugetlb = Region::of(Kind::Hugetlb, 1);
    let _held = hugetlb.hold_in_a_pipe(0);
    refused_at_once("a held hugetlb page", &hugetlb, &[FAR]);
    for (kind, nodes) in [
        (Kind::Small, &[FAR][..]),
        (Kind::Thp, &[FAR]),
        (Kind::Thp, &[NEAR, FAR]),
    ] {
        let region = Region::of(kind, 1);
        let _pin = Pin::new(region.page(0), PAGE);
        refused_at_once(&format!("pinned {kind:?} to {nodes:?}"), &region, nodes);
    }
}

/// The other CPU always has something in its batch, so each drain gives it work.
fn held_page_costs_few_drains() {
    const MOST_DRAINS: u64 = 4;
    let fresh = Region::untouched(1);
    let refill = || {
        fresh.advise(0..1, libc::MADV_DONTNEED);
        fresh.write(0, 1u8);
        thread::sleep(Duration::from_micros(100));
    };
    let regions = [Kind::Small, Kind::Tmpfs, Kind::Thp].map(|kind| Region::of(kind, 1));
    let _held = regions.each_ref().map(|region| region.hold_in_a_pipe(0));
    beside(Seat::OtherCpu, refill, || {
        for (region, mode) in regions
            .iter()
            .flat_map(|region| ALL_MODES.map(|mode| (region, mode)))
        {
            // An interrupt may queue work too.
            let drains = || {
                let work = Event::open("workqueue/workqueue_queue_work");
                expect_all(&region.pages(), FAR, mode, -EBUSY);
                work.count()
            };
            let what = format!("mode {mode} may drain {MOST_DRAINS} times");
            assert_achievable(&what, drains, |&count| count <= MOST_DRAINS);
        }
    });
}
