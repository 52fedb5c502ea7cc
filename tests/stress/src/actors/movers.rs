//! Threads that migrate, wherever the slots happen to be and whatever is done to them.

use super::sweeps;
use crate::arena::{some_pages, Kind, Slot, ALL, ANY, PRIVATE, SLOT_PAGES};
use crate::ranges::Caller;
use crate::request::{Sent, FLAGS};
use crate::tally::Event;
use crate::tiers::Tiers;
use crate::worker::{Phase, World};
use fastrand::Rng;
use libc::ENOMEM;
use move_pages2_test_support::{call, PAGE};
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::{Duration, Instant};

pub fn copying_mode(rng: &mut Rng) -> i32 {
    call::COPYING_MODES[rng.usize(..call::COPYING_MODES.len())]
}

impl Sent {
    /// Whether the `chosen` entries of a trade moved pages both ways, from where they were `before`.
    pub fn has_traded(
        &self,
        world: &World,
        before: &[i32],
        chosen: impl Fn(usize) -> bool,
    ) -> bool {
        let went = |from, to| {
            let mut moves = before.iter().zip(&self.status).enumerate();
            moves.any(|(entry, went)| went == (&from, &to) && chosen(entry))
        };
        let both_ways = |Tiers([one, other])| went(one, other) && went(other, one);
        self.mode & call::EXCHANGE != 0 && world.setup.tiers.is_some_and(both_ways)
    }
}

/// Sends the pages to `nodes`. Where there are full tiers, it nearly always trades them instead.
pub fn send(caller: Caller, mode: i32, rng: &mut Rng, pages: &[usize], nodes: Vec<i32>) -> Sent {
    let (mode, nodes) = match caller.setup.tiers.filter(|_| rng.u8(..8) > 0) {
        Some(tiers) => (mode | call::EXCHANGE, tiers.across(pages, nodes[0])),
        None => (mode, nodes),
    };
    caller.send(rng, mode, pages, nodes)
}

struct Entry<'a> {
    slot: &'a Slot,
    page: usize,
    node: i32,
    /// Unknown if the huge page's head was not present.
    huge: Option<bool>,
}

fn is_huge(world: &World, slot: &Slot) -> Option<bool> {
    match slot.kind {
        Kind::Thp => world.probe.is_huge(slot.address(0)),
        kind => Some(kind == Kind::Hugetlb),
    }
}

/// Runs of pages from a few slots, which may overlap and disagree about the target.
fn request<'a>(world: &'a World, rng: &mut Rng) -> Vec<Entry<'a>> {
    let mut entries = Vec::new();
    let runs = if rng.u8(..32) == 0 {
        16
    } else {
        rng.usize(1..=3)
    };
    for _ in 0..runs {
        let wanted = world
            .slots
            .get(world.wanted.load(SeqCst))
            .filter(|_| rng.bool());
        let slot = wanted.unwrap_or_else(|| world.slot(rng, ANY));
        let huge = is_huge(world, slot);
        let pages = match rng.u8(..4) {
            0 => some_pages(rng, 8),
            1 => some_pages(rng, SLOT_PAGES),
            _ => ALL,
        };
        let scatter = rng.u8(..4) == 0;
        let node = world.node(rng);
        entries.extend(pages.map(|page| Entry {
            slot,
            page,
            huge,
            node: if scatter { world.node(rng) } else { node },
        }));
    }
    if entries.iter().all(|entry| entry.slot.kind == Kind::Small) && rng.bool() {
        rng.shuffle(&mut entries);
    }
    entries
}

/// The wanted slot amid others, all for one node: a long migration, for slow antagonists.
fn long_request<'a>(world: &'a World, rng: &mut Rng, wanted: &'a Slot) -> Vec<Entry<'a>> {
    let node = world.node(rng);
    let slots = [
        world.slot(rng, &[Kind::Small]),
        world.slot(rng, &[Kind::Small]),
        wanted,
    ];
    let whole = |slot| {
        ALL.map(move |page| Entry {
            slot,
            page,
            node,
            huge: Some(false),
        })
    };
    slots.into_iter().flat_map(whole).collect()
}

