//! Both calls and the plain copy, shape by shape.

use crate::copy::{self, Limit};
use crate::progress::with_progress;
use crate::rig::Rig;
use crate::shape::{positive, Input, Plan, Shape};
use crate::stage::{self, Stage};
use crate::table::{ratio, title, whole, Table};
use crate::trial::{self, median, Pairs, Sample};
use crate::tuning::Tuning;
use anyhow::{bail, Result};
use clap::Args;
use move_pages2::raw;
use move_pages2_numa::{Call, Shootdowns};
use serde::{Deserialize, Serialize};
use std::{collections::BTreeSet, fmt};

#[derive(Args)]
pub struct Options {
    /// The shapes to measure [default: those from bulk to untouched that this machine is set up for]
    #[arg(long, value_enum, value_delimiter = ',')]
    shapes: Vec<Shape>,
    /// Pairs of runs for each shape, after one to warm up
    #[arg(long, default_value_t = 7, value_parser = positive())]
    pairs: u32,
    /// Skip the plain copy
    #[arg(long)]
    no_limit: bool,
    #[command(flatten)]
    input: Input,
    #[command(flatten)]
    tuning: Tuning,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub struct Shapes {
    input: Input,
    tuning: Tuning,
    rows: Vec<Row>,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct Row {
    shape: Shape,
    /// The reference is `move_pages`.
    pairs: Pairs,
    copy: Option<Limit>,
}

/// What the administrator must do before `shape` can be measured.
fn lack(shape: Shape, input: Input, rig: &Rig) -> Option<String> {
    let plan = Plan::new(shape, input, rig);
    let flags = plan.flags();
    if !flags.is_supported() {
        Some(format!("this kernel lacks the flag {flags}"))
    } else if plan.sharers > 0 && !raw::may_move_all() {
        Some("move_pages needs CAP_SYS_NICE".into())
    } else {
        stage::lack(&plan, rig)
    }
}

/// The `chosen` shapes, which must all be possible, or else the usual ones that are.
fn shapes_to_measure(chosen: &[Shape], input: Input, rig: &Rig) -> Result<Vec<Shape>> {
    let mut shapes = Vec::new();
    for &shape in if chosen.is_empty() {
        Shape::usual()
    } else {
        chosen
    } {
        match lack(shape, input, rig) {
            None => shapes.push(shape),
            Some(lack) if chosen.is_empty() => eprintln!("leaving out {shape}: {lack}"),
            Some(lack) => bail!("cannot measure {shape}: {lack}"),
        }
    }
    Ok(shapes)
}

pub fn measure(options: &Options, rig: &Rig) -> Result<Shapes> {
    let &Options { input, tuning, .. } = options;
    let shapes = shapes_to_measure(&options.shapes, input, rig)?;
    let row = |&shape: &Shape| {
        let stage = Stage::new(shape, input, rig)?;
        let calls = [Call::MovePages, tuning.call()];
        Ok(Row {
            shape,
            pairs: Pairs::measure(options.pairs, calls, |call| trial::run(&stage, call))?,
            copy: (!options.no_limit && !stage.plan.counts_entries)
                .then(|| copy::limit(&stage.plan, options.pairs))
                .transpose()?,
        })
    };
    let rows = rig.with_spinner(|| with_progress(&shapes, row))?;
    Ok(Shapes {
        input,
        tuning,
        rows,
    })
}

impl fmt::Display for Shapes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let first = self.rows.first().map(|row| &row.pairs);
        let size = format!("{} pages", self.input.pages);
        writeln!(f, "{}", title(&size, self.tuning, first))?;
        let headings = [
            "shape",
            "move_pages",
            "move_pages2",
            "speedup",
            "range",
            "plain copy",
            "of copy",
            "shootdowns",
        ];
        let mut table = Table::new(&headings);
        for Row { shape, pairs, copy } in &self.rows {
            let sides = [&pairs.reference, &pairs.subject];
            let [old, new] = pairs.rates();
            let [old_tlb, new_tlb] = sides.map(|samples| shootdowns(samples));
            let [speedup, range] = ratio(pairs.speedup());
            let [limit, share] = match copy {
                Some(Limit {
                    pages_per_second: limit,
                    ..
                }) => [whole(*limit), format!("{:.0}%", 100.0 * new / limit)],
                None => ["-".into(), "-".into()],
            };
            let shootdowns = match old_tlb.zip(new_tlb) {
                Some((old, new)) => format!("{} -> {:>5}", whole(old), whole(new)),
                None => "-".into(),
            };
            table.row([
                shape.label(),
                whole(old),
                whole(new),
                speedup,
                range,
                limit,
                share,
                shootdowns,
            ]);
        }
        writeln!(f, "{table}")?;
        let methods: BTreeSet<_> = self
            .rows
            .iter()
            .filter_map(|row| Some(row.copy.as_ref()?.method.as_str()))
            .collect();
        if !methods.is_empty() {
            writeln!(
                f,
                "The fastest plain copy used: {}.",
                Vec::from_iter(methods).join(", ")
            )?;
        }
        for Row { shape, pairs, .. } in &self.rows {
            if let Some(surprise) = surprise(pairs) {
                writeln!(f, "{shape}: in all runs, {surprise}.")?;
            }
        }
        let mut sides = self
            .rows
            .iter()
            .flat_map(|row| [&row.pairs.reference, &row.pairs.subject]);
        if sides.any(|samples| shootdowns(samples).is_none()) {
            writeln!(f, "{}", Shootdowns::MISSING)?;
        }
        Ok(())
    }
}

/// The median, if every run has a count.
fn shootdowns(samples: &[Sample]) -> Option<f64> {
    let counts: Option<Vec<_>> = samples.iter().map(|sample| sample.shootdowns).collect();
    Some(median(&counts?, |&count| count as f64))
}

/// The pages that stayed where all should move, or that moved where none should.
fn surprise(pairs: &Pairs) -> Option<String> {
    if pairs.subject.first()?.entries.is_some() {
        let [old, new] = pairs.totals(|sample| sample.placed);
        (old + new > 0).then(|| format!("move_pages placed {old} pages and move_pages2 {new}"))
    } else {
        let [old, new] = pairs.totals(|sample| sample.missed);
        (old + new > 0).then(|| format!("move_pages left {old} pages behind and move_pages2 {new}"))
    }
}
