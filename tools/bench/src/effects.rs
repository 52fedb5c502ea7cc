//! What a run did to the machine, by the kernel's own counters.

use crate::trial::{median, Sample};
use anyhow::Result;
use move_pages2_numa::{setting, PageKind};
use serde::{Deserialize, Serialize};
use std::fs;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Effects {
    /// The 4 KiB pages that were migrated. One that waits on a third node counts twice.
    pub copied: u64,
    /// How often reclaim or compaction began, in the caller or in `kswapd`.
    pub reclaims: u64,
    /// The pages that reclaim took.
    pub evicted: u64,
    pub swapped: u64,
    /// The large folios that were split.
    pub split: u64,
}

impl Effects {
    /// The totals since boot. Splits are those of folios of 2 MiB and of `kind`.
    pub fn now(kind: PageKind) -> Result<Self> {
        let vmstat = fs::read_to_string("/proc/vmstat")?;
        let sum = |names: &[&str]| -> u64 {
            let lines = vmstat.lines().filter_map(|line| line.split_once(' '));
            lines
                .filter(|(found, _)| names.iter().any(|name| stands_for(name, found)))
                .filter_map(|(_, count)| count.parse::<u64>().ok())
                .sum()
        };
        let smaller_splits = match kind {
            PageKind::Thp64k => setting(kind.setting().replace("enabled", "stats/split")),
            _ => String::new(),
        };
        Ok(Self {
            copied: sum(&["pgmigrate_success"]),
            reclaims: sum(&["allocstall_", "compact_stall", "pageoutrun"]),
            evicted: sum(&["pgsteal_anon", "pgsteal_file"]),
            swapped: sum(&["pswpout", "zswpout"]),
            split: sum(&["thp_split_page"]) + smaller_splits.parse().unwrap_or(0),
        })
    }

    pub fn since(self, earlier: Self) -> Self {
        Self {
            copied: self.copied - earlier.copied,
            reclaims: self.reclaims - earlier.reclaims,
            evicted: self.evicted - earlier.evicted,
            swapped: self.swapped - earlier.swapped,
            split: self.split - earlier.split,
        }
    }
}

/// A name that ends in `_` stands for the counters of all zones.
fn stands_for(name: &str, counter: &str) -> bool {
    counter == name || name.ends_with('_') && counter.starts_with(name)
}

/// What went wrong in all of the runs together, in words.
pub fn harm(samples: &[Sample]) -> String {
    let effects = || samples.iter().filter_map(|sample| sample.effects);
    let total = |count: fn(Effects) -> u64| effects().map(count).sum::<u64>();
    format!(
        "{} left behind, {} reclaims, {} evicted, {} swapped, {} split",
        samples.iter().map(|sample| sample.missed).sum::<usize>(),
        total(|effects| effects.reclaims),
        total(|effects| effects.evicted),
        total(|effects| effects.swapped),
        total(|effects| effects.split),
    )
}

/// The median number of copies for each page that arrived.
pub fn copies(samples: &[Sample]) -> f64 {
    median(samples, |sample| {
        let copied = sample.effects.map(|effects| effects.copied as f64);
        copied.unwrap_or(f64::NAN) / sample.placed as f64
    })
}
