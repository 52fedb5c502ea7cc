// SPDX-License-Identifier: GPL-2.0

//! Waiting for an isolated folio's lock.

use super::{Caller, IsolatedFolio};
use crate::{
    bindings,
    error::{to_result, Result},
};

/// What may be waited for.
///
/// `MIGRATE_SYNC_NO_COPY` is left out: it would map uninitialised memory into the process.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Wait {
    /// Neither folio locks nor writeback.
    Never,
    /// Folio locks.
    Locks,
    /// Folio locks and writeback.
    LocksAndWriteback,
}

/// The lock of a folio that is not under writeback. Dropping it unlocks.
///
/// # Invariants
///
/// The value owns the lock of the fully isolated `folio`.
pub(super) struct Locked<'a> {
    folio: &'a mut IsolatedFolio,
}

impl<'a> Locked<'a> {
    /// Returns `None` if it would take a wait that `wait` rules out. Unlike the waits inside
    /// `migrate_pages()`, these fail with `EINTR` on a fatal signal.
    pub(super) fn new(
        _: &mut Caller,
        folio: &'a mut IsolatedFolio,
        wait: Wait,
    ) -> Result<Option<Self>> {
        if wait == Wait::Never {
            return Ok(Self::try_new(folio));
        }
        let raw = folio.as_raw();
        // SAFETY: The folio is alive, and the task holds no lock.
        to_result(unsafe { bindings::pagemove_lock(raw) })?;
        // INVARIANT: The lock was just taken.
        let locked = Self { folio };

        if wait == Wait::LocksAndWriteback {
            // SAFETY: The folio is alive, and writeback ends without its lock.
            to_result(unsafe { bindings::pagemove_wait_writeback(raw) })?;
        }
        Ok(locked.if_idle())
    }

    /// Returns `None` if it would have to wait.
    pub(super) fn try_new(folio: &'a mut IsolatedFolio) -> Option<Self> {
        // SAFETY: The folio is alive.
        if !unsafe { bindings::pagemove_trylock(folio.as_raw()) } {
            return None;
        }
        // INVARIANT: The lock was just taken.
        Self { folio }.if_idle()
    }

    pub(super) fn folio(&mut self) -> &mut IsolatedFolio {
        self.folio
    }

    fn if_idle(self) -> Option<Self> {
        // SAFETY: The folio is alive.
        let idle = !unsafe { bindings::pagemove_under_writeback(self.folio.as_raw()) };
        idle.then_some(self)
    }
}

impl Drop for Locked<'_> {
    fn drop(&mut self) {
        // SAFETY: By the type invariants, this owns the lock.
        unsafe { bindings::pagemove_unlock(self.folio.as_raw()) }
    }
}
