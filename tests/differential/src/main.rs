//! Compares `move_pages2` with one `move_pages` call for each entry. It runs as root in a guest.
//!
//! A seed decides an address space and a request. The space is built twice, once for each call,
//! and the statuses and the final location of every page must agree. A second request divides a
//! third copy among the nodes. Both must report the truth, and copy nothing more than twice.

mod compare;
mod coverage;
mod request;
mod space;
mod truth;

use clap::{value_parser, Parser};
use compare::{Case, Sabotage};
use coverage::Coverage;
use move_pages2_numa::{pin_thread, preflight, Machine};
use move_pages2_test_support::disk::{Ext4, Swap, DISK, SLOW_DISK};
use move_pages2_test_support::knob::{self, Knob};
use move_pages2_test_support::{cgroup::Cgroup, hugetlb::Pool};
use std::{error::Error, process::ExitCode};

/// Compares move_pages2 with one move_pages call for each entry, on random address spaces.
///
/// Run it in a guest of ci/guest.sh: it overwrites the scratch disks.
#[derive(Parser)]
#[command(version)]
struct Options {
    /// The first case's seed; each further case adds 1
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// The number of cases. From 50 on, they must also cover every status and kind of memory
    #[arg(long, default_value_t = 100, value_parser = value_parser!(u64).range(1..))]
    cases: u64,
    /// Commit a fault after move_pages2, to show that the checks then fail
    #[arg(long, value_name = "FAULT", num_args = 0..=1, default_missing_value = "misplace")]
    sabotage: Option<Sabotage>,
}

const CASES_FOR_COVERAGE: u64 = 50;

fn run(options: &Options) -> Result<(), Box<dyn Error>> {
    let topology = preflight(2)?;
    // This refuses to run outside a guest, before any setting is touched.
    let _swap = Swap::on(SLOW_DISK, 64);
    let disk = &Ext4::on(DISK, 64);
    println!("{}", Machine::read()?);
    // Nothing else may move, lock or merge pages, and both builds must come out alike.
    let _uncompacted = knob::no_compaction();
    let _quiet = [
        Knob::set(knob::NUMA_BALANCING, 0),
        Knob::set(knob::THP, "madvise"),
        Knob::set(knob::THP_64K, "madvise"),
    ];
    let nodes: &Vec<_> = &topology
        .targets()
        .into_iter()
        .map(|node| node as i32)
        .collect();
    let _pools: Vec<_> = nodes
        .iter()
        .map(|&node| Pool::new(node, space::MOST_HUGETLB))
        .collect();
    let cgroup = &Cgroup::new("differential");
    cgroup.enter();
    pin_thread(topology.allowed_cpus[0])?;

    let mut coverage = Coverage::default();
    for done in 0..options.cases {
        if done > 0 && done % 25 == 0 {
            eprintln!("{done} of {} cases", options.cases);
        }
        let seed = options.seed.wrapping_add(done);
        let case = Case {
            seed,
            nodes,
            disk,
            cgroup,
            sabotage: options.sabotage,
        };
        case.run(&mut coverage)
            .map_err(|error| format!("{error}\nrepeat it with --seed {seed} --cases 1"))?;
    }
    println!("{coverage}");
    let gaps = coverage.gaps(nodes);
    if options.cases >= CASES_FOR_COVERAGE && !gaps.is_empty() {
        return Err(format!("no case covered: {}", gaps.join(", ")).into());
    }
    println!("{} cases agree", options.cases);
    Ok(())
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
