//! Threads that write: by the CPU, through the kernel's page references, and by DMA.
//! Each checks its last write to a page before it makes the next.

use crate::arena::{some_pages, Kind, Lane, Slot, ANY, PRIVATE};
use crate::tally::Event;
use crate::worker::{World, SECTORS};
use crate::Sabotage;
use fastrand::Rng;
use std::os::fd::AsRawFd;
use std::sync::{atomic::Ordering::Relaxed, RwLockReadGuard};
use std::{io, process};

pub fn free_slot<'a>(
    world: &'a World,
    rng: &mut Rng,
    kinds: &[Kind],
) -> Option<(&'a Slot, RwLockReadGuard<'a, ()>)> {
    let slot = world.slot(rng, kinds);
    Some((slot, slot.lock.try_read().ok()?))
}

pub fn check(slot: &Slot, page: usize, lane: Lane) {
    for index in lane.words() {
        slot.expect(
            "lost write",
            page,
            index,
            slot.load(page, index),
            slot.due(page, lane, index),
        );
    }
}

/// Goes over the same pages many times, as a write through a stale TLB entry needs.
pub fn count(world: &World, rng: &mut Rng, lane: Lane) {
    let Some((slot, _shared)) = free_slot(world, rng, ANY) else {
        return;
    };
    let (pages, index) = (some_pages(rng, 64), lane.words().start);
    let passes = 16_384 / pages.len();
    for page in pages.clone().cycle().take(passes * pages.len()) {
        check(slot, page, lane);
        slot.version(page, lane).fetch_add(1, Relaxed);
        slot.store(page, index, slot.due(page, lane, index));
    }
    if world.sabotaged(Sabotage::LostWrite) && slot.number == 0 {
        slot.version(pages.start, lane).fetch_add(1, Relaxed);
    }
    world.count(Event::Write, passes * pages.len());
}

pub fn process_vm(world: &World, rng: &mut Rng) {
    let Some((slot, _shared)) = free_slot(world, rng, PRIVATE) else {
        return;
    };
    let (lane, pid) = (Lane::Middle, process::id() as libc::pid_t);
    let index = lane.words().start;
    for page in some_pages(rng, 32) {
        let remote = libc::iovec {
            iov_base: (slot.address(page) + index * 8) as _,
            iov_len: 8,
        };
        let local = |value: &mut u64| libc::iovec {
            iov_base: (value as *mut u64).cast(),
            iov_len: 8,
        };
        let mut value = 0;
        // SAFETY: The call writes only `value`.
        let read = unsafe { libc::process_vm_readv(pid, &local(&mut value), 1, &remote, 1, 0) };
        assert_eq!(read, 8, "process_vm_readv: {}", io::Error::last_os_error());
        slot.expect(
            "lost process_vm_writev",
            page,
            index,
            value,
            slot.due(page, lane, index),
        );
        slot.version(page, lane).fetch_add(1, Relaxed);
        value += 1;
        // SAFETY: The call writes only this thread's lane.
        let written = unsafe { libc::process_vm_writev(pid, &local(&mut value), 1, &remote, 1, 0) };
        assert_eq!(
            written,
            8,
            "process_vm_writev: {}",
            io::Error::last_os_error()
        );
        world.count(Event::ProcessVm, 1);
    }
}

/// One request that pins many pages while the disk writes a sector into each.
pub fn direct_io(world: &World, rng: &mut Rng) {
    let Some((slot, _shared)) = free_slot(world, rng, PRIVATE) else {
        return;
    };
    let (lane, pages) = (Lane::Sector, some_pages(rng, 64));
    let (offset, size) = (lane.words().start * 8, lane.words().len() * 8);
    let first = rng.u64(..=SECTORS - pages.len() as u64);
    let mut sectors = Vec::new();
    for (page, version) in pages.clone().zip(first..) {
        check(slot, page, lane);
        slot.version(page, lane).store(version, Relaxed);
        sectors.push(libc::iovec {
            iov_base: (slot.address(page) + offset) as _,
            iov_len: size,
        });
    }
    let (fd, position) = (world.sectors.as_raw_fd(), first as i64 * size as i64);
    // SAFETY: The call writes only this thread's lane.
    let read = unsafe { libc::preadv(fd, sectors.as_ptr(), sectors.len() as _, position) };
    assert_eq!(
        read,
        (pages.len() * size) as isize,
        "preadv: {}",
        io::Error::last_os_error()
    );
    pages.for_each(|page| check(slot, page, lane));
    world.count(Event::DirectIo, 1);
}
