//! Under `LD_PRELOAD`, libnuma's `move_pages` does to another process what the system call does.

use crate::fixture::{fill_node, filled, FULL, TOO_MANY};
use crate::holder::{fill_descriptor_table, tidily, under_signals, Holder, UNTOUCHED};
use crate::{ring, tests, trace, Test};
use libc::{c_int, c_long, c_void, EACCES, EINVAL, ENOMEM, EPERM, ESRCH};
use move_pages2::raw::{self, MPOL_MF_MOVE, MPOL_MF_MOVE_ALL};
use move_pages2::{Path, PAGE_SIZE};
use move_pages2_numa::Mapping;
use move_pages2_numa::PageKind::{Hugetlb, Small, Thp};
use move_pages2_test_support::process::{become_nobody, Child};
use move_pages2_test_support::{cgroup::Cgroup, hugetlb::Pool, pin::Pin};
use move_pages2_userspace_tests::move_pages;
use std::{hint::black_box, ptr};

pub const TESTS: &[Test] = tests![
    pages_move_to_their_targets,
    huge_pages_move,
    the_last_entry_for_a_page_wins,
    random_lists_agree,
    pages_that_are_not_there_get_the_real_statuses,
    a_list_of_mostly_absent_pages_is_left_to_the_real_function,
    shared_pages_take_move_all,
    pinned_pages_are_counted,
    a_full_node_fails_the_call,
    a_node_outside_its_cpuset_fails_the_call_there,
    a_process_that_may_not_be_touched_fails_the_call,
    no_free_descriptor_is_needed,
    signals_cut_nothing_short,
];

#[derive(Debug, PartialEq)]
struct Seen {
    result: Result<c_long, c_int>,
    status: Vec<c_int>,
}

fn call(pid: c_int, pages: &[*mut c_void], nodes: &[c_int], flags: c_int, libnuma: bool) -> Seen {
    assert_eq!(pages.len(), nodes.len());
    let mut status = vec![UNTOUCHED; pages.len()];
    let (count, pages, nodes) = (pages.len() as _, pages.as_ptr(), nodes.as_ptr());
    // SAFETY: `status` has room for every entry.
    let result = tidily(|| unsafe {
        match libnuma {
            true => move_pages(pid, count, pages, nodes, status.as_mut_ptr(), flags),
            false => raw::move_pages(pid, count, pages, nodes, status.as_mut_ptr(), flags),
        }
    });
    Seen { result, status }
}

fn send(holder: &Holder, nodes: &[c_int], libnuma: bool) -> Seen {
    call(
        holder.child.pid(),
        &holder.pages,
        nodes,
        MPOL_MF_MOVE,
        libnuma,
    )
}

/// Both calls give the same, and leave the pages on the same nodes. Returns that, and the pages
/// that `move_pages2` moved.
#[track_caller]
fn agree(nodes: &[c_int], flags: c_int, make: impl Fn() -> Holder) -> (Seen, usize) {
    let [(real, _), (ours, calls)] = [false, true].map(|libnuma| {
        let holder = make();
        let pid = holder.child.pid();
        trace::record(|| {
            (
                call(pid, &holder.pages, nodes, flags, libnuma),
                holder.nodes(),
            )
        })
    });
    assert_eq!(ours, real);
    (real.0, trace::moved(&calls))
}

fn plain(pages: usize) -> Holder {
    Holder::of(filled(pages, Small), |_| ())
}

/// Enough for several calls of the library's.
const MANY: usize = 2000;

fn pages_move_to_their_targets(path: Path) {
    let nodes = [[1; MANY / 4], [0; MANY / 4], [2; MANY / 4], [3; MANY / 4]].concat();
    let (seen, moved) = agree(&nodes, MPOL_MF_MOVE, || plain(MANY));
    assert_eq!((seen.result, seen.status), (Ok(0), nodes));
    assert_eq!(moved, trace::due(path, MANY / 4 * 3));
}

fn huge_pages_move(_: Path) {
    let _pools = [0, 2].map(|node| Pool::new(node, 2));
    for kind in [Thp, Hugetlb] {
        let holder = Holder::of(filled(1024, kind), |_| ());
        let seen = send(&holder, &[2; 1024], true);
        assert_eq!((seen.result, holder.nodes()), (Ok(0), vec![2; 1024]));
        // `move_pages` calls a huge page's second address busy.
        assert!(seen.status.iter().all(|&at| at == 2 || at == -libc::EBUSY));
    }
}

fn the_last_entry_for_a_page_wins(_: Path) {
    let nodes = [[1; 50], [2; 50]].concat();
    let twice = || {
        let mut holder = plain(50);
        holder.pages.extend_from_within(..);
        holder
    };
    assert_eq!(agree(&nodes, MPOL_MF_MOVE, twice).0.status, nodes);
}

/// Runs of pages, some absent, that overlap and have different targets.
fn random_lists_agree(path: Path) {
    const PAGES: usize = 200;
    let mut redirected = 0;
    for seed in 0..12 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let holes = [rng.usize(..PAGES), rng.usize(..PAGES)];
        let (mut list, mut nodes) = (Vec::new(), Vec::new());
        for _ in 0..8 {
            let first = rng.usize(..PAGES);
            list.extend((first..PAGES).take(rng.usize(1..60)));
            // `move_pages` calls a page busy that is named twice for one target without a break.
            let next = (nodes.last().unwrap_or(&0) + rng.i32(1..4)) % 4;
            nodes.resize(list.len(), next);
        }
        let make = || {
            let punch = |memory: &mut Mapping| holes.map(|hole| discard(memory.pages()[hole], 1));
            let mut holder = Holder::of(filled(PAGES, Small), punch);
            holder.pages = list.iter().map(|&page| holder.pages[page]).collect();
            holder
        };
        redirected += usize::from(agree(&nodes, MPOL_MF_MOVE, make).1 > 0);
    }
    assert_eq!(redirected, trace::due(path, 12));
}

