// SPDX-License-Identifier: GPL-2.0

//! Emptying the CPUs' LRU caches. A folio in one of them can be neither isolated nor migrated.

use super::{Task, WaitPermit};
use crate::{
    bindings,
    error::{code::EINTR, Result},
};

/// The longest that one step of a drain waits, in microseconds. The folio that the task wants may
/// be free long before the slowest CPU has answered.
const STEP: u32 = 4_000;

/// Drains this CPU's caches.
#[inline]
pub fn drain_this_cpu() {
    // SAFETY: No precondition.
    unsafe { bindings::pagemove_drain_local() }
}

/// A request that every CPU drain what its caches hold now.
///
/// A CPU does that in a worker thread, which a real-time task can keep waiting for ever.
#[derive(Clone, Copy)]
pub struct Drain {
    ticket: u64,
    /// All CPUs have answered.
    pub done: bool,
    /// How long the last step has taken, in microseconds.
    pub took: u32,
}

impl Drain {
    /// Makes the request, and waits for one step of at most `micros` microseconds. That is short,
    /// so the task may hold folios. Fails with `EINTR` on a fatal signal.
    pub fn start(task: &mut Task, micros: u32) -> Result<Self> {
        // SAFETY: No precondition.
        Self::step(task, unsafe { bindings::pagemove_drain_start() }, micros)
    }

    /// Waits for a further step.
    pub fn wait(self, task: &mut Task, _: &mut WaitPermit, micros: u32) -> Result<Self> {
        Self::step(task, self.ticket, micros)
    }

    fn step(task: &mut Task, ticket: u64, micros: u32) -> Result<Self> {
        // SAFETY: The task may sleep. The clock has no precondition.
        let (start, ret, end) = unsafe {
            (
                bindings::ktime_get(),
                bindings::pagemove_drain_wait(ticket, micros.min(STEP)),
                bindings::ktime_get(),
            )
        };
        if ret == EINTR.to_errno() {
            task.interrupted()?;
        }
        Ok(Self {
            ticket,
            done: ret == 0,
            took: u32::try_from(end.saturating_sub(start) / 1000).unwrap_or(u32::MAX),
        })
    }
}
