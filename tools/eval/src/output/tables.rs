// SPDX-License-Identifier: MIT OR Apache-2.0
//! Two tables for each experiment: how much got done, and at what cost.

use comfy_table::{presets, CellAlignment, Table};
use move_pages2_numa::{Shootdowns, Spread};

use super::metrics::*;
use super::{call_name, number, title};
use crate::results::{Case, FullCase, Placer, Report, Run};
use crate::settings::Experiment;

#[derive(Clone, Copy, PartialEq)]
pub enum Style {
    Terminal,
    Markdown,
}

#[derive(Clone, Copy)]
enum Column {
    Value(Metric),
    Ratio(Metric),
}

use Column::{Ratio, Value};

const THROUGHPUT: [Column; 7] = [
    Value(QUERIES),
    Ratio(QUERIES),
    Value(MOVED),
    Ratio(MOVED),
    Value(IN_PLACE),
    Ratio(IN_PLACE),
    Value(HOT_HITS),
];

const COST: [Column; 7] = [
    Value(P50),
    Value(P99),
    Value(MIGRATION_P50),
    Value(MIGRATION_P99),
    Value(SHOOTDOWNS),
    Value(SHOOTDOWNS_PER_PAGE),
    Value(IN_CALL),
];

const PLACEMENT: [Column; 6] = [
    Value(HOT_HITS),
    Value(FAST_PAGES),
    Value(EVICTED),
    Value(CACHE_LOST),
    Value(MOVED_IN_ALL),
    Value(REFUSED),
];

const SPEED: [Column; 7] = [
    Value(QUERIES),
    Ratio(QUERIES),
    Value(P50),
    Value(P99),
    Value(MIGRATION_P50),
    Value(MIGRATION_P99),
    Value(IN_CALL),
];

/// One line of a table.
struct Row<'a> {
    names: [String; 2],
    runs: &'a [Run],
    /// The runs of `move_pages`, unless these are they.
    baseline: Option<&'a [Run]>,
}

const LEGEND: &str = "\
Figures are medians, ± half the distance from the lowest run to the highest.
A ratio is to move_pages with the same seed: the median, then the lowest and highest.
p50 and p99 are those of ordinary queries, unless they say migration.";

const EMULATED: &str = "\
Emulated CPUs have no remote memory latency: their figures show software overhead only.";

pub fn tables(reports: &[Report], style: Style) -> String {
    let heading = |level: usize, text: String| match style {
        Style::Markdown => format!("{} {text}", "#".repeat(level)),
        Style::Terminal => format!("{} {text}", if level == 2 { "==" } else { "--" }),
    };
    let mut blocks = Vec::new();
    for report in reports {
        blocks.push(heading(2, format!("{}: {}", report.label, report.machine)));
        if !report.cases.is_empty() {
            blocks.push(method(report));
        }
        let all = report.cases.iter().flat_map(|case| &case.series);
        if all
            .flat_map(|series| &series.runs)
            .any(|run| run.shootdowns.is_none())
        {
            blocks.push(Shootdowns::MISSING.into());
        }
        for cases in report.cases.chunk_by(|a, b| a.experiment == b.experiment) {
            let size = match cases[0].ycsb {
                Some(mix) => format!("ranges of {} records", mix.range),
                None => format!("{} pages a worker", report.settings.pool_pages),
            };
            blocks.push(heading(
                3,
                format!("{}, {size}", title(cases[0].experiment)),
            ));
            let (head, rows) = (["case", knob(cases[0].experiment)], rows(cases));
            blocks.extend([THROUGHPUT, COST].map(|columns| table(head, &rows, &columns, style)));
        }
        if let Some(first) = report.full.first() {
            blocks.push(heading(3, title(Experiment::Full).into()));
            blocks.push(full_method(report, first));
            let (head, rows) = (["beside", "placer"], full_rows(&report.full));
            blocks
                .extend([&PLACEMENT[..], &SPEED].map(|columns| table(head, &rows, columns, style)));
        }
    }
    blocks.push(LEGEND.into());
    if reports.iter().any(|report| report.machine.emulated) {
        blocks.push(EMULATED.into());
    }
    blocks.join("\n\n") + "\n"
}

