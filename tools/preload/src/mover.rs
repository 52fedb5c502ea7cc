//! Calls with `RANGES`, carried on to their end as the real functions' are.

use crate::{feature, nodes::Nodes, settings::Settings};
use libc::c_int;
use move_pages2::raw::{self, Options, Range, RANGE_DRY_RUN};
use move_pages2::Flags;

/// The pages that a sweep's first call may move or fail on.
const FIRST: u64 = 64;
/// A later call may take this many times the pages so far.
const GROWTH: u64 = 8;

#[derive(Clone, Copy)]
pub struct Mover {
    pidfd: c_int,
    mode: c_int,
    batch: c_int,
}

/// How far a sweep came.
pub struct Swept {
    /// The bytes in which nothing is left for the real function to do or to report.
    pub done: u64,
    pub moved: u64,
    /// Why it went no further, as a negative errno, if it was told.
    pub error: c_int,
}

impl Mover {
    pub fn new(pidfd: c_int, settings: Settings, flags: Flags) -> Self {
        Self {
            pidfd,
            mode: settings.mode_with(flags),
            batch: settings.batch,
        }
    }

    /// One call, which `limit` or a signal may cut. `None` if it failed as a whole.
    pub fn call(self, ranges: &mut [Range], limit: u64) -> Option<()> {
        let options = Options {
            pidfd: self.pidfd,
            limit,
            ..Options::default()
        };
        let (count, size) = (ranges.len() as _, size_of::<Options>());
        // SAFETY: `ranges` has `count` elements, and the settings' mode copies.
        let result = unsafe {
            raw::move_ranges(
                count,
                ranges.as_mut_ptr(),
                &options,
                size,
                self.mode,
                self.batch,
            )
        };
        if result < 0 {
            feature::RANGES.doubt();
        }
        (result >= 0).then_some(())
    }

    /// Whether the process's cpuset has all of `targets`. The real functions refuse a request that
    /// names another node, so nothing may move first. A single target needs no such care.
    pub fn may_use(self, targets: &Nodes) -> bool {
        let accepts = |to| {
            let mut trial = [Range {
                len: 1,
                to,
                flags: RANGE_DRY_RUN,
                ..Range::default()
            }];
            self.call(&mut trial, 0).is_some() && trial[0].error == 0
        };
        targets.only().is_some() || targets.iter().all(accepts)
    }

    /// Moves a range as `mbind` and `migrate_pages` do, for which a shared page is no failure.
    ///
    /// It stops where any other page fails. The real function must then go over that call's part
    /// again, so the calls start small, and what is lost stays in proportion to what was gained.
    pub fn sweep(self, range: &Range) -> Swept {
        let (mut done, mut moved, mut shared) = (0, 0, 0);
        let error = loop {
            let mut rest = [Range {
                start: range.start + done,
                len: range.len - done,
                ..*range
            }];
            if self
                .call(&mut rest, FIRST.max(GROWTH * (moved + shared)))
                .is_none()
            {
                break 0;
            }
            let [rest] = rest;
            // The error is `EACCES` only if all failures are. Without a failure, it is the node's.
            if rest.error != 0 && (rest.error != -libc::EACCES || rest.failed == 0) {
                break rest.error;
            }
            (done, moved, shared) = (done + rest.done, moved + rest.moved, shared + rest.failed);
            if done == range.len {
                break 0;
            }
        };
        Swept { done, moved, error }
    }
}