/// While small pages are short of their goal, most calls are spent on them: a whole slot in each,
/// to a node that it is not on.
fn catch_up(world: &World, rng: &mut Rng, caller: Caller) {
    const LEAST_CALLS: usize = 24;
    const LEAST_TIME: Duration = Duration::from_secs(2);
    if world.setup.tally.small_pages() >= world.setup.options.small_pages {
        return;
    }
    let start = Instant::now();
    for _ in (0..).take_while(|&call| call < LEAST_CALLS || start.elapsed() < LEAST_TIME) {
        let wanted = world.slots.get(world.wanted.load(SeqCst));
        let slot = wanted.filter(|slot| slot.kind == Kind::Small);
        let slot = slot.unwrap_or_else(|| world.slot(rng, &[Kind::Small]));
        let here = slot.counted_on[rng.usize(ALL)].load(Relaxed);
        let others = world.setup.nodes.iter().filter(|&&node| node != here);
        let node = *rng.choice(Vec::from_iter(others)).expect("two nodes");
        let entries = ALL.map(|page| Entry {
            slot,
            page,
            node,
            huge: Some(false),
        });
        migrate(world, rng, caller, &Vec::from_iter(entries));
    }
}

pub fn move_pages2(world: &World, rng: &mut Rng, is_outside: bool) {
    let caller = world.caller(is_outside);
    catch_up(world, rng, caller);
    if sweeps::is_due(world, rng, caller) {
        return sweeps::sweep(world, rng, caller);
    }
    let entries = match world.slots.get(world.wanted.load(SeqCst)) {
        Some(wanted) if wanted.kind == Kind::Small && rng.u8(..4) == 0 => {
            long_request(world, rng, wanted)
        }
        _ => request(world, rng),
    };
    migrate(world, rng, caller, &entries);
}

/// Keeps one CPU migrating whole slots, so that the others' operations meet pages in motion.
pub fn shuttle(world: &World, rng: &mut Rng) {
    const HUGE_PAGES: usize = 6;
    let caller = world.caller(false);
    catch_up(world, rng, caller);
    let wanted = world.slots.get(world.wanted.load(SeqCst));
    let slot = wanted.unwrap_or_else(|| world.slot(rng, &[Kind::Small]));
    let (node, huge) = (world.node(rng), is_huge(world, slot));
    let entries = ALL.map(|page| Entry {
        slot,
        page,
        node,
        huge,
    });
    migrate(world, rng, caller, &Vec::from_iter(entries));

    let whole = |slot: &&Slot| is_huge(world, slot) == Some(true);
    let slots = Vec::from_iter(world.slots.iter().filter(whole));
    // A trade takes them all at once.
    let each_call = world.setup.tiers.map_or(1, |_| slots.len());
    for _ in 0..HUGE_PAGES.div_ceil(each_call) {
        let chosen = &slots[rng.usize(..=slots.len() - each_call)..][..each_call];
        let entry = |&slot| Entry {
            slot,
            page: rng.usize(ALL),
            node: world.node(rng),
            huge: Some(true),
        };
        let entries = Vec::from_iter(chosen.iter().map(entry));
        migrate(world, rng, caller, &entries);
    }
}

