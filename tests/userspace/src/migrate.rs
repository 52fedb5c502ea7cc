//! Under `LD_PRELOAD`, libnuma's `migrate_pages` does all that the system call does, and nothing else.

use crate::filter::{self, Refuse};
use crate::fixture::{assert_on, fill_node, filled, filled_on, zeroed, FULL, TOO_MANY};
use crate::holder::{fill_descriptor_table, tidily, under_signals, were_cut, Holder, LONG};
use crate::{tests, trace, Test};
use libc::{c_int, c_long, c_ulong, EDOM, EFAULT, EINVAL, ENOMEM, EPERM, ESRCH};
use move_pages2::{Path, PAGE_SIZE};
use move_pages2_numa::PageKind::{Hugetlb, Small, Thp};
use move_pages2_numa::{Call, Mapping, NodeMask};
use move_pages2_test_support::process::{become_nobody, thread_id, Child};
use move_pages2_test_support::{cgroup::Cgroup, hugetlb::Pool, pin::Pin};
use move_pages2_userspace_tests::{migrate_pages, numa_migrate_pages, Bitmask};
use std::{process, ptr, thread};

pub const TESTS: &[Test] = tests![
    the_callers_pages_move,
    another_processs_pages_move_in_every_size,
    numa_migrate_pages_is_redirected_too,
    old_nodes_map_to_new_ones_as_in_linux,
    shared_pages_stay_without_the_capability_and_are_not_counted,
    pinned_pages_are_counted,
    shared_pages_hide_no_pinned_one,
    a_full_node_fails_the_call,
    its_cpuset_binds_only_a_caller_without_the_capability,
    the_callers_cpuset_narrows_the_new_nodes,
    errors_are_the_real_ones,
    a_filter_that_refuses_the_call_has_its_way,
    a_threads_id_names_its_process,
    no_free_descriptor_is_needed,
    signals_cut_nothing_short,
    a_kernel_without_ranges_leaves_all_to_the_real_function,
];

type Answer = Result<c_long, c_int>;

fn raw_call(pid: c_int, bits: c_ulong, [from, to]: [*const c_ulong; 2], libnuma: bool) -> Answer {
    // SAFETY: The calls change no byte, and the kernel checks the masks.
    tidily(|| unsafe {
        match libnuma {
            true => migrate_pages(pid, bits, from, to),
            false => libc::syscall(libc::SYS_migrate_pages, pid, bits, from, to),
        }
    })
}

fn call(pid: c_int, from: &[u32], to: &[u32], libnuma: bool) -> Answer {
    let masks = [from, to].map(NodeMask::of);
    raw_call(
        pid,
        NodeMask::BITS,
        masks.each_ref().map(NodeMask::as_ptr),
        libnuma,
    )
}

/// One page on each node, in order.
fn spread() -> Mapping {
    let memory = filled(4, Small);
    let left = Call::MovePages.make(&memory.pages(), &[0, 1, 2, 3], &mut [0; 4]);
    assert_eq!(left.unwrap(), 0);
    memory
}

/// Makes the call both ways on what `make` gives. Returns its answer, and the nodes afterwards.
#[track_caller]
fn agree(from: &[u32], to: &[u32], make: impl Fn() -> Holder) -> (Answer, Vec<c_int>) {
    let [real, ours] = [false, true].map(|libnuma| {
        let holder = make();
        (call(holder.child.pid(), from, to, libnuma), holder.nodes())
    });
    assert_eq!(ours, real, "from {from:?} to {to:?}");
    real
}

fn plain(pages: usize) -> Holder {
    Holder::of(filled_on(2, pages, Small), |_| ())
}

/// Runs `work`. At least so many pages must go through the call, or none on a kernel without it.
#[track_caller]
fn moves(path: Path, pages: usize, work: impl FnOnce()) -> Vec<trace::Call> {
    let calls = trace::record(work).1;
    match path {
        Path::MovePages2 => assert!(trace::moved(&calls) >= pages, "{calls:?}"),
        Path::Fallback => assert_eq!(calls, []),
    }
    calls
}

fn as_nobody(work: impl FnOnce()) {
    Child::fork(|| {
        become_nobody();
        work()
    })
    .join();
}

fn the_callers_pages_move(path: Path) {
    let test = move || {
        for pid in [0, process::id() as c_int, thread_id()] {
            let memory = filled_on(2, 1500, Small);
            moves(path, 1500, || {
                assert_eq!(call(pid, &[2], &[1], true), Ok(0))
            });
            assert_on(&memory, 1);
            assert_eq!(zeroed(&memory), []);
        }
    };
    thread::spawn(test).join().unwrap();
}

