// SPDX-License-Identifier: MIT OR Apache-2.0
//! Runs each test in a process of its own, and checks what it leaves behind.

use std::fs;
use std::path::Path;
use std::str::FromStr;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use support::call::ADDED_FLAGS;
use support::knob;
use support::process::{Child, Ending};

use crate::rig::build::Build;
use crate::rig::outsider;

/// Only there to end a hang: the slowest test needs a fraction of it on the debug kernel.
const TIMEOUT: Duration = Duration::from_secs(600);
/// How long a killed test may take to die, and the kernel's daemons to put back what they isolated.
const GRACE: Duration = Duration::from_secs(10);

/// What every test must leave as it found it.
const SETTINGS: [&str; 8] = [
    knob::ENABLED,
    knob::NUMA_BALANCING,
    knob::THP,
    knob::THP_64K,
    knob::LRU_GEN,
    knob::KSM_RUN,
    "/proc/sys/vm/nr_hugepages",
    "/sys/kernel/mm/hugepages/hugepages-2048kB/free_hugepages",
];

/// Tests that need the same kind of machine.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Group {
    Core,
    /// Those for the same machine that `make test` has no time for.
    Slow,
    FaultInjection,
    Gigantic,
    GiganticTiers,
    Memoryless,
    ReadWatching,
    Stock,
}

impl FromStr for Group {
    type Err = String;

    fn from_str(name: &str) -> Result<Self, String> {
        match name {
            "core" => Ok(Self::Core),
            "slow" => Ok(Self::Slow),
            "fault-injection" => Ok(Self::FaultInjection),
            "gigantic" => Ok(Self::Gigantic),
            "gigantic-tiers" => Ok(Self::GiganticTiers),
            "memoryless" => Ok(Self::Memoryless),
            "read-watching" => Ok(Self::ReadWatching),
            "stock" => Ok(Self::Stock),
            _ => Err(format!("no group '{name}'")),
        }
    }
}

impl Group {
    /// Says what this machine lacks for the group's tests.
    pub fn check_machine(self) -> Result<(), String> {
        let nodes = |state| knob::read(format!("/sys/devices/system/node/{state}"));
        let tiered = nodes("has_memory") == "0-3" && nodes("has_cpu") == "0-1";
        let has_gigantic_page = |node| {
            let free = format!(
                "/sys/devices/system/node/node{node}/hugepages/hugepages-1048576kB/free_hugepages"
            );
            fs::read_to_string(free).is_ok_and(|pages| pages == "1\n")
        };
        let lacking = match self {
            Self::Core | Self::Slow | Self::FaultInjection | Self::ReadWatching if !tiered => {
                "TOPOLOGY=tiered"
            }
            Self::FaultInjection if !Path::new("/proc/self/fail-nth").exists() => {
                "the debug kernel"
            }
            Self::Gigantic if ![0, 1].into_iter().all(has_gigantic_page) => {
                "one 1 GiB page on each of nodes 0 and 1"
            }
            Self::GiganticTiers if ![1, 2, 3].into_iter().all(has_gigantic_page) => {
                "one 1 GiB page on each of nodes 1 to 3"
            }
            Self::Memoryless if nodes("has_memory") != "0,2-9" => "TOPOLOGY=sparse",
            Self::Stock if Path::new(knob::ENABLED).exists() => "a kernel without move_pages2",
            _ => return Ok(()),
        };
        Err(format!("the chosen tests need {lacking}"))
    }
}

pub struct Test {
    pub name: String,
    pub group: Group,
    /// Starts on CPU 0, and fails by panicking.
    pub body: fn(),
    /// What each of its calls gets on top of its own flags.
    pub flags: i32,
    /// Whether another process makes its calls with `RANGES`.
    pub from_outside: bool,
    /// The one build on which it has anything to check, if not all.
    pub only_on: Option<Build>,
}

/// Runs and reports the tests, and returns whether all passed.
pub fn run_all(tests: &[Test]) -> bool {
    numa::pin_thread(0).expect("CPU 0");
    let _quiet = knob::no_compaction();
    let mut failed = 0;
    for test in tests {
        let start = Instant::now();
        let faults = run(test);
        faults.iter().for_each(|fault| println!("# {fault}"));
        if start.elapsed().as_secs() >= 3 {
            println!("# the next result took {} s", start.elapsed().as_secs());
        }
        println!(
            "{} {}",
            if faults.is_empty() { "ok" } else { "not ok" },
            test.name
        );
        failed += usize::from(!faults.is_empty());
    }
    println!("{} passed, {failed} failed", tests.len() - failed);
    failed == 0
}

fn run(test: &Test) -> Vec<String> {
    let settings = SETTINGS.iter().filter(|path| Path::new(path).exists());
    let settings: Vec<_> = settings.map(|path| (path, knob::setting(path))).collect();
    let mut faults = Vec::from_iter(execute(test).err());
    if !within(GRACE, || knob::isolated_pages() == 0) {
        faults.push(format!("{} pages stay isolated", knob::isolated_pages()));
    }
    for (path, old) in settings {
        let new = knob::setting(path);
        if new != old {
            let restored = if fs::write(path, &old).is_ok() {
                "restored"
            } else {
                "not restored"
            };
            faults.push(format!("{path} went from {old} to {new}; {restored}"));
        }
    }
    faults
}

fn execute(test: &Test) -> Result<(), String> {
    let mut child = Child::fork(|| {
        // SAFETY: `setpgid` touches no memory.
        support::succeed("setpgid", unsafe { libc::setpgid(0, 0) });
        ADDED_FLAGS.store(test.flags, Relaxed);
        if test.from_outside {
            outsider::start();
        }
        (test.body)();
    });
    let ended = within(TIMEOUT, || child.poll().is_some());
    let waits = if ended {
        Vec::new()
    } else {
        wait_channels(child.pid())
    };
    // SAFETY: `kill` touches no memory. The group holds the test and what it started, if anything.
    unsafe { libc::kill(-child.pid(), libc::SIGKILL) };
    if !ended {
        if !within(GRACE, || child.poll().is_some()) {
            // Dropping it would wait for ever.
            std::mem::forget(child);
        }
        return Err(format!("timed out, with its threads in {waits:?}"));
    }
    match child.wait() {
        Ending::Exit(0) => Ok(()),
        ending => Err(format!("the test ended with {ending:?}")),
    }
}

fn wait_channels(pid: libc::pid_t) -> Vec<String> {
    let threads = fs::read_dir(format!("/proc/{pid}/task"))
        .into_iter()
        .flatten()
        .flatten();
    threads
        .filter_map(|thread| fs::read_to_string(thread.path().join("wchan")).ok())
        .collect()
}

/// Polls less and less often, so that a long test has its CPU nearly to itself.
fn within(limit: Duration, mut condition: impl FnMut() -> bool) -> bool {
    let start = Instant::now();
    while !condition() {
        if start.elapsed() > limit {
            return false;
        }
        std::thread::sleep(
            (start.elapsed() / 8).clamp(Duration::from_millis(5), Duration::from_millis(250)),
        );
    }
    true
}
