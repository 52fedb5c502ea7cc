// SPDX-License-Identifier: GPL-2.0

//! Moving folios of any kind with `migrate_pages()`.
//!
//! That reports only a count, and may split folios. So which ones moved shows only in the page
//! tables, and no outcome here is [`Outcome::Moved`].

use super::{
    drain_this_cpu, locked::Locked, way::any_pending, Caller, IsolatedFolio, Move, Node, Outcome,
    Wait, Way,
};
use crate::{
    bindings,
    error::{code::ENOMEM, Result},
    types::Opaque,
};
use core::iter;

/// Takes every pending folio, in one list, and waits for none of them.
///
/// Huge pages fail, and so do other large folios for which no block is free: they are for
/// [`Alone`]. Compaction could wait for the very folios of the list. `migrate_pages()` would split
/// them, and on Linux 6.8 wait for their lock while it holds those of the folios before. Either can
/// deadlock.
pub struct List {
    /// The base pages that share a TLB flush.
    pub batch: usize,
}

impl Way for List {
    #[inline]
    fn migrate(&mut self, caller: &mut Caller, moves: &mut [Move], to: Node) -> Result<bool> {
        let mut all_reserved = true;
        let folios = moves.iter_mut().filter_map(|item| item.folio.take());
        let reserve = |caller: &mut Caller, folio: &mut IsolatedFolio, target: &mut _| {
            if folio.nr_pages() == 1 {
                return true;
            }
            // SAFETY: The folio is alive, the node can be allocated on, and `migrate` frees the
            // spares.
            let reserved = unsafe { bindings::pagemove_reserve(target, folio.as_raw()) };
            all_reserved &= reserved;
            caller.resched();
            reserved
        };
        let outcome = match migrate(caller, folios, to, Wait::Never, self.batch, reserve) {
            Outcome::ProbablyMoved if !all_reserved => Outcome::MaybeBusy,
            outcome => outcome,
        };
        for item in moves {
            item.outcome.get_or_insert(outcome);
        }
        Ok(false)
    }
}

/// Takes the folios that go alone, of any size, and moves each in pieces if need be.
pub struct Alone {
    /// What to wait for.
    pub wait: Wait,
}

impl Way for Alone {
    fn migrate(&mut self, caller: &mut Caller, moves: &mut [Move], to: Node) -> Result<bool> {
        for item in moves.iter_mut().filter(|item| item.alone) {
            if let Some(folio) = item.folio.take() {
                item.outcome = Some(self.migrate_one(caller, folio, item.addr, to)?);
            }
        }
        Ok(any_pending(moves))
    }
}

impl Alone {
    fn migrate_one(
        &self,
        caller: &mut Caller,
        mut folio: IsolatedFolio,
        addr: usize,
        to: Node,
    ) -> Result<Outcome> {
        // Wait here, killably. Besides, `migrate_pages()` disregards the mode when it splits: it
        // never waits for writeback, and on Linux 6.8 always for the lock.
        if Locked::new(caller, &mut folio, self.wait)?.is_none() {
            drop(folio);
            drain_this_cpu();
            return Ok(Outcome::MaybeBusy);
        }
        caller.checkpoint()?;

        let nr_pages = folio.nr_pages();
        let maybe_large_file = nr_pages > 1 && !folio.was_plain_anon();
        let outcome = migrate(caller, iter::once(folio), to, self.wait, 1, |_, _, _| true);
        // A split unmaps a file's folio, and a move drops a hugetlb page table that is shared.
        if maybe_large_file {
            let mut guard = caller.read()?;
            if !guard.maps_whole(addr, nr_pages) {
                guard.map_pieces(addr, nr_pages);
            }
        }
        Ok(outcome)
    }
}

/// Migrates the `folios` that `accept` lets through, and puts back all that stay.
#[inline]
fn migrate(
    caller: &mut Caller,
    folios: impl Iterator<Item = IsolatedFolio>,
    to: Node,
    wait: Wait,
    batch: usize,
    mut accept: impl FnMut(&mut Caller, &mut IsolatedFolio, &mut bindings::pagemove_target) -> bool,
) -> Outcome {
    let mode = match wait {
        Wait::Never => bindings::migrate_mode_MIGRATE_ASYNC,
        Wait::Locks => bindings::migrate_mode_MIGRATE_SYNC_LIGHT,
        Wait::LocksAndWriteback => bindings::migrate_mode_MIGRATE_SYNC,
    };
    let batch = i32::try_from(batch).unwrap_or(i32::MAX).max(1);
    let mut target = bindings::pagemove_target {
        nid: to.id(),
        ..Default::default()
    };

    let list = Opaque::<bindings::list_head>::uninit();
    // SAFETY: `list` is writable, and does not move before this function returns.
    unsafe { bindings::pagemove_list_init(list.get()) };
    for mut folio in folios {
        if accept(caller, &mut folio, &mut target) {
            // SAFETY: The list is initialised. The folio is isolated and on no list, and its
            // reference passes to this one.
            unsafe { bindings::pagemove_list_add(list.get(), folio.into_raw()) };
        }
    }
    // SAFETY: The list holds isolated folios, which the helper migrates or puts back. The target
    // comes from a `Node`, so it can be allocated on, and the task holds no lock.
    let ret = unsafe { bindings::pagemove_list(list.get(), &mut target, mode, batch) };
    // Leave nothing in this CPU's batch that a later call would need all CPUs drained for.
    drain_this_cpu();

    // SAFETY: The node can be allocated on.
    let has_room = || unsafe { bindings::pagemove_has_room(to.id()) };
    match ret {
        0 => Outcome::ProbablyMoved,
        _ if target.full => Outcome::MaybeNoRoom,
        // A large folio found no block, and was too busy to be split.
        _ if ret == ENOMEM.to_errno() && !has_room() => Outcome::MaybeNoRoom,
        _ => Outcome::MaybeBusy,
    }
}