fn another_processs_pages_move_in_every_size(path: Path) {
    let _pools = [1, 2].map(|node| Pool::new(node, 1));
    for kind in [Small, Thp, Hugetlb] {
        let make = || Holder::of(filled_on(2, 512, kind), |_| ());
        moves(path, 512, || {
            assert_eq!(agree(&[2], &[1], make), (Ok(0), vec![1; 512]))
        });
    }
}

fn numa_migrate_pages_is_redirected_too(path: Path) {
    let (holder, masks) = (plain(100), [[2], [1]].map(|node| NodeMask::of(&node)));
    let [from, to] = masks.each_ref().map(|mask| Bitmask {
        size: NodeMask::BITS - 1,
        words: mask.as_ptr(),
    });
    // SAFETY: The masks have as many bits as Linux can have nodes.
    let call = || unsafe { numa_migrate_pages(holder.child.pid(), &from, &to) }.into();
    moves(path, 100, || assert_eq!(tidily(call), Ok(0)));
    assert_eq!(holder.nodes(), [1; 100]);
}

/// Without the capability only the child's own few pages move, so each call is short.
fn old_nodes_map_to_new_ones_as_in_linux(path: Path) {
    let nodes = |set: u32| Vec::from_iter((0..5).filter(|node| (set >> node) & 1 == 1));
    let make = || Holder::of(spread(), |_| ());
    let test = || {
        assert_eq!(
            agree(&[0, 1, 2], &[1, 2, 3], make),
            (Ok(0), vec![1, 2, 3, 3])
        );
        assert_eq!(
            agree(&[0, 1, 2, 3], &[0, 3], make),
            (Ok(0), vec![0, 3, 0, 3])
        );
        // Node 4 doesn't exist.
        assert_eq!(agree(&[1, 4], &[2, 3], make), (Ok(0), vec![0, 2, 2, 3]));
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..25 {
            assert_eq!(
                agree(&nodes(rng.u32(..32)), &nodes(rng.u32(1..16)), make).0,
                Ok(0)
            );
        }
    };
    moves(path, 25, || as_nobody(test));
}

fn shared_pages_stay_without_the_capability_and_are_not_counted(_: Path) {
    let test = |node| {
        // The second is more than the library's first call takes.
        for shared in [10, 100] {
            let own = || Holder::of(filled_on(2, 10, Small), |_| ());
            let memory = filled_on(2, shared, Small);
            assert_eq!(agree(&[2], &[1], own), (Ok(0), vec![1; 10]));
            assert_on(&memory, node);
        }
    };
    test(1);
    as_nobody(|| test(2));
}

fn pinned_pages_are_counted(_: Path) {
    let pin = |memory: &mut Mapping| Pin::new(memory.pages()[2] as usize, 2 * PAGE_SIZE);
    let seen = agree(&[2, 3], &[1], || Holder::of(spread(), pin));
    assert_eq!(seen, (Ok(2), vec![0, 1, 2, 3]));
}

/// A range has one error for all of its pages.
fn shared_pages_hide_no_pinned_one(_: Path) {
    let memory = filled_on(2, 3, Small);
    for page in memory.pages() {
        Child::fork(|| {
            // The pin gives the child a copy of its own.
            let _pin = Pin::new(page as usize, PAGE_SIZE);
            become_nobody();
            assert_eq!(
                [false, true].map(|libnuma| call(0, &[2], &[1], libnuma)),
                [Ok(1); 2]
            );
        })
        .join();
    }
}

fn a_full_node_fails_the_call(_: Path) {
    let _full = fill_node();
    for libnuma in [false, true] {
        let holder = plain(TOO_MANY);
        assert_eq!(
            call(holder.child.pid(), &[2], &[FULL], libnuma),
            Err(ENOMEM)
        );
    }
}

fn its_cpuset_binds_only_a_caller_without_the_capability(_: Path) {
    let group = Cgroup::new("preload");
    group.allow_nodes(&[0, 1, 2]);
    let confined = || {
        Holder::of(filled_on(2, 4, Small), |_| {
            group.enter();
            become_nobody();
        })
    };
    assert_eq!(agree(&[2], &[3], confined), (Ok(0), vec![3; 4]));
    let holder = confined();
    as_nobody(|| {
        // In the second case, no page would go to the node outside.
        for (to, libnuma) in [
            (&[3][..], false),
            (&[3], true),
            (&[1, 3], false),
            (&[1, 3], true),
        ] {
            assert_eq!(call(holder.child.pid(), &[2], to, libnuma), Err(EPERM));
        }
        assert_eq!(holder.nodes(), [2; 4]);
        assert_eq!(call(holder.child.pid(), &[2], &[1], true), Ok(0));
    });
    assert_eq!(holder.nodes(), [1; 4]);
}

