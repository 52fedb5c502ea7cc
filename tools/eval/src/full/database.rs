// SPDX-License-Identifier: MIT OR Apache-2.0
//! One run: epochs of queries, each followed by a rebalance.
//!
//! No page moves during an epoch. So asking the kernel at its end where the leaves are gives
//! the node of every access, and all placers are compared after the same queries.

use std::{mem, time::Duration};

use anyhow::{ensure, Result};
use hdrhistogram::Histogram;
use libc::c_void;
use move_pages2_btree::{pages_for, Page, Tree, LOADED_PER_PAGE};
use move_pages2_numa::{census, locate, timed, vmstat, PAGE_SIZE};
use rand::{rngs::SmallRng, Rng, SeedableRng};

use super::placer::{place, settle};
use super::{policy::Policy, tier::Filling};
use crate::keys::Chooser;
use crate::memory::Arena;
use crate::placement::Pair;
use crate::results::{Epoch, Placer, Run};
use crate::settings::{Neighbour, Settings};
use crate::workers::{histogram, latency};
use crate::ycsb::{self, intact, value, KEY_GAP};

/// Leaves for each page of the fast tier.
const OVERSIZE: u64 = 4;

/// Queries in an epoch, for each page of the fast tier.
const QUERIES_PER_PAGE: u64 = 2;

/// Epochs between two shifts of the hot set.
const PHASE: u64 = 10;

/// Epochs that choose the pages which start on the fast node.
const WARM_UP: u64 = 3;

/// A rebalance demotes more and asks again, up to so many times, while promotions fail.
const ATTEMPTS: u32 = 12;

fn leaves(settings: &Settings) -> u64 {
    OVERSIZE * u64::from(settings.tier.tier_pages)
}

fn records(settings: &Settings) -> u64 {
    leaves(settings) * LOADED_PER_PAGE as u64
}

pub fn tree_pages(settings: &Settings) -> u64 {
    pages_for(records(settings))
}

/// Loads a tree, puts its hot pages on the fast node, fills that, and runs the epochs.
pub fn run(
    nodes: Pair,
    neighbour: Neighbour,
    placer: Placer,
    seed: u64,
    settings: &Settings,
) -> Result<Run> {
    let pages = tree_pages(settings);
    let mut arena = Arena::preferring(pages * PAGE_SIZE as u64, nodes.slow)?;
    let tree = ycsb::load(arena.fresh_pages(pages)?, records(settings))?;
    let mut database = Database::new(&tree, nodes, seed, settings);
    let all = Vec::from_iter(0..pages as usize);
    settle(&database.addresses(&all), nodes.slow)?;
    for _ in 0..WARM_UP {
        database.serve(0, &mut histogram())?;
    }
    database.uses.fill(0);
    let hottest = database.policy.hottest();
    settle(&database.addresses(&hottest), nodes.fast)?;

    let mut filling = Filling::new(neighbour, nodes.fast, settings)?;
    database.look(&all)?;
    let start_pages = census(&database.addresses(&all))?;
    let run = database.measure(placer, &mut filling)?;
    if settings.verify {
        ycsb::verify(&tree, records(settings))?;
        let known = database.policy.is_fast.clone();
        database.look(&all)?;
        ensure!(
            known == database.policy.is_fast,
            "pages left or reached the fast node between two rebalances"
        );
    }
    Ok(Run { start_pages, ..run })
}

/// The pages that reclaim has taken on the whole machine.
fn evictions() -> Result<u64> {
    Ok(vmstat("pgsteal_anon")? + vmstat("pgsteal_file")?)
}

struct Database<'a> {
    tree: &'a Tree<'a>,
    nodes: Pair,
    settings: &'a Settings,
    policy: Policy,
    rng: SmallRng,
    /// The queries of this epoch that ended at each page.
    uses: Vec<u64>,
}

impl<'a> Database<'a> {
    fn new(tree: &'a Tree<'a>, nodes: Pair, seed: u64, settings: &'a Settings) -> Self {
        let pages = tree.nodes().len();
        Self {
            tree,
            nodes,
            settings,
            policy: Policy::new(pages, settings.tier.tier_pages as usize),
            rng: SmallRng::seed_from_u64(seed),
            uses: vec![0; pages],
        }
    }

