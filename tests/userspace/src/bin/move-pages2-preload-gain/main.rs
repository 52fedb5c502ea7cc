//! Times libnuma's `move_pages`, `mbind` and `migrate_pages` against the system calls, in pairs.
//!
//! Under `LD_PRELOAD` the ratio is the preload library's gain, and without it the noise. Under
//! QEMU's `-icount shift=0` and with `--alone`, the nanoseconds are instructions.

mod input;
mod run;

use input::{Input, INPUTS};
use move_pages2_numa::{free_hugetlb_pages, pin_thread, take_turns, Machine, PageKind, Spread};
use run::{Rig, Run, CALLS};
use std::{env, io, process::ExitCode};

const USAGE: &str = "\
usage: move-pages2-preload-gain PAGES PAIRS [--alone] [NAME...]
  --alone  no second thread spins
  NAME     only this call or input, as the table names it";

fn main() -> ExitCode {
    let mut words: Vec<String> = env::args().skip(1).collect();
    let alone = words.iter().any(|word| word == "--alone");
    words.retain(|word| word != "--alone");
    let (numbers, names) = words.split_at(words.len().min(2));
    let numbers: Result<Vec<usize>, _> = numbers.iter().map(|text| text.parse()).collect();
    let is_known = |name: &String| {
        CALLS.iter().any(|call| call.0 == name) || INPUTS.iter().any(|input| input.0 == name)
    };
    let (Ok(&[pages @ 2..=0x1000_0000, pairs @ 1..=1000]), true) =
        (numbers.as_deref(), names.iter().all(is_known))
    else {
        eprintln!("{USAGE}");
        return ExitCode::from(2);
    };
    report(pages, pairs as u32, alone, names).map_or_else(
        |error| {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        },
        |()| ExitCode::SUCCESS,
    )
}

/// The rows that are named, or all if none is.
fn chosen<T: Copy>(rows: &[T], name: fn(&T) -> &str, names: &[String]) -> Vec<T> {
    let is_named = |row: &T| names.iter().any(|word| word == name(row));
    let all = !rows.iter().any(is_named);
    rows.iter()
        .copied()
        .filter(|row| all || is_named(row))
        .collect()
}

fn report(pages: usize, pairs: u32, alone: bool, names: &[String]) -> io::Result<()> {
    let machine = Machine::read()?;
    let (nodes, cpus) = (machine.topology.targets(), &machine.topology.allowed_cpus);
    let (&[from, to, ..], &[cpu, second_cpu, ..]) = (&nodes[..], &cpus[..]) else {
        return Err(io::Error::other(
            "this needs 2 NUMA nodes with memory, and 2 CPUs",
        ));
    };
    pin_thread(cpu)?;
    let spinner = (!alone).then_some(second_cpu);
    let rig = Rig {
        pages,
        from,
        to,
        spinner,
    };
    let mut inputs = chosen(&INPUTS, |input| input.0, names);
    if free_hugetlb_pages(from) < pages.div_ceil(512) {
        eprintln!("leaving out hugetlb: raise vm.nr_hugepages");
        inputs.retain(|input| input.1 != Input::Dense(PageKind::Hugetlb));
    }
    println!("{machine}\n{pages} pages, ns a call, median of {pairs} pairs\n");
    println!("call               input        system call     libnuma    gain  quartiles");
    for (call_name, function, in_child) in chosen(&CALLS, |call| call.0, names) {
        for &(input_name, input) in &inputs {
            if !(in_child && input == Input::Shared) {
                let name = format!("{call_name:18} {input_name:12}");
                compare(&name, pairs, |libnuma| {
                    rig.run(function, in_child, input, libnuma)
                })?;
            }
        }
    }
    Ok(())
}

/// Prints a row, after one pair to warm up. `run` takes whether to go through libnuma.
fn compare(name: &str, pairs: u32, run: impl Fn(bool) -> io::Result<Run>) -> io::Result<()> {
    let runs = take_turns(&[false, true], pairs + 1, |&libnuma, _| run(libnuma))?;
    let (real, ours) = (&runs[0][1..], &runs[1][1..]);
    let spread = |runs: &[Run]| Spread::of(&Vec::from_iter(runs.iter().map(|run| run.nanoseconds)));
    let gain = Spread::of_ratios(real, ours, |run| Some(run.nanoseconds));
    let agree = (real.iter().zip(ours)).all(|(real, ours)| real.placed == ours.placed);
    let (Some(old), Some(new), Some(gain), true) = (spread(real), spread(ours), gain, agree) else {
        return Err(io::Error::other(format!(
            "{}: the two calls placed different pages",
            name.trim_end()
        )));
    };
    println!(
        "{name} {:11.0} {:11.0} {:6.3}x  {:.2}-{:.2}",
        old.median, new.median, gain.median, gain.q1, gain.q3
    );
    Ok(())
}
