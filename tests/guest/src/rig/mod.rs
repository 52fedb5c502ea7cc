// SPDX-License-Identifier: MIT OR Apache-2.0
//! What the tests are built from.

pub mod aim;
pub mod arrays;
pub mod audit;
pub mod build;
pub mod check;
pub mod compat;
pub mod counters;
pub mod filter;
pub mod folios;
pub mod frame;
pub mod full;
pub mod hog;
pub mod obstacles;
pub mod outsider;
pub mod pools;
pub mod pressure;
pub mod program;
pub mod ranges;
pub mod region;
pub mod sharer;
pub mod target;
pub mod threads;
pub mod tiers;
pub mod trace;
pub mod trade;
pub mod userfault;
pub mod users;
pub mod victim;
pub mod ways;
pub mod zone;

use support::hugetlb::Pool;

/// The node of CPU 0, where a test's pages start.
pub const HOME: i32 = 0;
/// The node of CPU 1.
pub const PEER: i32 = 1;
/// A node without a CPU.
pub const NEAR: i32 = 2;
/// Another node without a CPU.
pub const FAR: i32 = 3;
/// A node that doesn't exist.
pub const NOWHERE: i32 = 17;

/// Base pages in a huge page.
pub const SUBPAGES: usize = 512;
/// The largest batch.
pub const BATCH_MAX: i32 = 65_536;
/// How many entries the kernel reads and reports at once, if the batch is a small power of two.
pub const ROUND: usize = 4096;
/// The same with `EXCHANGE`.
pub const EXCHANGE_ROUND: usize = 8192;
/// How many entries the kernel looks up under one hold of the mmap lock.
pub const WINDOW: usize = 512;
/// An address in the kernel's half.
pub const KERNEL_ADDRESS: usize = 0xffff_ffff_8100_0000;

/// Gives every node a hugetlb pool of `pages`.
pub fn hugetlb_pools(pages: u64) -> [Pool; 4] {
    [HOME, PEER, NEAR, FAR].map(|node| Pool::new(node, pages))
}

/// Repeatable numbers below a bound, from a linear congruential generator.
pub struct Random(pub u64);

impl Random {
    pub fn below(&mut self, bound: usize) -> usize {
        self.0 = self
            .0
            .wrapping_mul(6_364_136_223_846_793_005)
            .wrapping_add(1);
        (self.0 >> 33) as usize % bound
    }

    pub fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.below(choices.len())]
    }

    pub fn shuffle<T>(&mut self, items: &mut [T]) {
        (1..items.len()).for_each(|last| items.swap(last, self.below(last + 1)));
    }
}
