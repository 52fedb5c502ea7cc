// SPDX-License-Identifier: MIT OR Apache-2.0
//! Tables and charts, made from stored results alone.

mod charts;
mod metrics;
mod plot;
mod tables;
mod timeline;

pub use charts::charts;
pub use tables::{tables, Style};

use move_pages2::Flags;
use move_pages2_numa::Call;

use crate::settings::Experiment;

fn title(experiment: Experiment) -> &'static str {
    match experiment {
        Experiment::Loads => "B+-tree under YCSB with live migration",
        Experiment::Modes => "Migration modes",
        Experiment::Batch => "Batch sizes",
        Experiment::Live => "Pages that stay readable",
        Experiment::Pool => "Tiered buffer pool",
        Experiment::Full => "A full fast tier",
    }
}

/// Names a call by what sets it apart in its experiment.
fn call_name(call: Call, experiment: Experiment) -> String {
    match (call, experiment) {
        (Call::MovePages, _) => "move_pages".into(),
        (Call::MovePages2 { mode: 0, .. }, Experiment::Modes) => "0 ASYNC".into(),
        (Call::MovePages2 { mode: 1, .. }, Experiment::Modes) => "1 SYNC_LIGHT".into(),
        (Call::MovePages2 { mode: 2, .. }, Experiment::Modes) => "2 SYNC".into(),
        (Call::MovePages2 { batch, .. }, Experiment::Batch) => batch.to_string(),
        (Call::MovePages2 { mode, .. }, _) if mode & Flags::LIVE.bits() != 0 => "LIVE".into(),
        (Call::MovePages2 { .. }, _) => "move_pages2".into(),
    }
}

/// Three significant digits, with k, M or G.
fn number(value: f64) -> String {
    let units = [(1e9, "G"), (1e6, "M"), (1e3, "k")];
    let (unit, suffix) = units
        .into_iter()
        .find(|(unit, _)| value >= unit * 0.9995)
        .unwrap_or((1.0, ""));
    let value = value / unit;
    let decimals = match value {
        0.0 | 99.95.. => 0,
        9.995.. => 1,
        0.1.. => 2,
        _ => 3,
    };
    format!("{value:.decimals$}{suffix}")
}

#[cfg(test)]
mod tests {
    #[test]
    fn numbers_keep_three_digits() {
        let shown = [0.0, 0.0123, 1.234, 99.96, 999.6, 12_340.0, 2.5e6].map(super::number);
        assert_eq!(
            shown,
            ["0", "0.012", "1.23", "100", "1.00k", "12.3k", "2.50M"]
        );
    }
}
