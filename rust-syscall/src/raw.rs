//! The system calls as the kernel takes them: a result of -1 leaves the cause in `errno`.

use core::ptr;
use libc::{c_int, c_long, c_ulong, c_void};

mod ranges;
pub use ranges::{has_ranges, move_ranges, Options, Range, RANGES, RANGE_DRY_RUN, RANGE_FROM};

#[cfg(feature = "std")]
mod stock;
#[cfg(feature = "std")]
pub use stock::{may_move_all, move_pages, reach, MPOL_MF_MOVE, MPOL_MF_MOVE_ALL};

/// The call's number on x86-64. Linux 6.10 and later also know it as `mseal`.
pub const SYS_MOVE_PAGES2: c_long = 462;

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

/// Whether `move_pages2` can be called now. Harmless on every kernel; costs one system call.
pub fn is_available() -> bool {
    accepts(0)
}

pub(crate) fn accepts(mode: c_int) -> bool {
    cfg!(all(target_arch = "x86_64", target_pointer_width = "64"))
        // SAFETY: With no entries nothing is written, and `nodes` is not null.
        && unsafe { move_pages2(0, ptr::null(), &ANY_NODE, ptr::null_mut(), mode, 0) } == 0
}
