//! The C library, as far as a replaced function may use it.
//!
//! That is `syscall` and `errno`. The named wrappers won't do: some are cancellation points, and
//! allocators and MPI libraries replace others with versions that take locks.

use libc::{c_int, c_long};

/// Makes a system call. Returns its result or its errno.
///
/// # Safety
///
/// As for that call.
pub unsafe fn call<const N: usize>(number: c_long, arguments: [usize; N]) -> Result<usize, c_int> {
    let nth = |n: usize| arguments.get(n).copied().unwrap_or(0);
    // SAFETY: The caller vouches for the call.
    let value = unsafe { libc::syscall(number, nth(0), nth(1), nth(2), nth(3), nth(4), nth(5)) };
    result(value).map(|value| value as usize)
}

/// The value that a call has just returned, or its errno.
pub fn result(value: c_long) -> Result<c_long, c_int> {
    match value {
        -1 => Err(errno()),
        _ => Ok(value),
    }
}

pub fn errno() -> c_int {
    // SAFETY: The location is valid, and this thread's own.
    unsafe { *libc::__errno_location() }
}

pub fn set_errno(value: c_int) {
    // SAFETY: As in `errno`.
    unsafe { *libc::__errno_location() = value }
}
