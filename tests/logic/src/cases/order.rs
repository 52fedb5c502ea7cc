// SPDX-License-Identifier: GPL-2.0

//! Noticing shuffled keys, and grouping them.

use super::{are_together, for_seeds};
use crate::{
    errors::BUG,
    order::{group, is_shuffled, sample, swap_into_order, MANY},
};
use kernel::{error::code::ENOMEM, pagemove::Task};

/// Returns for each place the position in `keys` of what comes there.
fn grouped(keys: &[usize]) -> Vec<usize> {
    let items = keys.iter().copied().zip(0..);
    group(&mut Task::default(), keys.len(), items)
        .unwrap()
        .to_vec()
}

fn is_noticed(keys: &[usize]) -> bool {
    is_shuffled(sample(keys).copied())
}

#[test]
fn equal_keys_come_together_in_their_old_order() {
    assert_eq!(grouped(&[7, 5, 7, 6, 5, 7]), [1, 4, 3, 0, 2, 5]);
    assert_eq!(grouped(&[usize::MAX]), [0]);
    assert_eq!(grouped(&[]), []);
}

#[test]
fn grouping_any_keys_is_a_stable_permutation() {
    for_seeds(200, |rng| {
        let pool: Vec<_> = (0..rng.usize(1..80)).map(|_| rng.usize(..)).collect();
        let keys: Vec<_> = (0..rng.usize(..600))
            .map(|_| pool[rng.usize(..pool.len())])
            .collect();
        let (mut got, mut want) = (grouped(&keys), Vec::from_iter(0..keys.len()));
        // This sort is stable, so it keeps any wrong order among equal keys.
        got.sort_by_key(|&at| keys[at]);
        want.sort_by_key(|&at| keys[at]);
        assert_eq!(got, want);
    });
}

#[test]
fn keys_that_are_near_each_other_end_up_together() {
    for_seeds(200, |rng| {
        let (len, lowest) = (rng.usize(..2000), rng.usize(..1 << 40));
        let near = lowest..lowest + (len / 4).max(32);
        let keys: Vec<_> = (0..len).map(|_| rng.usize(near.clone())).collect();
        assert!(are_together(grouped(&keys).iter().map(|&at| keys[at])));
    });
}

#[test]
fn grouping_reports_each_lack_of_memory() {
    let attempt = |task: &mut Task| group(task, 1000, (0..1000).zip(0u32..)).err();
    let plenty = &mut Task::default();
    assert_eq!(attempt(plenty), None);
    assert!(plenty.allocations > 0);
    for n in 0..plenty.allocations {
        let task = &mut Task::default();
        task.fail_allocation(n);
        assert_eq!(attempt(task), Some(ENOMEM));
    }
}

fn check_swaps(order: &[u32]) {
    let (mut things, mut swaps) = (Vec::from_iter(0..order.len() as u32), 0);
    let swap = |a, b| {
        things.swap(a, b);
        swaps += 1;
        assert!(a != b && swaps < order.len(), "{order:?}: a needless swap");
    };
    swap_into_order(&mut order.to_vec(), swap).unwrap();
    assert_eq!(things, order);
}

#[test]
fn swaps_give_each_short_permutation() {
    let mut all = vec![vec![]];
    for next in 0..8 {
        all.iter().for_each(|order| check_swaps(order));
        let longer = |old: &Vec<u32>, at| [&old[..at], &[next], &old[at..]].concat();
        all = (all.iter())
            .flat_map(|old| (0..=old.len()).map(move |at| longer(old, at)))
            .collect();
    }
}

#[test]
fn swaps_give_long_permutations() {
    for_seeds(100, |rng| {
        let mut order = Vec::from_iter(0..rng.u32(..2000));
        rng.shuffle(&mut order);
        check_swaps(&order);
    });
}

#[test]
fn an_order_that_points_outside_itself_is_a_bug() {
    assert_eq!(swap_into_order(&mut [1, 2], |_, _| {}), Err(BUG));
}

#[test]
fn only_many_falls_count_as_shuffled() {
    let with_falls = |falls: usize| [1, 1, 2, 2].repeat(falls + 1).into_iter();
    assert!(!is_shuffled(with_falls(MANY - 1)));
    assert!(is_shuffled(with_falls(MANY)));
}

#[test]
fn sorted_keys_are_not_shuffled() {
    for_seeds(200, |rng| {
        let mut keys: Vec<_> = (0..rng.usize(..1000)).map(|_| rng.usize(..100)).collect();
        keys.sort();
        assert!(!is_noticed(&keys));
    });
}

#[test]
fn a_sample_shows_random_and_falling_keys() {
    for_seeds(200, |rng| {
        let mut keys = Vec::from_iter((0..rng.usize(64..2000)).rev());
        assert!(is_noticed(&keys));
        rng.shuffle(&mut keys);
        assert!(is_noticed(&keys));
    });
}

#[test]
fn a_sample_shows_folios_that_take_turns() {
    let check = |folios: usize, len| {
        let keys: Vec<_> = (0..len).map(|at| at % folios).collect();
        assert!(is_noticed(&keys), "{folios} folios in {len} entries");
    };
    (2..=512).for_each(|folios| check(folios, 4096));
    // In a short round, the sample can fall into step with more folios than these.
    for folios in 2..=3 {
        (64..=1024).for_each(|len| check(folios, len));
    }
}
