//! The flags that widen what a move takes on, or change how it is done.

use crate::raw;
use core::{fmt, ops::BitOr};
use libc::c_int;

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
    /// Evicts nothing, and lets pages trade places between full nodes.
    ///
    /// It can't be combined with [`POPULATE`](Self::POPULATE). Pages trade only within a round of
    /// the call, so give long lists to [`Mover::exchange`](crate::Mover::exchange).
    pub const EXCHANGE: Self = Self(0x800);

    pub(crate) const NAMES: [(Self, &'static str); 4] = [
        (Self::SHARED, "shared"),
        (Self::POPULATE, "populate"),
        (Self::LIVE, "live"),
        (Self::EXCHANGE, "exchange"),
    ];

    /// Those of `SHARED`, `POPULATE` and `LIVE` that the running kernel has. None, if the call
    /// can't be used.
    ///
    /// The result is fit for a move, so it never holds [`EXCHANGE`](Self::EXCHANGE). Ask
    /// [`is_supported`](Self::is_supported) or [`each_supported`](Self::each_supported) for that.
    pub fn supported() -> Self {
        Self::each_supported()
            .filter(|&flag| flag != Self::EXCHANGE)
            .fold(Self::NONE, Self::union)
    }

    /// Every flag that the running kernel has, one at a time. They may not all combine.
    pub fn each_supported() -> impl Iterator<Item = Self> {
        let each = Self::NAMES.into_iter().map(|(flag, _)| flag);
        each.filter(|flag| flag.is_supported())
    }

    /// Why no kernel takes these flags together, if that is so.
    pub const fn conflict(self) -> Option<&'static str> {
        match self.contains(Self::EXCHANGE.union(Self::POPULATE)) {
            true => Some("the flags exchange and populate can't be combined"),
            false => None,
        }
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

    /// Writes `none`, or the names with commas between them.
    pub(crate) fn write_names(self, out: &mut impl fmt::Write) -> fmt::Result {
        let mut names = self.names();
        out.write_str(names.next().unwrap_or("none"))?;
        names.try_for_each(|name| write!(out, ",{name}"))
    }
}

impl BitOr for Flags {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        self.union(other)
    }
}

impl fmt::Debug for Flags {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Flags(")?;
        self.write_names(f)?;
        f.write_str(")")
    }
}
