//! Both calls and the plain copy, shape by shape.

use crate::copy::{self, Limit};
use crate::progress::with_progress;
use crate::rig::Rig;
use crate::shape::{positive, Input, Plan, Shape, PAGES_PER_HUGE};
use crate::table::{ratio, whole, Table};
use crate::trial::{self, median, Pairs, Sample};
use crate::tuning::Tuning;
use anyhow::{bail, Result};
use clap::{Args, ValueEnum};
use move_pages2::raw;
use move_pages2_numa::{free_hugetlb_pages, hugetlb_pool, Call, THP_64K};
use serde::{Deserialize, Serialize};
use std::{collections::BTreeSet, fmt, fs};

#[derive(Args)]
pub struct Options {
    /// The shapes to measure [default: all that this machine is set up for]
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
    let needed = input.pages / PAGES_PER_HUGE;
    let flags = Plan::new(shape, input, rig).flags();
    let allows_64k = |setting: String| {
        ["[always]", "[madvise]"]
            .iter()
            .any(|on| setting.contains(on))
    };
    match shape {
        _ if !flags.is_supported() => Some(format!("this kernel lacks the flag {flags}")),
        Shape::Hugetlb if free_hugetlb_pages(rig.source) < needed => {
            let pool = hugetlb_pool(rig.source);
            Some(format!(
                "it needs {needed} free pages; raise {pool}/nr_hugepages"
            ))
        }
        Shape::Thp64k if !fs::read_to_string(THP_64K).is_ok_and(allows_64k) => {
            Some(format!("write madvise to {THP_64K}"))
        }
        Shape::SharedBy4 if !raw::may_move_all() => Some("move_pages needs CAP_SYS_NICE".into()),
        _ => None,
    }
}

/// The `chosen` shapes, which must all be possible, or else all that are.
fn shapes_to_measure(chosen: &[Shape], input: Input, rig: &Rig) -> Result<Vec<Shape>> {
    let mut shapes = Vec::new();
    for &shape in if chosen.is_empty() {
        Shape::value_variants()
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
