//! Memory with known contents, and a node without room.

use move_pages2_numa::{Mapping, PageKind, PAGE_SIZE};
use move_pages2_test_support::knob::Knob;

/// The node that [`fill_node`] fills.
pub const FULL: u32 = 3;
/// More base pages than fit on that node.
pub const TOO_MANY: usize = 8192;

/// Base pages on node 0, each full of a byte that is not 0 and differs from its neighbours'.
pub fn filled(pages: usize, kind: PageKind) -> Mapping {
    filled_on(0, pages, kind)
}

pub fn filled_on(node: u32, pages: usize, kind: PageKind) -> Mapping {
    let mut memory = Mapping::on_node(pages * PAGE_SIZE, kind, node).unwrap();
    if kind == PageKind::Thp {
        assert_eq!(memory.thp_bytes().unwrap(), memory.len());
    }
    for (index, page) in memory.chunks_mut(PAGE_SIZE).enumerate() {
        page.fill(byte(index));
    }
    memory
}

fn byte(page: usize) -> u8 {
    (page % 255) as u8 + 1
}

/// The pages of [`filled`] memory that now hold zeroes. Any other change fails the test.
#[track_caller]
pub fn zeroed(memory: &[u8]) -> Vec<usize> {
    let pages = memory.chunks(PAGE_SIZE).enumerate();
    let changed = pages.filter(|(index, page)| **page != [byte(*index); PAGE_SIZE]);
    let check = |(index, page): (usize, &[u8])| {
        assert!(page == [0; PAGE_SIZE], "page {index} is corrupt");
        index
    };
    changed.map(check).collect()
}

pub fn addresses(memory: &Mapping) -> Vec<usize> {
    memory
        .pages()
        .into_iter()
        .map(|page| page as usize)
        .collect()
}

/// Makes the first page absent. Nothing may hold a reference to its bytes.
pub fn drop_first_page(memory: &Mapping) {
    // SAFETY: The page is the mapping's own, and reads as zeroes from now on.
    let result = unsafe { libc::madvise(memory.start().cast(), PAGE_SIZE, libc::MADV_DONTNEED) };
    assert_eq!(result, 0);
}

/// Asserts, through `move_pages`, that all of `memory` is on `node`.
#[track_caller]
pub fn assert_on(memory: &Mapping, node: u32) {
    let elsewhere = memory
        .nodes()
        .unwrap()
        .into_iter()
        .position(|found| found != node as i32);
    assert_eq!(elsewhere, None, "a page is not on node {node}");
}

/// Gives all that is free on node [`FULL`] to the hugetlb pool, until dropped.
pub fn fill_node() -> Knob {
    let pool = format!("/sys/devices/system/node/node{FULL}/hugepages/hugepages-2048kB");
    Knob::set(format!("{pool}/nr_hugepages"), 100_000)
}
