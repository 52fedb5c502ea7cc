// SPDX-License-Identifier: MIT OR Apache-2.0
//! A buffer pool over three tiers of memory, with one partition a worker.
//!
//! A worker counts the accesses to each of its pages. At the end of an epoch it
//! ranks them, and promotes and demotes in one call. The popular pages drift, so
//! there is always something to move.

use std::cmp::Reverse;

use anyhow::{ensure, Result};
use move_pages2_numa::{Call, Mapping, PageKind, PAGE_SIZE};
use rand::{rngs::SmallRng, Rng, SeedableRng};

use crate::call::Mover;
use crate::keys::Chooser;
use crate::placement::Tiers;
use crate::results::Run;
use crate::settings::Settings;
use crate::workers::{self, Client};

/// Accesses between two rebalances.
const EPOCH: u64 = 2048;

/// The bytes that an access reads or writes.
const ROW: usize = 64;

/// What an access adds to a page's heat, which halves with each epoch.
const WARMTH: u32 = 16;

/// Fills fresh partitions on their far nodes, and runs the workers on them.
pub fn run(
    tiers: &[Tiers],
    cpus: &[u32],
    call: Call,
    seed: u64,
    settings: &Settings,
) -> Result<Run> {
    let mut seeds = SmallRng::seed_from_u64(seed);
    let partitions = tiers
        .iter()
        .map(|&tiers| Partition::new(tiers, settings, seeds.random()));
    let mut partitions = partitions.collect::<Result<Vec<_>>>()?;
    let mut run = workers::run(&mut partitions, cpus, call, settings)?;
    run.hot_hits = Some(partitions.iter().map(|partition| partition.hot_hits).sum());
    for partition in &partitions {
        // `Mapping::on_node` confirmed it.
        *run.start_pages.entry(partition.tiers.far).or_default() += partition.frames.len() as u64;
        if settings.verify {
            partition.verify()?;
        }
    }
    Ok(run)
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Tier {
    Hot,
    Near,
    Far,
    /// The last call did not confirm the page's move, so the next asks again.
    Unknown,
}

#[derive(Clone, Copy)]
struct Frame {
    heat: u32,
    tier: Tier,
}

enum Query {
    Read { page: usize, row: usize },
    Write { page: usize, row: usize },
    Rebalance,
}

/// Aligned so that no two workers write to one cache line.
#[repr(align(128))]
struct Partition {
    memory: Mapping,
    frames: Vec<Frame>,
    tiers: Tiers,
    rng: SmallRng,
    pages: Chooser,
    issued: u64,
    hot_hits: u64,
    writes: u64,
}

impl Partition {
    fn new(tiers: Tiers, settings: &Settings, seed: u64) -> Result<Self> {
        let count = settings.pool_pages as usize;
        Ok(Self {
            memory: Mapping::on_node(count * PAGE_SIZE, PageKind::Small, tiers.far as u32)?,
            frames: vec![
                Frame {
                    heat: 0,
                    tier: Tier::Far
                };
                count
            ],
            tiers,
            rng: SmallRng::seed_from_u64(seed),
            pages: Chooser::new(settings.keys, count as u64),
            issued: 0,
            hot_hits: 0,
            writes: 0,
        })
    }

    fn node(&self, tier: Tier) -> Option<i32> {
        match tier {
            Tier::Hot => Some(self.tiers.hot),
            Tier::Near => Some(self.tiers.near),
            Tier::Far => Some(self.tiers.far),
            Tier::Unknown => None,
        }
    }

    /// Every word of a row holds the number of writes to that row.
    fn access(&mut self, page: usize, row: usize, write: bool) -> Result<()> {
        let frame = &mut self.frames[page];
        frame.heat += WARMTH;
        self.hot_hits += u64::from(frame.tier == Tier::Hot);
        let bytes = &mut self.memory[page * PAGE_SIZE + row * ROW..][..ROW];
        let first = word_at(bytes);
        ensure!(
            bytes.chunks_exact(8).all(|word| word_at(word) == first),
            "pool page {page} is damaged"
        );
        if write {
            for word in bytes.chunks_exact_mut(8) {
                word.copy_from_slice(&(first + 1).to_ne_bytes());
            }
            self.writes += 1;
        }
        Ok(())
    }

    fn rebalance(&mut self, mover: &mut Mover) -> Result<()> {
        let moves = plan(&self.frames);
        let address = |&(_, page): &(Tier, usize)| &raw const self.memory[page * PAGE_SIZE];
        let pages: Vec<_> = moves.iter().map(address).collect();
        let nodes: Vec<_> = moves
            .iter()
            .filter_map(|&(tier, _)| self.node(tier))
            .collect();
        let statuses = mover.send(&pages, &nodes)?;
        for ((&(tier, page), status), node) in moves.iter().zip(statuses).zip(&nodes) {
            self.frames[page].tier = if status == node { tier } else { Tier::Unknown };
        }
        self.frames.iter_mut().for_each(|frame| frame.heat /= 2);
        Ok(())
    }

    fn verify(&self) -> Result<()> {
        for (frame, found) in self.frames.iter().zip(self.memory.nodes()?) {
            let expected = self.node(frame.tier).unwrap_or(found);
            ensure!(
                found == expected,
                "a pool page is on node {found}, not on {expected}"
            );
        }
        let words = self.memory.chunks_exact(8).map(word_at);
        let sum = words.fold(0, u64::wrapping_add);
        ensure!(
            sum == self.writes * (ROW as u64 / 8),
            "the pool lost writes"
        );
        Ok(())
    }
}

/// The moves that put the hottest eighth in the hot tier and the next quarter in
/// the near one. Demotions come first, to make room. That also groups the entries
/// by target, which is the order that suits `move_pages` best.
fn plan(frames: &[Frame]) -> Vec<(Tier, usize)> {
    // Among pages of equal heat, those in the better tier stay there.
    let rank = |(page, frame): (usize, &Frame)| (Reverse(frame.heat), frame.tier, page);
    let mut ranked: Vec<_> = frames.iter().enumerate().map(rank).collect();
    let (hot, warm) = (frames.len() / 8, frames.len() / 8 + frames.len() / 4);
    ranked.select_nth_unstable(warm);
    ranked[..warm].select_nth_unstable(hot);

    let mut moves = Vec::new();
    for (tier, ranks) in [
        (Tier::Far, warm..frames.len()),
        (Tier::Near, hot..warm),
        (Tier::Hot, 0..hot),
    ] {
        let misplaced = ranked[ranks].iter().filter(|(_, now, _)| *now != tier);
        moves.extend(misplaced.map(|&(_, _, page)| (tier, page)));
    }
    moves
}

impl Client for Partition {
    type Query = Query;

    fn next(&mut self) -> Query {
        self.issued += 1;
        if self.issued % (EPOCH + 1) == 0 {
            return Query::Rebalance;
        }
        // The popular pages shift by a 256th of the partition every fourth epoch.
        let drift = self.issued / (4 * (EPOCH + 1)) * (self.frames.len() as u64).div_ceil(256);
        let page = self.pages.pick(&mut self.rng, drift) as usize;
        let row = self.rng.random_range(0..PAGE_SIZE / ROW);
        match self.rng.random() {
            true => Query::Write { page, row },
            false => Query::Read { page, row },
        }
    }

    fn execute(&mut self, query: Query, mover: &mut Mover) -> Result<()> {
        match query {
            Query::Read { page, row } => self.access(page, row, false),
            Query::Write { page, row } => self.access(page, row, true),
            Query::Rebalance => self.rebalance(mover),
        }
    }
}

fn word_at(bytes: &[u8]) -> u64 {
    u64::from_ne_bytes(std::array::from_fn(|index| bytes[index]))
}

#[cfg(test)]
mod tests {
    use super::{Tier::*, *};

    #[test]
    fn hot_pages_are_promoted_after_cold_ones_are_demoted() {
        let frames = [
            (0, Hot),
            (5, Near),
            (1, Near),
            (9, Far),
            (1, Far),
            (0, Far),
            (0, Far),
            (0, Far),
        ];
        let mut frames = frames.map(|(heat, tier)| Frame { heat, tier });
        assert_eq!(plan(&frames), [(Far, 0), (Hot, 3)]);

        (frames[0].tier, frames[3].tier, frames[1].tier) = (Far, Hot, Unknown);
        assert_eq!(plan(&frames), [(Near, 1)]);
    }
}
