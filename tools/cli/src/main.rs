//! `move-pages2`: shows and moves the memory of running processes, checks a machine for the call,
//! and finds its best mode and batch size.

mod failure;
mod hazards;
mod interrupt;
mod locate;
mod name;
mod nodes;
mod probe;
mod relocate;
mod service;
mod size;
mod table;
mod tune;

use clap::{Parser, Subcommand};
use failure::{Cause, Failure};
use serde::Serialize;
use std::fmt::Display;
use std::io::{self, Write};
use std::process::ExitCode;

/// The `version` of every JSON document. It rises when a field goes or changes its meaning.
const FORMAT_VERSION: u32 = 1;

/// Move the memory of running processes between NUMA nodes, and check and tune move_pages2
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
    /// Show the memory of processes by node, mapping and page size, and how much is shared
    #[command(after_help = failure::EXIT_CODES)]
    Where(locate::Options),
    /// Move the memory of running processes to other nodes, and say what stayed and why
    #[command(after_help = failure::EXIT_CODES)]
    Move(relocate::Options),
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
        Command::Where(options) => finish(locate::run(&options), json),
        Command::Move(options) => finish(relocate::run(&options, json), json),
    };
    let Err(failure) = result else {
        return ExitCode::SUCCESS;
    };
    let _ = writeln!(io::stderr(), "move-pages2: {}", failure.message);
    if failure.cause == Cause::Interrupted {
        interrupt::pass_on();
    }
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

#[cfg(test)]
mod tests {
    use serde::{de::DeserializeOwned, Serialize};
    use serde_json::Value;

    /// Reads a stored report, and checks that no field of it is lost.
    pub fn opens_whole<T: DeserializeOwned + Serialize>(stored: &str) -> T {
        let report = serde_json::from_str(stored).unwrap();
        let again = serde_json::to_value(&report).unwrap();
        assert_within(&serde_json::from_str(stored).unwrap(), &again);
        report
    }

    fn assert_within(old: &Value, new: &Value) {
        match old {
            Value::Object(old) => (old.iter()).for_each(|(key, old)| assert_within(old, &new[key])),
            Value::Array(old) => {
                (old.iter().enumerate()).for_each(|(index, old)| assert_within(old, &new[index]))
            }
            _ => assert_eq!(old, new),
        }
    }
}
