// SPDX-License-Identifier: MIT OR Apache-2.0
//! Which cases run, and in what order.

use anyhow::{bail, ensure, Result};
use clap::ValueEnum;
use indicatif::{HumanBytes, ProgressBar, ProgressStyle};
use move_pages2::Flags;
use move_pages2_btree::{pages_for, CAPACITY};
use move_pages2_numa::{available_bytes, take_turns, Call, PageKind, Topology, PAGE_SIZE};

use crate::memory::Arena;
use crate::placement::Placement;
use crate::results::{Case, Mix, Run, Series};
use crate::settings::{Experiment, Settings};
use crate::{pool, ycsb};

/// More inserts than a worker can do in a second. It sizes only address space.
const INSERTS_PER_SECOND: f64 = 1e6;

/// The longest warm-up run, in seconds.
const WARM_UP: f64 = 0.2;

pub struct Evaluation {
    settings: Settings,
    placement: Placement,
    arena: Arena,
}

impl Evaluation {
    /// Settles the defaults that depend on the machine, and refuses what it can't hold.
    pub fn plan(settings: &Settings, topology: &Topology) -> Result<Self> {
        let placement = Placement::new(topology, settings.threads)?;
        let mut settings = settings.clone();
        settings.threads = Some(placement.cpus.len() as u32);
        settings.range = settings.range.min(settings.records);
        settings.batch_range = settings.batch_range.min(settings.records);

        let asked = settings.experiments;
        settings.experiments = Experiment::value_variants().to_vec();
        // Filling a node is felt by everything on the machine, so it must be asked for.
        settings.experiments.retain(|experiment| {
            asked.contains(experiment) || (asked.is_empty() && *experiment != Experiment::Full)
        });
        let mut leave_out = |experiment, reason| {
            let name = format!("{experiment:?}").to_lowercase();
            ensure!(
                !asked.contains(&experiment),
                "cannot run the {name} experiment: {reason}"
            );
            if asked.is_empty() {
                eprintln!("leaving out the {name} experiment: {reason}");
            }
            settings.experiments.retain(|&other| other != experiment);
            Ok(())
        };
        if placement.tiers.is_none() {
            let reason = "it needs a node with memory and no CPUs, such as CXL memory";
            leave_out(Experiment::Pool, reason)?;
        }
        if !Flags::LIVE.is_supported() {
            leave_out(Experiment::Live, "this kernel's move_pages2 lacks the flag")?;
        }

        let bytes = arena_bytes(
            &settings,
            placement.cpus.len() as u64,
            available_bytes(topology)?,
        )?;
        let kind = if settings.huge_pages {
            PageKind::Thp
        } else {
            PageKind::Small
        };
        let arena = Arena::new(bytes, kind, &placement.targets)?;
        Ok(Self {
            settings,
            placement,
            arena,
        })
    }

    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    pub fn placement(&self) -> &Placement {
        &self.placement
    }

    /// Runs every case but the full tier's, and hands each to `finished`.
    pub fn run(&mut self, mut finished: impl FnMut(Case) -> Result<()>) -> Result<()> {
        let settings = self.settings.clone();
        let cases = cases(&settings);
        if cases.is_empty() {
            return Ok(());
        }
        let repeats = u64::from(settings.repeats);
        let runs = cases
            .iter()
            .map(|case| case.series.len() as u64 * repeats)
            .sum();
        let style =
            ProgressStyle::with_template("{msg:16} {wide_bar} {pos}/{len} runs, {eta} left")?;
        let bar = ProgressBar::new(runs)
            .with_style(style)
            .with_finish(indicatif::ProgressFinish::AndClear);

        // Whichever call came first would otherwise pay for cold code and caches.
        let duration = settings.duration.min(WARM_UP);
        let brief = Settings {
            duration,
            queries: None,
            ..settings.clone()
        };
        let mix = cases[0].ycsb.map(|mix| Mix { load: 50.0, ..mix });
        for series in &cases[0].series[..2] {
            self.run_once(mix, series.call, settings.seed, &brief)?;
        }

        for mut case in cases {
            let name = format!("{:?}: {}", case.experiment, case.name());
            if bar.is_hidden() {
                eprintln!("[{}/{runs} runs] {name}", bar.position());
            }
            bar.set_message(name);
            let runs = take_turns(&case.series, settings.repeats, |series, repeat| {
                let seed = settings.seed.wrapping_add(repeat.into());
                let run = self.run_once(case.ycsb, series.call, seed, &settings);
                bar.inc(1);
                run
            })?;
            for (series, runs) in case.series.iter_mut().zip(runs) {
                series.runs = runs;
            }
            finished(case)?;
        }
        Ok(())
    }

