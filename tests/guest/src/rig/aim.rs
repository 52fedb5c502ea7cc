// SPDX-License-Identifier: MIT OR Apache-2.0
//! Making something happen at a chosen moment of a call.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;
use std::time::{Duration, Instant};

/// How long `work` takes at best. That is for aiming at a moment within it, and never for judging it.
pub fn duration_of(mut work: impl FnMut()) -> Duration {
    let time = |_| {
        let start = Instant::now();
        work();
        start.elapsed()
    };
    (0..3).map(time).min().unwrap()
}

/// Runs `work`, and `delay` after its start runs `event` on CPU 1.
pub fn after<T, U: Send>(
    delay: Duration,
    event: impl FnOnce() -> U + Send,
    work: impl FnOnce() -> T,
) -> (T, U) {
    let (ready, started) = (AtomicBool::new(false), AtomicBool::new(false));
    thread::scope(|scope| {
        let sibling = scope.spawn(|| {
            numa::pin_thread(1).unwrap();
            ready.store(true, SeqCst);
            while !started.load(SeqCst) {
                std::hint::spin_loop();
            }
            let start = Instant::now();
            while start.elapsed() < delay {}
            event()
        });
        while !ready.load(SeqCst) {
            thread::yield_now();
        }
        started.store(true, SeqCst);
        (work(), sibling.join().unwrap())
    })
}
