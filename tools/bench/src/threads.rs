//! The crate's range helper with several threads and with one, beside a plain copy with as many.

use crate::copy::Parallel;
use crate::progress::with_progress;
use crate::rig::Rig;
use crate::shape::{parse_pages, positive, Plan};
use crate::stage::Stage;
use crate::table::{ratio, whole, Table};
use crate::trial::{median, Pairs, Sample, Trial};
use crate::tuning::{Mode, Tuning};
use anyhow::{ensure, Result};
use clap::{value_parser, Args};
use move_pages2::Mover;
use move_pages2_numa::{Mapping, PageKind};
use serde::{Deserialize, Serialize};
use std::fmt;

#[derive(Args)]
pub struct Options {
    /// The numbers of threads to compare with one
    #[arg(long, value_delimiter = ',', default_value = "2", value_parser = value_parser!(u32).range(2..))]
    threads: Vec<u32>,
    /// The size of a run, in 4 KiB pages
    #[arg(long, default_value_t = 32_768, value_parser = parse_pages)]
    pages: usize,
    /// Pairs of runs for each row, after one to warm up
    #[arg(long, default_value_t = 7, value_parser = positive())]
    pairs: u32,
    #[command(flatten)]
    tuning: Tuning,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub struct Threads {
    pages: usize,
    tuning: Tuning,
    rows: Vec<Row>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
struct Case {
    kind: PageKind,
    threads: u32,
}

impl fmt::Display for Case {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{}, {} threads",
            format!("{:?}", self.kind).to_lowercase(),
            self.threads
        )
    }
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct Row {
    case: Case,
    /// The reference is one thread.
    pairs: Pairs,
    /// The same for a plain copy, whose runs lay between those.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    copy: Option<Pairs>,
}

fn move_range(memory: &Mapping, node: u32, tuning: Tuning, threads: u32) -> Result<()> {
    let mode = match tuning.mode {
        Mode::Async => move_pages2::Mode::Async,
        Mode::SyncLight => move_pages2::Mode::SyncLight,
        Mode::Sync => move_pages2::Mode::Sync,
    };
    let mover = Mover::new()
        .mode(mode)
        .batch(tuning.batch as u32)
        .threads(threads as usize);
    // Pages that failed show in the query after the run.
    let _ = mover.move_range(memory, node)?;
    Ok(())
}

/// Nothing is pinned and nothing spins: the threads need the CPUs.
pub fn measure(options: &Options, rig: &Rig) -> Result<Threads> {
    let &Options { pages, tuning, .. } = options;
    let cpus = rig.machine.topology.allowed_cpus.len();
    let mut cases = Vec::new();
    for kind in [PageKind::Thp, PageKind::Small] {
        for &threads in &options.threads {
            ensure!(
                threads as usize <= cpus,
                "{threads} threads need as many CPUs, and {cpus} can be used"
            );
            cases.push(Case { kind, threads });
        }
    }
    let row = |&case: &Case| {
        let stage = Stage::from(Plan::range(pages, case.kind, rig.source, rig.target));
        let mut plain = Parallel::new(&stage.plan)?;
        let mut copies = [Vec::new(), Vec::new()];
        let pairs = Pairs::measure(options.pairs, [1, case.threads], |threads| {
            copies[usize::from(threads > 1)].push(plain.run(threads));
            Trial::prepare(&stage)?.measure(false, |trial| {
                move_range(&trial.memory, rig.target, tuning, threads)
            })
        })?;
        // The first pair only warms up.
        let [reference, subject] = copies.map(|samples| samples[1..].to_vec());
        let copy = Some(Pairs { reference, subject });
        Ok(Row { case, pairs, copy })
    };
    Ok(Threads {
        pages,
        tuning,
        rows: with_progress(&cases, row)?,
    })
}

impl fmt::Display for Threads {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Tuning { mode, batch } = self.tuning;
        let pairs = self.rows.first().map_or(0, |row| row.pairs.subject.len());
        writeln!(f, "4 KiB pages placed a second: {} pages, {mode}, batch {batch}, median of {pairs} pairs\n", self.pages)?;
        let mut table = Table::new(&[
            "pages",
            "one thread",
            "all threads",
            "speedup",
            "range",
            "plain copy",
            "range",
        ]);
        for Row { case, pairs, copy } in &self.rows {
            let [one, all] = [&pairs.reference, &pairs.subject]
                .map(|samples| whole(median(samples, Sample::rate)));
            let [speedup, range] = ratio(pairs.speedup());
            let [limit, its_range] = ratio(copy.as_ref().and_then(Pairs::speedup));
            table.row([case.to_string(), one, all, speedup, range, limit, its_range]);
        }
        writeln!(f, "{table}")
    }
}
