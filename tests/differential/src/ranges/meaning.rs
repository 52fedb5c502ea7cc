//! The pages that a call's ranges name, as far as they are done. A page is known by its index in
//! [`Space::pages`].

use super::Call;
use crate::request::ROUND;
use crate::space::{Area, Kind, Space, State};
use libc::{EACCES, EINVAL, ENODEV};
use move_pages2_test_support::ranged::{self, Range, RANGE_DRY_RUN, RANGE_FROM};
use move_pages2_test_support::{call, PAGE};
use std::ops;

/// Where a page may be: one bit for each node, and [`ABSENT`].
pub type Places = u64;
pub const ABSENT: Places = 1 << 63;

/// For the result of a query.
pub fn place(node: i32) -> Places {
    match node {
        ..0 => ABSENT,
        _ => 1 << node,
    }
}

pub struct Page<'a> {
    pub area: &'a Area,
    pub address: usize,
    pub state: State,
    /// The pages of the folio that held it when its area was filled.
    pub folio: ops::Range<usize>,
}

pub fn pages(space: &Space) -> Vec<Page<'_>> {
    let describe = |(index, (area, page)): (usize, (_, usize))| {
        let area: &Area = area;
        let size = area.kind.pages_per_folio();
        let first = index - page % size;
        Page {
            area,
            address: area.address(page),
            state: area.states[page],
            folio: first..first + size,
        }
    };
    space.pages().enumerate().map(describe).collect()
}

pub struct Entry {
    pub page: usize,
    /// Where the range may see it, since it may or may not see the moves of those before it.
    pub seen: Places,
    /// That decides whether the range names the page.
    pub is_optional: bool,
}

pub struct Part<'a> {
    pub range: &'a Range,
    /// Each that applies to the range itself. Then it has no entries.
    pub errors: Vec<i32>,
    /// The pages that lie in it.
    pub span: ops::Range<usize>,
    pub entries: Vec<Entry>,
}

impl Part<'_> {
    pub fn is_dry(&self) -> bool {
        self.range.flags & RANGE_DRY_RUN != 0
    }

    pub fn is_filtered(&self) -> bool {
        self.range.flags & RANGE_FROM != 0
    }

    /// The entries of the array that the range stands for.
    pub fn moves(&self) -> &[Entry] {
        if self.is_dry() {
            &[]
        } else {
            &self.entries
        }
    }
}

pub struct Meaning<'a> {
    pub space: &'a Space,
    pub call: &'a Call,
    pub pages: Vec<Page<'a>>,
    /// One for each range up to the cut.
    pub parts: Vec<Part<'a>>,
    /// For each page, where it was and every target of its folio.
    pub reach: Vec<Places>,
}

fn errors(range: &Range, nodes: &[i32], allowed: &[i32]) -> Vec<i32> {
    let is_filtered = range.flags & RANGE_FROM != 0;
    let errors = [
        (range.flags & !(RANGE_FROM | RANGE_DRY_RUN) != 0, -EINVAL),
        (!nodes.contains(&range.to), -ENODEV),
        (is_filtered && !nodes.contains(&range.from), -ENODEV),
        (
            nodes.contains(&range.to) && !allowed.contains(&range.to),
            -EACCES,
        ),
    ];
    let applying = errors.into_iter().filter(|error| error.0);
    applying.map(|error| error.1).collect()
}

impl<'a> Meaning<'a> {
    /// The machine has memory on `nodes`, and the process may use the `allowed` ones.
    pub fn of(space: &'a Space, call: &'a Call, nodes: &[i32], allowed: &[i32]) -> Self {
        let mut meaning = Self {
            space,
            call,
            pages: pages(space),
            parts: Vec::new(),
            reach: Vec::new(),
        };
        meaning.reach = meaning.start();
        for range in &call.ranges {
            if range.done == 0 && range.len > 0 {
                break;
            }
            meaning.add(range, errors(range, nodes, allowed));
            if range.done < range.len {
                break;
            }
        }
        meaning
    }

    /// Where each page is for the first range.
    pub fn start(&self) -> Vec<Places> {
        let start = |(page, &node): (&Page, &i32)| match (page.area.kind, page.state) {
            _ if !self.call.has(call::POPULATE) => place(node),
            (_, State::Unmapped) => ABSENT,
            // The fault for a neighbour may map it, wherever the cache has it.
            (Kind::Tmpfs | Kind::SharedFile | Kind::PrivateFile, _) if node < 0 => Places::MAX,
            // A private copy takes its place.
            (Kind::PrivateFile, State::Read | State::Untouched) => place(node) | ABSENT,
            _ => place(node),
        };
        self.pages
            .iter()
            .zip(&self.call.before)
            .map(start)
            .collect()
    }

    fn add(&mut self, range: &'a Range, errors: Vec<i32>) {
        let touched = ranged::touched(range, range.done);
        let [first, end] = [touched.start, touched.end].map(|number| {
            let is_below = |page: &Page| ((page.address / PAGE) as u64) < number;
            self.pages.partition_point(is_below)
        });
        let mut part = Part {
            range,
            errors,
            span: first..end,
            entries: Vec::new(),
        };
        if part.errors.is_empty() {
            let entries = (first..end).filter_map(|page| self.entry(&part, page));
            part.entries = entries.collect();
        }
        for folio in self.folios(&part) {
            self.reach[folio]
                .iter_mut()
                .for_each(|places| *places |= place(range.to));
        }
        self.parts.push(part);
    }

    fn entry(&self, part: &Part, page: usize) -> Option<Entry> {
        let seen = self.reach[page];
        let wanted = match part.is_filtered() {
            true => place(part.range.from),
            false if self.call.has(call::POPULATE) => Places::MAX,
            false => !ABSENT,
        };
        let can_be_there = self.pages[page].state != State::Unmapped
            && (self.call.before[page] >= 0 || self.call.has(call::POPULATE));
        (can_be_there && seen & wanted != 0).then_some(Entry {
            page,
            seen,
            is_optional: seen & !wanted != 0,
        })
    }

    /// Those that a range moves.
    pub fn folios(&self, part: &Part) -> Vec<ops::Range<usize>> {
        let folio = |entry: &Entry| self.pages[entry.page].folio.clone();
        let mut folios = Vec::from_iter(part.moves().iter().map(folio));
        folios.dedup();
        folios
    }

    /// For each page, the targets of its folio.
    pub fn targets(&self) -> Vec<Places> {
        let mut targets = vec![0; self.pages.len()];
        for part in &self.parts {
            for page in self.folios(part).into_iter().flatten() {
                targets[page] |= place(part.range.to);
            }
        }
        targets
    }

    /// Whether both the ranges and their array are sure to be a single round.
    pub fn fits_one_round(&self) -> bool {
        let entries = self.parts.iter().map(|part| part.moves().len());
        entries.sum::<usize>().max(self.parts.len()) <= ROUND
    }

    pub fn describe(&self, page: usize) -> String {
        self.space.describe(self.pages[page].address)
    }
}
