//! Tests of `move-pages2 where` and `move`, in a guest of the `tiered` topology: see
//! `ci/suites/52-cli.sh`. Every figure is checked against where `move_pages(2)` finds the pages.

mod cases;
mod cli;
mod holder;
mod service;

use move_pages2_test_support::{in_guest, succeed};
use std::{env, panic, process::ExitCode};

const MIB: u64 = 1 << 20;

/// A name, and a test that is told which call must do the work on this kernel.
type Test = (&'static str, fn(&str));

/// Lists tests under their functions' names.
macro_rules! tests {
    ($($test:ident),* $(,)?) => { &[$((stringify!($test), $test)),*] };
}
use tests;

fn main() -> ExitCode {
    let arguments = Vec::from_iter(env::args().skip(1));
    let (kernel, call) = match arguments.first().map(String::as_str) {
        Some("hold") => return holder::serve(),
        Some(kernel @ "patched") => (kernel, "move_pages2"),
        Some(kernel @ ("stock" | "off")) => (kernel, "move_pages"),
        _ => return usage(),
    };
    let group = |name: &String| cases::GROUPS.iter().find(|group| group.0 == name);
    let groups: Option<Vec<_>> = arguments[1..].iter().map(group).collect();
    let Some(groups) = groups.filter(|groups| !groups.is_empty()) else {
        return usage();
    };
    assert!(in_guest(), "run this in a guest");
    cli::install();
    // The services run this program too. With all of its pages mapped here, those are shared, and
    // so no test leaves any of them on the nodes that the next one counts.
    // SAFETY: Locking changes no byte.
    succeed("mlockall", unsafe { libc::mlockall(libc::MCL_CURRENT) });
    let mut code = ExitCode::SUCCESS;
    for (group, tests) in groups {
        for (name, test) in *tests {
            if panic::catch_unwind(|| test(call)).is_err() {
                print!("not ");
                code = ExitCode::FAILURE;
            }
            println!("ok cli {group} ({kernel}): {}", name.replace('_', " "));
        }
    }
    code
}

fn usage() -> ExitCode {
    let groups = Vec::from_iter(cases::GROUPS.iter().map(|group| group.0));
    eprintln!("usage: move-pages2-cli-tests patched|stock|off GROUP...");
    eprintln!("  GROUP  {}", groups.join(", "));
    ExitCode::from(2)
}
