// SPDX-License-Identifier: MIT OR Apache-2.0
//! The options that shape a measurement. They are stored with its results.

use std::{fmt, path::PathBuf};

use clap::{value_parser, Args, ValueEnum};
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Experiment {
    /// Each workload at each migration load
    Loads,
    /// Modes 0, 1 and 2
    Modes,
    /// Each batch size
    Batch,
    /// The workloads and loads again, with and without LIVE
    Live,
    /// The tiered buffer pool; needs a node without CPUs
    Pool,
    /// A shifting hot set on a full fast tier; it fills a node, so it runs only if named
    Full,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Workload {
    /// 50% reads, 50% updates
    A,
    /// Only reads
    C,
    /// 95% scans, 5% inserts
    E,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Distribution {
    #[default]
    Zipfian,
    Uniform,
    /// A fifth gets 80% of the queries
    Hotspot,
}

/// What takes the rest of the fast node.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Neighbour {
    /// Anonymous memory, so that nothing can be evicted; needs swap to be off
    Anonymous,
    /// The cache of a file as well, which can be evicted and takes what comes free
    Cache,
}

impl fmt::Display for Neighbour {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(match self {
            Self::Anonymous => "anonymous memory",
            Self::Cache => "a file's cache",
        })
    }
}

#[derive(Clone, Debug, Args, Serialize, Deserialize)]
pub struct Settings {
    /// What to run [default: all that the nodes allow, except full]
    #[arg(long, value_delimiter = ',', value_name = "LIST")]
    pub experiments: Vec<Experiment>,
    /// Records in the tree; counts may end in k, M or G
    #[arg(long, default_value = "2M", value_parser = count, value_name = "N")]
    pub records: u64,
    /// Workers, pinned to the nodes in turn [default: one a CPU, at most 4 a node]
    #[arg(long, value_parser = value_parser!(u32).range(1..=4096), value_name = "N")]
    pub threads: Option<u32>,
    /// Seconds of each run
    #[arg(long, default_value = "1", value_parser = seconds, value_name = "SECONDS")]
    pub duration: f64,
    /// End each run after so many queries a worker, whatever --duration says
    #[arg(long, value_parser = count, value_name = "N")]
    pub queries: Option<u64>,
    /// Runs of each call in each case
    #[arg(long, default_value = "5", value_parser = value_parser!(u32).range(1..=10_000), value_name = "N")]
    pub repeats: u32,
    /// The seed of every random choice
    #[arg(long, default_value = "1", value_name = "N")]
    pub seed: u64,
    /// How keys and pool pages are chosen
    #[arg(long, default_value = "zipfian")]
    pub keys: Distribution,
    /// Records that a migration query scans
    #[arg(long, default_value = "4096", value_parser = count, value_name = "N")]
    pub range: u64,
    /// The workloads of the loads and live experiments
    #[arg(
        long,
        default_value = "a,c,e",
        value_delimiter = ',',
        ignore_case = true,
        value_name = "LIST"
    )]
    pub workloads: Vec<Workload>,
    /// Their migration queries, in percent of all queries
    #[arg(long, default_value = "0.01,25,50", value_delimiter = ',', value_parser = percent, value_name = "LIST")]
    pub loads: Vec<f64>,
    /// The mode outside the modes experiment: 0 ASYNC, 1 SYNC_LIGHT, 2 SYNC
    #[arg(long, default_value = "0", value_parser = value_parser!(i32).range(0..=2))]
    pub mode: i32,
    /// The batch size outside the batch experiment
    #[arg(long, default_value = "512", value_parser = value_parser!(i32).range(1..=65_536), value_name = "PAGES")]
    pub batch: i32,
    /// The workloads of the modes and batch experiments
    #[arg(
        long,
        default_value = "a",
        value_delimiter = ',',
        ignore_case = true,
        value_name = "LIST"
    )]
    pub knob_workloads: Vec<Workload>,
    /// Their migration load, in percent
    #[arg(long, default_value = "50", value_parser = percent, value_name = "PERCENT")]
    pub knob_load: f64,
    /// The sizes of the batch experiment
    #[arg(long, default_value = "32,64,128,256,512,1024,2048,4096", value_delimiter = ',',
          value_parser = value_parser!(i32).range(1..=65_536), value_name = "LIST")]
    pub batches: Vec<i32>,
    /// Its range: a batch size matters only to a call that moves more pages
    #[arg(long, default_value = "750k", value_parser = count, value_name = "N")]
    pub batch_range: u64,
    /// Pages in each worker's part of the buffer pool
    #[arg(long, default_value = "4096", value_parser = value_parser!(u32).range(8..), value_name = "N")]
    pub pool_pages: u32,
    /// Ask for transparent huge pages under the tree
    #[arg(long)]
    pub huge_pages: bool,
    /// After each run, check every record, and where each page of the pool is
    #[arg(long)]
    pub verify: bool,
    #[command(flatten)]
    #[serde(default)]
    pub tier: TierSettings,
}

#[derive(Clone, Debug, Default, Args, Serialize, Deserialize)]
#[command(next_help_heading = "The full experiment")]
pub struct TierSettings {
    /// The tree's pages on the fast node; it has four times as many leaves
    #[arg(long, default_value = "32768", value_parser = value_parser!(u32).range(64..), value_name = "N")]
    pub tier_pages: u32,
    /// How a query's leaf is chosen
    #[arg(long, default_value = "hotspot")]
    pub tier_keys: Distribution,
    /// How often the hot set shifts in a run
    #[arg(long, default_value = "3", value_parser = value_parser!(u32).range(..=1000), value_name = "N")]
    pub shifts: u32,
    /// What fills the rest of the fast node
    #[arg(
        long,
        default_value = "cache,anonymous",
        value_delimiter = ',',
        value_name = "LIST"
    )]
    pub neighbours: Vec<Neighbour>,
    /// A directory on a local disk for the neighbour's file, which takes no space
    #[arg(long, default_value = "/var/tmp", value_name = "DIR")]
    #[serde(skip)]
    pub cache_dir: PathBuf,
}

fn count(text: &str) -> Result<u64, String> {
    let units = [('k', 1_000), ('M', 1_000_000), ('G', 1_000_000_000)];
    let split = |&(suffix, unit)| Some((text.strip_suffix(suffix)?, unit));
    let (digits, unit) = units.iter().find_map(split).unwrap_or((text, 1));
    let number = digits.parse::<u64>().ok().and_then(|n| n.checked_mul(unit));
    number
        .filter(|n| (1..=1_000_000_000_000).contains(n))
        .ok_or("expected a whole number from 1 to 1000G, such as 4096 or 500M".into())
}

fn seconds(text: &str) -> Result<f64, String> {
    let number = text.parse().ok().filter(|n| (0.001..=86_400.0).contains(n));
    number.ok_or("expected seconds from 0.001 to 86400".into())
}

fn percent(text: &str) -> Result<f64, String> {
    let number = text.strip_suffix('%').unwrap_or(text).parse().ok();
    number
        .filter(|n| (0.0..=100.0).contains(n))
        .ok_or("expected a percentage from 0 to 100".into())
}

/// Labels become parts of file names.
pub fn label(text: &str) -> Result<String, String> {
    let plain = |c: char| c.is_ascii_alphanumeric() || "-_.".contains(c);
    if !(1..=64).contains(&text.len()) || !text.chars().all(plain) {
        return Err("a label is 1 to 64 letters, digits, '-', '_' or '.'".into());
    }
    Ok(text.into())
}
