//! Anonymous memory of a chosen page size on chosen nodes.

use crate::{context, field, locate, read, topology::bit_mask};
use libc::{c_int, c_long, c_void};
use serde::{Deserialize, Serialize};
use std::ops::{Deref, DerefMut, Range};
use std::{io, ptr, slice};

pub const PAGE_SIZE: usize = 4096;
pub const HUGE_PAGE_SIZE: usize = 2 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum PageKind {
    /// 4 KiB pages, even where THP is `always`.
    Small,
    /// Transparent huge pages, if the kernel grants them: see [`Mapping::thp_bytes`].
    Thp,
    /// 2 MiB pages from the hugetlb pool, which the caller must have filled.
    Hugetlb,
    /// 4 KiB pages of shared memory: see [`crate::Sharers`].
    Shared,
    /// Transparent pages of 64 KiB, which [`PageKind::setting`] must allow. Only
    /// [`Mapping::on_node`] gives them.
    Thp64k,
    /// The same of 16 KiB.
    Thp16k,
}

impl PageKind {
    pub fn size(self) -> usize {
        match self {
            Self::Small | Self::Shared => PAGE_SIZE,
            Self::Thp | Self::Hugetlb => HUGE_PAGE_SIZE,
            Self::Thp64k => 64 << 10,
            Self::Thp16k => 16 << 10,
        }
    }

    /// The file that allows transparent pages of this size, if it says `madvise` or `always`.
    pub fn setting(self) -> String {
        let kib = self.size() >> 10;
        format!("/sys/kernel/mm/transparent_hugepage/hugepages-{kib}kB/enabled")
    }
}

/// An anonymous mapping, aligned to its page size. It derefs to its bytes.
#[derive(Debug)]
pub struct Mapping {
    start: *mut u8,
    len: usize,
    /// What to unmap: the bytes and any inaccessible margins around them.
    reserved: (*mut c_void, usize),
}

// SAFETY: A `Mapping` owns its bytes as a `Box<[u8]>` does.
unsafe impl Send for Mapping {}
// SAFETY: As for `Send`.
unsafe impl Sync for Mapping {}

impl Mapping {
    /// Maps `len` bytes, rounded up to whole pages of `kind`, and touches none of them.
    pub fn new(len: usize, kind: PageKind) -> io::Result<Self> {
        Self::with_flags(len, kind, libc::MAP_ANONYMOUS)
    }

    /// As [`Mapping::new`], for more addresses than the machine has memory for.
    pub fn vast(len: usize, kind: PageKind) -> io::Result<Self> {
        Self::with_flags(len, kind, libc::MAP_ANONYMOUS | libc::MAP_NORESERVE)
    }

    fn with_flags(len: usize, kind: PageKind, more_flags: c_int) -> io::Result<Self> {
        let size = kind.size();
        // Margins give room to align, and keep the VMA from merging with its neighbours.
        let (margin, flags, hint) = match kind {
            PageKind::Hugetlb => (
                0,
                libc::MAP_PRIVATE | libc::MAP_HUGETLB | libc::MAP_HUGE_2MB,
                " of hugetlb (see vm.nr_hugepages)",
            ),
            PageKind::Small | PageKind::Thp | PageKind::Thp64k | PageKind::Thp16k => {
                (size, libc::MAP_PRIVATE, "")
            }
            PageKind::Shared => (size, libc::MAP_SHARED, ""),
        };
        let failed = |error| context(format_args!("cannot map {len} bytes{hint}"), error);
        if len == 0 || len > isize::MAX as usize {
            return Err(failed(io::ErrorKind::InvalidInput.into()));
        }
        let len = len.next_multiple_of(size);
        let flags = flags | more_flags;
        let total = len + 2 * margin;
        // SAFETY: A new mapping at an address of the kernel's choice disturbs nothing.
        let base = unsafe { libc::mmap(ptr::null_mut(), total, libc::PROT_NONE, flags, -1, 0) };
        if base == libc::MAP_FAILED {
            return Err(failed(io::Error::last_os_error()));
        }
        let start = base
            .cast::<u8>()
            .wrapping_add(margin - base as usize % size);
        let mapping = Self {
            start,
            len,
            reserved: (base, total),
        };
        // SAFETY: The range lies in the new mapping.
        let result =
            unsafe { libc::mprotect(start.cast(), len, libc::PROT_READ | libc::PROT_WRITE) };
        check(result.into()).map_err(failed)?;
        match kind {
            // Only a kernel without THP refuses, and there all pages are small.
            PageKind::Small | PageKind::Shared | PageKind::Thp64k | PageKind::Thp16k => {
                drop(mapping.advise(libc::MADV_NOHUGEPAGE))
            }
            PageKind::Thp => mapping
                .advise(libc::MADV_HUGEPAGE)
                .map_err(|error| context("this kernel has no THP", error))?,
            PageKind::Hugetlb => {}
        }
        Ok(mapping)
    }

