// SPDX-License-Identifier: GPL-2.0

//! The task that makes a system call, and its permission to wait.

use crate::{
    bindings,
    error::{code::EINTR, Result},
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
/// task that runs the code.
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

    /// Lets other tasks run if they are due, and returns whether a fatal signal is pending.
    #[inline]
    pub fn is_killed(&mut self) -> bool {
        // SAFETY: The task may sleep.
        unsafe { bindings::pagemove_resched() }
    }

    /// Lets other tasks run if they are due, and fails with `EINTR` if a fatal signal is pending.
    #[inline]
    pub fn checkpoint(&mut self) -> Result {
        match self.is_killed() {
            true => self.interrupted(),
            false => Ok(()),
        }
    }

    /// While this is on, no lookup or migration fails with `EINTR`. A fatal signal still ends the
    /// wait for a folio, which then counts as busy. It doesn't end the wait for the mmap lock, for
    /// which the task would wait when it exits anyway.
    #[inline]
    pub fn defer_signals(&mut self, defer: bool) {
        self.0.defers_signals = defer;
    }

    /// Returns what comes of meeting a fatal signal.
    #[inline]
    pub(super) fn interrupted(&self) -> Result {
        self.0.defers_signals.then_some(()).ok_or(EINTR)
    }

    /// Lets other tasks run if they are due, in work that has to be finished even after a signal.
    #[inline]
    pub fn resched(&mut self) {
        self.is_killed();
    }

    /// Sleeps for `micros` to twice `micros` microseconds.
    #[inline]
    pub fn nap(&mut self, _: &mut WaitPermit, micros: u32) {
        // SAFETY: The task may sleep.
        unsafe { bindings::pagemove_nap(micros) }
    }
}
