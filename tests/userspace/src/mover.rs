//! The crate's copying moves. The fallback must give the same results as the call.

use crate::fixture::{
    addresses, assert_on, drop_first_page, fill_node, filled, zeroed, FULL, TOO_MANY,
};
use crate::{tests, trace, Test};
use move_pages2::PageError::{BadAddress, Busy, Denied, NoSuchNode, NodeFull, NotPresent};
use move_pages2::{query, Mode, Mover, Outcome, PageError, Path, Status, PAGE_SIZE};
use move_pages2_numa::Mapping;
use move_pages2_numa::PageKind::{Hugetlb, Small, Thp};
use move_pages2_test_support::{cgroup::Cgroup, hugetlb::Pool, pin::Pin, process::Child};
use std::{collections::HashSet, io::ErrorKind};

pub const TESTS: &[Test] = tests![
    detection_is_right,
    the_fallback_runs_only_if_asked_for,
    each_mode_and_batch_reaches_the_kernel,
    every_failure_has_its_own_status,
    a_pinned_page_before_a_bad_node_keeps_its_own_cause,
    shared_pages_and_nodes_outside_the_cpuset_are_denied,
    a_full_node_stops_no_other_entry,
    repeats_and_subpages_share_their_outcome,
    empty_input_is_no_error,
    a_query_is_not_taken_for_mseal,
    bad_arguments_are_refused,
    a_range_moves_just_the_pages_that_it_touches,
    a_long_range_reports_each_page,
    threads_share_a_range_at_huge_page_boundaries,
];

pub const MOVER: Mover = Mover::new().fallback(true);

pub type Results = Vec<Result<u32, PageError>>;

fn results(status: &[Status]) -> Results {
    status.iter().map(|status| status.node()).collect()
}

#[track_caller]
pub fn moves(path: Path, pages: &[usize], nodes: &[u32]) -> Results {
    let mut status = vec![Status::default(); pages.len()];
    let outcome = MOVER.move_pages(pages, nodes, &mut status).unwrap();
    let failed = status
        .iter()
        .filter(|status| status.node().is_err())
        .count();
    assert_eq!(outcome, Outcome { failed, path });
    results(&status)
}

fn detection_is_right(path: Path) {
    assert_eq!(move_pages2::is_available(), path == Path::MovePages2);
}

fn the_fallback_runs_only_if_asked_for(path: Path) {
    let memory = filled(4, Small);
    let result = Mover::new().move_range(&memory, 1);
    let result = result
        .map(|outcome| outcome.path)
        .map_err(|error| error.kind());
    let (expected, node) = match path {
        Path::MovePages2 => (Ok(path), 1),
        Path::Fallback => (Err(ErrorKind::Unsupported), 0),
    };
    assert_eq!(result, expected);
    assert_on(&memory, node);
}

fn each_mode_and_batch_reaches_the_kernel(path: Path) {
    let memory = filled(8, Small);
    let batches = [(3, 3), (0, 512), (u32::MAX, 65_536)];
    for (index, (mode, (batch, effective))) in Mode::ALL.into_iter().zip(batches).enumerate() {
        let node = index as u32 + 1;
        let (outcome, calls) = trace::record(|| {
            MOVER
                .mode(mode)
                .batch(batch)
                .move_range(&memory, node)
                .unwrap()
        });
        assert_eq!((outcome.failed, outcome.path), (0, path));
        assert_on(&memory, node);
        let seen: Vec<_> = calls.iter().map(|call| (call.mode, call.batch)).collect();
        assert_eq!(
            seen,
            Vec::from_iter((path == Path::MovePages2).then_some((index, effective)))
        );
    }
    assert_eq!(zeroed(&memory), []);
}

fn every_failure_has_its_own_status(path: Path) {
    let (memory, absent) = (filled(9, Small), filled(1, Small));
    drop_first_page(&absent);
    let page = addresses(&memory);
    let _pin = Pin::new(page[4], PAGE_SIZE);
    let entries = [
        (page[0], 99, Err(NoSuchNode)),
        (page[1] + 17, 1, Ok(1)),
        (0, 1, Err(BadAddress)),
        (page[2], u32::MAX, Err(NoSuchNode)),
        (page[3], 2, Ok(2)),
        (page[4], 2, Err(Busy)),
        (page[5], 2, Ok(2)),
        (absent.start() as usize, 2, Err(NotPresent)),
        (page[6], 0, Ok(0)),
        (page[7], 3, Ok(3)),
        (page[8], 4, Err(NoSuchNode)),
    ];
    let found = moves(
        path,
        &entries.map(|entry| entry.0),
        &entries.map(|entry| entry.1),
    );
    assert_eq!(found, entries.map(|entry| entry.2));
    assert_eq!(memory.nodes().unwrap(), [0, 1, 0, 2, 0, 2, 0, 3, 0]);
    assert_eq!(zeroed(&memory), []);
}

fn a_pinned_page_before_a_bad_node_keeps_its_own_cause(path: Path) {
    let memory = filled(4, Small);
    let pages = addresses(&memory);
    let _pin = Pin::new(pages[1], PAGE_SIZE);
    assert_eq!(
        moves(path, &pages, &[1, 1, 99, 1]),
        [Ok(1), Err(Busy), Err(NoSuchNode), Ok(1)]
    );
}

fn shared_pages_and_nodes_outside_the_cpuset_are_denied(path: Path) {
    let (shared, group) = (filled(1, Small), Cgroup::new("crate"));
    group.allow_nodes(&[0, 1]);
    Child::fork(|| {
        let memory = filled(2, Small);
        group.enter();
        let pages = [addresses(&shared), addresses(&memory)].concat();
        assert_eq!(
            moves(path, &pages, &[1, 2, 1]),
            [Err(Denied), Err(Denied), Ok(1)]
        );
    })
    .join();
}

