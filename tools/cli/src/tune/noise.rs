//! Whether two settings' timings differ by more than chance would make them.

/// With fewer rounds than this, no difference is more than noise.
pub const LEAST_ROUNDS: u32 = 5;

/// In standard deviations. Two settings that are equally fast pass it about once in a hundred times.
const THRESHOLD: f64 = 2.5;

/// The Mann-Whitney test. It goes by ranks, so one disturbed round counts as only one.
pub fn differ(a: &[f64], b: &[f64]) -> bool {
    let pairs = a.iter().flat_map(|a| b.iter().map(move |b| a.total_cmp(b)));
    let lead: f64 = pairs.map(|order| f64::from(order as i8)).sum();
    let variance = (a.len() * b.len() * (a.len() + b.len() + 1)) as f64 / 3.0;
    lead.abs() > THRESHOLD * variance.sqrt()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn rates(from: u32, rounds: u32) -> Vec<f64> {
        (from..from + rounds).map(f64::from).collect()
    }

    #[test]
    fn it_takes_enough_rounds_to_tell() {
        for rounds in 1..=2 * LEAST_ROUNDS {
            let (slow, fast) = (rates(1, rounds), rates(100, rounds));
            assert_eq!(differ(&slow, &fast), rounds >= LEAST_ROUNDS);
            assert_eq!(differ(&fast, &slow), rounds >= LEAST_ROUNDS);
        }
    }

    #[test]
    fn more_rounds_tell_overlapping_rates_apart() {
        assert!(!differ(&rates(1, 5), &rates(3, 5)));
        assert!(differ(&rates(1, 50), &rates(21, 50)));
        assert!(!differ(&rates(1, 50), &rates(1, 50)));
    }
}
