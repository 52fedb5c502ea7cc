//! How much memory the machine can spare for this process.

use crate::{read, Groups, Topology};
use std::io;

/// The bytes that this process can use: nine tenths of what its nodes and cgroups have left.
pub fn available_bytes(topology: &Topology) -> io::Result<u64> {
    let mut on_nodes = 0;
    for node in topology.nodes.iter().filter(|node| node.allowed) {
        let path = format!("/sys/devices/system/node/node{}/meminfo", node.id);
        let meminfo = read(&path)?;
        let cache = ["Active(file):", "Inactive(file):"].map(|name| number_after(&meminfo, name));
        on_nodes += node.free_bytes + 1024 * cache.iter().flatten().sum::<u64>();
    }
    let in_cgroups = Groups::read().memory().map_or(u64::MAX, |room| room.bytes);
    Ok(on_nodes.min(in_cgroups) / 10 * 9)
}

fn number_after(text: &str, name: &str) -> Option<u64> {
    text.split_whitespace()
        .skip_while(|word| *word != name)
        .nth(1)?
        .parse()
        .ok()
}
