// SPDX-License-Identifier: MIT OR Apache-2.0
//! The stored results: raw counts, from which every figure is derived when it is shown.

use std::{collections::BTreeMap, fmt, fs, path::Path};

use anyhow::{anyhow, ensure, Context, Result};
use move_pages2_numa::{read_text, Call, Machine};
use serde::{Deserialize, Serialize};

use crate::settings::{self, Experiment, Neighbour, Settings, Workload};

const FORMAT: &str = "move-pages2-eval";
const VERSION: u64 = 1;

/// One evaluation of one machine.
#[derive(Serialize, Deserialize)]
pub struct Report {
    format: String,
    version: u64,
    pub label: String,
    pub machine: Machine,
    pub settings: Settings,
    pub cases: Vec<Case>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub full: Vec<FullCase>,
}

/// The placers that ran in turn on a full node, in the order of [`Placer::ALL`].
#[derive(Serialize, Deserialize)]
pub struct FullCase {
    pub neighbour: Neighbour,
    pub fast: u32,
    pub slow: u32,
    pub series: Vec<Placed>,
}

#[derive(Serialize, Deserialize)]
pub struct Placed {
    pub placer: Placer,
    pub runs: Vec<Run>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Placer {
    None,
    MovePages,
    Exchange,
}

/// So many queries on the full tier, and the rebalance after them.
#[derive(Serialize, Deserialize)]
pub struct Epoch {
    /// How often the hot set has shifted.
    pub phase: u64,
    pub queries: u64,
    /// The queries whose leaf the kernel found on the fast node.
    pub hits: u64,
    /// The tree's pages on that node during the queries.
    pub fast_pages: u64,
    /// The pages that it could take before them without reclaim, unless `/proc/zoneinfo` was masked.
    pub room: Option<u64>,
    /// The rise of `pgsteal_anon` and `pgsteal_file`.
    pub evicted: u64,
}

/// Calls that ran in turn under one workload. The first is `move_pages`.
#[derive(Serialize, Deserialize)]
pub struct Case {
    pub experiment: Experiment,
    /// Absent for the buffer pool.
    pub ycsb: Option<Mix>,
    pub series: Vec<Series>,
}

/// A YCSB workload with migration queries mixed in.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Mix {
    pub workload: Workload,
    /// Migration queries, in percent of all queries.
    pub load: f64,
    /// The records that each of them scans.
    pub range: u64,
}

/// One call's runs. Runs at the same index in a case had the same seed.
#[derive(Serialize, Deserialize)]
pub struct Series {
    pub call: Call,
    pub runs: Vec<Run>,
}

#[derive(Default, Serialize, Deserialize)]
pub struct Run {
    /// How long a worker ran, on average.
    pub seconds: f64,
    /// How much of that it spent inside the call.
    pub call_seconds: f64,
    /// All queries, migration queries included.
    pub queries: u64,
    pub calls: u64,
    pub entries: u64,
    /// Entries whose status was written and named their target.
    pub in_place: u64,
    /// The rise of `pgmigrate_success`.
    pub moved: u64,
    /// The TLB shootdown interrupts that all CPUs received, unless `/proc/interrupts` was masked.
    pub shootdowns: Option<u64>,
    pub query_latency: Option<Latency>,
    pub migration_latency: Option<Latency>,
    /// The pages on each node when the run began.
    pub start_pages: BTreeMap<i32, u64>,
    /// Accesses to the pool or the full tier that found their page in the hot tier.
    pub hot_hits: Option<u64>,
    /// Only on the full tier.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub epochs: Vec<Epoch>,
    /// The pages of the neighbour's file that left memory.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cache_lost: Option<u64>,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Latency {
    pub p50_ns: u64,
    pub p99_ns: u64,
}

impl Report {
    pub fn new(label: String, machine: Machine, settings: Settings) -> Self {
        let (format, version) = (FORMAT.into(), VERSION);
        Self {
            format,
            version,
            label,
            machine,
            settings,
            cases: Vec::new(),
            full: Vec::new(),
        }
    }

    pub fn save(&self, path: &Path) -> Result<()> {
        let draft = path.with_extension("json.new");
        fs::write(&draft, serde_json::to_string_pretty(self)? + "\n")
            .and_then(|()| fs::rename(&draft, path))
            .with_context(|| format!("cannot write {}", path.display()))
    }

    pub fn open(path: &Path) -> Result<Self> {
        let read = || Self::parse(&read_text(path)?);
        read().with_context(|| format!("cannot read {}", path.display()))
    }

    fn parse(text: &str) -> Result<Self> {
        let head: serde_json::Value = serde_json::from_str(text).context("it is not JSON")?;
        ensure!(head["format"] == FORMAT, "it is not a result of {FORMAT}");
        let version = &head["version"];
        ensure!(
            *version == VERSION,
            "it has format version {version}, and this program reads {VERSION}"
        );

        let report: Self = serde_json::from_str(text)?;
        settings::label(&report.label).map_err(|error| anyhow!(error))?;
        ensure!(
            !report.cases.is_empty() || !report.full.is_empty(),
            "it holds no results"
        );
        report.full.iter().try_for_each(FullCase::check)?;
        for case in &report.cases {
            ensure!(
                case.experiment != Experiment::Full,
                "a case of the full tier is among the others"
            );
            let baseline = case
                .series
                .first()
                .filter(|series| series.call == Call::MovePages);
            let repeats = baseline
                .context("a case does not start with move_pages")?
                .runs
                .len();
            ensure!(
                case.series.len() > 1,
                "a case has nothing to compare with move_pages"
            );
            let paired = case
                .series
                .iter()
                .all(|series| series.runs.len() == repeats);
            ensure!(paired && repeats > 0, "a case lacks some of its runs");
        }
        Ok(report)
    }

    pub fn cases_of(&self, experiment: Experiment) -> impl Iterator<Item = &Case> {
        self.cases
            .iter()
            .filter(move |case| case.experiment == experiment)
    }
}

impl FullCase {
    fn check(&self) -> Result<()> {
        let placers = self.series.iter().map(|series| series.placer);
        ensure!(placers.eq(Placer::ALL), "a case lacks one of the placers");
        let lengths = |series: &Placed| Vec::from_iter(series.runs.iter().map(|r| r.epochs.len()));
        let first = lengths(&self.series[0]);
        ensure!(
            first.first().is_some_and(|&epochs| epochs > 0)
                && first.iter().all(|&epochs| epochs == first[0])
                && self.series.iter().all(|series| lengths(series) == first),
            "a case lacks some of its runs or epochs"
        );
        Ok(())
    }
}

impl Placer {
    pub const ALL: [Self; 3] = [Self::None, Self::MovePages, Self::Exchange];
}

impl fmt::Display for Placer {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(match self {
            Self::None => "none",
            Self::MovePages => "move_pages",
            Self::Exchange => "EXCHANGE",
        })
    }
}

impl Case {
    /// Such as "A 25%".
    pub fn name(&self) -> String {
        self.ycsb.map_or("pool".into(), |mix| {
            format!("{:?} {}%", mix.workload, mix.load)
        })
    }
}
