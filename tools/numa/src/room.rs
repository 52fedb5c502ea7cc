//! How much memory the machine can spare for this process.

use crate::{read, Topology};
use std::{fs, io, path::Path};

/// The bytes that this process can use: nine tenths of what its nodes and cgroups have left.
pub fn available_bytes(topology: &Topology) -> io::Result<u64> {
    let mut on_nodes = 0;
    for node in topology.nodes.iter().filter(|node| node.allowed) {
        let path = format!("/sys/devices/system/node/node{}/meminfo", node.id);
        let meminfo = read(&path)?;
        let cache = ["Active(file):", "Inactive(file):"].map(|name| number_after(&meminfo, name));
        on_nodes += node.free_bytes + 1024 * cache.iter().flatten().sum::<u64>();
    }
    Ok(on_nodes.min(left_in_cgroups().unwrap_or(u64::MAX)) / 10 * 9)
}

/// The least room under the limit of this process's cgroup or of one above it.
pub fn left_in_cgroups() -> Option<u64> {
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
