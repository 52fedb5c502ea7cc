//! Threads that make the kernel give up page frames: one at a time, or a whole memory block.
//!
//! The two take turns. A block that comes back online has forgotten which of its frames were
//! poisoned, and the kernel's count of them would stay up for ever.

use crate::arena::{some_pages, DIVISIBLE};
use crate::tally::Event;
use crate::worker::World;
use fastrand::Rng;
use move_pages2_test_support::{knob, poison::poisoned_pages};
use std::sync::Mutex;
use std::time::Duration;

/// How many pages the hugetlb pools should have. Of all that the run does, only offlining lowers it.
const POOL_SIZE: &str = "/proc/sys/vm/nr_hugepages";

static TURN: Mutex<()> = Mutex::new(());

/// Spares hugetlb pages: each would leave its pool, whose size the run checks.
pub fn soft_offline(world: &World, rng: &mut Rng) {
    let Ok(_turn) = TURN.try_lock() else { return };
    let slot = world.slot(rng, DIVISIBLE);
    let _shared = slot.lock.read();
    let (pages, before) = (some_pages(rng, 4), poisoned_pages());
    world.wanted_during(slot, || {
        for page in pages {
            // It refuses a page that is being moved.
            let _ = world.setup.poison.soft_offline(slot.address(page));
        }
    });
    let retired = poisoned_pages().saturating_sub(before);
    world.count(Event::SoftOffline, retired as usize);
}

pub fn offline_block(world: &World, _: &mut Rng) {
    let (_turn, block) = (TURN.lock(), world.setup.block);
    if world.setup.poison.cure() > 0 {
        return;
    }
    let holds_pages = |slot| world.probe.maps_any(slot, &block.frames());
    let is_in_use = world.slots.iter().any(|slot| holds_pages(slot.address(0)));
    let limit = Duration::from_secs(world.setup.options.patience) / 4;
    let pool_size = knob::number(POOL_SIZE);
    let offlined = block.offline(limit);
    // A move that gets no page from its target's pool makes one, which may lie in the block, and
    // takes the old one's place in the pools. Offlining dissolves it, even if it then fails.
    if knob::number(POOL_SIZE) < pool_size {
        println!("Offlining dissolved a hugetlb page. The pools get a new one");
        knob::write(POOL_SIZE, pool_size);
    }
    if offlined.is_ok() {
        let left = world.slots.iter().find(|slot| holds_pages(slot.address(0)));
        assert!(left.is_none(), "a slot maps a frame that is offline");
        block.online();
        world.count(Event::Offline, is_in_use.into());
    }
}
