//! Both calls and the plain copy, shape by shape.

use crate::copy::{self, Limit};
use crate::progress::with_progress;
use crate::rig::Rig;
use crate::shape::{positive, Input, Plan, Shape, PAGES_PER_HUGE};
use crate::table::{ratio, whole, Table};
use crate::trial::{self, median, Pairs, Sample};
use crate::tuning::Tuning;
use anyhow::Result;
use clap::{Args, ValueEnum};
use move_pages2_numa::{free_hugetlb_pages, hugetlb_pool, Call};
use serde::{Deserialize, Serialize};
use std::{collections::BTreeSet, fmt};

#[derive(Args)]
pub struct Options {
    /// The shapes to measure [default: all; hugetlb only if the starting node has a pool]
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

/// All shapes, or all but hugetlb where the administrator has set no pages aside.
fn possible_shapes(input: Input, source: u32) -> Vec<Shape> {
    let mut shapes = Shape::value_variants().to_vec();
    let needed = input.pages / PAGES_PER_HUGE;
    if free_hugetlb_pages(source) < needed {
        let pool = hugetlb_pool(source);
        eprintln!("leaving out hugetlb: it needs {needed} free pages; raise {pool}/nr_hugepages");
        shapes.retain(|&shape| shape != Shape::Hugetlb);
    }
    shapes
}

pub fn measure(options: &Options, rig: &Rig) -> Result<Shapes> {
    let &Options { input, tuning, .. } = options;
    let shapes = if options.shapes.is_empty() {
        possible_shapes(input, rig.source)
    } else {
        options.shapes.clone()
    };
    let row = |&shape: &Shape| {
        let plan = Plan::new(shape, input, rig);
        let calls = [Call::MovePages, tuning.call()];
        Ok(Row {
            shape,
            pairs: Pairs::measure(options.pairs, calls, |call| trial::run(&plan, call))?,
            copy: (!options.no_limit)
                .then(|| copy::limit(&plan, options.pairs))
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
        let Tuning { mode, batch } = self.tuning;
        let pairs = self.rows.first().map_or(0, |row| row.pairs.subject.len());
        writeln!(
            f,
            "Pages placed a second: {} pages, {mode}, batch {batch}, median of {pairs} pairs\n",
            self.input.pages
        )?;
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
            let [old, new] = sides.map(|samples| median(samples, Sample::rate));
            let [old_tlb, new_tlb] =
                sides.map(|samples| whole(median(samples, |sample| sample.shootdowns as f64)));
            let [speedup, range] = ratio(pairs.speedup());
            let [limit, share] = match copy {
                Some(Limit {
                    pages_per_second: limit,
                    ..
                }) => [whole(*limit), format!("{:.0}%", 100.0 * new / limit)],
                None => ["-".into(), "-".into()],
            };
            let shootdowns = format!("{old_tlb} -> {new_tlb:>5}");
            table.row([
                shape.to_string(),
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
        for Row { shape, pairs, .. } in self.rows.iter().filter(|row| row.pairs.missed() != [0, 0])
        {
            let [old, new] = pairs.missed();
            writeln!(
                f,
                "{shape}: in all runs, move_pages left {old} pages behind and move_pages2 {new}."
            )?;
        }
        Ok(())
    }
}
