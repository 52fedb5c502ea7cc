//! The crate's ranges in another process, through the call and through the fallback.

use crate::filter::{self, Refuse};
use crate::fixture::{assert_on, filled};
use crate::holder::Holder;
use crate::mover::MOVER;
use crate::ranges::{counts, finish};
use crate::{tests, Test};
use libc::{EBADF, EINVAL, ENOTTY, EPERM, ESRCH};
use move_pages2::RangeError::NodeNotAllowed;
use move_pages2::{Flags, Mover, Path, Process, Range, PAGE_SIZE};
use move_pages2_numa::PageKind::{Small, Thp};
use move_pages2_numa::{locate_in, Layout, Mapping, Tenant};
use move_pages2_test_support::process::{become_nobody, Child};
use move_pages2_test_support::{cgroup::Cgroup, knob, succeed, wait_until};
use std::{fs::File, io::ErrorKind, os::unix::process::CommandExt, process::Command};

pub const TESTS: &[Test] = tests![
    a_whole_address_space_moves_in_steps,
    a_sparse_tebibyte_of_another_process_moves,
    a_pidfd_of_the_caller_is_the_caller,
    what_is_no_process_is_refused,
    another_user_is_refused,
    both_cpusets_hold,
    a_reused_pid_is_not_taken_for_the_process,
    an_exec_in_mid_call_ends_it,
    a_pid_namespace_has_its_own_numbers,
];

/// The fallback where it can't use `PAGEMAP_SCAN`, as before Linux 6.7.
pub const WITHOUT_SCAN_TESTS: &[Test] = tests![
    sparse_memory_is_found_without_the_scan,
    an_undumpable_caller_finds_its_pages,
    without_proc_ranges_are_unsupported,
];

fn open(pid: libc::pid_t) -> Process {
    Process::open(pid as u32).unwrap()
}

/// A child with pages on node 0, and a range that sends them to node 2.
fn holder(pages: usize) -> (Holder, Process, Range) {
    let memory = filled(pages, Small);
    let range = Range::of(&memory, 2);
    let holder = Holder::of(memory, |_| ());
    let process = open(holder.child.pid());
    (holder, process, range)
}

fn errno(mover: Mover, process: &Process) -> Option<i32> {
    let result = mover.finish_ranges(process, &mut [Range::all(2)]);
    result.unwrap_err().raw_os_error()
}

/// Node 3 has no CPU, so only the tenant's pages are there.
fn a_whole_address_space_moves_in_steps(path: Path) {
    for kind in [Small, Thp] {
        let layout = Layout {
            kind,
            pages: 1536,
            runs: None,
        };
        let tenant = Tenant::in_child(layout, 3, None).unwrap();
        let (process, all) = (open(tenant.pid()), Range::all(2).only_from(3));
        assert_eq!(process.pid().unwrap(), tenant.pid() as u32);
        let mut range = [all.dry_run()];
        finish(path, MOVER, &process, &mut range);
        assert_eq!(counts(&range[0]), [1536, 0, 0]);
        range = [all];
        for due in [512, 1024] {
            let progress = MOVER.resume_ranges(&process, &mut range, Some(512));
            assert!(!progress.unwrap().finished);
            assert_eq!(
                (counts(&range[0]), tenant.count_on(2).unwrap()),
                ([due, 0, 0], due)
            );
        }
        finish(path, MOVER, &process, &mut range);
        assert_eq!(
            (counts(&range[0]), tenant.count_on(2).unwrap()),
            ([1536, 0, 0], 1536)
        );
        tenant.check().unwrap();
    }
}

fn a_sparse_tebibyte_of_another_process_moves(path: Path) {
    let layout = Layout {
        kind: Small,
        pages: 900,
        runs: Some(3),
    };
    let tenant = Tenant::in_child(layout, 3, None).unwrap();
    let mut range = [Range::all(2).only_from(3)];
    finish(path, MOVER, &open(tenant.pid()), &mut range);
    assert_eq!(
        (counts(&range[0]), tenant.count_on(2).unwrap()),
        ([900, 0, 0], 900)
    );
}

