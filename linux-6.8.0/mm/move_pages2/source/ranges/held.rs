// SPDX-License-Identifier: GPL-2.0

//! The ranges that the call has copied in, and how far it has come in them.

use crate::errors::BUG;
use core::ops::Range;
use kernel::{
    bindings::{
        move_pages2_args, move_pages2_range as UserRange, move_pages2_tally as Tally,
        MOVE_PAGES2_RANGE_DRY_RUN, MOVE_PAGES2_RANGE_FROM,
    },
    error::{code::EACCES, Result},
    pagemove::{AddressSpace, Arena, FixedVec, Task, UserArray, WaitPermit, PAGE_SIZE},
};

#[inline]
pub(super) fn is_dry(range: &UserRange) -> bool {
    range.flags & MOVE_PAGES2_RANGE_DRY_RUN != 0
}

/// Returns the node to which `range` is confined, if it is.
#[inline]
pub(super) fn source_of(range: &UserRange) -> Option<i32> {
    (range.flags & MOVE_PAGES2_RANGE_FROM != 0).then_some(range.from)
}

/// Counts `nr_pages` of `range` that have failed with `errno`.
#[inline]
pub(super) fn fail(range: &mut UserRange, errno: i32, nr_pages: usize) {
    range.failed = range.failed.wrapping_add(nr_pages as u64);
    // Most processes have shared pages, which should not hide a rarer cause.
    if range.error == 0 || range.error == EACCES.to_errno() {
        range.error = errno;
    }
}

/// A part of the caller's array. The outputs of its ranges say what has been done so far.
pub(crate) struct Held<'a> {
    ranges: FixedVec<'a, UserRange>,
    /// The first of them that is not done.
    next: u32,
    array: UserArray<UserRange>,
    /// Where they are in the array, and its length.
    first: usize,
    count: usize,
    untag_mask: usize,
}

impl<'a> Held<'a> {
    /// Reads the first ranges. It holds at `most` so many at a time.
    #[inline]
    pub(crate) fn new(
        arena: &mut Arena<'a>,
        task: &mut Task,
        permit: &mut WaitPermit,
        space: &AddressSpace,
        args: &move_pages2_args,
        most: usize,
    ) -> Result<Self> {
        let mut held = Self {
            ranges: arena.vec(task, args.count.min(most))?,
            next: 0,
            array: UserArray::new(args.pages),
            first: 0,
            count: args.count,
            untag_mask: space.untag(usize::MAX),
        };
        held.read_next(task, permit)?;
        Ok(held)
    }

    /// Replaces the ranges with those that follow them.
    #[inline(never)]
    pub(super) fn read_next(&mut self, task: &mut Task, permit: &mut WaitPermit) -> Result {
        (self.first, self.next) = (self.first.saturating_add(self.ranges.len()), 0);
        let len = (self.count.saturating_sub(self.first)).min(self.ranges.capacity());
        let read = self
            .array
            .read(task, permit, self.first, len, &mut self.ranges);
        // A fatal signal also ends a wait for the array's page, and looks like a fault.
        read.map_err(|fault| task.checkpoint().err().unwrap_or(fault))?;
        for range in self.ranges.iter_mut() {
            (range.error, range.done) = (0, 0);
            (range.moved, range.in_place, range.failed) = (0, 0, 0);
        }
        Ok(())
    }

    /// Copies the ranges out, and counts them in `tally`.
    #[inline(never)]
    pub(super) fn write(
        &self,
        task: &mut Task,
        permit: &mut WaitPermit,
        tally: &mut Tally,
    ) -> Result {
        let written = self.array.write(task, permit, self.first, &self.ranges);
        written.map_err(|fault| task.checkpoint().err().unwrap_or(fault))?;
        for range in self.ranges.iter() {
            tally.failed_ranges = tally.failed_ranges.wrapping_add((range.error != 0).into());
            if !is_dry(range) {
                tally.moved = tally.moved.wrapping_add(range.moved as usize);
                tally.in_place = tally.in_place.wrapping_add(range.in_place as usize);
                tally.failed = tally.failed.wrapping_add(range.failed as usize);
            }
        }
        Ok(())
    }

    /// Returns a number of entries that the whole call does not exceed.
    #[inline]
    pub(crate) fn most_entries(&self) -> usize {
        let moving = self.ranges.iter().filter(|range| !is_dry(range));
        let mut pages = moving.map(|range| self.pages(range).len() / PAGE_SIZE);
        let sum = || pages.try_fold(0, usize::checked_add);
        self.is_whole().then(sum).flatten().unwrap_or(usize::MAX)
    }

    /// Returns whether no range comes after these.
    #[inline]
    pub(super) fn is_last(&self) -> bool {
        self.first.saturating_add(self.ranges.len()) == self.count
    }

    /// Returns whether these are all the ranges of the call.
    #[inline]
    pub(super) fn is_whole(&self) -> bool {
        self.ranges.len() == self.count
    }

    #[inline]
    pub(super) fn is_done(&self) -> bool {
        self.next as usize == self.ranges.len()
    }

    /// Returns the addresses of the caller's array.
    pub(super) fn span(&self) -> Range<usize> {
        self.array.span(self.count)
    }

    #[inline]
    pub(super) fn all(&self) -> &[UserRange] {
        &self.ranges
    }

    #[inline]
    pub(super) fn get(&self, index: u32) -> Result<&UserRange> {
        self.ranges.get(index as usize).ok_or(BUG)
    }

    #[inline]
    pub(super) fn get_mut(&mut self, index: u32) -> Result<&mut UserRange> {
        self.ranges.get_mut(index as usize).ok_or(BUG)
    }

    /// Returns the untagged addresses of `range`. They end at the top of the address space.
    #[inline]
    pub(super) fn bytes(&self, range: &UserRange) -> Range<usize> {
        let start = range.start as usize & self.untag_mask;
        start..start.saturating_add(range.len as usize)
    }

    /// Returns the addresses of the pages that the rest of `range` touches.
    #[inline]
    pub(super) fn pages(&self, range: &UserRange) -> Range<usize> {
        let (bytes, mask) = (self.bytes(range), !(PAGE_SIZE - 1));
        let start = bytes.start.saturating_add(range.done as usize) & mask;
        match range.len {
            0 => start..start,
            _ => start..bytes.end.saturating_add(PAGE_SIZE - 1) & mask,
        }
    }

    /// Returns the first range that is not done: its index, its pages that are left, and itself.
    #[inline]
    pub(super) fn current(&mut self) -> Option<(u32, Range<usize>, &mut UserRange)> {
        let left = self.pages(self.ranges.get(self.next as usize)?);
        Some((self.next, left, self.ranges.get_mut(self.next as usize)?))
    }

    /// Notes that of the current range, only the pages `left` have yet to be listed.
    #[inline]
    pub(super) fn advance(&mut self, left: Range<usize>) -> Result {
        let mask = self.untag_mask;
        let range = self.get_mut(self.next)?;
        if left.is_empty() {
            range.done = range.len;
            self.next = self.next.wrapping_add(1);
        } else {
            range.done = left
                .start
                .checked_sub(range.start as usize & mask)
                .ok_or(BUG)? as u64;
        }
        Ok(())
    }
}
