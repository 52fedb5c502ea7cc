// SPDX-License-Identifier: GPL-2.0

//! Moving a large folio without its contents.
//!
//! A destination is cleared first, with no lock held. It then takes the folio's place, if user
//! space could overwrite all of the folio and nothing else holds on to it. So no other process,
//! file or device sees the change.

use super::{
    alloc_large,
    steps::{lru_add, release, AnonVma, Stage},
};
use crate::{
    bindings,
    error::Result,
    pagemove::{batch::Job, drain_this_cpu, folio::IsolatedFolio, Pair, Task, Walker, PAGE_SIZE},
};
use core::{
    ptr::{self, NonNull},
    slice,
};

/// Returns how many base pages have moved. It takes only a folio that goes alone.
#[inline(never)] // Its locals must not stay on the stack under the other ways.
pub(super) fn migrate(job: &mut Job<'_>, pairs: &mut [Pair]) -> Result<usize> {
    let ([pair], true) = (&mut *pairs, job.permit.is_some()) else {
        return Ok(0);
    };
    let unreferenced = |src: &IsolatedFolio| src.is_large() && src.other_refs() <= 1;
    if !pair.discard || !pair.src.as_ref().is_some_and(unreferenced) {
        return Ok(0);
    }
    job.task.checkpoint()?;
    if !alloc_large(job, pair) || !pair.copy(job.task, true) {
        return Ok(0);
    }

    // The lock keeps `fork()` and `mprotect()` out from the check to the end.
    let mut guard = job.space.read(job.task)?;
    if is_own_writable(&mut guard.walker(), pair) && pair.try_lock_anon() {
        // SAFETY: The destination is cleared, and the source was just seen mapped under this guard.
        unsafe { replace(pair, guard.task) };
    }
    if let Ok(found) = guard.walker().lookup(pair.addr) {
        found.repair();
    }
    drop(guard);
    // Mapping the folio again may have left a reference in this CPU's mlock cache.
    drain_this_cpu();
    Ok(release(pairs, job))
}

/// Unmaps the locked source, and maps the destination in its place. On failure the source is
/// mapped as it was.
///
/// # Safety
///
/// The destination is cleared. The task holds the mmap lock of a VMA that has mapped the source.
unsafe fn replace(pair: &mut Pair, task: &mut Task) {
    let Some(src) = pair.at(Stage::Locked).map(|(src, _)| src.as_ptr()) else {
        return;
    };
    // SAFETY: The source is locked and anonymous. Its `anon_vma` is that VMA's or an ancestor's,
    // which the mmap lock keeps alive. With no reference but the pair's, nothing maps the source.
    // The walk leaves no migration entry.
    unsafe {
        if let Some(anon_vma) = NonNull::new(bindings::pagemove_anon_vma(src)) {
            let _held = AnonVma::get(anon_vma);
            bindings::pagemove_try_to_migrate(src);
            if pair.has_refs(0) && pair.take_over(ptr::null_mut()).is_some() {
                lru_add(slice::from_mut(pair));
            }
            pair.remap_by_rmap(task);
        }
        pair.unlock();
    }
}

/// Returns whether each page of the source is mapped, in order from the pair's address, for its
/// owner to write.
fn is_own_writable(walker: &mut Walker<'_>, pair: &Pair) -> bool {
    let Some(src) = &pair.src else {
        return false;
    };
    let (mut addr, size) = (pair.addr, src.nr_pages().wrapping_mul(PAGE_SIZE));
    while addr.wrapping_sub(pair.addr) < size {
        let found = walker.lookup(addr).ok().filter(|found| {
            found.id() == src.id() && found.span().start == pair.addr && found.is_own_writable()
        });
        addr = match found.map(|found| found.huge_entry()) {
            Some(Some(huge)) => huge.end,
            Some(None) => addr.wrapping_add(PAGE_SIZE),
            None => return false,
        };
    }
    true
}
