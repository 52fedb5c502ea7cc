// SPDX-License-Identifier: GPL-2.0

//! Splitting a large folio into base pages.

use super::{
    drain_this_cpu, folio::IsolatedFolio, AddressSpace, LoneFolio, MappedFolio, Task, Wait,
    WaitPermit, Walker,
};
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

impl LoneFolio<'_> {
    /// Returns whether the lookup found it anonymous, and in neither KSM nor the swap cache.
    pub fn was_plain_anon(&self) -> bool {
        self.folio.was_plain_anon()
    }

    /// Splits the folio, which was found at `addr`, into base pages and puts those back. Each stays
    /// mapped, even if it holds only zeroes or belongs to a file.
    pub fn split(
        mut self,
        task: &mut Task,
        space: &AddressSpace,
        addr: usize,
        wait: Wait,
    ) -> Result<Split> {
        let (nr_pages, anon) = (self.folio.nr_pages(), self.was_plain_anon());
        let result = self.try_split(task, wait)?;
        drop(self.folio);
        drain_this_cpu();
        // A split that fails late has unmapped a file's folio too.
        if !anon && result != Split::Busy {
            space.read(task)?.map_pieces(self.permit, addr, nr_pages);
        }
        Ok(result)
    }

    /// The reference passes to the folio's first page, so `self` is then fit only to be dropped.
    fn try_split(&mut self, task: &mut Task, wait: Wait) -> Result<Split> {
        let may_write = wait == Wait::LocksAndWriteback;
        let split = |folio: &IsolatedFolio| {
            if !folio.is_large() || folio.is_hugetlb() {
                return Split::Impossible;
            }
            // SAFETY: The folio is large, fully isolated and locked. Its lock passes to its first
            // page too, which is then unlocked and put back.
            match unsafe { bindings::pagemove_split(folio.as_ptr(), may_write) } {
                0 => Split::Done,
                errno if errno == EAGAIN.to_errno() => Split::Referenced,
                _ => Split::Impossible,
            }
        };
        Ok(self.with_lock(task, wait, split)?.unwrap_or(Split::Busy))
    }
}

/// Like [`LoneFolio::split`] with [`Wait::Never`], for the folio at `addr` if `suits` accepts it,
/// while no thread can fault on that VMA.
///
/// A fault on a file's folio holds a reference, so a thread that keeps reading the folio defeats
/// each ordinary attempt. This takes the mmap lock for writing. That needs the permit, because a
/// long-term pin or compaction may be waiting for an isolated folio under the read lock.
/// Another process's faults are never stopped, so its folio stays [`Split::Referenced`].
pub fn split_without_faults(
    task: &mut Task,
    permit: &mut WaitPermit,
    space: &AddressSpace,
    addr: usize,
    suits: impl FnOnce(&MappedFolio<'_>) -> bool,
) -> Result<Split> {
    if space.is_foreign() {
        return Ok(Split::Referenced);
    }
    // SAFETY: The mm is alive, and the task holds no lock.
    to_result(unsafe { bindings::pagemove_stop_faults(space.raw_mm(), addr) })?;
    // SAFETY: The mmap lock is held until after the walker is dropped.
    let mut walker = unsafe { Walker::new(task, space) };
    let found = walker.lookup(addr).ok().filter(suits);
    let folio = found.and_then(|found| LoneFolio::isolate(&found, permit));
    drop(walker);
    let split = folio.map(|mut lone| (lone.folio.nr_pages(), lone.try_split(task, Wait::Never)));
    drain_this_cpu();
    // SAFETY: The lock was taken above.
    unsafe { bindings::pagemove_resume_faults(space.raw_mm()) };

    let (nr_pages, result) = split.unwrap_or((0, Ok(Split::Busy)));
    if result? != Split::Busy {
        space.read(task)?.map_pieces(permit, addr, nr_pages);
    }
    result
}
