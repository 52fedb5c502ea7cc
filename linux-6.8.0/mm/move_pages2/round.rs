// SPDX-License-Identifier: GPL-2.0

//! The kernel's copy of a stretch of the caller's three arrays.

use crate::request::Request;
use core::{mem, ops::Range};
use kernel::{
    error::{
        code::{EFAULT, ENOMEM, ERANGE},
        Error, Result,
    },
    pagemove::{
        Arena, Backing, Caller, FixedVec, Integer, MappedFolio, Node, UserArray, Walker, PAGE_SIZE,
        WINDOW,
    },
};

/// Where an entry stands in its round.
pub(crate) type Entry = u32;

/// Ends the call if an index or a capacity is wrong, which only a bug of the loop's can cause.
/// `entry.c` warns of it, so it must not be swallowed on the way there.
pub(crate) const BUG: Error = ERANGE;

/// For working memory that the call can do without: turns `ENOMEM`, and only that, into `None`.
pub(crate) fn if_memory<T>(result: Result<T>) -> Result<Option<T>> {
    match result {
        Err(error) if error == ENOMEM => Ok(None),
        other => other.map(Some),
    }
}

/// The base pages in a transparent huge page.
pub(crate) const HUGE_PAGES: usize = 512;

/// Stands for an unreadable address. No VMA contains it, so a query gives `EFAULT` for it.
const NOWHERE: usize = usize::MAX;

/// Stands for an unreadable target.
const NO_NODE: i32 = -1;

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

    #[inline]
    pub(crate) fn set(&mut self, entry: Entry, (addr, target): (usize, i32)) -> Result {
        *self.addrs.get_mut(entry as usize).ok_or(BUG)? = addr;
        *self.nodes.get_mut(entry as usize).ok_or(BUG)? = target;
        Ok(())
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

/// Why an attempt has left a page off its target. Each kind earns an entry one more attempt.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Setback {
    /// Its folio is locked or under writeback.
    Locked = 1,
    /// Something else holds its folio, which may be a CPU's LRU batch.
    Referenced = 2,
    /// Its folio may need a wait, compaction or a split.
    Busy = 4,
    /// Its folio moved, but the page is not there. The process has replaced it, or another task has
    /// taken it further.
    Strayed = 8,
}

/// The kinds of setback that an entry has had.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Setbacks(u8);

impl Setbacks {
    pub(crate) const NONE: Self = Self(0);
    const ALL: Self = Self(15);

    #[inline]
    pub(crate) fn with(self, setback: Setback) -> Self {
        Self(self.0 | setback as u8)
    }

    #[inline]
    pub(crate) fn has(self, setback: Setback) -> bool {
        self.0 & setback as u8 != 0
    }
}

/// How far an entry has come.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum State {
    Open(Setbacks),
    /// With this node or negative errno.
    Done(i32),
}

impl State {
    pub(crate) const FRESH: Self = Self::Open(Setbacks::NONE);
}

/// The answers, in the form in which the caller gets them once each entry is [`State::Done`].
pub(crate) struct Statuses<'a>(FixedVec<'a, i32>);

