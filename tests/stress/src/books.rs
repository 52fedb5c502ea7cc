//! Holds the kernel's accounts against what is really there, once the run's processes are gone.

use crate::probe::{KPF_ANON, KPF_COMPOUND_TAIL, KPF_HUGE, KPF_LRU, KPF_MMAP, KPF_SLAB};
use move_pages2_test_support::{cgroup::Cgroup, hugetlb, knob, PAGE};
use std::collections::BTreeMap;
use std::fs::{self, File};
use std::{ops::Range, os::unix::fs::FileExt};

/// What the supervisor's own pages may change between a counter and the census.
const SLACK_PAGES: i64 = 16;
/// Each CPU charges 64 pages at a time.
const SLACK_BYTES: u64 = 1 << 20;
const LRU_LISTS: [&str; 5] = [
    "inactive_anon",
    "active_anon",
    "inactive_file",
    "active_file",
    "unevictable",
];

/// The kernel's count of anonymous folios of a size, from Linux 6.12 on.
///
/// That of 2 MiB also rises for good with each hugetlb page that migrates, under `move_pages` too.
/// So only the crowds check it.
pub fn anonymous_folios(bytes: usize) -> Option<u64> {
    let path = knob::THP_64K.replace("64kB/enabled", &format!("{}kB/stats/nr_anon", bytes >> 10));
    fs::exists(&path)
        .expect("sysfs")
        .then(|| knob::number(&path))
}

/// The frames that the zones of `node` span.
fn frames_of(node: i32) -> Range<u64> {
    let text = knob::read("/proc/zoneinfo");
    let zones = text.split("Node ");
    let zones = zones.filter(|zone| zone.starts_with(&format!("{node},")));
    let spans = zones.filter_map(|zone| {
        let number = |label| {
            zone.split_once(label)?
                .1
                .split_whitespace()
                .next()?
                .parse::<u64>()
                .ok()
        };
        let first = number("start_pfn:")?;
        Some(first..first + number("spanned")?)
    });
    let hull = |all: Range<u64>, one: Range<u64>| all.start.min(one.start)..all.end.max(one.end);
    spans.reduce(hull).expect("a zone")
}

/// What the frames of a node hold, apart from hugetlb pages.
#[derive(Default)]
struct Census {
    anonymous: i64,
    mapped_file: i64,
    on_lru: i64,
    /// By their size in base pages.
    anonymous_folios: BTreeMap<usize, i64>,
}

impl Census {
    /// It takes a little at a time, since its own memory is counted too.
    fn of(frames: &Range<u64>) -> Self {
        const STEP: u64 = 1024;
        let (mut census, file) = (
            Self::default(),
            File::open("/proc/kpageflags").expect("kpageflags"),
        );
        for first in (frames.start / STEP * STEP..frames.end).step_by(STEP as usize) {
            // The last frames may be missing, and then read as unused.
            let mut bytes = [[0; 8]; STEP as usize];
            file.read_at(bytes.as_flattened_mut(), first * 8)
                .expect("kpageflags");
            let own =
                frames.start.saturating_sub(first) as usize..STEP.min(frames.end - first) as usize;
            census.add(&bytes.map(u64::from_ne_bytes)[own]);
        }
        census
    }

    fn add(&mut self, flags: &[u64]) {
        let folios = flags.chunk_by(|_, next| next & KPF_COMPOUND_TAIL != 0);
        // A slab can look anonymous.
        for folio in folios.filter(|folio| folio[0] & (KPF_HUGE | KPF_SLAB) == 0) {
            let mapped = folio.iter().filter(|&flags| flags & KPF_MMAP != 0).count() as i64;
            if folio[0] & KPF_ANON != 0 {
                self.anonymous += mapped;
                *self.anonymous_folios.entry(folio.len()).or_default() += 1;
            } else {
                self.mapped_file += mapped;
            }
            if folio[0] & KPF_LRU != 0 {
                self.on_lru += folio.len() as i64;
            }
        }
    }
}

fn compare(name: String, counted: i64, found: i64, slack: i64) -> Result<(), String> {
    match (counted - found).abs() > slack {
        true => Err(format!(
            "the kernel counts {counted} {name}, and there are {found}"
        )),
        false => Ok(()),
    }
}

/// Compares the nodes' counters with a census of their frames. `meanwhile` runs between the two.
pub fn check_counters<T>(nodes: &[i32], meanwhile: impl FnOnce() -> T) -> Result<(), String> {
    let spans = Vec::from_iter(nodes.iter().map(|&node| frames_of(node)));
    let censuses = Vec::from_iter(spans.iter().map(Census::of));
    let _kept = meanwhile();
    knob::write("/proc/sys/vm/stat_refresh", 1);
    for (node, census) in nodes.iter().zip(&censuses) {
        let path = format!("/sys/devices/system/node/node{node}/vmstat");
        let counter = |name: &&str| knob::field(&path, &format!("nr_{name}")) as i64;
        for (name, counters, found) in [
            ("anonymous pages", &["anon_pages"][..], census.anonymous),
            ("mapped file pages", &["mapped"], census.mapped_file),
            ("pages on the LRU lists", &LRU_LISTS, census.on_lru),
        ] {
            let counted = counters.iter().map(counter).sum();
            compare(
                format!("{name} of node {node}"),
                counted,
                found,
                SLACK_PAGES,
            )?;
        }
    }
    for size in (2..9).map(|order| 1usize << order) {
        let found = censuses
            .iter()
            .filter_map(|each| each.anonymous_folios.get(&size));
        if let Some(counted) = anonymous_folios(size * PAGE) {
            compare(
                format!("anonymous folios of {size} pages"),
                counted as i64,
                found.sum(),
                0,
            )?;
        }
    }
    Ok(())
}

/// A group without processes, whose caches were dropped, is charged for next to nothing.
pub fn check_charges(cgroup: &Cgroup) -> Result<(), String> {
    let stat = |name: &str| knob::field(cgroup.file("memory.stat"), name);
    for line in knob::read(cgroup.file("memory.numa_stat")).lines() {
        let (name, on_nodes) = line.split_once(' ').expect("a name");
        let must_be_zero = ["anon", "anon_thp", "shmem", "unevictable"].contains(&name);
        if must_be_zero && (stat(name) > 0 || on_nodes.split(' ').any(|node| !node.ends_with("=0")))
        {
            return Err(format!("the cgroup is still charged: {line}"));
        }
    }
    // Another process may map a file's pages that the group was the first to read.
    let unexplained =
        knob::number(cgroup.file("memory.current")).saturating_sub(stat("file") + stat("kernel"));
    match unexplained > SLACK_BYTES {
        true => Err(format!(
            "the cgroup is still charged for {unexplained} bytes"
        )),
        false => Ok(()),
    }
}

/// Each node's hugetlb pages, and the surplus ones among them. Only `EXCHANGE` promises to keep these.
pub fn pool_sizes(nodes: &[i32]) -> Vec<[u64; 2]> {
    nodes.iter().map(|&node| hugetlb::sizes(node)).collect()
}
