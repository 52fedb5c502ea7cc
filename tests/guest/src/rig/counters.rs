// SPDX-License-Identifier: MIT OR Apache-2.0
//! A counter in each page of a region, which shows a lost write.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use support::PAGE;

use super::check::assert_all;
use super::region::Region;

pub struct Counters<'a> {
    region: &'a Region,
    sweeps: AtomicU64,
}

impl<'a> Counters<'a> {
    /// Sets each to 0.
    pub fn new(region: &'a Region) -> Self {
        let sweeps = AtomicU64::new(0);
        let counters = Self { region, sweeps };
        for offset in counters.offsets() {
            region.write(offset, 0u64);
        }
        counters
    }

    fn offsets(&self) -> impl Iterator<Item = usize> {
        (0..self.region.count()).map(|index| index * PAGE)
    }

    /// Adds 1 to each. Only one thread may do that.
    pub fn sweep(&self) {
        for offset in self.offsets() {
            let count = self.region.read::<u64>(offset);
            self.region.write(offset, count + 1);
        }
        self.sweeps.fetch_add(1, SeqCst);
    }

    pub fn sweeps(&self) -> u64 {
        self.sweeps.load(SeqCst)
    }

    /// Each must hold the number of sweeps.
    #[track_caller]
    pub fn assert_complete(&self, what: &str) {
        let totals = Vec::from_iter(self.offsets().map(|offset| self.region.read::<u64>(offset)));
        assert_all(what, &totals, self.sweeps());
    }
}
