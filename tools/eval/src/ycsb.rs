// SPDX-License-Identifier: MIT OR Apache-2.0
//! The YCSB workloads on the B+-tree, with migration queries mixed in.

use anyhow::{ensure, Context, Result};
use move_pages2_btree::{pages_for, Page, Tree};
use move_pages2_numa::{census, Call};
use rand::{rngs::SmallRng, seq::IndexedRandom, Rng, SeedableRng};

use crate::call::Mover;
use crate::keys::Chooser;
use crate::memory::Arena;
use crate::placement::Placement;
use crate::results::{Mix, Run};
use crate::settings::{Settings, Workload};
use crate::workers::{self, Client};

/// Loaded keys are this far apart, and inserts fall between them.
pub const KEY_GAP: u64 = 1 << 20;

/// YCSB-E scans from one to this many records.
const LONGEST_SCAN: usize = 100;

/// The load is kept in so many parts, which makes 0.01% exact.
const WHOLE: u64 = 1_000_000_000;

/// Loads a fresh tree, and runs the mix on it.
pub fn run(
    arena: &mut Arena,
    mix: Mix,
    call: Call,
    seed: u64,
    placement: &Placement,
    settings: &Settings,
) -> Result<Run> {
    let pages = arena.fresh_pages(pages_for(settings.records))?;
    let tree = load(pages, settings.records)?;
    let addresses = tree
        .nodes()
        .iter()
        .map(|page| std::ptr::from_ref(page).cast_mut().cast());
    let start_pages = census(&Vec::from_iter(addresses))?;
    let mut seeds = SmallRng::seed_from_u64(seed);
    let new = |_| Worker::new(&tree, mix, &placement.targets, settings, seeds.random());
    let mut clients: Vec<_> = placement.cpus.iter().map(new).collect();
    let run = workers::run(&mut clients, &placement.cpus, call, settings)?;
    if settings.verify {
        verify(
            &tree,
            settings.records + clients.iter().map(|c| c.inserted).sum::<u64>(),
        )?;
    }
    Ok(Run { start_pages, ..run })
}

pub fn load(pages: &mut [Page], records: u64) -> Result<Tree<'_>> {
    let keys = (0..records as usize).map(|record| record as u64 * KEY_GAP);
    Ok(Tree::load(pages, keys.map(|key| (key, value(key, 0))))?)
}

/// The upper half of a value follows from its key, so every read can be checked.
pub fn value(key: u64, payload: u32) -> u64 {
    ((!key).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32 << 32) | u64::from(payload)
}

pub fn intact(key: u64, found: u64) -> bool {
    found == value(key, found as u32)
}

pub fn verify(tree: &Tree, expected: u64) -> Result<()> {
    let (mut from, mut count, mut records) = (0, 0, Vec::new());
    loop {
        records.clear();
        tree.scan(from, 4096, &mut records);
        if records.is_empty() {
            ensure!(
                count == expected,
                "the tree holds {count} records, not {expected}"
            );
            return Ok(());
        }
        for &(key, found) in &records {
            ensure!(key >= from && intact(key, found), "record {key} is damaged");
            (from, count) = (key + 1, count + 1);
        }
    }
}

#[derive(Debug, PartialEq)]
enum Query {
    Read(u64),
    Update(u64, u32),
    Scan(u64, usize),
    Insert(u64),
    Migrate(u64, i32),
}

/// Aligned so that no two workers write to one cache line.
#[repr(align(128))]
struct Worker<'a> {
    tree: &'a Tree<'a>,
    mix: Mix,
    targets: &'a [i32],
    loaded: u64,
    rng: SmallRng,
    keys: Chooser,
    /// Each query adds `share` to `credit`, and a migration query costs [`WHOLE`].
    /// Even spacing keeps the load exact in a short run.
    share: u64,
    credit: u64,
    inserted: u64,
    records: Vec<(u64, u64)>,
    paths: Paths,
    nodes: Vec<i32>,
}

struct Paths(Vec<*const Page>);

// SAFETY: The addresses are only ever handed to the kernel.
unsafe impl Send for Paths {}

impl<'a> Worker<'a> {
    fn new(
        tree: &'a Tree<'a>,
        mix: Mix,
        targets: &'a [i32],
        settings: &Settings,
        seed: u64,
    ) -> Self {
        let mut rng = SmallRng::seed_from_u64(seed);
        Self {
            tree,
            mix,
            targets,
            loaded: settings.records,
            keys: Chooser::new(settings.keys, settings.records),
            share: (mix.load / 100.0 * WHOLE as f64).round() as u64,
            credit: rng.random_range(0..WHOLE),
            rng,
            inserted: 0,
            // Not zeroes, so that its page faults happen before the run.
            records: vec![(1, 1); mix.range as usize],
            paths: Paths(Vec::new()),
            nodes: Vec::new(),
        }
    }

    /// Collects the paths of a range, which wraps round at the last key.
    fn collect(&mut self, key: u64) {
        let (range, paths) = (self.mix.range as usize, &mut self.paths.0);
        paths.clear();
        self.records.clear();
        self.tree.scan_paths(key, range, &mut self.records, paths);
        self.tree
            .scan_paths(0, range - self.records.len(), &mut self.records, paths);
    }
}

