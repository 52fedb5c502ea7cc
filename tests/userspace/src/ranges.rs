//! The crate's ranges in the caller. The fallback must give the same counts as the call.

use crate::filter::{self, Refuse};
use crate::fixture::{
    assert_on, drop_first_page, fill_node, filled, filled_on, zeroed, FULL, TOO_MANY,
};
use crate::holder::under_signals;
use crate::mover::MOVER;
use crate::{tests, Test};
use move_pages2::PageError::{Busy, Denied, NodeFull, SentElsewhere};
use move_pages2::RangeError::{NoSuchNode, Page, UnknownFlag};
use move_pages2::{Flags, Mover, Path, Process, Range, PAGE_SIZE};
use move_pages2_numa::PageKind::{Hugetlb, Shared, Small, Thp, Thp64k};
use move_pages2_numa::{locate, Layout, Mapping, Sharers, Tenant};
use move_pages2_test_support::knob::{vmstat, Knob, THP_64K};
use move_pages2_test_support::process::Child;
use move_pages2_test_support::{hugetlb::Pool, pin::Pin};
use std::io::ErrorKind;

pub const TESTS: &[Test] = tests![
    ranges_are_detected_and_the_fallback_is_a_choice,
    holes_and_the_zero_page_count_nowhere,
    a_range_names_the_pages_that_it_touches,
    from_and_a_dry_run_choose_and_count,
    a_bad_range_fails_alone,
    a_limit_cuts_and_going_on_names_each_page_once,
    a_limit_ends_after_a_large_folio,
    a_part_of_a_huge_page_counts_as_that_part,
    a_huge_page_with_two_targets_is_counted_truly,
    overlapping_ranges_go_in_order,
    many_short_ranges_each_get_their_own_counts,
    pinned_pages_fail_alone,
    a_full_node_stops_no_other_range,
    shared_pages_take_the_flag,
    absent_pages_are_placed_up_to_the_limit,
    only_the_call_exchanges,
    a_sparse_tebibyte_moves,
    a_signal_ends_a_call_and_not_the_move,
    a_filter_on_ranges_leads_to_the_fallback,
];

pub const GIGANTIC_TESTS: &[Test] = tests![a_gigantic_page_is_one_step];

const PAGE: u64 = PAGE_SIZE as u64;
const HUGE: usize = 512;
const CALLER: Process = Process::caller();

/// Moved, in place and failed.
pub fn counts(range: &Range) -> [usize; 3] {
    [range.moved, range.in_place, range.failed].map(|count| count as usize)
}

/// Goes to the end, by the expected path.
#[track_caller]
pub fn finish(path: Path, mover: Mover, process: &Process, ranges: &mut [Range]) {
    let progress = mover.finish_ranges(process, ranges).unwrap();
    let failed = ranges.iter().filter(|range| range.error != 0).count();
    assert_eq!((progress.path, progress.failed), (path, failed));
    assert!(progress.finished && ranges.iter().all(|range| range.done == range.len));
}

#[track_caller]
fn finished<const N: usize>(path: Path, mut ranges: [Range; N]) -> [Range; N] {
    finish(path, MOVER, &CALLER, &mut ranges);
    ranges
}

fn part(memory: &[u8], pages: std::ops::Range<usize>, to: u32) -> Range {
    Range::of(&memory[pages.start * PAGE_SIZE..pages.end * PAGE_SIZE], to)
}

fn count_on(memory: &Mapping, node: u32) -> usize {
    let nodes = memory.nodes().unwrap().into_iter();
    nodes.filter(|&found| found == node as i32).count()
}

fn ranges_are_detected_and_the_fallback_is_a_choice(path: Path) {
    let (memory, has_call) = (filled(4, Small), path == Path::MovePages2);
    assert_eq!(move_pages2::has_ranges(), has_call);
    let result = Mover::new().move_ranges(&CALLER, &mut [Range::of(&memory, 1)], None);
    let kind = result.err().map(|error| error.kind());
    assert_eq!(kind, (!has_call).then_some(ErrorKind::Unsupported));
    assert_on(&memory, has_call.into());
    finished(path, []);
    assert!("ranges".parse::<Flags>().is_err());
}

