// SPDX-License-Identifier: MIT OR Apache-2.0
//! The counters that show whether the kernel has tried to make room.

use std::collections::BTreeMap;

use support::knob;

/// The starts of the names in `/proc/vmstat` that count work of the allocating task, and splits.
/// Each is exact at once.
const DIRECT: [&str; 4] = [
    "allocstall_",
    "compact_stall",
    "thp_split_page",
    "thp_migration_split",
];
/// The same for what the kernel's daemons do, and what either scans and evicts.
const BACKGROUND: [&str; 8] = [
    "pageoutrun",
    "pgscan_",
    "pgsteal_",
    "pgdemote_",
    "pswpout",
    "compact_daemon_",
    "compact_migrate_scanned",
    "compact_isolated",
];

#[derive(Debug, PartialEq, Eq)]
pub struct Pressure(BTreeMap<String, u64>);

impl Pressure {
    /// What a call does itself. No daemon that an earlier test woke can change these.
    pub fn direct() -> Self {
        Self::read(&DIRECT)
    }

    pub fn all() -> Self {
        // On Linux 7, a CPU keeps its part of the scans and evictions to itself for up to a second.
        knob::write("/proc/sys/vm/stat_refresh", 1);
        Self::read(&[&DIRECT[..], &BACKGROUND].concat())
    }

    fn read(starts: &[&str]) -> Self {
        let text = knob::read("/proc/vmstat");
        let counters = text.lines().filter_map(|line| line.split_once(' '));
        let chosen = counters.filter(|(name, _)| starts.iter().any(|each| name.starts_with(each)));
        let counters =
            BTreeMap::from_iter(chosen.map(|(name, n)| (name.to_owned(), n.parse().unwrap())));
        for start in starts {
            let known = counters.keys().any(|name| name.starts_with(start));
            assert!(known, "this kernel has no counter {start}");
        }
        Self(counters)
    }

    /// The counters that have grown since `earlier`, and by how much.
    pub fn since(&self, earlier: &Self) -> BTreeMap<&str, u64> {
        let growth = self.0.iter();
        let growth = growth.map(|(name, count)| (&name[..], count - earlier.0[name]));
        growth.filter(|&(_, by)| by > 0).collect()
    }
}
