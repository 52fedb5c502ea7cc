// SPDX-License-Identifier: MIT OR Apache-2.0
//! Measures whether `move_pages2` pays for a database on this machine, and how to set its knobs.

mod call;
mod experiments;
mod full;
mod keys;
mod memory;
mod output;
mod placement;
mod pool;
mod results;
mod settings;
mod workers;
mod ycsb;

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{bail, Context, Result};
use clap::{Args, Parser, Subcommand};
use move_pages2_numa::{preflight, Machine, Unfit};

use experiments::Evaluation;
use full::FullTier;
use output::Style;
use results::Report;
use settings::{Experiment, Settings};

/// Compares move_pages2 with move_pages under a B+-tree and a tiered buffer pool.
///
/// Without arguments, runs every experiment that this machine's nodes allow, except `full`.
#[derive(Parser)]
#[command(
    version,
    args_conflicts_with_subcommands = true,
    args_override_self = true
)]
struct Cli {
    #[command(subcommand)]
    command: Option<Command>,
    #[command(flatten)]
    settings: Settings,
    /// The name of this machine in tables, charts and file names [default: from its nodes]
    #[arg(long, help_heading = "Output", value_parser = settings::label)]
    label: Option<String>,
    /// Write the JSON file, but no tables or charts
    #[arg(long, help_heading = "Output")]
    json_only: bool,
    #[command(flatten)]
    output: Output,
}

#[derive(Subcommand)]
enum Command {
    /// Print the tables and draw the charts of stored results
    Report {
        /// JSON files of earlier runs
        #[arg(required = true)]
        files: Vec<PathBuf>,
        #[command(flatten)]
        output: Output,
    },
}

#[derive(Args)]
#[command(next_help_heading = "Output")]
struct Output {
    /// The directory to write to
    #[arg(long, value_name = "DIR", default_value = "eval-results")]
    out: PathBuf,
    /// Print the tables as Markdown
    #[arg(long)]
    markdown: bool,
}

fn main() -> ExitCode {
    let cli = Cli::parse();
    let result = match &cli.command {
        Some(Command::Report { files, output }) => report(files, output),
        None => evaluate(&cli),
    };
    if let Err(error) = result {
        eprintln!("error: {error:#}");
        return ExitCode::FAILURE;
    }
    ExitCode::SUCCESS
}

fn evaluate(cli: &Cli) -> Result<()> {
    match preflight(2) {
        Err(Unfit::TooFewNodes {
            with_memory: ..2, ..
        }) => bail!(
            "this machine has one NUMA node, so pages have nowhere to move; use a server with \
             several, split this one in its firmware (SNC or NPS), or let `make eval` emulate one"
        ),
        fit => fit?,
    };
    let machine = Machine::read()?;
    let label = cli
        .label
        .clone()
        .unwrap_or_else(|| placement::label(&machine.topology));
    let mut evaluation = Evaluation::plan(&cli.settings, &machine.topology)?;
    let settings = evaluation.settings().clone();
    let full = settings.experiments.contains(&Experiment::Full).then(|| {
        let placement = evaluation.placement();
        FullTier::plan(&settings, placement, &machine.topology)
            .context("cannot run the full experiment")
    });
    let full = full.transpose()?;

    create_directory(&cli.output.out)?;
    let file = cli.output.out.join(format!("eval-{label}.json"));
    eprintln!("{label}: {machine}");
    let mut report = Report::new(label, machine, settings.clone());
    // Saving after each case keeps what an interrupted evaluation has finished.
    evaluation.run(|case| {
        report.cases.push(case);
        report.save(&file)
    })?;
    drop(evaluation);
    if let Some(full) = full {
        full.run(&settings, |case| {
            report.full.push(case);
            report.save(&file)
        })?;
    }
    eprintln!("wrote {}", file.display());
    if cli.json_only {
        return Ok(());
    }
    show(&[report], &cli.output)
}

fn report(files: &[PathBuf], output: &Output) -> Result<()> {
    let mut reports: Vec<Report> = Vec::new();
    for file in files {
        let mut report = Report::open(file)?;
        // Two runs on one machine must not share a legend entry or a chart's file.
        while reports.iter().any(|other| other.label == report.label) {
            report.label += &format!("-{}", reports.len() + 1);
        }
        reports.push(report);
    }
    create_directory(&output.out)?;
    show(&reports, output)
}

fn show(reports: &[Report], output: &Output) -> Result<()> {
    let style = if output.markdown {
        Style::Markdown
    } else {
        Style::Terminal
    };
    match io::stdout().write_all(output::tables(reports, style).as_bytes()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => {}
        written => written.context("cannot print the tables")?,
    }
    for file in output::charts(reports, &output.out)? {
        eprintln!("wrote {}", file.display());
    }
    Ok(())
}

fn create_directory(path: &Path) -> Result<()> {
    std::fs::create_dir_all(path).with_context(|| format!("cannot create {}", path.display()))
}
