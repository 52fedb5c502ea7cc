//! Finding the present pages of a range at the speed of a page table walk, with `PAGEMAP_SCAN`.

use crate::sys;
use std::ops::Range;

const PAGEMAP_SCAN: usize = 0xc060_6610;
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
pub struct Run {
    start: usize,
    end: usize,
    categories: usize,
}

/// As many as the kernel finds in one walk.
pub type Runs = [Run; 512];

/// A file descriptor.
pub struct PageMap(usize);

impl PageMap {
    /// Keeps the map open while `work` runs.
    pub fn with<T>(work: impl FnOnce(&Self) -> T) -> Option<T> {
        let path = c"/proc/thread-self/pagemap".as_ptr() as usize;
        let (here, flags) = (libc::AT_FDCWD, libc::O_RDONLY | libc::O_CLOEXEC);
        // SAFETY: The path is a C string.
        let opened = unsafe { sys::call(libc::SYS_openat, [here as usize, path, flags as usize]) };
        let map = Self(opened.ok()?);
        let result = work(&map);
        // SAFETY: The descriptor is ours, and is not used again.
        let _ = unsafe { sys::call(libc::SYS_close, [map.0]) };
        Some(result)
    }

    /// Passes each run of present pages in `range` to `found`. Returns `None` at a huge page, or
    /// if the kernel refuses.
    pub fn small_pages(
        &self,
        mut range: Range<usize>,
        room: &mut Runs,
        mut found: impl FnMut(Range<usize>),
    ) -> Option<()> {
        let most_runs = room.len();
        while !range.is_empty() {
            let mut scan = Scan {
                size: size_of::<Scan>(),
                start: range.start,
                end: range.end,
                runs: room.as_mut_ptr() as usize,
                most_runs,
                inverted: ZERO_PAGE,
                required: PRESENT | ZERO_PAGE,
                reported: HUGE,
                ..Scan::default()
            };
            let arguments = [self.0, PAGEMAP_SCAN, &raw mut scan as usize];
            // SAFETY: The kernel writes to `scan`, and to no more runs than there is room for.
            let count = unsafe { sys::call(libc::SYS_ioctl, arguments) }.ok()?;
            for run in room.get(..count)? {
                if run.categories & HUGE != 0 {
                    return None;
                }
                found(run.start..run.end);
                range.start = run.end;
            }
            if count < most_runs {
                break;
            }
        }
        Some(())
    }
}
