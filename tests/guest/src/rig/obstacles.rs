// SPDX-License-Identifier: MIT OR Apache-2.0
//! Pages that stay busy for as long as a test likes.

use std::thread;

use support::call::returned;
use support::disk::{Closed, Gate, Swap, DISK};
use support::knob;

use super::arrays::{Array, Arrays};
use super::frame::{self, Flag};
use super::region::{Kind, Region};
use super::userfault::Trap;
use super::{NEAR, SUBPAGES};

/// Runs `work` while `page` is off the LRU but not locked: a `move_pages` call has isolated it, and
/// is stalled in its array. Afterwards that call moves the page to [`NEAR`].
pub fn while_isolated<T>(page: usize, work: impl FnOnce() -> T) -> T {
    let (other, stall) = (Region::small(1), Array::Pages.per_page());
    // Entries that need no move would make `move_pages` migrate what it has gathered.
    let filler = Region::small(stall - 1);
    let pages = [vec![page], filler.pages(), other.pages()].concat();
    let arrays = Arrays::new(&pages, &vec![NEAR; pages.len()]);
    let [pages, nodes, status] = arrays.addresses();
    thread::scope(|scope| {
        let trap = Trap::set(arrays.region(Array::Pages), 1);
        scope.spawn(|| {
            // SAFETY: the arrays have `count` entries, and the call keeps the pages' contents.
            let result = unsafe {
                libc::syscall(
                    libc::SYS_move_pages,
                    0,
                    arrays.count,
                    pages,
                    nodes,
                    status,
                    0,
                )
            };
            assert_eq!(returned(result), Ok(0));
        });
        trap.wait();
        assert_eq!(frame::test(&[page], Flag::Lru), [false]);
        assert_eq!(frame::test(&[page], Flag::Locked), [false]);
        work()
    })
}

/// Swap space whose writes can be held up.
pub struct GatedSwap {
    _swap: Swap,
    gate: Gate,
}

impl GatedSwap {
    pub fn new() -> Self {
        let gate = Gate::before(DISK, 16);
        // Only a solid-state disk takes a huge page in one piece.
        knob::write("/sys/block/dm-0/queue/rotational", 0);
        Self {
            _swap: Swap::on(Gate::DEVICE, 16),
            gate,
        }
    }

    /// Keeps a transparent huge page mapped and under writeback until the result is dropped.
    pub fn write_back(&self, region: &Region) -> Closed<'_> {
        let closed = self.gate.close();
        region.advise(0..SUBPAGES, libc::MADV_PAGEOUT);
        region.assert_intact();
        region.assert_kind(Kind::PteMappedThp);
        assert_eq!(frame::test(&[region.page(0)], Flag::Writeback), [true]);
        closed
    }
}
