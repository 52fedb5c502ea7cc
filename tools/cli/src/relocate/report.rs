//! What moved, what didn't, why, and the remedy.

use super::job::Job;
use super::reasons::{Left, Reason};
use crate::failure::{Cause, Failure};
use crate::hazards::Hazard;
use crate::service::{Nodes, State, Usage};
use crate::{size, table, Findings};
use move_pages2::Flags;
use serde::{Deserialize, Serialize};
use std::{collections::BTreeMap, fmt};

/// A page that several of the processes map counts once. In a dry run, the figures are forecasts.
#[derive(Default, Serialize, Deserialize)]
pub struct Report {
    pub version: u32,
    /// The system call that did the work: `move_pages2` or `move_pages`.
    pub call: String,
    /// Why it was not `move_pages2`.
    pub fallback: Option<Failure>,
    pub dry_run: bool,
    pub from: Vec<u32>,
    pub to: Vec<u32>,
    pub flags: Vec<String>,
    pub bytes_per_second: Option<u64>,
    pub idle_seconds: Option<f64>,
    /// From the first page on.
    pub seconds: f64,
    pub moved_bytes: u64,
    pub moved_to: Nodes,
    pub in_place_bytes: u64,
    /// What `--idle` held back.
    pub active_bytes: u64,
    /// About how much was not tried, because the move ended early.
    pub pending_bytes: u64,
    pub left: Vec<Left>,
    pub processes: Vec<Process>,
    pub warnings: Vec<Hazard>,
    pub error: Option<Failure>,
}

#[derive(Serialize, Deserialize)]
pub struct Process {
    pid: u32,
    name: String,
    state: State,
    moved_bytes: u64,
    left_bytes: u64,
    /// Where all its memory is at the end. A move that ends early doesn't take the time to look.
    nodes: Option<Nodes>,
}

impl Report {
    /// Adds what became of the jobs. `error` is set already if the move ended early.
    pub fn sum_up(&mut self, jobs: &[Job], flags: Flags) {
        let mut reasons = BTreeMap::<Reason, u64>::new();
        let mut expected = 0;
        for job in jobs {
            let (moved, left) = match self.dry_run {
                true => (&job.forecast.to_move, &job.forecast.shared),
                false => (&job.moved, &job.left),
            };
            add(&mut self.moved_to, moved);
            add(&mut reasons, left);
            self.in_place_bytes += job.forecast.in_place;
            self.active_bytes += job.forecast.active;
            expected += job.forecast.to_move.values().sum::<u64>();
            self.processes.push(Process {
                pid: job.service.pid,
                name: job.service.name.clone(),
                state: job.state,
                moved_bytes: moved.values().sum(),
                left_bytes: left.values().sum(),
                nodes: self.error.is_none().then(|| nodes_now(job)).flatten(),
            });
        }
        self.moved_bytes = self.moved_to.values().sum();
        let explain = |(reason, &bytes): (&Reason, _)| reason.explain(bytes, &self.to, flags);
        self.left = reasons.iter().map(explain).collect();
        if self.error.is_some() {
            let dealt_with = self.moved_bytes + reasons.values().sum::<u64>();
            self.pending_bytes = expected.saturating_sub(dealt_with);
        } else {
            let stayed = stayed(&reasons).filter(|_| !self.dry_run);
            self.error = jobs.iter().find_map(gone).or(stayed);
        }
    }

    fn table(&self) -> String {
        let heading = match self.dry_run {
            true => ["process", "to move", "to stay", "now"],
            false => ["process", "moved", "stayed", "now"],
        };
        let row = |process: &Process| {
            let now = match (process.state, &process.nodes) {
                (State::Exited, _) => "it has exited".into(),
                (State::Replaced, _) => "it runs another program".into(),
                (State::Running, Some(nodes)) => size::on_nodes(nodes),
                (State::Running, None) => "-".into(),
            };
            vec![
                format!("{} ({})", process.pid, process.name),
                size::cell(process.moved_bytes),
                size::cell(process.left_bytes),
                now,
            ]
        };
        let rows = [heading.map(String::from).into()].into_iter();
        table::show(rows.chain(self.processes.iter().map(row)).collect())
    }
}

fn add<K: Ord + Copy>(sums: &mut BTreeMap<K, u64>, more: &BTreeMap<K, u64>) {
    for (&key, bytes) in more {
        *sums.entry(key).or_default() += bytes;
    }
}

fn nodes_now(job: &Job) -> Option<Nodes> {
    let (mappings, mut all) = (job.service.mappings().ok()?, Usage::default());
    (mappings.iter()).for_each(|mapping| all.add(&mapping.usage()));
    (!mappings.is_empty()).then_some(all.nodes)
}

/// That a member of a group has exited is no failure.
fn gone(job: &Job) -> Option<Failure> {
    let what = match job.state {
        State::Exited if job.service.named => "exited during the move",
        State::Replaced => "called exec during the move; run this again to move the new program",
        _ => return None,
    };
    let message = format!("{} {what}", job.service);
    Some(Failure::new(Cause::NoProcess, message))
}

fn stayed(reasons: &BTreeMap<Reason, u64>) -> Option<Failure> {
    let cause = reasons.keys().find_map(|reason| reason.cause())?;
    let failures = reasons
        .iter()
        .filter(|(reason, _)| reason.cause().is_some());
    let bytes = size::fine(failures.map(|(_, bytes)| bytes).sum());
    Some(Failure::new(cause, format!("{bytes} did not move")))
}

impl Findings for Report {
    fn failure(&self) -> Option<&Failure> {
        self.error.as_ref()
    }
}

/// The warnings are left out: they were printed before the move began.
impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let shares = self.moved_to.iter();
        let shares = shares.map(|(node, &bytes)| format!("{} to node {node}", size::fine(bytes)));
        let shares = Vec::from_iter(shares).join(", ");
        match (self.dry_run, self.moved_bytes) {
            (true, 0) => writeln!(f, "Would move nothing.")?,
            (true, _) => writeln!(f, "Would move {shares}.")?,
            (false, 0) => writeln!(f, "Moved nothing.")?,
            (false, bytes) => {
                let rate = size::fine((bytes as f64 / self.seconds) as u64);
                writeln!(f, "Moved {shares} in {:.2} s, at {rate}/s.", self.seconds)?
            }
        }
        for (label, bytes) in [
            ("There already", self.in_place_bytes),
            ("In use, so left by --idle", self.active_bytes),
            ("Not tried yet", self.pending_bytes),
        ] {
            if bytes > 0 {
                writeln!(f, "{label}: {}.", size::fine(bytes))?;
            }
        }
        let (used, stayed) = match self.dry_run {
            true => ("Would use", "would stay"),
            false => ("Used", "stayed"),
        };
        match &self.fallback {
            None => writeln!(f, "{used} {}.", self.call)?,
            Some(why) => writeln!(f, "{used} Linux's own {}: {}.", self.call, why.message)?,
        }
        for left in &self.left {
            let bytes = size::fine(left.bytes);
            writeln!(f, "\n{bytes} {stayed}: {}", left.message)?;
            writeln!(f, "  remedy: {}", left.remedy)?;
        }
        writeln!(f, "\n{}", self.table())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn version_1_still_opens() {
        let report: Report = crate::tests::opens_whole(include_str!("../../fixtures/move-v1.json"));
        assert_eq!((report.version, &*report.left[0].cause), (1, "busy"));
        assert!(report.to_string().contains("stayed: pinned"));
    }
}
