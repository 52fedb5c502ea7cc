//! `move-pages2 move`.

mod addresses;
mod idle;
mod job;
mod pace;
mod reasons;
mod report;
mod routes;
mod sweep;
mod warnings;

use crate::failure::{Cause, Failure};
use crate::hazards::Hazard;
use crate::service::{Seen, Selection, Service, State};
use crate::{interrupt, nodes, FORMAT_VERSION};
use addresses::Addresses;
use idle::Tracker;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use job::{Job, Survey};
use move_pages2::{has_ranges, raw, Flags, Mover, Path, Range};
use move_pages2_numa::{check_call, Topology, Unfit};
use pace::Pace;
use report::Report;
use routes::Routes;
use std::io::{self, Write};
use std::time::{Duration, Instant};
use sweep::Sweep;

#[derive(clap::Args)]
pub struct Options {
    #[command(flatten)]
    selection: Selection,
    #[arg(short, long, value_name = "LIST", help = format!(
        "{}. Pages on one of them stay; the others go to the nearest that has room", nodes::HELP))]
    to: String,
    /// Only pages on these nodes. With as many as --to has, the first goes to the first, and so on
    #[arg(long, value_name = "LIST")]
    from: Option<String>,
    #[arg(long, value_name = "RANGE", help = addresses::HELP)]
    range: Vec<String>,
    /// At most so many bytes a second, as in 16M
    #[arg(long, value_name = "SIZE", value_parser = pace::parse)]
    rate: Option<u64>,
    /// shared: also pages that other processes map, which takes CAP_SYS_NICE; live: pages stay
    /// readable while they are copied; exchange: evict nothing on the target
    #[arg(short, long, value_name = "LIST", default_value = "none")]
    flags: Flags,
    /// Watch for so long, and then move only the pages that were not touched. It takes root
    #[arg(long, value_name = "SECONDS", value_parser = idle::parse)]
    idle: Option<Duration>,
    /// Make every check and say what would move, but move nothing
    #[arg(long)]
    dry_run: bool,
    /// Show no progress bar
    #[arg(short, long)]
    quiet: bool,
}

pub fn run(options: &Options, json: bool) -> Result<Report, Failure> {
    interrupt::catch();
    let flags = options.flags;
    if flags.contains(Flags::POPULATE) {
        let message = "--flags populate is for a process's own memory: only pages that exist move";
        return Err(Failure::new(Cause::Usage, message));
    }
    let mut warnings = Vec::new();
    let addresses = Addresses::parse(&options.range)?;
    let topology = Topology::read().map_err(Unfit::NoTopology)?;
    let routes = Routes::new(
        options.from.as_deref(),
        &options.to,
        &topology,
        &mut warnings,
    )?;
    let services = options.selection.open(&mut warnings)?;
    let mut tracker = options.idle.map(|_| Tracker::open()).transpose()?;
    let mut sweep = Sweep {
        mover: Mover::new().flags(flags).fallback(true),
        flags,
        moves_shared: flags.contains(Flags::SHARED) && raw::may_move_all(),
        pace: Pace::new(options.rate),
        bar: ProgressBar::hidden(),
        path: Path::MovePages2,
        tried: Seen::default(),
        full: Default::default(),
    };

    let read = |service: &Service| interrupt::check().and_then(|()| service.mappings());
    let mappings = services.iter().map(read).collect::<Result<Vec<_>, _>>()?;
    addresses.check(mappings.iter().flatten())?;
    let mut jobs = Vec::new();
    for (service, mappings) in services.iter().zip(&mappings) {
        let job = Job::new(service, mappings, &addresses, routes.of(service)?);
        rehearse(&job, &mut sweep)?;
        jobs.push(job);
    }
    if let (Some(tracker), Some(time)) = (&mut tracker, options.idle) {
        warnings.extend(warnings::of_untracked(&jobs));
        watch(tracker, &jobs, time, options.quiet)?;
    }
    let mut survey = Survey {
        seen: Seen::default(),
        idle: tracker.as_ref(),
        sorts_shared: options.dry_run || jobs.len() > 1,
        expects_shared_to_stay: options.dry_run && !sweep.moves_shared,
    };
    (jobs.iter_mut()).try_for_each(|job| job.survey(&mut survey))?;
    warnings.extend(warnings::find(&jobs, &routes, &topology));
    if sweep.path == Path::Fallback && flags.contains(Flags::LIVE) {
        warnings.push(Hazard::new(
            "live_ignored",
            "move_pages can't keep pages readable, so --flags live has no effect",
            "use --rate to spread the stalls out, or a kernel with move_pages2",
        ));
    }
    for warning in warnings.iter().filter(|_| !json) {
        let _ = writeln!(io::stderr(), "{warning}\n");
    }

    let began = Instant::now();
    let error = match options.dry_run {
        true => None,
        false => carry_out(&mut jobs, &mut sweep, options.quiet).err(),
    };
    let mut report = Report {
        version: FORMAT_VERSION,
        call: sweep.path.to_string(),
        fallback: (sweep.path == Path::Fallback).then(why_not_move_pages2),
        dry_run: options.dry_run,
        from: routes.sources(),
        to: routes.to,
        flags: flags.names().map(String::from).collect(),
        bytes_per_second: options.rate,
        idle_seconds: options.idle.map(|time| time.as_secs_f64()),
        seconds: began.elapsed().as_micros() as f64 / 1e6,
        warnings,
        error,
        ..Report::default()
    };
    report.sum_up(&jobs, flags);
    Ok(report)
}

