//! Where the memory is, as a table for each process.

use crate::failure::Failure;
use crate::hazards::Hazard;
use crate::service::{Mapping, Nodes, PageSize, Usage};
use crate::{size, table, Findings};
use serde::{Deserialize, Serialize};
use std::{cmp::Reverse, fmt};

/// The mappings that a table lists without `--all`.
const LARGEST: usize = 10;

#[derive(Serialize, Deserialize)]
pub struct Report {
    pub version: u32,
    /// The kernel's interfaces from which the figures came.
    pub used: Vec<String>,
    /// The nodes that have memory.
    pub nodes: Vec<u32>,
    pub processes: Vec<Process>,
    pub total: Total,
    pub warnings: Vec<Hazard>,
    pub error: Option<Failure>,
    #[serde(skip)]
    pub all: bool,
}

#[derive(Serialize, Deserialize)]
pub struct Process {
    pub pid: u32,
    pub name: String,
    pub memory: Usage,
    /// Those that have memory, in ascending order.
    pub mappings: Vec<Region>,
}

#[derive(Serialize, Deserialize)]
pub struct Region {
    /// As `--range` takes it. An address would not survive every reader of JSON as a number.
    range: String,
    permissions: String,
    name: String,
    policy: String,
    pub memory: Usage,
}

/// The memory of all processes, with each page once.
#[derive(Default, Serialize, Deserialize)]
pub struct Total {
    pub bytes: u64,
    pub nodes: Nodes,
    pub shared_bytes: u64,
    /// Whether pages that `fork` has shared were told apart by their addresses alone.
    pub estimated: bool,
}

impl Region {
    pub fn of(mapping: &Mapping) -> Self {
        let addresses = &mapping.addresses;
        Self {
            range: format!("{:08x}-{:08x}", addresses.start, addresses.end),
            permissions: mapping.permissions.clone(),
            name: mapping.name.clone(),
            policy: mapping.policy.clone(),
            memory: mapping.usage(),
        }
    }

    fn label(&self) -> String {
        let name = Some(&*self.name).filter(|name| !name.is_empty());
        let name = name.unwrap_or("[anonymous]");
        match &*self.policy {
            "default" => name.into(),
            policy => format!("{name}, policy {policy}"),
        }
    }
}

impl Total {
    pub fn add(&mut self, usage: &Usage) {
        self.bytes += usage.bytes;
        self.shared_bytes += usage.shared_bytes;
        for (&node, bytes) in &usage.nodes {
            *self.nodes.entry(node).or_default() += bytes;
        }
    }
}

impl Findings for Report {
    fn failure(&self) -> Option<&Failure> {
        self.error.as_ref()
    }
}

impl Report {
    fn table(&self, process: &Process) -> String {
        let row = |first: &str, usage: &Usage, last: String| {
            let on_nodes = self.nodes.iter().map(|node| usage.nodes.get(node).copied());
            let figures = on_nodes.chain([Some(usage.shared_bytes)]);
            let figures = figures.map(|bytes| size::cell(bytes.unwrap_or(0)));
            let sizes = Vec::from_iter(usage.page_sizes.iter().map(page_size));
            let cells = [first.into()].into_iter().chain(figures);
            Vec::from_iter(cells.chain([sizes.join(", "), last]))
        };
        let mut heading = vec!["mapping".to_string()];
        heading.extend(self.nodes.iter().map(|node| format!("node {node}")));
        heading.extend(["shared", "pages", "name"].map(String::from));

        let mut regions = Vec::from_iter(&process.mappings);
        let mut small = Vec::new();
        if !self.all {
            regions.sort_by_key(|region| Reverse(region.memory.bytes));
            if regions.len() > LARGEST + 1 {
                small = regions.split_off(LARGEST);
            }
        }
        let mut rows = vec![heading];
        rows.extend((regions.iter()).map(|each| row(&each.range, &each.memory, each.label())));
        if !small.is_empty() {
            let mut rest = Usage::default();
            small.iter().for_each(|region| rest.add(&region.memory));
            let first = format!("{} smaller ones", small.len());
            rows.push(row(&first, &rest, "--all lists them".into()));
        }
        rows.push(row("all", &process.memory, String::new()));
        table::show(rows)
    }
}

fn page_size(size: &PageSize) -> String {
    format!("{}{}", size::short(size.page_bytes), size.kind.suffix())
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for process in &self.processes {
            let Process {
                pid,
                name,
                memory: usage,
                ..
            } = process;
            let (bytes, shared) = (size::fine(usage.bytes), size::fine(usage.shared_bytes));
            writeln!(
                f,
                "Process {pid} ({name}): {bytes}, of which {shared} shared"
            )?;
            let sizes = usage.page_sizes.iter();
            let sizes =
                sizes.map(|of| format!("{} in {} pages", size::fine(of.bytes), page_size(of)));
            writeln!(f, "{}\n", Vec::from_iter(sizes).join(", "))?;
            writeln!(f, "{}\n", self.table(process))?;
        }
        if self.processes.len() > 1 {
            let total = &self.total;
            writeln!(
                f,
                "All {} processes, with each page counted once: {}, of which {} shared\n{}",
                self.processes.len(),
                size::fine(total.bytes),
                size::fine(total.shared_bytes),
                size::on_nodes(&total.nodes)
            )?;
            if total.estimated {
                writeln!(
                    f,
                    "That is an estimate: only root can tell which pages a fork has left shared."
                )?;
            }
            writeln!(f)?;
        }
        writeln!(f, "Used Linux's own {}.", self.used.join(" and "))?;
        (self.warnings.iter()).try_for_each(|warning| writeln!(f, "\n{warning}"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn version_1_still_opens() {
        let stored = include_str!("../../fixtures/where-v1.json");
        let report: Report = crate::tests::opens_whole(stored);
        assert_eq!((report.version, report.processes.len()), (1, 2));
        assert!(report.to_string().contains("2M THP"));
    }
}
