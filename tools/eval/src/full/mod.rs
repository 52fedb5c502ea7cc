// SPDX-License-Identifier: MIT OR Apache-2.0
//! The `full` experiment: a B+-tree whose hot set shifts, over a fast tier that has no room left.

mod cache;
mod database;
mod placer;
mod policy;
mod tier;

use std::thread;

use anyhow::Result;
use move_pages2_numa::{pin_thread, take_turns, Topology};

use crate::placement::{Pair, Placement};
use crate::results::{FullCase, Placed, Placer};
use crate::settings::{Neighbour, Settings};

pub struct FullTier {
    cpu: u32,
    nodes: Pair,
}

impl FullTier {
    /// Refuses a machine on which the experiment would fail, miscount or endanger others.
    pub fn plan(settings: &Settings, placement: &Placement, topology: &Topology) -> Result<Self> {
        let cpu = placement.cpus[0];
        let nodes = Pair::of(topology, cpu)?;
        tier::check(settings, nodes, topology)?;
        Ok(Self { cpu, nodes })
    }

    /// Runs the placers beside each neighbour, and hands each case to `finished`.
    pub fn run(
        &self,
        settings: &Settings,
        mut finished: impl FnMut(FullCase) -> Result<()>,
    ) -> Result<()> {
        tier::be_first_to_die()?;
        let Pair { fast, slow } = self.nodes;
        // The cache is first: on a node with nothing to evict, kswapd gives up for some time.
        let neighbours = [Neighbour::Cache, Neighbour::Anonymous].into_iter();
        for neighbour in neighbours.filter(|each| settings.tier.neighbours.contains(each)) {
            let runs = take_turns(&Placer::ALL, settings.repeats, |&placer, repeat| {
                eprintln!(
                    "[repeat {}/{}] Full: node {fast} with {neighbour}, placer {placer}",
                    repeat + 1,
                    settings.repeats
                );
                let seed = settings.seed.wrapping_add(repeat.into());
                let work = || {
                    pin_thread(self.cpu)?;
                    database::run(self.nodes, neighbour, placer, seed, settings)
                };
                thread::scope(|scope| scope.spawn(work).join().expect("the worker panicked"))
            })?;
            let series = Placer::ALL.into_iter().zip(runs);
            finished(FullCase {
                neighbour,
                fast,
                slow,
                series: Vec::from_iter(series.map(|(placer, runs)| Placed { placer, runs })),
            })?;
        }
        Ok(())
    }
}
