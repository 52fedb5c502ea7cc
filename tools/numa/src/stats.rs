//! Summaries of repeated measurements.

use serde::{Deserialize, Serialize};

/// The middle and the spread of some samples.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Spread {
    pub min: f64,
    /// The lower quartile.
    pub q1: f64,
    pub median: f64,
    /// The upper quartile.
    pub q3: f64,
    pub max: f64,
}

impl Spread {
    /// Summarises samples in any order; `None` if there are none.
    pub fn of(samples: &[f64]) -> Option<Self> {
        let mut sorted = samples.to_vec();
        sorted.sort_by(f64::total_cmp);
        Some(Self {
            min: quantile(&sorted, 0.0)?,
            q1: quantile(&sorted, 0.25)?,
            median: quantile(&sorted, 0.5)?,
            q3: quantile(&sorted, 0.75)?,
            max: quantile(&sorted, 1.0)?,
        })
    }

    /// Summarises a figure of each run over that of the reference's run in the same round.
    /// Rounds that lack it, or in which the reference's is 0, are left out.
    pub fn of_ratios<T>(
        runs: &[T],
        reference: &[T],
        figure: impl Fn(&T) -> Option<f64>,
    ) -> Option<Self> {
        let pairs = runs.iter().zip(reference);
        let ratios = pairs.filter_map(|(run, reference)| Some(figure(run)? / figure(reference)?));
        Self::of(&Vec::from_iter(ratios.filter(|ratio| ratio.is_finite())))
    }
}

/// The value at `fraction` (0 to 1) of ascending samples, interpolated between neighbours.
pub fn quantile(sorted: &[f64], fraction: f64) -> Option<f64> {
    let rank = sorted.len().checked_sub(1)? as f64 * fraction;
    let below = sorted.get(rank.floor() as usize)?;
    let above = sorted.get(rank.ceil() as usize)?;
    Some(below + (above - below) * rank.fract())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spread_sorts_and_interpolates() {
        let s = Spread::of(&[8.0, 1.0, 4.0, 2.0]).unwrap();
        assert_eq!(
            [s.min, s.q1, s.median, s.q3, s.max],
            [1.0, 1.75, 3.0, 5.0, 8.0]
        );
        assert_eq!(Spread::of(&[]), None);
    }
}
