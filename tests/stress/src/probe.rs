//! Looks at page tables and page flags, to prove that an operation met what it was meant to.

use crate::arena::SLOT_PAGES;
use move_pages2_test_support::PAGE;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::{ops::Range, thread, time::Duration};

// See Documentation/admin-guide/mm/pagemap.rst.
const PRESENT: u64 = 1 << 63;
const SWAPPED: u64 = 1 << 62;
const SOFT_DIRTY: u64 = 1 << 55;
const FRAME: u64 = (1 << 55) - 1;
const SWAP_TYPE_BITS: u32 = 5;
const KPF_LOCKED: u64 = 1 << 0;
pub const KPF_LRU: u64 = 1 << 5;
pub const KPF_SLAB: u64 = 1 << 7;
pub const KPF_MMAP: u64 = 1 << 11;
pub const KPF_ANON: u64 = 1 << 12;
pub const KPF_COMPOUND_TAIL: u64 = 1 << 16;
pub const KPF_HUGE: u64 = 1 << 17;
const KPF_THP: u64 = 1 << 22;

pub struct Probe {
    pagemap: File,
    flags: File,
}

/// A page frame that was seen behind a migration entry.
#[derive(Clone, Copy)]
pub struct Migrating(u64);

/// The type and offset of a swap entry. Type 0 is the only swap device; with neither
/// userfaultfd nor device memory about, any other type is a migration entry.
fn swap_entry(entry: u64) -> Option<(u64, u64)> {
    (entry & SWAPPED != 0).then_some((
        entry % (1 << SWAP_TYPE_BITS),
        (entry & FRAME) >> SWAP_TYPE_BITS,
    ))
}

impl Probe {
    pub fn of(pid: u32) -> Self {
        Self {
            pagemap: File::open(format!("/proc/{pid}/pagemap")).expect("pagemap"),
            flags: File::open("/proc/kpageflags").expect("kpageflags"),
        }
    }

    fn entries(&self, address: usize, pages: usize) -> impl Iterator<Item = u64> {
        let mut bytes = [[0; 8]; SLOT_PAGES];
        // A process that has exited reads as empty.
        self.pagemap
            .read_at(
                bytes[..pages].as_flattened_mut(),
                (address / PAGE * 8) as u64,
            )
            .expect("pagemap");
        bytes.into_iter().take(pages).map(u64::from_ne_bytes)
    }

    fn has_flag(&self, frame: u64, flag: u64) -> bool {
        let mut bytes = [0; 8];
        self.flags
            .read_exact_at(&mut bytes, frame * 8)
            .expect("kpageflags");
        u64::from_ne_bytes(bytes) & flag != 0
    }

    /// Whether a present page is part of a transparent huge page.
    pub fn is_huge(&self, address: usize) -> Option<bool> {
        let entry = self
            .entries(address, 1)
            .find(|entry| entry & PRESENT != 0)?;
        Some(self.has_flag(entry & FRAME, KPF_THP))
    }

    pub fn swapped_out(&self, address: usize, pages: usize) -> usize {
        self.entries(address, pages)
            .filter_map(swap_entry)
            .filter(|&(kind, _)| kind == 0)
            .count()
    }

    pub fn soft_dirty(&self, address: usize, pages: usize) -> usize {
        let entries = self.entries(address, pages);
        entries.filter(|entry| entry & SOFT_DIRTY != 0).count()
    }

    /// Whether one of the `frames` is present in the slot at `address`.
    pub fn maps_any(&self, address: usize, frames: &Range<u64>) -> bool {
        self.entries(address, SLOT_PAGES)
            .any(|entry| entry & PRESENT != 0 && frames.contains(&(entry & FRAME)))
    }

    /// Waits a little for one of the pages to be in mid-migration.
    pub fn await_migration(&self, address: usize, pages: usize) -> Option<Migrating> {
        (0..40).find_map(|_| {
            thread::sleep(Duration::from_millis(1));
            let migrating = self
                .entries(address, pages)
                .filter_map(swap_entry)
                .filter(|&(kind, _)| kind != 0);
            migrating.last().map(|(_, frame)| Migrating(frame))
        })
    }

    /// Migration keeps the old page locked until it is done, even if it was unmapped meanwhile.
    pub fn still(&self, page: Migrating) -> bool {
        self.has_flag(page.0, KPF_LOCKED)
    }
}
