//! Holds signals back, so that one can end a move between two rounds, as it ends the call.

use libc::{sigset_t, SIGBUS, SIGFPE, SIGILL, SIGSEGV, SIGSYS, SIGTRAP};
use std::{mem, ptr};

/// The thread's own mask. When this is dropped, the signals that have come are delivered.
pub(super) struct Held(sigset_t);

impl Held {
    pub(super) fn new() -> Self {
        // SAFETY: Zeroes are a valid set, and the calls write to these two alone.
        unsafe {
            let (mut held, mut before) = (mem::zeroed(), mem::zeroed());
            libc::sigfillset(&mut held);
            // The thread raises these itself, and would be killed if they were blocked.
            for signal in [SIGBUS, SIGFPE, SIGILL, SIGSEGV, SIGSYS, SIGTRAP] {
                libc::sigdelset(&mut held, signal);
            }
            libc::pthread_sigmask(libc::SIG_BLOCK, &held, &mut before);
            Self(before)
        }
    }

    /// Whether one has come that the thread had not blocked itself.
    pub(super) fn are_pending(&self) -> bool {
        // SAFETY: Zeroes are a valid set, and the calls write to that alone.
        unsafe {
            let mut pending = mem::zeroed();
            libc::sigpending(&mut pending);
            (1..=libc::SIGRTMAX()).any(|signal| {
                libc::sigismember(&pending, signal) == 1 && libc::sigismember(&self.0, signal) == 0
            })
        }
    }
}

impl Drop for Held {
    fn drop(&mut self) {
        // SAFETY: The call only reads the set.
        unsafe { libc::pthread_sigmask(libc::SIG_SETMASK, &self.0, ptr::null_mut()) };
    }
}
