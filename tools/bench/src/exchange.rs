//! `EXCHANGE` between two full nodes, beside `move_pages` between the same nodes with room.

use crate::effects::{copies, harm};
use crate::progress::with_progress;
use crate::rig::Rig;
use crate::shape::{positive, Input, Shape};
use crate::stage::Stage;
use crate::table::{ratio, title, whole, Table};
use crate::trial::{self, Pairs};
use crate::tuning::Tuning;
use anyhow::{ensure, Result};
use clap::builder::{PossibleValuesParser, TypedValueParser};
use clap::{Args, ValueEnum};
use move_pages2_numa::Call;
use serde::{Deserialize, Serialize};
use std::fmt;

#[derive(Args)]
pub struct Options {
    /// The shapes to measure [default: all that this machine is set up for]
    #[arg(long, value_delimiter = ',', value_parser = trade_shape())]
    shapes: Vec<Shape>,
    /// Pairs of runs for each shape, after one to warm up
    #[arg(long, default_value_t = 7, value_parser = positive())]
    pairs: u32,
    #[command(flatten)]
    input: Input,
    #[command(flatten)]
    tuning: Tuning,
}

fn trade_shape() -> impl TypedValueParser<Value = Shape> {
    PossibleValuesParser::new(Shape::trades().iter().filter_map(Shape::to_possible_value))
        .try_map(|name| Shape::from_str(&name, false))
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub struct Exchange {
    input: Input,
    tuning: Tuning,
    rows: Vec<Row>,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct Row {
    shape: Shape,
    /// The reference is `move_pages` on nodes that have room.
    pairs: Pairs,
}

/// The `chosen` shapes, or else all that are possible. Small pages must be.
fn shapes_to_measure(chosen: &[Shape], input: Input, rig: &Rig) -> Result<Vec<Shape>> {
    let mut shapes = Vec::new();
    for &shape in if chosen.is_empty() {
        Shape::trades()
    } else {
        chosen
    } {
        match Stage::on_full_tiers(shape, input, rig) {
            Ok(_) => shapes.push(shape),
            Err(error) if chosen.is_empty() && shape != Shape::Trade => eprintln!("{error}"),
            Err(error) => return Err(error),
        }
    }
    Ok(shapes)
}

pub fn measure(options: &Options, rig: &Rig) -> Result<Exchange> {
    let &Options { input, tuning, .. } = options;
    let (exchange, batch) = (tuning.exchange()?, tuning.batch as usize);
    ensure!(
        batch.is_power_of_two(),
        "--batch must be a power of two, or a round would not hold as many pages each way"
    );
    let shapes = shapes_to_measure(&options.shapes, input, rig)?;
    let row = |&shape: &Shape| {
        let roomy = Stage::new(shape, input, rig)?;
        let full = Stage::on_full_tiers(shape, input, rig)?;
        let sides = [(&roomy, Call::MovePages), (&full, exchange)];
        let pairs = Pairs::measure(options.pairs, sides, |(stage, call)| {
            trial::run(stage, call)
        })?;
        Ok(Row { shape, pairs })
    };
    let rows = rig.with_spinner(|| with_progress(&shapes, row))?;
    Ok(Exchange {
        input,
        tuning,
        rows,
    })
}

impl fmt::Display for Exchange {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let first = self.rows.first().map(|row| &row.pairs);
        let size = format!("{} pages, half each way", self.input.pages);
        writeln!(f, "{}", title(&size, self.tuning, first))?;
        let mut table = Table::new(&[
            "shape",
            "move_pages, with room",
            "EXCHANGE, full",
            "speedup",
            "range",
            "copies a page",
        ]);
        let (mut references, mut subjects) = (Vec::new(), Vec::new());
        for Row { shape, pairs } in &self.rows {
            let [old, new] = pairs.rates().map(whole);
            let [speedup, range] = ratio(pairs.speedup());
            let copies = format!("{:.3}", copies(&pairs.subject));
            table.row([shape.to_string(), old, new, speedup, range, copies]);
            references.extend(&pairs.reference);
            subjects.extend(&pairs.subject);
        }
        writeln!(f, "{table}")?;
        writeln!(f, "In all runs of move_pages: {}.", harm(&references))?;
        writeln!(f, "In all runs of EXCHANGE: {}.", harm(&subjects))
    }
}
