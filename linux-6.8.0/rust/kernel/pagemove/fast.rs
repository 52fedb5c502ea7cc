// SPDX-License-Identifier: GPL-2.0

//! The ways of migrating that do without `migrate_pages()`.
//!
//! A batch has a [`Pair`] for each folio that is to move. Each way takes the pairs that suit it,
//! and leaves the others for the next. It also leaves a pair if anything about that is unusual.
//! None of the ways waits for a folio.
//!
//! | way | takes |
//! | --- | --- |
//! | [`live`] | private anonymous folios, if the caller wants them to stay readable |
//! | [`direct`] | private anonymous base pages |
//! | [`shmem`] | tmpfs base pages |
//! | [`replace`] | a large folio whose contents its owner has given up |
//!
//! They share the steps in [`steps`], and differ in how they unmap a folio and map its copy.
//!
//! C header: [`include/linux/pagemove_fast.h`](srctree/include/linux/pagemove_fast.h)

mod direct;
mod live;
mod mappers;
mod pte;
mod replace;
mod shmem;
mod steps;

pub(super) use steps::Progress;

use super::{batch::Job, folio::IsolatedFolio, AddressSpace, Counts, Method, Pair};
use crate::{bindings, error::Result};

/// Offers `pairs`, which hold `nr_pages`, to each way. Returns whether all have moved.
#[inline]
pub(super) fn migrate(
    job: &mut Job<'_>,
    pairs: &mut [Pair],
    mut nr_pages: usize,
    method: &Method,
    counts: &mut Counts,
) -> Result<bool> {
    // Gives up the destinations that a way has not used, and counts what it has moved.
    let mut done = |moved: Result<usize>, count: &mut usize, job: &mut _, pairs: &mut _| {
        if moved != Ok(nr_pages) {
            steps::free_destinations(pairs, job);
        }
        moved.map(|moved| {
            (*count, nr_pages) = (count.wrapping_add(moved), nr_pages.wrapping_sub(moved));
            nr_pages == 0
        })
    };
    if method.live && done(live::migrate(job, pairs), &mut counts.live, job, pairs)? {
        return Ok(true);
    }
    let moved = direct::migrate(job, pairs);
    if done(Ok(moved), &mut counts.direct, job, pairs)? {
        return Ok(true);
    }
    let moved = shmem::migrate(job, pairs);
    if done(Ok(moved), &mut counts.shmem, job, pairs)? {
        return Ok(true);
    }
    let moved = replace::migrate(job, pairs);
    done(moved, &mut counts.replace, job, pairs)
}

/// Gives a destination to each pending pair whose source is a base page and `suits`, until the node
/// is full. Returns whether any has got one.
#[inline(always)]
fn alloc_pages(job: &mut Job<'_>, pairs: &mut [Pair], suits: fn(&IsolatedFolio) -> bool) -> bool {
    let takes = |pair: &Pair| matches!(&pair.src, Some(src) if !src.is_large() && suits(src));
    let count = |sum: usize, pair| sum.wrapping_add(takes(pair).into());
    let all = pairs.iter().fold(0, count);
    // Mostly all pairs suit, and need no second look.
    let (each, mut wanted) = (all == pairs.len(), all);
    let mut waiting = pairs.iter_mut().filter(|pair| each || takes(pair));
    while wanted > 0 {
        let got = job
            .task
            .alloc_pages(job.spares.as_deref_mut(), job.node, true, wanted, |dst| {
                if let Some(pair) = waiting.next() {
                    // SAFETY: The pair is pending, and both folios are base pages.
                    unsafe { pair.set_destination(dst) };
                }
            });
        wanted = wanted.saturating_sub(got);
        if got == 0 || wanted == 0 {
            break;
        }
        job.task.resched();
    }
    wanted < all
}

/// Gives a destination to the pending pair of a large folio. Returns whether there was room.
#[inline]
fn alloc_large(job: &mut Job<'_>, pair: &mut Pair) -> bool {
    let Some(src) = pair.src.as_ref().filter(|src| src.is_large()) else {
        return false;
    };
    let dst = (job.task).alloc_large(
        job.permit.as_deref_mut(),
        job.spares.as_deref_mut(),
        job.node,
        src,
    );
    // SAFETY: The pair is pending, and `dst` was allocated to match its source.
    dst.map(|dst| unsafe { pair.set_destination(dst) })
        .is_some()
}

impl AddressSpace {
    /// An MMU notifier would have to be told of each PTE, which only `migrate_pages()` does. The
    /// answer is stable under the mmap lock, because adding a notifier takes that for writing.
    #[inline]
    fn has_notifiers(&self) -> bool {
        // SAFETY: The mm is alive.
        unsafe { bindings::pagemove_has_notifiers(self.raw_mm()) }
    }
}
