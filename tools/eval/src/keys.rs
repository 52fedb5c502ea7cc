// SPDX-License-Identifier: MIT OR Apache-2.0
//! Which record a query asks for.

use rand::{rngs::SmallRng, Rng};
use rand_distr::Zipf;

use crate::settings::Distribution;

/// YCSB's skew.
const THETA: f64 = 0.99;

/// YCSB's hotspot: this share of the picks goes to one item in [`HOT_ONE_IN`].
const HOT_PICKS: f64 = 0.8;
const HOT_ONE_IN: u64 = 5;

/// A prime above every count of items, so that multiplying by it permutes them.
const SCATTER: u128 = 11_400_714_819_323_198_549;

/// Picks among items `0..count`. As in YCSB, the popular ones are scattered.
#[derive(Clone, Copy)]
pub struct Chooser {
    count: u64,
    ranks: Ranks,
}

#[derive(Clone, Copy)]
enum Ranks {
    Uniform,
    Zipfian(Zipf<f64>),
    /// So many are hot, and at least one is not.
    Hotspot(u64),
}

impl Chooser {
    pub fn new(distribution: Distribution, count: u64) -> Self {
        let ranks = match distribution {
            Distribution::Zipfian => {
                Ranks::Zipfian(Zipf::new(count as f64, THETA).expect("there is an item to choose"))
            }
            Distribution::Hotspot if count > 1 => Ranks::Hotspot(count.div_ceil(HOT_ONE_IN)),
            Distribution::Hotspot | Distribution::Uniform => Ranks::Uniform,
        };
        Self { count, ranks }
    }

    /// Raising `drift` by one makes the most popular item the least popular, and
    /// moves all others up a rank.
    pub fn pick(&self, rng: &mut SmallRng, drift: u64) -> u64 {
        let rank = match self.ranks {
            Ranks::Uniform => return rng.random_range(0..self.count),
            Ranks::Zipfian(zipf) => rng.sample(zipf) as u64,
            Ranks::Hotspot(hot) if rng.random_bool(HOT_PICKS) => rng.random_range(0..hot),
            Ranks::Hotspot(hot) => rng.random_range(hot..self.count),
        };
        (u128::from(rank + drift) * SCATTER % u128::from(self.count)) as u64
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use rand::SeedableRng;

    /// How often each of 1,000 items came up, most often first.
    fn frequencies(distribution: Distribution) -> Vec<f64> {
        let chooser = Chooser::new(distribution, 1000);
        let mut rng = SmallRng::seed_from_u64(1);
        let mut shares = vec![0.0; 1000];
        for _ in 0..500_000 {
            shares[chooser.pick(&mut rng, 0) as usize] += 1.0 / 500_000.0;
        }
        shares.sort_by(|a: &f64, b| b.total_cmp(a));
        shares
    }

    #[test]
    fn zipfian_keys_follow_the_power_law_and_reach_every_item() {
        let shares = frequencies(Distribution::Zipfian);
        let weight = |rank: usize| (rank as f64).powf(-0.99);
        let total: f64 = (1..=1000).map(weight).sum();
        for rank in [1, 2, 10] {
            assert!((shares[rank - 1] * total / weight(rank) - 1.0).abs() < 0.05);
        }
        assert!(shares[999] > 0.0);
    }

    #[test]
    fn a_hotspot_gives_a_fifth_of_the_items_four_fifths_of_the_picks() {
        let shares = frequencies(Distribution::Hotspot);
        assert!((shares[..200].iter().sum::<f64>() - 0.8).abs() < 0.005);
        assert!(shares[199] > 0.003 && shares[200] < 0.0005 && shares[999] > 0.0);
    }

    #[test]
    fn uniform_keys_are_level() {
        let shares = frequencies(Distribution::Uniform);
        assert!(shares[0] < 0.0013 && shares[999] > 0.0007);
    }
}
