// SPDX-License-Identifier: MIT OR Apache-2.0
//! The tree's memory, and how much the machine can spare.

use std::{fs, path::Path, slice};

use anyhow::{Context, Result};
use move_pages2_btree::Page;
use move_pages2_numa::{Mapping, PageKind, Topology, PAGE_SIZE};

/// Memory whose pages are dealt to the nodes in turn. The kernel deals by address,
/// so every tree that is loaded into one arena starts out placed alike.
pub struct Arena(Mapping);

impl Arena {
    pub fn new(bytes: u64, kind: PageKind, nodes: &[i32]) -> Result<Self> {
        let nodes: Vec<_> = nodes.iter().map(|&node| node as u32).collect();
        Ok(Self(Mapping::interleaved(bytes as usize, kind, &nodes)?))
    }

    /// Frees every page, wherever the last run left it.
    pub fn release(&mut self) -> Result<()> {
        Ok(self.0.release()?)
    }

    /// All pages, of which the first `present` are newly allocated, and the rest untouched.
    pub fn fresh_pages(&mut self, present: u64) -> Result<&mut [Page]> {
        self.release()?;
        // This only saves page faults, so it may fail.
        let _ = self.0.populate(present as usize * PAGE_SIZE);
        // SAFETY: The mapping is page-aligned and borrowed exclusively, and any bytes are a `Page`.
        Ok(unsafe { slice::from_raw_parts_mut(self.0.start().cast(), self.0.len() / PAGE_SIZE) })
    }
}

/// The bytes that this process can use: nine tenths of what its nodes and cgroups have left.
pub fn available(topology: &Topology) -> Result<u64> {
    let mut on_nodes = 0;
    for node in topology.nodes.iter().filter(|node| node.allowed) {
        let path = format!("/sys/devices/system/node/node{}/meminfo", node.id);
        let meminfo = fs::read_to_string(&path).with_context(|| format!("cannot read {path}"))?;
        let cache = ["Active(file):", "Inactive(file):"].map(|name| number_after(&meminfo, name));
        on_nodes += node.free_bytes + 1024 * cache.iter().flatten().sum::<u64>();
    }
    Ok(on_nodes.min(left_in_cgroups().unwrap_or(u64::MAX)) / 10 * 9)
}

/// The least room under the limit of this process's cgroup or of one above it.
fn left_in_cgroups() -> Option<u64> {
    let cgroups = fs::read_to_string("/proc/self/cgroup").ok()?;
    let left = |line: &str| {
        let (root, limit, used, path) = match line.split_once(':')?.1.split_once(":/")? {
            ("", path) => ("/sys/fs/cgroup", "memory.max", "anon", path),
            ("memory", path) => (
                "/sys/fs/cgroup/memory",
                "memory.limit_in_bytes",
                "total_rss",
                path,
            ),
            _ => return None,
        };
        let left_in = |group: &Path| {
            let read = |file| fs::read_to_string(Path::new(root).join(group).join(file)).ok();
            let limit: u64 = read(limit)?.trim().parse().ok()?;
            Some(limit.saturating_sub(number_after(&read("memory.stat")?, used)?))
        };
        Path::new(path).ancestors().filter_map(left_in).min()
    };
    cgroups.lines().filter_map(left).min()
}

fn number_after(text: &str, name: &str) -> Option<u64> {
    text.split_whitespace()
        .skip_while(|word| *word != name)
        .nth(1)?
        .parse()
        .ok()
}
