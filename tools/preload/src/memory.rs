//! What the kernel can tell about the caller's memory, where touching it could crash.

use libc::{c_int, c_void};
use move_pages2::PAGE_SIZE;
use std::{io, ops::Range};

/// The addresses of an array of at most `INT_MAX` entries.
pub fn span<T>(array: *const T, count: usize) -> Range<usize> {
    array as usize..(array as usize).saturating_add(count * size_of::<T>())
}

pub fn is_readable(bytes: &Range<usize>) -> bool {
    populate(bytes, libc::MADV_POPULATE_READ)
}

pub fn is_writable(bytes: &Range<usize>) -> bool {
    populate(bytes, libc::MADV_POPULATE_WRITE)
}

pub fn overlap(a: &Range<usize>, b: &Range<usize>) -> bool {
    a.start < b.end && b.start < a.end
}

fn populate(bytes: &Range<usize>, advice: c_int) -> bool {
    let start = bytes.start - bytes.start % PAGE_SIZE;
    // SAFETY: The advice takes the faults that an access would, changes no byte, and reports a
    // bad address as an error.
    unsafe { libc::madvise(start as _, bytes.end - start, advice) == 0 }
}

/// Whether the address is in a buffer that the kernel or a driver lends, such as a perf ring.
///
/// Those mappings may not grow, and `mremap` says so before it finds the size impossible.
pub fn is_kernel_buffer(address: *mut c_void) -> bool {
    const IMPOSSIBLE: usize = isize::MAX as usize / 2 + 1;
    let page = address.wrapping_byte_sub(address as usize % PAGE_SIZE);
    // SAFETY: No address space has room for that size, so no mapping changes.
    let result = unsafe { libc::mremap(page, PAGE_SIZE, IMPOSSIBLE, 0, 0usize) };
    result == libc::MAP_FAILED && io::Error::last_os_error().raw_os_error() == Some(libc::EFAULT)
}
