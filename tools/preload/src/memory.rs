//! What the kernel can tell about the caller's memory, where touching it could crash.

use crate::sys;
use libc::c_int;
use move_pages2::{raw, PAGE_SIZE};
use std::{ops::Range, ptr};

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
    unsafe {
        sys::call(
            libc::SYS_madvise,
            [start, bytes.end - start, advice as usize],
        )
    }
    .is_ok()
}

/// Whether the address is in a buffer that the kernel or a driver lends, such as a perf ring.
///
/// Those mappings may not grow, and `mremap` says so before it finds that there is no room. But
/// Linux 7 first refuses a size above that of the address space, which depends on the processor.
pub fn is_kernel_buffer(address: usize) -> bool {
    let page = address - address % PAGE_SIZE;
    let grow = |address_bits: u32| {
        let size = ((1u64 << address_bits) - PAGE_SIZE as u64) as usize;
        // SAFETY: The mapping may not move, and with that size would reach past the end of the
        // address space. So it stays as it is.
        unsafe { sys::call(libc::SYS_mremap, [page, PAGE_SIZE, size]) }
    };
    match grow(56) {
        Err(libc::EINVAL) => grow(47) == Err(libc::EFAULT),
        result => result == Err(libc::EFAULT),
    }
}

/// Whether `move_pages` gives `-ENOENT` for anonymous pages that were never touched. On Linux 6.8
/// it gives `-EFAULT`. The answer is also no if `mlockall` has made the test's page present.
pub fn calls_untouched_absent() -> bool {
    #[repr(align(4096))]
    struct Page(#[allow(dead_code)] [u8; PAGE_SIZE]);
    // Mutable, so that it lies in anonymous memory.
    static mut UNTOUCHED: Page = Page([0; PAGE_SIZE]);
    let (page, mut status) = ((&raw mut UNTOUCHED).cast(), 0);
    // SAFETY: There is one entry, and room for its status.
    unsafe { raw::move_pages(0, 1, &page, ptr::null(), &mut status, 0) };
    status == -libc::ENOENT
}
