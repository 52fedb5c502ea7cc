//! Turns ranges into the entries of a round.

use super::maps::{Device, Maps};
use super::present::{every, Finder};
use super::target::Target;
use crate::raw::{Range, RANGE_DRY_RUN, RANGE_FROM};
use libc::{c_int, EINVAL, ENODEV};
use std::collections::{BTreeMap, HashMap};
use std::io;

/// A round ends after so many steps that found nothing, so that a signal is noticed.
const EMPTY_STEPS: usize = 256;

/// A base page, or the part of a 1 GiB page that lies in the range.
pub(super) struct Entry {
    pub(super) range: usize,
    pub(super) address: u64,
    pub(super) pages: u64,
    /// The address for `move_pages`. Older kernels take a hugetlb page only by its first.
    pub(super) head: usize,
    pub(super) device: Device,
    /// Whether to fault it in if it is absent.
    pub(super) populate: bool,
}

/// Where the work goes on. An address below the range's start stands for that.
#[derive(Clone, Copy, Default)]
pub(super) struct Position {
    pub(super) range: usize,
    pub(super) address: u64,
}

impl Position {
    pub(super) fn of(entry: &Entry) -> Self {
        Self {
            range: entry.range,
            address: entry.address,
        }
    }
}

pub(super) struct Lister<'a> {
    target: &'a Target,
    maps: Maps<'a>,
    finder: Finder<'a>,
    node_faults: HashMap<i32, Option<c_int>>,
}

impl<'a> Lister<'a> {
    pub(super) fn new(target: &'a Target) -> io::Result<Self> {
        Ok(Self {
            target,
            maps: Maps::read(target)?,
            finder: Finder::new(target),
            node_faults: HashMap::new(),
        })
    }

    /// Lists up to `most` entries from `at` on, of which no two overlap, and says where it stopped.
    /// Gives each range that it passes its own error.
    pub(super) fn list(
        &mut self,
        ranges: &mut [Range],
        mut at: Position,
        most: usize,
    ) -> io::Result<(Vec<Entry>, Position)> {
        let size = self.target.page_size;
        let (mut entries, mut spans, mut empty_steps) = (Vec::new(), BTreeMap::new(), 0);
        while let Some(range) = ranges.get_mut(at.range) {
            let end = range.start.saturating_add(range.len);
            let end = end.checked_next_multiple_of(size).unwrap_or(u64::MAX);
            at.address = at.address.max(range.start - range.start % size);
            let before = spans.range(..end).next_back();
            if entries.len() >= most || before.is_some_and(|(_, &end)| end > at.address) {
                break;
            }
            if let Some(fault) = self.fault_of(range)? {
                range.error = -fault;
            } else if range.len > 0 {
                spans.insert(at.address, end);
                while at.address < end {
                    if entries.len() >= most || empty_steps == EMPTY_STEPS {
                        return Ok((entries, at));
                    }
                    let listed = entries.len();
                    at.address = self.step(range, at, end, most, &mut entries);
                    empty_steps += usize::from(entries.len() == listed);
                }
            }
            at = Position {
                range: at.range + 1,
                address: 0,
            };
        }
        Ok((entries, at))
    }

    /// Adds some entries of one mapping, and returns the address at which to go on.
    fn step(
        &mut self,
        range: &Range,
        at: Position,
        end: u64,
        most: usize,
        entries: &mut Vec<Entry>,
    ) -> u64 {
        let next = self.maps.at_or_after(at.address);
        let Some(mapping) = next.filter(|mapping| mapping.start < end) else {
            return end;
        };
        let span = at.address.max(mapping.start)..end.min(mapping.end);
        let populate = self.target.populates && range.flags & RANGE_FROM == 0 && mapping.accessible;
        let (base, most) = (self.target.page_size, most - entries.len());
        let size = self.maps.gigantic_size(&mapping).unwrap_or(base);
        let (heads, next) = if size > base || populate {
            every(span.start - span.start % size..span.end, size, most)
        } else if self.finder.is_slow_for(span.end - span.start) && self.maps.is_empty(&mapping) {
            return span.end;
        } else {
            self.finder.step(span.clone(), most)
        };
        entries.extend(heads.into_iter().map(|head| {
            let address = head.max(span.start);
            Entry {
                range: at.range,
                address,
                pages: (span.end.min(head + size) - address) / base,
                head: head as usize,
                device: mapping.device,
                populate,
            }
        }));
        next
    }

    fn fault_of(&mut self, range: &Range) -> io::Result<Option<c_int>> {
        if range.flags & !(RANGE_FROM | RANGE_DRY_RUN) != 0 {
            return Ok(Some(EINVAL));
        }
        let fault = self.fault_of_node(range.to)?;
        if range.flags & RANGE_FROM != 0 && self.fault_of_node(range.from)? == Some(ENODEV) {
            return Ok(Some(ENODEV));
        }
        Ok(fault)
    }

    fn fault_of_node(&mut self, node: i32) -> io::Result<Option<c_int>> {
        if let Some(&known) = self.node_faults.get(&node) {
            return Ok(known);
        }
        let fault = self.target.fault_of(node)?;
        self.node_faults.insert(node, fault);
        Ok(fault)
    }
}
