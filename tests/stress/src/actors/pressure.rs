//! Threads that set the kernel's own memory management to work on the slots.
//! Any attempt may lose its race, so only what is seen to have happened is counted.

use crate::arena::{some_pages, Kind, ALL, DIVISIBLE, SLOT_PAGES};
use crate::tally::Event;
use crate::worker::World;
use fastrand::Rng;
use move_pages2_test_support::{disk::SLOW_DISK, knob};
use std::{fs, thread, time::Duration};

/// Advice on a part of a huge page splits it, without the mmap write lock.
pub fn split(world: &World, rng: &mut Rng) {
    let slot = world.slot(rng, &[Kind::Thp]);
    let _shared = slot.lock.read();
    let is_huge = || world.probe.is_huge(slot.address(SLOT_PAGES / 2));
    if is_huge() == Some(true) {
        slot.advise(&some_pages(rng, 8), libc::MADV_COLD);
        world.count(Event::Split, (is_huge() == Some(false)).into());
    }
}

pub fn collapse(world: &World, rng: &mut Rng) {
    let slot = world.slot(rng, &[Kind::Thp]);
    let _shared = slot.lock.read();
    if world.probe.is_huge(slot.address(0)) == Some(false) {
        // It gives up on any page that is being moved.
        let collapsed = (0..8).any(|_| {
            thread::sleep(Duration::from_millis(5));
            slot.advise(&ALL, libc::MADV_COLLAPSE) == 0
        });
        world.count(Event::Collapse, collapsed.into());
    }
}

pub fn swap_out(world: &World, rng: &mut Rng) {
    let slot = world.slot(rng, DIVISIBLE);
    let _shared = slot.lock.read();
    let pages = if slot.kind == Kind::Thp && rng.u8(..8) == 0 {
        ALL
    } else {
        some_pages(rng, 32)
    };
    let swapped = || {
        world
            .probe
            .swapped_out(slot.address(pages.start), pages.len())
    };
    let before = swapped();
    slot.advise(&pages, libc::MADV_PAGEOUT);
    world.count(Event::SwapOut, swapped().saturating_sub(before));
}

/// Unlike `swap_out`, this finds its pages on the LRU lists.
pub fn reclaim(world: &World, _: &mut Rng) {
    let reclaimed = fs::write(world.setup.cgroup.file("memory.reclaim"), "256K");
    world.count(Event::Reclaim, reclaimed.is_ok().into());
}

pub fn writeback(world: &World, rng: &mut Rng) {
    let slot = world.slot(rng, &[Kind::File]);
    let _shared = slot.lock.read();
    let kilobytes = SLOW_DISK.replace("/dev", "/sys/fs/ext4") + "/session_write_kbytes";
    let written = || knob::number(&kilobytes);
    let before = written();
    slot.sync(&some_pages(rng, 64));
    world.count(Event::Writeback, (written() > before).into());
}

pub fn compact(world: &World, rng: &mut Rng) {
    let isolated = || knob::field("/proc/vmstat", "compact_isolated");
    let before = isolated();
    knob::write(
        format!("/sys/devices/system/node/node{}/compact", world.node(rng)),
        1,
    );
    world.count(Event::Compaction, (isolated() > before).into());
}

/// Takes a node away for a moment. Each change makes the kernel migrate the process's pages.
pub fn cpuset(world: &World, rng: &mut Rng) {
    let mut fewer = world.setup.nodes.to_vec();
    fewer.remove(rng.usize(..fewer.len()));
    world.setup.cgroup.allow_nodes(&fewer);
    thread::sleep(Duration::from_millis(rng.u64(..200)));
    world.setup.cgroup.allow_nodes(world.setup.nodes);
    world.count(Event::Cpuset, 2);
}
