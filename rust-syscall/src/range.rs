//! Moves of whole ranges. Positions here are page numbers: addresses divided by `PAGE_SIZE`.

use crate::{Mode, Mover, Outcome, PageError, RangeOutcome, Status, PAGE_SIZE};
use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Mutex;
use std::{io, iter, mem, panic, thread};

/// The base pages in a 2 MiB page.
pub(crate) const HUGE: usize = 512;
/// The base pages in a 1 GiB page, the largest there is.
const GIGANTIC: usize = 512 * HUGE;
/// The entries in one call, unless the batch is larger. It bounds the arrays' size.
const WINDOW: usize = 8 * HUGE;

impl Mover {
    /// Moves every page that `memory` touches to `node`, with whatever else those pages hold.
    pub fn move_range<T>(&self, memory: &[T], node: u32) -> io::Result<RangeOutcome> {
        let Range { start, end } = memory.as_ptr_range();
        self.move_addresses(start as usize..end as usize, node)
    }

    /// As [`move_range`](Self::move_range), for memory that can't be borrowed, such as a pool
    /// that other threads are writing to.
    pub fn move_addresses(&self, addresses: Range<usize>, node: u32) -> io::Result<RangeOutcome> {
        let pages = touched(&addresses);
        with_statuses(pages.len(), |status| self.spread(pages.start, node, status))
    }

    /// Moves memory whose contents are no longer needed, and skips the copy where it can.
    ///
    /// Afterwards each page holds its old contents or zeroes. A page, of any size, that reaches
    /// beyond `memory` is copied, so no byte outside it changes. This waits as [`Mode::Sync`] does.
    pub fn move_range_no_copy(&self, memory: &mut [u8], node: u32) -> io::Result<RangeOutcome> {
        let Range { start, end } = memory.as_mut_ptr_range();
        // SAFETY: The memory is borrowed exclusively, and zero is a valid `u8`.
        unsafe { self.move_addresses_no_copy(start as usize..end as usize, node) }
    }

    /// As [`move_range_no_copy`](Self::move_range_no_copy), for memory that can't be borrowed.
    ///
    /// # Safety
    ///
    /// It must be sound to overwrite the bytes at `addresses` with zeroes at any time during the call.
    pub unsafe fn move_addresses_no_copy(
        &self,
        addresses: Range<usize>,
        node: u32,
    ) -> io::Result<RangeOutcome> {
        let pages = touched(&addresses);
        let copying = self.mode(Mode::Sync);
        let Some(owned) = covered(&addresses) else {
            return copying.move_addresses(addresses, node);
        };
        with_statuses(pages.len(), |status| {
            let (head, rest) = status.split_at_mut(owned.start - pages.start);
            let (body, tail) = rest.split_at_mut(owned.len());
            // SAFETY: Each page of `owned`, whatever its size, lies within `addresses`, which the
            // caller has given up.
            let mut outcome = unsafe { self.no_copy() }.spread(owned.start, node, body)?;
            for (first, edge) in [(pages.start, head), (owned.end, tail)] {
                if !edge.is_empty() {
                    outcome = outcome.and(copying.walk(first, node, edge)?);
                }
            }
            Ok(outcome)
        })
    }

    /// Moves one page for each status, from page `first` on, on all the threads.
    fn spread(&self, first: usize, node: u32, status: &mut [Status]) -> io::Result<Outcome> {
        let pieces = self.cut(first, status);
        let cuts: Vec<_> = pieces.iter().skip(1).map(|(start, _)| *start).collect();
        let outcome = self.share(pieces, node)?;
        if outcome.failed == 0 {
            return Ok(outcome);
        }
        self.mend(&cuts, first, node, status, outcome)
    }

    /// Tries again, in this thread alone, what may have failed because of a cut.
    ///
    /// `mremap` and `mmap` can leave a large folio across a 2 MiB boundary, and nothing tells a
    /// process so. While one thread moves that folio, the other finds its part busy or absent.
    fn mend(
        &self,
        cuts: &[usize],
        first: usize,
        node: u32,
        status: &mut [Status],
        mut outcome: Outcome,
    ) -> io::Result<Outcome> {
        let near =
            |&cut: &usize| (cut - first).saturating_sub(HUGE)..status.len().min(cut - first + HUGE);
        let doubtful = |&i: &usize| {
            matches!(
                status[i].node(),
                Err(PageError::Busy | PageError::NotPresent)
            )
        };
        let entries: BTreeSet<_> = cuts.iter().flat_map(near).filter(doubtful).collect();
        if entries.is_empty() {
            return Ok(outcome);
        }
        let pages: Vec<_> = entries.iter().map(|i| (first + i) * PAGE_SIZE).collect();
        let mut results = vec![Status::UNSET; pages.len()];
        let again = self.move_pages(&pages, &vec![node; pages.len()], &mut results)?;
        for (i, result) in entries.into_iter().zip(results) {
            status[i] = result;
        }
        outcome.failed -= pages.len();
        Ok(outcome.and(again))
    }