impl Client for Worker<'_> {
    type Query = Query;

    fn next(&mut self) -> Query {
        let rng = &mut self.rng;
        let key = self.keys.pick(rng, 0) * KEY_GAP;
        self.credit += self.share;
        if self.credit >= WHOLE {
            self.credit -= WHOLE;
            return Query::Migrate(key, *self.targets.choose(rng).expect("there are targets"));
        }
        match (self.mix.workload, rng.random_range(0..100)) {
            (Workload::A, 0..50) => Query::Update(key, rng.random()),
            (Workload::A | Workload::C, _) => Query::Read(key),
            (Workload::E, 0..95) => Query::Scan(key, rng.random_range(1..=LONGEST_SCAN)),
            (Workload::E, _) => Query::Insert(rng.random_range(0..self.loaded * KEY_GAP) | 1),
        }
    }

    fn execute(&mut self, query: Query, mover: &mut Mover) -> Result<()> {
        let (key, found) = match query {
            Query::Read(key) => (key, self.tree.lookup(key)),
            Query::Update(key, payload) => (key, self.tree.update(key, value(key, payload))),
            Query::Scan(key, length) => {
                self.records.clear();
                self.tree.scan(key, length, &mut self.records);
                (key, self.records.first().map(|record| record.1))
            }
            Query::Insert(key) => {
                let old = self.tree.insert(key, value(key, 0));
                let old =
                    old.context("inserts filled the memory; lower --duration or --records")?;
                self.inserted += u64::from(old.is_none());
                return Ok(());
            }
            Query::Migrate(key, node) => {
                self.collect(key);
                self.nodes.clear();
                self.nodes.resize(self.paths.0.len(), node);
                mover.send(&self.paths.0, &self.nodes)?;
                (key, self.records.first().map(|record| record.1))
            }
        };
        ensure!(
            found.is_some_and(|found| intact(key, found)),
            "record {key} is lost or damaged"
        );
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use clap::Parser;

    fn with_worker<T>(workload: Workload, load: f64, seed: u64, f: impl FnOnce(Worker) -> T) -> T {
        let settings = crate::Cli::parse_from(["eval", "--records=1780"]).settings;
        let mut pages: Vec<Page> = (0..16).map(|_| Page::default()).collect();
        let tree = super::load(&mut pages, settings.records).unwrap();
        f(Worker::new(
            &tree,
            Mix {
                workload,
                load,
                range: 500,
            },
            &[0, 3],
            &settings,
            seed,
        ))
    }

    fn queries(workload: Workload, load: f64, seed: u64) -> Vec<Query> {
        with_worker(workload, load, seed, |mut worker| {
            (0..100_000).map(|_| worker.next()).collect()
        })
    }

    #[test]
    fn mixes_have_the_stated_shares() {
        // Reads, updates, scans, inserts and migrations among 100,000.
        for (workload, load, expected) in [
            (Workload::A, 50.0, [25_000, 25_000, 0, 0, 50_000]),
            (Workload::C, 0.01, [99_990, 0, 0, 0, 10]),
            (Workload::E, 25.0, [0, 0, 71_250, 3_750, 25_000]),
        ] {
            let mut counts = [0u32; 5];
            for query in queries(workload, load, 1) {
                counts[match query {
                    Query::Read(..) => 0,
                    Query::Update(..) => 1,
                    Query::Scan(..) => 2,
                    Query::Insert(..) => 3,
                    Query::Migrate(..) => 4,
                }] += 1;
            }
            assert_eq!(counts[4], expected[4]);
            let close = counts
                .iter()
                .zip(expected)
                .all(|(n, e)| n.abs_diff(e) <= e / 20);
            assert!(close, "{workload:?}: {counts:?}");
        }
    }

    #[test]
    fn the_seed_decides_the_queries() {
        assert!(queries(Workload::E, 25.0, 7) == queries(Workload::E, 25.0, 7));
        assert!(queries(Workload::E, 25.0, 7) != queries(Workload::E, 25.0, 8));
    }

    #[test]
    fn a_range_wraps_round_at_the_last_key() {
        with_worker(Workload::C, 50.0, 1, |mut worker| {
            worker.collect(1779 * KEY_GAP);
            assert_eq!(worker.records.len(), 500);
            let expected = [0, 10, 0, 1, 0, 2, 0, 3].map(|i| &raw const worker.tree.nodes()[i]);
            assert_eq!(worker.paths.0, expected);
        });
    }

    #[test]
    fn damage_and_loss_are_noticed() {
        with_worker(Workload::C, 0.0, 1, |mut worker| {
            assert!(verify(worker.tree, 1780).is_ok());
            assert!(verify(worker.tree, 1781).is_err());
            worker.tree.update(0, 0);
            assert!(verify(worker.tree, 1780).is_err());
            assert!(worker
                .execute(Query::Read(0), &mut Mover::new(Call::MovePages))
                .is_err());
        });
    }
}
