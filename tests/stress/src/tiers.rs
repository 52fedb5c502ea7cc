//! The two nodes between which pages trade: the last two. The others lend.

use move_pages2_test_support::call;

#[derive(Clone, Copy)]
pub struct Tiers(pub [i32; 2]);

impl Tiers {
    /// A cpuset that lacks one lender must still have one.
    pub fn among(nodes: &[i32]) -> Result<Self, &'static str> {
        match *nodes {
            [_, _, .., first, second] => Ok(Self([first, second])),
            _ => Err("--exchange needs 4 NUMA nodes with memory"),
        }
    }

    pub fn ids(self) -> [u32; 2] {
        self.0.map(|node| node as u32)
    }

    /// Sends each page to the tier that it is not on, and one that is on neither to `otherwise`.
    pub fn across(self, pages: &[usize], otherwise: i32) -> Vec<i32> {
        let [first, second] = self.0;
        let target = |node| match self.0.contains(&node) {
            true => first + second - node,
            false => otherwise,
        };
        call::locations(pages).into_iter().map(target).collect()
    }

    /// Deals runs of `run` pages to the tiers in turn, as far as they take them with `flags`.
    pub fn stock(self, pages: &[usize], run: usize, flags: i32) {
        let nodes = Vec::from_iter((0..pages.len()).map(|page| self.0[page / run % 2]));
        call::move_pages2(pages, &nodes, call::SYNC | flags, 0);
    }
}