fn discard(page: *mut c_void, count: usize) {
    // SAFETY: The callers hold no reference to the pages.
    let result = unsafe { libc::madvise(page, count * PAGE_SIZE, libc::MADV_DONTNEED) };
    assert_eq!(result, 0);
}

fn pages_that_are_not_there_get_the_real_statuses(path: Path) {
    let make = || {
        let mut holder = Holder::of(filled(100, Small), |memory| {
            discard(memory.pages()[3], 2);
            assert_eq!(black_box(&*memory)[4 * PAGE_SIZE], 0);
        });
        // The kernel's page of the time lies before the vDSO, in a mapping that can't migrate.
        holder.pages[5] = ring::vdso().wrapping_byte_sub(PAGE_SIZE);
        holder.pages[70] = ptr::null_mut();
        holder.pages[99] = usize::MAX as _;
        holder
    };
    let (seen, moved) = agree(&[1; 100], MPOL_MF_MOVE, make);
    let failed = seen.status.iter().filter(|&&status| status < 0).count();
    assert_eq!((seen.result, failed), (Ok(0), 5));
    assert_eq!(moved, trace::due(path, 95));
}

fn a_list_of_mostly_absent_pages_is_left_to_the_real_function(path: Path) {
    for first_absent in [0, 2] {
        let absent = |memory: &mut Mapping| discard(memory.pages()[first_absent], 150);
        let (seen, moved) = agree(&[1; 200], MPOL_MF_MOVE, || {
            Holder::of(filled(200, Small), absent)
        });
        assert_eq!((seen.result, seen.status[199]), (Ok(0), 1));
        assert_eq!(moved, trace::due(path, first_absent));
    }
}

fn shared_pages_take_move_all(path: Path) {
    for (flags, status, due) in [(MPOL_MF_MOVE, -EACCES, 0), (MPOL_MF_MOVE_ALL, 1, 100)] {
        let [real, ours] = [false, true].map(|libnuma| {
            let (memory, child) = (filled(100, Small), Child::idle());
            trace::record(|| call(child.pid(), &memory.pages(), &[1; 100], flags, libnuma))
        });
        assert_eq!((&ours.0, &real.0.status[..]), (&real.0, &[status; 100][..]));
        assert_eq!(trace::moved(&ours.1), trace::due(path, due));
    }
}

fn pinned_pages_are_counted(_: Path) {
    for libnuma in [false, true] {
        let pin = |memory: &mut Mapping| Pin::new(memory.pages()[70] as usize, 2 * PAGE_SIZE);
        let holder = Holder::of(filled(100, Small), pin);
        assert_eq!(send(&holder, &[1; 100], libnuma).result, Ok(2));
        assert_eq!(holder.nodes(), [&[1; 70][..], &[0; 2], &[1; 28]].concat());
    }
}

fn a_full_node_fails_the_call(_: Path) {
    let _full = fill_node();
    for libnuma in [false, true] {
        let seen = send(&plain(TOO_MANY), &[FULL as c_int; TOO_MANY], libnuma);
        assert_eq!(seen.result, Err(ENOMEM));
    }
}

fn a_node_outside_its_cpuset_fails_the_call_there(_: Path) {
    let group = Cgroup::new("preload");
    group.allow_nodes(&[0, 1]);
    for (allowed, last) in [(0, 2), (50, 1)] {
        let mut nodes = [last; 100];
        nodes[allowed] = 2;
        let (seen, moved) = agree(&nodes, MPOL_MF_MOVE, || {
            Holder::of(filled(100, Small), |_| group.enter())
        });
        assert_eq!(
            (seen.result, seen.status[99], moved),
            (Err(EACCES), UNTOUCHED, 0)
        );
    }
}

fn a_process_that_may_not_be_touched_fails_the_call(_: Path) {
    const KTHREADD: c_int = 2;
    let holder = plain(100);
    let fails = |pid, errno| {
        let [real, ours] =
            [false, true].map(|libnuma| call(pid, &holder.pages, &[1; 100], MPOL_MF_MOVE, libnuma));
        assert_eq!((&ours, real.result), (&real, Err(errno)));
    };
    fails(c_int::MAX, ESRCH);
    fails(-1, ESRCH);
    fails(KTHREADD, EINVAL);
    Child::fork(|| {
        become_nobody();
        fails(holder.child.pid(), EPERM);
    })
    .join();
    assert_eq!(holder.nodes(), [0; 100]);
}

fn no_free_descriptor_is_needed(_: Path) {
    let holder = plain(100);
    Child::fork(|| {
        fill_descriptor_table();
        let seen = send(&holder, &[1; 100], true);
        assert_eq!((seen.result, seen.status), (Ok(0), vec![1; 100]));
    })
    .join();
    assert_eq!(holder.nodes(), [1; 100]);
}

fn signals_cut_nothing_short(_: Path) {
    let holder = plain(MANY);
    let seen = under_signals(|| send(&holder, &[1; MANY], true));
    assert_eq!(
        (seen.result, seen.status, holder.nodes()),
        (Ok(0), vec![1; MANY], vec![1; MANY])
    );
}
