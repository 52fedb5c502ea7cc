//! Runs one group of tests in a guest of the `tiered` topology: see `ci/suites/5*.sh`.

mod bind;
mod exchange;
mod filter;
mod fixture;
mod flags;
mod folios;
mod holder;
mod migrate;
mod mover;
mod no_copy;
mod other_kernels;
mod preload;
mod preload_exchange;
mod preload_remote;
mod processes;
mod ranges;
mod ring;
mod room;
mod seccomp;
mod tiers;
mod trace;

use move_pages2::Path;
use std::{env, panic, process::ExitCode};

/// A name, and a test that is told which call must do the work on this kernel.
type Test = (&'static str, fn(Path));

/// Lists tests under their functions' names.
macro_rules! tests {
    ($($test:ident),* $(,)?) => { &[$((stringify!($test), $test)),*] };
}
use tests;

fn main() -> ExitCode {
    let arguments: Vec<String> = env::args().skip(1).collect();
    let (kernel, path) = match arguments.first().map(String::as_str) {
        Some(kernel @ "patched") => (kernel, Path::MovePages2),
        Some(kernel @ ("stock" | "off")) => (kernel, Path::Fallback),
        Some("filtered") if arguments.len() > 1 => filter::execute(&arguments[1..]),
        _ => return usage(),
    };
    let (group, tests) = match arguments.get(1).map(String::as_str) {
        Some(group @ "crate") => (group, mover::TESTS),
        Some(group @ "ranges") => (group, ranges::TESTS),
        Some(group @ "gigantic-ranges") => (group, ranges::GIGANTIC_TESTS),
        Some(group @ "processes") => (group, processes::TESTS),
        Some(group @ "without-scan") => (group, processes::WITHOUT_SCAN_TESTS),
        Some(group @ "flags") => (group, flags::TESTS),
        Some(group @ "exchange") => (group, exchange::TESTS),
        Some(group @ "full-nodes") => (group, exchange::FULL_NODE_TESTS),
        Some(group @ "room") => (group, room::TESTS),
        Some(group @ "preload-exchange") => (group, preload_exchange::TESTS),
        Some(group @ "other-kernels") => (group, other_kernels::TESTS),
        Some(group @ "mbind") => (group, bind::TESTS),
        Some(group @ "migrate") => (group, migrate::TESTS),
        Some(group @ "preload-remote") => (group, preload_remote::TESTS),
        Some(group @ "folios") => (group, folios::TESTS),
        Some(group @ "seccomp") => (group, seccomp::TESTS),
        Some(group @ "no-copy") => (group, no_copy::TESTS),
        Some(group @ "gigantic") => (group, no_copy::GIGANTIC_TESTS),
        Some(group @ "preload") => (group, preload::TESTS),
        Some(group @ ("async" | "sync-light")) => (group, preload::COUNT_TESTS),
        Some(group @ "settings") => (group, preload::SETTINGS_TESTS),
        _ => return usage(),
    };
    let mut code = ExitCode::SUCCESS;
    for (name, test) in tests {
        if panic::catch_unwind(|| test(path)).is_err() {
            print!("not ");
            code = ExitCode::FAILURE;
        }
        println!("ok {group} ({kernel}): {}", name.replace('_', " "));
    }
    code
}

fn usage() -> ExitCode {
    eprintln!("usage: move-pages2-userspace-tests KERNEL GROUP");
    eprintln!("       move-pages2-userspace-tests filtered PROGRAM...");
    eprintln!("  KERNEL  patched, stock or off");
    eprintln!("  GROUP   crate, flags, exchange, full-nodes, other-kernels, folios, seccomp, no-copy, gigantic, room,");
    eprintln!("          ranges, gigantic-ranges, processes, without-scan,");
    eprintln!("          preload, preload-exchange, preload-remote, mbind, migrate, async, sync-light or settings");
    ExitCode::from(2)
}
