// SPDX-License-Identifier: MIT OR Apache-2.0
//! Other threads that run beside a call, or make one while the test watches.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc;
use std::thread::{self, Scope, ScopedJoinHandle};
use std::time::Duration;

use support::call::NUMBER;
use support::process::thread_id;
use support::{succeed, wait_until};

pub use numa::thread_usage as usage;

/// Runs `work` on CPU 1. No thread exits there, since that would empty the CPU's page batches.
pub fn on_other_cpu<T>(work: impl FnOnce() -> T) -> T {
    numa::pin_thread(1).unwrap();
    let result = work();
    numa::pin_thread(0).unwrap();
    result
}

/// Where a sibling thread runs.
#[derive(Clone, Copy)]
pub enum Seat {
    OtherCpu,
    /// On the caller's CPU, which it takes whenever the kernel lets it. Its steps must sleep.
    Preempting,
}

/// Runs `work` while a sibling thread repeats `step`.
pub fn beside<T>(seat: Seat, mut step: impl FnMut() + Send, work: impl FnOnce() -> T) -> T {
    struct Stop<'a>(&'a AtomicBool);
    impl Drop for Stop<'_> {
        fn drop(&mut self) {
            self.0.store(true, Ordering::Relaxed);
        }
    }

    let (started, stop) = (AtomicBool::new(false), AtomicBool::new(false));
    thread::scope(|scope| {
        let _stop = Stop(&stop);
        scope.spawn(|| {
            match seat {
                Seat::OtherCpu => numa::pin_thread(1).unwrap(),
                Seat::Preempting => take_priority(),
            }
            started.store(true, Ordering::Relaxed);
            while !stop.load(Ordering::Relaxed) {
                step();
            }
        });
        wait_until("the sibling runs", || started.load(Ordering::Relaxed));
        work()
    })
}

/// Lets the calling thread, but not its children, run before all ordinary ones.
pub fn take_priority() {
    let policy = libc::SCHED_FIFO | libc::SCHED_RESET_ON_FORK;
    // SAFETY: the kernel only reads the parameter.
    succeed("sched_setscheduler", unsafe {
        libc::sched_setscheduler(0, policy, &libc::sched_param { sched_priority: 1 })
    });
}

/// Binds the calling thread's allocations to `node`, or with `None` gives it the default policy.
pub fn bind_memory(node: Option<i32>) {
    set_policy(libc::MPOL_BIND, node);
}

/// As [`bind_memory`], but allocations go to other nodes when that one is full.
pub fn prefer_memory(node: Option<i32>) {
    set_policy(libc::MPOL_PREFERRED, node);
}

fn set_policy(policy: i32, node: Option<i32>) {
    let (policy, mask) = node.map_or((libc::MPOL_DEFAULT, 0u64), |node| (policy, 1 << node));
    // SAFETY: the kernel only reads the mask.
    succeed("set_mempolicy", unsafe {
        libc::syscall(libc::SYS_set_mempolicy, policy, &mask, 64usize)
    });
}

/// A thread whose system call is expected to block.
pub struct Watched<'scope, T> {
    pub id: libc::pid_t,
    thread: ScopedJoinHandle<'scope, T>,
}

impl<'scope, T: Send + 'scope> Watched<'scope, T> {
    pub fn spawn(
        scope: &'scope Scope<'scope, '_>,
        work: impl FnOnce() -> T + Send + 'scope,
    ) -> Self {
        let (sender, receiver) = mpsc::channel();
        let thread = scope.spawn(move || {
            sender.send(thread_id()).unwrap();
            work()
        });
        Self {
            id: receiver.recv().unwrap(),
            thread,
        }
    }

    /// Waits until the thread ends or sleeps on a folio, and returns whether it sleeps.
    pub fn waits_for_a_folio(&self) -> bool {
        self.settles(|| self.file("wchan").contains("folio"))
    }

    /// Waits until the thread ends or sleeps in `move_pages2`, and returns whether it sleeps.
    pub fn sleeps_in_the_call(&self) -> bool {
        self.sleeps_in(NUMBER)
    }

    /// Like [`Self::sleeps_in_the_call`], but a short sleep doesn't count.
    pub fn stays_in_the_call(&self) -> bool {
        self.stays_in(NUMBER)
    }

    /// Whether the thread sleeps in the system call `number`, and still does a while later.
    pub fn stays_in(&self, number: libc::c_long) -> bool {
        self.sleeps_in(number) && {
            thread::sleep(Duration::from_millis(100));
            self.sleeps_in(number)
        }
    }

    fn sleeps_in(&self, number: libc::c_long) -> bool {
        self.settles(|| self.file("syscall").starts_with(&format!("{number} ")))
    }

    pub fn is_finished(&self) -> bool {
        self.thread.is_finished()
    }

    pub fn join(self) -> T {
        self.thread.join().unwrap()
    }

    fn settles(&self, asleep: impl Fn() -> bool) -> bool {
        wait_until("the thread ends or sleeps", || {
            self.is_finished() || asleep()
        });
        !self.is_finished()
    }

    fn file(&self, name: &str) -> String {
        std::fs::read_to_string(format!("/proc/self/task/{}/{name}", self.id)).unwrap_or_default()
    }
}
