// SPDX-License-Identifier: MIT OR Apache-2.0
//! Mappings of every kind of page, with contents that can be checked.

use os_pipe::PipeReader;
use std::fs::File;
use std::ops::Range;
use std::os::fd::AsRawFd;

use numa::{Mapping, PageKind};
use support::call::{locations, move_pages};
use support::disk::Ext4;
use support::knob::{self, Knob};
use support::pattern::{self, Contents};
use support::{succeed, wait_until, PAGE};

use super::build::{discarded, has_fast_paths};
use super::check::{assert_all, assert_report};
use super::frame::{self, Entry, Flag};
use super::{HOME, SUBPAGES};

pub const READ_WRITE: i32 = libc::PROT_READ | libc::PROT_WRITE;

/// The kinds of memory that need no disk. The hugetlb kinds need pools.
///
/// On Linux 6.12, `move_pages` splits a `PteMappedThp` or `Mthp` when it moves it for the second time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Small,
    Thp,
    PteMappedThp,
    /// Transparent pages of 64 KiB.
    Mthp,
    /// Transparent pages of 16 KiB.
    SmallMthp,
    Hugetlb,
    SharedHugetlb,
    Tmpfs,
    HugeTmpfs,
}

impl Kind {
    /// Base pages in a folio.
    pub fn pages(self) -> usize {
        match self {
            Self::Small | Self::Tmpfs => 1,
            Self::SmallMthp => 4,
            Self::Mthp => 16,
            _ => SUBPAGES,
        }
    }
}

/// A mapping that is only ever reached through raw addresses, since the kernel may change it.
pub struct Region {
    start: usize,
    pages: usize,
    anonymous: Option<Mapping>,
}

impl Region {
    /// `folios` of `kind`, each page filled with its own pattern and confirmed to be on [`HOME`].
    #[track_caller]
    pub fn of(kind: Kind, folios: usize) -> Self {
        let pages = folios * kind.pages();
        let _sizes = matches!(kind, Kind::Mthp | Kind::SmallMthp).then(|| only_size(kind.pages()));
        let _huge = (kind == Kind::HugeTmpfs).then(|| Knob::set(knob::THP_SHMEM, "always"));
        let region = match kind {
            Kind::Small => Self::untouched(pages),
            Kind::Thp | Kind::PteMappedThp | Kind::Mthp | Kind::SmallMthp => {
                Self::anonymous(PageKind::Thp, pages)
            }
            Kind::Hugetlb => Self::anonymous(PageKind::Hugetlb, pages),
            Kind::SharedHugetlb => Self::map(pages, libc::MAP_SHARED | libc::MAP_HUGETLB, None),
            Kind::Tmpfs | Kind::HugeTmpfs => {
                Self::map(pages, libc::MAP_SHARED, Some(&tmpfs_file(pages * PAGE)))
            }
        };
        region.fill();
        if matches!(
            kind,
            Kind::Thp | Kind::PteMappedThp | Kind::Mthp | Kind::SmallMthp | Kind::HugeTmpfs
        ) {
            // The folios stay as they are, and khugepaged can't replace or lock them.
            region.advise(0..pages, libc::MADV_NOHUGEPAGE);
        }
        if kind == Kind::PteMappedThp {
            for first in (0..pages).step_by(SUBPAGES) {
                region.protect(first..first + 1, libc::PROT_READ);
            }
            region.protect(0..pages, READ_WRITE);
        }
        region.assert_kind(kind);
        region.assert_on(HOME);
        region
    }

    /// Short for [`Region::of`] with small anonymous pages.
    #[track_caller]
    pub fn small(pages: usize) -> Self {
        Self::of(Kind::Small, pages)
    }

    /// One transparent folio of `pages`, fewer than a huge page has, that holds only zeroes.
    #[track_caller]
    pub fn transparent(pages: usize) -> Self {
        let _sizes = only_size(pages);
        let region = Self::anonymous(PageKind::Thp, pages);
        region.write(0, 0u64);
        region.advise(0..pages, libc::MADV_NOHUGEPAGE);
        assert!(super::folios::whole(&region.pages()), "no large folio");
        region
    }

    /// Room for small anonymous pages, none of them present.
    pub fn untouched(pages: usize) -> Self {
        Self::anonymous(PageKind::Small, pages)
    }

