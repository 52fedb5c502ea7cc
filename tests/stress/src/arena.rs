//! The memory under test: slots of 2 MiB, and a record of what each word must hold.
//!
//! A page holds a fixed pattern, except in some lanes. Each lane has one writing thread, which
//! keeps the lane's version in the record. Writers hold a slot's lock shared; whoever changes
//! its mapping or checks it whole holds it exclusively. Movers take no lock at all.
//!
//! Nothing refers to the slots but by address, and all access is volatile.

use fastrand::Rng;
use libc::{c_int, c_void, MAP_ANONYMOUS, MAP_HUGETLB, MAP_PRIVATE, MAP_SHARED};
use move_pages2_test_support::{succeed, HUGE_PAGE, PAGE};
use std::fs::File;
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::sync::atomic::{AtomicI32, AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::RwLock;

pub const SLOT_PAGES: usize = HUGE_PAGE / PAGE;
pub const ALL: Range<usize> = 0..SLOT_PAGES;
pub const READ_WRITE: c_int = libc::PROT_READ | libc::PROT_WRITE;

/// Far from where the kernel puts mappings, so that nothing else lands in a passing hole.
const BASE: usize = 0x2000_0000_0000;
/// The address space of a slot, within which `mremap` carries it about.
pub const TERRITORY: usize = 8 * HUGE_PAGE;
const WORDS: usize = PAGE / 8;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Small,
    Thp,
    Hugetlb,
    Tmpfs,
    File,
}

pub const ANY: &[Kind] = &[
    Kind::Small,
    Kind::Thp,
    Kind::Hugetlb,
    Kind::Tmpfs,
    Kind::File,
];
pub const PRIVATE: &[Kind] = &[Kind::Small, Kind::Thp, Kind::Hugetlb];
pub const ANONYMOUS: &[Kind] = &[Kind::Small, Kind::Thp];
/// The kinds that can be changed page by page.
pub const DIVISIBLE: &[Kind] = &[Kind::Small, Kind::Thp, Kind::Tmpfs, Kind::File];

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Lane {
    /// The word that a copy reads first.
    First,
    Last,
    /// Written through `process_vm_writev`.
    Middle,
    /// A sector that the disk writes. Its words are the same in every page.
    Sector,
    Spliced,
    Futex,
    /// Written through `/proc/self/mem`.
    Mem,
    /// Its version is raised after the write, and other threads read it.
    Told,
    /// Its writer looks at the soft-dirty bit afterwards.
    Tracked,
}

impl Lane {
    const ALL: [Self; 9] = [
        Self::First,
        Self::Last,
        Self::Middle,
        Self::Sector,
        Self::Spliced,
        Self::Futex,
        Self::Mem,
        Self::Told,
        Self::Tracked,
    ];

    pub fn words(self) -> Range<usize> {
        match self {
            Self::First => 0..1,
            Self::Last => WORDS - 1..WORDS,
            Self::Middle => 256..257,
            Self::Sector => 64..128,
            Self::Spliced => 2..3,
            Self::Futex => 3..4,
            Self::Mem => 4..5,
            Self::Told => 5..6,
            Self::Tracked => 6..7,
        }
    }
}

/// Never 0, and readable in hexadecimal: owner, word, version.
pub fn word(owner: usize, index: usize, version: u64) -> u64 {
    ((1 << 63) | ((owner as u64) << 44) | ((index as u64) << 32)) + version
}

pub struct Slot {
    pub kind: Kind,
    pub number: usize,
    pub lock: RwLock<()>,
    /// The node to which each page was last counted as migrated.
    pub counted_on: Vec<AtomicI32>,
    start: AtomicUsize,
    versions: Vec<[AtomicU64; Lane::ALL.len()]>,
    advice: Option<c_int>,
    file: Option<File>,
}

impl Slot {
    pub fn new(number: usize, kind: Kind, advice: Option<c_int>, file: Option<File>) -> Self {
        let slot = Self {
            kind,
            number,
            lock: RwLock::new(()),
            counted_on: ALL.map(|_| AtomicI32::new(-1)).collect(),
            start: AtomicUsize::new(BASE + number * TERRITORY),
            versions: ALL.map(|_| Default::default()).collect(),
            advice,
            file,
        };
        slot.map(ALL);
        slot.fill(ALL);
        slot
    }

    pub fn territory(&self) -> usize {
        BASE + self.number * TERRITORY
    }

    pub fn address(&self, page: usize) -> usize {
        self.start.load(Relaxed) + page * PAGE
    }

    pub fn relocated(&self, start: usize) {
        self.start.store(start, Relaxed);
    }

    /// Some pages as the first two arguments of a system call.
    pub fn span(&self, pages: &Range<usize>) -> (*mut c_void, usize) {
        (self.address(pages.start) as _, pages.len() * PAGE)
    }

