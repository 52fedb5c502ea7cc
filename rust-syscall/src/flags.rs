//! The flags that widen what a move takes on, or change how it is done.

use crate::raw;
use libc::c_int;
use std::ops::BitOr;
use std::{error::Error, fmt, str::FromStr};

/// A set of flags for [`Mover::flags`](crate::Mover::flags). Combine them with `|`.
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
pub struct Flags(c_int);

impl Flags {
    /// Only present pages that nobody else maps.
    pub const NONE: Self = Self(0);
    /// Also moves pages that are mapped more than once.
    ///
    /// Anybody may, through a shared, writable mapping of anonymous, tmpfs, System V, memfd or
    /// hugetlbfs memory that is not write-sealed. Any other such page takes `CAP_SYS_NICE`.
    pub const SHARED: Self = Self(0x100);
    /// Also places pages that are not mapped yet, as if they had been touched. No byte changes.
    pub const POPULATE: Self = Self(0x200);
    /// Keeps private anonymous pages readable while they are copied. It changes no result.
    ///
    /// A page that is written meanwhile is copied again, the ordinary way.
    pub const LIVE: Self = Self(0x400);

    const NAMES: [(Self, &'static str); 3] = [
        (Self::SHARED, "shared"),
        (Self::POPULATE, "populate"),
        (Self::LIVE, "live"),
    ];

    /// The flags that the running kernel has. None, if the call can't be used.
    pub fn supported() -> Self {
        let each = Self::NAMES.into_iter().map(|(flag, _)| flag);
        each.filter(|flag| flag.is_supported())
            .fold(Self::NONE, Self::union)
    }

    /// Whether `move_pages2` can be called now with all of these. Costs one system call.
    pub fn is_supported(self) -> bool {
        raw::accepts(self.0)
    }

    /// As `|`, for constants.
    #[must_use]
    pub const fn union(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    /// Whether all of `other` are set.
    pub const fn contains(self, other: Self) -> bool {
        self.0 & other.0 == other.0
    }

    /// What to OR into the mode of [`raw::move_pages2`].
    pub const fn bits(self) -> c_int {
        self.0
    }

    /// The name of each flag that is set.
    pub fn names(self) -> impl Iterator<Item = &'static str> {
        let name = move |(flag, name)| self.contains(flag).then_some(name);
        Self::NAMES.into_iter().filter_map(name)
    }
}

impl BitOr for Flags {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        self.union(other)
    }
}

/// Gives `none`, `shared` or `shared,populate`.
impl fmt::Display for Flags {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::NONE => f.pad("none"),
            _ => f.pad(&Vec::from_iter(self.names()).join(",")),
        }
    }
}

impl fmt::Debug for Flags {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Flags({self})")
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
