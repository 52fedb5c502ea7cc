// SPDX-License-Identifier: MIT OR Apache-2.0
//! The tracepoint that sums up each call.

use libc::EFAULT;
use support::call::{
    move_pages, move_pages2, ASYNC, EXCHANGE, LIVE, POPULATE, SHARED, SYNC, SYNC_LIGHT,
    SYNC_NO_COPY,
};
use support::knob::{self, Knob};

use super::arrays::stretched;
use crate::rig::arrays::Array;
use crate::rig::build::has_fast_paths;
use crate::rig::check::expect_moved;
use crate::rig::region::{Kind, Region};
use crate::rig::tiers::Tiers;
use crate::rig::trace::{Event, TRACEFS};
use crate::rig::trade::{Order, Trade};
use crate::rig::ways::Counts;
use crate::rig::{frame, hugetlb_pools, BATCH_MAX, FAR, HOME, NEAR, NOWHERE, ROUND, SUBPAGES};

tests!(Core: [
    fields_through_tracefs,
    fields_through_perf_event_open,
    fields_can_be_filtered_on,
    failed_call_reports_its_error,
    flags_and_populated_entries_show,
    ways_are_printed_between_ret_and_populated,
    reused_and_borrowed_pages_are_counted,
]);

pub const EVENT: &str = "move_pages2/move_pages2";
pub const FIELDS: [&str; 7] = [
    "entries", "moved", "in_place", "failed", "mode", "batch", "ret",
];

/// Makes some calls, and returns the fields that each should show. `batch` is the size in effect.
fn make_calls() -> Vec<[i64; 7]> {
    let (small, huge) = (Region::small(15), Region::of(Kind::Thp, 1));
    let nodes = [vec![FAR; 7], vec![HOME; 5], vec![NOWHERE; 3]].concat();
    assert_eq!(
        move_pages2(&small.pages(), &nodes, SYNC, 64).returned,
        Ok(3)
    );
    assert_eq!(
        move_pages2(&huge.pages(), &[FAR; 512], ASYNC, 0).returned,
        Ok(0)
    );
    assert_eq!(
        stretched(&huge.pages(), 3 * ROUND, FAR).call(SYNC_LIGHT, 100),
        Ok(0)
    );
    assert_eq!(move_pages2(&[0], &[FAR], ASYNC, i32::MAX).returned, Ok(1));
    // The stock call is not traced.
    assert_eq!(move_pages(&[small.page(0)], &[NEAR]).returned, Ok(0));
    let rounds = 3 * ROUND as i64;
    vec![
        [15, 7, 5, 3, 2, 64, 3],
        [512, 512, 0, 0, 0, 512, 0],
        [rounds, 0, rounds, 0, 1, 100, 0],
        [1, 0, 0, 1, 0, BATCH_MAX.into(), 1],
    ]
}

/// The fields of each line that tracefs prints while `work` runs.
pub fn printed(work: impl FnOnce()) -> Vec<[i64; 7]> {
    let trace = format!("{TRACEFS}/trace");
    knob::write(&trace, "");
    // As in `trace::record`.
    let _nameless = Knob::set(format!("{TRACEFS}/options/record-cmd"), 0);
    let enabled = Knob::set(format!("{TRACEFS}/events/{EVENT}/enable"), 1);
    work();
    drop(enabled);
    let parse = |line: &str| {
        FIELDS.map(|name| {
            let value = line
                .split_whitespace()
                .find_map(|word| word.strip_prefix(name)?.strip_prefix('='));
            value
                .unwrap_or_else(|| panic!("no {name} in '{line}'"))
                .parse()
                .unwrap()
        })
    };
    knob::read(&trace)
        .lines()
        .filter(|line| !line.starts_with('#'))
        .map(parse)
        .collect()
}

fn fields_through_tracefs() {
    let mut expected = Vec::new();
    let found = printed(|| expected = make_calls());
    assert_eq!(found, expected);
}

fn fields_through_perf_event_open() {
    let event = Event::open(EVENT);
    let expected = make_calls();
    assert_eq!(event.samples(FIELDS), expected);
    assert_eq!(event.count(), expected.len() as u64);
}

