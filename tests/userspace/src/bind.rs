//! Under `LD_PRELOAD`, libnuma's `mbind` does all that the system call does, and nothing else.

use crate::fixture::{fill_node, filled, FULL, TOO_MANY};
use crate::holder::{fill_descriptor_table, under_signals, were_cut, LONG, UNTOUCHED};
use crate::{tests, trace, Test};
use fastrand::Rng;
use libc::{c_int, c_long, c_uint, c_ulong, EFAULT, EINVAL, EIO, EPERM, MPOL_BIND, MPOL_PREFERRED};
use move_pages2::{Path, PAGE_SIZE};
use move_pages2_numa::PageKind::{self, Hugetlb, Shared, Small, Thp};
use move_pages2_numa::{Mapping, Sharers};
use move_pages2_test_support::process::{become_nobody, Child};
use move_pages2_test_support::{hugetlb::Pool, pin::Pin};
use move_pages2_userspace_tests::mbind;
use std::{io, ops::Range, ptr};

pub const TESTS: &[Test] = tests![
    a_range_moves_through_the_call,
    a_sparse_range_moves_and_is_walked_twice_only_where_that_pays,
    a_stray_page_moves_wherever_it_lies,
    other_policies_and_flags_go_to_the_real_function,
    signals_cut_nothing_short,
    no_free_descriptor_is_needed,
    pinned_pages_fail_only_a_strict_call,
    shared_pages_take_move_all_and_that_the_capability,
    a_full_node_is_the_real_functions_to_judge,
    errors_are_the_real_ones,
    random_calls_agree,
];

const STRICT: c_uint = 1;
const MOVE: c_uint = 2;
const MOVE_ALL: c_uint = 4;

#[derive(Clone, Debug)]
struct Call {
    /// Counted from the mapping's start.
    bytes: Range<usize>,
    mode: c_int,
    mask: c_ulong,
    max_node: c_ulong,
    flags: c_uint,
}

fn bind(pages: usize, node: u32, flags: c_uint) -> Call {
    Call {
        bytes: 0..pages * PAGE_SIZE,
        mode: MPOL_BIND,
        mask: 1 << node,
        max_node: 65,
        flags,
    }
}

#[derive(Debug, PartialEq)]
struct Seen {
    /// The return value and `errno`.
    result: (c_long, c_int),
    located: Vec<c_int>,
    /// The mode and the mask at every seventh page.
    policies: Vec<(c_int, c_ulong)>,
    /// The first byte of each page that is present.
    contents: Vec<u8>,
}

fn policy(page: usize) -> (c_int, c_ulong) {
    const AT_ADDRESS: c_ulong = 2;
    let (mut mode, mut mask) = (-1, 0);
    // SAFETY: The kernel writes one integer and 64 bits.
    unsafe {
        libc::syscall(
            libc::SYS_get_mempolicy,
            &mut mode,
            &mut mask,
            64,
            page,
            AT_ADDRESS,
        )
    };
    (mode, mask)
}

fn run(call: &Call, memory: &Mapping, libnuma: bool) -> Seen {
    let (start, len) = (
        memory.start().wrapping_add(call.bytes.start),
        call.bytes.len(),
    );
    let Call {
        mode,
        mask,
        max_node,
        flags,
        ..
    } = *call;
    // SAFETY: `errno` is this thread's, the mask has 64 bits, and the calls change no byte.
    let result = unsafe {
        *libc::__errno_location() = UNTOUCHED;
        match libnuma {
            true => mbind(start.cast(), len as _, mode, &mask, max_node, flags),
            false => libc::syscall(libc::SYS_mbind, start, len, mode, &mask, max_node, flags),
        }
    };
    let errno = io::Error::last_os_error().raw_os_error().unwrap();
    let (pages, located) = (memory.pages(), memory.nodes().unwrap());
    let present = pages.iter().zip(&located).filter(|(_, &node)| node >= 0);
    Seen {
        result: (result, errno),
        contents: present
            // SAFETY: The page is present, and no test takes its access away.
            .map(|(page, _)| unsafe { ptr::read_volatile(page.cast()) })
            .collect(),
        policies: pages
            .iter()
            .step_by(7)
            .map(|&page| policy(page as usize))
            .collect(),
        located,
    }
}

/// Makes `call` both ways on what `make` gives. Returns what it did, and the pages that
/// `move_pages2` moved.
#[track_caller]
fn agree<T>(call: &Call, make: impl Fn() -> (Mapping, T)) -> (Seen, usize) {
    let [(real, _), (seen, calls)] = [false, true].map(|libnuma| {
        let (memory, _kept) = make();
        trace::record(|| run(call, &memory, libnuma))
    });
    assert!(
        seen == real,
        "{call:?} gave {:?}, and not {:?}",
        seen.result,
        real.result
    );
    (seen, trace::moved(&calls))
}

