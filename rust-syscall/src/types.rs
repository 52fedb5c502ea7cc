//! The arguments and results of a move.

use libc::c_int;
use std::{error::Error, fmt, str::FromStr};

/// How long a move waits for a busy page. None of these modes changes a byte.
///
/// The call's fourth mode is [`Mover::move_range_no_copy`](crate::Mover::move_range_no_copy).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Mode {
    /// Never waits for a page's lock or for writeback.
    Async = 0,
    /// May wait for a lock, never for writeback.
    SyncLight = 1,
    /// Waits for both, as `move_pages(2)` does.
    #[default]
    Sync = 2,
}

impl Mode {
    /// Every mode, from the least patient to the most.
    pub const ALL: [Self; 3] = [Self::Async, Self::SyncLight, Self::Sync];

    const fn name(self) -> &'static str {
        match self {
            Self::Async => "async",
            Self::SyncLight => "sync-light",
            Self::Sync => "sync",
        }
    }
}

impl fmt::Display for Mode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

/// Takes a mode's number, or its name in any case: `1`, `sync-light` or `SYNC_LIGHT`.
impl FromStr for Mode {
    type Err = ParseModeError;

    fn from_str(text: &str) -> Result<Self, ParseModeError> {
        // The preload library parses its settings before a program's allocator may be ready.
        let text = text.trim();
        let plain = |byte: u8| match byte {
            b'_' => b'-',
            _ => byte.to_ascii_lowercase(),
        };
        let named = |mode: &Self| {
            text.bytes().map(plain).eq(mode.name().bytes()) || text.parse() == Ok(*mode as u8)
        };
        Self::ALL.into_iter().find(named).ok_or(ParseModeError)
    }
}

/// The text names no [`Mode`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ParseModeError;

impl fmt::Display for ParseModeError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("expected async (0), sync-light (1) or sync (2)")
    }
}

impl Error for ParseModeError {}

/// One entry's result, laid out as the kernel writes it. The default is no node.
#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(transparent)]
pub struct Status(pub(crate) c_int);

impl Status {
    /// Neither a node nor an error that the kernel gives.
    pub(crate) const UNSET: Self = Self(-libc::EINPROGRESS);

    /// A status that one of the [`raw`](crate::raw) calls wrote.
    pub const fn from_raw(status: c_int) -> Self {
        Self(status)
    }

    /// The page's node, or why it isn't on its target.
    pub fn node(self) -> Result<u32, PageError> {
        u32::try_from(self.0).map_err(|_| match -self.0 {
            libc::ENODEV => PageError::NoSuchNode,
            libc::EACCES => PageError::Denied,
            libc::EFAULT => PageError::BadAddress,
            libc::ENOENT => PageError::NotPresent,
            libc::EBUSY => PageError::Busy,
            libc::ENOMEM => PageError::NodeFull,
            libc::EXDEV => PageError::SentElsewhere,
            errno => PageError::Other(errno),
        })
    }
}

impl Default for Status {
    fn default() -> Self {
        Self::UNSET
    }
}

impl fmt::Debug for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.node().fmt(f)
    }
}

/// Why one page didn't reach its target.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum PageError {
    /// `ENODEV`: there is no such node, or it has no memory.
    NoSuchNode,
    /// `EACCES`: the node is outside the cpuset, or the page is mapped more than once and
    /// [`Flags::SHARED`](crate::Flags::SHARED) is not set or does not cover it.
    Denied,
    /// `EFAULT`: the address is unmapped or not migratable, or it maps the zero page.
    BadAddress,
    /// `ENOENT`: the page was never touched, or is swapped out. See
    /// [`Flags::POPULATE`](crate::Flags::POPULATE).
    NotPresent,
    /// `EBUSY`: the page is pinned, of a kind that never moves, or busy for longer than the mode
    /// waits.
    Busy,
    /// `ENOMEM`: the target node is full.
    NodeFull,
    /// Any other `errno`.
    Other(c_int),
    /// `EXDEV`: the page is part of a huge page that moves whole, and another entry named another
    /// node for it.
    SentElsewhere,
}

impl fmt::Display for PageError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::NoSuchNode => "no such node, or it has no memory",
            Self::Denied => "node outside the cpuset, or page shared with another process",
            Self::BadAddress => "address unmapped or not migratable",
            Self::NotPresent => "page not present",
            Self::Busy => "page pinned, locked or under writeback",
            Self::NodeFull => "target node full",
            Self::SentElsewhere => "huge page sent to another node by another entry",
            Self::Other(errno) => return std::io::Error::from_raw_os_error(*errno).fmt(f),
        })
    }
}

impl Error for PageError {}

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
