//! Under `LD_PRELOAD`, libnuma's functions answer as the `move_pages` system call does.

use crate::filter::{self, Refuse};
use crate::fixture::{drop_first_page, fill_node, filled, zeroed, FULL, TOO_MANY};
use crate::ring::{self, Ring};
use crate::{tests, trace, Test};
use libc::{
    c_int, c_long, c_ulong, c_void, EACCES, EFAULT, EINVAL, ENODEV, ENOENT, ENOMEM, EPERM, ESRCH,
};
use move_pages2::{raw, Path, PAGE_SIZE};
use move_pages2_numa::PageKind::{self, Hugetlb, Small, Thp};
use move_pages2_numa::{locate, Mapping};
use move_pages2_test_support::process::{become_nobody, thread_id, Child};
use move_pages2_test_support::{cgroup::Cgroup, hugetlb::Pool, pin::Pin};
use move_pages2_userspace_tests::{move_pages, numa_move_pages};
use std::{env, io, mem, process, ptr, thread};

pub const TESTS: &[Test] = tests![
    pages_move,
    the_callers_own_ids_are_redirected,
    absent_and_unmapped_pages_are_not_counted,
    shared_pages_are_not_counted,
    pinned_pages_are_counted,
    one_pinned_page_of_many_counts_once,
    pages_on_no_lru_are_not_counted,
    more_failures_than_the_librarys_arrays_hold_are_translated,
    a_hugetlb_page_with_two_targets_ends_on_the_last,
    a_thp_with_two_targets_reports_each_target,
    a_bad_node_fails_the_call_there,
    a_node_outside_the_cpuset_fails_the_call_there,
    a_full_node_fails_the_call,
    bad_arrays_fail_the_call,
    a_bad_status_fails_a_long_call_where_move_pages_does,
    the_statuses_may_replace_the_nodes,
    a_filter_that_refuses_move_pages_has_its_way,
    bad_flags_and_pids_fail_the_call,
    move_all_takes_the_capability,
    one_page_of_another_process_goes_to_the_real_function,
    queries_and_empty_calls_go_to_the_real_function,
    a_lookup_in_libnumas_own_handle_is_not_redirected,
];

/// For the modes that wait less than `move_pages` does.
pub const COUNT_TESTS: &[Test] = tests![pinned_pages_are_counted, pages_on_no_lru_are_not_counted];

pub const SETTINGS_TESTS: &[Test] = tests![the_environment_sets_mode_and_batch];

const MOVE_ALL: c_int = 1 << 2;
/// In a status that no call wrote, and in `errno` before each call.
const UNTOUCHED: c_int = 777;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Function {
    SystemCall,
    MovePages,
    NumaMovePages,
}

/// A call's arguments, which a test may spoil.
struct Call {
    pid: c_int,
    count: c_ulong,
    pages: *const *mut c_void,
    nodes: *const c_int,
    status: *mut c_int,
    flags: c_int,
}

impl Call {
    fn make(&self, function: Function) -> Result<c_long, c_int> {
        let &Self {
            pid,
            count,
            pages,
            nodes,
            status,
            flags,
        } = self;
        // SAFETY: `errno` is this thread's, and `status` is either big enough or not writable.
        let result = unsafe {
            *libc::__errno_location() = UNTOUCHED;
            match function {
                Function::SystemCall => raw::move_pages(pid, count, pages, nodes, status, flags),
                Function::MovePages => move_pages(pid, count, pages, nodes, status, flags),
                Function::NumaMovePages => {
                    numa_move_pages(pid, count, pages, nodes, status, flags).into()
                }
            }
        };
        match (result, io::Error::last_os_error().raw_os_error().unwrap()) {
            (-1, errno) => Err(errno),
            (_, UNTOUCHED) => Ok(result),
            (_, errno) => panic!("success changed errno to {errno}"),
        }
    }
}

struct Seen {
    result: Result<c_long, c_int>,
    status: Vec<c_int>,
    located: Vec<c_int>,
    calls: Vec<trace::Call>,
}

/// Asks for new pages on node 0 to go to `nodes`. What `prepare` returns lives through the call.
fn run<T>(
    function: Function,
    nodes: &[c_int],
    prepare: &impl Fn(&mut Call, &Mapping) -> T,
) -> Seen {
    run_on(Small, function, nodes, prepare)
}

