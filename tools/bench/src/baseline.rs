//! `move_pages` alone, to learn whether the patches slow it down.

use crate::progress::with_progress;
use crate::rig::Rig;
use crate::shape::{positive, Input, Shape};
use crate::stage::Stage;
use crate::table::{whole, Table};
use crate::trial::{self, median, Sample};
use anyhow::Result;
use clap::Args;
use move_pages2_numa::{check_call, Call, Unfit};
use serde::{Deserialize, Serialize};
use std::fmt;

#[derive(Args)]
pub struct Options {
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
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub struct Baseline {
    pub patched: bool,
    pub input: Input,
    pub rows: Vec<Row>,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub struct Row {
    pub shape: Shape,
    samples: Vec<Sample>,
}

impl Row {
    pub fn rate(&self) -> f64 {
        median(&self.samples, Sample::rate)
    }
}

pub fn measure(options: &Options, rig: &Rig) -> Result<Baseline> {
    let input = options.input;
    let patched = !matches!(check_call(), Err(Unfit::NoCall));
    let row = |&shape: &Shape| {
        let stage = Stage::new(shape, input, rig)?;
        let run = || trial::run(&stage, Call::MovePages);
        run()?;
        Ok(Row {
            shape,
            samples: (0..options.runs).map(|_| run()).collect::<Result<_>>()?,
        })
    };
    let rows = rig.with_spinner(|| with_progress(&options.shapes, row))?;
    Ok(Baseline {
        patched,
        input,
        rows,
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
            table.row([row.shape.label(), whole(row.rate()), slowest, fastest]);
        }
        writeln!(f, "{table}")
    }
}