fn holes_and_the_zero_page_count_nowhere(path: Path) {
    let mut memory = Mapping::new(200 * PAGE_SIZE, Small).unwrap();
    for (node, pages) in [(0, [3, 4, 199]), (2, [0, 70, 71])] {
        memory.prefer(node).unwrap();
        pages.iter().for_each(|page| memory[page * PAGE_SIZE] = 1);
    }
    assert_eq!(std::hint::black_box(&memory)[9 * PAGE_SIZE], 0);
    let hole = memory.start().wrapping_add(100 * PAGE_SIZE);
    // SAFETY: Nothing uses the page, and nothing is mapped while the hole is there.
    assert_eq!(unsafe { libc::munmap(hole.cast(), PAGE_SIZE) }, 0);
    let [range] = finished(path, [Range::of(&memory, 2)]);
    assert_eq!((counts(&range), range.failure()), ([3, 3, 0], None));
    assert_eq!(count_on(&memory, 2), 6);
}

fn a_range_names_the_pages_that_it_touches(path: Path) {
    let memory = filled(6, Small);
    let start = memory.start() as u64;
    let past_the_end = Range {
        len: u64::MAX,
        ..Range::new(u64::MAX - PAGE..u64::MAX, 3)
    };
    let ranges = [
        Range::new(start + 2 * PAGE - 1..start + 3 * PAGE + 1, 1),
        Range::new(start + 5..start + 5, 2),
        past_the_end,
    ];
    let found = finished(path, ranges).map(|range| counts(&range));
    assert_eq!(found, [[3, 0, 0], [0; 3], [0; 3]]);
    assert_eq!(memory.nodes().unwrap(), [0, 1, 1, 1, 0, 0]);
}

fn from_and_a_dry_run_choose_and_count(path: Path) {
    let memory = Mapping::on_two_nodes(64 * PAGE_SIZE, Small, [1, 2]).unwrap();
    let (before, all) = (memory.nodes().unwrap(), Range::of(&memory, 2));
    let mut dry = [all, all.only_from(1), all.only_from(3)].map(Range::dry_run);
    assert!(
        MOVER
            .move_ranges(&CALLER, &mut dry, Some(1))
            .unwrap()
            .finished
    );
    assert_eq!(dry.map(|r| counts(&r)), [[32, 32, 0], [32, 0, 0], [0; 3]]);
    assert_eq!(memory.nodes().unwrap(), before);
    let [range] = finished(path, [Range::of(&memory, 3).only_from(2)]);
    assert_eq!(counts(&range), [32, 0, 0]);
    assert_eq!(memory.nodes().unwrap(), [[1; 32], [3; 32]].concat());
}

fn a_bad_range_fails_alone(path: Path) {
    let memory = filled(2, Small);
    let good = part(&memory, 1..2, 1);
    let ranges = [
        Range::of(&memory, 99),
        Range::of(&memory, u32::MAX).dry_run(),
        Range::of(&memory, 2).only_from(99),
        Range::new(0..0, 99),
        Range {
            flags: 4,
            ..Range::of(&memory, 2)
        },
        Range { from: 99, ..good },
    ];
    let [bad @ .., good] = finished(path, ranges);
    let due = [NoSuchNode, NoSuchNode, NoSuchNode, NoSuchNode, UnknownFlag];
    assert_eq!(bad.map(|range| range.failure()), due.map(Some));
    assert_eq!(bad.map(|range| counts(&range)), [[0; 3]; 5]);
    assert_eq!((counts(&good), good.error), ([1, 0, 0], 0));
    assert_eq!(memory.nodes().unwrap(), [0, 1]);
}

