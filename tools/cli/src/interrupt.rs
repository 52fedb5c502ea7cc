//! Ctrl-C and `SIGTERM`, which end a move early but not without its report.

use crate::failure::{Cause, Failure};
use libc::c_int;
use std::sync::atomic::{AtomicI32, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

/// The longest that a pause goes on after a signal.
const NAP: Duration = Duration::from_millis(20);

static CAUGHT: AtomicI32 = AtomicI32::new(0);

extern "C" fn note(signal: c_int) {
    CAUGHT.store(signal, Relaxed);
}

pub fn catch() {
    for signal in [libc::SIGINT, libc::SIGTERM] {
        // SAFETY: The handler only stores to an atomic.
        unsafe { libc::signal(signal, note as extern "C" fn(c_int) as libc::sighandler_t) };
    }
}

/// Fails once a signal has come.
pub fn check() -> Result<(), Failure> {
    match CAUGHT.load(Relaxed) {
        0 => Ok(()),
        _ => Err(Failure::new(
            Cause::Interrupted,
            "interrupted before anything moved",
        )),
    }
}

/// Sleeps until `end`, or until there is no more `reason` to.
pub fn pause(end: Instant, reason: impl Fn() -> bool) -> Result<(), Failure> {
    loop {
        check()?;
        let left = end.saturating_duration_since(Instant::now());
        if left.is_zero() || !reason() {
            return Ok(());
        }
        thread::sleep(left.min(NAP));
    }
}

/// Dies of the signal that came. Only that makes a shell stop its loop or script too.
pub fn pass_on() {
    let signal = CAUGHT.load(Relaxed);
    // SAFETY: The default action runs none of our code.
    unsafe {
        libc::signal(signal, libc::SIG_DFL);
        libc::raise(signal);
    }
}
