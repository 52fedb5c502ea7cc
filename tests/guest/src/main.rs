// SPDX-License-Identifier: MIT OR Apache-2.0
//! Tests of system call 462 on real pages. They change the system, so they run only in a guest.

mod cases;
mod rig;
mod runner;

use std::hash::RandomState;
use std::process::ExitCode;

use rig::build::Build;
use runner::{Group, Test};

const USAGE: &str = "\
usage: move-pages2-tests [--list] [--build BUILD] [--group GROUP]... [FILTER]...

Runs, as root in a guest of ci/guest.sh, the tests whose names contain any FILTER.

builds:
  fast             the default; the kernel has CONFIG_PAGEMOVE_FAST_PATHS
  generic          it lacks that option

groups:
  core             the default; needs TOPOLOGY=tiered
  slow             needs TOPOLOGY=tiered
  fault-injection  needs TOPOLOGY=tiered and the debug kernel
  gigantic         needs TOPOLOGY=sockets NODE_MB=4352 APPEND='hugepagesz=1G hugepages=0:1,1:1'
  gigantic-tiers   needs TOPOLOGY=tiered NODE_MB=2048 APPEND='hugepagesz=1G hugepages=1:1,2:1,3:1'
  memoryless       needs TOPOLOGY=sparse
  read-watching    needs TOPOLOGY=tiered and a kernel with UFFD_FEATURE_RWP
  stock            needs a kernel without move_pages2";

#[derive(Default)]
struct Options {
    help: bool,
    list: bool,
    build: Build,
    groups: Vec<Group>,
    filters: Vec<String>,
}

impl Options {
    fn parse(mut arguments: impl Iterator<Item = String>) -> Result<Self, String> {
        let mut options = Self::default();
        while let Some(argument) = arguments.next() {
            match argument.as_str() {
                "--help" | "-h" => options.help = true,
                "--list" => options.list = true,
                "--build" => {
                    options.build = arguments.next().ok_or("--build needs a name")?.parse()?
                }
                "--group" => options
                    .groups
                    .push(arguments.next().ok_or("--group needs a name")?.parse()?),
                other if other.starts_with('-') => return Err(format!("no option {other}")),
                _ => options.filters.push(argument),
            }
        }
        if options.groups.is_empty() {
            options.groups.push(Group::Core);
        }
        Ok(options)
    }

    fn select(&self) -> Result<Vec<Test>, String> {
        let mut tests = cases::all();
        tests.retain(|test| self.groups.contains(&test.group));
        tests.retain(|test| test.only_on.is_none_or(|build| build == self.build));
        if self.filters.is_empty() {
            return Ok(tests);
        }
        for filter in &self.filters {
            if !tests.iter().any(|test| test.name.contains(filter)) {
                return Err(format!(
                    "no test of the chosen groups has '{filter}' in its name"
                ));
            }
        }
        tests.retain(|test| self.filters.iter().any(|filter| test.name.contains(filter)));
        Ok(tests)
    }
}

fn run() -> Result<bool, String> {
    let options = Options::parse(std::env::args().skip(1))?;
    if options.help {
        println!("{USAGE}");
        return Ok(true);
    }
    let tests = options.select()?;
    if options.list {
        tests.iter().for_each(|test| println!("{}", test.name));
        return Ok(true);
    }
    if !support::in_guest() {
        return Err(
            "these tests overwrite disks and settings; run them through ci/guest.sh".into(),
        );
    }
    options
        .groups
        .iter()
        .try_for_each(|group| group.check_machine())?;
    // glibc 2.41 maps a page for its first random bytes, which would fill a test's hole.
    _ = RandomState::new();
    options.build.declare();
    Ok(runner::run_all(&tests))
}

fn main() -> ExitCode {
    match run() {
        Ok(true) => ExitCode::SUCCESS,
        Ok(false) => ExitCode::FAILURE,
        Err(message) => {
            eprintln!("error: {message} (see --help)");
            ExitCode::from(2)
        }
    }
}
