//! Measures `move_pages2` beside `move_pages`, on the machine or guest where it runs.

mod boots;
mod copy;
mod demo;
mod locks;
mod no_copy;
mod repeat;
mod report;
mod rig;
mod shape;
mod shapes;
mod stalls;
mod table;
mod threads;
mod trial;
mod tuning;

use anyhow::Result;
use clap::{Parser, Subcommand};
use std::process::ExitCode;

/// Measures move_pages2 beside move_pages.
///
/// A rate counts the 4 KiB pages that were elsewhere before a run and that an untimed move_pages
/// query finds on their target after it. Tables go to stdout and progress to stderr.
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
    Shapes(shapes::Options),
    /// Compare several threads with one, on huge and small pages
    Threads(threads::Options),
    /// Measure how long a reader of the moving pages stalls, at each batch size
    ///
    /// A thread on another CPU reads random pages of the range while the call runs. A stall is
    /// one read that took a page fault, and it lasts as long as that read.
    Stalls(stalls::Options),
    /// Compare mode 3 with mode 2, on small and hugetlb pages
    NoCopy(no_copy::Options),
    /// Measure move_pages alone; works on a stock kernel too
    Baseline(boots::BaselineOptions),
    /// Compare the results of `baseline` from boots of a stock and a patched kernel
    Compare(boots::CompareOptions),
    /// Run one shape with one call and no second thread, for profiles and instruction counts
    Repeat(repeat::Options),
    /// Print the table of a stored result
    Show(report::ShowOptions),
}

fn run(command: Command) -> Result<()> {
    match command {
        Command::Demo(options) => demo::run(&options),
        Command::Shapes(options) => shapes::run(&options),
        Command::Threads(options) => threads::run(&options),
        Command::Stalls(options) => stalls::run(&options),
        Command::NoCopy(options) => no_copy::run(&options),
        Command::Baseline(options) => boots::baseline(&options),
        Command::Compare(options) => boots::compare(&options),
        Command::Repeat(options) => repeat::run(&options),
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
