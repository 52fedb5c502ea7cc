//! The size of the page at an address, as far as a process without privilege can tell.

use crate::range::{is_boundary, HUGE};
use crate::PAGE_SIZE;
use std::{collections::HashMap, fs::File, mem, os::fd::AsRawFd};

/// The request of Linux 6.7 and later, and one of its categories.
const PAGEMAP_SCAN: u32 = 0xc060_6610;
const PAGE_IS_HUGE: u64 = 1 << 6;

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

/// Pages can take each other's frames only if they agree in this.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Size {
    /// Also whatever else is mapped by base pages, or is unknown.
    Base,
    Transparent,
    /// A page of 1 GiB counts as 512 of these.
    Hugetlb,
}

impl Size {
    pub(crate) fn bytes(self) -> usize {
        match self {
            Self::Base => PAGE_SIZE,
            Self::Transparent | Self::Hugetlb => HUGE * PAGE_SIZE,
        }
    }
}

/// Asks the kernel once for each 2 MiB.
pub(crate) struct Sizes {
    pagemap: Option<File>,
    known: HashMap<usize, Size>,
}

impl Sizes {
    pub(crate) fn new() -> Self {
        Self {
            pagemap: File::open("/proc/self/pagemap").ok(),
            known: HashMap::new(),
        }
    }

    pub(crate) fn of(&mut self, address: usize) -> Size {
        let first = address / PAGE_SIZE / HUGE * HUGE;
        let ask = || match &self.pagemap {
            Some(pagemap) if is_huge(pagemap, first) => match is_boundary(first + 1) {
                true => Size::Transparent,
                false => Size::Hugetlb,
            },
            _ => Size::Base,
        };
        *self.known.entry(first).or_insert_with(ask)
    }
}

fn is_huge(pagemap: &File, page: usize) -> bool {
    let mut region = [0u64; 3];
    let start = (page * PAGE_SIZE) as u64;
    let mut scan = Scan {
        size: mem::size_of::<Scan>() as u64,
        start,
        end: start + PAGE_SIZE as u64,
        vec: region.as_mut_ptr() as u64,
        vec_len: 1,
        category_mask: PAGE_IS_HUGE,
        return_mask: PAGE_IS_HUGE,
        ..Scan::default()
    };
    // SAFETY: Without flags the request changes no page. It writes to `scan`, and one `region`.
    unsafe { libc::ioctl(pagemap.as_raw_fd(), PAGEMAP_SCAN as _, &mut scan) == 1 }
}
