//! What the kernel has, remembered so that a kernel without it is not asked at each call.
//!
//! Nothing is asked at the start: a program that moves no page may have a filter that kills it for
//! asking.

use crate::sys;
use move_pages2::{raw, Flags};
use std::sync::atomic::{AtomicU8, Ordering::Relaxed};

pub static CALL: Feature = Feature::new(raw::is_available);
pub static RANGES: Feature = Feature::new(raw::has_ranges);
pub static LIVE: Feature = Feature::new(|| Flags::LIVE.is_supported());

const FOUND: u8 = u8::MAX;
/// For how many calls a "no" holds. The administrator can switch the call on at any time.
const PATIENCE: u8 = 64;

pub struct Feature {
    probe: fn() -> bool,
    /// [`FOUND`], or the number of calls until the next probe.
    state: AtomicU8,
}

impl Feature {
    const fn new(probe: fn() -> bool) -> Self {
        Self {
            probe,
            state: AtomicU8::new(0),
        }
    }

    pub fn is_there(&self) -> bool {
        let state = match self.state.load(Relaxed) {
            FOUND => return true,
            0 if (self.probe)() => FOUND,
            // Any other error is that of a seccomp filter, which may be this thread's alone.
            0 if [libc::ENOSYS, libc::EINVAL].contains(&sys::errno()) => PATIENCE,
            calls => calls.saturating_sub(1),
        };
        self.state.store(state, Relaxed);
        state == FOUND
    }

    /// Has the kernel asked again, after a call that failed as a whole.
    pub fn doubt(&self) {
        self.state.store(0, Relaxed);
    }
}
