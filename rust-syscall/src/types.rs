//! The mode of a move, and each page's result.

use core::fmt;
use libc::c_int;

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
}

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
        u32::try_from(self.0).map_err(|_| match self.0.wrapping_neg() {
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

impl PageError {
    /// What to do about it.
    pub const fn remedy(self) -> &'static str {
        match self {
            Self::NoSuchNode => "choose a node that `move-pages2 probe` lists",
            Self::Denied => "add the node to cpuset.mems, or use the flag shared",
            Self::BadAddress => "check the address; write to the page first if it was only read",
            Self::NotPresent => "touch the page first, or use the flag populate",
            Self::Busy => "try again in mode sync; a pinned page stays until it is released",
            Self::NodeFull => "free memory on the node; for hugetlb, raise its nr_hugepages",
            Self::SentElsewhere => "give all of a huge page one target",
            Self::Other(_) => "try again, and look in the kernel's log",
        }
    }
}
