// SPDX-License-Identifier: MIT OR Apache-2.0
//! Settings and figures in procfs, sysfs and their like.

use std::fmt::Display;
use std::fs;
use std::path::{Path, PathBuf};

/// Switches `move_pages2` on and off.
pub const ENABLED: &str = "/proc/sys/vm/move_pages2_enabled";
/// Automatic NUMA balancing: 0 or 1.
pub const NUMA_BALANCING: &str = "/proc/sys/kernel/numa_balancing";
/// Transparent huge pages: `always`, `madvise` or `never`.
pub const THP: &str = "/sys/kernel/mm/transparent_hugepage/enabled";
/// Transparent 64 KiB pages: the same values, or `inherit`.
pub const THP_64K: &str = "/sys/kernel/mm/transparent_hugepage/hugepages-64kB/enabled";
/// Transparent huge pages in tmpfs: `always` or `never`, among others.
pub const THP_SHMEM: &str = "/sys/kernel/mm/transparent_hugepage/shmem_enabled";
/// The multi-generation LRU: `y` or `n`.
pub const LRU_GEN: &str = "/sys/kernel/mm/lru_gen/enabled";
/// Same-page merging: 0 stops, 1 runs, 2 unmerges.
pub const KSM_RUN: &str = "/sys/kernel/mm/ksm/run";

/// A changed setting, which gets its old value back when dropped.
#[must_use = "dropping the knob restores the setting"]
pub struct Knob {
    path: PathBuf,
    old: String,
}

impl Knob {
    /// Writes `value` to the setting at `path`.
    #[track_caller]
    pub fn set(path: impl AsRef<Path>, value: impl Display) -> Self {
        let path = path.as_ref().to_owned();
        let old = setting(&path);
        write(&path, value);
        Self { path, old }
    }
}

impl Drop for Knob {
    fn drop(&mut self) {
        let what = format!("restore {}", self.path.display());
        crate::report_undo(what, fs::write(&self.path, &self.old));
    }
}

/// Applies `no-compaction.conf`, which the shell suites give their guests as kernel parameters.
pub fn no_compaction() -> Vec<Knob> {
    let lines = include_str!("../no-compaction.conf").lines();
    lines
        .filter(|line| !line.starts_with('#'))
        .map(|line| line.split_once('=').expect("NAME=VALUE"))
        .map(|(name, value)| Knob::set(format!("/proc/sys/{}", name.replace('.', "/")), value))
        .collect()
}

/// Reads a file, without the final newline.
#[track_caller]
pub fn read(path: impl AsRef<Path>) -> String {
    match fs::read_to_string(&path) {
        Ok(text) => text.trim_end().to_owned(),
        Err(error) => panic!("can't read {}: {error}", path.as_ref().display()),
    }
}

/// Reads a setting in the form in which it is written: of `a [b] c`, that is `b`.
#[track_caller]
pub fn setting(path: impl AsRef<Path>) -> String {
    let text = read(path);
    text.split(['[', ']']).nth(1).unwrap_or(&text).to_owned()
}

/// Reads a file that holds one number.
#[track_caller]
pub fn number(path: impl AsRef<Path>) -> u64 {
    read(path).parse().expect("a number")
}

/// Reads the number that follows the word `name` in a file such as `/proc/meminfo`.
#[track_caller]
pub fn field(path: impl AsRef<Path>, name: &str) -> u64 {
    let text = read(&path);
    let mut words = text
        .split_whitespace()
        .skip_while(|word| word.trim_end_matches(':') != name);
    match words.nth(1).map(str::parse) {
        Some(Ok(value)) => value,
        _ => panic!("no figure for {name} in {}", path.as_ref().display()),
    }
}

/// Writes a value that needs no restoring.
#[track_caller]
pub fn write(path: impl AsRef<Path>, value: impl Display) {
    if let Err(error) = fs::write(&path, value.to_string()) {
        panic!(
            "can't write {value} to {}: {error}",
            path.as_ref().display()
        );
    }
}

/// Reads a counter of `/proc/vmstat`, with every CPU's share folded in.
pub fn vmstat(name: &str) -> u64 {
    write("/proc/sys/vm/stat_refresh", 1);
    field("/proc/vmstat", name)
}

/// How many pages are off the LRU lists for migration or reclaim.
pub fn isolated_pages() -> u64 {
    vmstat("nr_isolated_anon") + field("/proc/vmstat", "nr_isolated_file")
}

/// How many free pages of `node` wait in the CPUs' own lists, where `MemFree` doesn't count them.
pub fn pages_on_cpu_lists(node: i32) -> u64 {
    let zones = read("/proc/zoneinfo");
    let zones = zones.split("Node ");
    zones
        .filter(|zone| zone.starts_with(&format!("{node},")))
        .flat_map(str::lines)
        .filter_map(|line| line.trim().strip_prefix("count:"))
        .map(|count| count.trim().parse::<u64>().expect("a number"))
        .sum()
}
