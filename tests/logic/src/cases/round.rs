// SPDX-License-Identifier: GPL-2.0

//! Grouping a round's entries, and giving them back in the caller's order.

use super::{are_together, empty_round, for_seeds, read};
use crate::{
    round::{Round, NO_NODE},
    state::State,
};
use fastrand::Rng;
use kernel::{
    error::code::{EAGAIN, EBUSY},
    pagemove::{table_of, Node, Task, PAGE_SIZE, TABLE_PAGES},
};

const BASE: usize = 0x7f00_0000_0000;
const LEN: usize = 1024;
/// The pages of a large folio that is smaller than a page table.
const FOLIO_PAGES: usize = 64;

/// Returns entries for random pages, with repeats, of eight page tables.
fn shuffled(rng: &mut Rng, len: usize, target: i32) -> Vec<(usize, i32)> {
    let addr = |_| BASE + rng.usize(..8 * TABLE_PAGES) * PAGE_SIZE;
    (0..len).map(addr).map(|addr| (addr, target)).collect()
}

/// Reads `entries`, and gives each its position as its state, so that it can be told apart.
fn read_numbered(round: &mut Round<'_>, entries: &[(usize, i32)]) {
    read(round, entries.iter().copied());
    (0..)
        .zip(round.states.iter_mut())
        .for_each(|(at, state)| *state = at);
}

fn numbered(entries: &[(usize, i32)]) -> Round<'static> {
    let mut round = empty_round(LEN);
    read_numbered(&mut round, entries);
    round
}

/// Returns the address, the target and the state of each entry.
fn contents(round: &Round<'_>) -> Vec<(usize, i32, i32)> {
    (0..round.len() as usize)
        .map(|at| (round.addrs[at], round.targets[at], round.states[at]))
        .collect()
}

/// Groups `round`, and returns whether that has changed it, which it must have told.
fn regroup(round: &mut Round<'_>, task: &mut Task, nr_pages: usize) -> bool {
    let before = contents(round);
    let told = round.group(task, nr_pages).unwrap();
    assert_eq!(told, contents(round) != before);
    told
}

fn by_table(round: &mut Round<'_>) -> bool {
    regroup(round, &mut Task::default(), TABLE_PAGES)
}

#[test]
fn shuffled_entries_are_grouped_stably_with_their_targets_and_states() {
    for_seeds(100, |rng| {
        let len = rng.usize(128..=LEN);
        let mut entries = shuffled(rng, len, 1);
        // No page goes to these, so they are no second target.
        entries[0].1 = NO_NODE;
        entries[1].1 = Node::possible() as i32;
        let round = &mut numbered(&entries);
        let mut want = contents(round);

        assert!(by_table(round) && round.in_order);
        assert!(are_together(round.addrs.iter().map(|&addr| table_of(addr))));
        let mut got = contents(round);
        got.sort_by_key(|entry| table_of(entry.0));
        want.sort_by_key(|entry| table_of(entry.0));
        assert_eq!(got, want);
    });
}

#[test]
fn entries_in_order_of_their_tables_are_left_alone() {
    let mut entries = shuffled(&mut Rng::with_seed(0), LEN, 1);
    entries.sort_by_key(|entry| table_of(entry.0));
    let (round, task) = (&mut numbered(&entries), &mut Task::default());
    assert!(!regroup(round, task, TABLE_PAGES));
    assert!(round.in_order);
    assert_eq!(task.allocations, 0);

    read(round, entries);
    assert!(!round.in_order, "nothing is known of the next round");
}

#[test]
fn a_few_entries_are_not_worth_an_allocation() {
    let round = &mut numbered(&shuffled(&mut Rng::with_seed(0), 32, 1));
    let task = &mut Task::default();
    assert!(!regroup(round, task, TABLE_PAGES));
    assert!(!round.in_order, "the queues may still group them");
    assert_eq!(task.allocations, 0);
}

