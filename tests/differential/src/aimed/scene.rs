//! A few random pieces of memory: folios of any size, with holes, smaller folios in the holes, and
//! several mappings.

use super::{chance, pick, Aim};
use fastrand::Rng;
use libc::{c_int, MADV_DONTNEED, MADV_HUGEPAGE, MADV_NOHUGEPAGE, MADV_POPULATE_READ};
use move_pages2_test_support::knob::{self, Knob};
use move_pages2_test_support::{memfd, pattern, succeed, HUGE_PAGE, PAGE};
use std::{fmt, fs::File, ops::Range, os::fd::AsRawFd, os::unix::fs::FileExt};

/// Far from where the kernel puts mappings, so that what surrounds the scene stays unmapped.
pub const ADDRESSES: Range<usize> = 0x2100_0000_0000..0x2100_1000_0000;
pub const HUGE: usize = HUGE_PAGE / PAGE;
/// The sizes of transparent folios, in base pages.
pub const LARGE: [usize; 4] = [4, 16, 64, HUGE];
const MOST_OBJECTS: usize = 3;
pub const MOST_HUGETLB: u64 = 2 * MOST_OBJECTS as u64;
/// The address space of one mapping.
const PLOT: usize = 4 * HUGE_PAGE;
const MOST_VIEWS: usize = 3;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Backing {
    Anonymous,
    Tmpfs,
    PrivateHugetlb,
    SharedHugetlb,
}

/// A piece of private memory, or a file.
pub struct Object {
    pub backing: Backing,
    /// The base pages in the folios that first filled it.
    pub folio: usize,
    /// Where it is mapped, each time whole.
    pub views: Vec<usize>,
    /// Which pages hold their pattern. The others hold zeroes.
    pub filled: Vec<bool>,
    file: Option<File>,
    number: usize,
}

/// A base page, under whichever address.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Page {
    pub object: usize,
    pub index: usize,
}

pub struct Scene {
    pub objects: Vec<Object>,
}

/// The setting that gives anonymous memory folios of so many base pages.
pub fn size_knob(pages: usize) -> String {
    let kib = (pages * PAGE) >> 10;
    knob::THP_64K.replace("-64kB", &format!("-{kib}kB"))
}

/// Until the result is dropped, anonymous faults take folios of so many base pages.
pub fn allow_folios(pages: usize) -> Option<Knob> {
    (pages > 1).then(|| Knob::set(size_knob(pages), "madvise"))
}

/// Runs `work` with its new pages on `node`. To move them there could split them.
fn on_node(node: i32, work: impl FnOnce()) {
    let set = |policy: c_int, mask: u64| {
        // SAFETY: The kernel reads no more than `mask`.
        let result = unsafe { libc::syscall(libc::SYS_set_mempolicy, policy, &mask, 65usize) };
        succeed("set_mempolicy", result);
    };
    set(libc::MPOL_PREFERRED, 1 << node);
    work();
    set(libc::MPOL_DEFAULT, 0);
}

fn advise(view: usize, pages: &Range<usize>, advice: c_int) {
    let start = view + pages.start * PAGE;
    // SAFETY: No reference points into a scene.
    succeed("madvise", unsafe {
        libc::madvise(start as _, pages.len() * PAGE, advice)
    });
}

fn unmap(addresses: Range<usize>) {
    // SAFETY: No reference points into a scene.
    succeed("munmap", unsafe {
        libc::munmap(addresses.start as _, addresses.len())
    });
}

impl Object {
    fn new(rng: &mut Rng, aim: Aim, number: usize, homes: &[i32]) -> Self {
        let (backing, folio) = choose_memory(rng, aim);
        let pages = match folio {
            1 => rng.usize(2..=64),
            HUGE => folio * rng.usize(1..=2),
            _ => folio * rng.usize(2..=7),
        };
        let file = match backing {
            Backing::Tmpfs => Some(memfd::create(pages * PAGE, 0)),
            Backing::SharedHugetlb => Some(memfd::create(pages * PAGE, libc::MFD_HUGETLB)),
            _ => None,
        };
        let mut object = Self {
            backing,
            folio,
            views: Vec::new(),
            filled: vec![false; pages],
            file,
            number,
        };
        object.map(0, folio > 1);
        let folios = (0..pages).step_by(folio).map(|first| first..first + folio);
        let has_untouched = chance(rng, aim == Aim::Full, 6);
        let touched = Vec::from_iter(folios.filter(|_| !has_untouched || rng.bool()));
        object.fill(rng, &touched, folio, homes);
        if object.file.is_some() {
            object.map_afresh(rng, aim, &touched);
        }
        if backing == Backing::Anonymous && folio > LARGE[0] && chance(rng, aim == Aim::Nests, 8) {
            object.nest(rng, homes);
        }
        if !object.is_hugetlb() && chance(rng, aim == Aim::Gaps, 8) {
            (0..rng.usize(1..=2)).for_each(|_| object.drop_some(rng));
        }
        object
    }

