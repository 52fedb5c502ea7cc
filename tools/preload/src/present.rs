//! Finding the present pages of a range at the speed of a page table walk, with `PAGEMAP_SCAN`.

use move_pages2::PAGE_SIZE;
use std::{fs::File, ops::Range, os::fd::AsRawFd};

const PAGEMAP_SCAN: libc::c_ulong = 0xc060_6610;
const PRESENT: usize = 1 << 3;
const ZERO_PAGE: usize = 1 << 5;
const HUGE: usize = 1 << 6;

/// `struct pm_scan_arg`
#[repr(C)]
#[derive(Default)]
struct Scan {
    size: usize,
    flags: usize,
    start: usize,
    end: usize,
    walk_end: usize,
    runs: usize,
    most_runs: usize,
    most_pages: usize,
    inverted: usize,
    required: usize,
    any_of: usize,
    reported: usize,
}

/// `struct page_region`
#[repr(C)]
#[derive(Clone, Default)]
struct Run {
    start: usize,
    end: usize,
    categories: usize,
}

pub struct PageMap(File);

impl PageMap {
    pub fn open() -> Option<Self> {
        File::open("/proc/thread-self/pagemap").ok().map(Self)
    }

    /// Returns the present pages of `range`, or `None` if one of them is huge, or the kernel refuses.
    pub fn small_pages(&self, range: Range<usize>) -> Option<Vec<usize>> {
        // Room for every other page, and for a huge one at each end.
        let mut runs = vec![Run::default(); range.len() / PAGE_SIZE / 2 + 2];
        let mut scan = Scan {
            size: size_of::<Scan>(),
            start: range.start,
            end: range.end,
            runs: runs.as_mut_ptr() as usize,
            most_runs: runs.len(),
            inverted: ZERO_PAGE,
            required: PRESENT | ZERO_PAGE,
            reported: HUGE,
            ..Scan::default()
        };
        // SAFETY: The kernel writes to `scan`, and to no more runs than there are.
        let found = unsafe { libc::ioctl(self.0.as_raw_fd(), PAGEMAP_SCAN as _, &mut scan) };
        let runs = runs.get(..usize::try_from(found).ok()?)?;
        if runs.iter().any(|run| run.categories & HUGE != 0) {
            return None;
        }
        let pages = runs
            .iter()
            .flat_map(|run| (run.start..run.end).step_by(PAGE_SIZE));
        Some(pages.collect())
    }
}
