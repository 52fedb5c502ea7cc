//! What a scene consists of at one moment, according to the kernel's page tables and page flags.

use super::scene::{Page, Scene, HUGE};
use move_pages2_test_support::{call, PAGE};
use std::collections::BTreeMap;
use std::{fs::File, os::unix::fs::FileExt};

// See Documentation/admin-guide/mm/pagemap.rst.
const PRESENT: u64 = 1 << 63;
const FRAME: u64 = (1 << 55) - 1;
const KPF_COMPOUND_TAIL: u64 = 1 << 16;
const KPF_ZERO_PAGE: u64 = 1 << 24;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Folio {
    /// The page that its first frame holds, or once held.
    pub first: Page,
    pub size: usize,
    /// Its first frame.
    frame: usize,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Mapped {
    Nothing,
    ZeroPage,
    /// With its node.
    Folio(Folio, i32),
}

pub struct Layout {
    /// By object, view and page.
    mapped: Vec<Vec<Vec<Mapped>>>,
    /// By object and page. A file's folio also holds the pages that no view maps.
    folios: Vec<Vec<Option<(Folio, i32)>>>,
    /// How many base pages each folio holds.
    held: BTreeMap<Folio, usize>,
}

fn words(file: &File, first: usize, count: usize) -> Vec<u64> {
    let mut bytes = vec![[0; 8]; count];
    file.read_exact_at(bytes.as_flattened_mut(), first as u64 * 8)
        .expect("a word for each page");
    bytes.into_iter().map(u64::from_ne_bytes).collect()
}

/// The flags of page frames, read an aligned 2 MiB at a time. No folio here crosses such a block.
struct Flags {
    file: File,
    blocks: BTreeMap<usize, Vec<u64>>,
}

impl Flags {
    /// The folio in which `frame` holds `page`. The zero page has none.
    fn folio(&mut self, frame: usize, page: Page) -> Option<Folio> {
        let (block, at) = (frame / HUGE * HUGE, frame % HUGE);
        let read = || words(&self.file, block, HUGE);
        let flags = self.blocks.entry(block).or_insert_with(read);
        if flags[at] & KPF_ZERO_PAGE != 0 {
            return None;
        }
        // A folio is aligned to its size, and doubles where the upper half starts with a tail page.
        let mut size = 1;
        while size < HUGE && flags[at & !(2 * size - 1) | size] & KPF_COMPOUND_TAIL != 0 {
            size *= 2;
        }
        let (offset, mut first) = (frame % size, page);
        first.index -= offset;
        let frame = frame - offset;
        Some(Folio { first, size, frame })
    }
}

impl Layout {
    pub fn of(scene: &Scene) -> Self {
        let pagemap = File::open("/proc/self/pagemap").expect("pagemap");
        let mut flags = Flags {
            file: File::open("/proc/kpageflags").expect("kpageflags"),
            blocks: BTreeMap::new(),
        };
        let (mut mapped, mut folios, mut held) = (Vec::new(), Vec::new(), BTreeMap::new());
        for (number, object) in scene.objects.iter().enumerate() {
            let mut of_page = vec![None; object.filled.len()];
            let mut look_through = |view: usize| {
                let addresses = Vec::from_iter(object.pages().map(|index| view + index * PAGE));
                let entries = words(&pagemap, view / PAGE, addresses.len());
                let found = entries.into_iter().zip(call::locations(&addresses));
                Vec::from_iter(found.enumerate().map(|(index, (entry, node))| {
                    if entry & PRESENT == 0 {
                        return Mapped::Nothing;
                    }
                    let object = number;
                    let folio = flags.folio((entry & FRAME) as usize, Page { object, index });
                    let Some(folio) = folio else {
                        return Mapped::ZeroPage;
                    };
                    if of_page[index].is_none() {
                        let pages = match scene.objects[object].is_private() {
                            true => index..index + 1,
                            false => folio.first.index..folio.first.index + folio.size,
                        };
                        *held.entry(folio).or_default() += pages.len();
                        of_page[pages].fill(Some((folio, node)));
                    }
                    Mapped::Folio(folio, node)
                }))
            };
            mapped.push(Vec::from_iter(
                object.views.iter().map(|&view| look_through(view)),
            ));
            folios.push(of_page);
        }
        Self {
            mapped,
            folios,
            held,
        }
    }

    pub fn mapped(&self, page: Page, view: usize) -> Mapped {
        self.mapped[page.object][view][page.index]
    }

    pub fn folio(&self, page: Page) -> Option<Folio> {
        self.folios[page.object][page.index].map(|(folio, _)| folio)
    }

    pub fn node(&self, page: Page) -> Option<i32> {
        self.folios[page.object][page.index].map(|(_, node)| node)
    }

    pub fn folios(&self) -> impl Iterator<Item = Folio> + '_ {
        self.held.keys().copied()
    }

    /// Whether an anonymous folio has lost some of its pages.
    pub fn is_partial(&self, folio: Folio) -> bool {
        self.held[&folio] < folio.size
    }

    /// Whether it lies within the span of a larger one.
    pub fn is_nested(&self, inner: Folio) -> bool {
        self.folios()
            .any(|outer| outer.size > inner.size && outer.pages().any(|page| page == inner.first))
    }
}

impl Folio {
    /// The pages in its span.
    pub fn pages(self) -> impl Iterator<Item = Page> {
        let Page { object, index } = self.first;
        (index..index + self.size).map(move |index| Page { object, index })
    }
}
