//! Arrays for the library's own requests, which may use neither the heap nor much stack.
//!
//! Nor may they be mapped on demand: a new mapping could fill a hole that the request names.

use libc::{c_int, c_long, c_ulong, c_void};
use move_pages2::raw;
use std::cell::UnsafeCell;
use std::ptr;
use std::sync::atomic::{AtomicBool, Ordering};

/// The most entries in one request.
const ENTRIES: usize = 8192;
/// How many calls can have arrays at once. An unused slot takes only address space.
const SLOTS: usize = 8;

/// A request in the making.
pub struct Entries {
    len: usize,
    pages: [*mut c_void; ENTRIES],
    nodes: [c_int; ENTRIES],
    status: [c_int; ENTRIES],
}

impl Entries {
    pub fn clear(&mut self) {
        self.len = 0;
    }

    /// Adds addresses with their targets, and takes no more of them than there is room for.
    pub fn extend(&mut self, entries: impl Iterator<Item = (usize, c_int)>) {
        for (page, node) in entries.take(ENTRIES - self.len) {
            self.pages[self.len] = page as _;
            self.nodes[self.len] = node;
            // `move_pages` writes no status for a page at which it gives up.
            self.status[self.len] = -libc::EBUSY;
            self.len += 1;
        }
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    pub fn status(&self) -> &[c_int] {
        &self.status[..self.len]
    }

    /// Sets each status to where the caller's page is.
    pub fn query(&mut self) {
        self.stock(0, ptr::null(), 0);
    }

    /// Returns the system call's result.
    pub fn move_pages(&mut self, pid: c_int, flags: c_int) -> c_long {
        self.stock(pid, self.nodes.as_ptr(), flags)
    }

    fn stock(&mut self, pid: c_int, nodes: *const c_int, flags: c_int) -> c_long {
        let (count, status) = (self.len as c_ulong, self.status.as_mut_ptr());
        // SAFETY: `status` has room for every entry.
        unsafe { raw::move_pages(pid, count, self.pages.as_ptr(), nodes, status, flags) }
    }
}

/// Their flags stay 0.
pub type Ranges = [raw::Range; 1024];

pub struct Scratch {
    pub ranges: Ranges,
    pub entries: Entries,
}

struct Slot {
    taken: AtomicBool,
    scratch: UnsafeCell<Scratch>,
}

// SAFETY: Only the call that has raised `taken` uses `scratch`.
unsafe impl Sync for Slot {}

// SAFETY: Zeroes are a lowered flag, integers and null pointers.
static POOL: [Slot; SLOTS] = unsafe { std::mem::zeroed() };

/// Lends `work` a slot, or returns `None` at once if all are taken.
///
/// A call that never returns keeps its slot, as after a `longjmp` out of a signal handler.
pub fn with<T>(work: impl FnOnce(&mut Scratch) -> Option<T>) -> Option<T> {
    let take = |slot: &&Slot| !slot.taken.swap(true, Ordering::Acquire);
    let slot = POOL.iter().find(take)?;
    // SAFETY: This call has raised `taken`.
    let result = work(unsafe { &mut *slot.scratch.get() });
    slot.taken.store(false, Ordering::Release);
    result
}
