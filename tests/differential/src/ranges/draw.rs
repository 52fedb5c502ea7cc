//! A random request of ranges over a space, with bad ranges among them.

use super::Mover;
use crate::request::{flag, node, odd_address};
use crate::space::Space;
use crate::trade::balanced;
use fastrand::Rng;
use move_pages2_test_support::ranged::{self, Range, Terms, RANGE_DRY_RUN, RANGE_FROM};
use move_pages2_test_support::{call, PAGE};

/// Of a request that isn't [`many`].
pub const MOST_RANGES: usize = 12;
/// No mapping but the space lies below this address.
const CEILING: usize = 0x4000_0000_0000;

pub struct Plan {
    pub mover: Mover,
    pub terms: Terms,
    pub ranges: Vec<Range>,
    /// Those of the first calls.
    pub limits: Vec<u64>,
}

fn mover(rng: &mut Rng) -> Mover {
    match rng.u8(..8) {
        0 => Mover::OwnPidfd,
        1..=3 => Mover::Caller,
        _ => Mover::Outsider,
    }
}

/// The start and the length.
fn span(rng: &mut Rng, space: &Space) -> (usize, usize) {
    let area = &space.areas[rng.usize(..space.areas.len())];
    let inside = area.address(rng.usize(area.pages()));
    let (start, len) = match rng.u8(..32) {
        0 => return (inside + rng.usize(..PAGE), 0),
        1 => return (odd_address(rng), 1),
        2 => return ((1 << 47) + rng.usize(..PAGE), usize::MAX),
        3 => (0, inside),
        4 => (inside, CEILING - inside),
        5..=12 => (area.start, area.states.len() * PAGE),
        _ => {
            let longest = 1 << rng.usize(..11);
            (inside, rng.usize(1..=longest) * PAGE)
        }
    };
    let mut skew = || if rng.bool() { rng.usize(..PAGE) } else { 0 };
    let (head, tail) = (skew(), skew());
    (start + head, len.saturating_sub(head + tail).max(1))
}

fn some(rng: &mut Rng, space: &Space, nodes: &[i32]) -> Vec<Range> {
    let (favourite, longest) = (nodes[rng.usize(..nodes.len())], rng.usize(1..=MOST_RANGES));
    let (count, mut ranges) = (rng.usize(1..=longest), Vec::<Range>::new());
    for _ in 0..count {
        let (mut start, mut len) = span(rng, space);
        // Some go on where the last has ended, which may be inside a page or a large folio.
        let end = ranges
            .last()
            .map(|last| last.start.saturating_add(last.len));
        if let Some(end) = end.filter(|&end| end < CEILING as u64 && rng.u8(..4) == 0) {
            (start, len) = (end as usize, rng.usize(1..=64 * PAGE));
        }
        let to = match rng.bool() {
            true => favourite,
            false => node(rng, nodes),
        };
        let mut range = ranged::range(start, len, to);
        range.flags = u32::from(rng.u8(..4) == 0) * RANGE_FROM
            + u32::from(rng.u8(..6) == 0) * RANGE_DRY_RUN
            + u32::from(rng.u8(..32) == 0) * (4 << rng.u32(..30));
        range.from = match rng.u8(..16) {
            0 => [-1, 63, 1024, i32::MAX][rng.usize(..4)],
            _ => nodes[rng.usize(..nodes.len())],
        };
        ranges.push(range);
    }
    ranges
}

/// More ranges than a round holds, each of one byte. They go through the space again and again.
fn many(rng: &mut Rng, space: &Space, nodes: &[i32]) -> Vec<Range> {
    let pages = Vec::from_iter(space.pages().map(|(area, page)| area.address(page)));
    let mut to = node(rng, nodes);
    let (first, count) = (rng.usize(..pages.len()), rng.usize(4200..5000));
    let one = |&page| {
        if rng.u16(..1500) == 0 {
            to = node(rng, nodes);
        }
        ranged::range(page + rng.usize(..PAGE), 1, to)
    };
    pages
        .iter()
        .cycle()
        .skip(first)
        .take(count)
        .map(one)
        .collect()
}

impl Plan {
    pub fn new(rng: &mut Rng, space: &Space, nodes: &[i32]) -> Self {
        let mover = mover(rng);
        let is_own = mover != Mover::Outsider;
        let mode = call::ALL_MODES[rng.usize(..3 + usize::from(is_own))];
        let room = match rng.u8(..4) {
            0 => call::EXCHANGE,
            1 => flag(is_own, call::POPULATE),
            _ => 0,
        };
        let bits = rng.u32(2..=17);
        let terms = Terms {
            mode: mode | room | flag(rng.bool(), call::LIVE) | flag(rng.u8(..3) == 0, call::SHARED),
            batch: rng.i32(0..=1 << bits),
            ..Terms::default()
        };
        let ranges = match rng.u8(..20) {
            0 => many(rng, space, nodes),
            _ => some(rng, space, nodes),
        };
        let cuts = if rng.bool() { rng.usize(1..=4) } else { 0 };
        let limit = |_| {
            let most = 1 << rng.usize(..10);
            rng.u64(1..=most)
        };
        Self {
            mover,
            terms,
            ranges,
            limits: (0..cuts).map(limit).collect(),
        }
    }

    /// Sends as many folios each way between the `tiers`, in one call.
    pub fn trade(rng: &mut Rng, space: &Space, tiers: [i32; 2]) -> Self {
        let (mover, request) = (mover(rng), balanced(rng, space, tiers));
        let mode = match mover {
            Mover::Outsider => request.mode.min(call::SYNC),
            _ => request.mode,
        };
        Self {
            mover,
            terms: Terms {
                mode: mode | request.flags,
                batch: request.batch,
                ..Terms::default()
            },
            ranges: ranged::covering(&request.pages, &request.nodes),
            limits: Vec::new(),
        }
    }
}
