//! What `LIVE` does for a thread that reads the moving pages, and what it costs the mover.

use crate::progress::with_progress;
use crate::reader::{run_with_reader, Reader};
use crate::rig::Rig;
use crate::shape::{positive, Input, Shape};
use crate::stage::Stage;
use crate::table::{ratio, whole, Table};
use crate::trial::{median, Sample};
use crate::tuning::Tuning;
use anyhow::{ensure, Result};
use clap::Args;
use move_pages2::Flags;
use move_pages2_numa::{pin_thread, take_turns, thread_usage, Call, Spread};
use serde::{Deserialize, Serialize};
use std::time::{Duration, Instant};
use std::{fmt, mem};

/// Reads between two looks at the clock.
const BURST: u64 = 16;

#[derive(Args)]
pub struct Options {
    /// The shapes of the moves
    #[arg(
        long,
        value_enum,
        value_delimiter = ',',
        default_value = "bulk,thp,hugetlb"
    )]
    shapes: Vec<Shape>,
    /// Runs of each call, after one to warm up
    #[arg(long, default_value_t = 15, value_parser = positive())]
    runs: u32,
    #[command(flatten)]
    input: Input,
    #[command(flatten)]
    tuning: Tuning,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub struct Readers {
    input: Input,
    tuning: Tuning,
    rows: Vec<Row>,
}

/// Runs at the same index were neighbours in time.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct Row {
    shape: Shape,
    move_pages: Vec<Run>,
    move_pages2: Vec<Run>,
    live: Vec<Run>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
struct Run {
    mover: Sample,
    reader: Reading,
}

/// What the reader did while the call ran.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
struct Reading {
    seconds: f64,
    /// How much of that it was not on its CPU, for any reason.
    asleep_seconds: f64,
    /// How often it gave its CPU up.
    sleeps: i64,
    reads: u64,
    /// The longest that a burst of reads took, asleep or not.
    worst_seconds: f64,
}

/// This thread's CPU time, and how often it has gone to sleep.
fn usage() -> (Duration, i64) {
    // SAFETY: Zeroes are a valid `timespec`, and the call writes only to it.
    let time = unsafe {
        let mut time: libc::timespec = mem::zeroed();
        libc::clock_gettime(libc::CLOCK_THREAD_CPUTIME_ID, &mut time);
        time
    };
    let time = Duration::new(time.tv_sec as u64, time.tv_nsec as u32);
    (time, thread_usage().ru_nvcsw)
}

/// Reads random pages from the start of the call to its end.
fn read_pages(mut reader: Reader) -> Reading {
    reader.await_call();
    let (busy_before, sleeps_before) = usage();
    let begin = Instant::now();
    let (mut last, mut worst, mut reads) = (begin, Duration::ZERO, 0);
    while reads == 0 || !reader.is_over() {
        for _ in 0..BURST {
            reader.pick().read();
        }
        let now = Instant::now();
        (last, worst, reads) = (now, worst.max(now - last), reads + BURST);
    }
    let (busy, sleeps) = usage();
    Reading {
        seconds: (last - begin).as_secs_f64(),
        asleep_seconds: (last - begin)
            .saturating_sub(busy - busy_before)
            .as_secs_f64(),
        sleeps: sleeps - sleeps_before,
        reads,
        worst_seconds: worst.as_secs_f64(),
    }
}

pub fn measure(options: &Options, rig: &Rig) -> Result<Readers> {
    let &Options { input, tuning, .. } = options;
    ensure!(
        Flags::LIVE.is_supported(),
        "this kernel's move_pages2 lacks the flag LIVE"
    );
    let reader_cpu = rig.second_cpu()?;
    pin_thread(rig.cpu)?;
    let calls = [Call::MovePages, tuning.call(), tuning.live()];
    let rows = with_progress(&options.shapes, |&shape| {
        let stage = Stage::new(shape, input, rig)?;
        let runs = take_turns(&calls, options.runs.saturating_add(1), |&call, _| {
            run_with_reader(&stage, call, input, reader_cpu, read_pages)
                .map(|(mover, reader)| Run { mover, reader })
        })?;
        let [move_pages, move_pages2, live] = [0, 1, 2].map(|call| runs[call][1..].to_vec());
        Ok(Row {
            shape,
            move_pages,
            move_pages2,
            live,
        })
    })?;
    Ok(Readers {
        input,
        tuning,
        rows,
    })
}

impl fmt::Display for Readers {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (pages, Tuning { mode, batch }) = (self.input.pages, self.tuning);
        writeln!(
            f,
            "A reader of {pages} moving pages: {mode}, batch {batch}; medians of a run\n"
        )?;
        let mut table = Table::new(&[
            "shape",
            "call",
            "pages/s",
            "gain",
            "range",
            "sleeps",
            "asleep us",
            "reads/s",
            "worst us",
        ]);
        for row in &self.rows {
            for (name, runs) in [
                ("move_pages", &row.move_pages),
                ("move_pages2", &row.move_pages2),
                ("LIVE", &row.live),
            ] {
                let gain = Spread::of_ratios(runs, &row.move_pages, |run| Some(run.mover.rate()));
                let [gain, range] = ratio(gain.filter(|_| name != "move_pages"));
                let reader =
                    |figure: fn(&Reading) -> f64| whole(median(runs, |run| figure(&run.reader)));
                table.row([
                    row.shape.label(),
                    name.into(),
                    whole(median(runs, |run| run.mover.rate())),
                    gain,
                    range,
                    reader(|of| of.sleeps as f64),
                    reader(|of| of.asleep_seconds * 1e6),
                    reader(|of| of.reads as f64 / of.seconds),
                    reader(|of| of.worst_seconds * 1e6),
                ]);
            }
        }
        writeln!(f, "{table}")?;
        writeln!(
            f,
            "Asleep is all time off the CPU. The worst delay is that of {BURST} reads in a row."
        )
    }
}