    /// A thread that has finished its piece takes the next, since threads differ in when they start
    /// and in how far they are from the memory.
    fn share(&self, pieces: Vec<(usize, &mut [Status])>, node: u32) -> io::Result<Outcome> {
        let mut pieces = pieces.into_iter();
        let starts: Vec<_> = pieces.by_ref().take(self.threads).collect();
        let rest = Mutex::new(pieces);
        let next = || rest.lock().ok()?.next();
        let work = |(first, status)| {
            let start = self.walk(first, node, status)?;
            iter::from_fn(next).try_fold(start, |outcome, (first, status)| {
                io::Result::Ok(outcome.and(self.walk(first, node, status)?))
            })
        };
        thread::scope(|scope| {
            let mut starts = starts.into_iter();
            let own = starts.next().unwrap_or_default();
            let helpers = starts
                .map(|piece| thread::Builder::new().spawn_scoped(scope, move || work(piece)))
                .collect::<io::Result<Vec<_>>>()?;
            helpers.into_iter().try_fold(work(own)?, |outcome, helper| {
                let result = helper
                    .join()
                    .unwrap_or_else(|cause| panic::resume_unwind(cause));
                Ok(outcome.and(result?))
            })
        })
    }

    /// Cuts a range into pieces that get ever smaller, so that the threads end together.
    ///
    /// All cuts come first, because finding one waits for any thread that is looking up pages.
    fn cut<'a>(
        &self,
        mut first: usize,
        mut status: &'a mut [Status],
    ) -> Vec<(usize, &'a mut [Status])> {
        let end = first + status.len();
        let least = (self.batch as usize).min(status.len() / self.threads);
        let mut pieces = Vec::new();
        while self.threads > 1 && !status.is_empty() {
            let size = (status.len() / self.threads / 2).max(least);
            // The nearest 2 MiB boundary that leaves the piece not empty.
            let near = (first + size.saturating_sub(HUGE / 2).max(1)).next_multiple_of(HUGE);
            let cut = if near < end { boundary_from(near) } else { end };
            if cut >= end {
                break;
            }
            let (piece, rest) = mem::take(&mut status).split_at_mut(cut - first);
            pieces.push((first, piece));
            (first, status) = (cut, rest);
        }
        pieces.push((first, status));
        pieces
    }

    /// Moves one page for each status, from page `first` on, in this thread.
    fn walk(&self, first: usize, node: u32, status: &mut [Status]) -> io::Result<Outcome> {
        let window = WINDOW.max(self.batch as usize).next_multiple_of(HUGE);
        let nodes = vec![node; window.min(status.len())];
        let mut pages = Vec::with_capacity(nodes.len());
        let mut next = first;
        let mut call = |status: &mut [Status]| {
            pages.clear();
            pages.extend((next..next + status.len()).map(|page| page * PAGE_SIZE));
            next += status.len();
            self.move_pages(&pages, &nodes[..status.len()], status)
        };
        // Calls end on 2 MiB boundaries, so that each names its huge pages whole.
        let head = if status.len() <= window {
            status.len()
        } else {
            window - first % HUGE
        };
        let (head, rest) = status.split_at_mut(head);
        let outcome = call(head)?;
        rest.chunks_mut(window)
            .try_fold(outcome, |outcome, status| Ok(outcome.and(call(status)?)))
    }
}

fn with_statuses(
    count: usize,
    fill: impl FnOnce(&mut [Status]) -> io::Result<Outcome>,
) -> io::Result<RangeOutcome> {
    let mut status = Vec::new();
    status
        .try_reserve_exact(count)
        .map_err(|error| io::Error::new(io::ErrorKind::OutOfMemory, error))?;
    status.resize(count, Status::UNSET);
    let Outcome { failed, path } = fill(&mut status)?;
    Ok(RangeOutcome {
        failed,
        path,
        status,
    })
}

/// The base pages that hold any of the addresses.
fn touched(addresses: &Range<usize>) -> Range<usize> {
    if addresses.is_empty() {
        return 0..0;
    }
    addresses.start / PAGE_SIZE..addresses.end.div_ceil(PAGE_SIZE)
}

/// The base pages that lie wholly within the addresses, as does any hugetlb page around them.
fn covered(addresses: &Range<usize>) -> Option<Range<usize>> {
    let (start, end) = (
        addresses.start.div_ceil(PAGE_SIZE),
        addresses.end / PAGE_SIZE,
    );
    if start >= end {
        return None;
    }
    Some(boundary_from(start)..boundary_up_to(end)).filter(|pages| !pages.is_empty())
}

/// A position, at `page` or after it, that is not inside a hugetlb page.
fn boundary_from(page: usize) -> usize {
    let near = [page, page.next_multiple_of(HUGE)]
        .into_iter()
        .find(|&page| is_boundary(page));
    near.unwrap_or(page.next_multiple_of(GIGANTIC))
}

/// A position, at `page` or before it, that is not inside a hugetlb page.
fn boundary_up_to(page: usize) -> usize {
    let near = [page, page - page % HUGE]
        .into_iter()
        .find(|&page| is_boundary(page));
    near.unwrap_or(page - page % GIGANTIC)
}

/// Whether `page` is known not to be inside a hugetlb page, other than at its start.
///
/// Resizing a mapping to its own size does nothing, but the kernel first checks that the address
/// is aligned to the mapping's page size. The other way to learn that, `/proc/self/smaps`, walks
/// all of the process's page tables.
pub(crate) fn is_boundary(page: usize) -> bool {
    let address = page.wrapping_mul(PAGE_SIZE) as *mut libc::c_void;
    // SAFETY: With equal sizes and no flags, `mremap` changes no mapping.
    let result = unsafe { libc::mremap(address, PAGE_SIZE, PAGE_SIZE, 0, 0usize) };
    let unmapped = || io::Error::last_os_error().raw_os_error() == Some(libc::EFAULT);
    result != libc::MAP_FAILED || unmapped()
}
