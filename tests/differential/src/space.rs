//! A random address space. The same generator state always builds the same one.

use fastrand::Rng;
use libc::{
    c_int, MAP_ANONYMOUS, MAP_HUGETLB, MAP_PRIVATE, MAP_SHARED, PROT_NONE, PROT_READ, PROT_WRITE,
};
use move_pages2_test_support::{
    call, disk::Ext4, pattern, process::Child, succeed, HUGE_PAGE, PAGE,
};
use os_pipe::{PipeReader, PipeWriter};
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::{fs, fs::File};

/// Far from where the kernel puts mappings, so that holes stay holes.
const BASE: usize = 0x2000_0000_0000;
const PAGES_PER_HUGE: usize = HUGE_PAGE / PAGE;
const MOST_AREAS: usize = 6;
pub const MOST_HUGETLB: u64 = MOST_AREAS as u64;
/// Areas start at most 6 MiB after one another.
const EXTENT: usize = (MOST_AREAS + 1) * 3 * HUGE_PAGE;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    Small,
    Thp64K,
    Thp,
    Hugetlb,
    Tmpfs,
    SharedFile,
    PrivateFile,
}

impl Kind {
    pub const ALL: [Self; 7] = [
        Self::Small,
        Self::Thp64K,
        Self::Thp,
        Self::Hugetlb,
        Self::Tmpfs,
        Self::SharedFile,
        Self::PrivateFile,
    ];

    pub fn pages_per_folio(self) -> usize {
        match self {
            Self::Thp64K => 16,
            Self::Thp | Self::Hugetlb => PAGES_PER_HUGE,
            _ => 1,
        }
    }
}

/// The last thing done to a page.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum State {
    Untouched,
    /// In anonymous memory, this is the zero page.
    Read,
    Written,
    ReadOnly,
    NoAccess,
    Locked,
    Pinned,
    PagedOut,
    Discarded,
    Unmapped,
}

pub struct Area {
    pub kind: Kind,
    pub start: usize,
    pub states: Vec<State>,
    /// Whether a child maps it too.
    pub forked: bool,
    /// Which pages hold the pattern of their address.
    pub filled: Vec<bool>,
}

pub struct Space {
    pub areas: Vec<Area>,
    _child: Option<Child>,
    pins: Vec<(PipeReader, PipeWriter)>,
}

fn some_of(rng: &mut Rng, pages: usize, longest: usize) -> Range<usize> {
    let start = rng.usize(..pages);
    start..pages.min(start + rng.usize(1..=longest))
}

impl Area {
    pub fn address(&self, page: usize) -> usize {
        self.start + page * PAGE
    }

    pub fn pages(&self) -> Range<usize> {
        0..self.states.len()
    }

    fn advise(&self, pages: Range<usize>, advice: c_int) {
        // SAFETY: No reference points into an area.
        succeed("madvise", unsafe {
            libc::madvise(self.address(pages.start) as _, pages.len() * PAGE, advice)
        });
    }