    pub fn is_hugetlb(&self) -> bool {
        matches!(
            self.backing,
            Backing::PrivateHugetlb | Backing::SharedHugetlb
        )
    }

    pub fn is_private(&self) -> bool {
        self.file.is_none()
    }

    pub fn pages(&self) -> Range<usize> {
        0..self.filled.len()
    }

    fn seed(&self, index: usize) -> u64 {
        (self.number << 20 | index) as u64
    }

    /// Adds a view, `skew` pages past the start of a page table.
    fn map(&mut self, skew: usize, large: bool) {
        let plot = self.number * MOST_VIEWS + self.views.len();
        let view = ADDRESSES.start + plot * PLOT + skew * PAGE;
        let private = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS;
        let (flags, fd) = match &self.file {
            Some(file) => (libc::MAP_SHARED, file.as_raw_fd()),
            None if self.is_hugetlb() => (private | libc::MAP_HUGETLB, -1),
            None => (private, -1),
        };
        let (len, access) = (self.filled.len() * PAGE, libc::PROT_READ | libc::PROT_WRITE);
        let flags = flags | libc::MAP_FIXED_NOREPLACE;
        // SAFETY: The call replaces no mapping.
        succeed("mmap", unsafe {
            libc::mmap(view as _, len, access, flags, fd, 0) as i64
        });
        if !self.is_hugetlb() {
            let advice = [MADV_NOHUGEPAGE, MADV_HUGEPAGE][usize::from(large)];
            advise(view, &self.pages(), advice);
        }
        self.views.push(view);
    }

    /// Gives each of the `ranges` folios of `size`. Often most of their pages stay zero-filled.
    fn fill(&mut self, rng: &mut Rng, ranges: &[Range<usize>], size: usize, homes: &[i32]) {
        let _allowed = (self.backing == Backing::Anonymous).then(|| allow_folios(size));
        let sparseness = pick(rng, &[1, 2, 64, 64]);
        let mut home = pick(rng, homes);
        for range in ranges {
            // Between two nodes, folios should be able to trade.
            if rng.u8(..4) == 0 || homes.len() == 2 {
                home = pick(rng, homes);
            }
            let surely = rng.usize(range.clone());
            on_node(home, || {
                for index in range.clone() {
                    self.filled[index] = index == surely || rng.usize(..sparseness) == 0;
                    if self.filled[index] {
                        // SAFETY: The page is mapped writable.
                        unsafe { pattern::fill(self.views[0] + index * PAGE, self.seed(index)) };
                    }
                }
            });
        }
    }

    /// Replaces a file's view by some others, which map its huge pages by PMD or by PTEs.
    fn map_afresh(&mut self, rng: &mut Rng, aim: Aim, touched: &[Range<usize>]) {
        let first = self.views.remove(0);
        unmap(first..first + self.filled.len() * PAGE);
        let views = match chance(rng, aim == Aim::Aliases, 4) {
            true => rng.usize(2..=MOST_VIEWS),
            false => 1,
        };
        for _ in 0..views {
            let is_skewed = !self.is_hugetlb() && rng.bool();
            let skew = usize::from(is_skewed) * rng.usize(..HUGE);
            self.map(skew, self.folio > 1 && rng.u8(..3) == 0);
            for range in touched {
                advise(self.views[self.views.len() - 1], range, MADV_POPULATE_READ);
            }
        }
    }

    /// Puts smaller folios within the span of the first ones.
    fn nest(&mut self, rng: &mut Rng, homes: &[i32]) {
        for _ in 0..rng.usize(1..=3) {
            let smaller = LARGE.iter().filter(|&&size| size < self.folio);
            let size = pick(rng, &Vec::from_iter(smaller.copied()));
            let first = rng.usize(self.pages()) / size * size;
            let hole = first..first + size;
            advise(self.views[0], &hole, MADV_DONTNEED);
            self.fill(rng, &[hole], size, homes);
        }
    }