fn run_on<T>(
    kind: PageKind,
    function: Function,
    nodes: &[c_int],
    prepare: &impl Fn(&mut Call, &Mapping) -> T,
) -> Seen {
    let memory = filled(nodes.len(), kind);
    let (pages, mut status) = (memory.pages(), vec![UNTOUCHED; nodes.len()]);
    let mut call = Call {
        pid: 0,
        count: nodes.len() as _,
        pages: pages.as_ptr(),
        nodes: nodes.as_ptr(),
        status: status.as_mut_ptr(),
        flags: raw::MPOL_MF_MOVE,
    };
    let _prepared = prepare(&mut call, &memory);
    let (result, calls) = trace::record(|| call.make(function));
    let located = memory.nodes().unwrap();
    assert!(zeroed(&memory).into_iter().all(|page| located[page] < 0));
    Seen {
        result,
        status,
        located,
        calls,
    }
}

/// Both functions give `result` as the system call does, through the call that `path` names.
#[track_caller]
fn agree<T>(
    path: Path,
    nodes: &[c_int],
    result: Result<c_long, c_int>,
    prepare: impl Fn(&mut Call, &Mapping) -> T,
) -> Seen {
    let real = run(Function::SystemCall, nodes, &prepare);
    assert_eq!(real.result, result);
    for function in [Function::MovePages, Function::NumaMovePages] {
        let seen = run(function, nodes, &prepare);
        assert_eq!(seen.result, result, "{function:?}");
        assert_eq!(
            seen.calls.len(),
            usize::from(path == Path::MovePages2),
            "{function:?}"
        );
        // Where `move_pages` gives up, `move_pages2` goes on and writes the other statuses too.
        if result == Ok(0) || path == Path::Fallback && result != Err(ENOMEM) {
            assert_eq!((&seen.status, &seen.located), (&real.status, &real.located));
        }
    }
    real
}

fn pages_move(path: Path) {
    for flags in [0, raw::MPOL_MF_MOVE] {
        let real = agree(path, &[1, 2, 0, 3], Ok(0), |call, _| call.flags = flags);
        assert_eq!(real.located, [1, 2, 0, 3]);
    }
}

fn the_callers_own_ids_are_redirected(path: Path) {
    let test = move || {
        for pid in [process::id() as c_int, thread_id()] {
            assert_eq!(
                agree(path, &[1], Ok(0), |call, _| call.pid = pid).located,
                [1]
            );
        }
    };
    thread::spawn(test).join().unwrap();
}

fn absent_and_unmapped_pages_are_not_counted(path: Path) {
    let real = agree(path, &[1; 3], Ok(0), |call, memory| {
        let mut pages = memory.pages();
        drop_first_page(memory);
        pages[1] = ptr::null_mut();
        call.pages = pages.as_ptr();
        pages
    });
    // Linux 6.8 gives EFAULT for an untouched page, in a query too.
    assert!([-ENOENT, -EFAULT].contains(&real.located[0]));
    assert_eq!(real.status, [real.located[0], -EFAULT, 1]);
}

fn shared_pages_are_not_counted(path: Path) {
    assert_eq!(
        agree(path, &[1], Ok(0), |_, _| Child::idle()).status,
        [-EACCES]
    );
}

fn pinned_pages_are_counted(path: Path) {
    agree(path, &[1; 4], Ok(2), |_, memory| {
        Pin::new(memory.pages()[1] as usize, 2 * PAGE_SIZE)
    });
}

fn one_pinned_page_of_many_counts_once(path: Path) {
    agree(path, &[1; 100], Ok(1), |_, memory| {
        Pin::new(memory.pages()[10] as usize, PAGE_SIZE)
    });
}

fn pages_on_no_lru_are_not_counted(path: Path) {
    let rings = [Ring::perf(), Ring::io_uring()];
    for page in [rings[0].page(), rings[1].page(), ring::vdso()] {
        let target = if locate(&[page]).unwrap() == [2] {
            3
        } else {
            2
        };
        for flags in [raw::MPOL_MF_MOVE, MOVE_ALL] {
            let real = agree(path, &[target; 3], Ok(0), |call, memory| {
                let mut pages = memory.pages();
                pages[1] = page;
                (call.pages, call.flags) = (pages.as_ptr(), flags);
                pages
            });
            // Later kernels map the perf ring by frame number, and other processes map the vDSO.
            let errors = match page == ring::vdso() && flags != MOVE_ALL {
                true => [libc::EBUSY, EACCES],
                false => [libc::EBUSY, EFAULT],
            };
            let due = errors.map(|errno| vec![target, -errno, target]);
            assert!(due.contains(&real.status), "{:?}", real.status);
        }
    }
}

