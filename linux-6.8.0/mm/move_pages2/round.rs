// SPDX-License-Identifier: GPL-2.0

//! The kernel's copy of a stretch of the caller's three arrays.

use crate::request::Request;
use core::ops::Range;
use kernel::{
    error::{
        code::{EFAULT, ERANGE},
        Error, Result,
    },
    pagemove::{Arena, Caller, FixedVec, Integer, UserArray, PAGE_SIZE, WINDOW},
};

/// Where an entry stands in its round.
pub(crate) type Entry = u32;

/// Ends the call if an index or a capacity is wrong, which only a bug of the loop's can cause.
pub(crate) const BUG: Error = ERANGE;

/// The base pages in a transparent huge page.
pub(crate) const HUGE_PAGES: usize = 512;

/// Stands for an unreadable address. No VMA contains it, so a query gives `EFAULT` for it.
const NOWHERE: usize = usize::MAX;

/// Returns the number of the page table, or of the huge page in its place, that covers `addr`.
pub(crate) fn table_of(addr: usize) -> usize {
    addr / (HUGE_PAGES * PAGE_SIZE)
}

fn indices(entries: &Range<Entry>) -> Range<usize> {
    entries.start as usize..entries.end as usize
}

/// What the caller asks for.
pub(crate) struct Inputs<'a> {
    addrs: FixedVec<'a, usize>,
    nodes: FixedVec<'a, i32>,
}

impl Inputs<'_> {
    /// Returns the address and the target of `entry`.
    #[inline]
    pub(crate) fn get(&self, entry: Entry) -> Result<(usize, i32)> {
        let at = entry as usize;
        Ok((
            *self.addrs.get(at).ok_or(BUG)?,
            *self.nodes.get(at).ok_or(BUG)?,
        ))
    }

    pub(crate) fn addrs(&self, entries: &Range<Entry>) -> Result<&[usize]> {
        self.addrs.get(indices(entries)).ok_or(BUG)
    }

    /// Returns the target that all entries have, if they do.
    pub(crate) fn only_target(&self) -> Option<i32> {
        let first = *self.nodes.first()?;
        self.nodes.iter().all(|&id| id == first).then_some(first)
    }
}

/// Why an attempt has left a page off its target. An entry gets another attempt only for a later
/// kind than that of its last.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Setback {
    /// Its folio is locked or under writeback.
    Locked,
    /// An LRU batch may have held a reference to it, or it may need splitting.
    Busy,
    /// Its folio moved, but the page is not there. The process has replaced it, or another task has
    /// taken it further.
    Strayed,
}

/// How far an entry has come.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum State {
    Fresh,
    Retry(Setback),
    /// With this node or negative errno.
    Done(i32),
}

/// The answers, in the form in which the caller gets them once each entry is [`State::Done`].
pub(crate) struct Statuses<'a>(FixedVec<'a, i32>);

impl Statuses<'_> {
    /// No node has a number this high.
    const FRESH: i32 = i32::MAX;
    const LOCKED: i32 = i32::MAX - 1;
    const BUSY: i32 = i32::MAX - 2;
    const STRAYED: i32 = i32::MAX - 3;
    const OPEN: i32 = Self::STRAYED;

    #[inline]
    pub(crate) fn get(&self, entry: Entry) -> Result<State> {
        Ok(match *self.0.get(entry as usize).ok_or(BUG)? {
            Self::FRESH => State::Fresh,
            Self::LOCKED => State::Retry(Setback::Locked),
            Self::BUSY => State::Retry(Setback::Busy),
            Self::STRAYED => State::Retry(Setback::Strayed),
            status => State::Done(status),
        })
    }

    #[inline]
    fn encode(state: State) -> i32 {
        match state {
            State::Fresh => Self::FRESH,
            State::Retry(Setback::Locked) => Self::LOCKED,
            State::Retry(Setback::Busy) => Self::BUSY,
            State::Retry(Setback::Strayed) => Self::STRAYED,
            State::Done(status) => status,
        }
    }

    #[inline]
    pub(crate) fn set_one(&mut self, entry: Entry, state: State) -> Result {
        *self.0.get_mut(entry as usize).ok_or(BUG)? = Self::encode(state);
        Ok(())
    }

    #[inline]
    pub(crate) fn set(&mut self, entries: Range<Entry>, state: State) -> Result {
        let value = Self::encode(state);
        match self.0.get_mut(indices(&entries)).ok_or(BUG)? {
            [one] => *one = value,
            several => several.fill(value),
        }
        Ok(())
    }

    #[inline]
    pub(crate) fn fail(&mut self, entries: Range<Entry>, error: Error) -> Result {
        self.set(entries, State::Done(error.to_errno()))
    }

    pub(crate) fn failures(&self) -> usize {
        let add = |sum: usize, status: &i32| sum.wrapping_add(usize::from(*status < 0));
        self.0.iter().fold(0, add)
    }
}

pub(crate) struct Round<'a> {
    pub(crate) inputs: Inputs<'a>,
    pub(crate) statuses: Statuses<'a>,
    /// The indices of its entries in the caller's arrays.
    place: Range<usize>,
    request: &'a Request,
}

