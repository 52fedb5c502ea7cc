//! How long a thread that reads the moving pages has to wait.
//!
//! The pages are all present, so a read faults only if it finds its page in mid-migration.
//! Telling stalls by the fault and not by a threshold keeps interrupts and preemption out of
//! the count, and keeps short stalls in.

use crate::progress::with_progress;
use crate::reader::{run_with_reader, Reader};
use crate::rig::Rig;
use crate::shape::{positive, Input, Shape};
use crate::stage::Stage;
use crate::table::{whole, Table};
use crate::trial::{median, Sample};
use crate::tuning::{Mode, Tuning, MAX_BATCH};
use anyhow::Result;
use clap::{value_parser, Args};
use fastrand::Rng;
use libc::c_int;
use move_pages2_numa::{pin_thread, quantile, thread_faults, Call};
use serde::{Deserialize, Serialize};
use std::{fmt, time::Instant};

#[derive(Args)]
pub struct Options {
    /// The batch sizes of move_pages2
    #[arg(long, value_delimiter = ',', default_value = "1,8,32,128,512,2048,8192",
        value_parser = value_parser!(c_int).range(1..=MAX_BATCH))]
    batches: Vec<c_int>,
    /// The mode of move_pages2
    #[arg(long, value_enum, default_value = "async")]
    mode: Mode,
    /// The shape of the moves
    #[arg(long, value_enum, default_value = "bulk")]
    shape: Shape,
    /// Runs for each row, after one to warm up; a run gives about one stall a batch
    #[arg(long, default_value_t = 25, value_parser = positive())]
    runs: u32,
    #[command(flatten)]
    input: Input,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub struct Stalls {
    shape: Shape,
    input: Input,
    mode: Mode,
    rows: Vec<Row>,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct Row {
    /// `None` is `move_pages`.
    batch: Option<c_int>,
    samples: Vec<Sample>,
    stall_nanoseconds: Vec<u64>,
}

/// Reads random pages until the call ends, and returns the nanoseconds of each read that faulted.
fn read_pages(mut reader: Reader) -> Vec<u64> {
    let mut stalls = Vec::new();
    let mut faults = thread_faults();
    while !reader.is_over() {
        let page = reader.pick();
        let before = Instant::now();
        page.read();
        let after = Instant::now();
        if thread_faults() != faults {
            stalls.push((after - before).as_nanos() as u64);
            // Growing the list can fault too.
            faults = thread_faults();
        }
    }
    stalls
}

pub fn measure(options: &Options, rig: &Rig) -> Result<Stalls> {
    let &Options {
        shape, input, mode, ..
    } = options;
    let reader_cpu = rig.second_cpu()?;
    pin_thread(rig.cpu)?;
    let stage = Stage::new(shape, input, rig)?;
    let batches = [None]
        .into_iter()
        .chain(options.batches.iter().copied().map(Some));
    let mut rows: Vec<_> = batches
        .map(|batch| Row {
            batch,
            samples: Vec::new(),
            stall_nanoseconds: Vec::new(),
        })
        .collect();
    // Every round runs every row, so that a slow spell of the machine falls on all alike.
    let rounds: Vec<_> = (0..=options.runs)
        .map(|round| if round == 0 { "warm-up" } else { "stalls" })
        .collect();
    let mut seeds = Rng::with_seed(input.seed);
    let mut warm = false;
    with_progress(&rounds, |_| {
        let input = Input {
            seed: seeds.u64(..),
            ..input
        };
        for row in &mut rows {
            let call = row
                .batch
                .map_or(Call::MovePages, |batch| Tuning { mode, batch }.call());
            let (sample, stalls) = run_with_reader(&stage, call, input, reader_cpu, read_pages)?;
            if warm {
                row.samples.push(sample);
                row.stall_nanoseconds.extend(stalls);
            }
        }
        warm = true;
        Ok(())
    })?;
    Ok(Stalls {
        shape,
        input,
        mode,
        rows,
    })
}

impl fmt::Display for Stalls {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            shape,
            input,
            mode,
            rows,
        } = self;
        let runs = rows.first().map_or(0, |row| row.samples.len());
        writeln!(
            f,
            "Stalls of a reader in microseconds: {}, {} pages, {mode}, {runs} runs\n",
            shape.label(),
            input.pages
        )?;
        let mut table = Table::new(&[
            "call",
            "pages/s",
            "stalls",
            "p50",
            "p99",
            "worst",
            "sum a run",
        ]);
        for Row {
            batch,
            samples,
            stall_nanoseconds,
        } in rows
        {
            let mut stalls: Vec<_> = stall_nanoseconds
                .iter()
                .map(|&nanoseconds| nanoseconds as f64 / 1e3)
                .collect();
            stalls.sort_by(f64::total_cmp);
            let [p50, p99, worst] = [0.5, 0.99, 1.0]
                .map(|fraction| quantile(&stalls, fraction).map_or("-".into(), whole));
            let name = batch.map_or("move_pages".into(), |batch| {
                format!("move_pages2, batch {batch}")
            });
            let sum = stall_nanoseconds.iter().sum::<u64>() as f64 / 1e3 / runs as f64;
            table.row([
                name,
                whole(median(samples, Sample::rate)),
                whole(stalls.len() as f64),
                p50,
                p99,
                worst,
                whole(sum),
            ]);
        }
        writeln!(f, "{table}")?;
        writeln!(
            f,
            "A stall is a read that faulted on a moving page. Below 100 stalls, p99 says little."
        )
    }
}