fn plain(pages: usize, kind: PageKind) -> impl Fn() -> (Mapping, ()) {
    move || (filled(pages, kind), ())
}

fn a_range_moves_through_the_call(path: Path) {
    let _pools = [0, 2].map(|node| Pool::new(node, 2));
    for (pages, kind, flags) in [
        (1, Small, MOVE),
        (3000, Small, MOVE),
        (3000, Small, MOVE | STRICT),
        (700, Shared, MOVE_ALL),
        (1024, Thp, MOVE),
        (1024, Hugetlb, MOVE),
        (1024, Thp, MOVE | STRICT),
        (1024, Hugetlb, MOVE | STRICT),
    ] {
        let (seen, moved) = agree(&bind(pages, 2, flags), plain(pages, kind));
        assert_eq!(
            (seen.result, seen.located),
            ((0, UNTOUCHED), vec![2; pages])
        );
        // Of a huge page that a strict call's first stretch cuts, the rest counts as in place.
        let slack = if flags & STRICT != 0 && kind != Small {
            511
        } else {
            0
        };
        let due = trace::due(path, pages - slack)..=trace::due(path, pages);
        assert!(due.contains(&moved), "{kind:?}: {moved}");
    }
}

fn a_sparse_range_moves_and_is_walked_twice_only_where_that_pays(path: Path) {
    const PAGES: usize = 1 << 13;
    let sparse = |apart: usize| {
        let mut memory = Mapping::new(PAGES * PAGE_SIZE, Small).unwrap();
        memory
            .iter_mut()
            .step_by(apart * PAGE_SIZE)
            .for_each(|byte| *byte = 1);
        assert_eq!(std::hint::black_box(&*memory)[PAGE_SIZE], 0);
        (memory, ())
    };
    let moved = |apart, flags| agree(&bind(PAGES, 2, flags), || sparse(apart)).1;
    assert_eq!(moved(128, MOVE), trace::due(path, PAGES / 128));
    assert_eq!(moved(8, MOVE | STRICT), trace::due(path, PAGES / 8));
    assert!(moved(128, MOVE | STRICT) < 10, "too thin to gain");
}

fn a_stray_page_moves_wherever_it_lies(_: Path) {
    const PAGES: usize = 600;
    for (stray, flags) in [0, 15, 16, PAGES - 1]
        .into_iter()
        .flat_map(|stray| [(stray, MOVE), (stray, MOVE | STRICT)])
    {
        let memory = filled(PAGES, Small);
        let away = Call {
            bytes: stray * PAGE_SIZE..(stray + 1) * PAGE_SIZE,
            ..bind(0, 2, MOVE)
        };
        assert_eq!(run(&away, &memory, false).located[stray], 2);
        let seen = run(&bind(PAGES, 0, flags), &memory, true);
        assert_eq!(seen.result, (0, UNTOUCHED));
        assert!(seen.located.iter().all(|&node| node == 0), "page {stray}");
    }
}

fn other_policies_and_flags_go_to_the_real_function(_: Path) {
    let two_nodes = Call {
        mask: 0b1100,
        ..bind(512, 0, MOVE)
    };
    let relative = Call {
        mode: MPOL_BIND | libc::MPOL_F_RELATIVE_NODES,
        ..bind(512, 2, MOVE)
    };
    for call in [bind(512, 2, 0), two_nodes, relative] {
        let (seen, moved) = agree(&call, plain(512, Small));
        assert_eq!((seen.result.0, moved), (0, 0), "{call:?}");
    }
}

fn signals_cut_nothing_short(path: Path) {
    let memory = filled(LONG, Small);
    for (node, flags) in [(2, MOVE), (1, MOVE | STRICT)] {
        let work = || under_signals(|| run(&bind(LONG, node, flags), &memory, true));
        let (seen, calls) = trace::record(work);
        assert!(seen.result == (0, UNTOUCHED) && seen.located == [node as c_int; LONG]);
        assert_eq!(trace::moved(&calls), trace::due(path, LONG));
        assert!(were_cut(&calls), "{calls:?}");
    }
}

fn no_free_descriptor_is_needed(path: Path) {
    let test = || {
        fill_descriptor_table();
        let seen = run(&bind(100, 2, MOVE), &filled(100, Small), true);
        assert_eq!((seen.result, seen.located), ((0, UNTOUCHED), vec![2; 100]));
    };
    let calls = trace::record(|| Child::fork(test).join()).1;
    assert_eq!(trace::moved(&calls), trace::due(path, 100));
}

