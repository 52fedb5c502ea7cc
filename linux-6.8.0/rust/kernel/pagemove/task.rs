// SPDX-License-Identifier: GPL-2.0

//! The task that makes a system call, and its permission to wait.

use crate::{
    bindings,
    error::{
        code::{EINTR, ESRCH},
        Result,
    },
    types::Opaque,
};
use core::{marker::PhantomData, mem};

/// The current task, at a point where it holds no lock and so may sleep.
///
/// Rust can't make one: the C entry of a system call lends it.
///
/// # Invariants
///
/// There is one for each system call. The type is neither `Send` nor `Sync`, so it stands for the
/// task that runs the code. `other` is null, or is open for as long as the value is borrowed.
#[repr(transparent)]
pub struct Task(
    pub(super) bindings::pagemove_task,
    PhantomData<*mut Opaque<bindings::task_struct>>,
);

/// Proof that the task holds no isolated folio, apart from one that it passes along with this.
///
/// # Invariants
///
/// There is one for each [`Task`], and whatever holds isolated folios borrows it.
pub struct WaitPermit(PhantomData<*mut ()>);

impl Task {
    /// Returns the task's permit the first time, and `None` after that.
    #[inline]
    pub fn take_permit(&mut self) -> Option<WaitPermit> {
        (!mem::replace(&mut self.0.permit_taken, true)).then_some(WaitPermit(PhantomData))
    }

    /// Returns a word that user space can't predict.
    #[inline]
    pub fn random(&self) -> usize {
        // SAFETY: No precondition.
        unsafe { bindings::get_random_u64() as usize }
    }

    /// Returns whether the task has the capability that `MPOL_MF_MOVE_ALL` needs.
    #[inline]
    pub fn may_move_all(&mut self) -> bool {
        // SAFETY: No precondition.
        unsafe { bindings::pagemove_may_move_all() }
    }

    /// Returns whether any signal, stop or freeze waits for the task to leave the kernel.
    #[inline]
    pub fn has_signal(&self) -> bool {
        // SAFETY: No precondition.
        unsafe { bindings::pagemove_signal_pending() }
    }

    /// Lets other tasks run if they are due, and returns whether the call must end: a fatal signal
    /// is pending, or the process whose pages it moves has exited or called `exec`.
    #[inline]
    pub fn must_end(&mut self) -> bool {
        // SAFETY: The task may sleep.
        (unsafe { bindings::pagemove_resched() }) || self.has_lost_process()
    }

    #[inline]
    fn has_lost_process(&self) -> bool {
        // SAFETY: By the type invariants, the process is open.
        !self.0.other.is_null() && unsafe { bindings::pagemove_is_gone(self.0.other) }
    }

    /// Lets other tasks run if they are due. Fails with `EINTR` or `ESRCH` if the call must end.
    #[inline]
    pub fn checkpoint(&mut self) -> Result {
        match self.must_end() {
            true => self.interrupted(),
            false => Ok(()),
        }
    }

    /// While this is on, no lookup or migration fails for that reason. A fatal signal still ends
    /// the wait for a folio, which then counts as busy. It doesn't end the wait for the mmap lock,
    /// just as in `move_pages(2)`.
    #[inline]
    pub fn defer_signals(&mut self, defer: bool) {
        self.0.defers_signals = defer;
    }

    /// Returns what comes of finding that the call must end.
    #[cold]
    #[inline(never)]
    pub(super) fn interrupted(&self) -> Result {
        match self.0.defers_signals {
            true => Ok(()),
            false if self.has_lost_process() => Err(ESRCH),
            false => Err(EINTR),
        }
    }

    /// Lets other tasks run if they are due, in work that has to be finished even after a signal.
    #[inline]
    pub fn resched(&mut self) {
        // SAFETY: The task may sleep.
        unsafe { bindings::pagemove_resched() };
    }

    /// Sleeps for `micros` to twice `micros` microseconds.
    #[inline]
    pub fn nap(&mut self, _: &mut WaitPermit, micros: u32) {
        // SAFETY: The task may sleep.
        unsafe { bindings::pagemove_nap(micros) }
    }
}
