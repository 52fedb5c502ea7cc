//! `move-pages2 tune`.

mod batches;
mod measure;
mod noise;
mod report;
mod room;

use crate::failure::{Cause, Failure};
use crate::{nodes, probe, size};
use batches::Batches;
use clap::builder::{PossibleValuesParser, TypedValueParser};
use clap::value_parser;
use measure::Course;
use move_pages2::{Flags, Mode, BATCH_DEFAULT, BATCH_MAX};
use move_pages2_numa::{preflight, Call, Machine, PageKind};
use report::Report;
use std::io::{self, IsTerminal, Write};
use std::{collections::BTreeSet, time::Instant};

#[derive(clap::Args)]
pub struct Options {
    #[arg(short, long, value_name = "LIST", default_value = "all", help = nodes::HELP)]
    nodes: String,
    /// How much memory to move from node to node
    #[arg(short, long, default_value = "64M", value_parser = size::parse)]
    size: usize,
    /// The kind of pages [default: small, or shared with that flag]
    #[arg(short, long, value_name = "KIND", ignore_case = true, value_parser = page_kinds())]
    pages: Option<PageKind>,
    /// shared: three more processes map the memory; populate: it is untouched before each move;
    /// live: it stays readable; exchange: its halves trade places, and nothing is evicted
    #[arg(short, long, value_name = "LIST", default_value = "none")]
    flags: Flags,
    /// The modes to try, by name or number
    #[arg(
        short,
        long,
        value_name = "LIST",
        value_delimiter = ',',
        default_value = "async,sync-light,sync"
    )]
    modes: Vec<Mode>,
    /// The batch sizes to try, in 4 KiB pages
    #[arg(short, long, value_name = "LIST", value_delimiter = ',', default_value = "32,128,256,512,1024,4096", value_parser = parse_batch)]
    batches: Vec<u32>,
    /// How often to time each pair
    #[arg(short, long, value_name = "N", default_value_t = 5, value_parser = value_parser!(u32).range(1..=1000))]
    rounds: u32,
    /// Threads that read the memory meanwhile [default: 1, if there is a second CPU]
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(..=1024))]
    readers: Option<u32>,
    /// Show no progress
    #[arg(short, long)]
    quiet: bool,
}

fn page_kinds() -> impl TypedValueParser<Value = PageKind> {
    PossibleValuesParser::new(["small", "thp", "hugetlb", "shared"]).map(|name| {
        match &*name.to_lowercase() {
            "thp" => PageKind::Thp,
            "hugetlb" => PageKind::Hugetlb,
            "shared" => PageKind::Shared,
            _ => PageKind::Small,
        }
    })
}

fn parse_batch(text: &str) -> Result<u32, String> {
    match text.trim().parse() {
        Ok(0) => Ok(BATCH_DEFAULT),
        Ok(batch @ ..=BATCH_MAX) => Ok(batch),
        _ => Err(format!("expected a number of pages, up to {BATCH_MAX}")),
    }
}

pub fn run(options: &Options) -> Result<Report, Failure> {
    let (flags, kind) = (options.flags, kind_of_pages(options)?);
    if let Some(conflict) = flags.conflict() {
        return Err(Failure::new(Cause::Usage, conflict));
    }
    let topology = preflight(2)?;
    if !flags.is_supported() {
        let has = probe::flag_names().join(",");
        let has = if has.is_empty() { "none" } else { &has };
        let message = format!("--flags is {flags}, but this kernel's move_pages2 has: {has}");
        return Err(Failure::new(Cause::NoCall, message));
    }
    let nodes = nodes::select(&options.nodes, &topology)?;
    if nodes.len() < 2 {
        let message = format!(
            "moving pages takes two nodes, and '{}' names one",
            options.nodes
        );
        return Err(Failure::new(Cause::TooFewNodes, message));
    }
    let halves = if flags.contains(Flags::EXCHANGE) {
        2
    } else {
        1
    };
    let bytes = options.size.next_multiple_of(halves * kind.size());
    for &node in &nodes {
        room::check_node(&topology, node, bytes as u64, kind, flags)?;
    }
    let machine = Machine::read()?;
    let readers = options
        .readers
        .unwrap_or((topology.allowed_cpus.len() > 1).into());
    let batches = Batches::choose(&options.batches, bytes, kind, flags);
    let largest = batches.tried.last().copied().unwrap_or(BATCH_DEFAULT);
    room::check_cgroups(bytes as u64, kind, largest, readers)?;
    let course = Course::new(bytes, kind, flags, nodes)?;

    let modes = BTreeSet::from_iter(&options.modes);
    let mut settings = vec![Call::MovePages];
    for &mode in modes {
        settings.extend(batches.tried.iter().map(|&batch| Call::MovePages2 {
            mode: mode as i32,
            batch: batch as i32,
        }));
    }
    let mut progress = Progress::new(options, settings.len());
    let laps = course.sweep(&settings, options.rounds, readers, || progress.step())?;
    course.check_whole()?;
    Ok(Report::new(
        machine,
        options.rounds,
        &course,
        readers,
        &settings,
        &laps,
        batches.equivalent,
    ))
}

fn kind_of_pages(options: &Options) -> Result<PageKind, Failure> {
    match (options.flags.contains(Flags::SHARED), options.pages) {
        (false, kind) => Ok(kind.unwrap_or(PageKind::Small)),
        (true, None | Some(PageKind::Shared)) => Ok(PageKind::Shared),
        (true, Some(_)) => Err(Failure::new(
            Cause::Usage,
            "--flags shared takes --pages shared",
        )),
    }
}

/// One line that rewrites itself on a terminal, and otherwise a line for each round.
struct Progress {
    quiet: bool,
    started: Instant,
    done: usize,
    per_round: usize,
    total: usize,
}

impl Progress {
    fn new(options: &Options, per_round: usize) -> Self {
        let total = per_round * options.rounds as usize;
        Self {
            quiet: options.quiet,
            started: Instant::now(),
            done: 0,
            per_round,
            total,
        }
    }

    fn step(&mut self) {
        self.done += 1;
        let Self { done, total, .. } = *self;
        let left = self.started.elapsed().as_secs_f64() * (total - done) as f64 / done as f64;
        let line = format!("timed {done} of {total}, about {left:.0} s left");
        let mut stderr = io::stderr();
        let _ = match stderr.is_terminal() {
            _ if self.quiet => Ok(()),
            true if done == total => write!(stderr, "\r\x1b[K"),
            true => write!(stderr, "\r\x1b[K{line}"),
            false if done == 1 || done % self.per_round == 0 => writeln!(stderr, "{line}"),
            false => Ok(()),
        };
    }
}