    /// Room for private anonymous pages, none of them present.
    pub fn anonymous(kind: PageKind, pages: usize) -> Self {
        let mapping = Mapping::new(pages * PAGE, kind).unwrap();
        Self {
            start: mapping.start() as usize,
            pages,
            anonymous: Some(mapping),
        }
    }

    /// A writable mapping of `file`, or of anonymous memory, with none of it touched.
    pub fn map(pages: usize, flags: i32, file: Option<&File>) -> Self {
        Self::map_near(0, pages, READ_WRITE, flags, file)
    }

    /// Untouched anonymous memory at `address`, which must be free.
    pub fn at(address: usize, pages: usize) -> Self {
        let flags = libc::MAP_PRIVATE | libc::MAP_FIXED_NOREPLACE;
        Self::map_near(address, pages, READ_WRITE, flags, None)
    }

    /// An attached System V segment, which goes away with its last mapping.
    pub fn system_v(pages: usize, flags: i32) -> Self {
        // SAFETY: the call touches no memory.
        let id = unsafe { libc::shmget(libc::IPC_PRIVATE, pages * PAGE, flags | 0o600) };
        Self::attach(succeed("shmget", id), pages)
    }

    /// As [`Region::system_v`], for the segment `id` of that size.
    pub fn attach(id: i32, pages: usize) -> Self {
        // SAFETY: a mapping at an address of the kernel's choice disturbs nothing.
        let start = unsafe {
            let start = libc::shmat(id, std::ptr::null(), 0);
            libc::shmctl(id, libc::IPC_RMID, std::ptr::null_mut());
            start
        };
        Self {
            start: succeed("shmat", start as i64) as usize,
            pages,
            anonymous: None,
        }
    }

    /// A second mapping of the same shared memory.
    pub fn alias(&self) -> Self {
        // SAFETY: with an old size of 0, the call adds a mapping and changes none.
        let start =
            unsafe { libc::mremap(self.start as _, 0, self.pages * PAGE, libc::MREMAP_MAYMOVE) };
        Self {
            start: succeed("mremap", start as i64) as usize,
            pages: self.pages,
            anonymous: None,
        }
    }

    /// Reads a byte of each page.
    pub fn touch(&self) {
        (0..self.pages).for_each(|index| _ = self.read::<u8>(index * PAGE));
    }

    /// A filled, read-only huge page of a file on `disk`, confirmed to be on [`HOME`].
    pub fn huge_file(disk: &Ext4) -> Self {
        const ADDRESS: usize = 0x2000_0000_0000;
        let flags = libc::MAP_SHARED | libc::MAP_FIXED_NOREPLACE;
        let map =
            |access, file: &File| Self::map_near(ADDRESS, SUBPAGES, access, flags, Some(file));
        let file = disk.create("huge", SUBPAGES * PAGE);
        map(READ_WRITE, &file).fill();
        file.sync_all().unwrap();
        // The kernel grants huge pages to program text that nobody has open for writing.
        drop(file);
        let file = File::open(disk.path("huge")).unwrap();
        std::fs::remove_file(disk.path("huge")).unwrap();
        let region = map(libc::PROT_READ | libc::PROT_EXEC, &file);
        // The collapse needs page tables to be there.
        region.assert_intact();
        wait_until("the file has a huge page", || {
            region.on_range(libc::SYS_madvise, 0..SUBPAGES, libc::MADV_COLLAPSE) == 0
        });
        region.assert_intact();
        region.assert_kind(Kind::HugeTmpfs);
        region.assert_on(HOME);
        region
    }

    /// As [`Region::map`], with any `access`, and at `address` if that is free.
    pub fn map_near(
        address: usize,
        pages: usize,
        access: i32,
        flags: i32,
        file: Option<&File>,
    ) -> Self {
        assert_eq!(flags & libc::MAP_FIXED, 0);
        let (flags, fd) = file.map_or((flags | libc::MAP_ANONYMOUS, -1), |file| {
            (flags, file.as_raw_fd())
        });
        // SAFETY: without `MAP_FIXED`, the call replaces no mapping.
        let start = unsafe { libc::mmap(address as _, pages * PAGE, access, flags, fd, 0) };
        Self {
            start: succeed("mmap", start as i64) as usize,
            pages,
            anonymous: None,
        }
    }

