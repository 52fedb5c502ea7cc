//! What the agreeing calls with ranges contained, so that a run can't pass by meeting too little.

use super::meaning::{Meaning, Part};
use super::reference::{Due, Reference};
use super::Mover;
use crate::request::ROUND;
use crate::space::Kind;
use libc::{EACCES, EBUSY, EINVAL, ENODEV};
use move_pages2_test_support::ranged::{self, Range};
use move_pages2_test_support::{call, PAGE};
use std::{collections::BTreeMap, fmt};

/// Who must have met something.
#[derive(Clone, Copy, PartialEq)]
enum By {
    Caller,
    Either,
    Both,
    /// Both, between full tiers too.
    Traders,
}

/// What a call has met, how often, and who must meet it.
type Finding = (String, usize, By);

#[derive(Default)]
pub struct Reached {
    /// In the order of the findings: each with its count for the caller and for the other process.
    rows: Vec<(String, [usize; 2], By)>,
    /// What belongs to no single call.
    totals: BTreeMap<&'static str, usize>,
}

const ZEROED: &str = "pages that mode 3 zeroed";
const BY_MOVE_PAGES: &str = "pages compared with move_pages from the other process";

/// Of the calls, each counts only if it has moved a page.
fn of_call(meaning: &Meaning) -> Vec<Finding> {
    let call = meaning.call;
    let spent: u64 = call.ranges.iter().map(ranged::spent).sum();
    let is_past_limit = call.terms.limit > 0 && spent > call.terms.limit;
    let findings = [
        ("in all", true, By::Traders),
        ("in ASYNC", call.mode() == call::ASYNC, By::Both),
        ("in SYNC_LIGHT", call.mode() == call::SYNC_LIGHT, By::Both),
        ("in SYNC", call.mode() == call::SYNC, By::Both),
        (
            "in SYNC_NO_COPY",
            call.mode() == call::SYNC_NO_COPY,
            By::Caller,
        ),
        ("with SHARED", call.has(call::SHARED), By::Both),
        ("with POPULATE", call.has(call::POPULATE), By::Caller),
        ("with LIVE", call.has(call::LIVE), By::Both),
        ("with EXCHANGE", call.has(call::EXCHANGE), By::Traders),
        (
            "with the caller's own pidfd",
            call.mover == Mover::OwnPidfd,
            By::Caller,
        ),
        (
            "with more ranges than a round holds",
            meaning.parts.len() > ROUND,
            By::Either,
        ),
        ("that their limit cut", call.is_cut(), By::Both),
        (
            "that ended a large folio past their limit",
            is_past_limit,
            By::Both,
        ),
        ("that went on after a cut", call.is_resumed, By::Both),
    ];
    let has_moved = call.before != call.after;
    let count = |(name, holds, by): (_, bool, _)| {
        (format!("calls {name}"), (holds && has_moved).into(), by)
    };
    findings.map(count).into()
}

fn of_ranges(meaning: &Meaning, exact: usize) -> Vec<Finding> {
    let count = |holds: &dyn Fn(&Part, &Range) -> bool| {
        let parts = meaning.parts.iter();
        parts.filter(|part| holds(part, part.range)).count()
    };
    let is_unaligned = |range: &Range| (range.start | range.len) % PAGE as u64 != 0;
    let present = |part: &Part| {
        let pages = &meaning.call.before[part.span.clone()];
        pages.iter().filter(|&&node| node >= 0).count()
    };
    let leaves_out = |part: &Part| present(part) > part.entries.len();
    let own = |errno: i32| count(&|_, range| (range.failed, range.error) == (0, -errno));
    let failed = |errno: i32| count(&|_, range| range.failed > 0 && range.error == -errno);
    let mut findings = Vec::from(
        [
            (
                "with pages",
                count(&|part, _| !part.entries.is_empty()),
                By::Traders,
            ),
            (
                "of these, whose counts were known exactly",
                exact,
                By::Traders,
            ),
            (
                "unaligned",
                count(&|_, range| range.moved > 0 && is_unaligned(range)),
                By::Both,
            ),
            (
                "over absent pages",
                count(&|part, range| range.moved > 0 && present(part) < part.span.len()),
                By::Both,
            ),
            (
                "past the end of the address space",
                count(&|_, range| range.done == u64::MAX),
                By::Either,
            ),
            ("of no bytes", count(&|_, range| range.len == 0), By::Either),
            (
                "in which FROM took some pages and left others",
                count(&|part, range| {
                    part.is_filtered() && ranged::spent(range) > 0 && leaves_out(part)
                }),
                By::Both,
            ),
            (
                "that were dry runs",
                count(&|part, range| part.is_dry() && range.moved > 0),
                By::Both,
            ),
            (
                "that were dry runs with FROM",
                count(&|part, range| {
                    part.is_dry() && part.is_filtered() && ranged::counted(range) > 0
                }),
                By::Either,
            ),
            ("with ENODEV", own(ENODEV), By::Both),
            ("with EACCES", own(EACCES), By::Both),
            ("with EINVAL", own(EINVAL), By::Both),
            ("with a busy page", failed(EBUSY), By::Both),
            ("with a shared page", failed(EACCES), By::Both),
        ]
        .map(|(name, count, by)| (format!("ranges {name}"), count, by)),
    );
    for kind in Kind::ALL
        .into_iter()
        .filter(|kind| kind.pages_per_folio() > 1)
    {
        let cuts_one = |part: &Part, range: &Range| {
            let mut folios = meaning.folios(part).into_iter();
            range.moved > 0
                && folios.any(|folio| {
                    meaning.pages[folio.start].area.kind == kind
                        && (folio.start < part.span.start || folio.end > part.span.end)
                })
        };
        findings.push((
            format!("ranges that cut a {kind:?} folio"),
            count(&cuts_one),
            By::Both,
        ));
    }
    findings
}