    fn measure(&mut self, placer: Placer, filling: &mut Filling) -> Result<Run> {
        let (mut queries, mut rebalances) = (histogram(), histogram());
        let (moved, mut evicted) = (vmstat("pgmigrate_success")?, evictions()?);
        let (mut run, lost) = (Run::default(), filling.cache_lost()?);
        for epoch in 0..PHASE * (u64::from(self.settings.tier.shifts) + 1) {
            let (phase, before) = (epoch / PHASE, queries.len());
            let room = filling.grow()?;
            let (served, time) = timed(|| self.serve(phase, &mut queries));
            served?;
            run.seconds += time.as_secs_f64();
            let hits = self.count_hits()?;
            let fast_pages = self.policy.is_fast.iter().filter(|&&fast| fast).count() as u64;
            if placer != Placer::None {
                let time = self.rebalance(placer, &mut run)?;
                rebalances.saturating_record(time.as_nanos() as u64);
                run.seconds += time.as_secs_f64();
            }
            self.policy.cool();
            let earlier = mem::replace(&mut evicted, evictions()?);
            run.epochs.push(Epoch {
                phase,
                queries: queries.len() - before,
                hits,
                fast_pages,
                room,
                evicted: evicted - earlier,
            });
        }
        Ok(Run {
            queries: queries.len() + rebalances.len(),
            calls: rebalances.len(),
            moved: vmstat("pgmigrate_success")? - moved,
            query_latency: latency(&queries),
            migration_latency: latency(&rebalances),
            hot_hits: Some(run.epochs.iter().map(|epoch| epoch.hits).sum()),
            cache_lost: (filling.cache_lost()?.zip(lost))
                .map(|(now, then)| now.saturating_sub(then)),
            ..run
        })
    }

    /// One epoch of YCSB A. Each phase has other popular leaves.
    fn serve(&mut self, phase: u64, latencies: &mut Histogram<u64>) -> Result<()> {
        let (tree, tier) = (self.tree, &self.settings.tier);
        let chooser = Chooser::new(tier.tier_keys, leaves(self.settings));
        let (size, per_leaf) = (u64::from(tier.tier_pages), LOADED_PER_PAGE as u64);
        let (mut found, mut path) = (Vec::new(), Vec::new());
        let index = |page: &*const Page| (page.addr() - tree.nodes().as_ptr().addr()) / PAGE_SIZE;
        for _ in 0..QUERIES_PER_PAGE * size {
            let leaf = chooser.pick(&mut self.rng, phase * size);
            let key = (leaf * per_leaf + self.rng.random_range(0..per_leaf)) * KEY_GAP;
            let update = self.rng.random_bool(0.5).then(|| self.rng.random());
            let (old, time) = timed(|| match update {
                Some(payload) => tree.update(key, value(key, payload)),
                None => tree.lookup(key),
            });
            latencies.saturating_record(time.as_nanos() as u64);
            ensure!(
                old.is_some_and(|old| intact(key, old)),
                "record {key} is lost or damaged"
            );

            found.clear();
            path.clear();
            tree.scan_paths(key, 1, &mut found, &mut path);
            path.iter().for_each(|page| self.policy.touch(index(page)));
            self.uses[index(path.last().expect("a path ends at a leaf"))] += 1;
        }
        Ok(())
    }

    /// The epoch's queries whose leaf is on the fast node.
    fn count_hits(&mut self) -> Result<u64> {
        let used = Vec::from_iter((0..self.uses.len()).filter(|&page| self.uses[page] > 0));
        self.look(&used)?;
        let fast = used.iter().filter(|&&page| self.policy.is_fast[page]);
        let hits = fast.map(|&page| self.uses[page]).sum();
        self.uses.fill(0);
        Ok(hits)
    }

    /// Returns the time of the plans and the calls.
    fn rebalance(&mut self, placer: Placer, run: &mut Run) -> Result<Duration> {
        let mut total = Duration::ZERO;
        for refusals in 0..ATTEMPTS {
            let (plan, planning) = timed(|| self.policy.plan(refusals));
            let [promote, demote] = [&plan.promote, &plan.demote].map(|list| self.addresses(list));
            let (placed, calling) =
                timed(|| place(placer, &promote, &demote, self.nodes, self.settings));
            placed?;
            total += planning + calling;
            run.call_seconds += calling.as_secs_f64();
            run.entries += (promote.len() + demote.len()) as u64;
            run.in_place += self.look(&plan.promote)?;
            run.in_place += demote.len() as u64 - self.look(&plan.demote)?;
            let due = &plan.promote[..plan.due];
            if due.iter().all(|&page| self.policy.is_fast[page]) {
                break;
            }
        }
        Ok(total)
    }

    /// Asks the kernel where these pages are, and returns how many are on the fast node.
    fn look(&mut self, pages: &[usize]) -> Result<u64> {
        let mut count = 0;
        for (&page, node) in pages.iter().zip(locate(&self.addresses(pages))?) {
            self.policy.is_fast[page] = node == self.nodes.fast as i32;
            count += u64::from(self.policy.is_fast[page]);
        }
        Ok(count)
    }

    fn addresses(&self, pages: &[usize]) -> Vec<*mut c_void> {
        let nodes = self.tree.nodes();
        let address = |&page: &usize| (&raw const nodes[page]).cast_mut().cast();
        pages.iter().map(address).collect()
    }
}