impl<'a> Round<'a> {
    #[inline]
    pub(crate) fn new(
        arena: &mut Arena<'a>,
        caller: &mut Caller,
        request: &'a Request,
    ) -> Result<Self> {
        Ok(Self {
            inputs: Inputs {
                addrs: arena.vec(caller, request.round_len)?,
                nodes: arena.vec(caller, request.round_len)?,
            },
            statuses: Statuses(arena.vec(caller, request.round_len)?),
            place: 0..0,
            request,
        })
    }

    /// Goes on to the next stretch of the request. Returns false if there is none.
    #[inline]
    pub(crate) fn read_next(&mut self, caller: &mut Caller) -> Result<bool> {
        let more = !self.is_last();
        if more {
            self.read(caller)?;
        }
        Ok(more)
    }

    fn read(&mut self, caller: &mut Caller) -> Result {
        let (request, first) = (self.request, self.place.end);
        let left = request.count.saturating_sub(first);
        let mut len = left.min(request.round_len);

        let (Inputs { addrs, nodes }, statuses) = (&mut self.inputs, &mut self.statuses.0);
        statuses.truncate(0);
        statuses.resize(len, Statuses::FRESH)?;
        read(caller, request.pages, first, addrs, statuses, NOWHERE)?;
        if let Some(targets) = request.nodes {
            read(caller, targets, first, nodes, statuses, 0)?;
            addrs.iter_mut().for_each(|at| *at = caller.untag(*at));
        }

        // One round must see all of a huge page to discard or allocate it, so don't end inside one.
        if left > len && (request.discard || request.populate) {
            len = end_before_huge_page(addrs);
            addrs.truncate(len);
            nodes.truncate(len);
            statuses.truncate(len);
        }
        self.place = first..first.saturating_add(len);
        Ok(())
    }

    /// Answers each entry with the node that its page is on.
    pub(crate) fn locate(&mut self, caller: &mut Caller) -> Result {
        let windows = self.inputs.addrs.chunks(WINDOW);
        for (addrs, statuses) in windows.zip(self.statuses.0.chunks_mut(WINDOW)) {
            caller.locate(addrs, statuses)?;
            caller.checkpoint()?;
        }
        Ok(())
    }

    pub(crate) fn write_statuses(&self, caller: &mut Caller) -> Result {
        let array = self.request.status;
        let written = array.write(caller, self.place.start, &self.statuses.0);
        // A fatal signal also ends a wait for the array's page, and looks like a fault.
        written.map_err(|fault| caller.checkpoint().err().unwrap_or(fault))
    }

    #[inline]
    pub(crate) fn len(&self) -> Entry {
        self.statuses.0.len() as Entry
    }

    pub(crate) fn is_first(&self) -> bool {
        self.place.start == 0
    }

    pub(crate) fn is_last(&self) -> bool {
        self.place.end == self.request.count
    }

    /// Returns the entries from `first` on that one hold of the mmap lock may deal with.
    #[inline]
    pub(crate) fn window(&self, first: Entry) -> Range<Entry> {
        first..first.saturating_add(WINDOW as Entry).min(self.len())
    }

    /// Returns the address and the target of `entry`, unless it is done.
    #[inline]
    pub(crate) fn open(&self, entry: Entry) -> Result<Option<(usize, i32)>> {
        match self.statuses.get(entry)? {
            State::Done(_) => Ok(None),
            _ => self.inputs.get(entry).map(Some),
        }
    }

    /// Returns the first of `entries` that is done, or doesn't send one of `addrs` to `target`.
    pub(crate) fn end_of_run(
        &self,
        entries: Range<Entry>,
        addrs: Range<usize>,
        target: i32,
    ) -> Result<Entry> {
        let nodes = self.inputs.nodes.get(indices(&entries)).ok_or(BUG)?;
        let statuses = self.statuses.0.get(indices(&entries)).ok_or(BUG)?;
        let all = self.inputs.addrs(&entries)?.iter().zip(nodes).zip(statuses);
        let run = all.take_while(|&((addr, &id), &status)| {
            addrs.contains(addr) && id == target && status >= Statuses::OPEN
        });
        let len = run.fold(0, |len: Entry, _| len.wrapping_add(1));
        Ok(entries.start.wrapping_add(len))
    }
}

/// Fills `out` from `array`, with an element for each of `statuses`. An unreadable one becomes
/// `fallback`, with the status `EFAULT`.
#[inline]
fn read<T: Integer>(
    caller: &mut Caller,
    array: UserArray<T>,
    first: usize,
    out: &mut FixedVec<'_, T>,
    statuses: &mut [i32],
    fallback: T,
) -> Result {
    if array.read(caller, first, statuses.len(), out).is_ok() {
        return Ok(());
    }
    for (index, status) in (first..usize::MAX).zip(statuses) {
        let value = array.get(caller, index);
        out.push(value.unwrap_or(fallback)).map_err(|_| BUG)?;
        if value.is_err() {
            *status = EFAULT.to_errno();
        }
        if value.is_err() || index % WINDOW == 0 {
            caller.checkpoint()?;
        }
    }
    Ok(())
}

/// Returns how many `addrs` come before the last huge page, if too few lie in it to name all of it,
/// and else how many there are.
fn end_before_huge_page(addrs: &[usize]) -> usize {
    let last = addrs.last().copied().map(table_of);
    let mut tail = (0..addrs.len()).zip(addrs).rev().take(HUGE_PAGES);
    match tail.find(|&(_, &addr)| Some(table_of(addr)) != last) {
        Some((before, _)) => before.saturating_add(1),
        None => addrs.len(),
    }
}
