//! `Mover::exchange`, and the flag in the crate's other moves.

use crate::fixture::{addresses, assert_on, filled, filled_on};
use crate::mover::MOVER;
use crate::tiers::{Full, Tiers, FAST, SLOW};
use crate::{tests, trace, Test};
use move_pages2::PageError::{BadAddress, Busy, NoSuchNode, NodeFull, NotPresent};
use move_pages2::{Flags, Mode, PageError, Path, PAGE_SIZE};
use move_pages2_numa::PageKind::{Hugetlb, Shared, Small, Thp};
use move_pages2_numa::{locate, Mapping, Sharers};
use move_pages2_test_support::{hugetlb::Pool, pin::Pin};
use std::io::ErrorKind;

pub const TESTS: &[Test] = tests![the_fallback_never_stands_in, populate_is_refused_by_name,];

pub const FULL_NODE_TESTS: &[Test] = tests![
    the_settings_reach_the_kernel,
    a_bad_node_fails_its_own_list,
    lists_of_any_lengths_trade,
    idle_and_failing_entries_waste_no_frame,
    huge_pages_trade_however_they_are_named,
    two_full_nodes_trade_each_kind,
];

/// More than a round holds.
const LONG: usize = 8704;

/// How many entries of a list had each result, in the order in which the results first appear.
type Tally = Vec<(Result<u32, PageError>, usize)>;

/// Checks each status against where the page is.
#[track_caller]
fn trade(flags: Flags, promote: &[usize], demote: &[usize]) -> [Tally; 2] {
    let located = |pages: &[usize]| locate(&Vec::from_iter(pages.iter().map(|&page| page as _)));
    let before = [promote, demote].map(|pages| located(pages).unwrap());
    let mover = MOVER.flags(flags);
    let outcome = mover.exchange(promote, FAST, demote, SLOW).unwrap();
    let lists = [
        (promote, &outcome.promoted, FAST, &before[0]),
        (demote, &outcome.demoted, SLOW, &before[1]),
    ];
    let mut failed = 0;
    let tallies = lists.map(|(pages, status, target, before)| {
        assert_eq!(status.len(), pages.len());
        let mut tally = Tally::new();
        for (entry, now) in located(pages).unwrap().into_iter().enumerate() {
            let result = status[entry].node();
            match result {
                Ok(node) => assert_eq!((node, now), (target, target as i32)),
                Err(_) => assert!(now == before[entry] && now != target as i32),
            }
            failed += usize::from(result.is_err());
            match tally.iter_mut().find(|(seen, _)| *seen == result) {
                Some((_, count)) => *count += 1,
                None => tally.push((result, 1)),
            }
        }
        tally
    });
    assert_eq!(outcome.failed, failed);
    tallies
}

#[track_caller]
fn all_trade(flags: Flags, promote: &[usize], demote: &[usize]) {
    let due = [[(Ok(FAST), promote.len())], [(Ok(SLOW), demote.len())]];
    assert_eq!(trade(flags, promote, demote), due);
}

fn count(tally: &Tally, result: Result<u32, PageError>) -> usize {
    let found = tally.iter().find(|(seen, _)| *seen == result);
    found.map_or(0, |(_, count)| *count)
}

/// One address in each huge page, and not its first.
fn one_each(memory: &Mapping) -> Vec<usize> {
    addresses(memory).into_iter().skip(7).step_by(512).collect()
}

fn the_fallback_never_stands_in(path: Path) {
    let due = (path == Path::Fallback).then_some(ErrorKind::Unsupported);
    let (memory, range) = (filled(LONG, Small), filled(1, Small));
    for length in [0, 1, LONG] {
        let result = MOVER.exchange(&addresses(&memory)[..length], 1, &[], 2);
        assert_eq!(result.err().map(|error| error.kind()), due);
    }
    let result = MOVER.flags(Flags::EXCHANGE).move_range(&range, 1);
    assert_eq!(result.err().map(|error| error.kind()), due);
    for memory in [memory, range] {
        assert_on(&memory, due.is_none().into());
    }
}

fn populate_is_refused_by_name(_: Path) {
    let (memory, both) = (filled(1, Small), Flags::EXCHANGE | Flags::POPULATE);
    assert!(!both.is_supported());
    let mover = MOVER.flags(Flags::POPULATE);
    for error in [
        mover.exchange(&addresses(&memory), 1, &[], 2).unwrap_err(),
        mover.flags(both).move_range(&memory, 1).unwrap_err(),
    ] {
        assert_eq!(error.kind(), ErrorKind::InvalidInput);
        assert!(error.to_string().contains("exchange and populate"));
    }
    assert_on(&memory, 0);
}

fn the_settings_reach_the_kernel(_: Path) {
    let tiers = Tiers::new(3, 2, Small);
    let (hot, cold) = (addresses(&tiers.hot), addresses(&tiers.cold));
    let mover = MOVER.mode(Mode::SyncLight).batch(64).flags(Flags::LIVE);
    let (outcome, calls) = trace::record(|| mover.exchange(&hot, FAST, &cold, SLOW).unwrap());
    let calls = Vec::from_iter(calls.iter().map(|c| (c.entries, c.mode, c.batch)));
    assert_eq!((outcome.failed, calls), (0, vec![(5, 0xc01, 64)]));
}