/// Those arrays have 8,192 entries.
fn more_failures_than_the_librarys_arrays_hold_are_translated(path: Path) {
    const COUNT: usize = 8200;
    let untouched = Mapping::new(PAGE_SIZE, Small).unwrap();
    let ring = Ring::io_uring();
    for page in [untouched.start().cast(), ring.page()] {
        let real = agree(path, &[2; COUNT], Ok(0), |call, memory| {
            let mut pages = vec![page; COUNT];
            pages[COUNT - 2] = memory.start().cast();
            call.pages = pages.as_ptr();
            pages
        });
        assert!(real.status[COUNT - 2] == 2 && real.status[COUNT - 1] < 0);
    }
}

/// Addresses in fours to nodes 1 and 2. `move_pages` calls the second one busy.
fn in_fours(kind: PageKind, function: Function) -> Seen {
    let nodes = [1, 1, 1, 1, 2, 2, 2, 2].repeat(64);
    let seen = run_on(kind, function, &nodes, &|call, _| call.count = 16);
    assert_eq!(seen.result, Ok(0), "{function:?}");
    for (&status, &node) in seen.status[..16].iter().zip(&nodes) {
        assert!([node, -libc::EBUSY].contains(&status), "{status}");
    }
    seen
}

fn a_hugetlb_page_with_two_targets_ends_on_the_last(_: Path) {
    let _pools = [0, 1, 2].map(|node| Pool::new(node, 1));
    let [real, seen] = [Function::SystemCall, Function::MovePages].map(|f| in_fours(Hugetlb, f));
    assert_eq!(real.located, [2; 512]);
    assert_eq!((seen.status, seen.located), (real.status, real.located));
}

fn a_thp_with_two_targets_reports_each_target(path: Path) {
    let [real, seen] = [Function::SystemCall, Function::MovePages].map(|f| in_fours(Thp, f));
    match path {
        Path::MovePages2 => assert_eq!(seen.status[..16], seen.located[..16]),
        Path::Fallback => assert_eq!((seen.status, seen.located), (real.status, real.located)),
    }
}

fn a_bad_status_fails_a_long_call_where_move_pages_does(_: Path) {
    let read_only = Mapping::new(9 * PAGE_SIZE, Small).unwrap();
    // SAFETY: The range is the mapping's own, and nothing writes to it.
    let result =
        unsafe { libc::mprotect(read_only.start().cast(), read_only.len(), libc::PROT_READ) };
    assert_eq!(result, 0);
    // Room for 5,120 statuses, and then the mapping's inaccessible margin.
    let short = Mapping::new(5 * PAGE_SIZE, Small).unwrap();
    for status in [ptr::null_mut(), read_only.start(), short.start()] {
        let real = agree(Path::Fallback, &[1; 9000], Err(EFAULT), |call, _| {
            call.status = status.cast()
        });
        assert_eq!(real.located, [1; 9000]);
    }
}

fn the_statuses_may_replace_the_nodes(_: Path) {
    let real = agree(Path::Fallback, &[1, 2], Ok(0), |call, _| {
        let mut both = vec![1, 2];
        call.status = both.as_mut_ptr();
        call.nodes = call.status;
        both
    });
    assert_eq!(real.located, [1, 2]);
}

fn a_filter_that_refuses_move_pages_has_its_way(path: Path) {
    let _strict = filter::strict(path);
    let memory = filled(2, Small);
    for refuse in [Refuse::All, Refuse::Count(2)] {
        for function in [Function::MovePages, Function::NumaMovePages] {
            let (result, status) = filter::under(refuse, libc::EDOM, || {
                let (pages, mut status) = (memory.pages(), [UNTOUCHED; 2]);
                let call = Call {
                    pid: 0,
                    count: 2,
                    pages: pages.as_ptr(),
                    nodes: [1, 1].as_ptr(),
                    status: status.as_mut_ptr(),
                    flags: raw::MPOL_MF_MOVE,
                };
                (call.make(function), status)
            });
            assert_eq!((result, status), (Err(libc::EDOM), [UNTOUCHED; 2]));
            assert_eq!(memory.nodes().unwrap(), [0, 0]);
        }
    }
    filter::under(Refuse::Count(77), libc::EDOM, || {
        agree(path, &[1], Ok(0), |_, _| ());
    });
}

fn a_bad_node_fails_the_call_there(_: Path) {
    for bad in [-1, 4, 1024, c_int::MAX] {
        let real = agree(Path::Fallback, &[1, bad, 1], Err(ENODEV), |_, _| ());
        assert_eq!(real.status, [1, UNTOUCHED, UNTOUCHED]);
    }
}

fn a_node_outside_the_cpuset_fails_the_call_there(path: Path) {
    let group = Cgroup::new("preload");
    group.allow_nodes(&[0, 1]);
    Child::fork(|| {
        agree(path, &[2], Ok(0), |_, _| ());
        group.enter();
        assert_eq!(
            agree(Path::Fallback, &[1, 2, 1], Err(EACCES), |_, _| ()).located,
            [1, 0, 0]
        );
    })
    .join();
}