    pub fn map(&self, pages: Range<usize>) {
        let flags = match self.kind {
            Kind::Small | Kind::Thp => MAP_PRIVATE | MAP_ANONYMOUS,
            Kind::Hugetlb => MAP_PRIVATE | MAP_ANONYMOUS | MAP_HUGETLB,
            Kind::Tmpfs => MAP_SHARED | MAP_ANONYMOUS,
            Kind::File => MAP_SHARED,
        };
        let (start, len) = self.span(&pages);
        let (fd, offset) = self
            .file
            .as_ref()
            .map_or((-1, 0), |file| (file.as_raw_fd(), pages.start * PAGE));
        // SAFETY: The call replaces no mapping.
        let mapped = unsafe {
            libc::mmap(
                start,
                len,
                READ_WRITE,
                flags | libc::MAP_FIXED_NOREPLACE,
                fd,
                offset as _,
            )
        };
        succeed("mmap", mapped as i64);
        if let Some(advice) = self.advice {
            succeed("madvise", self.advise(&pages, advice));
        }
    }

    pub fn unmap(&self, pages: &Range<usize>) {
        let (start, len) = self.span(pages);
        // SAFETY: No reference points into a slot.
        succeed("munmap", unsafe { libc::munmap(start, len) });
    }

    /// The caller must hold the lock exclusively until the pages are writable again.
    pub fn protect(&self, pages: &Range<usize>, access: c_int) {
        let (start, len) = self.span(pages);
        // SAFETY: No reference points into a slot.
        succeed("mprotect", unsafe { libc::mprotect(start, len, access) });
    }

    pub fn advise(&self, pages: &Range<usize>, advice: c_int) -> c_int {
        let (start, len) = self.span(pages);
        // SAFETY: No reference points into a slot.
        unsafe { libc::madvise(start, len, advice) }
    }

    pub fn sync(&self, pages: &Range<usize>) {
        let (start, len) = self.span(pages);
        // SAFETY: The call changes no memory.
        succeed("msync", unsafe { libc::msync(start, len, libc::MS_SYNC) });
    }

    /// Makes the next access read the disk, which shows a page that lost its dirty mark.
    pub fn drop_file_cache(&self) {
        let Some(file) = &self.file else { return };
        self.sync(&ALL);
        succeed("madvise", self.advise(&ALL, libc::MADV_DONTNEED));
        // SAFETY: The call changes no memory.
        let error =
            unsafe { libc::posix_fadvise(file.as_raw_fd(), 0, 0, libc::POSIX_FADV_DONTNEED) };
        assert_eq!(error, 0, "posix_fadvise");
    }

    pub fn version(&self, page: usize, lane: Lane) -> &AtomicU64 {
        &self.versions[page][lane as usize]
    }

    fn owner(&self, page: usize) -> usize {
        1 + self.number * SLOT_PAGES + page
    }

    /// What word `index` of a lane must hold.
    pub fn due(&self, page: usize, lane: Lane, index: usize) -> u64 {
        let owner = if lane == Lane::Sector {
            0
        } else {
            self.owner(page)
        };
        word(owner, index, self.version(page, lane).load(Relaxed))
    }

    fn image(&self, page: usize) -> [u64; WORDS] {
        let mut words = std::array::from_fn(|index| word(self.owner(page), index, 0));
        for lane in Lane::ALL {
            lane.words()
                .for_each(|index| words[index] = self.due(page, lane, index));
        }
        words
    }

    pub fn load(&self, page: usize, index: usize) -> u64 {
        // SAFETY: The slot's lock keeps it mapped. If the kernel doesn't, the fault fails the run.
        unsafe {
            (self.address(page) as *const u64)
                .add(index)
                .read_volatile()
        }
    }

    pub fn store(&self, page: usize, index: usize, value: u64) {
        // SAFETY: As in `load`.
        unsafe {
            (self.address(page) as *mut u64)
                .add(index)
                .write_volatile(value)
        }
    }

    #[track_caller]
    pub fn expect(&self, what: &str, page: usize, index: usize, found: u64, due: u64) {
        let Self { kind, number, .. } = self;
        assert!(found == due, "{what}: {kind:?} slot {number}, page {page}, word {index} holds {found:#x} and not {due:#x}");
    }

    pub fn fill(&self, pages: Range<usize>) {
        for page in pages {
            self.image(page)
                .into_iter()
                .enumerate()
                .for_each(|(index, value)| self.store(page, index, value));
        }
    }

    #[track_caller]
    pub fn verify(&self, what: &str, pages: Range<usize>) {
        for page in pages {
            for (index, due) in self.image(page).into_iter().enumerate() {
                self.expect(what, page, index, self.load(page, index), due);
            }
        }
    }

    /// Checks that discarded pages have not come back, and gives them their contents again.
    pub fn refill(&self, pages: Range<usize>) {
        for page in pages.clone() {
            // Writing first spares a visit to the zero page, and its TLB shootdown.
            self.store(page, 0, 0);
            self.expect("a discarded page came back", page, 1, self.load(page, 1), 0);
        }
        self.fill(pages);
    }
}

/// A run of at most `longest` pages of a slot.
pub fn some_pages(rng: &mut Rng, longest: usize) -> Range<usize> {
    let len = rng.usize(1..=longest);
    let start = rng.usize(..=SLOT_PAGES - len);
    start..start + len
}
