//! Making the call under test, and counting what it costs.

use crate::request::{flag, Request};
use move_pages2_test_support::{call, knob};

/// A fault to commit after `move_pages2`, as if it were that call's.
#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Sabotage {
    /// Move a page elsewhere, in the request that is compared with move_pages
    Misplace,
    /// The same in every other request
    Untrue,
    /// Move every page elsewhere and back, twice
    Recopy,
    /// Leave EXCHANGE out of the call itself
    NoExchange,
    /// With ranges: count a page that moved as one that was in place
    Miscount,
    /// With ranges: report one page more as done, at a cut
    Skip,
    /// With ranges: raise the limit by one page
    Overrun,
    /// With ranges: overwrite a page
    Scribble,
}

impl Sabotage {
    /// Whether it can be committed on calls with ranges, or else on those with arrays.
    pub fn suits(self, ranges: bool) -> bool {
        match self {
            Self::Misplace | Self::NoExchange => true,
            Self::Untrue | Self::Recopy => !ranges,
            Self::Miscount | Self::Skip | Self::Overrun | Self::Scribble => ranges,
        }
    }
}

/// What the whole system has done, by `/proc/vmstat`.
#[derive(Clone, Copy)]
pub struct Cost {
    /// Base pages that migrated.
    pub copied: usize,
    /// Base pages whose migration was tried in vain.
    pub failed: usize,
    /// Direct reclaims.
    pub reclaims: usize,
}

impl Cost {
    pub fn of<T>(work: impl FnOnce() -> T) -> (T, Self) {
        let before = knob::read("/proc/vmstat");
        let result = work();
        let after = knob::read("/proc/vmstat");
        let rise = |prefix| total(&after, prefix) - total(&before, prefix);
        let cost = Self {
            copied: rise("pgmigrate_success"),
            failed: rise("pgmigrate_fail"),
            reclaims: rise("allocstall_"),
        };
        (result, cost)
    }

    /// For a call in that `mode`, with its flags.
    pub fn check_reclaims(self, mode: i32) -> Result<(), String> {
        match mode & call::EXCHANGE != 0 && self.reclaims > 0 {
            true => Err(format!("{} direct reclaims under EXCHANGE", self.reclaims)),
            false => Ok(()),
        }
    }
}

fn total(vmstat: &str, prefix: &str) -> usize {
    let lines = vmstat.lines().filter(|line| line.starts_with(prefix));
    let counts = lines.filter_map(|line| line.split_once(' ')?.1.parse().ok());
    let sum = counts.reduce(|sum: usize, count| sum + count);
    sum.unwrap_or_else(|| panic!("/proc/vmstat lacks {prefix}"))
}

/// Makes the call, and commits `sabotage`. Returns the statuses.
pub fn send(
    request: &Request,
    allowed: &[i32],
    sabotage: Option<Sabotage>,
) -> Result<Vec<i32>, String> {
    let left_out = flag(sabotage == Some(Sabotage::NoExchange), call::EXCHANGE);
    let call::Outcome { returned, status } = call::move_pages2(
        &request.pages,
        &request.nodes,
        request.mode_and_flags() & !left_out,
        request.batch,
    );
    let failed = status.iter().filter(|&&status| status < 0).count();
    if returned != Ok(failed) {
        return Err(format!(
            "the call returned {returned:?} for {failed} failures"
        ));
    }

    if let Some(sabotage) = sabotage.filter(|_| left_out == 0) {
        let placed = request
            .pages
            .iter()
            .zip(&status)
            .filter(|(_, &node)| node >= 0);
        let (pages, nodes): (Vec<usize>, Vec<i32>) = placed.unzip();
        let other = |&node: &i32| allowed[usize::from(allowed[0] == node)];
        let others = Vec::from_iter(nodes.iter().map(other));
        if sabotage == Sabotage::Recopy {
            for nodes in [&others, &nodes, &others, &nodes] {
                call::move_pages(&pages, nodes);
            }
        } else if !pages.is_empty() {
            call::move_pages(&pages[..1], &others[..1]);
        }
    }
    Ok(status)
}
