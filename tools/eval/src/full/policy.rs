// SPDX-License-Identifier: MIT OR Apache-2.0
//! Which pages should trade places. All placers share this policy.

use std::cmp::Reverse;

/// What an access adds to a page's heat, which halves with each epoch.
const WARMTH: u32 = 16;

/// A page displaces another if it is so much hotter. So chance moves few.
const MARGIN: u32 = 2 * WARMTH;

pub struct Policy {
    heat: Vec<u32>,
    /// Whether the kernel last found each page on the fast node.
    pub is_fast: Vec<bool>,
    /// The pages that the fast node held when it was filled.
    capacity: usize,
}

#[derive(Debug, PartialEq)]
pub struct Plan {
    /// The hottest first. Those beyond the demotions are to win back frames that were lost.
    pub promote: Vec<usize>,
    /// The coldest first.
    pub demote: Vec<usize>,
    /// So many of the promotions pay. The others only keep the fast tier in use.
    pub due: usize,
}

impl Policy {
    pub fn new(pages: usize, capacity: usize) -> Self {
        Self {
            heat: vec![0; pages],
            is_fast: vec![false; pages],
            capacity,
        }
    }

    pub fn touch(&mut self, page: usize) {
        self.heat[page] = self.heat[page].saturating_add(WARMTH);
    }

    pub fn cool(&mut self) {
        self.heat.iter_mut().for_each(|heat| *heat /= 2);
    }

    /// As many of the hottest pages as the fast tier holds.
    pub fn hottest(&self) -> Vec<usize> {
        let mut pages = Vec::from_iter(0..self.heat.len());
        pages.select_nth_unstable_by_key(self.capacity, |&page| Reverse(self.heat[page]));
        pages.truncate(self.capacity);
        pages
    }

    /// Each of the `refusals` so far doubles the trade: the kernel gives freed frames back to the
    /// node only once it has many.
    pub fn plan(&self, refusals: u32) -> Plan {
        let heat = |page: usize| u64::from(self.heat[page]);
        let pages = 0..self.heat.len();
        let mut demote = Vec::from_iter(pages.clone().filter(|&page| self.is_fast[page]));
        let mut promote = Vec::from_iter(pages.filter(|&p| !self.is_fast[p] && heat(p) > 0));
        demote.sort_by_key(|&page| heat(page));
        promote.sort_by_key(|&page| Reverse(heat(page)));

        let lost = self.capacity.saturating_sub(demote.len());
        let pays = |&(&hot, &cold): &(_, _)| heat(hot) >= heat(cold) + u64::from(MARGIN);
        let due = promote.iter().zip(&demote).take_while(pays).count();
        demote.truncate(promote.len().min(due << refusals));
        promote.truncate(demote.len() + lost);
        Plan {
            promote,
            demote,
            due,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Pages 0 to 2 are fast.
    fn policy(accesses: [usize; 7], capacity: usize) -> Policy {
        let mut policy = Policy::new(7, capacity);
        policy.is_fast[..3].fill(true);
        for (page, count) in accesses.into_iter().enumerate() {
            (0..count).for_each(|_| policy.touch(page));
        }
        policy
    }

    #[test]
    fn the_hottest_displace_the_coldest_while_that_pays() {
        let mut policy = policy([1, 3, 0, 4, 9, 3, 0], 3);
        let plan = policy.plan(0);
        assert_eq!((plan.promote, plan.demote), (vec![4, 3], vec![2, 0]));
        policy.cool();
        let plan = policy.plan(0);
        assert_eq!((plan.promote, plan.demote), (vec![4], vec![2]));
    }

    #[test]
    fn a_refusal_doubles_the_trade() {
        let plan = policy([9, 8, 0, 1, 9, 2, 0], 3).plan(1);
        assert_eq!(
            (plan.promote, plan.demote, plan.due),
            (vec![4, 5], vec![2, 1], 1)
        );
    }

    #[test]
    fn lost_frames_are_offered_to_pages_in_use() {
        let promoted = |capacity| policy([9, 9, 0, 1, 9, 2, 0], capacity).plan(0).promote;
        assert_eq!(promoted(3), [4]);
        assert_eq!(promoted(4), [4, 5]);
        assert_eq!(promoted(6), [4, 5, 3]);
    }
}
