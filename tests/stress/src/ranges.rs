//! Makes a request in the form of ranges, and goes on wherever a limit or a signal cuts it.

use crate::setup::Setup;
use crate::tally::{Calls, Event};
use crate::Sabotage;
use fastrand::Rng;
use move_pages2_test_support::call;
use move_pages2_test_support::outsider::Outsider;
use move_pages2_test_support::ranged::{self, Range, Terms, RANGE_DRY_RUN, RANGE_FROM};

/// So many calls of a request may get a limit.
const MOST_LIMITS: usize = 3;

/// For the caller's own call, and for another process's.
const CALLS: [Event; 2] = [Event::Ranges, Event::Outside];
const PAGES: [Event; 2] = [Event::RangePages, Event::OutsidePages];
const BY_LIMIT: [Event; 2] = [Event::RangesLimit, Event::OutsideLimit];
const BY_SIGNAL: [Event; 2] = [Event::RangesSignal, Event::OutsideSignal];
const FLAGS: [(i32, [Event; 2]); 3] = [
    (call::LIVE, [Event::RangesLive, Event::OutsideLive]),
    (call::SHARED, [Event::RangesShared, Event::OutsideShared]),
    (
        call::EXCHANGE,
        [Event::RangesExchange, Event::OutsideExchange],
    ),
];

/// The process that makes the calls.
#[derive(Clone, Copy)]
pub struct Caller<'a> {
    pub setup: Setup<'a>,
    /// If it isn't this one.
    pub outsider: Option<&'a Outsider>,
    /// Where the calls are noted, if they are on the worker's arena. Only those are counted.
    pub log: Option<&'a Calls>,
}

impl<'a> Caller<'a> {
    pub fn own(setup: Setup<'a>) -> Self {
        Self {
            setup,
            outsider: None,
            log: None,
        }
    }

    fn side(&self) -> usize {
        self.outsider.is_some().into()
    }

    /// The flags with which this side has yet to move a page.
    pub fn unseen_flags(&self) -> i32 {
        let unseen = FLAGS.iter().filter(|(_, events)| self.is_unseen(*events));
        unseen.map(|(flag, _)| flag).sum()
    }

    pub fn awaits_signal(&self) -> bool {
        self.is_unseen(BY_SIGNAL)
    }

    fn is_unseen(&self, events: [Event; 2]) -> bool {
        self.log.is_some() && self.setup.tally.get(events[self.side()]) == 0
    }

    fn count(&self, terms: Terms, ranges: &[Range], was_signalled: bool) {
        let add = |events: [Event; 2], count| self.setup.tally.add(events[self.side()], count);
        let sum = |flags: u32, mask: u32| -> usize {
            let chosen = ranges.iter().filter(|range| range.flags & mask == flags);
            chosen.map(|range| range.moved as usize).sum()
        };
        let (spent, moved) = (ranges.iter().map(ranged::spent), sum(0, RANGE_DRY_RUN));
        let is_at_limit = terms.limit > 0 && spent.sum::<u64>() >= terms.limit;
        let is_cut = ranges.iter().any(|range| range.done < range.len);
        add(CALLS, 1);
        add(PAGES, moved);
        add(BY_LIMIT, (is_cut && is_at_limit).into());
        add(BY_SIGNAL, (is_cut && !is_at_limit && was_signalled).into());
        for (flag, events) in FLAGS {
            add(events, (terms.mode & flag != 0 && moved > 0).into());
        }
        let filtered = sum(RANGE_FROM, RANGE_FROM | RANGE_DRY_RUN);
        add([Event::RangesFrom; 2], filtered);
        add([Event::RangesDry; 2], sum(RANGE_DRY_RUN, RANGE_DRY_RUN));
    }

    /// Makes one call, and checks all that holds however it races. Returns the ranges with their outputs.
    pub fn call(&self, asked: &[Range], terms: Terms) -> Vec<Range> {
        let mut ranges = asked.to_vec();
        let mut make = || match self.outsider {
            Some(outsider) => outsider.move_ranges(&mut ranges, terms),
            None => ranged::call(None, &mut ranges, terms),
        };
        let answer = match self.log {
            Some(log) => log.during(make),
            None => make(),
        };
        if self.outsider.is_some() && self.setup.options.sabotage == Some(Sabotage::Overcount) {
            ranges[0].in_place += 1;
        }
        if let Err(fault) = ranged::check(asked, &ranges, terms, answer.returned) {
            let by = ["the process", "another process"][self.side()];
            panic!("{fault}, in a call by {by} with {terms:?}");
        }
        if self.log.is_some() {
            self.count(terms, &ranges, answer.was_signalled);
        }
        ranges
    }

    /// Calls until all `ranges` are done, and adds up their outputs.
    pub fn finish(&self, rng: &mut Rng, ranges: &mut [Range], mode: i32, batch: i32) {
        let pages = ranges.iter().map(|range| ranged::touched(range, range.len));
        let pages: u64 = pages.map(|pages| pages.end - pages.start).sum();
        let mut limits = if rng.u8(..4) == 0 || self.is_unseen(BY_LIMIT) {
            MOST_LIMITS
        } else {
            0
        };
        let mut rest = ranges.to_vec();
        while !rest.is_empty() {
            let terms = Terms {
                mode,
                batch,
                limit: rng.u64(1..=pages) * u64::from(limits > 0),
                signal_after: rng.u64(1..2000) * u64::from(rng.u8(..4) == 0),
            };
            limits = limits.saturating_sub(1);
            let parts = self.call(&rest, terms);
            let first = ranges.len() - parts.len();
            for (range, part) in ranges[first..].iter_mut().zip(&parts) {
                range.add(part);
            }
            rest = ranged::rest(&parts);
        }
    }
}

/// The statuses of the entries that the finished `ranges` [cover](ranged::covering). Where the
/// counts leave one open, a query decides.
pub fn statuses(ranges: &[Range], pages: &[usize]) -> Vec<i32> {
    let mut statuses = Vec::new();
    for range in ranges {
        let named = ranged::touched(range, range.len).count();
        let error = match range.error {
            0 => -libc::ENOENT,
            error => error,
        };
        let judge = |node| if node == range.to { node } else { error };
        match range.moved + range.in_place {
            0 => statuses.extend(vec![error; named]),
            placed if placed == named as u64 => statuses.extend(vec![range.to; named]),
            _ => {
                let found = call::locations(&pages[statuses.len()..][..named]);
                statuses.extend(found.into_iter().map(judge));
            }
        }
    }
    statuses
}
