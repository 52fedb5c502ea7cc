// SPDX-License-Identifier: MIT OR Apache-2.0
//! Calls with `RANGES`.

use std::os::fd::AsRawFd;

pub use move_pages2::raw::{Options, Range};
use support::call::{raw, Returned, UNWRITTEN};
use support::PAGE;

use super::outsider;
use super::region::Region;

// The contract's values, so that the tests don't take them from a header.
pub const RANGES: i32 = 0x1000;
const FROM: u32 = 1;
const DRY_RUN: u32 = 2;
pub const OPTIONS_SIZE: usize = 16;
const RANGE_SIZE: usize = 64;
const _: () = assert!(size_of::<Options>() == OPTIONS_SIZE && size_of::<Range>() == RANGE_SIZE);

/// Ranges in one page of the array.
pub const PER_PAGE: usize = PAGE / RANGE_SIZE;

/// A range whose outputs hold rubbish, as does its `from`.
pub fn bytes(start: usize, len: usize, to: i32) -> Range {
    let rubbish = UNWRITTEN as u64;
    Range {
        start: start as u64,
        len: len as u64,
        to,
        from: UNWRITTEN,
        flags: 0,
        error: UNWRITTEN,
        done: rubbish,
        moved: rubbish,
        in_place: rubbish,
        failed: rubbish,
    }
}

pub fn part(region: &Region, pages: std::ops::Range<usize>, to: i32) -> Range {
    bytes(region.page(pages.start), pages.len() * PAGE, to)
}

pub fn all(region: &Region, to: i32) -> Range {
    part(region, 0..region.count(), to)
}

/// The whole address space.
pub fn everything(to: i32) -> Range {
    bytes(0, usize::MAX, to)
}

pub fn dry(mut range: Range) -> Range {
    range.flags |= DRY_RUN;
    range
}

pub fn is_dry(range: &Range) -> bool {
    range.flags & DRY_RUN != 0
}

pub fn only_from(node: i32, mut range: Range) -> Range {
    (range.from, range.flags) = (node, range.flags | FROM);
    range
}

/// The one node whose pages the range names, if not all.
pub fn source(range: &Range) -> Option<i32> {
    (range.flags & FROM != 0).then_some(range.from)
}

#[derive(Clone, Debug)]
pub struct Call {
    pub ranges: Vec<Range>,
    pub options: Options,
    /// Without `RANGES`.
    pub mode: i32,
    pub batch: i32,
}

impl Call {
    pub fn new(ranges: impl IntoIterator<Item = Range>, mode: i32) -> Self {
        Self {
            ranges: Vec::from_iter(ranges),
            options: Options::default(),
            mode,
            batch: 0,
        }
    }

    pub fn batch(self, batch: i32) -> Self {
        Self { batch, ..self }
    }

    pub fn limit(mut self, pages: usize) -> Self {
        self.options.limit = pages as u64;
        self
    }

    /// For the pages of the process that `pidfd` stands for.
    pub fn of(mut self, pidfd: &impl AsRawFd) -> Self {
        self.options.pidfd = pidfd.as_raw_fd();
        self
    }

    /// Makes the call, or has the test's [outsider] make it. In mode 3, name only regions.
    pub fn make(&self) -> Report {
        outsider::ask(self).unwrap_or_else(|| self.make_here())
    }

    pub fn make_here(&self) -> Report {
        let mut ranges = self.ranges.clone();
        let (array, options) = (ranges.as_mut_ptr(), &raw const self.options);
        let (array, options, mode) = (array as usize, options as usize, self.mode | RANGES);
        // SAFETY: the array has that many ranges.
        let returned = unsafe { raw(ranges.len(), array, options, OPTIONS_SIZE, mode, self.batch) };
        Report { returned, ranges }
    }

    /// The call that goes on where this one has ended, if anything is left.
    pub fn resumed(&self, report: &Report) -> Option<Self> {
        let cut = report.cut()?;
        let (mut ranges, done) = (self.ranges[cut..].to_vec(), report.ranges[cut].done);
        ranges[0].start += done;
        ranges[0].len -= done;
        Some(Self { ranges, ..*self })
    }

    pub fn stage(&self) -> Staged {
        let array = Region::untouched(self.ranges.len().div_ceil(PER_PAGE));
        let staged = Staged {
            array,
            options: Region::untouched(1),
            call: self.clone(),
        };
        let [array, options, _] = staged.arguments();
        // SAFETY: the new regions have room.
        unsafe { self.store(array, options) };
        staged
    }

    /// Writes the ranges and the options to these addresses, which need no alignment.
    ///
    /// # Safety
    ///
    /// Both must be writable, with no reference into them.
    pub unsafe fn store(&self, array: usize, options: usize) {
        for (index, &range) in self.ranges.iter().enumerate() {
            // SAFETY: the caller vouches for the place.
            unsafe { (array as *mut Range).add(index).write_unaligned(range) };
        }
        // SAFETY: as above.
        unsafe { (options as *mut Options).write_unaligned(self.options) };
    }
}

/// All that a call reports.
#[derive(Clone, Debug)]
pub struct Report {
    pub returned: Returned,
    pub ranges: Vec<Range>,
}

impl Report {
    /// # Safety
    ///
    /// `count` ranges must be readable at `array`.
    pub unsafe fn load(returned: Returned, array: usize, count: usize) -> Self {
        // SAFETY: the caller vouches for the place, and any bits are a valid range.
        let range = |index| unsafe { (array as *const Range).add(index).read_unaligned() };
        let ranges = (0..count).map(range).collect();
        Self { returned, ranges }
    }

    /// `moved`, `in_place` and `failed` of each range.
    pub fn counts(&self) -> Vec<[usize; 3]> {
        let counts = |range: &Range| [range.moved, range.in_place, range.failed];
        Vec::from_iter(
            self.ranges
                .iter()
                .map(|range| counts(range).map(|n| n as usize)),
        )
    }

    /// The same of all ranges together.
    pub fn total(&self) -> [usize; 3] {
        let counts = self.counts();
        [0, 1, 2].map(|column| counts.iter().map(|row| row[column]).sum())
    }

    pub fn errors(&self) -> Vec<i32> {
        self.ranges.iter().map(|range| range.error).collect()
    }

    /// The index of the range at which the call has ended early.
    pub fn cut(&self) -> Option<usize> {
        self.ranges.iter().position(|range| range.done < range.len)
    }
}

/// A call whose arguments lie in mappings of their own, so that a test can tamper with them.
/// Making it allocates nothing.
pub struct Staged {
    pub array: Region,
    pub options: Region,
    pub call: Call,
}

impl Staged {
    /// `ranges`, `options` and `options_size`.
    pub fn arguments(&self) -> [usize; 3] {
        [self.array.page(0), self.options.page(0), OPTIONS_SIZE]
    }

    pub fn run(&self) -> Returned {
        self.run_with(self.arguments())
    }

    /// With other [arguments](Self::arguments). `ranges` must lie in a region, or be unwritable.
    pub fn run_with(&self, [array, options, size]: [usize; 3]) -> Returned {
        let (count, mode) = (self.call.ranges.len(), self.call.mode | RANGES);
        // SAFETY: no reference points into a region.
        unsafe { raw(count, array, options, size, mode, self.call.batch) }
    }

    pub fn report(&self, returned: Returned) -> Report {
        // SAFETY: the region holds them.
        unsafe { Report::load(returned, self.array.page(0), self.call.ranges.len()) }
    }
}
