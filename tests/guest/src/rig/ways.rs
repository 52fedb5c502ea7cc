// SPDX-License-Identifier: MIT OR Apache-2.0
//! The tracepoint's count of base pages for each way of migrating.

use super::build::has_fast_paths;
use super::trace::Event;

#[derive(Clone, Copy)]
pub enum Way {
    Live,
    Direct,
    Shmem,
    Replace,
    Generic,
}

/// The field of each [`Way`], in the same order.
const FIELDS: [&str; 5] = ["live", "direct", "shmem", "replace", "generic"];

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Counts([usize; 5]);

impl Counts {
    /// What the kernel reports for the one call that this thread makes during `work`.
    #[track_caller]
    pub fn of_call(work: impl FnOnce()) -> Self {
        let event = Event::open("move_pages2/move_pages2");
        work();
        let [sample] = event.samples(FIELDS)[..] else {
            panic!("one call, one sample");
        };
        Self(sample.map(|pages| pages as usize))
    }

    /// What it must report if so many pages suit each way. Without the fast paths, all are generic.
    pub fn due(shares: &[(Way, usize)]) -> Self {
        let mut counts = [0; 5];
        for &(way, pages) in shares {
            let way = if has_fast_paths() { way } else { Way::Generic };
            counts[way as usize] += pages;
        }
        Self(counts)
    }

    pub fn of(self, way: Way) -> usize {
        self.0[way as usize]
    }

    pub fn total(self) -> usize {
        self.0.iter().sum()
    }
}

impl std::fmt::Debug for Counts {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.debug_map().entries(FIELDS.iter().zip(self.0)).finish()
    }
}
