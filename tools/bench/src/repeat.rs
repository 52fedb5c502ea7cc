//! One shape, one call, one thread.
//!
//! Under QEMU's `-icount shift=0` the guest's clock advances one nanosecond an instruction,
//! so the nanoseconds that this prints are instructions.

use crate::range_run::{Bench, Side};
use crate::range_shape::RangeShape;
use crate::rig::{Placement, Rig};
use crate::shape::{positive, Input, Shape};
use crate::stage::Stage;
use crate::trial::{self, median, Sample, Trial};
use crate::tuning::{Mode, Tuning};
use crate::{effects, locks};
use anyhow::Result;
use clap::{Args, ValueEnum};
use move_pages2_numa::{check_call, pin_thread, Call};

#[derive(Clone, Copy, ValueEnum)]
#[value(rename_all = "snake_case")]
enum Which {
    MovePages,
    MovePages2,
    /// move_pages2 in mode 3
    NoCopy,
    /// move_pages2 with LIVE
    Live,
    /// move_pages2 with EXCHANGE
    Exchange,
    /// The same between two full nodes, for a trade shape. It takes ALL their free memory
    ExchangeFull,
}

#[derive(Args)]
struct Setup {
    #[command(flatten)]
    input: Input,
    #[command(flatten)]
    tuning: Tuning,
    #[command(flatten)]
    placement: Placement,
}

#[derive(Args)]
pub struct Options {
    #[arg(value_enum)]
    shape: Shape,
    #[arg(value_enum)]
    call: Which,
    /// The number of runs
    #[arg(long, default_value_t = 3, value_parser = positive())]
    times: u32,
    /// Count lock acquisitions in one run, instead of time; needs CONFIG_LOCK_STAT
    #[arg(long, conflicts_with = "times")]
    locks: bool,
    #[command(flatten)]
    setup: Setup,
}

#[derive(Args)]
pub struct RangeOptions {
    #[arg(value_enum)]
    shape: RangeShape,
    #[arg(value_enum)]
    side: Side,
    /// The number of runs, after one to warm up
    #[arg(long, default_value_t = 3, value_parser = positive())]
    times: u32,
    #[command(flatten)]
    setup: Setup,
}

pub fn run_ranges(options: &RangeOptions) -> Result<()> {
    let (shape, side, setup) = (options.shape, options.side, &options.setup);
    let rig = Rig::new(&setup.placement)?;
    let bench = Bench::new(setup.input, setup.tuning, &rig, None)?;
    bench.check(shape, side)?;
    bench.run(shape, side)?;
    let samples = (0..options.times)
        .map(|_| bench.run(shape, side))
        .collect::<Result<Vec<_>>>()?;
    let copies = match shape {
        RangeShape::RangeDry => String::new(),
        _ => format!(", {:.3} copies a page", effects::copies(&samples)),
    };
    let cost = cost(&samples, "a page");
    println!("{shape} {}: {cost}{copies}", side.name(shape));
    Ok(())
}

pub fn run(options: &Options) -> Result<()> {
    let setup = &options.setup;
    let call = match options.call {
        Which::MovePages => Call::MovePages,
        Which::MovePages2 => setup.tuning.call(),
        Which::NoCopy => setup.tuning.no_copy(),
        Which::Live => setup.tuning.live(),
        Which::Exchange | Which::ExchangeFull => setup.tuning.exchange()?,
    };
    if call != Call::MovePages {
        check_call()?;
    }
    let rig = Rig::new(&setup.placement)?;
    pin_thread(rig.cpu)?;
    let stage = match options.call {
        Which::ExchangeFull => Stage::on_full_tiers(options.shape, setup.input, &rig),
        _ => Stage::new(options.shape, setup.input, &rig),
    }?;
    if options.locks {
        return count_locks(options.shape, &stage, call);
    }
    let samples = (0..options.times)
        .map(|_| trial::run(&stage, call))
        .collect::<Result<Vec<_>>>()?;
    let mode = match (options.call, setup.tuning.mode) {
        (Which::MovePages | Which::NoCopy, _) | (_, Mode::Async) => String::new(),
        (_, mode) => format!(" {mode}"),
    };
    let effects = match stage.plan.two_way {
        true => format!(
            ", {:.3} copies a page, {}",
            effects::copies(&samples),
            effects::harm(&samples)
        ),
        false => String::new(),
    };
    println!(
        "{} {}{mode}: {}{effects}",
        options.shape,
        match options.call {
            Which::NoCopy => "no_copy",
            Which::Live => "live",
            Which::Exchange => "exchange",
            Which::ExchangeFull => "exchange_full",
            Which::MovePages | Which::MovePages2 => call.name(),
        },
        cost(&samples, unit(&stage)),
    );
    Ok(())
}

fn cost(samples: &[Sample], unit: &str) -> String {
    format!(
        "{:.0} ns {unit} inside the calls (median of {}), {} pages placed",
        median(samples, |sample| 1e9 / sample.rate()),
        samples.len(),
        samples.iter().map(|sample| sample.placed).sum::<usize>(),
    )
}

fn unit(stage: &Stage) -> &'static str {
    match stage.plan.counts_entries {
        true => "an entry",
        false => "a page",
    }
}

fn count_locks(shape: Shape, stage: &Stage, call: Call) -> Result<()> {
    let mut classes = Vec::new();
    let sample = trial::while_full(stage, || {
        Trial::prepare_for(stage, call)?.measure(call.discards(), |trial| {
            classes = locks::count(|| trial.call(call))?;
            Ok(())
        })
    })?;
    let each = |taken: u64| taken as f64 / sample.count() as f64;
    let all = each(classes.iter().map(|(_, taken)| taken).sum());
    println!(
        "{shape} {}: {all:.2} locks taken {}",
        call.name(),
        unit(stage)
    );
    for (name, taken) in classes.iter().take(6) {
        println!("{:>8.2}  {name}", each(*taken));
    }
    Ok(())
}
