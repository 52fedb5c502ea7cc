//! Large folios that have several targets, or that lie across the cut between two threads.

use crate::fixture::{addresses, assert_on, filled, zeroed};
use crate::mover::{moves, Results, MOVER};
use crate::{tests, Test};
use move_pages2::PageError::{NoSuchNode, SentElsewhere};
use move_pages2::{Mode, Path, PAGE_SIZE};
use move_pages2_numa::PageKind::{Hugetlb, Small, Thp};
use move_pages2_numa::{locate, Mapping};
use move_pages2_test_support::{hugetlb::Pool, knob::vmstat};

pub const TESTS: &[Test] = tests![
    interleaved_thps_have_true_statuses,
    interleaved_hugetlb_pages_go_to_one_target,
    a_change_of_target_inside_a_thp_has_true_statuses,
    random_requests_have_true_statuses,
    a_bad_node_keeps_its_cause_in_a_huge_page_that_moves,
    exact_repeats_are_carried_out_in_order,
    a_thp_across_a_cut_between_threads_has_true_statuses,
];

const HUGE: usize = 512;

/// Sends the pages of `memory` at `entries` to `nodes`, and checks each status against a query,
/// the contents, and that no more than twice the memory was copied.
#[track_caller]
fn truly_moves(path: Path, memory: &Mapping, entries: &[usize], nodes: &[u32]) -> Results {
    let all = addresses(memory);
    let pages: Vec<_> = entries.iter().map(|&entry| all[entry]).collect();
    let before = vmstat("pgmigrate_success");
    let results = moves(path, &pages, nodes);
    let copied = vmstat("pgmigrate_success") - before;
    let found = memory.nodes().unwrap();
    for ((&entry, &node), &result) in entries.iter().zip(nodes).zip(&results) {
        let due = match found[entry] == node as i32 {
            true => Ok(node),
            false => Err(SentElsewhere),
        };
        assert_eq!(result, due, "page {entry} is on node {}", found[entry]);
    }
    assert!(copied <= 2 * all.len() as u64, "{copied} pages were copied");
    for folio in 0..all.len() / HUGE {
        let own = entries.iter().zip(&results);
        let mut own = own.filter(|(entry, _)| *entry / HUGE == folio).peekable();
        let placed = own.peek().is_none() || own.any(|(_, result)| result.is_ok());
        assert!(placed, "huge page {folio} reached none of its targets");
    }
    assert_eq!(zeroed(memory), []);
    results
}

fn failures(results: &Results) -> usize {
    results.iter().filter(|result| result.is_err()).count()
}

fn interleaved_thps_have_true_statuses(path: Path) {
    let entries = Vec::from_iter(0..4 * HUGE);
    let nodes = Vec::from_iter(entries.iter().map(|entry| (entry / 2 % 3) as u32));
    let results = truly_moves(path, &filled(4 * HUGE, Thp), &entries, &nodes);
    // Only the call can split them.
    assert_eq!(failures(&results) == 0, path == Path::MovePages2);
}

fn interleaved_hugetlb_pages_go_to_one_target(path: Path) {
    let _pools = [0, 1, 2].map(|node| Pool::new(node, 2));
    let (entries, nodes) = (Vec::from_iter(0..2 * HUGE), [1, 1, 1, 1, 2, 2, 2, 2]);
    let memory = filled(2 * HUGE, Hugetlb);
    let results = truly_moves(path, &memory, &entries, &nodes.repeat(HUGE / 4));
    assert_eq!(failures(&results), HUGE);
}

fn a_change_of_target_inside_a_thp_has_true_statuses(path: Path) {
    let entries = Vec::from_iter(100..10_100);
    let nodes = [vec![1; 4096], vec![2; 10_000 - 4096]].concat();
    let results = truly_moves(path, &filled(20 * HUGE, Thp), &entries, &nodes);
    let rest_of_that_page = HUGE - 100;
    let due = if path == Path::Fallback {
        rest_of_that_page
    } else {
        0
    };
    assert_eq!(failures(&results), due);
}

fn random_requests_have_true_statuses(path: Path) {
    let _pools = [0, 1, 2, 3].map(|node| Pool::new(node, 2));
    let mut rng = fastrand::Rng::with_seed(1);
    for kind in [Small, Thp, Hugetlb] {
        for count in [2, 3, 9, 60, 500] {
            let mut entries = Vec::from_iter(0..2 * HUGE);
            rng.shuffle(&mut entries);
            let nodes = Vec::from_iter((0..count).map(|_| rng.u32(..4)));
            let results = truly_moves(path, &filled(2 * HUGE, kind), &entries[..count], &nodes);
            assert!(kind != Small || failures(&results) == 0);
        }
    }
}

fn a_bad_node_keeps_its_cause_in_a_huge_page_that_moves(path: Path) {
    let memory = filled(HUGE, Thp);
    let results = moves(path, &addresses(&memory)[..3], &[1, 99, 1]);
    assert_eq!(results, [Ok(1), Err(NoSuchNode), Ok(1)]);
}

fn exact_repeats_are_carried_out_in_order(path: Path) {
    let _pools = [0, 1, 2, 3].map(|node| Pool::new(node, 1));
    for kind in [Small, Thp, Hugetlb] {
        let (memory, other) = (filled(HUGE, kind), filled(1, Small));
        let (page, other_page) = (memory.start() as usize, other.start() as usize);
        let pages = [page, other_page, page + 8, page, other_page, page];
        let nodes = [1, 3, 2, 3, 1, 2];
        assert_eq!(moves(path, &pages, &nodes), nodes.map(Ok));
        assert_eq!(locate(&[page as _, other_page as _]).unwrap(), [2, 1]);
    }
}

/// Huge pages that begin halfway between two 2 MiB boundaries, as `mremap` can leave them.
fn misaligned_thps(count: usize) -> Mapping {
    let (from, to) = (filled(count * HUGE, Thp), filled((count + 1) * HUGE, Small));
    let flags = libc::MREMAP_MAYMOVE | libc::MREMAP_FIXED | libc::MREMAP_DONTUNMAP;
    let offset = (HUGE + HUGE / 2 - to.start() as usize / PAGE_SIZE % HUGE) % HUGE;
    let place = to.start().wrapping_add(offset * PAGE_SIZE);
    // SAFETY: Both ranges are the mappings' own, stay mapped, and are not borrowed.
    let moved = unsafe { libc::mremap(from.start().cast(), from.len(), from.len(), flags, place) };
    assert_eq!(moved, place.cast());
    // Once khugepaged has collapsed one half of such a page, Linux can't unmap the other.
    // SAFETY: The advice changes no byte.
    let advised = unsafe { libc::madvise(moved, from.len(), libc::MADV_NOHUGEPAGE) };
    assert_eq!(advised, 0);
    to
}

fn a_thp_across_a_cut_between_threads_has_true_statuses(_: Path) {
    let memory = misaligned_thps(3);
    let mover = MOVER.mode(Mode::Async).threads(4);
    for node in [1, 2].repeat(20) {
        let before = vmstat("pgmigrate_success");
        let outcome = mover.move_range(&memory, node).unwrap();
        let copied = (vmstat("pgmigrate_success") - before) as usize;
        assert_eq!(outcome.failed, 0);
        assert!(outcome
            .status
            .iter()
            .all(|status| status.node() == Ok(node)));
        assert_on(&memory, node);
        assert!(copied <= 2 * outcome.status.len());
    }
}
