//! Modes, flags and page errors as text, and the first two from text.

use crate::{Flags, Mode, PageError, RangeError};
use std::{error::Error, fmt, str::FromStr};

impl Mode {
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

/// Gives `none`, `shared` or `shared,populate`.
impl fmt::Display for Flags {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if *self == Self::NONE {
            return f.pad("none");
        }
        let mut names = String::new();
        self.write_names(&mut names)?;
        f.pad(&names)
    }
}

/// Takes `none`, or names in any case with `,` or `|` between them.
impl FromStr for Flags {
    type Err = ParseFlagsError;

    fn from_str(text: &str) -> Result<Self, ParseFlagsError> {
        let mut known = Self::NAMES.to_vec();
        known.push((Self::NONE, "none"));
        text.split([',', '|']).try_fold(Self::NONE, |all, word| {
            let named = |(_, name): &&(Self, &str)| word.trim().eq_ignore_ascii_case(name);
            Ok(all | known.iter().find(named).ok_or(ParseFlagsError)?.0)
        })
    }
}

/// The text names something that is not one of the [`Flags`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ParseFlagsError;

impl fmt::Display for ParseFlagsError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let names = Flags::NAMES.map(|(_, name)| name).join(", ");
        write!(f, "expected none, or a list of: {names}")
    }
}

impl Error for ParseFlagsError {}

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

impl fmt::Display for RangeError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::NoSuchNode => return PageError::NoSuchNode.fmt(f),
            Self::NodeNotAllowed => "node outside the cpuset",
            Self::UnknownFlag => "unknown range flag",
            Self::Page(PageError::Denied) => "page shared with another process",
            Self::Page(error) => return error.fmt(f),
        })
    }
}

impl Error for RangeError {}