fn a_pidfd_of_the_caller_is_the_caller(path: Path) {
    let (memory, pid) = (Mapping::new(PAGE_SIZE, Small).unwrap(), std::process::id());
    assert_eq!(Process::caller().pid().unwrap(), pid);
    let (mover, process) = (MOVER.flags(Flags::POPULATE), Process::open(pid).unwrap());
    finish(path, mover, &process, &mut [Range::of(&memory, 2)]);
    assert_on(&memory, 2);
    assert_eq!(errno(mover, &holder(1).1), Some(EINVAL));
}

fn what_is_no_process_is_refused(_: Path) {
    for pid in [1 << 30, u32::MAX] {
        assert_eq!(Process::open(pid).unwrap_err().raw_os_error(), Some(ESRCH));
    }
    for file in ["/dev/null", "/proc/self"] {
        let process = Process::from_pidfd(File::open(file).unwrap().into());
        assert_eq!(errno(MOVER, &process), Some(EBADF));
    }
    assert_eq!(knob::read("/proc/2/comm"), "kthreadd");
    assert_eq!(errno(MOVER, &open(2)), Some(EINVAL));

    let (holder, process, _) = holder(1);
    holder.child.signal(libc::SIGKILL);
    let stat = format!("/proc/{}/stat", holder.child.pid());
    wait_until("it is a zombie", || knob::read(&stat).contains(") Z "));
    assert_eq!(errno(MOVER, &process), Some(ESRCH));
}

fn another_user_is_refused(path: Path) {
    let (roots, process, _) = holder(4);
    let as_nobody = || {
        become_nobody();
        assert_eq!(errno(MOVER, &process), Some(EPERM));
        let (own, process, range) = holder(4);
        finish(path, MOVER, &process, &mut [range]);
        assert_eq!(own.nodes(), [2; 4]);
    };
    Child::fork(as_nobody).join();
    assert_eq!(roots.nodes(), [0; 4]);
}

fn both_cpusets_hold(path: Path) {
    let (theirs, ours) = (Cgroup::new("target"), Cgroup::new("mover"));
    theirs.allow_nodes(&[0, 1, 2]);
    ours.allow_nodes(&[0, 1, 3]);
    let (holder, process, range) = holder(4);
    theirs.set("cgroup.procs", holder.child.pid());
    let confined = || {
        ours.enter();
        let mut ranges = [1, 2, 3].map(|to| Range { to, ..range });
        finish(path, MOVER, &process, &mut ranges);
        let due = [None, Some(NodeNotAllowed), Some(NodeNotAllowed)];
        assert_eq!(ranges.map(|range| range.failure()), due);
    };
    Child::fork(confined).join();
    assert_eq!(holder.nodes(), [1; 4]);
}

fn a_reused_pid_is_not_taken_for_the_process(_: Path) {
    let (first, process, _) = holder(4);
    let pid = first.child.pid();
    drop(first);
    // A kernel thread may take the number first, and keep it for a while.
    let mut second = None;
    wait_until("the pid is used again", || {
        knob::write("/proc/sys/kernel/ns_last_pid", pid - 1);
        second.insert(holder(4).0).child.pid() == pid
    });
    assert_eq!(errno(MOVER, &process), Some(ESRCH));
    assert_eq!(process.pid().unwrap_err().raw_os_error(), Some(ESRCH));
    assert_eq!(second.unwrap().nodes(), [0; 4]);
}

/// The child calls `exec` when it sees its pages move. The ranges would keep a call busy for long
/// after that, and the last would take the new program to node 3.
fn an_exec_in_mid_call_ends_it(_: Path) {
    let memory = filled(1024, Small);
    let (first, range) = (memory.start().cast(), Range::of(&memory, 2));
    let child = Child::fork(|| {
        wait_until("a page moves", || locate_in(0, &[first]).unwrap()[0] > 0);
        panic!("{}", Command::new("sleep").arg("1000").exec());
    });
    drop(memory);
    let to_and_fro = (0..4000).map(|turn| Range {
        to: 1 + turn % 2,
        ..range
    });
    let mut ranges = Vec::from_iter(to_and_fro.chain([Range::all(3)]));
    let result = MOVER.move_ranges(&open(child.pid()), &mut ranges, None);
    assert_eq!(result.unwrap_err().raw_os_error(), Some(ESRCH));
    let file = |name| knob::read(format!("/proc/{}/{name}", child.pid()));
    wait_until("the new program runs", || file("comm") == "sleep");
    let maps = file("numa_maps");
    let mut private = maps.lines().filter(|line| !line.contains("file="));
    assert!(private.all(|line| !line.contains(" N3=")), "{maps}");
}

