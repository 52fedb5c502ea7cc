// SPDX-License-Identifier: MIT OR Apache-2.0
//! Compares the report of a call with `RANGES` with where the pages were, and where they are.

use support::call::POPULATE;
use support::PAGE;

use super::check::assert_same;
use super::ranges::{is_dry, source, Call, Range, Report};
use super::region::{pages_of, Region};
use super::target::locations_in;

/// Pages of one process, and where they were before a call.
///
/// They must include each page that the call names, and only once. The others among them must stay.
pub struct Audit {
    pid: libc::pid_t,
    pages: Vec<usize>,
    before: Vec<i32>,
}

impl Audit {
    pub fn of(regions: &[&Region]) -> Self {
        Self::of_pages(0, pages_of(regions))
    }

    /// For the process `pid`, or with 0 for this one.
    pub fn of_pages(pid: libc::pid_t, mut pages: Vec<usize>) -> Self {
        pages.sort_unstable();
        let before = locations_in(pid, &pages);
        Self { pid, pages, before }
    }

    /// Makes a call that only its limit may end early, and whose pages may fail for these `reasons`.
    #[track_caller]
    pub fn make(self, call: &Call, reasons: &[i32]) -> Report {
        let report = call.make();
        self.check(call, &report, reasons);
        let ([moved, _, failed], limit) = (report.total(), call.options.limit as usize);
        let is_due = limit > 0 && moved + failed >= limit;
        assert!(report.cut().is_none() || is_due, "ended early: {report:x?}");
        report
    }

    /// Checks the report of a call already made, which may have ended early.
    #[track_caller]
    pub fn check(self, call: &Call, report: &Report, reasons: &[i32]) {
        let what = describe(call);
        assert_well_formed(call, report);
        let after = locations_in(self.pid, &self.pages);
        let (mut due, mut places) = (Vec::new(), self.before.clone());
        for range in &report.ranges {
            let mut counts = [0; 3];
            for index in self.dealt_with(range) {
                let (old, new) = (self.before[index], after[index]);
                if source(range).is_some_and(|node| node != old) {
                    continue;
                }
                let populates = call.mode & POPULATE != 0 && !is_dry(range);
                // Pages that are absent, or have turned into the zero page, count nowhere.
                if new >= 0 && (old >= 0 || populates) {
                    let arrived = new == range.to;
                    let failed = !arrived && !is_dry(range);
                    counts[if failed {
                        2
                    } else {
                        usize::from(old == range.to)
                    }] += 1;
                }
                if !is_dry(range) && (new < 0 || new == range.to && (old >= 0 || populates)) {
                    places[index] = new;
                }
            }
            due.push(counts);
            let fits = match range.failed {
                0 => range.error == 0,
                _ => reasons.contains(&-range.error),
            };
            assert!(fits, "{what}: error {} of {range:x?}", range.error);
        }
        // Which error an absent page reads as depends on its page table.
        let nodes = |found: &[i32]| Vec::from_iter(found.iter().map(|&node| node.max(-1)));
        assert_same(
            &format!("{what}: locations"),
            &nodes(&after),
            &nodes(&places),
        );
        assert_same(&format!("{what}: counts"), &report.counts(), &due);
    }

    /// The indices of the pages that the first `done` bytes of `range` touch.
    fn dealt_with(&self, range: &Range) -> std::ops::Range<usize> {
        let start = range.start as usize;
        let end = start.saturating_add(range.done as usize);
        let first = self.pages.partition_point(|&page| page + PAGE <= start);
        match range.done {
            0 => 0..0,
            _ => first..self.pages.partition_point(|&page| page < end),
        }
    }
}

fn describe(call: &Call) -> String {
    let (mode, batch, limit) = (call.mode, call.batch, call.options.limit);
    format!("mode {mode:#x}, batch {batch}, limit {limit}")
}

/// Checks the return value, the inputs, and how the call has ended.
#[track_caller]
fn assert_well_formed(call: &Call, report: &Report) {
    let what = describe(call);
    let errors = report.errors().iter().filter(|&&error| error != 0).count();
    assert_eq!(report.returned, Ok(errors), "{what}: return value");
    let inputs = |range: &Range| (range.start, range.len, range.to, range.from, range.flags);
    let cut = report.cut().unwrap_or(usize::MAX);
    for (index, (asked, range)) in call.ranges.iter().zip(&report.ranges).enumerate() {
        assert_eq!(
            inputs(range),
            inputs(asked),
            "{what}: inputs of range {index}"
        );
        let counts = [range.moved, range.in_place, range.failed];
        let is_blank = (range.error, range.done, counts) == (0, 0, [0; 3]);
        let fits = match index.cmp(&cut) {
            std::cmp::Ordering::Less => range.done == range.len,
            std::cmp::Ordering::Equal if range.done > 0 => {
                range.start.wrapping_add(range.done) % PAGE as u64 == 0
            }
            _ => is_blank,
        };
        assert!(
            fits,
            "{what}: range {index} is {range:x?}, and the cut is at {cut}"
        );
    }
}

/// Checks that a call has finished with these `counts` and `errors`, whatever the pages say.
#[track_caller]
pub fn assert_outputs(call: &Call, report: &Report, counts: &[[usize; 3]], errors: &[i32]) {
    let what = describe(call);
    assert_well_formed(call, report);
    assert_eq!(report.cut(), None, "{what}: the range that was cut");
    assert_same(&format!("{what}: errors"), &report.errors(), errors);
    assert_same(&format!("{what}: counts"), &report.counts(), counts);
}

/// Makes a call on `regions` that must give these `counts`, all of them true, and no error.
#[track_caller]
pub fn expect_counts(regions: &[&Region], call: &Call, counts: &[[usize; 3]]) {
    let report = Audit::of(regions).make(call, &[]);
    assert_outputs(call, &report, counts, &vec![0; counts.len()]);
}

/// Sends all of `region` to `node` in one range. Every page must move.
#[track_caller]
pub fn expect_arrival(region: &Region, node: i32, mode: i32) {
    let call = Call::new([super::ranges::all(region, node)], mode);
    expect_counts(&[region], &call, &[[region.count(), 0, 0]]);
}