    pub fn count(&self) -> usize {
        self.pages
    }

    pub fn page(&self, index: usize) -> usize {
        assert!(index < self.pages);
        self.start + index * PAGE
    }

    pub fn pages(&self) -> Vec<usize> {
        (0..self.pages).map(|index| self.page(index)).collect()
    }

    /// Gives each page its own pattern.
    pub fn fill(&self) {
        (0..self.pages).for_each(|index| self.fill_page(index));
    }

    pub fn fill_page(&self, index: usize) {
        // SAFETY: the page is ours, and no reference points into it.
        unsafe { pattern::fill(self.page(index), (self.page(index) / PAGE) as u64) };
    }

    pub fn inspect(&self, index: usize) -> Contents {
        // SAFETY: the page is ours.
        unsafe { pattern::inspect(self.page(index), (self.page(index) / PAGE) as u64) }
    }

    pub fn contents(&self) -> Vec<Contents> {
        (0..self.pages).map(|index| self.inspect(index)).collect()
    }

    /// Reads an integer at a byte offset that is aligned for it.
    pub fn read<T: Copy + Into<i128>>(&self, offset: usize) -> T {
        // SAFETY: `slot` checked the place, and any bits are a valid integer.
        unsafe { self.slot::<T>(offset).read_volatile() }
    }

    /// Writes an integer at a byte offset that is aligned for it.
    pub fn write<T: Copy + Into<i128>>(&self, offset: usize, value: T) {
        // SAFETY: `slot` checked the place, and no reference points to it.
        unsafe { self.slot::<T>(offset).write_volatile(value) };
    }

    fn slot<T>(&self, offset: usize) -> *mut T {
        let slot = (self.start + offset) as *mut T;
        assert!(offset < self.pages * PAGE && slot.is_aligned());
        slot
    }

    #[track_caller]
    pub fn advise(&self, pages: Range<usize>, advice: i32) {
        succeed("madvise", self.on_range(libc::SYS_madvise, pages, advice));
    }

    #[track_caller]
    pub fn protect(&self, pages: Range<usize>, protection: i32) {
        succeed(
            "mprotect",
            self.on_range(libc::SYS_mprotect, pages, protection),
        );
    }

    /// Gives the region a memory policy for one node. Page tables don't follow it.
    #[track_caller]
    pub fn set_policy(&self, policy: i32, node: i32) {
        numa::set_policy(self.start, self.pages * PAGE, policy, &[node as u32]).expect("mbind");
    }

    /// Sends every page to swap space. The writes may still be going on afterwards.
    pub fn swap_out(&self) {
        let pages = self.pages();
        wait_until("the pages are swapped out", || {
            self.advise(0..self.pages, libc::MADV_PAGEOUT);
            match self.anonymous {
                Some(_) => !frame::test_entry(&pages, Entry::Swapped).contains(&false),
                // Shared memory leaves no entry in the page table.
                None => locations(&pages).iter().all(|&node| node < 0),
            }
        });
    }

    /// Leaves a hole. Keep it small, or the allocator may settle in it.
    pub fn unmap(&self, pages: Range<usize>) {
        succeed("munmap", self.on_range(libc::SYS_munmap, pages, 0));
    }

    /// Makes a system call that takes an address, a length and perhaps one number.
    pub fn on_range(&self, call: libc::c_long, pages: Range<usize>, argument: i32) -> i64 {
        assert!(pages.end <= self.pages);
        // SAFETY: the range is ours, and no reference points into it.
        unsafe {
            libc::syscall(
                call,
                self.page(pages.start),
                pages.len() * PAGE,
                argument as i64,
            )
        }
    }

    /// Takes a plain reference to a page, which the kernel doesn't count as a pin, until the result
    /// is dropped.
    pub fn hold_in_a_pipe(&self, index: usize) -> PipeReader {
        let (reader, writer) = os_pipe::pipe().unwrap();
        let page = libc::iovec {
            iov_base: self.page(index) as _,
            iov_len: PAGE,
        };
        // SAFETY: the kernel only reads the page.
        let taken = unsafe { libc::vmsplice(writer.as_raw_fd(), &page, 1, 0) };
        assert_eq!(taken, PAGE as isize);
        reader
    }