fn a_bad_node_fails_its_own_list(_: Path) {
    let tiers = Tiers::new(LONG, 2, Small);
    let (hot, cold) = (addresses(&tiers.hot), addresses(&tiers.cold));
    let outcome = MOVER.exchange(&hot, u32::MAX, &cold, SLOW).unwrap();
    assert!(outcome.promoted.iter().all(|s| s.node() == Err(NoSuchNode)));
    assert_eq!(outcome.failed, LONG);
    assert_on(&tiers.cold, SLOW);
}

fn lists_of_any_lengths_trade(_: Path) {
    let lengths = [
        (0, 0),
        (32, 32),
        (LONG, 0),
        (LONG, 4200),
        (4200, LONG),
        (LONG, LONG),
        (0, 9),
    ];
    let memory = lengths.map(|(up, down)| Tiers::new(up.max(1), down.max(1), Small));
    let _full = Full::nodes(&[FAST]);
    for ((up, down), tiers) in lengths.into_iter().zip(&memory) {
        let (hot, cold) = (addresses(&tiers.hot), addresses(&tiers.cold));
        let [promoted, demoted] = trade(Flags::NONE, &hot[..up], &cold[..down]);
        let seen = (count(&promoted, Ok(FAST)), count(&promoted, Err(NodeFull)));
        assert_eq!(seen, (up.min(down), up.saturating_sub(down)), "{up} {down}");
        assert_eq!(count(&demoted, Ok(SLOW)), down);
    }
}

/// Each list in turn starts with entries that move nothing.
fn idle_and_failing_entries_waste_no_frame(_: Path) {
    const IDLE: usize = 1024;
    let [first, second] = [(); 2].map(|()| Tiers::new(LONG, LONG, Small));
    let (idle, pinned) = (Tiers::new(IDLE, IDLE, Small), filled_on(FAST, IDLE, Small));
    let absent = Mapping::new(IDLE * PAGE_SIZE, Small).unwrap();
    let _pin = Pin::new(pinned.start() as usize, pinned.len());
    let _full = Full::nodes(&[FAST]);

    let demote = [&idle.hot, &pinned, &absent, &first.cold].map(addresses);
    let [promoted, demoted] = trade(Flags::NONE, &addresses(&first.hot), &demote.concat());
    assert_eq!(promoted, [(Ok(FAST), LONG)]);
    let due = [
        (Ok(SLOW), IDLE + LONG),
        (Err(Busy), IDLE),
        (Err(NotPresent), IDLE),
    ];
    assert_eq!(demoted, due);

    let [in_place, absent, hot] = [&idle.cold, &absent, &second.hot].map(addresses);
    let promote = [in_place, absent, vec![usize::MAX], vec![hot[0]; IDLE], hot].concat();
    let [promoted, demoted] = trade(Flags::NONE, &promote, &addresses(&second.cold));
    let due = [
        (Ok(FAST), 2 * IDLE + LONG),
        (Err(NotPresent), IDLE),
        (Err(BadAddress), 1),
    ];
    assert_eq!((promoted, demoted), (due.into(), vec![(Ok(SLOW), LONG)]));
}

fn huge_pages_trade_however_they_are_named(_: Path) {
    let huge = [(); 3].map(|()| Tiers::new(LONG, LONG, Thp));
    let small = Tiers::new(4200, 4200, Small);
    let extra = filled_on(SLOW, LONG, Thp);
    let _full = Full::nodes(&[FAST]);
    let [first, second, third] = &huge;
    all_trade(Flags::NONE, &one_each(&first.hot), &addresses(&first.cold));
    all_trade(
        Flags::NONE,
        &addresses(&second.hot),
        &one_each(&second.cold),
    );
    // The sizes come in opposite orders, and no huge page starts at a multiple of 512.
    let promote = [&small.hot, &third.hot].map(addresses).concat();
    let demote = [&third.cold, &small.cold].map(addresses).concat();
    all_trade(Flags::NONE, &promote, &demote);
    let [promoted, _] = trade(Flags::NONE, &addresses(&extra), &[]);
    assert_eq!(promoted, [(Err(NodeFull), LONG)]);
    for memory in huge.iter().flat_map(|t| [&t.hot, &t.cold]).chain([&extra]) {
        assert_eq!(memory.thp_bytes().unwrap(), memory.len());
    }
}

fn two_full_nodes_trade_each_kind(_: Path) {
    let pools = [(FAST, 9), (SLOW, 9), (1, 1)].map(|(node, pages)| Pool::new(node as i32, pages));
    let tiers = |kind| Tiers::new(4608, 4608, kind);
    // The sharers are forked before there is private memory for them to share too.
    let shared = tiers(Shared);
    let sharers = [&shared.hot, &shared.cold].map(|memory| Sharers::of(memory, 1).unwrap());
    let kinds = [tiers(Small), tiers(Thp), tiers(Hugetlb), shared];
    let _full = Full::nodes(&[FAST, SLOW]);
    let promote = kinds.iter().flat_map(|tiers| addresses(&tiers.hot));
    let demote = kinds.iter().rev().flat_map(|tiers| addresses(&tiers.cold));
    all_trade(
        Flags::SHARED,
        &Vec::from_iter(promote),
        &Vec::from_iter(demote),
    );
    assert_eq!(pools.each_ref().map(Pool::free), [0, 0, 1]);
    drop(sharers);
}
