//! The nodes and CPUs on which a measurement runs.

use anyhow::{bail, ensure, Context, Result};
use clap::Args;
use move_pages2_numa::{pin_thread, with_spinner, Machine};
use serde::{Deserialize, Serialize};
use std::path::PathBuf;

#[derive(Args)]
#[command(next_help_heading = "Placement")]
pub struct Placement {
    /// The node where pages start, then one or two targets [default: the first three allowed]
    #[arg(long, value_delimiter = ',', value_name = "FROM,TO[,TO]")]
    nodes: Vec<u32>,
    /// The CPU that calls, then the second thread's [default: the first two allowed]
    #[arg(long, value_delimiter = ',', value_name = "CPU,CPU")]
    cpus: Vec<u32>,
    /// A directory on a disk, for the temporary file of clean_file
    #[arg(long)]
    dir: Option<PathBuf>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Rig {
    pub machine: Machine,
    pub source: u32,
    pub target: u32,
    /// The source, if there are only two nodes.
    pub second_target: u32,
    pub cpu: u32,
    pub second_cpu: Option<u32>,
    #[serde(skip)]
    pub directory: Option<PathBuf>,
}

/// Checks the user's choice of two to `most` numbers, or else takes the first allowed ones.
fn choose(what: &str, chosen: &[u32], allowed: &[u32], most: usize) -> Result<Vec<u32>> {
    if chosen.is_empty() {
        return Ok(allowed.iter().copied().take(most).collect());
    }
    let wanted = if most == 2 { "two" } else { "two or three" };
    ensure!(
        (2..=most).contains(&chosen.len()),
        "--{what} takes {wanted} numbers"
    );
    for (index, number) in chosen.iter().enumerate() {
        ensure!(
            allowed.contains(number),
            "--{what}: {number} is not one of the usable {allowed:?}"
        );
        ensure!(
            !chosen[..index].contains(number),
            "--{what} names {number} twice"
        );
    }
    Ok(chosen.to_vec())
}

impl Rig {
    pub fn new(placement: &Placement) -> Result<Self> {
        let machine = Machine::read()?;
        let topology = &machine.topology;
        let nodes = choose("nodes", &placement.nodes, &topology.targets(), 3)?;
        let cpus = choose("cpus", &placement.cpus, &topology.allowed_cpus, 2)?;
        let [source, target, ..] = nodes[..] else {
            bail!("this needs 2 NUMA nodes with memory, and only {nodes:?} can be used");
        };
        Ok(Self {
            source,
            target,
            second_target: nodes.get(2).copied().unwrap_or(source),
            cpu: *cpus.first().context("no CPU is allowed")?,
            second_cpu: cpus.get(1).copied(),
            directory: placement.dir.clone(),
            machine,
        })
    }

    pub fn second_cpu(&self) -> Result<u32> {
        self.second_cpu
            .context("this needs 2 CPUs, and only one is allowed")
    }

    /// Runs `work` on the first CPU while another thread spins on the second.
    pub fn with_spinner<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        let second_cpu = self.second_cpu()?;
        pin_thread(self.cpu)?;
        with_spinner(Some(second_cpu), work)
    }
}

#[cfg(test)]
mod tests {
    use super::choose;

    #[test]
    fn choices_are_checked() {
        let allowed = [0, 2, 3, 4];
        assert_eq!(choose("nodes", &[], &allowed, 3).unwrap(), [0, 2, 3]);
        assert_eq!(choose("nodes", &[4, 0], &allowed, 3).unwrap(), [4, 0]);
        for bad in [&[0][..], &[0, 1], &[2, 2], &allowed] {
            assert!(choose("nodes", bad, &allowed, 3).is_err(), "{bad:?}");
        }
    }
}
