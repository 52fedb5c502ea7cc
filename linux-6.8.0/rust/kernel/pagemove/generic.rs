// SPDX-License-Identifier: GPL-2.0

//! Moving folios of any kind with `migrate_pages()`.
//!
//! That function reports only a count, and may split folios. So unless all were base pages and all
//! have moved, only the page tables show which ones did.

mod destinations;

use self::destinations::Destinations;
use super::{
    batch::Job,
    drain_this_cpu,
    folio::{IsolatedFolio, CHUNK},
    LoneFolio, Method, Outcome, Pair, Wait,
};
use crate::{bindings, error::Result, types::Opaque};
use core::{iter, ptr};

/// Attempts all pending `pairs`, and gives each its outcome. Returns how many base pages moved.
#[inline(never)] // A call that doesn't need it should not pay for its frame.
pub(super) fn migrate(job: &mut Job<'_>, pairs: &mut [Pair], method: &Method) -> Result<usize> {
    let (outcome, moved) = match &mut *pairs {
        [pair] if job.permit.is_some() => migrate_alone(job, pair, *method)?,
        pairs => migrate_together(job, pairs, *method),
    };
    for pair in pairs {
        pair.outcome.get_or_insert(outcome);
    }
    Ok(moved)
}

/// Puts all folios on one list, and waits for none of them.
///
/// A large folio for which no block is free fails, and can be tried again alone. `migrate_pages()`
/// would split it, and on Linux 6.8 wait for its lock while it holds those of the folios before.
fn migrate_together(job: &mut Job<'_>, pairs: &mut [Pair], method: Method) -> (Outcome, usize) {
    let mut dsts = Destinations::new(job.task, None, job.spares.as_deref_mut(), job.node);
    for chunk in pairs.chunks_mut(CHUNK) {
        dsts.task.resched();
        for pair in chunk {
            if matches!(&pair.src, Some(src) if src.is_large() && !dsts.reserve(src)) {
                pair.src = None;
                pair.outcome = Some(match dsts.task.found_full(job.node) {
                    true => Outcome::MaybeNoRoom,
                    false => Outcome::MaybeBusy,
                });
            }
        }
    }
    let folios = pairs.iter_mut().filter_map(|pair| pair.src.take());
    let wait = Wait::Never;
    migrate_list(dsts, folios, Method { wait, ..method })
}

/// Waits for the one folio as `method` allows, and moves it in pieces if need be.
fn migrate_alone(job: &mut Job<'_>, pair: &mut Pair, method: Method) -> Result<(Outcome, usize)> {
    let (Some(folio), Some(permit)) = (pair.src.take(), job.permit.as_deref_mut()) else {
        return Ok((Outcome::MaybeBusy, 0));
    };
    // Wait here, killably. Besides, `migrate_pages()` disregards the mode when it splits: it never
    // waits for writeback, and on Linux 6.8 always for the lock.
    let mut lone = LoneFolio { folio, permit };
    if lone.with_lock(job.task, method.wait, |_| ())?.is_none() {
        drop(lone);
        drain_this_cpu();
        return Ok((Outcome::MaybeBusy, 0));
    }
    job.task.checkpoint()?;

    let LoneFolio { folio, permit } = lone;
    let (nr_pages, of_file) = (folio.nr_pages(), !folio.was_plain_anon());
    let mut dsts = Destinations::new(job.task, Some(permit), job.spares.as_deref_mut(), job.node);
    if folio.is_large() && !folio.is_hugetlb() && !dsts.make_room(&folio) {
        return Ok((Outcome::MaybeNoRoom, 0));
    }
    let result = migrate_list(dsts, iter::once(folio), Method { batch: 1, ..method });
    // A split unmaps a file's folio, and a move drops a hugetlb page table that is shared.
    if nr_pages > 1 && of_file {
        map_again(job, pair.addr, nr_pages)?;
    }
    Ok(result)
}

#[inline(never)] // Its locals must not stay on the stack under reclaim.
fn map_again(job: &mut Job<'_>, addr: usize, nr_pages: usize) -> Result {
    let mut guard = job.space.read(job.task)?;
    let whole = matches!(guard.walker().lookup(addr), Ok(found) if found.nr_pages() == nr_pages);
    if let (false, Some(permit)) = (whole, job.permit.as_deref_mut()) {
        guard.map_pieces(permit, addr, nr_pages);
    }
    Ok(())
}

/// Migrates `folios`, and puts back all that stay.
#[inline]
fn migrate_list(
    mut dsts: Destinations<'_>,
    folios: impl Iterator<Item = IsolatedFolio>,
    method: Method,
) -> (Outcome, usize) {
    let list = Opaque::<bindings::list_head>::uninit();
    // SAFETY: `list` is writable, and does not move before this function returns.
    unsafe { bindings::pagemove_list_init(list.get()) };
    let mut unsure = false;
    for folio in folios {
        let large = folio.is_large();
        dsts.expect(folio.nr_pages());
        // SAFETY: Each helper gets a folio of the size that it is for. The list is initialised, the
        // folio is on no other, and its reference passes to this one.
        unsafe {
            if large {
                folio.keep_whole(dsts.task.evicts_nothing());
            }
            // The list's reference makes a write copy a page that its owner would have reused.
            unsure |= large || bindings::pagemove_may_be_reused(folio.as_ptr());
            // Large folios go first, or a full node would end the list before they are tried.
            bindings::pagemove_list_add(list.get(), folio.into_raw(), large);
        }
    }

    let mode = match method.wait {
        Wait::Never => bindings::migrate_mode_MIGRATE_ASYNC,
        Wait::Locks => bindings::migrate_mode_MIGRATE_SYNC_LIGHT,
        Wait::LocksAndWriteback => bindings::migrate_mode_MIGRATE_SYNC,
    };
    let how = bindings::pagemove_list_method {
        mode,
        batch: i32::try_from(method.batch).unwrap_or(i32::MAX).max(1),
        keep_zeroes: method.keep_zeroes,
        keep_sources: dsts.spares.is_some(),
    };
    let (raw, mut moved) = (ptr::addr_of_mut!(dsts).cast(), 0);
    // SAFETY: The list holds fully isolated folios, which the helper migrates or puts back. It
    // passes `raw` only to the callbacks of `dsts`, and the task holds no lock.
    let ret = unsafe { bindings::pagemove_migrate_list(list.get(), raw, &how, &mut moved) };
    // Leave nothing in this CPU's cache that a later call would need all CPUs drained for.
    drain_this_cpu();

    let outcome = match ret {
        0 if unsure => Outcome::ProbablyMoved,
        0 => Outcome::Moved,
        _ if dsts.refused => Outcome::MaybeNoRoom,
        _ => Outcome::MaybeBusy,
    };
    (outcome, moved as usize)
}