fn the_callers_cpuset_narrows_the_new_nodes(_: Path) {
    let group = Cgroup::new("preload");
    group.allow_nodes(&[0, 3]);
    for libnuma in [false, true] {
        let holder = plain(4);
        Child::fork(|| {
            group.enter();
            assert_eq!(call(holder.child.pid(), &[2], &[1], libnuma), Err(EINVAL));
            assert_eq!(call(holder.child.pid(), &[2], &[1, 3], libnuma), Ok(0));
        })
        .join();
        assert_eq!(holder.nodes(), [3; 4]);
    }
}

fn errors_are_the_real_ones(_: Path) {
    const KTHREADD: c_int = 2;
    let (holder, masks) = (plain(4), [[2], [1]].map(|node| NodeMask::of(&node)));
    let (pid, [from, to]) = (holder.child.pid(), masks.each_ref().map(NodeMask::as_ptr));
    let (bad, none) = (ptr::dangling(), ptr::null());
    let both = |pid, bits, masks| [false, true].map(|libnuma| raw_call(pid, bits, masks, libnuma));
    for (pid, bits, masks, answer) in [
        (c_int::MAX, 65, [from, to], Err(ESRCH)),
        (-1, 65, [from, to], Err(ESRCH)),
        (KTHREADD, 65, [from, to], Err(EINVAL)),
        (pid, 65, [bad, to], Err(EFAULT)),
        (pid, 65, [from, bad], Err(EFAULT)),
        (pid, 65, [from, none], Err(EINVAL)),
        (pid, 0, [from, to], Err(EINVAL)),
        (pid, 1 << 20, [from, to], Err(EINVAL)),
        (pid, 65, [none, to], Ok(0)),
        // The kernel reads one bit fewer, which leaves node 2 out.
        (pid, 3, [from, to], Ok(0)),
    ] {
        assert_eq!(
            both(pid, bits, masks),
            [answer; 2],
            "pid {pid}, {bits} bits"
        );
    }
    assert_eq!(agree(&[2], &[9], || plain(4)).0, Err(EINVAL));
    as_nobody(|| {
        for masks in [[from, to], [none, to], [to, to]] {
            assert_eq!(both(pid, 65, masks), [Err(EPERM); 2]);
        }
    });
    assert_eq!(holder.nodes(), [2; 4]);
}

fn a_filter_that_refuses_the_call_has_its_way(_: Path) {
    let memory = filled_on(2, 4, Small);
    let refuse = Refuse::Call(libc::SYS_migrate_pages);
    assert_eq!(
        filter::under(refuse, EDOM, || call(0, &[2], &[1], true)),
        Err(EDOM)
    );
    assert_on(&memory, 2);
}

/// Such an id gives no pidfd.
fn a_threads_id_names_its_process(_: Path) {
    let memory = filled_on(2, 4, Small);
    let test = || {
        let id = thread_id();
        thread::spawn(move || call(id, &[2], &[1], true))
            .join()
            .unwrap()
    };
    assert_eq!(thread::spawn(test).join().unwrap(), Ok(0));
    assert_on(&memory, 1);
}

fn no_free_descriptor_is_needed(_: Path) {
    let holder = plain(100);
    Child::fork(|| {
        fill_descriptor_table();
        assert_eq!(call(holder.child.pid(), &[2], &[1], true), Ok(0));
    })
    .join();
    assert_eq!(holder.nodes(), [1; 100]);
}

fn signals_cut_nothing_short(path: Path) {
    let memory = filled_on(2, LONG, Small);
    let work = || assert_eq!(under_signals(|| call(0, &[2], &[1], true)), Ok(0));
    let calls = moves(path, LONG, work);
    assert_on(&memory, 1);
    assert!(were_cut(&calls), "{calls:?}");
}

/// In a child, because the library remembers the refusal.
fn a_kernel_without_ranges_leaves_all_to_the_real_function(_: Path) {
    let test = || {
        filter::install(Refuse::Ranges, EINVAL);
        for _ in 0..3 {
            assert_eq!(agree(&[2], &[1], || plain(4)), (Ok(0), vec![1; 4]));
        }
    };
    moves(Path::Fallback, 0, || Child::fork(test).join());
}
