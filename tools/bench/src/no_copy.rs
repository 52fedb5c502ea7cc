//! Mode 3 beside mode 2.

use crate::progress::with_progress;
use crate::rig::Rig;
use crate::shape::{parse_pages, positive, Plan, DEFAULT_PAGES};
use crate::stage::Stage;
use crate::table::{ratio, whole, Table};
use crate::trial::{self, median, Pairs, Sample};
use crate::tuning::{Mode, Tuning, DEFAULT_BATCH, MAX_BATCH};
use anyhow::Result;
use clap::{value_parser, Args, ValueEnum};
use libc::c_int;
use move_pages2_numa::PageKind;
use serde::{Deserialize, Serialize};
use std::fmt;

#[derive(Args)]
pub struct Options {
    /// The kinds of page; hugetlb needs a pool on the starting node (vm.nr_hugepages)
    #[arg(
        long,
        value_enum,
        value_delimiter = ',',
        default_value = "small,hugetlb"
    )]
    kinds: Vec<Kind>,
    /// The size of a run, in 4 KiB pages
    #[arg(long, default_value_t = DEFAULT_PAGES, value_parser = parse_pages)]
    pages: usize,
    /// Pairs of runs for each kind, after one to warm up
    #[arg(long, default_value_t = 7, value_parser = positive())]
    pairs: u32,
    /// The batch size
    #[arg(long, default_value_t = DEFAULT_BATCH, value_parser = value_parser!(c_int).range(1..=MAX_BATCH))]
    batch: c_int,
}

#[derive(Clone, Copy, Debug, PartialEq, ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Kind {
    Small,
    Thp,
    Hugetlb,
}

impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.to_possible_value().ok_or(fmt::Error)?.get_name())
    }
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub struct NoCopy {
    pages: usize,
    batch: c_int,
    rows: Vec<Row>,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct Row {
    kind: Kind,
    /// The reference is mode 2.
    pairs: Pairs,
}

pub fn measure(options: &Options, rig: &Rig) -> Result<NoCopy> {
    let &Options { pages, batch, .. } = options;
    let row = |&kind: &Kind| {
        let page_kind = match kind {
            Kind::Small => PageKind::Small,
            Kind::Thp => PageKind::Thp,
            Kind::Hugetlb => PageKind::Hugetlb,
        };
        let stage = Stage::from(Plan::range(pages, page_kind, rig.source, rig.target));
        let tuning = Tuning {
            mode: Mode::Sync,
            batch,
        };
        let calls = [tuning.call(), tuning.no_copy()];
        Ok(Row {
            kind,
            pairs: Pairs::measure(options.pairs, calls, |call| trial::run(&stage, call))?,
        })
    };
    let rows = rig.with_spinner(|| with_progress(&options.kinds, row))?;
    Ok(NoCopy { pages, batch, rows })
}

impl fmt::Display for NoCopy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { pages, batch, rows } = self;
        let pairs = rows.first().map_or(0, |row| row.pairs.subject.len());
        writeln!(
            f,
            "4 KiB pages placed a second: {pages} pages, batch {batch}, median of {pairs} pairs\n"
        )?;
        let mut table = Table::new(&[
            "pages",
            "SYNC",
            "SYNC_NO_COPY",
            "speedup",
            "range",
            "zeroed",
        ]);
        for Row { kind, pairs } in rows {
            let [sync, no_copy] = [&pairs.reference, &pairs.subject]
                .map(|samples| whole(median(samples, Sample::rate)));
            let [speedup, range] = ratio(pairs.speedup());
            let zeroed = median(&pairs.subject, |sample| {
                100.0 * sample.zeroed as f64 / sample.placed as f64
            });
            table.row([
                kind.to_string(),
                sync,
                no_copy,
                speedup,
                range,
                format!("{zeroed:.0}%"),
            ]);
        }
        writeln!(f, "{table}")
    }
}
