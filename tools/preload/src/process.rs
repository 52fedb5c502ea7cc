//! The process whose pages move.

use crate::sys;
use libc::c_int;

/// The `pidfd` that means the caller.
pub const CALLER: c_int = -1;

pub fn is_caller(pid: c_int) -> bool {
    // SAFETY: Neither call has preconditions.
    let is = |id| unsafe { sys::call(id, []) } == Ok(pid as usize);
    pid == 0 || is(libc::SYS_getpid) || is(libc::SYS_gettid)
}

/// Lends `work` a pidfd. Returns `None` if there is none: for a thread that leads no process, or
/// when the table of descriptors is full.
///
/// Signals wait meanwhile, as they do for the real calls. So no `longjmp` out of a handler and no
/// asynchronous cancellation can leave the descriptor open.
pub fn with_pidfd<T>(pid: c_int, work: impl FnOnce(c_int) -> Option<T>) -> Option<T> {
    // A seccomp filter's trap would kill a thread that blocks it.
    let earlier = mask_signals(libc::SIG_BLOCK, !(1 << (libc::SIGSYS - 1)))?;
    // SAFETY: The call touches no memory.
    let opened = unsafe { sys::call(libc::SYS_pidfd_open, [pid as usize]) };
    let result = opened.ok().and_then(|pidfd| {
        let result = work(pidfd as c_int);
        // SAFETY: The descriptor is ours, and is not used again.
        let _ = unsafe { sys::call(libc::SYS_close, [pidfd]) };
        result
    });
    mask_signals(libc::SIG_SETMASK, earlier);
    result
}

/// Returns the earlier mask.
fn mask_signals(how: c_int, mask: u64) -> Option<u64> {
    let mut earlier = 0;
    let (new, old) = (&raw const mask as usize, &raw mut earlier as usize);
    // SAFETY: Both masks have the size that is given.
    let result = unsafe {
        sys::call(
            libc::SYS_rt_sigprocmask,
            [how as usize, new, old, size_of::<u64>()],
        )
    };
    result.ok().map(|_| earlier)
}
