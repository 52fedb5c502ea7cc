// SPDX-License-Identifier: GPL-2.0

//! The order in which to visit a window's entries, so that those of a page table share its lock.

use crate::round::{table_of, Entry, Inputs, BUG};
use core::{mem, ops::Range};
use kernel::{
    error::Result,
    pagemove::{Arena, Caller, FixedVec, WINDOW},
};

/// Entries that go back to an earlier page table this often are worth regrouping.
pub(crate) const MANY_TURNS: usize = 4;

/// How many page tables a regrouping tells apart: 128 MiB worth.
pub(crate) const GROUPS: usize = 64;

/// Goes through the entries as they come, until they turn out to be shuffled. Entries for one
/// address always keep their order.
pub(crate) struct Order<'a> {
    /// The entries that come first, from the last element down.
    stack: FixedVec<'a, Entry>,
    rest: Range<Entry>,
    /// The page table of the last entry, and how often that of the next was an earlier one.
    table: usize,
    turns: usize,
}

impl<'a> Order<'a> {
    #[inline]
    pub(crate) fn new(arena: &mut Arena<'a>, caller: &mut Caller, entries: usize) -> Result<Self> {
        Ok(Self {
            stack: arena.vec(caller, entries.min(WINDOW))?,
            rest: 0..0,
            table: 0,
            turns: 0,
        })
    }

    #[inline]
    pub(crate) fn start(&mut self, window: Range<Entry>) {
        self.stack.truncate(0);
        (self.rest, self.table, self.turns) = (window, 0, 0);
    }

    #[inline(always)]
    pub(crate) fn next(&mut self, inputs: &Inputs<'_>) -> Result<Option<Entry>> {
        if let Some(entry) = self.stack.pop() {
            return Ok(Some(entry));
        }
        let Some(entry) = self.rest.next() else {
            return Ok(None);
        };
        let table = table_of(inputs.get(entry)?.0);
        if table < mem::replace(&mut self.table, table) {
            self.turns = self.turns.wrapping_add(1);
            if self.turns == MANY_TURNS {
                self.regroup(inputs)?;
            }
        }
        Ok(Some(entry))
    }

    /// Makes `entry`, which was the last to be returned, the next.
    pub(crate) fn put_back(&mut self, entry: Entry) -> Result {
        self.stack.push(entry).map_err(|_| BUG)
    }

    /// Stacks the rest by page table, with a counting sort.
    #[inline(never)] // Its table must not stay on the stack under reclaim.
    fn regroup(&mut self, inputs: &Inputs<'_>) -> Result {
        let rest = mem::take(&mut self.rest);
        let addrs = inputs.addrs(&rest)?;
        let mut tops = [0u16; GROUPS];
        for &addr in addrs {
            let size = tops.get_mut(table_of(addr) % GROUPS).ok_or(BUG)?;
            *size = size.wrapping_add(1);
        }
        let mut below: u16 = 0;
        for top in &mut tops {
            below = below.wrapping_add(*top);
            *top = below;
        }

        self.stack.resize(addrs.len(), 0)?;
        for (entry, &addr) in rest.zip(addrs) {
            let top = tops.get_mut(table_of(addr) % GROUPS).ok_or(BUG)?;
            *top = top.wrapping_sub(1);
            *self.stack.get_mut(usize::from(*top)).ok_or(BUG)? = entry;
        }
        Ok(())
    }
}
