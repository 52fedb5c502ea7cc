//! Times libnuma's `numa_move_pages` and `mbind` against the system calls, in pairs.
//!
//! Under `LD_PRELOAD` the ratio is the preload library's gain, and without it the noise.

mod listed;
mod ranges;

use libc::c_int;
use move_pages2_numa::{
    preflight, take_turns, with_spinner, Machine, Mapping, PageKind, Spread, PAGE_SIZE,
};
use std::{env, io, process::ExitCode};

fn main() -> ExitCode {
    let numbers: Result<Vec<usize>, _> = env::args().skip(1).map(|text| text.parse()).collect();
    let Ok(&[pages @ 2..=0x1000_0000, pairs @ 1..=1000]) = numbers.as_deref() else {
        eprintln!("usage: move-pages2-preload-gain PAGES PAIRS");
        return ExitCode::from(2);
    };
    let result = with_spinner(None, || report(pages, pairs as u32));
    result.map_or_else(
        |error| {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        },
        |()| ExitCode::SUCCESS,
    )
}

fn report(pages: usize, pairs: u32) -> io::Result<()> {
    let nodes = preflight(2)?.targets();
    println!(
        "{}\n{pages} pages, median of {pairs} pairs\n",
        Machine::read()?
    );
    println!("shape          the call/s   libnuma/s    gain  quartiles");
    for (name, per_call, half) in listed::SHAPES {
        compare(name, pairs, |libnuma| {
            let memory = Mapping::on_node(pages * PAGE_SIZE, PageKind::Small, nodes[0])?;
            listed::rate(&memory, nodes[1] as c_int, per_call, half, libnuma)
        })?;
    }
    for (name, shape) in ranges::SHAPES {
        compare(name, pairs, |libnuma| {
            shape.rate(pages, nodes[0], nodes[1], libnuma)
        })?;
    }
    Ok(())
}

/// Prints a row. `rate` takes whether to go through libnuma.
fn compare(name: &str, pairs: u32, rate: impl Fn(bool) -> io::Result<f64>) -> io::Result<()> {
    let rates = take_turns(&[false, true], pairs, |&libnuma, _| rate(libnuma))?;
    let gain = Spread::of_ratios(&rates[1], &rates[0], |&rate| Some(rate));
    let (Some(old), Some(new), Some(gain)) = (Spread::of(&rates[0]), Spread::of(&rates[1]), gain)
    else {
        return Err(io::Error::other("no page reached its target"));
    };
    println!(
        "{name:14} {:10.0} {:11.0} {:6.2}x  {:.2}-{:.2}",
        old.median, new.median, gain.median, gain.q1, gain.q3
    );
    Ok(())
}
