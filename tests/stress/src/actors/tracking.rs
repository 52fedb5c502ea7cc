//! A thread that tracks writes by their soft-dirty bits, as a checkpointer does.

use super::writers::check;
use crate::arena::{some_pages, Lane, ALL, ANONYMOUS, READ_WRITE};
use crate::tally::Event;
use crate::worker::World;
use crate::Sabotage;
use fastrand::Rng;
use move_pages2_test_support::knob;
use std::sync::atomic::Ordering::Relaxed;

const LANE: Lane = Lane::Tracked;

/// Clearing write-protects every page of the process. A page that is written after that must show
/// as soft-dirty, however it has moved before and since.
pub fn soft_dirty(world: &World, rng: &mut Rng) {
    let slot = world.slot(rng, ANONYMOUS);
    let _exclusive = slot.lock.write();
    let (pages, index) = (some_pages(rng, 64), LANE.words().start);
    let clear = || knob::write("/proc/self/clear_refs", 4);
    // Linux's `clear_refs` leaves a migration entry writable, whoever has made it, and then no
    // fault sets the bit. `mprotect` doesn't, and keeps a clean page write-protected afterwards.
    slot.protect(&ALL, libc::PROT_READ);
    world.aimed(slot, &pages, clear);
    slot.protect(&ALL, READ_WRITE);
    let count_dirty = || {
        world
            .probe
            .soft_dirty(slot.address(pages.start), pages.len())
    };
    // If nothing is ever clean, the kernel doesn't track.
    let were_clean = pages.len() - count_dirty();
    for page in pages.clone() {
        check(slot, page, LANE);
        slot.version(page, LANE).fetch_add(1, Relaxed);
        slot.store(page, index, slot.due(page, LANE, index));
    }
    if world.sabotaged(Sabotage::SoftDirty) {
        clear();
    }
    let (during, _) = world.aimed(slot, &pages, count_dirty);
    assert!(
        [during, count_dirty()] == [pages.len(); 2],
        "{:?} slot {} lost a soft-dirty bit in pages {pages:?}",
        slot.kind,
        slot.number
    );
    world.count(Event::SoftDirty, were_clean);
}
