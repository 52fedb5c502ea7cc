//! The kernel's running totals. Read one before and after, and subtract.

use crate::{field, invalid, read};
use std::{io, mem};

/// One counter of `/proc/vmstat`, such as `pgmigrate_success`.
pub fn vmstat(name: &str) -> io::Result<u64> {
    read("/proc/vmstat")?
        .lines()
        .find_map(|line| line.strip_prefix(name)?.strip_prefix(' ')?.parse().ok())
        .ok_or_else(|| invalid(format!("/proc/vmstat has no counter {name}")))
}

/// The calling thread's resource counters.
pub fn thread_usage() -> libc::rusage {
    // SAFETY: Zeroes are a valid `rusage`.
    let mut usage = unsafe { mem::zeroed() };
    // SAFETY: The call writes only to `usage`.
    let result = unsafe { libc::getrusage(libc::RUSAGE_THREAD, &mut usage) };
    assert_eq!(result, 0, "getrusage: {}", io::Error::last_os_error());
    usage
}

/// The page faults that the calling thread has taken, minor and major.
pub fn thread_faults() -> i64 {
    let usage = thread_usage();
    usage.ru_minflt + usage.ru_majflt
}

/// The TLB shootdown interrupts that all CPUs together have received.
pub fn tlb_shootdowns() -> io::Result<u64> {
    let interrupts = read("/proc/interrupts")?;
    let row = field(&interrupts, "TLB:")
        .ok_or_else(|| invalid("/proc/interrupts has no TLB row".into()))?;
    Ok(row
        .split_whitespace()
        .map_while(|count| count.parse::<u64>().ok())
        .sum())
}

/// A reading of [`tlb_shootdowns`] for measurements that can do without: containers mask the file.
#[derive(Clone, Copy, Debug)]
pub struct Shootdowns(Option<u64>);

impl Shootdowns {
    /// What a report says in place of the counts.
    pub const MISSING: &'static str = "Shootdowns are missing: /proc/interrupts did not show them.";

    pub fn now() -> Self {
        Self(tlb_shootdowns().ok())
    }

    /// The rise since `earlier`, if both readings exist.
    pub fn since(self, earlier: Self) -> Option<u64> {
        Some(self.0?.saturating_sub(earlier.0?))
    }
}
