// SPDX-License-Identifier: MIT OR Apache-2.0
//! Callers that get killed.

use std::ffi::c_void;
use std::time::{Duration, Instant};

use support::call::NUMBER;
use support::{knob, succeed, wait_until, PAGE};

use super::arrays::Arrays;
use super::region::Region;

/// A process that makes one call in this address space, so that its pages outlive it.
pub struct Victim {
    pub pid: libc::pid_t,
    _stack: Region,
}

impl Victim {
    pub fn start(count: usize, [pages, nodes, status]: [usize; 3], mode: i32, batch: i32) -> Self {
        extern "C" fn run(arguments: *mut c_void) -> i32 {
            // SAFETY: `start` stored six words there.
            let [count, pages, nodes, status, mode, batch] =
                unsafe { *arguments.cast::<[usize; 6]>() };
            // SAFETY: `status` and the named pages lie in regions.
            unsafe { support::call::raw(count, pages, nodes, status, mode as i32, batch as i32) }
                .is_err()
                .into()
        }

        let stack = Region::untouched(16);
        for (index, word) in [count, pages, nodes, status, mode as usize, batch as usize]
            .into_iter()
            .enumerate()
        {
            stack.write(8 * index, word as u64);
        }
        let (bottom, top) = (stack.page(0), stack.page(15) + PAGE);
        // SAFETY: the child has a stack of its own, which lives until `kill` has waited for it.
        let pid =
            unsafe { libc::clone(run, top as _, libc::CLONE_VM | libc::SIGCHLD, bottom as _) };
        Self {
            pid: succeed("clone", pid),
            _stack: stack,
        }
    }

    /// Starts a call for all of `arrays`, and waits until it sleeps or has ended.
    pub fn asleep(arrays: &Arrays, mode: i32) -> Self {
        let victim = Self::start(arrays.count, arrays.addresses(), mode, 0);
        wait_until("the victim sleeps or ends", || {
            sleeps_in_the_call(victim.pid) || is_exiting(victim.pid)
        });
        victim
    }

    /// Sends `SIGKILL`, runs `meanwhile`, and returns its result if the signal ended the process.
    pub fn kill<T>(self, meanwhile: impl FnOnce() -> T) -> Option<T> {
        // SAFETY: `kill` touches no memory.
        succeed("kill", unsafe { libc::kill(self.pid, libc::SIGKILL) });
        let result = meanwhile();
        let mut status = 0;
        // SAFETY: `status` is writable.
        succeed("waitpid", unsafe {
            libc::waitpid(self.pid, &mut status, 0)
        });
        (libc::WIFSIGNALED(status) && libc::WTERMSIG(status) == libc::SIGKILL).then_some(result)
    }
}

pub fn sleeps_in_the_call(pid: libc::pid_t) -> bool {
    knob::read(format!("/proc/{pid}/syscall")).starts_with(&format!("{NUMBER} "))
}

/// Whether a child has left its last system call. Its exit may yet wait, for the mmap lock for one.
fn is_exiting(pid: libc::pid_t) -> bool {
    const PF_EXITING: u64 = 4;
    let stat = knob::read(format!("/proc/{pid}/stat"));
    let flags = stat.rsplit_once(") ").unwrap().1.split(' ').nth(6).unwrap();
    flags.parse::<u64>().unwrap() & PF_EXITING != 0
}

/// How long a killed child takes to leave the call, or nothing if it stays for ten seconds.
pub fn time_to_leave(pid: libc::pid_t) -> Option<Duration> {
    let start = Instant::now();
    loop {
        let elapsed = start.elapsed();
        if is_exiting(pid) {
            return Some(elapsed);
        }
        if elapsed.as_secs() >= 10 {
            return None;
        }
        std::thread::sleep(Duration::from_millis(2));
    }
}