fn a_limit_cuts_and_going_on_names_each_page_once(path: Path) {
    let (memory, other) = (filled(1000, Small), filled(50, Small));
    finished(path, [part(&memory, 10..30, 2)]);
    let stale = Range {
        moved: 7,
        done: 7,
        error: -1,
        ..Range::of(&other, 2)
    };
    let mut ranges = [Range::of(&memory[100..], 2), Range::all(99), stale];
    let progress = MOVER.move_ranges(&CALLER, &mut ranges, Some(300)).unwrap();
    assert_eq!((progress.finished, progress.failed), (false, 0));
    assert_eq!(counts(&ranges[0]), [300, 20, 0]);
    assert_eq!(ranges[0].done, 320 * PAGE - 100);
    assert_eq!(ranges[1..], [Range::all(99), Range::of(&other, 2)]);
    for due in [320, 620, 920] {
        assert_eq!((count_on(&memory, 2), count_on(&other, 2)), (due, 0));
        let progress = MOVER
            .resume_ranges(&CALLER, &mut ranges, Some(300))
            .unwrap();
        assert_eq!((progress.finished, progress.path), (due == 920, path));
    }
    assert_eq!(
        ranges.map(|r| counts(&r)),
        [[980, 20, 0], [0; 3], [50, 0, 0]]
    );
    assert_eq!(ranges[1].failure(), Some(NoSuchNode));
    assert_on(&memory, 2);
    assert_on(&other, 2);
    assert_eq!(zeroed(&memory), []);
}

fn a_limit_ends_after_a_large_folio(_: Path) {
    let _pools = [0, 2].map(|node| Pool::new(node, 3));
    let _allowed = Knob::set(THP_64K, "madvise");
    for kind in [Thp, Hugetlb, Thp64k] {
        let folio = kind.size() / PAGE_SIZE;
        let memory = filled(3 * folio, kind);
        let mut range = [Range::of(&memory, 2)];
        for (limit, folios) in [(folio + 1, 2), (1, 3)] {
            let _ = MOVER
                .resume_ranges(&CALLER, &mut range, Some(limit as u64))
                .unwrap();
            assert_eq!(counts(&range[0]), [folios * folio, 0, 0], "{kind:?}");
            assert_eq!(range[0].done as usize, folios * kind.size());
            assert_eq!(count_on(&memory, 2), folios * folio);
        }
        assert!(memory.is_whole(kind).unwrap());
        assert_eq!(zeroed(&memory), []);
    }
}

/// The transparent pages take more than one round, and no round ends where they do.
fn a_part_of_a_huge_page_counts_as_that_part(path: Path) {
    let _pools = [0, 2].map(|node| Pool::new(node, 2));
    for (kind, pages) in [(Thp, 18 * HUGE), (Hugetlb, 2 * HUGE)] {
        let memory = filled(pages, kind);
        let [range] = finished(path, [part(&memory, 100..pages - 7, 2)]);
        assert_eq!(counts(&range), [pages - 107, 0, 0]);
        assert_on(&memory, 2);
        assert!(memory.is_whole(kind).unwrap());
    }
}

fn a_huge_page_with_two_targets_is_counted_truly(path: Path) {
    let _pools = [0, 1, 2].map(|node| Pool::new(node, 1));
    for (kind, first) in [(Thp, 1), (Hugetlb, 1), (Thp, 0)] {
        let memory = filled(HUGE, kind);
        let halves = [part(&memory, 0..256, first), part(&memory, 256..512, 2)];
        let (halves, nodes) = (finished(path, halves), memory.nodes().unwrap());
        for (half, nodes) in halves.iter().zip(nodes.chunks(256)) {
            let there = nodes.iter().filter(|&&node| node == half.to).count();
            let [moved, in_place, failed] = counts(half);
            assert_eq!((moved + in_place, failed), (there, 256 - there));
            assert_eq!(half.failure(), (failed > 0).then_some(Page(SentElsewhere)));
        }
        // Only the call can split it.
        let splits = kind == Thp && path == Path::MovePages2;
        assert_eq!(
            halves[0].failed + halves[1].failed,
            if splits { 0 } else { 256 }
        );
    }
}

fn overlapping_ranges_go_in_order(path: Path) {
    let memory = filled(6, Small);
    let ranges = [
        part(&memory, 0..5, 1),
        part(&memory, 3..6, 2),
        part(&memory, 1..2, 0),
    ];
    let found = finished(path, ranges).map(|range| counts(&range));
    assert_eq!(found, [[5, 0, 0], [3, 0, 0], [1, 0, 0]]);
    assert_eq!(memory.nodes().unwrap(), [1, 0, 1, 2, 2, 2]);
}