    /// Maps an area at `after` or soon after it, and fills it.
    fn new(rng: &mut Rng, after: usize, disk: &Ext4) -> Self {
        let kind = if rng.u8(..3) == 0 {
            Kind::Small
        } else {
            Kind::ALL[rng.usize(..Kind::ALL.len())]
        };
        let folio = kind.pages_per_folio();
        let pages = match kind {
            Kind::Small if rng.u8(..4) == 0 => rng.usize(512..=900),
            Kind::Thp | Kind::Hugetlb => folio,
            _ => rng.usize(1..=96).next_multiple_of(folio),
        };
        let start = (after + rng.usize(..2) * PAGE).next_multiple_of(folio * PAGE);
        let flags = match kind {
            Kind::Small | Kind::Thp64K | Kind::Thp => MAP_PRIVATE | MAP_ANONYMOUS,
            Kind::Hugetlb => MAP_PRIVATE | MAP_ANONYMOUS | MAP_HUGETLB,
            Kind::Tmpfs => MAP_SHARED | MAP_ANONYMOUS,
            Kind::SharedFile => MAP_SHARED,
            Kind::PrivateFile => MAP_PRIVATE,
        };
        let file = (flags & MAP_ANONYMOUS == 0).then(|| disk.create("area", pages * PAGE));
        let (fd, flags) = (
            file.as_ref().map_or(-1, File::as_raw_fd),
            flags | libc::MAP_FIXED_NOREPLACE,
        );
        // SAFETY: The call replaces no mapping.
        succeed("mmap", unsafe {
            libc::mmap(
                start as _,
                pages * PAGE,
                PROT_READ | PROT_WRITE,
                flags,
                fd,
                0,
            )
        } as i64);
        let mut area = Self {
            kind,
            start,
            states: vec![State::Written; pages],
            forked: false,
            filled: vec![false; pages],
        };

        let is_thp = matches!(kind, Kind::Thp64K | Kind::Thp);
        if is_thp {
            area.advise(area.pages(), libc::MADV_HUGEPAGE);
        }
        for _ in 0..if folio == 1 { rng.usize(..4) } else { 0 } {
            area.states[some_of(rng, pages, 8)].fill(if rng.bool() {
                State::Read
            } else {
                State::Untouched
            });
        }
        for page in area.pages() {
            let address = area.address(page);
            area.filled[page] = area.states[page] == State::Written;
            match area.states[page] {
                // SAFETY: The page is mapped writable.
                State::Written => unsafe { pattern::fill(address, address as u64) },
                State::Read => area.advise(page..page + 1, libc::MADV_POPULATE_READ),
                _ => {}
            }
        }
        if is_thp {
            // Keeps khugepaged away.
            area.advise(area.pages(), libc::MADV_NOHUGEPAGE);
        }
        if let Some(file) = file {
            if rng.bool() {
                file.sync_all().expect("fsync");
            }
            fs::remove_file(disk.path("area")).expect("unlink");
        }
        area
    }

    /// Puts every page on a node of the generator's choice, in runs.
    fn scatter(&self, rng: &mut Rng, nodes: &[i32]) {
        let run = self.kind.pages_per_folio().max(1 << rng.usize(..8));
        let pages: Vec<_> = self.pages().map(|page| self.address(page)).collect();
        let homes: Vec<_> = pages
            .chunks(run)
            .map(|_| nodes[rng.usize(..nodes.len())])
            .collect();
        for &node in nodes {
            let runs = pages
                .chunks(run)
                .zip(&homes)
                .filter(|(_, &home)| home == node);
            let pages: Vec<_> = runs.flat_map(|(run, _)| run.iter().copied()).collect();
            if !pages.is_empty() {
                call::move_pages(&pages, &vec![node; pages.len()]);
            }
        }
    }

    /// Changes some written pages. Returns the pipe that holds them, if it pinned them.
    fn alter(&mut self, rng: &mut Rng) -> Option<(PipeReader, PipeWriter)> {
        use State::*;
        let state = [
            ReadOnly, NoAccess, Locked, Pinned, PagedOut, Discarded, Unmapped,
        ][rng.usize(..7)];
        let mut pages = some_of(rng, self.states.len(), 8);
        match (self.kind, state) {
            (Kind::Hugetlb, Pinned) | (Kind::Small | Kind::Tmpfs, PagedOut) => {}
            (_, PagedOut) => return None,
            (Kind::Hugetlb, _) => pages = self.pages(),
            _ => {}
        }
        if self.states[pages.clone()]
            .iter()
            .any(|&state| state != Written)
        {
            return None;
        }
        self.states[pages.clone()].fill(state);
        let (start, len) = (
            self.address(pages.start) as *mut libc::c_void,
            pages.len() * PAGE,
        );
        let pipe = (state == Pinned).then(|| os_pipe::pipe().expect("a pipe"));
        // SAFETY: No reference points into an area.
        let result = unsafe {
            match (state, &pipe) {
                (_, Some((_, writer))) => libc::vmsplice(
                    writer.as_raw_fd(),
                    &libc::iovec {
                        iov_base: start,
                        iov_len: len,
                    },
                    1,
                    0,
                ) as c_int,
                (ReadOnly, _) => libc::mprotect(start, len, PROT_READ),
                (NoAccess, _) => libc::mprotect(start, len, PROT_NONE),
                (Locked, _) => libc::mlock(start, len),
                (PagedOut, _) => libc::madvise(start, len, libc::MADV_PAGEOUT),
                (Discarded, _) => libc::madvise(start, len, libc::MADV_DONTNEED),
                _ => libc::munmap(start, len),
            }
        };
        succeed(&format!("making pages {state:?}"), result);
        if matches!(state, Discarded | Unmapped) {
            self.filled[pages].fill(false);
        }
        pipe
    }
}

