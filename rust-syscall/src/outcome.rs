//! What a whole move came to.

use crate::{Range, Status};
use std::fmt;

/// Which system call did the work.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Path {
    /// `move_pages2` did all of it.
    MovePages2,
    /// `move_pages(2)` stood in for it: see [`Mover::fallback`](crate::Mover::fallback).
    Fallback,
}

impl fmt::Display for Path {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::MovePages2 => "move_pages2",
            Self::Fallback => "move_pages",
        })
    }
}

/// What a move of single pages came to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use = "some pages may have failed"]
pub struct Outcome {
    /// How many statuses are errors. 0 means that every page is in place.
    pub failed: usize,
    /// Which system call did the work.
    pub path: Path,
}

impl Outcome {
    /// The outcome of two moves together.
    pub(crate) fn and(self, other: Self) -> Self {
        Self {
            failed: self.failed + other.failed,
            path: if self.path == other.path {
                self.path
            } else {
                Path::Fallback
            },
        }
    }
}

/// What a move of a range came to.
#[derive(Clone, Debug, PartialEq, Eq)]
#[must_use = "some pages may have failed"]
pub struct RangeOutcome {
    /// How many statuses are errors. 0 means that every page is in place.
    pub failed: usize,
    /// Which system call did the work.
    pub path: Path,
    /// A status for each [`PAGE_SIZE`](crate::PAGE_SIZE) bytes that the range touches, in address order.
    pub status: Vec<Status>,
}

/// What [`Mover::exchange`](crate::Mover::exchange) came to.
#[derive(Clone, Debug, PartialEq, Eq)]
#[must_use = "some pages may have failed"]
pub struct ExchangeOutcome {
    /// How many statuses of both lists are errors. 0 means that every page is in place.
    pub failed: usize,
    /// A status for each entry of the list to promote.
    pub promoted: Vec<Status>,
    /// A status for each entry of the list to demote.
    pub demoted: Vec<Status>,
}

/// How far a move of [`Range`]s has come. Their outputs have the counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use = "the move may have ended early, and some pages may have failed"]
pub struct Progress {
    /// How many ranges have an error.
    pub failed: usize,
    /// Whether every range is done.
    pub finished: bool,
    /// Which system call did the work.
    pub path: Path,
}

impl Progress {
    pub(crate) fn of(ranges: &[Range], path: Path) -> Self {
        Self {
            failed: ranges.iter().filter(|range| range.error != 0).count(),
            finished: ranges.iter().all(Range::is_done),
            path,
        }
    }
}
