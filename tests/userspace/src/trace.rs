//! The kernel's own record of `move_pages2` calls, which shows what a library really did.

use move_pages2_test_support::knob::{self, Knob};
use std::path::Path;

const TRACE: &str = "/sys/kernel/tracing/trace";
const ENABLE: &str = "/sys/kernel/tracing/events/move_pages2/move_pages2/enable";

#[derive(Debug, PartialEq)]
pub struct Call {
    /// The thread's name and id.
    pub thread: String,
    pub entries: usize,
    pub moved: usize,
    pub mode: usize,
    pub batch: usize,
}

/// Runs `work`, and returns the calls with any entries that it made. A stock kernel has none.
pub fn record<T>(work: impl FnOnce() -> T) -> (T, Vec<Call>) {
    if !Path::new(ENABLE).exists() {
        return (work(), Vec::new());
    }
    knob::write(TRACE, "");
    let enabled = Knob::set(ENABLE, 1);
    let result = work();
    drop(enabled);
    let trace = knob::read(TRACE);
    let calls = trace
        .lines()
        .filter(|line| !line.starts_with('#'))
        .map(parse);
    (result, calls.filter(|call| call.entries > 0).collect())
}

/// The entries that the calls moved, or under `RANGES` the base pages.
pub fn moved(calls: &[Call]) -> usize {
    calls.iter().map(|call| call.moved).sum()
}

/// What the trace shows of `count` moves that take this `path`.
pub fn due(path: move_pages2::Path, count: usize) -> usize {
    usize::from(path == move_pages2::Path::MovePages2) * count
}

fn parse(line: &str) -> Call {
    let field = |name: &str| {
        let value = line
            .split([' ', ','])
            .find_map(|word| word.strip_prefix(name)?.parse().ok());
        value.unwrap_or_else(|| panic!("no {name} in {line}"))
    };
    Call {
        thread: line.split('[').next().unwrap().trim().into(),
        entries: field("entries="),
        moved: field("moved="),
        mode: field("mode="),
        batch: field("batch="),
    }
}
