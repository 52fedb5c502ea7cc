// SPDX-License-Identifier: MIT OR Apache-2.0
//! Callers that get killed.

use std::ffi::c_void;
use std::time::{Duration, Instant};

use support::call::NUMBER;
use support::{succeed, wait_until, PAGE};

use super::arrays::Arrays;
use super::region::Region;
use super::target::{sleeps_in, status_field};
use super::trace::Event;

/// The tracepoint of a TLB flush.
pub const FLUSH: &str = "tlb/tlb_flush";

/// A process that makes one call in this address space, so that its pages outlive it.
pub struct Victim {
    pub pid: libc::pid_t,
    _stack: Region,
}

impl Victim {
    pub fn start(count: usize, arrays: [usize; 3], mode: i32, batch: i32) -> Self {
        Self::spawn(count, arrays, (mode, batch), false)
    }

    /// Makes a call for all of `arrays`, and kills it at about its `nth` flush of a TLB. Returns how
    /// many it made, and whether it was killed. Every way of migrating flushes for each batch.
    pub fn kill_at_flush(arrays: &Arrays, setting: (i32, i32), nth: u64) -> (u64, bool) {
        let victim = Self::spawn(arrays.count, arrays.addresses(), setting, true);
        let await_stop = || assert!(libc::WIFSTOPPED(victim.wait(libc::WUNTRACED)));
        // SAFETY: `kill` touches no memory.
        let resume = || succeed("kill", unsafe { libc::kill(victim.pid, libc::SIGCONT) });
        await_stop();
        // Linux 6.8 samples the first event whatever the period, so that one comes before the call.
        let flushes = Event::of_task(FLUSH, victim.pid, nth + 1);
        resume();
        await_stop();
        let earlier = flushes.count();
        flushes.kill_at_next_sample(victim.pid);
        resume();
        let killed = victim.ends_killed();
        (flushes.count() - earlier, killed)
    }

    /// If it `pauses`, the process first stops, flushes the TLB, and stops again.
    fn spawn(
        count: usize,
        [pages, nodes, status]: [usize; 3],
        (mode, batch): (i32, i32),
        pauses: bool,
    ) -> Self {
        extern "C" fn run(arguments: *mut c_void) -> i32 {
            // SAFETY: `spawn` stored seven words there.
            let [count, pages, nodes, status, mode, batch, pauses] =
                unsafe { *arguments.cast::<[usize; 7]>() };
            if pauses != 0 {
                // SAFETY: the stack is far from reaching its second page.
                unsafe {
                    let unused = arguments.byte_add(PAGE);
                    libc::kill(libc::getpid(), libc::SIGSTOP);
                    unused.cast::<u8>().write_volatile(1);
                    libc::madvise(unused, PAGE, libc::MADV_DONTNEED);
                    libc::kill(libc::getpid(), libc::SIGSTOP);
                }
            }
            // SAFETY: `status` and the named pages lie in regions.
            unsafe { support::call::raw(count, pages, nodes, status, mode as i32, batch as i32) }
                .is_err()
                .into()
        }

        let stack = Region::untouched(16);
        for (index, word) in [
            count,
            pages,
            nodes,
            status,
            mode as usize,
            batch as usize,
            pauses as usize,
        ]
        .into_iter()
        .enumerate()
        {
            stack.write(8 * index, word as u64);
        }
        let (bottom, top) = (stack.page(0), stack.page(15) + PAGE);
        // SAFETY: the child has a stack of its own, which lives until it has been waited for.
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
        self.ends_killed().then_some(result)
    }

    /// Waits for its end, and returns whether its call succeeded.
    pub fn succeeds(self) -> bool {
        self.wait(0) == 0
    }

    fn ends_killed(self) -> bool {
        let status = self.wait(0);
        libc::WIFSIGNALED(status) && libc::WTERMSIG(status) == libc::SIGKILL
    }

    fn wait(&self, flags: i32) -> i32 {
        let mut status = 0;
        // SAFETY: `status` is writable.
        succeed("waitpid", unsafe {
            libc::waitpid(self.pid, &mut status, flags)
        });
        status
    }
}

pub fn sleeps_in_the_call(pid: libc::pid_t) -> bool {
    sleeps_in(pid, NUMBER)
}

/// Whether a child has left its last system call. Its exit may yet wait, for the mmap lock for one.
fn is_exiting(pid: libc::pid_t) -> bool {
    const PF_EXITING: u64 = 4;
    status_field(pid, 9).parse::<u64>().unwrap() & PF_EXITING != 0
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
