//! The system calls as the kernel takes them: a result of -1 leaves the cause in `errno`.

use libc::{c_int, c_long, c_ulong, c_void, pid_t};
use std::ptr;

/// The call's number on x86-64. Linux 6.10 and later also know it as `mseal`.
pub const SYS_MOVE_PAGES2: c_long = 462;

/// The flag for [`move_pages`] that moves only pages which no other process maps.
pub const MPOL_MF_MOVE: c_int = 1 << 1;

/// The flag for [`move_pages`] that moves shared pages too. It takes `CAP_SYS_NICE`.
pub const MPOL_MF_MOVE_ALL: c_int = 1 << 2;

/// Stands for an empty `nodes`. Its address is not below 4096, and `mseal` rejects it as flags.
pub(crate) static ANY_NODE: c_int = 0;

/// Calls `move_pages2` with exactly these arguments.
///
/// # Safety
///
/// - `status` must be valid for writing `count` integers, or not be writable at all.
/// - On Linux 6.10 and later, `nodes` must not be null: that is `mseal(count, pages, 0)`.
/// - In mode 3, nothing may rely on the contents of any page that `pages` names.
pub unsafe fn move_pages2(
    count: c_ulong,
    pages: *const *mut c_void,
    nodes: *const c_int,
    status: *mut c_int,
    mode: c_int,
    batch: c_int,
) -> c_long {
    let (mode, batch) = (c_long::from(mode), c_long::from(batch));
    // SAFETY: The caller vouches for `status` and for what the mode discards.
    unsafe { libc::syscall(SYS_MOVE_PAGES2, count, pages, nodes, status, mode, batch) }
}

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

/// Whether `move_pages2` can be called now. Harmless on every kernel; costs one system call.
pub fn is_available() -> bool {
    accepts(0)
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

pub(crate) fn accepts(mode: c_int) -> bool {
    cfg!(all(target_arch = "x86_64", target_pointer_width = "64"))
        // SAFETY: With no entries nothing is written, and `nodes` is not null.
        && unsafe { move_pages2(0, ptr::null(), &ANY_NODE, ptr::null_mut(), mode, 0) } == 0
}
