//! Times libnuma's `numa_move_pages` against the `move_pages` system call, in pairs.
//!
//! Under `LD_PRELOAD` the ratio is the preload library's gain, and without it the noise.

use libc::{c_int, c_void};
use move_pages2::raw::{self, MPOL_MF_MOVE};
use move_pages2_numa::{
    preflight, take_turns, timed, with_spinner, Departure, Machine, Mapping, PageKind, Spread,
    PAGE_SIZE,
};
use move_pages2_userspace_tests::numa_move_pages;
use std::{env, io, process::ExitCode};

/// A name, the entries in a call, and whether a random half is already on the target.
const SHAPES: [(&str, usize, bool); 5] = [
    ("bulk", usize::MAX, false),
    ("call64", 64, false),
    ("call8", 8, false),
    ("call1", 1, false),
    ("half_placed", usize::MAX, true),
];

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
    println!("shape        move_pages/s   libnuma/s    gain  quartiles");
    for (name, per_call, half) in SHAPES {
        let rates = take_turns(&[false, true], pairs, |&libnuma, _| {
            let memory = Mapping::on_node(pages * PAGE_SIZE, PageKind::Small, nodes[0])?;
            rate(&memory, nodes[1] as c_int, per_call, half, libnuma)
        })?;
        let gain = Spread::of_ratios(&rates[1], &rates[0], |&rate| Some(rate));
        let (Some(old), Some(new), Some(gain)) =
            (Spread::of(&rates[0]), Spread::of(&rates[1]), gain)
        else {
            return Err(io::Error::other("no page reached its target"));
        };
        println!(
            "{name:12} {:12.0} {:11.0} {:6.2}x  {:.2}-{:.2}",
            old.median, new.median, gain.median, gain.q1, gain.q3
        );
    }
    Ok(())
}

/// Pages a second that were elsewhere before and are found on `target` afterwards.
fn rate(
    memory: &Mapping,
    target: c_int,
    per_call: usize,
    half: bool,
    libnuma: bool,
) -> io::Result<f64> {
    let pages = memory.pages();
    let (nodes, mut status) = (vec![target; pages.len()], vec![0; pages.len()]);
    let mut call = |pages: &[*mut c_void], libnuma| {
        let (count, pages, nodes, status) = (
            pages.len() as _,
            pages.as_ptr(),
            nodes.as_ptr(),
            status.as_mut_ptr(),
        );
        // SAFETY: `status` has room for every page of the mapping.
        let failed = unsafe {
            match libnuma {
                true => numa_move_pages(0, count, pages, nodes, status, MPOL_MF_MOVE) < 0,
                false => raw::move_pages(0, count, pages, nodes, status, MPOL_MF_MOVE) < 0,
            }
        };
        if failed {
            Err(io::Error::last_os_error())
        } else {
            Ok(())
        }
    };
    if half {
        let mut coin = fastrand::Rng::with_seed(1);
        let early: Vec<_> = pages.iter().copied().filter(|_| coin.bool()).collect();
        call(&early, false)?;
    }
    let departure = Departure::of(&pages)?;
    let (result, time) = timed(|| {
        pages
            .chunks(per_call)
            .try_for_each(|pages| call(pages, libnuma))
    });
    result?;
    Ok(departure.arrivals(|_| target)?.placed as f64 / time.as_secs_f64())
}
