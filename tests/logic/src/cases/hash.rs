// SPDX-License-Identifier: GPL-2.0

//! The hash table, against the standard library's.

use super::for_seeds;
use crate::{
    errors::BUG,
    hash::{HashTable, FOR_FOLIOS},
};
use kernel::{error::code::ENOMEM, pagemove::Task};
use std::collections::HashMap;

#[test]
fn it_holds_the_last_value_of_each_key_until_it_is_full_or_cleared() {
    for_seeds(300, |rng| {
        // With seed 0, all small keys share a bucket.
        let (capacity, seed) = (rng.usize(..40), [0, FOR_FOLIOS, rng.usize(..)]);
        let seed = seed[rng.usize(..3)];
        let mut table = HashTable::new(&mut Task::default(), capacity, seed).unwrap();
        let keys: Vec<_> = (0..20).map(|at| at * 64).chain([usize::MAX]).collect();
        for _ in 0..3 {
            let mut model = HashMap::new();
            for value in 0..capacity {
                let key = keys[rng.usize(..keys.len())];
                assert!(!table.is_full());
                table.insert(key, value).unwrap();
                model.insert(key, value);
            }
            assert!(table.is_full());
            assert_eq!(table.insert(0, capacity), Err(BUG));
            for key in &keys {
                assert_eq!(table.get(*key), Ok(model.get(key).copied()));
            }
            table.clear().unwrap();
            assert!(keys.iter().all(|&key| table.get(key) == Ok(None)));
        }
    });
}

#[test]
fn it_reports_lack_of_memory() {
    let attempt = |task: &mut Task, capacity| HashTable::<u32>::new(task, capacity, 1).err();
    assert_eq!(attempt(&mut Task::default(), usize::MAX), Some(ENOMEM));
    for n in 0..2 {
        let task = &mut Task::default();
        task.fail_allocation(n);
        assert_eq!(attempt(task, 8), Some(ENOMEM));
    }
}
