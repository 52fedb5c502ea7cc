//! Why pages stayed, and what to do about it.

use crate::failure::Cause;
use crate::service::{Mapping, Page};
use crate::{nodes, size};
use move_pages2::{raw, Flags, PageError, RangeError};
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Reason {
    Full,
    /// With the size of a page.
    NoHugePages(u64),
    Busy,
    Shared,
    NodeBarred,
    /// With the `errno`.
    Other(i32),
    SharedFiles,
    Special,
}

/// The pages that stayed for one reason.
#[derive(Serialize, Deserialize)]
pub struct Left {
    /// A fixed name for scripts.
    pub cause: String,
    pub bytes: u64,
    pub message: String,
    pub remedy: String,
}

impl Reason {
    /// What keeps the page where it is, unless the move may take shared pages.
    pub fn of_sharing(mapping: &Mapping, page: Page) -> Option<Self> {
        const MEMORY: [&str; 5] = ["/dev/shm/", "/dev/zero", "/SYSV", "/memfd:", "[anon_shmem:"];
        let is_memory = mapping.is_hugetlb()
            || MEMORY.iter().any(|name| mapping.name.starts_with(name))
            || mapping.is_shared() && mapping.permissions.contains('w');
        match page.is_shared() {
            false => None,
            true if is_special(mapping) => Some(Self::Special),
            true if page.is_file() && !is_memory => Some(Self::SharedFiles),
            true => Some(Self::Shared),
        }
    }

    /// Why a range has failed, all of whose pages are alike in `sharing`.
    pub fn of_range(range: &raw::Range, mapping: &Mapping, sharing: Option<Self>) -> Option<Self> {
        Some(match range.failure()? {
            RangeError::NoSuchNode | RangeError::NodeNotAllowed => Self::NodeBarred,
            RangeError::Page(PageError::NodeFull) => Self::no_room(mapping),
            RangeError::Page(_) if is_special(mapping) => Self::Special,
            RangeError::Page(PageError::BadAddress) => Self::Special,
            RangeError::Page(PageError::Denied) => sharing.unwrap_or(Self::Shared),
            RangeError::Page(PageError::Busy | PageError::NotPresent) => Self::Busy,
            _ => Self::Other(-range.error),
        })
    }

    pub fn no_room(mapping: &Mapping) -> Self {
        match mapping.is_hugetlb() {
            true => Self::NoHugePages(mapping.page_bytes),
            false => Self::Full,
        }
    }

    /// How the command fails for it. Every process has libraries, so those fail nothing.
    pub fn cause(self) -> Option<Cause> {
        match self {
            Self::Full | Self::NoHugePages(_) => Some(Cause::NoMemory),
            Self::SharedFiles | Self::Special => None,
            _ => Some(Cause::PagesStuck),
        }
    }

    pub fn explain(self, bytes: u64, to: &[u32], flags: Flags) -> Left {
        let targets = nodes::join(to);
        let take_shared = match (flags.contains(Flags::SHARED), raw::may_move_all()) {
            (false, true) => "add --flags shared",
            (false, false) => "add --flags shared, and run as root or with CAP_SYS_NICE",
            (true, _) => "run as root or with CAP_SYS_NICE, which --flags shared takes",
        };
        let (cause, message, remedy): (_, String, String) = match self {
            Self::Full => (
                "full",
                format!("no room on node {targets}"),
                "free memory there, or give --to more nodes; then run this again".into(),
            ),
            Self::NoHugePages(page) => (
                "no_huge_pages",
                format!("no free {} hugetlb page on node {targets}", size::short(page)),
                format!(
                    "add {} to /sys/devices/system/node/node{}/hugepages/hugepages-{}kB/nr_hugepages",
                    bytes.div_ceil(page),
                    to[0],
                    page >> 10
                ),
            ),
            Self::Busy => (
                "busy",
                "pinned or in use, as by RDMA, io_uring buffers, a passed-through device or I/O".into(),
                "run this again; pages that stay pinned move only once the process lets go of them".into(),
            ),
            Self::Shared => (
                "shared",
                "mapped by other processes too: shared memory, or pages that fork or KSM has shared".into(),
                format!("{take_shared}; that moves them for every process. After a fork, you can also wait for the child to exit"),
            ),
            Self::NodeBarred => (
                "node_barred",
                "their target has left a cpuset, or gone offline".into(),
                "check cpuset.mems and `move-pages2 probe`, and run this again".into(),
            ),
            Self::Other(errno) => (
                "other",
                std::io::Error::from_raw_os_error(errno).to_string(),
                "run this again, and look into the kernel's log if they still stay".into(),
            ),
            Self::SharedFiles => (
                "shared_files",
                "programs, libraries and other files that other processes map too".into(),
                format!("usually none is needed; to move them for every process, {take_shared}"),
            ),
            Self::Special => (
                "special",
                "the kernel's or a driver's own pages, such as an io_uring ring, which never move".into(),
                "only a restart of the process on the wanted node places them there".into(),
            ),
        };
        Left {
            cause: cause.into(),
            bytes,
            message,
            remedy,
        }
    }
}

fn is_special(mapping: &Mapping) -> bool {
    const NAMES: [&str; 5] = ["anon_inode:", "socket:", "/secretmem", "[vdso]", "[vvar"];
    NAMES.iter().any(|name| mapping.name.starts_with(name))
}
