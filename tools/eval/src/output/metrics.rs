// SPDX-License-Identifier: MIT OR Apache-2.0
//! The figures that follow from a run's counts.

use move_pages2_numa::Spread;

use crate::results::Run;

#[derive(Clone, Copy)]
pub struct Metric {
    /// The head of a column.
    pub short: &'static str,
    /// The title of a panel.
    pub long: &'static str,
    /// The label of its axis.
    pub unit: &'static str,
    of: fn(&Run) -> Option<f64>,
}

const fn metric(
    short: &'static str,
    long: &'static str,
    unit: &'static str,
    of: fn(&Run) -> Option<f64>,
) -> Metric {
    Metric {
        short,
        long,
        unit,
        of,
    }
}

pub const QUERIES: Metric = metric("queries/s", "Queries per second", "Queries/s", |run| {
    rate(run.queries, run)
});
pub const MOVED: Metric = metric(
    "moved/s",
    "Pages really moved per second",
    "Pages/s",
    |run| rate(run.moved, run),
);
pub const IN_PLACE: Metric = metric(
    "in place/s",
    "Entries reported in place per second",
    "Entries/s",
    |run| rate(run.in_place, run),
);
pub const SHOOTDOWNS: Metric = metric(
    "shootdowns/s",
    "TLB shootdowns per second",
    "Interrupts/s",
    |run| rate(run.shootdowns?, run),
);
pub const SHOOTDOWNS_PER_PAGE: Metric = metric(
    "per page",
    "TLB shootdowns per page moved",
    "Interrupts",
    |run| divide(run.shootdowns? as f64, run.moved as f64),
);
pub const IN_CALL: Metric = metric("% in call", "Time inside the call", "Percent", |run| {
    divide(100.0 * run.call_seconds, run.seconds)
});
pub const P50: Metric = metric(
    "p50 µs",
    "Ordinary query, p50 latency",
    "Microseconds",
    |run| micros(run.query_latency?.p50_ns),
);
pub const P99: Metric = metric(
    "p99 µs",
    "Ordinary query, p99 latency",
    "Microseconds",
    |run| micros(run.query_latency?.p99_ns),
);
pub const MIGRATION_P50: Metric = metric(
    "migration p50 ms",
    "Migration query, p50 latency",
    "Milliseconds",
    |run| millis(run.migration_latency?.p50_ns),
);
pub const MIGRATION_P99: Metric = metric(
    "migration p99 ms",
    "Migration query, p99 latency",
    "Milliseconds",
    |run| millis(run.migration_latency?.p99_ns),
);
pub const HOT_HITS: Metric = metric("% hot hits", "Accesses to the hot tier", "Percent", |run| {
    divide(
        100.0 * run.hot_hits? as f64,
        run.queries.saturating_sub(run.calls) as f64,
    )
});
pub const FAST_PAGES: Metric = metric(
    "fewest fast pages",
    "Pages on the fast tier",
    "Pages",
    |run| Some(run.epochs.iter().map(|epoch| epoch.fast_pages).min()? as f64),
);
pub const EVICTED: Metric = metric("evicted", "Pages evicted", "Pages", |run| {
    Some(run.epochs.iter().map(|epoch| epoch.evicted as f64).sum())
});
pub const CACHE_LOST: Metric = metric(
    "neighbour lost",
    "The neighbour's pages evicted",
    "Pages",
    |run| Some(run.cache_lost? as f64),
);
pub const REFUSED: Metric = metric("refused", "Entries that did not arrive", "Entries", |run| {
    Some(run.entries.saturating_sub(run.in_place) as f64)
});
pub const MOVED_IN_ALL: Metric = metric("moved", "Pages really moved", "Pages", |run| {
    Some(run.moved as f64)
});

fn divide(a: f64, b: f64) -> Option<f64> {
    Some(a / b).filter(|quotient| quotient.is_finite())
}

fn rate(count: u64, run: &Run) -> Option<f64> {
    divide(count as f64, run.seconds)
}

fn micros(nanoseconds: u64) -> Option<f64> {
    Some(nanoseconds as f64 / 1e3)
}

fn millis(nanoseconds: u64) -> Option<f64> {
    Some(nanoseconds as f64 / 1e6)
}

impl Metric {
    /// Over the runs that have this figure.
    pub fn spread(self, runs: &[Run]) -> Option<Spread> {
        Spread::of(&runs.iter().filter_map(self.of).collect::<Vec<_>>())
    }

    /// Over the ratios of each run to the baseline's run with the same seed.
    pub fn ratio(self, runs: &[Run], baseline: &[Run]) -> Option<Spread> {
        Spread::of_ratios(runs, baseline, self.of)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ratios_pair_the_runs_and_skip_empty_baselines() {
        let series = |seconds, moved: [u64; 4]| {
            moved.map(|moved| Run {
                seconds,
                moved,
                ..Run::default()
            })
        };
        let ratio = MOVED
            .ratio(&series(2.0, [80, 60, 60, 9]), &series(1.0, [10, 30, 20, 0]))
            .unwrap();
        assert_eq!([ratio.min, ratio.median, ratio.max], [1.0, 1.5, 4.0]);
    }
}