fn many_short_ranges_each_get_their_own_counts(path: Path) {
    let (memory, mut random) = (filled(1500, Small), fastrand::Rng::with_seed(1));
    let nodes = Vec::from_iter((0..1500).map(|_| random.i32(0..4)));
    let single = |page: usize| part(&memory, page..page + 1, nodes[page] as u32);
    let mut ranges = Vec::from_iter((0..1500).map(single));
    random.shuffle(&mut ranges);
    finish(path, MOVER, &CALLER, &mut ranges);
    for range in &ranges {
        assert_eq!(
            counts(range),
            if range.to == 0 { [0, 1, 0] } else { [1, 0, 0] }
        );
    }
    assert_eq!(memory.nodes().unwrap(), nodes);
}

fn pinned_pages_fail_alone(path: Path) {
    for (kind, stuck) in [(Small, 1), (Thp, HUGE)] {
        let memory = filled(3 * HUGE, kind);
        let _pin = Pin::new(memory.start() as usize + (HUGE + 9) * PAGE_SIZE, PAGE_SIZE);
        let before = vmstat("pgmigrate_fail");
        let [range] = finished(path, [Range::of(&memory, 2)]);
        assert_eq!(counts(&range), [3 * HUGE - stuck, 0, stuck]);
        assert_eq!(range.failure(), Some(Page(Busy)));
        assert_eq!(count_on(&memory, 0), stuck);
        let tries = (vmstat("pgmigrate_fail") - before) / stuck as u64;
        assert!(tries <= 4, "{tries} tries");
    }
}

fn a_full_node_stops_no_other_range(path: Path) {
    let (memory, other) = (filled(TOO_MANY, Small), filled(8, Small));
    let resident = filled_on(FULL, 8, Small);
    let _full = fill_node();
    let ranges = [
        Range::of(&memory, FULL),
        Range::of(&resident, FULL),
        Range::of(&other, 1),
    ];
    let [refused, rest @ ..] = finished(path, ranges);
    let left = count_on(&memory, 0);
    assert_eq!(counts(&refused), [TOO_MANY - left, 0, left]);
    assert_eq!(refused.failure(), Some(Page(NodeFull)));
    assert_eq!(rest.map(|range| counts(&range)), [[0, 8, 0], [8, 0, 0]]);
    assert_on(&other, 1);
    assert_eq!(zeroed(&memory), []);
}

fn shared_pages_take_the_flag(path: Path) {
    let (memory, own) = (filled(40, Shared), Mapping::new(PAGE_SIZE, Small).unwrap());
    let _sharers = Sharers::of(&memory, 1).unwrap();
    own.populate(PAGE_SIZE).unwrap();
    let [shared, alone] = finished(path, [Range::of(&memory, 2), Range::of(&own, 2)]);
    assert_eq!((counts(&shared), counts(&alone)), ([0, 0, 40], [1, 0, 0]));
    let error = shared.failure().unwrap();
    assert_eq!(error, Page(Denied));
    assert!(error.to_string().contains("shared") && error.remedy().contains("flag shared"));
    assert_on(&memory, 0);
    let mut range = [Range::of(&memory, 2)];
    finish(path, MOVER.flags(Flags::SHARED), &CALLER, &mut range);
    assert_eq!(counts(&range[0]), [40, 0, 0]);
    assert_on(&memory, 2);
}

fn absent_pages_are_placed_up_to_the_limit(path: Path) {
    let (memory, mover) = (
        Mapping::new(64 * PAGE_SIZE, Small).unwrap(),
        MOVER.flags(Flags::POPULATE),
    );
    // The pages on either side are inaccessible.
    let start = memory.start() as u64 - PAGE;
    let all = Range::new(start..start + 66 * PAGE, 2);
    let mut idle = [all.dry_run(), all.only_from(0)];
    finish(path, mover, &CALLER, &mut idle);
    assert_eq!(idle.map(|range| counts(&range)), [[64, 0, 0], [0; 3]]);
    let mut range = [all];
    assert!(
        !mover
            .move_ranges(&CALLER, &mut range, Some(10))
            .unwrap()
            .finished
    );
    let present = memory
        .nodes()
        .unwrap()
        .into_iter()
        .filter(|&node| node >= 0);
    assert_eq!(Vec::from_iter(present), [2; 10]);
    finish(path, mover, &CALLER, &mut range);
    assert_eq!(counts(&range[0]), [64, 0, 0]);
    assert_on(&memory, 2);
}

