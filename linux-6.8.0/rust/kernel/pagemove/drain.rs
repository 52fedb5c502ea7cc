// SPDX-License-Identifier: GPL-2.0

//! Emptying the CPUs' LRU batches, in which a folio can be neither isolated nor migrated.

use super::Caller;
use crate::{
    bindings,
    error::{code::EINTR, Result},
};

/// Drains this CPU's batches.
#[inline]
pub fn drain_this_cpu() {
    // SAFETY: No precondition.
    unsafe { bindings::pagemove_drain_local() }
}

/// A request that every CPU drain what its batches hold now.
///
/// A CPU does that in a worker thread, which a real-time task can keep waiting for ever.
#[derive(Clone, Copy)]
pub struct Drain {
    ticket: u64,
}

impl Drain {
    /// Makes the request. The CPUs hear of it in [`Drain::wait`].
    #[inline]
    pub fn start() -> Self {
        Self {
            // SAFETY: No precondition.
            ticket: unsafe { bindings::pagemove_drain_start() },
        }
    }

    /// Waits for at most `micros` microseconds, and returns whether all CPUs are done and how long
    /// it took. Fails with `EINTR` on a fatal signal.
    pub fn wait(self, _: &mut Caller, micros: u32) -> Result<(bool, u32)> {
        // SAFETY: The task may sleep. The clock has no precondition.
        let (start, ret, end) = unsafe {
            (
                bindings::ktime_get(),
                bindings::pagemove_drain_wait(self.ticket, micros),
                bindings::ktime_get(),
            )
        };
        if ret == EINTR.to_errno() {
            return Err(EINTR);
        }
        let took = u32::try_from(end.saturating_sub(start) / 1000).unwrap_or(u32::MAX);
        Ok((ret == 0, took))
    }
}