    fn run_once(
        &mut self,
        mix: Option<Mix>,
        call: Call,
        seed: u64,
        settings: &Settings,
    ) -> Result<Run> {
        match (mix, &self.placement.tiers) {
            (Some(mix), _) => {
                ycsb::run(&mut self.arena, mix, call, seed, &self.placement, settings)
            }
            (None, Some(tiers)) => {
                self.arena.release()?;
                pool::run(tiers, &self.placement.cpus, call, seed, settings)
            }
            (None, None) => bail!("this machine has no tiers"),
        }
    }
}

fn cases(settings: &Settings) -> Vec<Case> {
    let Settings {
        mode,
        batch,
        range,
        knob_load,
        ..
    } = *settings;
    let mut cases = Vec::new();
    for &experiment in &settings.experiments {
        let mut add = |ycsb, knobs: &[(i32, i32)]| {
            let calls = knobs
                .iter()
                .map(|&(mode, batch)| Call::MovePages2 { mode, batch });
            let calls = [Call::MovePages].into_iter().chain(calls);
            let series = calls
                .map(|call| Series {
                    call,
                    runs: Vec::new(),
                })
                .collect();
            cases.push(Case {
                experiment,
                ycsb,
                series,
            });
        };
        let mut sweep = |range, knobs: &[(i32, i32)]| {
            for &workload in &settings.knob_workloads {
                add(
                    Some(Mix {
                        workload,
                        load: knob_load,
                        range,
                    }),
                    knobs,
                );
            }
        };
        match experiment {
            Experiment::Loads | Experiment::Live => {
                let mut knobs = vec![(mode, batch)];
                if experiment == Experiment::Live {
                    knobs.push((mode | Flags::LIVE.bits(), batch));
                }
                for &load in &settings.loads {
                    for &workload in &settings.workloads {
                        add(
                            Some(Mix {
                                workload,
                                load,
                                range,
                            }),
                            &knobs,
                        );
                    }
                }
            }
            Experiment::Modes => sweep(range, &[0, 1, 2].map(|mode| (mode, batch))),
            Experiment::Batch => {
                let knobs: Vec<_> = settings
                    .batches
                    .iter()
                    .map(|&batch| (mode, batch))
                    .collect();
                sweep(settings.batch_range, &knobs);
            }
            Experiment::Pool => add(None, &[(mode, batch)]),
            Experiment::Full => {}
        }
    }
    cases
}

/// The size of the tree with room for its inserts, or why the experiments don't fit.
fn arena_bytes(settings: &Settings, threads: u64, available: u64) -> Result<u64> {
    const PAGE: u64 = PAGE_SIZE as u64;
    let refuse = |what: String, bytes: u64, remedy: &str| {
        let (needed, left) = (HumanBytes(bytes), HumanBytes(available));
        ensure!(
            bytes <= available,
            "{what} need {needed} of memory, and {left} is available; {remedy}"
        );
        Ok(())
    };
    if settings.experiments.contains(&Experiment::Pool) {
        let pages = threads * u64::from(settings.pool_pages);
        refuse(
            format!("{pages} pool pages"),
            pages * PAGE,
            "lower --pool-pages or --threads",
        )?;
    }
    let mixes = cases(settings).into_iter().filter_map(|case| case.ycsb);
    let Some(range) = mixes.map(|mix| mix.range).max() else {
        return Ok(PAGE);
    };
    let records = settings.records;
    let tree = pages_for(records) * PAGE;
    refuse(format!("{records} records"), tree, "lower --records")?;
    // Sixteen bytes a record, and less than one more for the call's arrays.
    let buffers = threads * range * 17;
    let what = format!("{records} records and {threads} scans of {range}");
    refuse(
        what,
        tree + buffers,
        "lower --records, --threads, --range or --batch-range",
    )?;

    let by_clock = (settings.duration * INSERTS_PER_SECOND) as u64;
    let inserts = threads * settings.queries.unwrap_or(0).max(by_clock);
    // No node is less than half full, and a third leaves room for the inner ones.
    let grown = ((records + inserts) / (CAPACITY as u64 / 3) + 8) * PAGE;
    Ok(grown.min(available - buffers))
}

#[cfg(test)]
mod tests {
    use super::*;
    use clap::Parser;

    #[test]
    fn half_a_billion_records_fit_in_12_gib_but_not_in_8() {
        let arguments = ["eval", "--records=500M", "--experiments=loads,batch"];
        let settings = crate::Cli::parse_from(arguments).settings;
        let bytes = arena_bytes(&settings, 8, 12 << 30).unwrap();
        assert!((pages_for(500_000_000) * 4096..12 << 30).contains(&bytes));
        let refusal = arena_bytes(&settings, 8, 8 << 30).unwrap_err().to_string();
        assert!(
            refusal.starts_with("500000000 records need 10.78 GiB"),
            "{refusal}"
        );
    }
}
