//! Threads that change the mappings of pages in mid-migration.

use crate::arena::{
    some_pages, Kind, Slot, ALL, ANONYMOUS, DIVISIBLE, PRIVATE, READ_WRITE, SLOT_PAGES,
};
use crate::tally::Event;
use crate::worker::World;
use fastrand::Rng;
use move_pages2_test_support::{succeed, HUGE_PAGE, PAGE};
use std::{io, ops::Range, thread, time::Duration};

/// Discards pages with `operation`, having checked them, and then fills them again.
fn discard(
    world: &World,
    slot: &Slot,
    pages: Range<usize>,
    events: [Event; 2],
    operation: impl FnOnce(&Range<usize>),
) {
    let _exclusive = slot.lock.write();
    slot.verify("lost write", pages.clone());
    let ((), hit) = world.aimed(slot, &pages, || operation(&pages));
    slot.refill(pages);
    world.count(events[0], 1);
    world.count(events[1], hit.into());
}

/// Unmapping a whole slot frees its page table too. The new mapping at once takes its address.
pub fn munmap(world: &World, rng: &mut Rng) {
    let slot = world.slot(rng, PRIVATE);
    let pages = if slot.kind == Kind::Small && rng.bool() {
        some_pages(rng, 128)
    } else {
        ALL
    };
    discard(
        world,
        slot,
        pages,
        [Event::Munmap, Event::MunmapHit],
        |pages| {
            slot.unmap(pages);
            slot.map(pages.clone());
        },
    );
}

pub fn dont_need(world: &World, rng: &mut Rng) {
    let slot = world.slot(rng, ANONYMOUS);
    let pages = if slot.kind == Kind::Thp && rng.u8(..4) != 0 {
        ALL
    } else {
        some_pages(rng, 128)
    };
    discard(
        world,
        slot,
        pages,
        [Event::DontNeed, Event::DontNeedHit],
        |pages| {
            succeed("MADV_DONTNEED", slot.advise(pages, libc::MADV_DONTNEED));
        },
    );
}

/// `mremap` takes one VMA at a time, so a range of several is halved until it fits.
fn carry(from: usize, to: usize, len: usize) {
    let flags = libc::MREMAP_MAYMOVE | libc::MREMAP_FIXED;
    // SAFETY: Both ranges lie in the territory of a slot that the caller has locked.
    if unsafe { libc::mremap(from as _, len, len, flags, to) } == libc::MAP_FAILED {
        let error = io::Error::last_os_error();
        assert!(
            error.raw_os_error() == Some(libc::EFAULT) && len > PAGE,
            "mremap: {error}"
        );
        carry(from, to, len / 2);
        carry(from + len / 2, to + len / 2, len / 2);
    }
}

/// An aligned move carries the whole page table, and any other each entry.
pub fn mremap(world: &World, rng: &mut Rng) {
    let slot = world.slot(rng, DIVISIBLE);
    let _exclusive = slot.lock.write();
    let from = slot.address(0);
    let skew = if slot.kind != Kind::Thp && rng.bool() {
        rng.usize(..SLOT_PAGES) * PAGE
    } else {
        0
    };
    let other_half = if from < slot.territory() + 4 * HUGE_PAGE {
        4 * HUGE_PAGE
    } else {
        0
    };
    let to = slot.territory() + other_half + skew;
    let ((), hit) = world.aimed(slot, &ALL, || carry(from, to, HUGE_PAGE));
    slot.relocated(to);
    slot.verify("mremap changed a page", some_pages(rng, 128));
    world.count(Event::Mremap, 1);
    world.count(Event::MremapHit, hit.into());
}

/// A migration that began while a page was writable must not make it so again.
pub fn mprotect(world: &World, rng: &mut Rng) {
    let slot = world.slot(rng, DIVISIBLE);
    let _exclusive = slot.lock.write();
    let pages = some_pages(rng, 128);
    let access = if rng.u8(..4) == 0 {
        libc::PROT_NONE
    } else {
        libc::PROT_READ
    };
    let (_, hit) = world.aimed(slot, &pages, || slot.protect(&pages, access));
    if access == libc::PROT_READ {
        slot.verify("mprotect changed a page", pages.clone());
    } else {
        thread::sleep(Duration::from_millis(10));
    }
    for page in pages.clone() {
        // The kernel's write goes through the page table, and fails instead of raising SIGSEGV.
        // SAFETY: If it succeeds the run ends.
        let result = unsafe { libc::syscall(libc::SYS_time, slot.address(page)) };
        assert_eq!(
            result, -1,
            "page {page} of slot {} is writable against mprotect",
            slot.number
        );
    }
    slot.protect(&pages, READ_WRITE);
    world.count(Event::Mprotect, 1);
    world.count(Event::MprotectHit, hit.into());
}

pub fn mlock(world: &World, rng: &mut Rng) {
    let slot = world.slot(rng, DIVISIBLE);
    let _shared = slot.lock.read();
    let pages = some_pages(rng, SLOT_PAGES);
    let (start, len) = slot.span(&pages);
    for change in [libc::mlock, libc::munlock] {
        // SAFETY: Neither call changes memory.
        let (result, _) = world.aimed(slot, &pages, || unsafe { change(start, len) });
        succeed("mlock or munlock", result);
    }
    world.count(Event::Mlock, 1);
}