/// `/proc` stays that of the outer namespace.
fn a_pid_namespace_has_its_own_numbers(path: Path) {
    let (outer, outside, _) = holder(4);
    let inside = || {
        assert_eq!(errno(MOVER, &outside), Some(EPERM));
        let (inner, process, range) = holder(4);
        finish(path, MOVER, &process, &mut [range]);
        assert_eq!(inner.nodes(), [2; 4]);
    };
    let unshared = || {
        // SAFETY: The call touches no memory.
        succeed("unshare", unsafe { libc::unshare(libc::CLONE_NEWPID) });
        Child::fork(inside).join();
    };
    Child::fork(unshared).join();
    assert_eq!(outer.nodes(), [0; 4]);
}

/// A few pages on node 3, far apart in 8 GiB, and 64 TiB without a page.
fn sparse() -> ([Mapping; 2], Vec<*mut libc::c_void>) {
    let mut memory = Mapping::vast(8 << 30, Small).unwrap();
    memory.prefer(3).unwrap();
    let offsets =
        [0, 511, 512, 513, 1 << 17, 1_000_003, (1 << 21) - 1].map(|page| page * PAGE_SIZE);
    offsets.iter().for_each(|&offset| memory[offset] = 1);
    let pages = offsets.map(|offset| memory.start().wrapping_add(offset).cast());
    (
        [memory, Mapping::vast(64 << 40, Small).unwrap()],
        pages.into(),
    )
}

/// One page at a time, so that each is a place at which to go on.
fn moves_sparse(process: &Process, pid: libc::pid_t, pages: &[*mut libc::c_void]) {
    let mut range = [Range::all(2).only_from(3)];
    while !MOVER
        .resume_ranges(process, &mut range, Some(1))
        .unwrap()
        .finished
    {}
    assert_eq!(counts(&range[0]), [pages.len(), 0, 0]);
    assert_eq!(locate_in(pid, pages).unwrap(), vec![2; pages.len()]);
}

fn sparse_memory_is_found_without_the_scan(_: Path) {
    let work = || {
        filter::install(Refuse::Call(libc::SYS_ioctl), ENOTTY);
        let (memory, pages) = sparse();
        moves_sparse(&Process::caller(), 0, &pages);
        drop(memory);
        let (memory, pages) = sparse();
        let child = Child::idle();
        drop(memory);
        moves_sparse(&open(child.pid()), child.pid(), &pages);
    };
    Child::fork(work).join();
}

fn an_undumpable_caller_finds_its_pages(_: Path) {
    let work = || {
        become_nobody();
        // SAFETY: The request touches no memory.
        succeed("prctl", unsafe { libc::prctl(libc::PR_SET_DUMPABLE, 0) });
        assert!(File::open("/proc/self/pagemap").is_err());
        let (_memory, pages) = sparse();
        moves_sparse(&Process::caller(), 0, &pages);

        // SAFETY: The request touches no memory.
        succeed("prctl", unsafe {
            libc::prctl(libc::PR_SET_NO_NEW_PRIVS, 1usize, 0usize, 0usize, 0usize)
        });
        filter::install(Refuse::Call(libc::SYS_mincore), EPERM);
        let memory = filled(1500, Small);
        let mut range = [Range::of(&memory, 2)];
        finish(Path::Fallback, MOVER, &Process::caller(), &mut range);
        assert_eq!(counts(&range[0]), [1500, 0, 0]);
        assert_on(&memory, 2);
    };
    Child::fork(work).join();
}

fn without_proc_ranges_are_unsupported(_: Path) {
    let work = || {
        std::os::unix::fs::chroot("/sys").unwrap();
        let result = MOVER.finish_ranges(&Process::caller(), &mut [Range::all(2)]);
        assert_eq!(result.unwrap_err().kind(), ErrorKind::Unsupported);
    };
    Child::fork(work).join();
}
