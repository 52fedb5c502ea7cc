//! `RANGES` beside Linux's own calls, shape by shape.

use crate::effects::copies;
use crate::progress::with_progress;
use crate::range_run::{Bench, Side};
use crate::range_shape::RangeShape;
use crate::rig::Rig;
use crate::shape::{positive, Input};
use crate::table::{ratio, title, whole, Table};
use crate::{trial::Pairs, tuning::Tuning};
use anyhow::Result;
use clap::{Args, ValueEnum};
use serde::{Deserialize, Serialize};
use std::fmt;

#[derive(Args)]
pub struct Options {
    /// The shapes to measure [default: all that this machine is set up for]
    #[arg(long, value_enum, value_delimiter = ',')]
    shapes: Vec<RangeShape>,
    /// Pairs of runs for each shape, after one to warm up
    #[arg(long, default_value_t = 15, value_parser = positive())]
    pairs: u32,
    #[command(flatten)]
    input: Input,
    #[command(flatten)]
    tuning: Tuning,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub struct Ranges {
    input: Input,
    tuning: Tuning,
    rows: Vec<Row>,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct Row {
    shape: RangeShape,
    /// The reference is the shape's call of Linux's own.
    pairs: Pairs,
}

pub fn measure(options: &Options, rig: &Rig) -> Result<Ranges> {
    let &Options { input, tuning, .. } = options;
    let bench = Bench::new(input, tuning, rig, Some(rig.second_cpu()?))?;
    let check = |&shape: &RangeShape| bench.check(shape, Side::Ranges);
    let mut shapes = options.shapes.clone();
    shapes.iter().try_for_each(check)?;
    if shapes.is_empty() {
        check(&RangeShape::Range)?;
        shapes = RangeShape::value_variants().to_vec();
        shapes.retain(|shape| check(shape).map_err(|lack| eprintln!("{lack}")).is_ok());
    }
    let rows = with_progress(&shapes, |&shape| {
        let sides = [Side::Linux, Side::Ranges];
        let pairs = Pairs::measure(options.pairs, sides, |side| bench.run(shape, side))?;
        Ok(Row { shape, pairs })
    })?;
    Ok(Ranges {
        input,
        tuning,
        rows,
    })
}

impl fmt::Display for Ranges {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let first = self.rows.first().map(|row| &row.pairs);
        let size = format!("{} pages", self.input.pages);
        writeln!(f, "{}", title(&size, self.tuning, first))?;
        let mut table = Table::new(&[
            "shape",
            "Linux's call",
            "its rate",
            "RANGES",
            "speedup",
            "range",
            "copies a page",
        ]);
        for Row { shape, pairs } in &self.rows {
            let [old, new] = pairs.rates().map(whole);
            let [speedup, range] = ratio(pairs.speedup());
            let [old_copies, new_copies] = [&pairs.reference, &pairs.subject].map(|s| copies(s));
            let (name, copies) = match shape {
                RangeShape::RangeDry => (format!("{shape} (counted)"), "-".into()),
                _ => (
                    shape.to_string(),
                    format!("{old_copies:.3} -> {new_copies:.3}"),
                ),
            };
            let call = shape.baseline().name().into();
            table.row([name, call, old, new, speedup, range, copies]);
        }
        writeln!(f, "{table}")?;
        for Row { shape, pairs } in &self.rows {
            let [old, new] = pairs.totals(|sample| sample.missed);
            if old + new > 0 {
                let call = shape.baseline().name();
                writeln!(
                    f,
                    "{shape}: in all runs, {call} left {old} pages behind and RANGES {new}."
                )?;
            }
        }
        writeln!(
            f,
            "Copies above 1 would show that a call moved other pages too."
        )
    }
}
