//! Measures `move_pages2` beside `move_pages`, on the machine or guest where it runs.

mod baseline;
mod compare;
mod copy;
mod demo;
mod effects;
mod exchange;
mod file;
mod locks;
mod memory;
mod no_copy;
mod pipes;
mod progress;
mod range_run;
mod range_shape;
mod ranges;
mod reader;
mod readers;
mod repeat;
mod report;
mod rig;
mod shape;
mod shapes;
mod stage;
mod stalls;
mod swap;
mod table;
mod threads;
mod trial;
mod tuning;

use anyhow::Result;
use clap::{Args, Parser, Subcommand};
use move_pages2_numa::check_call;
use report::{Output, Results};
use rig::{Placement, Rig};
use std::process::ExitCode;

/// Measures move_pages2 beside move_pages.
///
/// A rate counts the 4 KiB pages that were elsewhere before a run and that an untimed move_pages
/// query finds on their target after it. Where nothing can move, it counts entries. Tables go to stdout and progress to stderr.
#[derive(Parser)]
#[command(version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Move a few pages, show what happened to each, and take a quick rate
    Demo(demo::Options),
    /// Compare both calls and a plain copy on many shapes of input
    Shapes(Recorded<shapes::Options>),
    /// Compare several threads with one, on huge and small pages
    Threads(Recorded<threads::Options>),
    /// Measure how long a reader of the moving pages stalls, at each batch size
    ///
    /// A thread on another CPU reads random pages of the range while the call runs. A stall is
    /// one read that took a page fault, and it lasts as long as that read.
    Stalls(Recorded<stalls::Options>),
    /// Compare LIVE with both ordinary calls, while a thread reads the moving pages
    Readers(Recorded<readers::Options>),
    /// Compare mode 3 with mode 2, on small and hugetlb pages
    NoCopy(Recorded<no_copy::Options>),
    /// Compare EXCHANGE between two full nodes with move_pages between nodes that have room
    ///
    /// Half of the pages go each way, and a third node lends. Each run of EXCHANGE takes ALL free
    /// memory and clean cache of the first two nodes, and needs swap to be off.
    Exchange(Recorded<exchange::Options>),
    /// Compare RANGES with migrate_pages, mbind and move_pages
    ///
    /// migrate_pages takes all that a process has on a node. So that both calls move the same pages,
    /// the program first moves its own others to the target: with CAP_SYS_NICE, its libraries too.
    Ranges(Recorded<ranges::Options>),
    /// Measure move_pages alone; works on a stock kernel too
    Baseline(Recorded<baseline::Options>),
    /// Compare the results of `baseline` from boots of a stock and a patched kernel
    Compare(compare::Options),
    /// Run one shape with one call and no second thread, for profiles and instruction counts
    Repeat(repeat::Options),
    /// The same for a shape of `ranges`
    RepeatRanges(repeat::RangeOptions),
    /// Print the table of a stored result
    Show(report::ShowOptions),
}

/// A benchmark's own options, and those of all that store their results.
#[derive(Args)]
struct Recorded<O: Args> {
    #[command(flatten)]
    options: O,
    #[command(flatten)]
    placement: Placement,
    #[command(flatten)]
    output: Output,
}

impl<O: Args> Recorded<O> {
    fn run<R>(&self, measure: fn(&O, &Rig) -> Result<R>, name: fn(R) -> Results) -> Result<()> {
        let rig = Rig::new(&self.placement)?;
        self.output
            .record(&rig, || measure(&self.options, &rig).map(name))
    }

    fn with_call(&self) -> Result<&Self> {
        check_call()?;
        Ok(self)
    }
}

fn run(command: Command) -> Result<()> {
    match command {
        Command::Demo(options) => demo::run(&options),
        Command::Shapes(job) => job.with_call()?.run(shapes::measure, Results::Shapes),
        Command::Threads(job) => job.with_call()?.run(threads::measure, Results::Threads),
        Command::Stalls(job) => job.with_call()?.run(stalls::measure, Results::Stalls),
        Command::Readers(job) => job.with_call()?.run(readers::measure, Results::Readers),
        Command::NoCopy(job) => job.with_call()?.run(no_copy::measure, Results::NoCopy),
        Command::Exchange(job) => job.with_call()?.run(exchange::measure, Results::Exchange),
        Command::Ranges(job) => job.with_call()?.run(ranges::measure, Results::Ranges),
        Command::Baseline(job) => job.run(baseline::measure, Results::Baseline),
        Command::Compare(options) => compare::run(&options),
        Command::Repeat(options) => repeat::run(&options),
        Command::RepeatRanges(options) => repeat::run_ranges(&options),
        Command::Show(options) => report::show(&options),
    }
}

fn main() -> ExitCode {
    match run(Cli::parse().command) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}
