//! One call of `mbind`, and how much of its moving `move_pages2` can do.
//!
//! The real function always sets the policy. The range is then taken in stretches, from its start:
//! first those that are in place, then those that move. At the first stretch that would not gain,
//! or in which a page fails, the real function takes over the rest. So any result but success is
//! its own.

use crate::{present::PageMap, request::flags_for, settings::Settings};
use libc::{c_int, c_long, c_uint, c_ulong};
use move_pages2::{query, raw, Mover, Status, PAGE_SIZE};
use std::{iter, ops::Range};

const STRICT: c_uint = 1;
const MOVES: c_uint = (raw::MPOL_MF_MOVE | raw::MPOL_MF_MOVE_ALL) as c_uint;
const MPOL_PREFERRED_MANY: c_int = 5;

/// The length of the first stretch, in pages. Little is lost if that one turns out not to gain.
const FIRST_STRETCH: usize = 128;
const LONGEST_STRETCH: usize = 8192;
/// If so many stretches are in place or empty, the real function's one walk suits the rest best.
const LOOKS: usize = 4;
/// The real function passes over an empty PTE about three times as fast as `PAGEMAP_SCAN` does. So a
/// stretch gains only if one page in this many is present.
const THINNEST: usize = 32;
/// How many pages of a stretch are asked for their node.
const SAMPLE: usize = 8;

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
        ];
        let suits = self.flags & MOVES != 0
            && self.flags & !(MOVES | STRICT) == 0
            && policies.contains(&self.mode);
        let Some(flags) = suits.then(|| flags_for(self.flags as c_int)).flatten() else {
            return Some(self);
        };
        if !flags.is_supported() || real(Self { flags: 0, ..self }) != 0 {
            return Some(self);
        }
        // SAFETY: The kernel has just read the mask.
        let Some(node) = (unsafe { self.only_node() }) else {
            return Some(self);
        };

        let mover = Mover::new()
            .mode(settings.mode)
            .batch(settings.batch)
            .flags(flags | settings.flags);
        // The kernel has accepted the range, so only a length that rounds up to 0 can overflow.
        let end = self.start + self.len.checked_next_multiple_of(PAGE_SIZE).unwrap_or(0);
        let mut rest = self.start..end;
        // `STRICT` alone only looks, and ends at the first page that is elsewhere. It spares a range
        // that is in place the drain of all CPUs.
        for stretch in stretches(rest.clone()).take(LOOKS) {
            let look = Self {
                flags: STRICT,
                ..self.part(&stretch)
            };
            if real(look) != 0 {
                rest.start = move_stretches(mover, rest.clone(), node);
                break;
            }
            rest.start = stretch.end;
        }
        (!rest.is_empty()).then(|| self.part(&rest))
    }

    fn part(self, range: &Range<usize>) -> Self {
        Self {
            start: range.start,
            len: range.len(),
            ..self
        }
    }

    /// # Safety
    ///
    /// `mbind` has accepted the mask.
    unsafe fn only_node(&self) -> Option<u32> {
        const BITS: usize = c_ulong::BITS as usize;
        // The kernel reads one bit fewer than it is told.
        let bits = (self.max_node as usize)
            .checked_sub(1)
            .filter(|_| !self.mask.is_null())?;
        let mut only = None;
        for first in (0..bits).step_by(BITS) {
            // SAFETY: The word holds bits that the kernel has read.
            let word = unsafe { self.mask.add(first / BITS).read_unaligned() };
            let word = word & (c_ulong::MAX >> (first + BITS).saturating_sub(bits));
            match (word.count_ones(), only) {
                (0, _) => {}
                (1, None) => only = Some(first as u32 + word.trailing_zeros()),
                _ => return None,
            }
        }
        only
    }
}

/// Cuts a range into stretches that grow.
fn stretches(mut left: Range<usize>) -> impl Iterator<Item = Range<usize>> {
    let mut len = FIRST_STRETCH;
    iter::from_fn(move || {
        let stretch = left.start..left.start + left.len().min(len * PAGE_SIZE);
        (left.start, len) = (stretch.end, (len * 4).min(LONGEST_STRETCH));
        (!stretch.is_empty()).then_some(stretch)
    })
}

/// Returns the address up to which every present page is on `node`.
fn move_stretches(mover: Mover, mut left: Range<usize>, node: u32) -> usize {
    let Some(map) = PageMap::open() else {
        return left.start;
    };
    for stretch in stretches(left.clone()) {
        let Some(pages) = map.small_pages(stretch.clone()) else {
            break;
        };
        // For a short last stretch, the real function's drain of all CPUs costs more than any lookup.
        let is_short = stretch.end == left.end && pages.len() <= FIRST_STRETCH;
        let is_thin = pages.len() * THINNEST * PAGE_SIZE < stretch.len();
        if !is_short && (is_thin || !are_mostly_elsewhere(&pages, node)) {
            break;
        }
        let (nodes, mut status) = (
            vec![node; pages.len()],
            vec![Status::default(); pages.len()],
        );
        if !(mover.move_pages(&pages, &nodes, &mut status)).is_ok_and(|done| done.failed == 0) {
            break;
        }
        left.start = stretch.end;
    }
    left.start
}

/// The real function passes over a page that is in place several times as fast as a lookup does.
fn are_mostly_elsewhere(pages: &[usize], node: u32) -> bool {
    // An odd step meets both sides of an interleaving.
    let sample: Vec<_> = pages
        .iter()
        .copied()
        .step_by((pages.len() / SAMPLE) | 1)
        .collect();
    let mut found = vec![Status::default(); sample.len()];
    let elsewhere = |found: &&Status| found.node().is_ok_and(|at| at != node);
    query(&sample, &mut found).is_ok() && 3 * found.iter().filter(elsewhere).count() >= sample.len()
}