    /// As [`Mapping::new`], with every page present, zeroed and confirmed to be on `node`.
    ///
    /// The mapping keeps a policy that prefers `node`. That hides it from automatic NUMA
    /// balancing, and doesn't hinder moves.
    pub fn on_node(len: usize, kind: PageKind, node: u32) -> io::Result<Self> {
        let mapping = Self::new(len, kind)?;
        mapping.place(0..mapping.len, kind, node)?;
        Ok(mapping)
    }

    /// As [`Mapping::on_node`], with the first half of the pages on one node and the rest on another.
    pub fn on_two_nodes(len: usize, kind: PageKind, nodes: [u32; 2]) -> io::Result<Self> {
        let mapping = Self::new(len, kind)?;
        let half = (mapping.len / 2).next_multiple_of(kind.size());
        mapping.place(0..half, kind, nodes[0])?;
        mapping.place(half..mapping.len, kind, nodes[1])?;
        Ok(mapping)
    }

    /// For absent pages. The policy is set for the whole mapping, so that it stays one VMA.
    fn place(&self, bytes: Range<usize>, kind: PageKind, node: u32) -> io::Result<()> {
        let len = bytes.len();
        let failed = |error| {
            context(
                format_args!("cannot place {len} bytes on node {node}"),
                error,
            )
        };
        self.prefer(node).map_err(failed)?;
        match kind {
            PageKind::Thp64k | PageKind::Thp16k => self.populate_folios(bytes.clone(), kind),
            _ => self.populate_range(bytes.clone()),
        }
        .map_err(failed)?;
        if self
            .nodes_of(bytes)?
            .iter()
            .any(|&found| found != node as c_int)
        {
            let message = "it has too few free pages of this size";
            return Err(failed(io::Error::new(io::ErrorKind::OutOfMemory, message)));
        }
        Ok(())
    }

    /// As [`Mapping::new`], with a policy that deals the pages to `nodes` in turn, by address.
    /// It also hides them from automatic NUMA balancing.
    pub fn interleaved(len: usize, kind: PageKind, nodes: &[u32]) -> io::Result<Self> {
        let mapping = Self::new(len, kind)?;
        mapping
            .set_policy(libc::MPOL_INTERLEAVE, nodes)
            .map_err(|error| context(format_args!("cannot interleave {len} bytes"), error))?;
        Ok(mapping)
    }

    /// Has new pages placed on `node`. It doesn't bind them, so a full node causes no OOM kill.
    pub fn prefer(&self, node: u32) -> io::Result<()> {
        self.set_policy(libc::MPOL_PREFERRED, &[node])
    }

    /// Frees every private page, wherever it is. The next touch places it anew.
    pub fn release(&mut self) -> io::Result<()> {
        // SAFETY: The range is ours, and nothing borrows it.
        check(unsafe { libc::madvise(self.start.cast(), self.len, libc::MADV_DONTNEED) }.into())
            .map_err(|error| context(format_args!("cannot free {} bytes", self.len), error))
    }

    /// Makes the pages of the first `len` bytes present.
    pub fn populate(&self, len: usize) -> io::Result<()> {
        self.populate_range(0..len.min(self.len))
    }

    pub(crate) fn populate_range(&self, bytes: Range<usize>) -> io::Result<()> {
        self.advise_range(bytes, libc::MADV_POPULATE_WRITE)
    }

    /// For absent pages.
    fn populate_folios(&self, bytes: Range<usize>, kind: PageKind) -> io::Result<()> {
        let size = kind.size();
        for offset in bytes.clone().step_by(size) {
            // In a VMA of its own, a fault takes no larger folio.
            let folio = || offset..offset + size;
            self.advise_range(folio(), libc::MADV_HUGEPAGE)?;
            self.populate_range(offset..offset + PAGE_SIZE)?;
            // This joins the VMAs again, and keeps khugepaged away.
            self.advise_range(folio(), libc::MADV_NOHUGEPAGE)?;
        }
        if self.nodes_of(bytes)?.iter().any(|&node| node < 0) {
            return Err(io::Error::other(format!(
                "the kernel gave pages that are not of {} KiB; see {}",
                size >> 10,
                kind.setting()
            )));
        }
        Ok(())
    }

