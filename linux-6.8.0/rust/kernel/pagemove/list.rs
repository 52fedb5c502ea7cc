// SPDX-License-Identifier: GPL-2.0

//! Moving folios of any kind with `migrate_pages()`.
//!
//! That reports only a count, and may split folios. So unless all were base pages and all have
//! moved, which ones did shows only in the page tables.

use super::{
    drain_this_cpu, locked::Locked, way::any_pending, Caller, IsolatedFolio, Move, Node, Outcome,
    Wait, Way,
};
use crate::{bindings, error::Result, types::Opaque};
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
    /// A split leaves the pieces that hold only zeroes mapped.
    pub keep_zeroes: bool,
}

impl Way for List {
    #[inline]
    fn migrate(&mut self, caller: &mut Caller, moves: &mut [Move], to: Node) -> Result<bool> {
        let mut target = Target::new(caller, to, self.keep_zeroes);
        for item in moves.iter_mut() {
            let Some(folio) = item.folio.as_mut().filter(|folio| folio.nr_pages() > 1) else {
                continue;
            };
            if !target.reserve(folio, false) {
                item.folio = None;
                item.outcome = Some(match target.caller.found_full(to) {
                    true => Outcome::MaybeNoRoom,
                    false => Outcome::MaybeBusy,
                });
            }
        }
        let folios = moves.iter_mut().filter_map(|item| item.folio.take());
        let outcome = target.migrate(folios, Wait::Never, self.batch);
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
    /// A split leaves the pieces that hold only zeroes mapped.
    pub keep_zeroes: bool,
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
        let mut target = Target::new(caller, to, self.keep_zeroes);
        if nr_pages > 1 && !folio.is_hugetlb() && !target.make_room(&mut folio) {
            return Ok(Outcome::MaybeNoRoom);
        }
        let outcome = target.migrate(iter::once(folio), self.wait, 1);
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

/// The node that a list goes to, and the new folios that are set aside there.
///
/// [`Target::migrate`] frees those that it doesn't use, so it must follow a reservation.
struct Target<'a> {
    caller: &'a mut Caller,
    node: Node,
    raw: bindings::pagemove_target,
}

impl<'a> Target<'a> {
    #[inline]
    fn new(caller: &'a mut Caller, node: Node, keep_zeroes: bool) -> Self {
        let raw = bindings::pagemove_target {
            nid: node.id(),
            keep_zeroes,
            ..Default::default()
        };
        Self { caller, node, raw }
    }

    /// The result is valid until `self` is used again.
    #[inline]
    fn as_raw(&mut self) -> *mut bindings::pagemove_target {
        self.raw.caller = self.caller.as_raw();
        &mut self.raw
    }

    /// Sets a destination aside for the large `folio`, and returns whether there was one.
    #[inline]
    fn reserve(&mut self, folio: &mut IsolatedFolio, may_compact: bool) -> bool {
        self.caller.resched();
        // SAFETY: The folio is alive, the node can be allocated on, and the task holds no lock.
        unsafe { bindings::pagemove_reserve(self.as_raw(), folio.as_raw(), may_compact) }
    }

    /// Returns whether the large `folio` can arrive, whole or in pieces. If not, it must not go to
    /// `migrate_pages()`, which would split it in vain.
    fn make_room(&mut self, folio: &mut IsolatedFolio) -> bool {
        // SAFETY: The folio is large and isolated.
        if !unsafe { bindings::pagemove_would_split(folio.as_raw()) } {
            if self.reserve(folio, true) {
                return true;
            }
            if self.caller.found_full(self.node) {
                return false;
            }
        }
        self.caller.finds_room(self.node, true)
    }

    /// Migrates `folios`, and puts back all that stay.
    #[inline]
    fn migrate(
        &mut self,
        folios: impl Iterator<Item = IsolatedFolio>,
        wait: Wait,
        batch: usize,
    ) -> Outcome {
        let mode = match wait {
            Wait::Never => bindings::migrate_mode_MIGRATE_ASYNC,
            Wait::Locks => bindings::migrate_mode_MIGRATE_SYNC_LIGHT,
            Wait::LocksAndWriteback => bindings::migrate_mode_MIGRATE_SYNC,
        };
        let batch = i32::try_from(batch).unwrap_or(i32::MAX).max(1);

        let (list, target) = (Opaque::<bindings::list_head>::uninit(), self.as_raw());
        // SAFETY: `list` is writable, and does not move before this function returns.
        unsafe { bindings::pagemove_list_init(list.get()) };
        for folio in folios {
            // SAFETY: The list is initialised. The folio is isolated and on no list, and its
            // reference passes to this one.
            unsafe { bindings::pagemove_list_add(list.get(), target, folio.into_raw()) };
        }
        // SAFETY: The list holds isolated folios, which the helper migrates or puts back. The
        // target comes from a `Node`, so it can be allocated on, and the task holds no lock.
        let ret = unsafe { bindings::pagemove_list(list.get(), target, mode, batch) };
        // Leave nothing in this CPU's batch that a later call would need all CPUs drained for.
        drain_this_cpu();

        match ret {
            0 if self.raw.unsure => Outcome::ProbablyMoved,
            0 => Outcome::Moved,
            _ if self.raw.full => Outcome::MaybeNoRoom,
            _ => Outcome::MaybeBusy,
        }
    }
}