impl Statuses<'_> {
    /// An open entry has this and its setbacks. No node has a number so high.
    const OPEN: i32 = i32::MAX - Setbacks::ALL.0 as i32;

    #[inline]
    pub(crate) fn get(&self, entry: Entry) -> Result<State> {
        Ok(match *self.0.get(entry as usize).ok_or(BUG)? {
            open @ Self::OPEN.. => State::Open(Setbacks(open as u8 & Setbacks::ALL.0)),
            status => State::Done(status),
        })
    }

    /// Returns the setbacks of `entry`. One that [`crate::straight`] has answered ahead has none.
    #[inline]
    pub(crate) fn setbacks(&self, entry: Entry) -> Result<Setbacks> {
        Ok(match self.get(entry)? {
            State::Open(setbacks) => setbacks,
            State::Done(_) => Setbacks::NONE,
        })
    }

    #[inline]
    fn encode(state: State) -> i32 {
        match state {
            State::Open(setbacks) => Self::OPEN | i32::from(setbacks.0),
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
    /// A node that the request has named so far, and whether it has named another.
    target: i32,
    mixed: bool,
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
            target: NO_NODE,
            mixed: false,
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
        statuses.resize(len, Statuses::OPEN)?;
        read(caller, request.pages, first, addrs, statuses, NOWHERE)?;
        if let Some(targets) = request.nodes {
            read(caller, targets, first, nodes, statuses, NO_NODE)?;
            addrs.iter_mut().for_each(|at| *at = caller.untag(*at));
        }

        if left > len {
            len = self.end_between_huge_pages(caller, first.saturating_add(len))?;
            self.inputs.addrs.truncate(len);
            self.inputs.nodes.truncate(len);
            self.statuses.0.truncate(len);
        }
        self.place = first..first.saturating_add(len);
        Ok(())
    }

    /// Returns how many entries to keep, so that the huge page of the request's entry `next` is not
    /// cut. One round must see all of it to discard or allocate it, to tell that later entries
    /// repeat all earlier ones, or to answer for the absent pages that splitting a file's maps.
    #[inline(never)] // A call that doesn't need it should not pay for its frame.
    fn end_between_huge_pages(&mut self, caller: &mut Caller, next: usize) -> Result<usize> {
        let (request, len) = (self.request, self.inputs.addrs.len());
        let last = *self.inputs.addrs.last().ok_or(BUG)?;
        if request.nodes.is_none() {
            return Ok(len);
        }
        let matters = self.is_mixed() || request.discard || request.populate;
        let of_file = large_file_folio(&mut caller.read()?.walker(), last);
        let Some(span) = of_file.or(matters.then(|| huge_page_at(last))) else {
            return Ok(len);
        };
        Ok(match request.pages.get(caller, next) {
            Ok(next) if span.contains(&caller.untag(next)) => end_before(&self.inputs.addrs, span),
            _ => len,
        })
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

    /// Returns whether this round and those before it name more than one node. Each round but the
    /// last is asked when it is read.
    #[inline(never)]
    pub(crate) fn is_mixed(&mut self) -> bool {
        let (possible, nodes) = (Node::possible(), &*self.inputs.nodes);
        let exists = |id: i32| (id as usize) < possible;
        if self.target == NO_NODE {
            self.target = nodes
                .iter()
                .copied()
                .find(|&id| exists(id))
                .unwrap_or(NO_NODE);
        }
        // The first test is the cheaper, and mostly enough.
        let target = self.target;
        self.mixed = self.mixed
            || nodes.iter().fold(0, |bits, &id| bits | (id ^ target)) != 0
                && nodes.iter().any(|&id| id != target && exists(id));
        self.mixed
    }

    pub(crate) fn is_last(&self) -> bool {
        self.place.end == self.request.count
    }

    /// Makes it `len` entries long. New ones name nothing.
    pub(crate) fn resize(&mut self, len: Entry) -> Result {
        self.inputs.addrs.resize(len as usize, NOWHERE)?;
        self.inputs.nodes.resize(len as usize, NO_NODE)?;
        self.statuses.0.resize(len as usize, Statuses::OPEN)
    }

    /// Trades entries with `other`, without copying them.
    pub(crate) fn swap_entries(&mut self, other: &mut Self) {
        mem::swap(&mut self.inputs, &mut other.inputs);
        mem::swap(&mut self.statuses, &mut other.statuses);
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

    /// Returns the first of `entries` that needs a lookup of its own, after the one that has found
    /// the large `folio` and sends it to `target`.
    #[inline]
    pub(crate) fn end_of_folio(
        &self,
        mut entries: Range<Entry>,
        folio: &MappedFolio<'_>,
        target: i32,
    ) -> Result<Entry> {
        /// How far to look ahead. What lies beyond a hole is looked at in vain.
        const STEP: Entry = 32;

        if let Some(huge) = folio.huge_entry() {
            return self.end_of_run(entries, huge, target);
        }
        loop {
            let limit = entries.start.saturating_add(STEP).min(entries.end);
            let end = self.end_of_run(entries.start..limit, folio.span(), target)?;
            if end == entries.start {
                return Ok(end);
            }
            let same = folio.count_alike(self.inputs.addrs(&(entries.start..end))?);
            entries.start = entries.start.wrapping_add(same as Entry);
            if entries.start < limit {
                return Ok(entries.start);
            }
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

fn huge_page_at(addr: usize) -> Range<usize> {
    const SIZE: usize = HUGE_PAGES * PAGE_SIZE;
    let start = addr & !(SIZE - 1);
    start..start.saturating_add(SIZE)
}

/// If `addr` may lie in a file's large folio that a split would unmap, returns a huge page's worth
/// of addresses that hold it. A file's mapping need not be aligned.
fn large_file_folio(walker: &mut Walker<'_>, addr: usize) -> Option<Range<usize>> {
    let backing = walker.vma(addr)?.backing();
    match walker.lookup(addr) {
        _ if !matches!(backing, Backing::Shmem | Backing::File) => None,
        Ok(folio) if folio.nr_pages() == 1 => None,
        Ok(folio) if folio.nr_pages() == HUGE_PAGES => Some(folio.span()),
        _ => Some(huge_page_at(addr)),
    }
}

/// Returns how many `addrs` come before those at the end that lie in `span`. That is all of them if
/// enough lie in it to name all of a huge page.
fn end_before(addrs: &[usize], span: Range<usize>) -> usize {
    let mut tail = (0..addrs.len()).zip(addrs).rev().take(HUGE_PAGES);
    match tail.find(|&(_, addr)| !span.contains(addr)) {
        Some((before, _)) => before.saturating_add(1),
        None => addrs.len(),
    }
}