fn pinned_pages_fail_only_a_strict_call(_: Path) {
    let pinned = || {
        let memory = filled(1000, Small);
        let pin = Pin::new(memory.pages()[300] as usize, PAGE_SIZE);
        (memory, pin)
    };
    assert_eq!(agree(&bind(1000, 2, MOVE), pinned).0.result, (0, UNTOUCHED));
    assert_eq!(
        agree(&bind(1000, 2, MOVE | STRICT), pinned).0.result,
        (-1, EIO)
    );
}

fn shared_pages_take_move_all_and_that_the_capability(_: Path) {
    let pool = || {
        let memory = filled(40, Shared);
        let sharers = Sharers::of(&memory, 1).unwrap();
        (memory, sharers)
    };
    assert_eq!(agree(&bind(40, 2, MOVE | STRICT), pool).0.located, [0; 40]);
    assert_eq!(agree(&bind(40, 2, MOVE_ALL), pool).0.located, [2; 40]);
    Child::fork(|| {
        become_nobody();
        let (memory, _sharers) = pool();
        let seen = run(&bind(40, 2, MOVE_ALL), &memory, true);
        assert_eq!((seen.result, seen.located), ((-1, EPERM), vec![0; 40]));
        assert_eq!(seen.policies[0].0, MPOL_PREFERRED);
    })
    .join();
}

/// With this policy, the real function puts the pages wherever there is room.
fn a_full_node_is_the_real_functions_to_judge(_: Path) {
    let _full = fill_node();
    let call = Call {
        mode: MPOL_PREFERRED,
        ..bind(TOO_MANY, FULL, MOVE | STRICT)
    };
    let [real, seen] = [false, true].map(|libnuma| run(&call, &filled(TOO_MANY, Small), libnuma));
    assert!(seen.located.iter().any(|&node| node != FULL as c_int));
    assert_eq!(
        (seen.result, seen.policies, seen.contents),
        (real.result, real.policies, real.contents)
    );
}

fn errors_are_the_real_ones(_: Path) {
    let good = bind(8, 2, MOVE);
    for (call, errno) in [
        (
            Call {
                bytes: 1..PAGE_SIZE,
                ..good.clone()
            },
            EINVAL,
        ),
        (
            Call {
                bytes: 0..usize::MAX / 2 * 2 - PAGE_SIZE,
                ..good.clone()
            },
            EINVAL,
        ),
        (
            Call {
                mask: 0,
                ..good.clone()
            },
            EINVAL,
        ),
        (
            Call {
                mask: 1 << 9,
                ..good.clone()
            },
            EINVAL,
        ),
        (
            Call {
                max_node: 3,
                ..good.clone()
            },
            EINVAL,
        ),
        (
            Call {
                mode: 99,
                ..good.clone()
            },
            EINVAL,
        ),
        (
            Call {
                flags: MOVE | (1 << 9),
                ..good.clone()
            },
            EINVAL,
        ),
    ] {
        assert_eq!(
            agree(&call, plain(8, Small)).0.result,
            (-1, errno),
            "{call:?}"
        );
    }
    let with_a_hole = || {
        let memory = filled(8, Small);
        // SAFETY: Nothing reads the page.
        assert_eq!(unsafe { libc::munmap(memory.pages()[4], PAGE_SIZE) }, 0);
        (memory, ())
    };
    assert_eq!(agree(&good, with_a_hole).0.result, (-1, EFAULT));
}

fn random_calls_agree(path: Path) {
    let mut redirected = 0;
    for seed in 0..60 {
        let mut rng = Rng::with_seed(seed);
        let (pages, kind) = (
            512 * rng.usize(1..3),
            [Small, Small, Shared, Thp][rng.usize(..4)],
        );
        let first = rng.usize(..pages / 2) * PAGE_SIZE;
        let call = Call {
            bytes: first..rng.usize(first..=pages * PAGE_SIZE),
            mode: rng.i32(1..=3),
            mask: 1 << rng.u32(..4),
            max_node: rng.u64(3..=65),
            flags: rng.u32(..8),
        };
        let (hole, moved, forks) = (rng.usize(..pages), rng.usize(..pages), rng.u8(..4) == 0);
        let make = || {
            let memory = filled(pages, kind);
            if kind != Thp {
                assert_eq!(run(&bind(moved, 1, MOVE), &memory, false).result.0, 0);
                // SAFETY: Nothing holds a reference to the page.
                unsafe { libc::madvise(memory.pages()[hole], PAGE_SIZE, libc::MADV_DONTNEED) };
            }
            (memory, forks.then(Child::idle))
        };
        redirected += usize::from(agree(&call, make).1 > 0);
    }
    assert_eq!(redirected >= 10, path == Path::MovePages2, "{redirected}");
}
