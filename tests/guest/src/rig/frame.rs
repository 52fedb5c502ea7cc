// SPDX-License-Identifier: MIT OR Apache-2.0
//! What the kernel tells root about the page frames behind addresses.

use std::fs::File;
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;

use support::{knob, wait_until, PAGE};

/// Bits of `/proc/kpageflags`.
#[derive(Clone, Copy, Debug)]
pub enum Flag {
    Locked = 0,
    Dirty = 4,
    Lru = 5,
    Writeback = 8,
    SwapCache = 13,
    SwapBacked = 14,
    Head = 15,
    Tail = 16,
    Unevictable = 18,

    Mlocked = 33,
}

/// Bits of `/proc/self/pagemap`.
#[derive(Clone, Copy, Debug)]
pub enum Entry {
    SoftDirty = 55,
    UserfaultProtected = 57,
    Swapped = 62,
}

fn words(path: &str, indices: impl Iterator<Item = u64>) -> Vec<u64> {
    let file = File::open(path).unwrap();
    let word = |index| {
        let mut bytes = [0; 8];
        file.read_exact_at(&mut bytes, index * 8).unwrap();
        u64::from_ne_bytes(bytes)
    };
    indices.map(word).collect()
}

fn entries(pages: &[usize]) -> Vec<u64> {
    words(
        "/proc/self/pagemap",
        pages.iter().map(|page| (page / PAGE) as u64),
    )
}

/// The frame numbers of present pages.
pub fn numbers(pages: &[usize]) -> Vec<u64> {
    let number = |entry: u64| {
        assert!(entry >> 63 == 1, "the page is not present");
        entry & ((1 << 55) - 1)
    };
    entries(pages).into_iter().map(number).collect()
}

/// Whether each page's frame has `flag`.
pub fn test(pages: &[usize], flag: Flag) -> Vec<bool> {
    let flags = words("/proc/kpageflags", numbers(pages).into_iter());
    flags
        .iter()
        .map(|flags| (flags >> flag as u32) & 1 == 1)
        .collect()
}

/// How many page table entries map each page's frame.
pub fn mappings(pages: &[usize]) -> Vec<u64> {
    words("/proc/kpagecount", numbers(pages).into_iter())
}

/// The inode number of the memory cgroup that each page's frame is charged to.
pub fn cgroups(pages: &[usize]) -> Vec<u64> {
    words("/proc/kpagecgroup", numbers(pages).into_iter())
}

/// Whether each page's table entry has `bit`.
pub fn test_entry(pages: &[usize], bit: Entry) -> Vec<bool> {
    entries(pages)
        .iter()
        .map(|entry| (entry >> bit as u32) & 1 == 1)
        .collect()
}

/// Waits until `flag` has `value` for every page.
#[track_caller]
pub fn wait_for(pages: &[usize], flag: Flag, value: bool) {
    wait_until(format!("{flag:?} is {value}"), || {
        !test(pages, flag).contains(&!value)
    });
}

/// Waits until no page is on its way to a disk. Mode 1 doesn't wait for that.
pub fn wait_for_writes() {
    wait_until("the pages are written", || {
        knob::vmstat("nr_writeback") == 0
    });
}

/// Drops the clean pages of `file` that nobody maps from the page cache.
pub fn evict(file: &File) {
    drain();
    // SAFETY: the call touches no memory.
    let result = unsafe { libc::posix_fadvise(file.as_raw_fd(), 0, 0, libc::POSIX_FADV_DONTNEED) };
    assert_eq!(result, 0);
}

/// Empties every CPU's batches of pages that are on their way to an LRU list.
pub fn drain() {
    assert_eq!(support::call::move_pages(&[], &[]).returned, Ok(0));
}
