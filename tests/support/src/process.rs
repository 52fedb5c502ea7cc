// SPDX-License-Identifier: MIT OR Apache-2.0
//! Forked children, users and threads.

use std::panic::{catch_unwind, AssertUnwindSafe};
use std::time::Duration;

use crate::succeed;

const NOBODY: u32 = 65534;

/// How a child ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    /// It exited with this status: 0 if its work returned, 1 if it panicked.
    Exit(i32),
    /// This signal killed it.
    Signal(i32),
}

/// A forked child. Dropping it kills it and waits for it.
#[must_use = "dropping the child kills it"]
pub struct Child {
    pid: libc::pid_t,
    ending: Option<Ending>,
}

impl Child {
    /// Runs `work` in a copy of this process, which then exits without dropping anything.
    ///
    /// No other thread may hold a lock that `work` needs. The allocator's locks are safe.
    pub fn fork(work: impl FnOnce()) -> Self {
        // SAFETY: the child runs only `work` and never returns from here.
        let pid = succeed("fork", unsafe { libc::fork() });
        if pid == 0 {
            let failed = catch_unwind(AssertUnwindSafe(work)).is_err();
            // SAFETY: `_exit` has no preconditions.
            unsafe { libc::_exit(failed.into()) };
        }
        Self { pid, ending: None }
    }

    /// A child that does nothing but share this process's pages.
    pub fn idle() -> Self {
        Self::fork(|| loop {
            std::thread::park();
        })
    }

    /// The child's process id.
    pub fn pid(&self) -> libc::pid_t {
        self.pid
    }

    /// Sends a signal, unless the child has been waited for.
    pub fn signal(&self, signal: i32) {
        if self.ending.is_none() {
            // SAFETY: `kill` touches no memory.
            succeed("kill", unsafe { libc::kill(self.pid, signal) });
        }
    }

    /// How the child ended, if it has.
    pub fn poll(&mut self) -> Option<Ending> {
        self.reap(libc::WNOHANG)
    }

    /// Waits for the child's end.
    pub fn wait(&mut self) -> Ending {
        self.reap(0).expect("a blocking wait")
    }

    /// Waits for the child's end, and panics unless its work returned.
    #[track_caller]
    pub fn join(mut self) {
        assert_eq!(self.wait(), Ending::Exit(0), "the child failed");
    }

    fn reap(&mut self, flags: i32) -> Option<Ending> {
        if self.ending.is_none() {
            let mut status = 0;
            // SAFETY: `status` is writable.
            if succeed("waitpid", unsafe {
                libc::waitpid(self.pid, &mut status, flags)
            }) != 0
            {
                self.ending = Some(match libc::WIFEXITED(status) {
                    true => Ending::Exit(libc::WEXITSTATUS(status)),
                    false => Ending::Signal(libc::WTERMSIG(status)),
                });
            }
        }
        self.ending
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        self.signal(libc::SIGKILL);
        self.wait();
    }
}

/// Gives up root and every capability, for good.
pub fn become_nobody() {
    // SAFETY: an empty list is not read.
    succeed("setgroups", unsafe { libc::setgroups(0, std::ptr::null()) });
    // SAFETY: `setgid` touches no memory.
    succeed("setgid", unsafe { libc::setgid(NOBODY) });
    // SAFETY: `setuid` touches no memory.
    succeed("setuid", unsafe { libc::setuid(NOBODY) });
    // Changing the user hands /proc/self to root. This takes it back, as `execve` would.
    // SAFETY: the request touches no memory.
    succeed("prctl", unsafe { libc::prctl(libc::PR_SET_DUMPABLE, 1) });
}

/// Gives `signal` a handler, which also interrupts the system call that it arrives in.
pub fn handle_signal(
    signal: i32,
    handler: extern "C" fn(i32, *mut libc::siginfo_t, *mut libc::c_void),
) {
    // SAFETY: zeroes are a valid `sigaction`, with an empty mask.
    let mut action: libc::sigaction = unsafe { std::mem::zeroed() };
    (action.sa_sigaction, action.sa_flags) = (handler as usize, libc::SA_SIGINFO);
    // SAFETY: the kernel only reads `action`, whose handler has the signature that its flag says.
    succeed("sigaction", unsafe {
        libc::sigaction(signal, &action, std::ptr::null_mut())
    });
}

/// The calling thread's id.
pub fn thread_id() -> libc::pid_t {
    // SAFETY: `gettid` has no preconditions.
    unsafe { libc::gettid() }
}

/// The CPU time that the calling thread has used.
pub fn thread_cpu_time() -> Duration {
    let mut time = libc::timespec {
        tv_sec: 0,
        tv_nsec: 0,
    };
    // SAFETY: `time` is writable.
    succeed("clock_gettime", unsafe {
        libc::clock_gettime(libc::CLOCK_THREAD_CPUTIME_ID, &mut time)
    });
    Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
}