    /// Moves every page with the stock `move_pages`.
    #[track_caller]
    pub fn place(&self, node: i32) {
        let nodes = vec![node; self.pages];
        assert_all(
            "move_pages",
            &[move_pages(&self.pages(), &nodes).returned],
            Ok(0),
        );
        self.assert_on(node);
    }

    /// Moves the pages to another node in each copying mode, and checks all that can be seen.
    #[track_caller]
    pub fn tour(&self, mut after_each_move: impl FnMut()) {
        let stops = [super::NEAR, super::PEER, super::FAR];
        for (mode, node) in support::call::COPYING_MODES.into_iter().zip(stops) {
            let nodes = vec![node; self.pages];
            let outcome = support::call::move_pages2(&self.pages(), &nodes, mode, 0);
            assert_report(&format!("mode {mode}"), &outcome, &nodes);
            self.assert_on(node);
            after_each_move();
            self.assert_intact();
        }
    }

    #[track_caller]
    pub fn assert_on(&self, node: i32) {
        assert_all("locations", &locations(&self.pages()), node);
    }

    #[track_caller]
    pub fn assert_intact(&self) {
        assert_all("contents", &self.contents(), Contents::Pattern);
    }

    #[track_caller]
    pub fn assert_zeroed(&self) {
        assert_all("contents", &self.contents(), Contents::Zeroes);
    }

    /// Checks the filled pages after a move in mode 3 that met every condition for zeroes.
    #[track_caller]
    pub fn assert_discarded(&self) {
        assert_all("contents", &self.contents(), discarded());
    }

    /// Checks that the pages are as `mode` may leave them, and fills them again.
    #[track_caller]
    pub fn assert_sound(&self, mode: i32) {
        if mode != support::call::SYNC_NO_COPY {
            return self.assert_intact();
        }
        if !has_fast_paths() {
            self.assert_intact();
        }
        assert!(
            !self.contents().contains(&Contents::Corrupt),
            "neither old contents nor zeroes"
        );
        self.fill();
    }

    #[track_caller]
    pub fn assert_flag(&self, flag: Flag, expected: bool) {
        assert_all(
            &format!("{flag:?}"),
            &frame::test(&self.pages(), flag),
            expected,
        );
    }

    /// Checks that the folios have the size of `kind`, and are mapped in its way.
    #[track_caller]
    pub fn assert_kind(&self, kind: Kind) {
        if kind.pages() == 1 {
            return;
        }
        let heads = Vec::from_iter(self.pages().into_iter().step_by(kind.pages()));
        let lasts = Vec::from_iter(heads.iter().map(|head| head + (kind.pages() - 1) * PAGE));
        assert_all("folios start", &frame::test(&heads, Flag::Head), true);
        assert_all("folios are whole", &frame::test(&lasts, Flag::Tail), true);
        if let (Kind::Thp | Kind::PteMappedThp, Some(mapping)) = (kind, &self.anonymous) {
            let expected = if kind == Kind::Thp {
                self.pages * PAGE
            } else {
                0
            };
            assert_eq!(
                mapping.thp_bytes().unwrap(),
                expected,
                "bytes mapped by huge entries"
            );
        }
    }
}

impl Drop for Region {
    fn drop(&mut self) {
        if self.anonymous.is_none() {
            // Only a sealed mapping refuses.
            self.on_range(libc::SYS_munmap, 0..self.pages, 0);
        }
    }
}

/// Has faults make transparent folios of `pages`, and no huge ones.
fn only_size(pages: usize) -> [Knob; 2] {
    let size = knob::THP_64K.replace("64kB", &format!("{}kB", pages * PAGE / 1024));
    [Knob::set(knob::THP, "never"), Knob::set(size, "always")]
}

/// An unnamed tmpfs file of `bytes`.
pub fn tmpfs_file(bytes: usize) -> File {
    support::memfd::create(bytes, 0)
}

/// The pages of several regions, one region after the other.
pub fn pages_of(regions: &[&Region]) -> Vec<usize> {
    regions.iter().flat_map(|region| region.pages()).collect()
}