    /// Writes to each page, as a program's first use does.
    ///
    /// # Safety
    ///
    /// The first byte of each page must be 0.
    pub unsafe fn touch(&self) {
        for offset in (0..self.len).step_by(PAGE_SIZE) {
            // SAFETY: The byte is ours, and keeps its value.
            unsafe { self.start.add(offset).write_volatile(0) };
        }
    }

    /// Frees every page, private or shared, while others may be reading.
    ///
    /// # Safety
    ///
    /// All bytes must be 0.
    pub unsafe fn release_zeroes(&self) -> io::Result<()> {
        self.advise(libc::MADV_REMOVE)
            .or_else(|_| self.advise(libc::MADV_DONTNEED))
    }

    /// The address of the first byte, for access that `&mut self` can't express.
    pub fn start(&self) -> *mut u8 {
        self.start
    }

    /// The address of every 4 KiB page, whatever the kind.
    pub fn pages(&self) -> Vec<*mut c_void> {
        let offsets = (0..self.len).step_by(PAGE_SIZE);
        offsets
            .map(|offset| self.start.wrapping_add(offset).cast())
            .collect()
    }

    /// [`locate`] for all of [`Mapping::pages`].
    pub fn nodes(&self) -> io::Result<Vec<c_int>> {
        locate(&self.pages())
    }

    fn nodes_of(&self, bytes: Range<usize>) -> io::Result<Vec<c_int>> {
        locate(&self.pages()[bytes.start / PAGE_SIZE..bytes.end / PAGE_SIZE])
    }

    /// How many of the bytes are now in transparent huge pages.
    pub fn thp_bytes(&self) -> io::Result<usize> {
        self.bytes_in_smaps("AnonHugePages:")
    }

    /// How many of the bytes are mapped by this process alone, and need no writing back.
    pub fn clean_bytes(&self) -> io::Result<usize> {
        self.bytes_in_smaps("Private_Clean:")
    }

    fn bytes_in_smaps(&self, label: &str) -> io::Result<usize> {
        let smaps = read("/proc/self/smaps")?;
        smaps
            .split_once(&format!("\n{:08x}-", self.start as usize))
            .and_then(|(_, rest)| field(rest, label)?.strip_suffix(" kB")?.parse().ok())
            .map(|kib: usize| kib * 1024)
            .ok_or_else(|| io::Error::other("the mapping is missing from /proc/self/smaps"))
    }

    /// Whether the pages are still of `kind`. The kernel may refuse or split transparent ones.
    pub fn is_whole(&self, kind: PageKind) -> io::Result<bool> {
        Ok(kind != PageKind::Thp || self.thp_bytes()? == self.len)
    }

    /// Only for advice that keeps the contents.
    pub(crate) fn advise(&self, advice: c_int) -> io::Result<()> {
        self.advise_range(0..self.len, advice)
    }

    fn advise_range(&self, bytes: Range<usize>, advice: c_int) -> io::Result<()> {
        assert!(bytes.end <= self.len);
        let start = self.start.wrapping_add(bytes.start).cast();
        // SAFETY: The range is ours, and no caller's advice changes a byte.
        check(unsafe { libc::madvise(start, bytes.len(), advice) }.into())
    }

    fn set_policy(&self, policy: c_int, nodes: &[u32]) -> io::Result<()> {
        set_policy(self.start as usize, self.len, policy, nodes)
    }
}

impl Deref for Mapping {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        // SAFETY: The bytes are mapped, initialised and ours until `self` is dropped.
        unsafe { slice::from_raw_parts(self.start, self.len) }
    }
}

impl DerefMut for Mapping {
    fn deref_mut(&mut self) -> &mut [u8] {
        // SAFETY: As in `deref`, and the borrow is exclusive.
        unsafe { slice::from_raw_parts_mut(self.start, self.len) }
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: `new` mapped this range, and no borrow of it is left.
        unsafe { libc::munmap(self.reserved.0, self.reserved.1) };
    }
}

/// Gives the `len` bytes at address `start` a memory policy. Pages that are present stay put.
pub fn set_policy(start: usize, len: usize, policy: c_int, nodes: &[u32]) -> io::Result<()> {
    let (policy, mask) = (c_long::from(policy), bit_mask(nodes));
    // `mbind` reads one bit fewer than it is told.
    let (bits, mask) = (mask.len() * 64 + 1, mask.as_ptr());
    // SAFETY: A policy changes no byte, and the kernel reads no more than `mask`.
    check(unsafe { libc::syscall(libc::SYS_mbind, start, len, policy, mask, bits, 0usize) })
}

fn check(result: c_long) -> io::Result<()> {
    if result < 0 {
        return Err(io::Error::last_os_error());
    }
    Ok(())
}
