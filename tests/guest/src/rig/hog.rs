// SPDX-License-Identifier: MIT OR Apache-2.0
//! A real-time thread that keeps CPU 1 from draining its LRU caches.

use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;
use std::time::{Duration, Instant};

use support::knob::Knob;
use support::wait_until;

use super::frame::{self, Flag};
use super::region::Region;
use super::threads::{on_other_cpu, take_priority};

/// When the hog gives up, so that a call that waits for it fails the test instead of hanging it.
const STAMINA: Duration = Duration::from_secs(15);
/// Since Linux 6.12 this, and not the real-time limit, gives ordinary tasks a share of the CPU.
const FAIR_SHARE: &str = "/sys/kernel/debug/sched/fair_server/cpu1/runtime";

#[derive(Default)]
pub struct Hog {
    ready: AtomicBool,
    dismissed: AtomicBool,
    exhausted: AtomicBool,
}

impl Hog {
    /// Runs `work` while a hog spins, which has run `prepare` on its CPU.
    pub fn during<T>(prepare: impl FnOnce() + Send, work: impl FnOnce(&Self) -> T) -> T {
        struct Dismiss<'a>(&'a Hog);
        impl Drop for Dismiss<'_> {
            fn drop(&mut self) {
                self.0.dismiss();
            }
        }

        let _unlimited = Knob::set("/proc/sys/kernel/sched_rt_runtime_us", -1);
        // Linux miscounts, and warns, if the share is taken away while no task is using it.
        let unfair = || on_other_cpu(|| Knob::set(FAIR_SHARE, 0));
        let _unfair = Path::new(FAIR_SHARE).exists().then(unfair);
        let hog = &Self::default();
        frame::drain();
        thread::scope(|scope| {
            let _dismiss = Dismiss(hog);
            scope.spawn(move || hog.spin(prepare));
            wait_until("the hog spins", || hog.ready.load(SeqCst));
            work(hog)
        })
    }

    /// Runs `work` on a page that the hog has just faulted in, and that is still in its batch.
    pub fn with_fresh_page<T>(mut work: impl FnMut(&Self, &Region) -> T) -> T {
        let mut result = None;
        wait_until("a page stays in the hog's batch", || {
            let fresh = Region::untouched(1);
            result = Self::during(
                || fresh.fill(),
                |hog| {
                    (frame::test(&fresh.pages(), Flag::Lru) == [false]).then(|| work(hog, &fresh))
                },
            );
            result.is_some()
        });
        result.unwrap()
    }

    fn spin(&self, prepare: impl FnOnce()) {
        numa::pin_thread(1).unwrap();
        take_priority();
        let start = Instant::now();
        prepare();
        self.ready.store(true, SeqCst);
        while !self.dismissed.load(SeqCst) {
            if start.elapsed() > STAMINA {
                return self.exhausted.store(true, SeqCst);
            }
        }
    }

    pub fn dismiss(&self) {
        self.dismissed.store(true, SeqCst);
    }

    #[track_caller]
    pub fn assert_spinning(&self, what: &str) {
        assert!(
            !self.exhausted.load(SeqCst),
            "{what}: the call waited until the hog gave up its CPU, after {STAMINA:?}"
        );
    }
}
