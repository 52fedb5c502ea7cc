//! Once a thread has learnt through another page that a write is done, it never sees an older value.

use crate::arena::{Lane, Slot, PRIVATE};
use crate::tally::Event;
use crate::worker::World;
use crate::Sabotage;
use fastrand::Rng;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

const LANE: Lane = Lane::Told;
/// Few, so that they stay in the reader's TLB, and most of each huge page is left unwritten.
const PAGES: [usize; 2] = [1, 300];

/// Goes `passes` times over the watched pages of all slots that are free. Returns the visits.
fn visit(world: &World, passes: usize, mut step: impl FnMut(&Slot, usize)) -> usize {
    let private = world
        .slots
        .iter()
        .filter(|slot| PRIVATE.contains(&slot.kind));
    let free = private.filter_map(|slot| Some((slot, slot.lock.try_read().ok()?)));
    let free = Vec::from_iter(free);
    for _ in 0..passes {
        for (slot, _shared) in &free {
            PAGES.into_iter().for_each(|page| step(slot, page));
        }
    }
    passes * free.len() * PAGES.len()
}

/// Writes first, and tells afterwards.
pub fn tell(world: &World, _: &mut Rng) {
    let index = LANE.words().start;
    visit(world, 1, |slot, page| {
        slot.store(page, index, slot.due(page, LANE, index) + 1);
        slot.version(page, LANE).fetch_add(1, Release);
    });
}

pub fn listen(world: &World, _: &mut Rng) {
    let index = LANE.words().start;
    let reads = visit(world, 200, |slot, page| {
        let told = slot.version(page, LANE).load(Acquire);
        let mut seen = slot.load(page, index) as u32;
        if world.sabotaged(Sabotage::StaleRead) && slot.version(page, LANE).load(Relaxed) > 0 {
            seen -= 1;
        }
        let Slot { kind, number, .. } = slot;
        assert!(
            u64::from(seen) >= told,
            "stale read: {kind:?} slot {number}, page {page} shows version {seen} after {told}"
        );
    });
    world.count(Event::Coherent, reads);
}
