//! Results as they are printed and stored.

use crate::{
    baseline::Baseline, exchange::Exchange, no_copy::NoCopy, ranges::Ranges, readers::Readers,
    rig::Rig, shapes::Shapes, stalls::Stalls, threads::Threads,
};
use anyhow::{ensure, Context, Result};
use clap::Args;
use move_pages2_numa::read_text;
use serde::{Deserialize, Serialize};
use std::path::{Path, PathBuf};
use std::{fmt, fs, io, io::Write};

const FORMAT_VERSION: u32 = 1;

#[derive(Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Results {
    Shapes(Shapes),
    Threads(Threads),
    Stalls(Stalls),
    Readers(Readers),
    NoCopy(NoCopy),
    Baseline(Baseline),
    Exchange(Exchange),
    Ranges(Ranges),
}

/// Holds every sample, so that any summary can be worked out again.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub struct Report {
    format_version: u32,
    pub rig: Rig,
    pub results: Results,
}

impl Report {
    pub fn load(path: &Path) -> Result<Self> {
        let load = || Self::parse(&read_text(path)?);
        load().with_context(|| format!("cannot read a result from {}", path.display()))
    }

    fn parse(text: &str) -> Result<Self> {
        #[derive(Deserialize)]
        struct Head {
            format_version: u32,
        }
        let Head { format_version } = serde_json::from_str(text)?;
        ensure!(
            format_version == FORMAT_VERSION,
            "it has format {format_version}, and this program knows {FORMAT_VERSION}"
        );
        Ok(serde_json::from_str(text)?)
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Rig {
            machine,
            source,
            target,
            ..
        } = &self.rig;
        writeln!(f, "{machine}; from node {source} to node {target}")?;
        match &self.results {
            Results::Shapes(results) => results.fmt(f),
            Results::Threads(results) => results.fmt(f),
            Results::Stalls(results) => results.fmt(f),
            Results::Readers(results) => results.fmt(f),
            Results::NoCopy(results) => results.fmt(f),
            Results::Baseline(results) => results.fmt(f),
            Results::Exchange(results) => results.fmt(f),
            Results::Ranges(results) => results.fmt(f),
        }?;
        if machine.emulated {
            writeln!(
                f,
                "Emulated: the figures show software overhead, and nothing about remote memory."
            )?;
        }
        Ok(())
    }
}

#[derive(Args)]
#[command(next_help_heading = "Output")]
pub struct Output {
    /// Also store every sample in this file
    #[arg(long, value_name = "FILE")]
    json: Option<PathBuf>,
}

impl Output {
    /// Measures, prints and stores. A path that can't be written fails before the measuring,
    /// and a failed measurement leaves an earlier result in place.
    pub fn record(&self, rig: &Rig, measure: impl FnOnce() -> Result<Results>) -> Result<()> {
        let unwritable = |path: &Path| format!("cannot write {}", path.display());
        if let Some(path) = &self.json {
            fs::File::options()
                .append(true)
                .create(true)
                .open(path)
                .with_context(|| unwritable(path))?;
        }
        let report = Report {
            format_version: FORMAT_VERSION,
            rig: rig.clone(),
            results: measure()?,
        };
        if let Some(path) = &self.json {
            fs::write(path, serde_json::to_string(&report)? + "\n")
                .with_context(|| unwritable(path))?;
        }
        Ok(writeln!(io::stdout(), "{report}")?)
    }
}

#[derive(Args)]
pub struct ShowOptions {
    /// Files written with --json
    #[arg(required = true)]
    files: Vec<PathBuf>,
}

pub fn show(options: &ShowOptions) -> Result<()> {
    options
        .files
        .iter()
        .try_for_each(|path| Ok(writeln!(io::stdout(), "{}", Report::load(path)?)?))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn results_of_format_1_still_open() {
        let expected = [
            ("shapes", "btree_paths"),
            ("threads", "thp"),
            ("stalls", "p99"),
            ("no-copy", "hugetlb"),
            ("baseline", "bulk"),
        ];
        for (name, word) in expected {
            let path = format!("{}/fixtures/v1/{name}.json", env!("CARGO_MANIFEST_DIR"));
            let report = Report::load(path.as_ref()).unwrap();
            let json = |text: &str| serde_json::from_str::<serde_json::Value>(text).unwrap();
            assert_eq!(
                json(&serde_json::to_string(&report).unwrap()),
                json(&fs::read_to_string(&path).unwrap()),
                "{name} must open whole"
            );
            let table = report.to_string();
            assert!(
                table.contains(word) && table.contains("Emulated") && !table.contains("NaN"),
                "{table}"
            );
        }
    }

    #[test]
    fn a_byte_order_mark_changes_nothing() {
        let plain = Path::new(concat!(
            env!("CARGO_MANIFEST_DIR"),
            "/fixtures/v1/shapes.json"
        ));
        let marked = std::env::temp_dir().join(format!("marked-{}.json", std::process::id()));
        fs::write(
            &marked,
            format!("\u{feff}{}", fs::read_to_string(plain).unwrap()),
        )
        .unwrap();
        let report = Report::load(&marked);
        fs::remove_file(marked).unwrap();
        assert_eq!(report.unwrap(), Report::load(plain).unwrap());
    }

    #[test]
    fn a_newer_format_is_named() {
        let error = Report::parse(r#"{"format_version": 2}"#).unwrap_err();
        assert!(error.to_string().contains("format 2"), "{error}");
    }
}
