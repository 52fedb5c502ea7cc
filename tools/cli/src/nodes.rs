//! Node lists as `numactl` writes them.

use crate::failure::{Cause, Failure};
use move_pages2_numa::Topology;

pub const HELP: &str =
    "Nodes, as for numactl: all, 0,2-3, '!1' (all but), +0-1 (counted within the cpuset)";

/// The nodes that `text` names, in ascending order. All of them can take this process's pages.
pub fn select(text: &str, topology: &Topology) -> Result<Vec<u32>, Failure> {
    parse(text, topology)
        .map_err(|why| Failure::new(Cause::Usage, format!("bad node list '{text}': {why}")))
}

/// As [`select`], for nodes that pages leave. Those may lie outside the cpuset.
pub fn select_sources(text: &str, topology: &Topology) -> Result<Vec<u32>, Failure> {
    let mut topology = topology.clone();
    if !text.contains('+') {
        (topology.nodes.iter_mut()).for_each(|node| node.allowed = node.total_bytes > 0);
    }
    select(text, &topology)
}

/// Writes a list with commas.
pub fn join(numbers: &[u32]) -> String {
    let runs = numbers.chunk_by(|a, b| a + 1 == *b).map(|run| match run {
        [first, .., last] => format!("{first}-{last}"),
        _ => run[0].to_string(),
    });
    runs.collect::<Vec<_>>().join(",")
}

fn parse(text: &str, topology: &Topology) -> Result<Vec<u32>, String> {
    let (inverse, text) = strip(text.trim(), '!');
    let (relative, text) = strip(text, '+');
    let mut nodes = topology.targets();
    let mut ranges = Vec::new();
    for item in text.split(',').map(str::trim) {
        if item == "all" {
            ranges.push(0..=u32::MAX);
            continue;
        }
        if item.contains(':') {
            return Err("devices can't stand for nodes here; give the node's number".into());
        }
        let (first, last) = item.split_once('-').unwrap_or((item, item));
        let node = |text| match relative {
            true => nth_target(number(text)?, &nodes),
            false => target(number(text)?, topology),
        };
        let range = node(first)?..=node(last)?;
        if range.is_empty() {
            return Err(format!("the range {item} runs backwards"));
        }
        ranges.push(range);
    }
    nodes.retain(|node| ranges.iter().any(|range| range.contains(node)) != inverse);
    if nodes.is_empty() {
        return Err("it leaves no node".into());
    }
    Ok(nodes)
}

fn strip(text: &str, prefix: char) -> (bool, &str) {
    text.strip_prefix(prefix)
        .map_or((false, text), |rest| (true, rest))
}

/// Like `numactl`, takes C's prefixes for hexadecimal and octal.
fn number(text: &str) -> Result<u32, String> {
    let text = text.trim();
    let parsed = match text.strip_prefix("0x").or(text.strip_prefix("0X")) {
        Some(digits) => u32::from_str_radix(digits, 16),
        None if text.starts_with('0') => u32::from_str_radix(text, 8),
        None => text.parse(),
    };
    parsed.map_err(|_| format!("expected a node's number, not '{text}'"))
}

fn nth_target(index: u32, targets: &[u32]) -> Result<u32, String> {
    let missing = || {
        format!(
            "there is no node +{index}: the usable nodes are {}",
            join(targets)
        )
    };
    targets.get(index as usize).copied().ok_or_else(missing)
}

fn target(id: u32, topology: &Topology) -> Result<u32, String> {
    let problem = match topology.node(id) {
        Some(node) if node.allowed => return Ok(id),
        Some(node) if node.total_bytes == 0 => "has no memory",
        Some(_) => "is outside the cpuset",
        None => "does not exist",
    };
    Err(format!(
        "node {id} {problem}; the usable nodes are {}",
        join(&topology.targets())
    ))
}