fn a_full_node_stops_no_other_entry(path: Path) {
    let memory = filled(TOO_MANY + 1, Small);
    let _full = fill_node();
    let nodes = [vec![FULL; TOO_MANY], vec![1]].concat();
    let found = moves(path, &addresses(&memory), &nodes);
    assert!(found.contains(&Err(NodeFull)));
    assert_eq!(found[TOO_MANY], Ok(1));
    for (result, node) in found.into_iter().zip(memory.nodes().unwrap()) {
        assert_eq!(
            result,
            if node == 0 {
                Err(NodeFull)
            } else {
                Ok(node as u32)
            }
        );
    }
}

fn repeats_and_subpages_share_their_outcome(path: Path) {
    let _pools = [Pool::new(0, 1), Pool::new(1, 1)];
    let all = [filled(1, Small), filled(512, Thp), filled(512, Hugetlb)];
    let pages: Vec<usize> = all
        .iter()
        .flat_map(|memory| addresses(memory).repeat(2))
        .collect();
    assert_eq!(
        moves(path, &pages, &vec![1; pages.len()]),
        vec![Ok(1); pages.len()]
    );
    for memory in &all {
        assert_on(memory, 1);
        assert_eq!(zeroed(memory), []);
    }
}

fn empty_input_is_no_error(path: Path) {
    assert_eq!(moves(path, &[], &[]), []);
    query(&[], &mut []).unwrap();
    let mut memory = filled(1, Small);
    for outcome in [
        MOVER.threads(4).move_range(&memory[7..7], 1),
        MOVER.move_range(&[(); 3], 1),
        MOVER.move_range_no_copy(&mut memory[7..7], 1),
        MOVER.move_range_no_copy(&mut [], 1),
    ] {
        let outcome = outcome.unwrap();
        assert_eq!(
            (outcome.failed, outcome.path, outcome.status.len()),
            (0, path, 0)
        );
    }
    assert_on(&memory, 0);
}

fn a_query_is_not_taken_for_mseal(_: Path) {
    let memory = Mapping::on_node(PAGE_SIZE, Small, 2).unwrap();
    let pages = [memory.start() as usize, 0].repeat(2048);
    let mut status = vec![Status::default(); pages.len()];
    query(&pages, &mut status).unwrap();
    assert_eq!(results(&status), [Ok(2), Err(BadAddress)].repeat(2048));
}

fn bad_arguments_are_refused(_: Path) {
    let one = &mut [Status::default()];
    for error in [
        MOVER.move_pages(&[0], &[], one).unwrap_err(),
        MOVER.move_pages(&[0, 0], &[1, 1], one).unwrap_err(),
        query(&[0, 0], one).unwrap_err(),
    ] {
        assert_eq!(error.kind(), ErrorKind::InvalidInput);
    }
    let everything = MOVER.move_addresses(0..usize::MAX, 1);
    assert_eq!(everything.unwrap_err().kind(), ErrorKind::OutOfMemory);
}

fn a_range_moves_just_the_pages_that_it_touches(_: Path) {
    for (bytes, expected) in [
        (PAGE_SIZE..3 * PAGE_SIZE, [0, 1, 1, 0]),
        (PAGE_SIZE - 1..2 * PAGE_SIZE + 1, [1, 1, 1, 0]),
        (3 * PAGE_SIZE + 5..3 * PAGE_SIZE + 6, [0, 0, 0, 1]),
    ] {
        let memory = filled(4, Small);
        let outcome = MOVER.move_range(&memory[bytes], 1).unwrap();
        assert_eq!(memory.nodes().unwrap(), expected);
        assert_eq!(
            results(&outcome.status),
            vec![Ok(1); expected.iter().sum::<i32>() as usize]
        );
    }
}

fn a_long_range_reports_each_page(_: Path) {
    let memory = filled(9000, Small);
    let _pin = Pin::new(addresses(&memory)[4300], PAGE_SIZE);
    let mut expected = vec![Ok(0); 9000];
    for (threads, node) in [(1, 1), (2, 2), (usize::MAX, 3)] {
        let outcome = MOVER.threads(threads).move_range(&memory, node).unwrap();
        expected.fill(Ok(node));
        expected[4300] = Err(Busy);
        assert!(outcome.failed == 1 && results(&outcome.status) == expected);
        let found = memory.nodes().unwrap();
        assert_eq!(
            found.iter().filter(|&&found| found == node as i32).count(),
            8999
        );
    }
    assert_eq!(zeroed(&memory), []);
}

fn threads_share_a_range_at_huge_page_boundaries(path: Path) {
    let _pools = [Pool::new(0, 6), Pool::new(1, 6)];
    for kind in [Thp, Hugetlb] {
        let memory = filled(6 * 512, kind);
        let (outcome, calls) = trace::record(|| {
            MOVER
                .threads(3)
                .move_range(&memory[100 * PAGE_SIZE..], 1)
                .unwrap()
        });
        assert_eq!((outcome.failed, outcome.path), (0, path));
        assert_on(&memory, 1);
        assert_eq!(zeroed(&memory), []);
        if path == Path::MovePages2 {
            let mut entries: Vec<usize> = calls.iter().map(|call| call.entries).collect();
            entries.sort();
            assert_eq!(entries, [412, 512, 512, 512, 512, 512]);
            assert_eq!(
                calls
                    .iter()
                    .map(|call| &call.thread)
                    .collect::<HashSet<_>>()
                    .len(),
                3
            );
        }
    }
}