    /// Unmaps a few pages in one view, often a folio's first. A hole may then map the zero page.
    fn drop_some(&mut self, rng: &mut Rng) {
        let mut first = rng.usize(self.pages());
        if rng.bool() {
            first -= first % self.folio;
        }
        let len = pick(rng, &[1, 1, 3, 8, 40]);
        let (view, hole) = (
            pick(rng, &self.views),
            first..self.filled.len().min(first + len),
        );
        advise(view, &hole, MADV_DONTNEED);
        if self.is_private() {
            if rng.u8(..4) == 0 {
                advise(view, &(first..first + 1), MADV_POPULATE_READ);
            }
            self.filled[hole].fill(false);
        }
    }

    /// What a page holds. A private one must be mapped, or this maps it.
    pub fn contents(&self, index: usize) -> pattern::Contents {
        #[repr(align(8))]
        struct Buffer([u8; PAGE]);

        let mut buffer;
        let address = match &self.file {
            Some(file) => {
                buffer = Buffer([0; PAGE]);
                let offset = (index * PAGE) as u64;
                file.read_exact_at(&mut buffer.0, offset).expect("a page");
                buffer.0.as_ptr() as usize
            }
            None => self.views[0] + index * PAGE,
        };
        // SAFETY: Both are a readable page.
        unsafe { pattern::inspect(address, self.seed(index)) }
    }
}

/// The backing, and the size of its folios.
fn choose_memory(rng: &mut Rng, aim: Aim) -> (Backing, usize) {
    use Backing::*;
    let backings: &[_] = match aim {
        Aim::RoundEnds => &[Anonymous, Tmpfs, PrivateHugetlb, SharedHugetlb],
        Aim::Aliases => &[Tmpfs, Tmpfs, Tmpfs, SharedHugetlb],
        Aim::Nests => &[Anonymous],
        Aim::Gaps => &[Anonymous, Tmpfs],
        Aim::Holds | Aim::Full => &[
            Anonymous,
            Anonymous,
            Anonymous,
            Anonymous,
            Tmpfs,
            PrivateHugetlb,
        ],
    };
    let backing = pick(rng, backings);
    let sizes: &[_] = match (backing, aim) {
        (Anonymous, Aim::Nests | Aim::Gaps) => &[16, 64, HUGE],
        (Anonymous, _) => &[1, 4, 16, 64, 64, HUGE, HUGE],
        (Tmpfs, Aim::Aliases) => &[1, 1, HUGE],
        (Tmpfs, _) => &[1, HUGE, HUGE, HUGE],
        _ => &[HUGE],
    };
    (backing, pick(rng, sizes))
}

impl Scene {
    pub fn build(rng: &mut Rng, aim: Aim, homes: &[i32]) -> Self {
        let count = match aim {
            Aim::Full => MOST_OBJECTS,
            _ => pick(rng, &[1, 1, 1, 2, 2, MOST_OBJECTS]),
        };
        let objects = (0..count).map(|number| Object::new(rng, aim, number, homes));
        Self {
            objects: objects.collect(),
        }
    }

    pub fn add_gaps(&mut self, rng: &mut Rng) {
        let divisible = self.objects.iter_mut().filter(|each| !each.is_hugetlb());
        divisible.for_each(|object| object.drop_some(rng));
    }

    /// The page at `address`, and the number of the view that maps it there.
    pub fn find(&self, address: usize) -> Option<(Page, usize)> {
        let plot = address.checked_sub(ADDRESSES.start)? / PLOT;
        let (object, view) = (plot / MOST_VIEWS, plot % MOST_VIEWS);
        let found = self.objects.get(object)?;
        let index = address.checked_sub(*found.views.get(view)?)? / PAGE;
        (index < found.filled.len()).then_some((Page { object, index }, view))
    }

    pub fn address(&self, page: Page, view: usize) -> usize {
        self.objects[page.object].views[view] + page.index * PAGE
    }

    pub fn pages(&self) -> impl Iterator<Item = Page> + '_ {
        let objects = self.objects.iter().enumerate();
        objects.flat_map(|(object, each)| each.pages().map(move |index| Page { object, index }))
    }
}

impl fmt::Display for Scene {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let objects = self.objects.iter().map(|object| {
            let (pages, views) = (object.filled.len(), object.views.len());
            let (backing, folio) = (object.backing, object.folio);
            format!("{backing:?} of {pages} pages in folios of {folio} with {views} views")
        });
        f.write_str(&Vec::from_iter(objects).join(", "))
    }
}

impl Drop for Scene {
    fn drop(&mut self) {
        unmap(ADDRESSES);
    }
}