fn of_pages(meaning: &Meaning) -> Vec<Finding> {
    let (call, targets) = (meaning.call, meaning.targets());
    let mut namings = vec![0; meaning.pages.len()];
    for entry in meaning.parts.iter().flat_map(Part::moves) {
        namings[entry.page] += 1;
    }
    let count = |holds: &dyn Fn(usize) -> bool| {
        let changed = (0..namings.len()).filter(|&page| call.before[page] != call.after[page]);
        changed.filter(|&page| holds(page)).count()
    };
    let area = |page: usize| meaning.pages[page].area;
    let mut findings = Vec::from(
        [
            (
                "named by several ranges",
                count(&|page| namings[page] > 1),
                By::Both,
            ),
            (
                "that a child mapped too",
                count(&|page| area(page).forked && call.has(call::SHARED)),
                By::Both,
            ),
            (
                "that were absent",
                count(&|page| call.before[page] < 0),
                By::Caller,
            ),
        ]
        .map(|(name, count, by)| (format!("moved pages {name}"), count, by)),
    );
    for kind in Kind::ALL {
        let moved = count(&|page| area(page).kind == kind);
        let by = if kind == Kind::Small {
            By::Traders
        } else {
            By::Both
        };
        findings.push((format!("moved pages of {kind:?}"), moved, by));
        let divided = count(&|page| area(page).kind == kind && targets[page].count_ones() > 1);
        if kind == Kind::Small || kind.pages_per_folio() > 1 {
            findings.push((
                format!("moved pages of {kind:?} with several targets"),
                divided,
                By::Either,
            ));
        }
    }
    findings
}

impl Reached {
    /// The counts of so many ranges of the call were known exactly.
    pub fn note(&mut self, meaning: &Meaning, exact: usize) {
        let column = usize::from(meaning.call.mover == Mover::Outsider);
        let findings = [
            of_call(meaning),
            of_ranges(meaning, exact),
            of_pages(meaning),
        ];
        for (row, (name, count, by)) in findings.into_iter().flatten().enumerate() {
            if row == self.rows.len() {
                self.rows.push((name, [0; 2], by));
            }
            self.rows[row].1[column] += count;
        }
    }

    pub fn note_move_pages(&mut self, due: &Due) {
        if due.way == Reference::MovePages {
            let pages: usize = due.statuses.iter().map(Vec::len).sum();
            *self.totals.entry(BY_MOVE_PAGES).or_default() += pages;
        }
    }

    pub fn note_zeroed(&mut self, pages: usize) {
        *self.totals.entry(ZEROED).or_default() += pages;
    }

    /// Cases that are `trades` have much less to meet.
    pub fn gaps(&self, trades: bool) -> Vec<String> {
        let is_missing = |&&(_, [own, other], by): &&(String, [usize; 2], By)| match by {
            _ if trades && by != By::Traders => false,
            By::Caller => own == 0,
            By::Either => own + other == 0,
            By::Both | By::Traders => own == 0 || other == 0,
        };
        let rows = self.rows.iter().filter(is_missing).map(|row| row.0.clone());
        let is_unmet =
            |name: &&str| !trades && self.totals.get(name).is_none_or(|&total| total == 0);
        let totals = [ZEROED, BY_MOVE_PAGES].into_iter().filter(is_unmet);
        rows.chain(totals.map(String::from)).collect()
    }
}

impl fmt::Display for Reached {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:>8}{:>9}", "caller", "outsider")?;
        for (name, [own, other], _) in self.rows.iter().filter(|row| row.1 != [0; 2]) {
            write!(f, "\n{own:>8}{other:>9}  {name}")?;
        }
        let mut totals = self.totals.iter();
        totals.try_for_each(|(name, total)| write!(f, "\n{total:>17}  {name}"))
    }
}