fn fields_can_be_filtered_on() {
    let filter = format!("{TRACEFS}/events/{EVENT}/filter");
    knob::write(&filter, "failed > 1 && mode == 2");
    let mut all = Vec::new();
    let found = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
        printed(|| all = make_calls())
    }));
    knob::write(&filter, 0);
    assert_eq!(found.unwrap(), all[..1]);
}

fn flags_and_populated_entries_show() {
    let (region, mode) = (Region::untouched(5), SYNC | SHARED | POPULATE | LIVE);
    region.fill_page(0);
    let event = Event::open(EVENT);
    let fields = printed(|| _ = move_pages2(&region.pages(), &[FAR; 5], mode, 0));
    assert_eq!(fields, [[5, 1, 4, 0, mode.into(), 512, 0]]);
    assert_eq!(event.samples(["populated"]), [[4]]);
    let live = usize::from(has_fast_paths());
    assert!(knob::read(format!("{TRACEFS}/trace")).ends_with(&format!(
        "populated=4 live={live} reused=0 borrowed=0 pid=0 flags=SHARED|POPULATE|LIVE"
    )));
}

fn ways_are_printed_between_ret_and_populated() {
    let (small, tmpfs) = (Region::small(3), Region::of(Kind::Tmpfs, 5));
    let large = Region::of(Kind::Mthp, 3);
    // Mode 3 copies the two folios of which only one page is named.
    let named = [&large.pages()[..17], &[large.page(32)]].concat();
    let pages = [small.pages(), tmpfs.pages(), named].concat();
    frame::drain();
    printed(|| expect_moved(&pages, FAR, SYNC_NO_COPY));
    let ways = if has_fast_paths() {
        "direct=3 shmem=5 replace=16 generic=32"
    } else {
        "direct=0 shmem=0 replace=0 generic=56"
    };
    let trace = knob::read(format!("{TRACEFS}/trace"));
    assert!(
        trace.ends_with(&format!(
            " ret=0 {ways} populated=0 live=0 reused=0 borrowed=0 pid=0 flags="
        )),
        "{trace}"
    );
}

fn reused_and_borrowed_pages_are_counted() {
    let counts = |tiers: &Tiers, kind: Kind, folios: usize| {
        let (mut trade, all) = (Trade::of(kind, [folios; 2]), 2 * folios * kind.pages());
        let event = Event::open(EVENT);
        let ways = Counts::of_call(|| {
            printed(|| trade.expect_all(tiers, Order::Interleaved, SYNC | EXCHANGE, 0));
        });
        assert_eq!(ways.total(), all, "{kind:?}: a parked page counts once");
        let [[moved, reused, borrowed]] = event.samples(["moved", "reused", "borrowed"])[..] else {
            panic!("one call, one sample");
        };
        assert_eq!(moved as usize, all);
        let trace = knob::read(format!("{TRACEFS}/trace"));
        let end = format!(" reused={reused} borrowed={borrowed} pid=0 flags=EXCHANGE");
        assert!(trace.ends_with(&end), "{trace}");
        [reused as usize, borrowed as usize]
    };
    assert_eq!(counts(&Tiers::of(&[]), Kind::Small, 64)[1], 0);
    {
        let _pools = hugetlb_pools(2);
        assert_eq!(counts(&Tiers::of(&[]), Kind::Hugetlb, 1), [0, 0]);
    }

    let [reused, borrowed] = counts(&Tiers::of(&[FAR]), Kind::Small, 64);
    assert!((64..=128).contains(&reused), "{reused} reused");
    assert_eq!(borrowed, 0);

    let both = Tiers::of(&[NEAR, FAR]);
    let [reused, borrowed] = counts(&both, Kind::Small, 512);
    assert_eq!(reused, 1024);
    assert!((1..=128).contains(&borrowed), "{borrowed} borrowed");
    assert_eq!(counts(&both, Kind::Thp, 2), [4 * SUBPAGES, SUBPAGES]);
}

fn failed_call_reports_its_error() {
    let region = Region::small(1);
    let arrays = stretched(&region.pages(), 1, FAR);
    arrays.region(Array::Status).protect(0..1, libc::PROT_READ);
    let event = Event::open(EVENT);
    assert_eq!(arrays.call(ASYNC, 0), Err(EFAULT));
    assert_eq!(event.samples(["entries", "ret"]), [[1, -i64::from(EFAULT)]]);
}
