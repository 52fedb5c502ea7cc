// SPDX-License-Identifier: MIT OR Apache-2.0
//! System call 462 and `move_pages`, with no library in between.

use std::io;
use std::sync::atomic::{AtomicI32, Ordering::Relaxed};

/// The number of `move_pages2`.
pub const NUMBER: libc::c_long = 462;

/// Never waits.
pub const ASYNC: i32 = 0;
/// May wait for a lock.
pub const SYNC_LIGHT: i32 = 1;
/// Waits for locks and writeback.
pub const SYNC: i32 = 2;
/// Waits as `SYNC` does, and may leave zeroes.
pub const SYNC_NO_COPY: i32 = 3;
/// The flag for pages that are mapped more than once.
pub const SHARED: i32 = 0x100;
/// The flag for pages that are not mapped yet.
pub const POPULATE: i32 = 0x200;
/// The flag that keeps pages readable while they are copied.
pub const LIVE: i32 = 0x400;
/// The flag that evicts nothing, and lets pages trade places.
pub const EXCHANGE: i32 = 0x800;
/// The modes that never change a byte.
pub const COPYING_MODES: [i32; 3] = [ASYNC, SYNC_LIGHT, SYNC];
/// Every mode.
pub const ALL_MODES: [i32; 4] = [ASYNC, SYNC_LIGHT, SYNC, SYNC_NO_COPY];

/// What a status holds before a call. No call writes this value.
pub const UNWRITTEN: i32 = 0x5a5a_5a5a;

/// Flags that every call of this process gets on top of its own.
pub static ADDED_FLAGS: AtomicI32 = AtomicI32::new(0);

const MPOL_MF_MOVE: libc::c_int = 2;

/// A call's return value, or its `errno`.
pub type Returned = Result<usize, i32>;

/// All that a call reports.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Outcome {
    /// The return value, or `errno`.
    pub returned: Returned,
    /// One status an entry, or [`UNWRITTEN`].
    pub status: Vec<i32>,
}

/// Turns the result of `libc::syscall` into a [`Returned`].
pub fn returned(result: libc::c_long) -> Returned {
    usize::try_from(result).map_err(|_| io::Error::last_os_error().raw_os_error().unwrap_or(0))
}

/// Makes the call with the arrays at any addresses, valid or not.
///
/// # Safety
///
/// The kernel writes `count` statuses at `status`, and mode 3 may zero the named pages. Neither
/// may hit memory that Rust code relies on.
pub unsafe fn raw(
    count: usize,
    pages: usize,
    nodes: usize,
    status: usize,
    mode: i32,
    batch: i32,
) -> Returned {
    let mode = mode | ADDED_FLAGS.load(Relaxed);
    // SAFETY: the caller vouches for all that the kernel writes.
    returned(unsafe { libc::syscall(NUMBER, count, pages, nodes, status, mode, batch) })
}

/// Moves `pages[i]` to `nodes[i]`. In mode 3, name only mappings that the test made itself.
pub fn move_pages2(pages: &[usize], nodes: &[i32], mode: i32, batch: i32) -> Outcome {
    assert_eq!(pages.len(), nodes.len());
    let mut status = vec![UNWRITTEN; pages.len()];
    let (from, to) = (pages.as_ptr() as usize, nodes.as_ptr() as usize);
    let out = status.as_mut_ptr() as usize;
    // SAFETY: each array has `pages.len()` elements.
    let returned = unsafe { raw(pages.len(), from, to, out, mode, batch) };
    Outcome { returned, status }
}

/// Moves pages with the kernel's stock `move_pages`.
pub fn move_pages(pages: &[usize], nodes: &[i32]) -> Outcome {
    assert_eq!(pages.len(), nodes.len());
    stock(pages, nodes.as_ptr())
}

/// Asks the stock `move_pages` where the pages are: a node or a negative `errno` for each.
pub fn locations(pages: &[usize]) -> Vec<i32> {
    let outcome = stock(pages, std::ptr::null());
    assert_eq!(outcome.returned, Ok(0), "move_pages can't locate the pages");
    outcome.status
}

fn stock(pages: &[usize], nodes: *const i32) -> Outcome {
    let mut status = vec![UNWRITTEN; pages.len()];
    let (count, from, out) = (pages.len(), pages.as_ptr(), status.as_mut_ptr());
    // SAFETY: each array has `count` elements, and the call keeps the pages' contents.
    let returned = returned(unsafe {
        libc::syscall(
            libc::SYS_move_pages,
            0,
            count,
            from,
            nodes,
            out,
            MPOL_MF_MOVE,
        )
    });
    Outcome { returned, status }
}

/// The running kernel's major and minor version.
pub fn kernel_version() -> (u32, u32) {
    let release = crate::knob::read("/proc/sys/kernel/osrelease");
    let mut numbers = release.split(|c: char| !c.is_ascii_digit());
    let mut next = || {
        numbers
            .next()
            .and_then(|n| n.parse().ok())
            .expect("a kernel release")
    };
    (next(), next())
}

/// Whether the running kernel shares number 462 with `mseal`.
pub fn shares_number_with_mseal() -> bool {
    kernel_version() >= (6, 10)
}