fn a_full_node_fails_the_call(path: Path) {
    agree(path, &[FULL as c_int; TOO_MANY], Err(ENOMEM), |_, _| {
        fill_node()
    });
}

fn bad_arrays_fail_the_call(_: Path) {
    let (real, fault) = (Path::Fallback, Err(EFAULT));
    agree(real, &[1], fault, |call, _| call.pages = ptr::null());
    agree(real, &[1], fault, |call, _| call.nodes = 8 as _);
    agree(real, &[1], fault, |call, _| call.status = ptr::null_mut());
    // One readable node, and then the mapping's inaccessible margin.
    let mut array = Mapping::new(PAGE_SIZE, Small).unwrap();
    array[PAGE_SIZE - 4] = 1;
    let seen = agree(real, &[1, 1], fault, |call, _| {
        call.nodes = array[PAGE_SIZE - 4..].as_ptr().cast()
    });
    assert_eq!(seen.located, [1, 0]);
}

fn bad_flags_and_pids_fail_the_call(_: Path) {
    for flags in [1, 8, raw::MPOL_MF_MOVE | 1, -1] {
        agree(Path::Fallback, &[1], Err(EINVAL), |call, _| {
            call.flags = flags
        });
    }
    for pid in [-1, c_int::MAX] {
        agree(Path::Fallback, &[1], Err(ESRCH), |call, _| call.pid = pid);
    }
}

fn move_all_takes_the_capability(path: Path) {
    let shared = |call: &mut Call, _: &Mapping| {
        call.flags = MOVE_ALL;
        Child::idle()
    };
    assert_eq!(agree(path, &[1], Ok(0), shared).located, [1]);
    Child::fork(|| {
        become_nobody();
        let (page, mut status) = (ptr::null_mut(), UNTOUCHED);
        let call = Call {
            pid: 0,
            count: 1,
            pages: &page,
            nodes: &1,
            status: &mut status,
            flags: MOVE_ALL,
        };
        assert_eq!(call.make(Function::MovePages), Err(EPERM));
    })
    .join();
}

fn one_page_of_another_process_goes_to_the_real_function(_: Path) {
    let real = agree(Path::Fallback, &[1], Ok(0), |call, memory| {
        let child = Child::idle();
        call.pid = child.pid();
        // That leaves the child as the page's only user.
        drop_first_page(memory);
        child
    });
    assert_eq!(real.status, [1]);
}

fn queries_and_empty_calls_go_to_the_real_function(_: Path) {
    assert_eq!(
        agree(Path::Fallback, &[1], Ok(0), |call, _| call.nodes =
            ptr::null())
        .status,
        [0]
    );
    assert_eq!(
        agree(Path::Fallback, &[1], Ok(0), |call, _| call.count = 0).located,
        [0]
    );
}

/// Python's `ctypes.CDLL("libnuma.so.1")` looks there, and `ctypes.CDLL(None)` in the program's.
fn a_lookup_in_libnumas_own_handle_is_not_redirected(path: Path) {
    type MovePages =
        unsafe extern "C" fn(c_int, c_ulong, &*mut u8, &c_int, &mut c_int, c_int) -> c_long;
    for (name, is_redirected) in [
        (c"libnuma.so.1".as_ptr(), false),
        (ptr::null(), path == Path::MovePages2),
    ] {
        let (memory, mut status) = (filled(1, Small), UNTOUCHED);
        // SAFETY: The library is loaded already, that is the function's type, and each array has
        // one entry.
        let (result, calls) = trace::record(|| unsafe {
            let symbol = libc::dlsym(libc::dlopen(name, libc::RTLD_NOW), c"move_pages".as_ptr());
            let function = mem::transmute::<*mut c_void, Option<MovePages>>(symbol).unwrap();
            function(0, 1, &memory.start(), &1, &mut status, raw::MPOL_MF_MOVE)
        });
        assert_eq!((result, memory.nodes().unwrap()), (0, vec![1]));
        assert_eq!(calls.len(), usize::from(is_redirected));
    }
}

/// The suite states the numbers that its settings stand for in `EXPECT`.
fn the_environment_sets_mode_and_batch(path: Path) {
    let seen = run(Function::MovePages, &[1], &|_, _| ());
    let settings = seen
        .calls
        .iter()
        .map(|call| format!("{} {}", call.mode, call.batch));
    let expected = env::var("EXPECT").ok();
    assert_eq!(expected.is_some(), path == Path::MovePages2);
    assert_eq!(
        (Vec::from_iter(settings), seen.located),
        (Vec::from_iter(expected), vec![1])
    );
}