/// Makes the call, and counts the pages that it moved.
fn migrate(world: &World, rng: &mut Rng, caller: Caller, entries: &[Entry]) {
    let pages: Vec<_> = entries
        .iter()
        .map(|entry| entry.slot.address(entry.page) + rng.usize(..PAGE))
        .collect();
    let nodes: Vec<_> = entries.iter().map(|entry| entry.node).collect();
    let before = call::locations(&pages);
    let undisturbed = world.is_in(Phase::NoMmapWriter);
    let sent = send(caller, copying_mode(rng), rng, &pages, nodes);
    for (kind, huge, event) in [
        (Kind::Small, false, Event::TradedSmall),
        (Kind::Tmpfs, false, Event::TradedTmpfs),
        (Kind::Thp, true, Event::TradedThp),
        (Kind::Hugetlb, true, Event::TradedHugetlb),
    ] {
        let chosen = |at: usize| (entries[at].slot.kind, entries[at].huge) == (kind, Some(huge));
        world.count(event, sent.has_traded(world, &before, chosen).into());
    }
    let Sent {
        mode,
        nodes,
        status,
        ..
    } = sent;
    world.count(
        [Event::Async, Event::SyncLight, Event::Sync][mode as usize & 0xff],
        1,
    );
    for (flag, event, _) in FLAGS {
        world.count(event, (mode & flag != 0).into());
    }

    if world.setup.tally.is_full.load(SeqCst) {
        let is_refused =
            |&(&node, &status): &(&i32, &i32)| node == world.setup.last_node() && status == -ENOMEM;
        world.count(
            Event::NoRoom,
            nodes.iter().zip(&status).filter(is_refused).count(),
        );
    }

    for ((entry, before), status) in entries.iter().zip(before).zip(status) {
        let Some(huge) = entry
            .huge
            .filter(|_| before >= 0 && status >= 0 && before != status)
        else {
            continue;
        };
        // One migration is counted once, however many entries and movers report it.
        if entry.slot.counted_on[if huge { 0 } else { entry.page }].swap(status, Relaxed) == status
        {
            continue;
        }
        let event = match entry.slot.kind {
            Kind::Thp if huge => Event::Thp,
            Kind::Small | Kind::Thp => Event::Small,
            Kind::Hugetlb => Event::Hugetlb,
            Kind::Tmpfs => Event::Tmpfs,
            Kind::File => Event::File,
        };
        world.count(event, 1);
        world.count(
            Event::Undisturbed,
            (event == Event::Small && undisturbed).into(),
        );
    }
}

/// Mode 3 leaves each page as it was or all zeroes, and the latter only if it says that it moved.
pub fn give_up(world: &World, rng: &mut Rng) {
    let slot = world.slot(rng, PRIVATE);
    let _exclusive = slot.lock.write();
    let range = match slot.kind {
        Kind::Small => some_pages(rng, 128),
        _ => ALL,
    };
    slot.verify("lost write", range.clone());
    let pages = Vec::from_iter(range.clone().map(|page| slot.address(page)));
    let nodes = vec![world.node(rng); pages.len()];
    let before = call::locations(&pages);
    let sent = send(world.caller(false), call::SYNC_NO_COPY, rng, &pages, nodes);
    world.count(
        Event::TradedNoCopy,
        sent.has_traded(world, &before, |_| true).into(),
    );
    // Ranges say how many pages were placed, but not which.
    let mut placed: u64 = sent
        .ranges
        .iter()
        .map(|range| range.moved + range.in_place)
        .sum();
    for (page, status) in range.zip(sent.status) {
        let may_be_zero = if sent.ranges.is_empty() {
            status >= 0
        } else {
            placed > 0
        };
        if may_be_zero && slot.load(page, 1) == 0 {
            placed = placed.saturating_sub(1);
            let mut words = (0..PAGE / 8).map(|index| slot.load(page, index));
            assert!(
                words.all(|word| word == 0),
                "mode 3 left a page half zeroed"
            );
            slot.fill(page..page + 1);
            world.count(Event::NoCopy, 1);
        } else {
            let (mode, ranges) = (sent.mode, &sent.ranges);
            let what = format!("mode 3 damaged a page ({mode:#x}, status {status}, {ranges:?})");
            slot.verify(&what, page..page + 1);
        }
    }
}

pub fn move_pages(world: &World, rng: &mut Rng) {
    let (slot, node) = (world.slot(rng, ANY), world.node(rng));
    let pages: Vec<_> = some_pages(rng, 128)
        .map(|page| slot.address(page))
        .collect();
    let before = call::locations(&pages);
    let status = call::move_pages(&pages, &vec![node; pages.len()]).status;
    let placed = before
        .into_iter()
        .zip(status)
        .filter(|&(before, status)| before != node && status == node);
    world.count(Event::MovePages, placed.count());
}