#[test]
fn folios_that_take_turns_in_one_table_are_brought_together() {
    let entry = |folio, page| (BASE + (folio * FOLIO_PAGES + page) * PAGE_SIZE, 1);
    let entries: Vec<_> = (0..TABLE_PAGES).map(|at| entry(at % 8, at / 8)).collect();
    let round = &mut numbered(&entries);
    assert!(!by_table(round));
    assert!(regroup(round, &mut Task::default(), FOLIO_PAGES));
    assert!(round.addrs.is_sorted());
}

#[test]
fn ungrouping_after_two_groupings_gives_the_callers_order_and_the_new_states() {
    // One `Round` serves all of them, as in a long request.
    let round = &mut empty_round(LEN);
    for_seeds(100, |rng| {
        let len = rng.usize(512..=LEN);
        let mut entries = shuffled(rng, len, 2);
        entries[rng.usize(..len)].1 = NO_NODE;
        read_numbered(round, &entries);
        let mut want = contents(round);
        for nr_pages in [TABLE_PAGES, FOLIO_PAGES] {
            assert!(regroup(round, &mut Task::default(), nr_pages));
            round.states.iter_mut().for_each(|state| *state += 5000);
            want.iter_mut().for_each(|entry| entry.2 += 5000);
        }
        round.ungroup().unwrap();
        assert_eq!(contents(round), want);
    });
}

#[test]
fn a_round_with_two_targets_is_never_reordered() {
    for_seeds(100, |rng| {
        let target = rng.i32(0..4);
        let mut entries = shuffled(rng, 128, target);
        let other = [0, 127, rng.usize(..128)][rng.usize(..3)];
        entries[other].1 = (target + rng.i32(1..4)) % 4;
        let round = &mut numbered(&entries);
        assert!(!by_table(round));
        assert!(!round.in_order, "the queues may still group them");
    });
}

#[test]
fn a_target_of_an_earlier_round_counts() {
    // The targets of the earlier rounds, and whether a round for node 1 is grouped after them.
    let cases: [(&[&[i32]], bool); 6] = [
        (&[&[1], &[1]], true),
        (&[&[NO_NODE], &[99, 1]], true),
        (&[&[0]], false),
        (&[&[1, 2]], false),
        (&[&[NO_NODE], &[2]], false),
        (&[&[1], &[2], &[1]], false),
    ];
    for (earlier, want) in cases {
        let round = &mut empty_round(LEN);
        for targets in earlier {
            read(round, targets.iter().map(|&target| (BASE, target)));
            // The source asks this of each round but the last.
            round.is_mixed();
        }
        read_numbered(round, &shuffled(&mut Rng::with_seed(0), LEN, 1));
        assert_eq!(by_table(round), want, "after {earlier:?}");
    }
}

#[test]
fn lack_of_memory_in_either_grouping_loses_nothing() {
    let entries = shuffled(&mut Rng::with_seed(0), LEN, 1);
    let groupings = |task: &mut Task| {
        let round = &mut numbered(&entries);
        let want = contents(round);
        let mut count = 0;
        for nr_pages in [TABLE_PAGES, FOLIO_PAGES] {
            let grouped = regroup(round, task, nr_pages);
            assert_eq!(round.in_order, grouped);
            count += usize::from(grouped);
        }
        round.ungroup().unwrap();
        assert_eq!(contents(round), want);
        count
    };
    let plenty = &mut Task::default();
    assert_eq!(groupings(plenty), 2);
    assert!(plenty.allocations >= 2);
    for n in 0..plenty.allocations {
        let task = &mut Task::default();
        task.fail_allocation(n);
        assert_eq!(groupings(task), 1, "without allocation {n}");
    }
}

#[test]
fn reopening_takes_one_error_from_one_entry_on() {
    let round = &mut numbered(&[(BASE, 1); 5]);
    let (again, busy, open) = (EAGAIN.to_errno(), EBUSY.to_errno(), State::FRESH.0);
    round
        .states
        .copy_from_slice(&[again, busy, again, 1, again]);
    assert_eq!(round.reopen(1, EAGAIN), Ok(2));
    assert_eq!(*round.states, [again, busy, open, 1, open]);
    assert_eq!(round.reopen(1, EAGAIN), Ok(5));
}
