//! Compares `move_pages2` with one `move_pages` call for each entry. It runs as root in a guest.
//!
//! A seed decides an address space and a request. The space is built twice, once for each call,
//! and the statuses and the final location of every page must agree. A second request divides a
//! third copy among the nodes. Both must report the truth, and copy nothing more than twice.
//!
//! The [`aimed`] cases have no such reference, and are held against the rules alone.
//!
//! The [`ranges`] cases are compared with the arrays that they stand for.
//!
//! With `--exchange`, all three kinds of case trade between two full [`tiers`].

mod aimed;
mod compare;
mod coverage;
mod ranges;
mod request;
mod send;
mod space;
mod tiers;
mod trade;
mod truth;

use aimed::Aimed;
use clap::{value_parser, Parser, ValueEnum};
use compare::{Case, Compared};
use move_pages2_numa::{pin_thread, preflight, Machine};
use move_pages2_test_support::disk::{Ext4, Swap, DISK, SLOW_DISK};
use move_pages2_test_support::knob::{self, Knob};
use move_pages2_test_support::{cgroup::Cgroup, in_guest};
use ranges::Ranged;
use send::Sabotage;
use std::{error::Error, process::ExitCode};
use tiers::Tiers;
use trade::Traded;

/// Compares move_pages2 with one move_pages call for each entry, on random address spaces.
///
/// Run it in a guest of ci/guest.sh: it overwrites the scratch disks.
#[derive(Parser)]
#[command(version)]
struct Options {
    /// The kind of cases
    #[arg(long, value_enum, default_value = "compared")]
    family: FamilyName,
    /// The first case's seed; each further case adds 1
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// The number of cases. From 50 on, or 200 if aimed, they must also cover all that their family is meant to
    #[arg(long, default_value_t = 100, value_parser = value_parser!(u64).range(1..))]
    cases: u64,
    /// Make every call with EXCHANGE, while the last two nodes are full. move_pages gets room
    #[arg(long)]
    exchange: bool,
    /// Report a case that fails, and go on with the next
    #[arg(long)]
    keep_going: bool,
    /// Commit a fault after move_pages2, to show that the checks then fail
    #[arg(long, value_name = "FAULT", num_args = 0..=1, default_missing_value = "misplace")]
    sabotage: Option<Sabotage>,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum FamilyName {
    /// Any kind of memory in any state, compared with move_pages
    Compared,
    /// The ends of rounds, aliases, folios with holes, and references that end in mid-call
    Aimed,
    /// The same memory and requests, with a full node among the targets
    Full,
    /// Ranges over the memory of the compared cases, from the process itself and from another
    Ranges,
}

trait Family {
    fn run(&mut self, seed: u64) -> Result<(), String>;
    /// What the cases so far have met, and what they should have met and didn't.
    fn coverage(&self) -> (String, Vec<String>);
    fn tiers(&self) -> Option<&Tiers> {
        None
    }
}

/// So many cases between full tiers must have traded.
const CASES_FOR_A_TRADE: u64 = 10;

type Outcome = Result<(), Box<dyn Error>>;

impl Options {
    fn cases_for_coverage(&self) -> u64 {
        match self.family {
            FamilyName::Aimed => 200,
            FamilyName::Ranges if self.exchange => CASES_FOR_A_TRADE,
            _ => 50,
        }
    }
}

fn run_cases(options: &Options, mut family: impl Family) -> Outcome {
    let name = options.family.to_possible_value().expect("a name");
    let mut failed = 0;
    for done in 0..options.cases {
        if done > 0 && done % 25 == 0 {
            eprintln!("{done} of {} cases", options.cases);
        }
        let seed = options.seed.wrapping_add(done);
        if let Err(error) = family.run(seed) {
            let name = name.get_name();
            let flag = if options.exchange { " --exchange" } else { "" };
            let error =
                format!("{error}\nrepeat it with --family {name}{flag} --seed {seed} --cases 1");
            if !options.keep_going {
                return Err(error.into());
            }
            println!("failed: {error}");
            failed += 1;
        }
    }
    let (met, mut gaps) = family.coverage();
    println!("{met}");
    if options.cases < options.cases_for_coverage() {
        gaps.clear();
    }
    if let Some(tiers) = family.tiers() {
        println!("{tiers}");
        gaps.extend(tiers.gaps().filter(|_| options.cases >= CASES_FOR_A_TRADE));
    }
    if failed > 0 {
        return Err(format!("{failed} of {} cases failed", options.cases).into());
    }
    if !gaps.is_empty() {
        return Err(format!("no case covered: {}", gaps.join("; ")).into());
    }
    println!("{} cases agree", options.cases);
    Ok(())
}

fn run(options: &Options) -> Outcome {
    let ranges = options.family == FamilyName::Ranges;
    if options.sabotage.is_some_and(|fault| !fault.suits(ranges)) {
        return Err("that sabotage is for another family".into());
    }
    let topology = preflight(2)?;
    if !in_guest() {
        return Err(
            "this overwrites disks and changes settings, so it runs only in a guest of ci/guest.sh"
                .into(),
        );
    }
    println!("{}", Machine::read()?);
    // Nothing else may move, lock or merge pages, and both builds must come out alike.
    let _uncompacted = knob::no_compaction();
    let _quiet = [
        Knob::set(knob::NUMA_BALANCING, 0),
        Knob::set(knob::THP, "madvise"),
    ];
    let nodes: &Vec<_> = &topology
        .targets()
        .into_iter()
        .map(|node| node as i32)
        .collect();
    let (cpus, sabotage) = (&topology.allowed_cpus, options.sabotage);
    pin_thread(cpus[0])?;

    if matches!(options.family, FamilyName::Aimed | FamilyName::Full) {
        let full_nodes = match (options.family, options.exchange) {
            (FamilyName::Full, true) => return Err("--family full takes no --exchange".into()),
            (FamilyName::Full, false) => 1,
            (_, true) => 2,
            (_, false) => 0,
        };
        return run_cases(options, Aimed::new(nodes, cpus, sabotage, full_nodes)?);
    }
    let _swap = Swap::on(SLOW_DISK, 64);
    let disk = &Ext4::on(DISK, 64);
    let cgroup = &Cgroup::new("differential");
    cgroup.enter();
    // Entering a cpuset may widen the affinity again.
    pin_thread(cpus[0])?;
    let case = Case {
        nodes,
        disk,
        cgroup,
        sabotage,
    };
    match options.exchange {
        trades if ranges => run_cases(options, Ranged::new(case, trades)?),
        true => run_cases(options, Traded::new(case)?),
        false => run_cases(options, Compared::new(case)),
    }
}

fn main() -> ExitCode {
    match run(&Options::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        }
    }
}