fn method(report: &Report) -> String {
    let s = &report.settings;
    let length = s.queries.map_or(format!("{} s", s.duration), |n| {
        format!("{n} queries a worker")
    });
    format!(
        "{} records on {} pages, {} keys, runs of {length}; threads {}, repeats {}, mode {}, batch {}, seed {}.",
        s.records,
        if s.huge_pages { "huge" } else { "4 KiB" },
        format!("{:?}", s.keys).to_lowercase(),
        s.threads.unwrap_or_default(),
        s.repeats,
        s.mode,
        s.batch,
        s.seed,
    )
}

fn full_method(report: &Report, case: &FullCase) -> String {
    let (s, epochs) = (&report.settings, &case.series[0].runs[0].epochs);
    format!(
        "{} pages of the tree on node {}, which is full, and the rest on node {}; {} keys, {} epochs of {} queries; \
         shifts {}, repeats {}, mode {}, batch {}, seed {}.",
        s.tier.tier_pages,
        case.fast,
        case.slow,
        format!("{:?}", s.tier.tier_keys).to_lowercase(),
        epochs.len(),
        epochs[0].queries,
        s.tier.shifts,
        s.repeats,
        s.mode,
        s.batch,
        s.seed,
    )
}

fn knob(experiment: Experiment) -> &'static str {
    match experiment {
        Experiment::Modes => "mode",
        Experiment::Batch => "batch",
        _ => "call",
    }
}

fn rows(cases: &[Case]) -> Vec<Row<'_>> {
    let mut rows = Vec::new();
    for case in cases {
        rows.extend(case.series.iter().enumerate().map(|(index, series)| Row {
            names: [case.name(), call_name(series.call, case.experiment)],
            runs: &series.runs,
            baseline: (index > 0).then_some(&case.series[0].runs),
        }));
    }
    rows
}

fn full_rows(cases: &[FullCase]) -> Vec<Row<'_>> {
    let mut rows = Vec::new();
    for case in cases {
        let baseline = case.series.iter().find(|s| s.placer == Placer::MovePages);
        rows.extend(case.series.iter().map(|series| {
            Row {
                names: [case.neighbour.to_string(), series.placer.to_string()],
                runs: &series.runs,
                baseline: baseline
                    .filter(|b| b.placer != series.placer)
                    .map(|b| &b.runs[..]),
            }
        }));
    }
    rows
}

fn table(head: [&str; 2], rows: &[Row], columns: &[Column], style: Style) -> String {
    let mut header = head.to_vec();
    let mut lines = Vec::from_iter(rows.iter().map(|row| row.names.to_vec()));
    for &column in columns {
        let cell = |row: &Row| match column {
            Value(metric) => metric.spread(row.runs).map(value),
            Ratio(metric) => metric.ratio(row.runs, row.baseline?).map(ratio),
        };
        let cells = Vec::from_iter(rows.iter().map(cell));
        if cells.iter().any(Option::is_some) {
            header.push(if let Value(metric) = column {
                metric.short
            } else {
                "ratio"
            });
            for (line, cell) in lines.iter_mut().zip(cells) {
                line.push(cell.unwrap_or_default());
            }
        }
    }

    let mut table = Table::new();
    let terminal = style == Style::Terminal;
    table.load_preset(if terminal {
        presets::NOTHING
    } else {
        presets::ASCII_MARKDOWN
    });
    table.set_header(header).add_rows(lines);
    for column in table.column_iter_mut().skip(2) {
        column.set_cell_alignment(CellAlignment::Right);
    }
    table.trim_fmt()
}

fn value(spread: Spread) -> String {
    let half = (spread.max - spread.min) / 2.0;
    if spread.median == 0.0 {
        return format!("0 ±{}", number(half));
    }
    format!(
        "{} ±{:.0}%",
        number(spread.median),
        100.0 * half / spread.median
    )
}

fn ratio(spread: Spread) -> String {
    format!(
        "{:.2}x ({:.2}-{:.2})",
        spread.median, spread.min, spread.max
    )
}
