// SPDX-License-Identifier: GPL-2.0

//! How far one entry has come.

use kernel::{error::Error, pagemove::Outcome};

/// Why an attempt has left a page off its target. Each kind earns an entry one more attempt.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Setback {
    /// Its folio is locked or under writeback.
    Locked = 1,
    /// Something else holds its folio, which may be a CPU's LRU cache.
    Referenced = 2,
    /// Its folio may need a wait, compaction or a split.
    Busy = 4,
    /// Its folio moved, but the page is not there. The process has replaced it, or another task has
    /// taken it further.
    Strayed = 8,
}

/// The state of an entry, which is one of these:
///
/// - *Open*: it has yet to be scanned, or it is queued.
/// - *Tried*: its folio was attempted, and only the page tables can tell where its page is.
/// - *Done*: the number is its status, a node or a negative errno. A node has a mark if the page
///   was there already.
///
/// The first two are numbers that no node has. They hold the entry's setbacks, and an [`Outcome`].
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct State(pub(crate) i32);

const SETBACKS: i32 = 0xf;
const PROBABLY_MOVED: i32 = 0x10;
const MAYBE_BUSY: i32 = 0x20;
const MAYBE_NO_ROOM: i32 = 0x30;
const OUTCOME: i32 = 0x30;

/// Above each node's number.
const IN_PLACE: i32 = 1 << 16;

impl State {
    /// Open, and without a setback.
    pub(crate) const FRESH: Self = Self(i32::MAX & !(SETBACKS | OUTCOME));

    #[inline]
    pub(crate) fn failed(error: Error) -> Self {
        Self(error.to_errno())
    }

    /// Done, without a move: the page was found on its `target`.
    #[inline]
    pub(crate) fn in_place(target: i32) -> Self {
        Self(target | IN_PLACE)
    }

    /// Returns whether an entry that is done has needed no move.
    #[inline]
    pub(crate) fn was_in_place(self) -> bool {
        self.0 >= IN_PLACE
    }

    /// Returns whether the entry is done, and its page has moved.
    #[inline]
    pub(crate) fn has_moved(self) -> bool {
        (0..IN_PLACE).contains(&self.0)
    }

    /// Returns the status of an entry that is done.
    #[inline]
    pub(crate) fn status(self) -> i32 {
        match self.was_in_place() {
            true => self.0 ^ IN_PLACE,
            false => self.0,
        }
    }

    #[inline]
    pub(crate) fn is_open(self) -> bool {
        self.0 & !SETBACKS == Self::FRESH.0
    }

    #[inline]
    pub(crate) fn has_failed(self) -> bool {
        self.0 < 0
    }

    /// Returns whether the entry is done, and its page is on its target.
    #[inline]
    pub(crate) fn is_placed(self) -> bool {
        (0..Self::FRESH.0).contains(&self.0)
    }

    /// Returns whether an entry that is not done has had `setback`.
    #[inline]
    pub(crate) fn has_had(self, setback: Setback) -> bool {
        self.0 & setback as i32 != 0
    }

    /// Opens a tried entry again.
    #[inline]
    pub(crate) fn after_setback(self, setback: Setback) -> Self {
        Self(self.0 & !OUTCOME | setback as i32)
    }

    /// Returns what an open entry becomes by an attempt to move its folio to node `target`.
    #[inline]
    pub(crate) fn after_attempt(self, outcome: Outcome, target: i32) -> Self {
        Self(match outcome {
            Outcome::Moved => target,
            Outcome::ProbablyMoved => self.0 | PROBABLY_MOVED,
            Outcome::MaybeBusy => self.0 | MAYBE_BUSY,
            Outcome::MaybeNoRoom => self.0 | MAYBE_NO_ROOM,
        })
    }

    /// Returns the outcome of the attempt, if the entry is tried.
    #[inline]
    pub(crate) fn outcome(self) -> Option<Outcome> {
        match self.0 & !SETBACKS ^ Self::FRESH.0 {
            PROBABLY_MOVED => Some(Outcome::ProbablyMoved),
            MAYBE_BUSY => Some(Outcome::MaybeBusy),
            MAYBE_NO_ROOM => Some(Outcome::MaybeNoRoom),
            _ => None,
        }
    }
}
