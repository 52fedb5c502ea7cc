//! `move-pages2`: checks a machine for the call, and finds its best mode and batch size.

mod failure;
mod hazards;
mod nodes;
mod probe;
mod size;
mod tune;

use clap::{Parser, Subcommand};
use failure::{Cause, Failure};
use serde::Serialize;
use std::fmt::Display;
use std::io::{self, Write};
use std::process::ExitCode;

/// The `version` of every JSON document. It rises when a field goes or changes its meaning.
const FORMAT_VERSION: u32 = 1;

/// Check this machine for the move_pages2 system call, and tune it
#[derive(Parser)]
#[command(name = "move-pages2", version, after_help = failure::EXIT_CODES)]
struct Arguments {
    /// Print the result as JSON
    #[arg(long, global = true)]
    json: bool,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Say whether the kernel has the call, show the nodes, and warn of what undoes placement
    #[command(after_help = failure::EXIT_CODES)]
    Probe(probe::Options),
    /// Time each mode and batch size on this machine, and recommend a pair
    #[command(after_help = failure::EXIT_CODES)]
    Tune(tune::Options),
}

/// What a command found. It is worth printing even when the command fails.
trait Findings: Display + Serialize {
    fn failure(&self) -> Option<&Failure>;
}

fn main() -> ExitCode {
    let Arguments { json, command } = Arguments::parse();
    let result = match command {
        Command::Probe(options) => finish(probe::run(&options), json),
        Command::Tune(options) => finish(tune::run(&options), json),
    };
    let Err(failure) = result else {
        return ExitCode::SUCCESS;
    };
    let _ = writeln!(io::stderr(), "move-pages2: {}", failure.message);
    ExitCode::from(failure.cause as u8)
}

fn finish(result: Result<impl Findings, Failure>, json: bool) -> Result<(), Failure> {
    match &result {
        Ok(findings) if json => print(format_args!("{}\n", to_json(findings)?))?,
        Ok(findings) => print(findings)?,
        Err(failure) if json => {
            let document = serde_json::json!({ "version": FORMAT_VERSION, "error": failure });
            print(format_args!("{}\n", to_json(&document)?))?;
        }
        Err(_) => {}
    }
    result?.failure().cloned().map_or(Ok(()), Err)
}

fn to_json(value: &impl Serialize) -> io::Result<String> {
    Ok(serde_json::to_string_pretty(value)?)
}

fn print(text: impl Display) -> Result<(), Failure> {
    match write!(io::stdout(), "{text}") {
        // The reader, such as `head`, has seen enough.
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        result => result.map_err(|error| {
            Failure::new(Cause::System, format!("cannot write the result: {error}"))
        }),
    }
}
