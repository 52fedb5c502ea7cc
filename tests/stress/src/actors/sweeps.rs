//! Movers that know nothing of the slots but their territories, as a placement daemon would.

use super::movers::copying_mode;
use crate::arena::{Slot, ALL, TERRITORY};
use crate::ranges::Caller;
use crate::request::{random_batch, with_flags};
use crate::tally::Event;
use crate::worker::World;
use fastrand::Rng;
use move_pages2_test_support::call::{locations, EXCHANGE, POPULATE};
use move_pages2_test_support::ranged::{self, Range, Terms, RANGE_DRY_RUN, RANGE_FROM};

/// They hold more than a round, so that the signal finds work left to do.
const VISITS: usize = 48;

fn territory(slot: &Slot, to: i32) -> Range {
    ranged::range(slot.territory(), TERRITORY, to)
}

fn only_from(from: i32, range: Range) -> Range {
    let flags = RANGE_FROM;
    Range {
        from,
        flags,
        ..range
    }
}

/// Between full tiers they trade, so that both keep their stock.
fn ranges(world: &World, rng: &mut Rng, slot: &Slot) -> Vec<Range> {
    let range = territory(slot, world.node(rng));
    let flags = RANGE_DRY_RUN;
    match (rng.u8(..4), world.setup.tiers.map(|tiers| tiers.0)) {
        (0, _) => vec![Range { flags, ..range }],
        (_, Some([one, other])) => vec![
            only_from(one, territory(slot, other)),
            only_from(other, territory(slot, one)),
        ],
        (1, None) => vec![range],
        (_, None) => {
            let here = locations(&[slot.address(rng.usize(ALL))])[0];
            vec![only_from(here.max(world.setup.nodes[0]), range)]
        }
    }
}

/// Only a sweep uses the flags of a range, and is long enough for a signal to cut it.
pub fn is_due(world: &World, rng: &mut Rng, caller: Caller) -> bool {
    let is_unseen = |event| world.setup.tally.get(event) == 0;
    let is_wanted =
        caller.awaits_signal() || is_unseen(Event::RangesFrom) || is_unseen(Event::RangesDry);
    rng.u8(..if is_wanted { 2 } else { 16 }) == 0
}

/// Sets out to move the whole arena, from any slot on, and gives up at a signal or at its limit.
pub fn sweep(world: &World, rng: &mut Rng, caller: Caller) {
    let slots = world.slots.iter().cycle();
    let slots = slots.skip(rng.usize(..world.slots.len())).take(VISITS);
    let asked = Vec::from_iter(slots.flat_map(|slot| ranges(world, rng, slot)));
    let mode = copying_mode(rng) | world.setup.tiers.map_or(0, |_| EXCHANGE);
    // A whole round takes the time of many other calls.
    let is_paced = !caller.awaits_signal() && rng.u8(..4) > 0;
    let terms = Terms {
        mode: with_flags(rng, mode) & !POPULATE,
        batch: random_batch(rng, 4096),
        limit: rng.u64(1..1024) * u64::from(is_paced),
        signal_after: 1 << rng.u32(6..13),
    };
    caller.call(&asked, terms);
}
