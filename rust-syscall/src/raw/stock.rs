//! `move_pages(2)`, on which queries and the fallback rest.

use crate::Flags;
use libc::{c_int, c_long, c_ulong, c_void, pid_t};
use std::ptr;

/// The flag for [`move_pages`] that moves only pages which no other process maps.
pub const MPOL_MF_MOVE: c_int = 1 << 1;

/// The flag for [`move_pages`] that moves shared pages too. It takes `CAP_SYS_NICE`.
pub const MPOL_MF_MOVE_ALL: c_int = 1 << 2;

/// Calls `move_pages(2)` with exactly these arguments.
///
/// # Safety
///
/// `status` must be valid for writing `count` integers, or not be writable at all.
pub unsafe fn move_pages(
    pid: pid_t,
    count: c_ulong,
    pages: *const *mut c_void,
    nodes: *const c_int,
    status: *mut c_int,
    flags: c_int,
) -> c_long {
    let (number, pid, flags) = (libc::SYS_move_pages, c_long::from(pid), c_long::from(flags));
    // SAFETY: The call writes to `status` alone, for which the caller vouches.
    unsafe { libc::syscall(number, pid, count, pages, nodes, status, flags) }
}

/// Whether [`move_pages`] takes [`MPOL_MF_MOVE_ALL`] from this thread. Costs one system call.
pub fn may_move_all() -> bool {
    // SAFETY: A query with no entries writes nothing.
    unsafe {
        move_pages(
            0,
            0,
            ptr::null(),
            ptr::null(),
            ptr::null_mut(),
            MPOL_MF_MOVE_ALL,
        ) == 0
    }
}

/// The flag for [`move_pages`] that comes nearest to `flags`, of those that this thread may use.
// Public for the project's own tools, and no part of the API.
#[doc(hidden)]
pub fn reach(flags: Flags) -> c_int {
    match flags.contains(Flags::SHARED) && may_move_all() {
        true => MPOL_MF_MOVE_ALL,
        false => MPOL_MF_MOVE,
    }
}
