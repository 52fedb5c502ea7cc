// SPDX-License-Identifier: MIT OR Apache-2.0
//! Hugetlb pools that hold the pages of a trade, and next to nothing else.

use support::hugetlb::Pool;

use super::hugetlb_pools;

pub struct TightPools([Pool; 4]);

impl TightPools {
    /// Runs `prepare` while each pool has `room` pages, and then takes the unused ones away.
    pub fn around<T>(room: u64, prepare: impl FnOnce() -> T) -> (Self, T) {
        let pools = Self(hugetlb_pools(room));
        let prepared = prepare();
        pools.spare(None);
        (pools, prepared)
    }

    /// Leaves one unused page on `node`, and none elsewhere.
    pub fn spare(&self, node: Option<i32>) {
        for (pool, id) in self.0.iter().zip(0..) {
            let spare = u64::from(node == Some(id));
            pool.resize(pool.total() - pool.free() + spare);
            assert_eq!(pool.free(), spare, "unused pages of node {id}");
        }
    }

    pub fn of(&self, node: i32) -> &Pool {
        &self.0[node as usize]
    }

    /// The persistent size of each.
    pub fn sizes(&self) -> [u64; 4] {
        self.0.each_ref().map(|pool| pool.total() - pool.surplus())
    }

    /// The pages, the unused pages and the surplus pages of each.
    pub fn state(&self) -> [[u64; 3]; 4] {
        self.0
            .each_ref()
            .map(|pool| [pool.total(), pool.free(), pool.surplus()])
    }
}
