//! One call of `mbind`, and how much of its moving `move_pages2` can do.
//!
//! The real function always sets the policy. The range is then taken in stretches, from its start:
//! first those that are in place, then those that move. At the first stretch that would not gain,
//! or in which a page fails, the real function takes over the rest. So any result but success is
//! its own.

use crate::scratch::{self, Scratch};
use crate::{present::PageMap, request::flags_for, settings::Settings};
use libc::{c_int, c_long, c_uint, c_ulong, c_void};
use move_pages2::{raw, Flags, PAGE_SIZE};
use std::{iter, ops::Range, ptr};

const STRICT: c_uint = 1;
const MOVES: c_uint = (raw::MPOL_MF_MOVE | raw::MPOL_MF_MOVE_ALL) as c_uint;
const MPOL_PREFERRED_MANY: c_int = 5;

/// The length of the first stretch, in pages. Little is lost if that one turns out not to gain.
const FIRST_STRETCH: usize = 128;
const LONGEST_STRETCH: usize = scratch::ENTRIES;
/// If so many stretches are in place or empty, the real function's one walk suits the rest best.
const LOOKS: usize = 4;
/// The real function passes over an empty PTE about three times as fast as `PAGEMAP_SCAN` does. So a
/// stretch gains only if one page in this many is present.
const THINNEST: usize = 32;
/// About how many pages of a stretch are asked for their node. It is never twice as many.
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
        ];
        let suits =
            self.moves() && self.flags & !(MOVES | STRICT) == 0 && policies.contains(&self.mode);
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

        let target = Target {
            node,
            flags,
            settings,
        };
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
                let reached = scratch::with(|scratch| {
                    PageMap::with(|map| target.move_stretches(rest.clone(), map, scratch))
                });
                rest.start = reached.unwrap_or(rest.start);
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
    unsafe fn only_node(&self) -> Option<c_int> {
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
                (1, None) => only = Some(first as c_int + word.trailing_zeros() as c_int),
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

/// Where pages go, and how.
struct Target {
    node: c_int,
    flags: Flags,
    settings: Settings,
}

impl Target {
    /// Returns the address up to which every present page is on the node.
    fn move_stretches(
        &self,
        mut left: Range<usize>,
        map: &PageMap,
        scratch: &mut Scratch,
    ) -> usize {
        let Scratch { runs, entries } = scratch;
        let mode = self.settings.mode_with(self.flags);
        for stretch in stretches(left.clone()) {
            entries.clear();
            let add = |run: Range<usize>| {
                entries.extend(run.step_by(PAGE_SIZE).map(|page| (page, self.node)));
            };
            if map.small_pages(stretch.clone(), runs, add).is_none() {
                break;
            }
            let pages = entries.pages();
            // For a short last stretch, the real function's drain of all CPUs costs more than any lookup.
            let is_short = stretch.end == left.end && pages.len() <= FIRST_STRETCH;
            let is_thin = pages.len() * THINNEST * PAGE_SIZE < stretch.len();
            if !is_short && (is_thin || !are_mostly_elsewhere(pages, self.node)) {
                break;
            }
            // SAFETY: The settings' mode copies.
            if unsafe { entries.move_pages2(mode, self.settings.batch) } != 0 {
                break;
            }
            left.start = stretch.end;
        }
        left.start
    }
}

/// The real function passes over a page that is in place several times as fast as a lookup does.
fn are_mostly_elsewhere(pages: &[*mut c_void], node: c_int) -> bool {
    let (mut sample, mut found) = ([ptr::null_mut(); 2 * SAMPLE], [-1; 2 * SAMPLE]);
    // An odd step meets both sides of an interleaving.
    let picks = pages.iter().step_by((pages.len() / SAMPLE) | 1);
    let count = picks.len().min(sample.len());
    (sample.iter_mut().zip(picks)).for_each(|(place, &page)| *place = page);
    let (sample, status) = (sample.as_ptr(), found.as_mut_ptr());
    // SAFETY: `found` has room for `count` entries.
    let result = unsafe { raw::move_pages(0, count as _, sample, ptr::null(), status, 0) };
    result == 0 && 3 * found.iter().filter(|&&at| at >= 0 && at != node).count() >= count
}
