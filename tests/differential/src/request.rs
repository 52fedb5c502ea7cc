//! A random request: runs, strides and repeats over a space, with bad entries among them.

use crate::space::Space;
use fastrand::Rng;
use move_pages2_test_support::{call, PAGE};
use std::{fmt, slice::Iter};

/// The kernel reads at least this many entries at a time.
pub const ROUND: usize = 4096;
const EXCHANGE_ROUND: usize = 8192;
const DEFAULT_BATCH: usize = 512;
const MOST_BATCH: usize = 65_536;
const MOST_LIVE_BATCH: usize = 512;

pub struct Request {
    pub pages: Vec<usize>,
    pub nodes: Vec<i32>,
    pub mode: i32,
    pub flags: i32,
    pub batch: i32,
}

/// Mostly a node with memory; else any small number, which may have none, or a wild one.
pub fn node(rng: &mut Rng, nodes: &[i32]) -> i32 {
    match rng.u8(..32) {
        0 => [-1, 63, 64, 1023, 1024, i32::MAX, i32::MIN][rng.usize(..7)],
        1..=3 => rng.i32(0..=nodes[nodes.len() - 1] + 1),
        _ => nodes[rng.usize(..nodes.len())],
    }
}

pub fn flag(is_set: bool, value: i32) -> i32 {
    i32::from(is_set) * value
}

pub fn odd_address(rng: &mut Rng) -> usize {
    // SAFETY: `getauxval` has no preconditions.
    let vdso = unsafe { libc::getauxval(libc::AT_SYSINFO_EHDR) } as usize;
    // The page below the vDSO is a mapping that can't be migrated.
    [
        0,
        vdso - PAGE,
        1 << 47,
        0xffff_ffff_ff60_0000,
        0xffff_8880_0000_0000,
        usize::MAX,
    ][rng.usize(..6)]
}

impl Request {
    pub fn mode_and_flags(&self) -> i32 {
        self.mode | self.flags
    }

    pub fn new(rng: &mut Rng, space: &Space, nodes: &[i32]) -> Self {
        // One in twenty is likely to be longer than a round.
        let count = if rng.u8(..20) == 0 {
            rng.usize(4000..5000)
        } else {
            1 << rng.usize(3..10)
        };
        let favourite = node(rng, nodes);
        let mut entries = Vec::new();
        while entries.len() < count {
            let area = &space.areas[rng.usize(..space.areas.len())];
            let target = if rng.bool() {
                favourite
            } else {
                node(rng, nodes)
            };
            let (first, len) = match rng.u8(..16) {
                0 => (0, area.states.len()),
                _ => (rng.usize(area.pages()), rng.usize(1..=count.div_ceil(8))),
            };
            // With `move_pages`, each change of target copies a huge page again. Few runs do that.
            let mixed = rng.u8(..3) == 0 && len * area.kind.pages_per_folio() <= 4096;
            let stride = [1, 1, 1, 1, 2, 7, 0, -1][rng.usize(..8)];
            // A run may go a little beyond its area, into a hole or the next area.
            let run = (0..len as isize).map_while(|step| first.checked_add_signed(step * stride));
            for page in run.take_while(|&page| page < area.states.len() + 2) {
                let address = if rng.u8(..128) == 0 {
                    odd_address(rng)
                } else {
                    area.address(page) + rng.usize(..PAGE)
                };
                entries.push((address, if mixed { node(rng, nodes) } else { target }));
            }
        }
        if entries.len() <= 64 && rng.bool() {
            rng.shuffle(&mut entries);
        }
        let (pages, nodes) = entries.into_iter().unzip();
        let bits = rng.u32(..=17);
        Self {
            pages,
            nodes,
            mode: call::ALL_MODES[rng.usize(..4)],
            flags: flag(rng.bool(), call::LIVE) | flag(rng.u8(..4) == 0, call::EXCHANGE),
            batch: rng.i32(0..=1 << bits),
        }
    }

    /// Names each page once at most, and changes the target at any of them. It is either one long
    /// run, which the end of a round cuts in a large folio if there is one, or fits one round.
    pub fn dividing(rng: &mut Rng, space: &Space, nodes: &[i32]) -> Self {
        let bits = rng.u32(3..=12);
        let mut request = Self {
            pages: Vec::new(),
            nodes: Vec::new(),
            mode: call::ALL_MODES[rng.usize(..4)],
            flags: flag(rng.bool(), call::LIVE) | flag(rng.u8(..4) == 0, call::EXCHANGE),
            batch: if rng.bool() {
                0
            } else {
                rng.i32(8..=1 << bits)
            },
        };
        let large = space
            .areas
            .iter()
            .filter(|area| area.kind.pages_per_folio() > 1);
        let area = rng.choice(Vec::from_iter(large)).unwrap_or(&space.areas[0]);
        let cut = area.address(rng.usize(area.pages()));
        if rng.u8(..3) > 0 {
            let last = &space.areas[space.areas.len() - 1];
            let run = cut - request.round_len() * PAGE..last.address(last.states.len());
            request.pages.extend(run.step_by(PAGE));
        } else {
            let (all, sparseness) = (space.pages(), 1 << rng.usize(..5));
            let some = all.filter(|_| rng.usize(..sparseness) == 0).take(ROUND);
            request
                .pages
                .extend(some.map(|(area, page)| area.address(page)));
            if rng.bool() {
                rng.shuffle(&mut request.pages);
            }
        }

        let (mean_run, mut target) = (1 << rng.usize(..10), node(rng, nodes));
        for &page in &request.pages {
            if rng.usize(..mean_run) == 0 || (page == cut && rng.u8(..4) > 0) {
                target = node(rng, nodes);
            }
            request.nodes.push(target);
        }
        request
    }

    pub fn entries(&self) -> std::iter::Zip<Iter<'_, usize>, Iter<'_, i32>> {
        self.pages.iter().zip(&self.nodes)
    }

    /// Where the kernel may end the first round of a long request: after whole batches, at least
    /// two. `LIVE` shortens a batch, and the reference leaves open which size counts here.
    pub fn round_lens(&self) -> [usize; 2] {
        let asked = match self.batch {
            0 => DEFAULT_BATCH,
            batch => (batch as usize).min(MOST_BATCH),
        };
        let most = match self.flags & call::LIVE {
            0 => MOST_BATCH,
            _ => MOST_LIVE_BATCH,
        };
        let least = match self.flags & call::EXCHANGE {
            0 => ROUND,
            _ => EXCHANGE_ROUND,
        };
        [asked, asked.min(most)].map(|batch| least.next_multiple_of(batch).max(2 * batch))
    }

    pub fn round_len(&self) -> usize {
        self.round_lens()[0]
    }

    /// Two entries surely share a round if this is the same for both.
    pub fn round_of(&self, entry: usize) -> [usize; 2] {
        self.round_lens().map(|len| entry / len)
    }

    pub fn fits_one_round(&self) -> bool {
        self.round_of(self.pages.len().saturating_sub(1)) == self.round_of(0)
    }

    pub fn is_consecutive(&self) -> bool {
        self.pages
            .is_sorted_by(|one, next| one / PAGE + 1 == next / PAGE)
    }
}

impl fmt::Display for Request {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (count, mode, batch) = (self.pages.len(), self.mode_and_flags(), self.batch);
        write!(f, "{count} entries, mode {mode:#x}, batch {batch}")
    }
}
