// SPDX-License-Identifier: MIT OR Apache-2.0
//! The tree under threads, at rest and while its pages move.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::thread;

use move_pages2::raw;
use move_pages2_btree::{Page, Tree};
use move_pages2_numa::{preflight, vmstat};
use rand::{rngs::SmallRng, Rng, SeedableRng};

const THREADS: u64 = 4;
const KEYS_PER_THREAD: u64 = 20_000;
const OPERATIONS: u64 = 60_000;

/// Works on the keys that equal `id` modulo [`THREADS`], so all threads share all
/// leaves, and yet each knows exactly what it must find.
fn work(tree: &Tree, id: u64, keep_going: impl Fn() -> bool) -> BTreeMap<u64, u64> {
    let mut rng = SmallRng::seed_from_u64(id);
    let (mut model, mut records) = (BTreeMap::new(), Vec::new());
    for step in (0..).take_while(|&step| step < OPERATIONS || keep_going()) {
        // The window grows, so that the threads meet in the nodes that are splitting.
        let window = (64 + step / 2).min(KEYS_PER_THREAD);
        let key = rng.random_range(0..window) * THREADS + id;
        let value = (key << 32) | (step & 0xffff_ffff);
        match rng.random_range(0..16) {
            0..9 => assert_eq!(tree.insert(key, value), Ok(model.insert(key, value))),
            9..12 => {
                let old = model.get_mut(&key).map(|v| std::mem::replace(v, value));
                assert_eq!(tree.update(key, value), old);
            }
            12..15 => assert_eq!(tree.lookup(key), model.get(&key).copied()),
            _ => {
                records.clear();
                tree.scan(key, 300, &mut records);
                assert!(records.is_sorted_by(|a, b| a.0 < b.0));
                assert!(records.iter().all(|&(k, v)| k >= key && v >> 32 == k));
                let last = records.get(299).map_or(u64::MAX, |record| record.0);
                let own = records.iter().filter(|record| record.0 % THREADS == id);
                assert!(own.map(|(k, v)| (k, v)).eq(model.range(key..=last)));
            }
        }
    }
    model
}

/// Runs the threads on an empty tree, and `disturb` beside them: at least `rounds`
/// times, and for as long as they work.
fn stress(rounds: usize, mut disturb: impl FnMut(&Tree, usize)) {
    let mut pages: Vec<Page> = (0..1024).map(|_| Page::default()).collect();
    let tree = &Tree::load(&mut pages, []).unwrap();
    let done = &AtomicUsize::new(0);
    let mut expected = BTreeMap::new();
    thread::scope(|scope| {
        let start = |id| scope.spawn(move || work(tree, id, || done.load(SeqCst) < rounds));
        let workers: Vec<_> = (0..THREADS).map(start).collect();
        while rounds > 0 && !workers.iter().all(|worker| worker.is_finished()) {
            disturb(tree, done.fetch_add(1, SeqCst));
        }
        for worker in workers {
            expected.extend(worker.join().unwrap());
        }
    });
    let mut records = Vec::new();
    tree.scan(0, usize::MAX, &mut records);
    assert!(records.into_iter().eq(expected));
    assert_eq!(tree.height(), 3, "inner nodes must have split too");
}

#[test]
fn threads_lose_nothing() {
    stress(0, |_, _| ());
}

/// Descending inserts shift the whole of the first leaf, and split it again and again.
#[test]
fn readers_never_see_a_node_half_changed() {
    const KEYS: usize = 400_000;
    let mut pages: Vec<Page> = (0..4096).map(|_| Page::default()).collect();
    let tree = Tree::load(&mut pages, [(KEYS as u64, KEYS as u64)]).unwrap();
    let lowest = AtomicUsize::new(KEYS);
    let read = || {
        while let key @ 1.. = lowest.load(SeqCst) {
            let key = KEYS.min(key + 100) as u64;
            assert_eq!(tree.lookup(key), Some(key));
        }
    };
    thread::scope(|scope| {
        scope.spawn(read);
        scope.spawn(read);
        for key in (0..KEYS).rev() {
            tree.insert(key as u64, key as u64).unwrap();
            lowest.store(key, SeqCst);
        }
    });
}

#[test]
#[ignore = "needs move_pages2 and two nodes"]
fn threads_lose_nothing_while_pages_move() {
    let targets = preflight(2).unwrap().targets();
    let before = vmstat("pgmigrate_success").unwrap();
    let mut results = Vec::new();
    stress(60, |tree, round| {
        let pages: Vec<_> = tree.nodes().iter().map(std::ptr::from_ref).collect();
        let nodes = vec![targets[round % targets.len()] as i32; pages.len()];
        let mut status = vec![i32::MIN; pages.len()];
        let (count, mode) = (pages.len() as _, round as i32 % 3);
        // SAFETY: The arrays have `count` entries, and modes 0 to 2 change no byte.
        let result = unsafe {
            raw::move_pages2(
                count,
                pages.as_ptr().cast(),
                nodes.as_ptr(),
                status.as_mut_ptr(),
                mode,
                64,
            )
        };
        results.push((result, pages.len() as u64));
    });
    assert!(results.iter().all(|&(result, _)| result >= 0));
    let moved = vmstat("pgmigrate_success").unwrap() - before;
    let asked: u64 = results.iter().map(|&(_, count)| count).sum();
    assert!(moved > asked / 2, "only {moved} of {asked} pages moved");
}
