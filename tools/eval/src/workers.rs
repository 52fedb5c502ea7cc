// SPDX-License-Identifier: MIT OR Apache-2.0
//! One run: pinned workers issue queries, and the kernel's counters are read around them.

use std::sync::{mpsc, RwLock};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use hdrhistogram::Histogram;
use move_pages2_numa::{pin_thread, vmstat, Call, Shootdowns};

use crate::call::Mover;
use crate::results::{Latency, Run};
use crate::settings::Settings;

/// Longer latencies are recorded as this: an hour.
const LONGEST_NS: u64 = 3_600_000_000_000;

/// One worker's source of queries.
pub trait Client: Send {
    type Query;

    /// Chooses the next query. This is no part of its latency.
    fn next(&mut self) -> Self::Query;

    fn execute(&mut self, query: Self::Query, mover: &mut Mover) -> Result<()>;
}

struct Tally {
    mover: Mover,
    time: Duration,
    queries: Histogram<u64>,
    migrations: Histogram<u64>,
}

/// Runs each client on its CPU.
pub fn run(
    clients: &mut [impl Client],
    cpus: &[u32],
    call: Call,
    settings: &Settings,
) -> Result<Run> {
    let counters = || anyhow::Ok((vmstat("pgmigrate_success")?, Shootdowns::now()));
    let gate = &RwLock::new(false);
    let (before, tallies) = thread::scope(|scope| {
        // An early return drops this while it is still false, which sends the workers home.
        let mut go = gate.write().expect("the gate is new");
        let (ready, all_ready) = mpsc::channel::<()>();
        let mut workers = Vec::new();
        for (client, &cpu) in clients.iter_mut().zip(cpus) {
            let ready = ready.clone();
            let worker = thread::Builder::new().spawn_scoped(scope, move || {
                pin_thread(cpu)?;
                let mut tally = Tally::new(call);
                drop(ready);
                if gate.read().is_ok_and(|go| *go) {
                    tally.work(client, settings)?;
                }
                anyhow::Ok(tally)
            });
            workers.push(worker.context("cannot start a worker")?);
        }
        drop(ready);
        // Nothing is ever sent: this returns when the last sender is gone.
        let _ = all_ready.recv();
        let before = counters()?;
        *go = true;
        drop(go);
        let tallies = workers
            .into_iter()
            .map(|worker| worker.join().expect("a worker panicked"));
        anyhow::Ok((before, tallies.collect::<Result<Vec<_>>>()?))
    })?;
    let after = counters()?;

    let mut run = Run {
        moved: after.0 - before.0,
        shootdowns: after.1.since(before.1),
        ..Run::default()
    };
    let (mut queries, mut migrations) = (histogram(), histogram());
    for tally in &tallies {
        run.seconds += tally.time.as_secs_f64() / tallies.len() as f64;
        run.call_seconds += tally.mover.time.as_secs_f64() / tallies.len() as f64;
        run.calls += tally.mover.calls;
        run.entries += tally.mover.entries;
        run.in_place += tally.mover.in_place;
        queries += &tally.queries;
        migrations += &tally.migrations;
    }
    run.queries = queries.len() + migrations.len();
    run.query_latency = latency(&queries);
    run.migration_latency = latency(&migrations);
    Ok(run)
}

impl Tally {
    fn new(call: Call) -> Self {
        Self {
            mover: Mover::new(call),
            time: Duration::ZERO,
            queries: histogram(),
            migrations: histogram(),
        }
    }

    fn work(&mut self, client: &mut impl Client, settings: &Settings) -> Result<()> {
        let start = Instant::now();
        let deadline = start + Duration::from_secs_f64(settings.duration);
        for done in 1.. {
            let (query, calls) = (client.next(), self.mover.calls);
            let began = Instant::now();
            client.execute(query, &mut self.mover)?;
            let ended = Instant::now();
            let migrated = self.mover.calls > calls;
            let kind = if migrated {
                &mut self.migrations
            } else {
                &mut self.queries
            };
            kind.saturating_record((ended - began).as_nanos() as u64);
            if settings
                .queries
                .map_or(ended >= deadline, |queries| done == queries)
            {
                break;
            }
        }
        self.time = start.elapsed();
        Ok(())
    }
}

pub fn histogram() -> Histogram<u64> {
    Histogram::new_with_max(LONGEST_NS, 2).expect("the bounds are valid")
}

pub fn latency(histogram: &Histogram<u64>) -> Option<Latency> {
    (!histogram.is_empty()).then(|| Latency {
        p50_ns: histogram.value_at_quantile(0.5),
        p99_ns: histogram.value_at_quantile(0.99),
    })
}
