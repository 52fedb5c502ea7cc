//! The request `PAGEMAP_SCAN` of Linux 6.7 and later, which finds pages at the speed of a walk.

use crate::stock::check;
use std::{fs::File, io, mem, ops::Range, os::fd::AsRawFd};

const PAGEMAP_SCAN: u32 = 0xc060_6610;

/// Categories of pages.
pub const PRESENT: u64 = 1 << 3;
pub const HUGE: u64 = 1 << 6;

/// `struct pm_scan_arg`
#[derive(Default)]
#[repr(C)]
struct Scan {
    size: u64,
    flags: u64,
    start: u64,
    end: u64,
    walk_end: u64,
    vec: u64,
    vec_len: u64,
    max_pages: u64,
    category_inverted: u64,
    category_mask: u64,
    category_anyof_mask: u64,
    return_mask: u64,
}

/// `struct page_region`
#[derive(Clone, Copy, Default)]
#[repr(C)]
pub struct Region {
    pub start: u64,
    pub end: u64,
    categories: u64,
}

/// The runs of pages of a category, as far as there is `room`, and up to `most` pages in all.
pub fn find<'a>(
    pagemap: &File,
    addresses: Range<u64>,
    category: u64,
    most: usize,
    room: &'a mut [Region],
) -> io::Result<&'a [Region]> {
    let mut scan = Scan {
        size: mem::size_of::<Scan>() as u64,
        start: addresses.start,
        end: addresses.end,
        vec: room.as_mut_ptr() as u64,
        vec_len: room.len() as u64,
        max_pages: most as u64,
        category_mask: category,
        return_mask: category,
        ..Scan::default()
    };
    // SAFETY: Without flags the request changes no page. It writes to `scan` and `room`.
    let count = unsafe { libc::ioctl(pagemap.as_raw_fd(), PAGEMAP_SCAN as _, &mut scan) };
    Ok(&room[..check(count.into())?.min(room.len())])
}
