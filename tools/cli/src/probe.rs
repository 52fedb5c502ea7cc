//! `move-pages2 probe`.

use crate::failure::Failure;
use crate::hazards::{self, Hazard};
use crate::{nodes, size, Findings, FORMAT_VERSION};
use move_pages2::{has_ranges, Flags};
use move_pages2_numa::{check_call, headroom, preflight, Machine, Node, Unfit};
use serde::{Deserialize, Serialize};
use std::{collections::BTreeMap, fmt};

#[derive(clap::Args)]
pub struct Options {
    #[arg(short, long, value_name = "LIST", help = nodes::HELP)]
    nodes: Option<String>,
}

#[derive(Serialize, Deserialize)]
pub struct Report {
    version: u32,
    /// Whether the call can be used now.
    available: bool,
    /// The flags that it has.
    #[serde(default)]
    flags: Vec<String>,
    machine: Machine,
    /// The nodes that the table shows.
    nodes: Vec<u32>,
    /// What each node can take before it reclaims, unless `/proc/zoneinfo` is masked.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    room_bytes: Option<BTreeMap<u32, u64>>,
    warnings: Vec<Hazard>,
    /// Why pages can't be moved here.
    error: Option<Failure>,
}

pub fn run(options: &Options) -> Result<Report, Failure> {
    let machine = Machine::read().map_err(Unfit::NoTopology)?;
    let nodes = match &options.nodes {
        Some(list) => nodes::select(list, &machine.topology)?,
        None => machine.topology.nodes.iter().map(|node| node.id).collect(),
    };
    Ok(Report {
        version: FORMAT_VERSION,
        available: check_call().is_ok(),
        flags: (flag_names().into_iter())
            .chain(has_ranges().then(|| "ranges".into()))
            .collect(),
        machine,
        nodes,
        room_bytes: headroom().ok(),
        warnings: hazards::find(),
        error: preflight(2).err().map(Failure::from),
    })
}

/// Those that the kernel has, of the ones that `--flags` takes.
pub fn flag_names() -> Vec<String> {
    Flags::each_supported()
        .map(|flag| flag.to_string())
        .collect()
}

impl Findings for Report {
    fn failure(&self) -> Option<&Failure> {
        self.error.as_ref()
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let state = if self.available {
            "available"
        } else {
            "not available"
        };
        writeln!(f, "move_pages2: {state}")?;
        match &self.flags[..] {
            _ if !self.available => {}
            [] => writeln!(f, "flags: none")?,
            flags => writeln!(f, "flags: {}", flags.join(", "))?,
        }
        writeln!(f, "{}\n", self.machine)?;

        let all = self.machine.topology.nodes.iter().enumerate();
        let shown: Vec<(usize, &Node)> = all
            .filter(|(_, node)| self.nodes.contains(&node.id))
            .collect();
        let width = shown
            .iter()
            .map(|(_, node)| cpus(node).len())
            .fold(4, usize::max);
        write!(
            f,
            "node  {:width$}  {:>10}  {:>10}  {:>10}  distance to",
            "CPUs", "memory", "free", "room"
        )?;
        for (_, to) in &shown {
            write!(f, "{:4}", to.id)?;
        }
        for (_, node) in &shown {
            let (total, free) = (size::show(node.total_bytes), size::show(node.free_bytes));
            // A node without memory may have no zones.
            let room = self.room_bytes.as_ref().map_or("-".into(), |nodes| {
                size::show(nodes.get(&node.id).copied().unwrap_or(0))
            });
            write!(
                f,
                "\n{:4}  {:width$}  {total:>10}  {free:>10}  {room:>10}  {:11}",
                node.id,
                cpus(node),
                ""
            )?;
            for distance in shown.iter().filter_map(|(to, _)| node.distances.get(*to)) {
                write!(f, "{distance:4}")?;
            }
            if !node.allowed && node.total_bytes > 0 {
                write!(f, "  outside the cpuset")?;
            }
        }
        let note = match self.room_bytes {
            Some(_) => "Room is what a node can take before it reclaims.",
            None => "Room is missing: /proc/zoneinfo did not show it.",
        };
        writeln!(f, "\n\n{note}")?;
        self.warnings
            .iter()
            .try_for_each(|warning| writeln!(f, "\n{warning}"))
    }
}

fn cpus(node: &Node) -> String {
    match node.cpus.is_empty() {
        true => "none".into(),
        false => nodes::join(&node.cpus),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn version_1_still_opens() {
        let report: Report =
            serde_json::from_str(include_str!("../fixtures/probe-v1.json")).unwrap();
        assert_eq!((report.version, report.available), (1, true));
        assert_eq!(report.machine.topology.nodes[1].distances, [21, 10]);
        assert_eq!(report.warnings[0].id, "numa_balancing");
        assert_eq!(report.room_bytes, None);
    }
}
