//! Races `move_pages2` against everything else that changes pages. It runs as root in a guest.
//!
//! A supervisor sets the machine up, watches one worker process and checks what that leaves
//! behind. The worker's threads, the actors, all work on one arena whose every word is known.
//! Before that, a crowd of movers contends over a few pages of each kind, and several processes
//! race on a pool of shared memory. All of them make some of their requests as [`ranges`], and a
//! second process moves the worker's pages that way too.
//!
//! With `--exchange`, all three trade their pages between two full [`tiers`].

mod actors;
mod arena;
mod books;
mod crowd;
mod filler;
mod hinting;
mod pool;
mod probe;
mod ranges;
mod request;
mod setup;
mod supervisor;
mod tally;
mod tiers;
mod worker;

use clap::{value_parser, Parser, ValueEnum};
use std::{error::Error, process::ExitCode};

type Outcome<T = ()> = Result<T, Box<dyn Error>>;

/// Races move_pages2 against writers and everything else that changes pages.
///
/// Run it in a guest of ci/guest.sh: it overwrites the scratch disks. It ends when the time and
/// the pages are both reached, and every antagonist has succeeded at least once.
#[derive(Parser)]
#[command(version)]
struct Options {
    /// Decides every actor's choices, though not how the actors interleave
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// Run for at least this long
    #[arg(long, default_value_t = 30)]
    seconds: u64,
    /// Run until move_pages2 has migrated at least this many 4 KiB pages
    #[arg(long, default_value_t = 0)]
    pages: u64,
    /// Run until at least this many of those were small pages
    #[arg(long, default_value_t = 0)]
    small_pages: u64,
    #[arg(long, value_enum, default_value = "plain")]
    settings: Settings,
    /// Keep the last two nodes full, and trade pages between them with EXCHANGE
    #[arg(long)]
    exchange: bool,
    /// The seconds after which one operation counts as hung
    #[arg(long, default_value_t = 300, value_parser = value_parser!(u64).range(1..=86_400))]
    patience: u64,
    /// Cause this fault on purpose, to show that the run then fails
    #[arg(long, value_enum)]
    sabotage: Option<Sabotage>,
}

#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
enum Settings {
    /// No NUMA balancing, THP on request, the classic LRU
    Plain,
    /// NUMA balancing, THP always, the multi-generation LRU
    Distro,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Sabotage {
    /// Count a write without making it
    LostWrite,
    /// Change a byte of a forked child's copy
    Snapshot,
    /// Count a write to a shared pool without making it
    PoolWrite,
    /// The same to a page that a crowd of movers contends over
    CrowdWrite,
    /// Clear the soft-dirty bits of written pages
    SoftDirty,
    /// Take a read for one version older than it is
    StaleRead,
    /// Leave a page out of the counts of a crowd's range
    Undercount,
    /// Add a page to the counts of a range that another process has moved
    Overcount,
    /// Change a byte of a process that is being moved, and is about to end
    TargetWrite,
    /// Keep memory after the run
    Leak,
    /// Leave memory charged to the worker's cgroup
    Charge,
    /// Allocate memory between the census of a node and the reading of its counters
    Miscount,
    /// Leave room on the nodes that --exchange should fill
    Room,
    /// Let an actor sleep for ever
    Hang,
}

impl Options {
    /// Whether only the checks after the run are of interest.
    fn sabotages_aftermath(&self) -> bool {
        use Sabotage::*;
        matches!(self.sabotage, Some(Leak | Charge | Miscount))
    }

    fn is_soak(&self) -> bool {
        self.pages > 0 || self.small_pages > 0
    }
}

fn main() -> ExitCode {
    let options = Options::parse();
    match supervisor::run(&options) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error} (seed {})", options.seed);
            ExitCode::FAILURE
        }
    }
}