impl Space {
    pub fn build(rng: &mut Rng, nodes: &[i32], disk: &Ext4) -> Self {
        let mut space = Self {
            areas: Vec::new(),
            _child: None,
            pins: Vec::new(),
        };
        // Some areas straddle the end of a page table.
        let mut next = BASE + rng.usize(..PAGES_PER_HUGE) * PAGE;
        for number in 0..rng.usize(2..=MOST_AREAS) {
            let mut area = Area::new(rng, next, disk);
            next = area.address(area.states.len());
            area.scatter(rng, nodes);
            if number == 0 && rng.bool() {
                area.forked = true;
                space._child = Some(Child::idle());
            }
            space.areas.push(area);
        }
        for area in &mut space.areas {
            for _ in 0..rng.usize(
                ..=if area.kind.pages_per_folio() == 1 {
                    5
                } else {
                    1
                },
            ) {
                space.pins.extend(area.alter(rng));
            }
        }
        space
    }

    /// Every page, as its area and its number there.
    pub fn pages(&self) -> impl DoubleEndedIterator<Item = (&Area, usize)> {
        self.areas
            .iter()
            .flat_map(|area| area.pages().map(move |page| (area, page)))
    }

    pub fn locations(&self) -> Vec<i32> {
        call::locations(
            &self
                .pages()
                .map(|(area, page)| area.address(page))
                .collect::<Vec<_>>(),
        )
    }

    /// The area that holds `address`, and the number of its page there.
    pub fn find(&self, address: usize) -> Option<(&Area, usize)> {
        self.areas.iter().find_map(|area| {
            let page = address.checked_sub(area.start)? / PAGE;
            area.pages().contains(&page).then_some((area, page))
        })
    }

    pub fn describe(&self, address: usize) -> String {
        match self.find(address) {
            Some((area, page)) => {
                let forked = if area.forked { ", forked" } else { "" };
                format!(
                    "{address:#x} ({:?}{forked}, page {page}, {:?})",
                    area.kind, area.states[page]
                )
            }
            None => format!("{address:#x} (in no area)"),
        }
    }

    /// What a filled page holds now. This makes it present and readable.
    pub fn contents(area: &Area, page: usize) -> pattern::Contents {
        let address = area.address(page);
        if area.states[page] == State::NoAccess {
            let len = if area.kind == Kind::Hugetlb {
                HUGE_PAGE
            } else {
                PAGE
            };
            // SAFETY: No reference points into an area.
            succeed("mprotect", unsafe {
                libc::mprotect((address - address % len) as _, len, PROT_READ)
            });
        }
        // SAFETY: A filled page is mapped, and now readable.
        unsafe { pattern::inspect(address, address as u64) }
    }
}

impl Drop for Space {
    fn drop(&mut self) {
        // SAFETY: Only the areas lie in this range.
        succeed("munmap", unsafe { libc::munmap(BASE as _, EXTENT) });
    }
}