fn only_the_call_exchanges(path: Path) {
    let memory = filled(4, Small);
    drop_first_page(&memory);
    let attempt = |flags| {
        let result = MOVER
            .flags(flags)
            .finish_ranges(&CALLER, &mut [Range::of(&memory, 2)]);
        result.err().map(|error| error.kind())
    };
    assert_eq!(
        attempt(Flags::EXCHANGE | Flags::POPULATE),
        Some(ErrorKind::InvalidInput)
    );
    let due = match path {
        Path::MovePages2 => (None, 3),
        Path::Fallback => (Some(ErrorKind::Unsupported), 0),
    };
    assert_eq!((attempt(Flags::EXCHANGE), count_on(&memory, 2)), due);
}

fn a_sparse_tebibyte_moves(path: Path) {
    let layout = Layout {
        kind: Small,
        pages: 600,
        runs: Some(1),
    };
    let tenant = Tenant::here(layout, 0).unwrap();
    let bytes = tenant.bytes();
    let [range] = finished(path, [Range::new(bytes.start as u64..bytes.end as u64, 2)]);
    assert_eq!(
        (counts(&range), tenant.count_on(2).unwrap()),
        ([600, 0, 0], 600)
    );
    tenant.check().unwrap();
}

fn a_signal_ends_a_call_and_not_the_move(path: Path) {
    let work = || {
        let memory = filled(10_000, Small);
        let mut range = [Range::of(&memory, 2)];
        let progress = under_signals(|| MOVER.move_ranges(&CALLER, &mut range, None).unwrap());
        assert!(!progress.finished && range[0].moved > 0);
        assert_eq!(range[0].done, range[0].moved * PAGE);
        assert_eq!(count_on(&memory, 2), range[0].moved as usize);
        under_signals(|| finish(path, MOVER, &CALLER, &mut range));
        assert_eq!(counts(&range[0]), [10_000, 0, 0]);
        assert_on(&memory, 2);
    };
    Child::fork(work).join();
}

/// With `EINVAL`, that is how a kernel with an older series answers.
fn a_filter_on_ranges_leads_to_the_fallback(_: Path) {
    for errno in [libc::EINVAL, libc::EPERM] {
        let memory = filled(4, Small);
        let call = || finished(Path::Fallback, [Range::of(&memory, 2)]);
        assert_eq!(
            counts(&filter::under(Refuse::Ranges, errno, call)[0]),
            [4, 0, 0]
        );
        assert_on(&memory, 2);
    }
}

fn a_gigantic_page_is_one_step(path: Path) {
    const PAGES: usize = 1 << 18;
    let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_HUGETLB | libc::MAP_HUGE_1GB;
    let (access, bytes) = (libc::PROT_READ | libc::PROT_WRITE, PAGES * PAGE_SIZE);
    // SAFETY: A new mapping disturbs nothing.
    let page = unsafe { libc::mmap(0 as _, bytes, access, flags | libc::MAP_POPULATE, -1, 0) };
    assert_ne!(page, libc::MAP_FAILED);
    let (start, other) = (page as u64, 5 - locate(&[page]).unwrap()[0]);
    let most = |to| Range::new(start + 9 * PAGE..start + bytes as u64, to);

    // However often node 1 refuses this size, it has room for small pages.
    let small = filled(8, Small);
    let ranges = [most(1), most(1), most(1), most(1), Range::of(&small, 1)];
    let [.., refused, small_ones] = finished(path, ranges);
    assert_eq!(
        (counts(&refused), counts(&small_ones)),
        ([0, 0, PAGES - 9], [8, 0, 0])
    );
    assert_eq!(refused.failure(), Some(Page(NodeFull)));
    assert_on(&small, 1);

    let mut range = [most(other as u32)];
    assert!(
        MOVER
            .move_ranges(&CALLER, &mut range, Some(1))
            .unwrap()
            .finished
    );
    assert_eq!(counts(&range[0]), [PAGES - 9, 0, 0]);
    assert_eq!(locate(&[page]).unwrap(), [other]);
}
