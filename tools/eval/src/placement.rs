// SPDX-License-Identifier: MIT OR Apache-2.0
//! Where the workers run, and which nodes they send pages to.

use anyhow::{ensure, Context, Result};
use move_pages2_numa::{Node, Topology};

/// The default stays small on a large server.
const WORKERS_PER_NODE: usize = 4;

pub struct Placement {
    /// Each worker's CPU.
    pub cpus: Vec<u32>,
    /// Every node that may receive pages.
    pub targets: Vec<i32>,
    /// Each worker's tiers, if the machine has any.
    pub tiers: Option<Vec<Tiers>>,
}

/// The nodes of a buffer pool. With one CPU-less node, it is both `near` and `far`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Tiers {
    pub hot: i32,
    pub near: i32,
    pub far: i32,
}

/// The nodes of the full tier's experiment.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Pair {
    pub fast: u32,
    pub slow: u32,
}

impl Pair {
    /// The node nearest to `cpu`, and the next one without CPUs, or else the next of all.
    pub fn of(topology: &Topology, cpu: u32) -> Result<Self> {
        let home = topology.nodes.iter().find(|node| node.cpus.contains(&cpu));
        let nodes = by_distance(topology, home.context("a CPU has no node")?);
        let (fast, others) = nodes.split_first().context("no node has memory")?;
        let slow = others.iter().min_by_key(|node| !node.cpus.is_empty());
        Ok(Self {
            fast: fast.id,
            slow: slow.context("there is one node")?.id,
        })
    }
}

impl Placement {
    /// Takes a CPU from each node in turn, and starts over when all are taken.
    pub fn new(topology: &Topology, threads: Option<u32>) -> Result<Self> {
        let mut seats = Vec::new();
        for node in &topology.nodes {
            let usable = node
                .cpus
                .iter()
                .filter(|cpu| topology.allowed_cpus.contains(cpu));
            seats.extend(usable.enumerate().map(|(turn, &cpu)| (turn, cpu, node)));
        }
        ensure!(
            !seats.is_empty(),
            "no node has a CPU on which this process may run"
        );
        seats.sort_by_key(|&(turn, _, node)| (turn, node.id));
        let default = seats
            .iter()
            .filter(|seat| seat.0 < WORKERS_PER_NODE)
            .count();
        let seats = seats
            .iter()
            .cycle()
            .take(threads.map_or(default, |n| n as usize));
        Ok(Self {
            cpus: seats.clone().map(|&(_, cpu, _)| cpu).collect(),
            targets: topology.targets().iter().map(|&node| node as i32).collect(),
            tiers: seats.map(|&(_, _, home)| tiers(topology, home)).collect(),
        })
    }
}

/// The allowed nodes, the nearest to `home` first.
fn by_distance<'a>(topology: &'a Topology, home: &Node) -> Vec<&'a Node> {
    let mut nodes: Vec<_> = home.distances.iter().zip(&topology.nodes).collect();
    nodes.sort_by_key(|&(distance, _)| distance);
    let nodes = nodes.into_iter().map(|(_, node)| node);
    nodes.filter(|node| node.allowed).collect()
}

fn tiers(topology: &Topology, home: &Node) -> Option<Tiers> {
    let allowed = by_distance(topology, home).into_iter();
    let (slow, fast): (Vec<_>, Vec<_>) = allowed.partition(|node| node.cpus.is_empty());
    Some(Tiers {
        hot: fast.first()?.id as i32,
        near: slow.first()?.id as i32,
        far: slow.last()?.id as i32,
    })
}

/// Such as "2-nodes" or "4-nodes-tiered".
pub fn label(topology: &Topology) -> String {
    let tiered = topology
        .nodes
        .iter()
        .any(|node| node.allowed && node.cpus.is_empty());
    format!(
        "{}-nodes{}",
        topology.targets().len(),
        if tiered { "-tiered" } else { "" }
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Two sockets of six CPUs, each with a CPU-less node beside it. CPU 0 is off limits.
    fn server() -> Topology {
        let node = |id, cpus: std::ops::Range<u32>, distances: [u32; 4]| Node {
            id,
            cpus: cpus.collect(),
            total_bytes: 1,
            free_bytes: 1,
            distances: distances.into(),
            allowed: true,
        };
        Topology {
            nodes: vec![
                node(0, 0..6, [10, 21, 30, 50]),
                node(1, 6..12, [21, 10, 50, 30]),
                node(4, 0..0, [30, 50, 10, 60]),
                node(5, 0..0, [50, 30, 60, 10]),
            ],
            allowed_cpus: (1..12).collect(),
        }
    }

    #[test]
    fn workers_alternate_between_nodes() {
        let cpus = |threads| Placement::new(&server(), threads).unwrap().cpus;
        assert_eq!(cpus(None), [1, 6, 2, 7, 3, 8, 4, 9]);
        assert_eq!(cpus(Some(13))[8..], [5, 10, 11, 1, 6]);
    }

    #[test]
    fn the_slow_node_has_no_cpus_if_there_is_such_a_node() {
        let mut topology = server();
        assert_eq!(Pair::of(&topology, 6).unwrap(), Pair { fast: 1, slow: 5 });
        topology.nodes[2..]
            .iter_mut()
            .for_each(|n| n.allowed = false);
        assert_eq!(Pair::of(&topology, 6).unwrap(), Pair { fast: 1, slow: 0 });
    }

    #[test]
    fn tiers_follow_each_workers_distances() {
        let mut topology = server();
        let tiers = |topology: &Topology| Placement::new(topology, Some(2)).unwrap().tiers;
        let of = |hot, near, far| Tiers { hot, near, far };
        assert_eq!(tiers(&topology), Some(vec![of(0, 4, 5), of(1, 5, 4)]));
        topology.nodes[3].allowed = false;
        assert_eq!(tiers(&topology), Some(vec![of(0, 4, 4), of(1, 4, 4)]));
        topology.nodes[2].allowed = false;
        assert_eq!(tiers(&topology), None);
    }
}