/// Has the kernel check the rights to a process before any page of any process moves.
fn rehearse(job: &Job, sweep: &mut Sweep) -> Result<(), Failure> {
    let service = job.service;
    let mut nothing = [Range::new(0..0, job.routes.to[0]).dry_run()];
    match sweep.mover.move_ranges(&service.handle, &mut nothing, None) {
        Ok(progress) if progress.path == Path::Fallback => sweep.path = Path::Fallback,
        Ok(_) => {}
        Err(error) if error.kind() == io::ErrorKind::Unsupported => {
            let why = why_not_move_pages2();
            let message = match sweep.flags.contains(Flags::EXCHANGE) {
                true => "--flags exchange takes move_pages2, since move_pages evicts".into(),
                false => error.to_string(),
            };
            return Err(Failure::new(
                why.cause,
                format!("{message}; {}", why.message),
            ));
        }
        Err(error) if service.is_running() => return Err(service.failure(error)),
        Err(_) => {}
    }
    Ok(())
}

fn why_not_move_pages2() -> Failure {
    let (cause, message) = match check_call() {
        Err(Unfit::SwitchedOff) => (
            Cause::SwitchedOff,
            "move_pages2 is switched off by vm.move_pages2_enabled",
        ),
        Err(_) => (
            Cause::NoCall,
            "this kernel has no move_pages2, or seccomp bars it",
        ),
        Ok(()) if has_ranges() => (Cause::NoCall, "this kernel's move_pages2 lacks a flag"),
        Ok(()) => (Cause::NoCall, "this kernel's move_pages2 takes no ranges"),
    };
    Failure::new(cause, message)
}

fn watch(tracker: &mut Tracker, jobs: &[Job], time: Duration, quiet: bool) -> Result<(), Failure> {
    for job in jobs {
        for (mapping, addresses) in &job.parts {
            for pages in job.service.pages(mapping, addresses.clone()) {
                tracker.watch(&pages?)?;
            }
        }
    }
    tracker.mark()?;
    let template = "watching for idle pages {wide_bar} {pos} of {len} s";
    let (bar, began) = (bar(time.as_secs(), template, quiet), Instant::now());
    interrupt::pause(began + time, || {
        bar.set_position(began.elapsed().as_secs());
        jobs.iter().any(|job| job.service.is_running())
    })?;
    tracker.collect()
}

fn carry_out(jobs: &mut [Job], sweep: &mut Sweep, quiet: bool) -> Result<(), Failure> {
    let bytes = jobs.iter().flat_map(|job| job.forecast.to_move.values());
    let template = "{wide_bar} {binary_bytes} of {binary_total_bytes}, {eta} left";
    sweep.bar = bar(bytes.sum(), template, quiet);
    let result = jobs.iter_mut().try_for_each(|job| sweep.run(job));
    if result.is_ok() {
        // The last step is paid for too, or moves that follow each other would exceed the rate.
        // A signal that cuts this short finds the work done.
        let _ = (sweep.pace).wait(|| jobs.iter().any(|job| job.service.is_running()));
    }
    sweep.bar.finish_and_clear();
    for job in jobs.iter_mut().filter(|job| job.state == State::Running) {
        if !job.service.is_running() {
            job.state = job.service.ending();
        }
    }
    result.map_err(|mut failure| {
        if failure.cause == Cause::Interrupted {
            failure.message = "interrupted; run the same command again to finish the move".into();
        }
        failure
    })
}

/// It shows only on a terminal, and leaves nothing behind.
fn bar(length: u64, template: &str, quiet: bool) -> ProgressBar {
    let style = ProgressStyle::with_template(template).expect("a valid template");
    match quiet {
        true => ProgressBar::hidden(),
        false => ProgressBar::new(length)
            .with_style(style.progress_chars("=> "))
            .with_finish(ProgressFinish::AndClear),
    }
}
