// SPDX-License-Identifier: GPL-2.0

//! Splitting a large folio into base pages.

use super::{drain_this_cpu, locked::Locked, Caller, IsolatedFolio, MappedFolio, Wait, Walker};
use crate::{
    bindings,
    error::{code::EAGAIN, to_result, Result},
};

/// What came of an attempt to split a folio.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Split {
    /// The folio is in base pages.
    Done,
    /// It is locked, under writeback or isolated.
    Busy,
    /// Someone else has a reference to it.
    Referenced,
    /// Its kind or its file system rules that out.
    Impossible,
}

/// Splits `folio`, which was found at `addr`, into base pages and puts those back. Each stays
/// mapped, even if it holds only zeroes or belongs to a file.
pub fn split(
    caller: &mut Caller,
    mut folio: IsolatedFolio,
    addr: usize,
    wait: Wait,
) -> Result<Split> {
    let (nr_pages, anon) = (folio.nr_pages(), folio.was_plain_anon());
    let result = match Locked::new(caller, &mut folio, wait)? {
        Some(locked) => split_locked(locked, wait == Wait::LocksAndWriteback),
        None => Split::Busy,
    };
    drop(folio);
    drain_this_cpu();
    // A split that fails late has unmapped a file's folio too.
    if !anon && result != Split::Busy {
        caller.read()?.map_pieces(addr, nr_pages);
    }
    Ok(result)
}

/// Like [`split`] with [`Wait::Never`], for the folio at `addr` if `suits` accepts it, while no
/// thread can fault on that VMA.
///
/// A fault on a file's folio holds a reference, so a thread that keeps reading the folio defeats
/// each ordinary attempt. This takes the mmap lock for writing, and the task must hold no isolated
/// folio: a long-term pin or compaction may be waiting for that one under the read lock.
pub fn split_without_faults(
    caller: &mut Caller,
    addr: usize,
    suits: impl FnOnce(&MappedFolio<'_>) -> bool,
) -> Result<Split> {
    let mut guard = FaultsStopped::new(caller, addr)?;
    let isolated = (guard.walker().lookup(addr).ok())
        .filter(suits)
        .and_then(|folio| folio.isolate());
    let Some(mut folio) = isolated else {
        return Ok(Split::Busy);
    };
    let nr_pages = folio.nr_pages();
    let result = Locked::try_new(&mut folio).map_or(Split::Busy, |it| split_locked(it, false));
    drop(folio);
    drain_this_cpu();
    drop(guard);
    if result != Split::Busy {
        caller.read()?.map_pieces(addr, nr_pages);
    }
    Ok(result)
}

/// The folio's reference passes to its first page, which is then fit only to be put back.
fn split_locked(mut locked: Locked<'_>, may_write: bool) -> Split {
    let folio = locked.folio();
    if folio.nr_pages() == 1 || folio.is_hugetlb() {
        return Split::Impossible;
    }
    // SAFETY: The folio is large, isolated and locked. Its lock passes to its first page too, and
    // both callers go on to unlock that and put it back.
    match unsafe { bindings::pagemove_split(folio.as_raw(), may_write) } {
        0 => Split::Done,
        errno if errno == EAGAIN.to_errno() => Split::Referenced,
        _ => Split::Impossible,
    }
}

/// Keeps faults out of one VMA until it is dropped.
///
/// # Invariants
///
/// The value owns the write hold on the mmap lock of its caller.
struct FaultsStopped<'a>(&'a mut Caller);

impl<'a> FaultsStopped<'a> {
    fn new(caller: &'a mut Caller, addr: usize) -> Result<Self> {
        // SAFETY: The mm is alive, and the task holds no lock.
        to_result(unsafe { bindings::pagemove_stop_faults(caller.raw_mm(), addr) })?;
        // INVARIANT: The lock was just taken.
        Ok(Self(caller))
    }

    fn walker(&mut self) -> Walker<'_> {
        // SAFETY: The lock is held for as long as `self` is borrowed.
        unsafe { Walker::new(self.0) }
    }
}

impl Drop for FaultsStopped<'_> {
    fn drop(&mut self) {
        // SAFETY: By the type invariants, this owns the write hold.
        unsafe { bindings::pagemove_resume_faults(self.0.raw_mm()) }
    }
}
