//! The call's second form, which takes address ranges of any process.

use super::{accepts, SYS_MOVE_PAGES2};
use libc::{c_int, c_long, c_ulong};

/// The bit of the mode that [`move_ranges`] sets. It changes what the other arguments mean.
pub const RANGES: c_int = 0x1000;

/// For [`Range::flags`]: only pages that are on node [`Range::from`].
pub const RANGE_FROM: u32 = 1;

/// For [`Range::flags`]: only count.
pub const RANGE_DRY_RUN: u32 = 2;

/// `struct move_pages2_range`: addresses whose pages are to go to one node, and what became of them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct Range {
    /// The first byte.
    pub start: u64,
    /// How many bytes. The range names every page that they touch.
    pub len: u64,
    /// The target node.
    pub to: i32,
    /// See [`RANGE_FROM`].
    pub from: i32,
    /// [`RANGE_FROM`] and [`RANGE_DRY_RUN`].
    pub flags: u32,
    /// Out: 0, the range's own negative errno, or that of one page that failed.
    pub error: i32,
    /// Out: how many bytes from `start` were dealt with.
    pub done: u64,
    /// Out: the base pages of those bytes that were moved, or that a dry run found elsewhere.
    pub moved: u64,
    /// Out: those that were on the target already.
    pub in_place: u64,
    /// Out: those that could not be moved.
    pub failed: u64,
}

/// `struct move_pages2_options`: what holds for all ranges of a call.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(C)]
pub struct Options {
    /// The process whose pages move, or -1 for the caller.
    pub pidfd: i32,
    /// 0.
    pub reserved: u32,
    /// Ends the call once so many base pages have moved or failed. 0 means no limit.
    pub limit: u64,
}

impl Default for Options {
    /// The caller's own pages, with no limit.
    fn default() -> Self {
        Self {
            pidfd: -1,
            reserved: 0,
            limit: 0,
        }
    }
}

/// Calls `move_pages2` with these arguments, and [`RANGES`] added to `mode`.
///
/// # Safety
///
/// - `ranges` must be valid for writing `count` elements, or not be writable at all.
/// - `options` must not be null: on Linux 6.10 and later that is `mseal(count, ranges, 0)`.
/// - In mode 3, nothing may rely on the contents of any page that `ranges` names.
pub unsafe fn move_ranges(
    count: c_ulong,
    ranges: *mut Range,
    options: *const Options,
    options_size: usize,
    mode: c_int,
    batch: c_int,
) -> c_long {
    let (size, mode, batch) = (
        options_size,
        c_long::from(mode | RANGES),
        c_long::from(batch),
    );
    // SAFETY: The caller vouches for `ranges` and for what the mode discards.
    unsafe { libc::syscall(SYS_MOVE_PAGES2, count, ranges, options, size, mode, batch) }
}

/// Whether [`move_ranges`] can be called now. Harmless on every kernel; costs one system call.
pub fn has_ranges() -> bool {
    accepts(RANGES)
}
