//! Stored baselines of a stock and a patched kernel, side by side.

use crate::baseline::Baseline;
use crate::report::{Report, Results};
use crate::table::{ratio, whole, Table};
use crate::trial::median;
use anyhow::{bail, ensure, Result};
use clap::Args;
use move_pages2_numa::Spread;
use std::path::PathBuf;

#[derive(Args)]
pub struct Options {
    /// Results of `baseline --json`, as many from a stock kernel as from a patched one
    #[arg(required = true)]
    files: Vec<PathBuf>,
}

/// Pairs the first stock boot with the first patched one, and so on.
pub fn run(options: &Options) -> Result<()> {
    let mut boots = Vec::new();
    let mut machines = Vec::new();
    for path in &options.files {
        let Report {
            rig,
            results: Results::Baseline(boot),
            ..
        } = Report::load(path)?
        else {
            bail!("{} is not a result of `baseline`", path.display());
        };
        let work = |boot: &Baseline| {
            (
                boot.input,
                boot.rows.iter().map(|row| row.shape).collect::<Vec<_>>(),
            )
        };
        let alike = boots.first().is_none_or(|first| work(first) == work(&boot));
        ensure!(
            alike,
            "{} has other shapes or sizes than the first file",
            path.display()
        );
        boots.push(boot);
        machines.push(rig.machine.to_string());
    }
    let (patched, stock): (Vec<_>, Vec<_>) = boots.iter().partition(|boot| boot.patched);
    ensure!(
        stock.len() == patched.len(),
        "{} results are from a stock kernel and {} from a patched one",
        stock.len(),
        patched.len()
    );

    let mut table = Table::new(&["shape", "stock", "patched", "ratio", "range"]);
    for (index, row) in boots[0].rows.iter().enumerate() {
        let rate = |boot: &&Baseline| boot.rows[index].rate();
        let ratios: Vec<_> = stock
            .iter()
            .zip(&patched)
            .map(|(stock, patched)| rate(patched) / rate(stock))
            .collect();
        let [middle, range] = ratio(Spread::of(&ratios));
        table.row([
            row.shape.label(),
            whole(median(&stock, rate)),
            whole(median(&patched, rate)),
            middle,
            range,
        ]);
    }
    machines.sort();
    machines.dedup();
    println!("{}", machines.join("\n"));
    println!(
        "Pages placed a second by move_pages: median of {} pairs of boots\n\n{table}",
        stock.len()
    );
    Ok(())
}
