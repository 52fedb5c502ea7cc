//! `move_pages` alone, to learn whether the patches slow it down.

use crate::report::{with_progress, Output, Report, Results};
use crate::rig::{Placement, Rig};
use crate::shape::{positive, Input, Plan, Shape};
use crate::table::{ratio, whole, Table};
use crate::trial::{self, median, Sample};
use anyhow::{bail, ensure, Result};
use clap::Args;
use move_pages2_numa::{check_call, Call, Spread, Unfit};
use serde::{Deserialize, Serialize};
use std::{fmt, path::PathBuf};

#[derive(Args)]
pub struct BaselineOptions {
    /// The shapes to measure
    #[arg(
        long,
        value_enum,
        value_delimiter = ',',
        default_value = "bulk,call8,thp"
    )]
    shapes: Vec<Shape>,
    /// Runs for each shape, after one to warm up
    #[arg(long, default_value_t = 7, value_parser = positive())]
    runs: u32,
    #[command(flatten)]
    input: Input,
    #[command(flatten)]
    placement: Placement,
    #[command(flatten)]
    output: Output,
}

#[derive(Args)]
pub struct CompareOptions {
    /// Results of `baseline --json`, as many from a stock kernel as from a patched one
    #[arg(required = true)]
    files: Vec<PathBuf>,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub struct Baseline {
    patched: bool,
    input: Input,
    rows: Vec<Row>,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct Row {
    shape: Shape,
    samples: Vec<Sample>,
}

impl Row {
    fn rate(&self) -> f64 {
        median(&self.samples, Sample::rate)
    }
}

pub fn baseline(options: &BaselineOptions) -> Result<()> {
    let rig = Rig::new(&options.placement)?;
    let input = options.input;
    let patched = !matches!(check_call(), Err(Unfit::NoCall));
    let measure = |&shape: &Shape| {
        let plan = Plan::new(shape, input, &rig);
        let run = || trial::run(&plan, Call::MovePages);
        run()?;
        Ok(Row {
            shape,
            samples: (0..options.runs).map(|_| run()).collect::<Result<_>>()?,
        })
    };
    options.output.record(&rig, || {
        let rows = rig.with_spinner(|| with_progress(&options.shapes, measure))?;
        Ok(Results::Baseline(Baseline {
            patched,
            input,
            rows,
        }))
    })
}

impl fmt::Display for Baseline {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let kernel = if self.patched { "patched" } else { "stock" };
        writeln!(
            f,
            "Pages placed a second by move_pages on a {kernel} kernel: {} pages\n",
            self.input.pages
        )?;
        let mut table = Table::new(&["shape", "median", "slowest", "fastest"]);
        for row in &self.rows {
            let rates = || row.samples.iter().map(Sample::rate);
            let [slowest, fastest] =
                [f64::min, f64::max].map(|pick| whole(rates().fold(f64::NAN, pick)));
            table.row([row.shape.to_string(), whole(row.rate()), slowest, fastest]);
        }
        writeln!(f, "{table}")
    }
}

/// Pairs the first stock boot with the first patched one, and so on.
pub fn compare(options: &CompareOptions) -> Result<()> {
    let mut boots = Vec::new();
    let mut machines = Vec::new();
    for path in &options.files {
        let Report {
            rig,
            results: Results::Baseline(boot),
            ..
        } = Report::load(path)?
        else {
            bail!("{} is not a result of `baseline`", path.display());
        };
        let work = |boot: &Baseline| {
            (
                boot.input,
                boot.rows.iter().map(|row| row.shape).collect::<Vec<_>>(),
            )
        };
        let alike = boots.first().is_none_or(|first| work(first) == work(&boot));
        ensure!(
            alike,
            "{} has other shapes or sizes than the first file",
            path.display()
        );
        boots.push(boot);
        machines.push(rig.machine.to_string());
    }
    let (patched, stock): (Vec<_>, Vec<_>) = boots.iter().partition(|boot| boot.patched);
    ensure!(
        stock.len() == patched.len(),
        "{} results are from a stock kernel and {} from a patched one",
        stock.len(),
        patched.len()
    );

    let mut table = Table::new(&["shape", "stock", "patched", "ratio", "range"]);
    for (index, row) in boots[0].rows.iter().enumerate() {
        let rate = |boot: &&Baseline| boot.rows[index].rate();
        let ratios: Vec<_> = stock
            .iter()
            .zip(&patched)
            .map(|(stock, patched)| rate(patched) / rate(stock))
            .collect();
        let [middle, range] = ratio(Spread::of(&ratios));
        table.row([
            row.shape.to_string(),
            whole(median(&stock, rate)),
            whole(median(&patched, rate)),
            middle,
            range,
        ]);
    }
    machines.sort();
    machines.dedup();
    println!("{}", machines.join("\n"));
    println!(
        "Pages placed a second by move_pages: median of {} pairs of boots\n\n{table}",
        stock.len()
    );
    Ok(())
}
