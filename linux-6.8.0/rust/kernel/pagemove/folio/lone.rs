// SPDX-License-Identifier: GPL-2.0

//! The only folio that a task holds, and waiting for its lock.

use super::{IsolatedFolio, MappedFolio};
use crate::{
    bindings,
    error::Result,
    pagemove::{Task, WaitPermit},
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

/// An isolated folio beside which the task holds no other. Dropping it puts the folio back.
pub struct LoneFolio<'permit> {
    pub(in crate::pagemove) folio: IsolatedFolio,
    pub(in crate::pagemove) permit: &'permit mut WaitPermit,
}

impl<'permit> LoneFolio<'permit> {
    /// Isolates a folio. Fails if it is in a CPU's LRU cache, or isolated already.
    pub fn isolate(found: &MappedFolio<'_>, permit: &'permit mut WaitPermit) -> Option<Self> {
        IsolatedFolio::new(found).map(|folio| Self { folio, permit })
    }

    /// Calls `action` with the folio fully isolated, locked and not under writeback. Returns `None`
    /// if that would take a wait that `wait` rules out.
    ///
    /// Unlike the waits inside `migrate_pages()`, these fail with `EINTR` on a fatal signal.
    pub(in crate::pagemove) fn with_lock<T>(
        &mut self,
        task: &mut Task,
        wait: Wait,
        action: impl FnOnce(&IsolatedFolio) -> T,
    ) -> Result<Option<T>> {
        self.folio.finish();
        let (folio, raw) = (&self.folio, self.folio.as_ptr());
        if wait != Wait::Never {
            // SAFETY: The folio is alive, and the task holds no lock.
            if unsafe { bindings::pagemove_lock(raw) } != 0 {
                return task.interrupted().map(|()| None);
            }
        } else if !folio.try_lock() {
            return Ok(None);
        }
        // SAFETY: The folio is alive, and writeback ends without its lock.
        let is_cut_short = || unsafe { bindings::pagemove_wait_writeback(raw) } != 0;
        let waited = match wait {
            Wait::LocksAndWriteback if is_cut_short() => task.interrupted(),
            _ => Ok(()),
        };
        let result = waited.map(|()| (!folio.facts().writeback).then(|| action(folio)));
        // SAFETY: It was locked above.
        unsafe { bindings::pagemove_unlock(raw) };
        result
    }
}
