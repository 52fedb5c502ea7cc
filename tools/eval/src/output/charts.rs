// SPDX-License-Identifier: MIT OR Apache-2.0
//! Which charts there are, and what each shows.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use super::metrics::*;
use super::plot::{Figure, Panel, Scale};
use super::timeline::timeline;
use super::{call_name, title};
use crate::results::Report;
use crate::settings::Experiment::{self, Batch, Full, Live, Loads, Modes, Pool};

/// Draws the charts for which there are results, and returns their files.
pub fn charts(reports: &[Report], directory: &Path) -> Result<Vec<PathBuf>> {
    let mut figures = vec![
        ("summary".into(), ratios(reports, Loads)),
        ("modes".into(), ratios(reports, Modes)),
        ("batch".into(), ratios(reports, Batch)),
    ];
    for report in reports {
        figures.push((format!("loads-{}", report.label), values(report, Loads)));
        figures.push((format!("live-{}", report.label), values(report, Live)));
        figures.push((format!("pool-{}", report.label), values(report, Pool)));
    }
    figures.retain(|(_, figure)| !figure.series.is_empty());
    let figures = figures
        .into_iter()
        .map(|(name, figure)| (name, figure.svg()));
    let timelines = reports
        .iter()
        .filter(|report| !report.full.is_empty())
        .map(|report| {
            (
                format!("full-{}", report.label),
                timeline(&heading(report, Full), &report.full),
            )
        });
    let mut files = Vec::new();
    for (name, svg) in figures.chain(timelines) {
        let file = directory.join(format!("eval-{name}.svg"));
        std::fs::write(&file, svg?).with_context(|| format!("cannot write {}", file.display()))?;
        files.push(file);
    }
    Ok(files)
}

/// The gain over `move_pages` on all machines.
fn ratios(reports: &[Report], experiment: Experiment) -> Figure {
    let shown = || {
        reports
            .iter()
            .filter(|report| report.cases_of(experiment).next().is_some())
    };
    let all_emulated = shown().all(|report| report.machine.emulated);
    let any_emulated = shown().any(|report| report.machine.emulated);
    let note = match (any_emulated, all_emulated) {
        (false, _) => "",
        (true, false) => " (partly emulated)",
        (true, true) => " (emulated)",
    };
    let heading = format!("{}: move_pages2 over move_pages{note}", title(experiment));
    let mut figure = Figure::new(heading, axis(experiment), 1);
    figure.panels = [QUERIES, MOVED]
        .map(|metric| Panel::new(metric.long, metric.unit, Scale::Ratio))
        .into();

    for report in shown() {
        let note = if report.machine.emulated && !all_emulated {
            " (emulated)"
        } else {
            ""
        };
        let machine = format!("{}{note}", report.label);
        for case in report.cases_of(experiment) {
            for series in &case.series[1..] {
                let (name, category) = match experiment {
                    Loads => (machine.clone(), case.name()),
                    _ => (
                        format!("{machine}, {}", case.name()),
                        call_name(series.call, experiment),
                    ),
                };
                figure.add(
                    name,
                    category,
                    [QUERIES, MOVED].map(|m| m.ratio(&series.runs, &case.series[0].runs)),
                );
            }
        }
    }
    figure
}

/// Every figure of both calls on one machine.
fn values(report: &Report, experiment: Experiment) -> Figure {
    let metrics = [
        QUERIES,
        MOVED,
        IN_PLACE,
        SHOOTDOWNS,
        P50,
        P99,
        MIGRATION_P50,
        MIGRATION_P99,
    ];
    // The loads differ by orders of magnitude.
    let (scale, columns) = if matches!(experiment, Loads | Live) {
        (Scale::Log, 2)
    } else {
        (Scale::Linear, 4)
    };
    let mut figure = Figure::new(heading(report, experiment), axis(experiment), columns);
    figure.panels = metrics
        .map(|metric| Panel::new(metric.long, metric.unit, scale))
        .into();
    for case in report.cases_of(experiment) {
        for series in &case.series {
            let spreads = metrics.map(|metric| metric.spread(&series.runs));
            figure.add(call_name(series.call, experiment), case.name(), spreads);
        }
    }
    figure
}

fn heading(report: &Report, experiment: Experiment) -> String {
    let note = if report.machine.emulated {
        " (emulated)"
    } else {
        ""
    };
    format!("{}: {}{note}", title(experiment), report.label)
}

fn axis(experiment: Experiment) -> &'static str {
    match experiment {
        Loads | Live => "YCSB workload and share of migration queries",
        Modes => "Mode",
        Batch => "Batch size (pages)",
        Pool | Full => "Workload",
    }
}
