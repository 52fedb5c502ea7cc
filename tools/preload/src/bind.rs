//! One call of `mbind`, and how much of its moving `move_pages2` can do.
//!
//! The real function sets the policy, and takes over where a page fails. So any result but success
//! is its own.

use crate::{feature, mover::Mover, nodes::Nodes, process::CALLER, settings::Settings};
use libc::{c_int, c_long, c_uint, c_ulong};
use move_pages2::{raw, Flags, PAGE_SIZE};
use std::ops::Range;

const STRICT: c_uint = 1;
const MOVE_ALL: c_uint = raw::MPOL_MF_MOVE_ALL as c_uint;
const MOVES: c_uint = raw::MPOL_MF_MOVE as c_uint | MOVE_ALL;
const MPOL_PREFERRED_MANY: c_int = 5;
const MPOL_WEIGHTED_INTERLEAVE: c_int = 6;
const HUGE_PAGE_SIZE: usize = 2 << 20;

/// The pages in the first stretch under `STRICT`.
const FIRST: usize = 16;
/// Under `STRICT` the page tables are walked twice. That pays if one page in this many moves.
const THINNEST: usize = 32;

#[derive(Clone, Copy)]
pub struct Bind {
    pub start: usize,
    pub len: usize,
    pub mode: c_int,
    pub mask: *const c_ulong,
    pub max_node: c_ulong,
    pub flags: c_uint,
}

impl Bind {
    pub fn moves(&self) -> bool {
        self.flags & MOVES != 0
    }

    /// Returns what is left for the `real` function to do, if anything.
    ///
    /// # Safety
    ///
    /// As for [`crate::mbind`].
    pub unsafe fn redirect(
        self,
        settings: Settings,
        real: impl Fn(Self) -> c_long,
    ) -> Option<Self> {
        let policies = [
            libc::MPOL_BIND,
            libc::MPOL_PREFERRED,
            libc::MPOL_INTERLEAVE,
            MPOL_PREFERRED_MANY,
            MPOL_WEIGHTED_INTERLEAVE,
        ];
        let suits = self.moves() && policies.contains(&self.mode) && feature::RANGES.is_there();
        // With no length it does nothing but check the mask, the flags and the right to them.
        if !suits || real(Self { len: 0, ..self }) != 0 {
            return Some(self);
        }
        // SAFETY: The kernel has just accepted the mask.
        let node = unsafe { Nodes::read(self.mask, self.max_node) }.only();
        let Some(node) = node.filter(|_| real(Self { flags: 0, ..self }) == 0) else {
            return Some(self);
        };

        let flags = match self.flags & MOVE_ALL {
            0 => Flags::NONE,
            _ => Flags::SHARED,
        };
        let mover = Mover::new(CALLER, settings, flags);
        // The kernel has accepted the range, so only a length that rounds up to 0 can overflow.
        let len = self.len.checked_next_multiple_of(PAGE_SIZE).unwrap_or(0);
        let bytes = self.start..self.start + len;
        let sweep = |bytes: Range<usize>| {
            let swept = mover.sweep(&raw::Range {
                start: bytes.start as u64,
                len: bytes.len() as u64,
                to: node,
                ..raw::Range::default()
            });
            (bytes.start + swept.done as usize, swept.moved as usize)
        };
        if self.flags & STRICT == 0 {
            let (start, _) = sweep(bytes.clone());
            let len = bytes.end - start;
            return (len > 0).then_some(Self { start, len, ..self });
        }
        // `RANGES` passes over a device's pages, which fail a strict call. `STRICT` alone finds them.
        let look = Self {
            flags: STRICT,
            ..self
        };
        (!while_dense(bytes, sweep) || real(look) != 0).then_some(self)
    }
}

/// Sweeps `bytes` in stretches, as far as the pages moved so far have paid for. Returns whether it
/// came to the end. `sweep` returns the address that it reached, and the pages that it moved.
fn while_dense(bytes: Range<usize>, sweep: impl Fn(Range<usize>) -> (usize, usize)) -> bool {
    let (mut start, mut end, mut moved) = (bytes.start, bytes.start + FIRST * PAGE_SIZE, 0);
    while start < end.min(bytes.end) {
        let stretch = start..end.min(bytes.end);
        let (reached, more) = sweep(stretch.clone());
        if reached < stretch.end {
            return false;
        }
        moved += more;
        // Only the part of a huge page that lies in a stretch counts, so later stretches cut none.
        let paid =
            (bytes.start + (moved * THINNEST + 1) * PAGE_SIZE).next_multiple_of(HUGE_PAGE_SIZE);
        (start, end) = (reached, if moved > 0 { paid } else { reached });
    }
    start == bytes.end
}
