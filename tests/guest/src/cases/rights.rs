// SPDX-License-Identifier: MIT OR Apache-2.0
//! `SHARED`: who may move a page that is mapped more than once.

use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::os::unix::fs::PermissionsExt;

use libc::{EACCES, MAP_HUGETLB, MAP_PRIVATE, MAP_SHARED, PROT_READ};
use support::call::{locations, ALL_MODES, SHARED, SYNC};
use support::cgroup::Cgroup;
use support::disk::{Ext4, DISK};
use support::process::Child;
use support::{memfd, succeed, PAGE};

use super::arrays::{interrupted, stretched};
use super::permissions::with_merged_pages;
use crate::rig::arrays::Array;
use crate::rig::check::{assert_report, expect, expect_all, expect_moved};
use crate::rig::folios::{cut_at, send};
use crate::rig::region::{tmpfs_file, Kind, Region, READ_WRITE};
use crate::rig::sharer::Sharer;
use crate::rig::users::{as_nobody, enter_user_namespace, use_capabilities, SYS_NICE};
use crate::rig::{hugetlb_pools, FAR, HOME, NEAR, PEER, ROUND, SUBPAGES};

tests!(Core: [
    anyone_may_move_a_pool_of_each_kind,
    memfd_mapped_twice_by_the_caller,
    read_only_and_private_mappings_are_refused,
    another_users_file_is_refused,
    file_on_disk_is_refused,
    library_text_is_refused,
    copy_on_write_pages_are_refused,
    merged_pages_are_refused,
    write_sealed_memfd_is_refused,
    immutable_file_is_refused,
    capability_in_a_user_namespace_is_not_enough,
    capability_alone_is_enough,
    each_entry_is_judged_by_its_own_mapping,
    split_goes_through_the_mapping_with_the_right,
    mapping_changed_in_mid_call,
    cpuset_still_holds,
    cgroup_at_its_limit_stops_no_move,
]);

const STOPS: [i32; 4] = [NEAR, PEER, FAR, HOME];

fn filled(region: Region) -> Region {
    region.fill();
    region
}

fn view(file: &File, pages: usize, access: i32, flags: i32) -> Region {
    let region = Region::map_near(0, pages, access, flags, Some(file));
    region.touch();
    region
}

#[track_caller]
fn expect_refused(pages: &[usize]) {
    for mode in ALL_MODES {
        expect_all(pages, FAR, mode | SHARED, -EACCES);
    }
}

/// Mode 3 must copy too.
#[track_caller]
fn expect_granted(pages: &[usize], mut after_each_move: impl FnMut()) {
    expect_all(pages, FAR, SYNC, -EACCES);
    for (mode, node) in ALL_MODES.into_iter().zip(STOPS) {
        expect_moved(pages, node, mode | SHARED);
        after_each_move();
    }
}

/// Root must get past what stops nobody, or the refusal might have another cause.
#[track_caller]
fn expect_only_root_may(region: &Region) {
    let contents = region.contents();
    as_nobody(|| {
        region.touch();
        expect_refused(&region.pages());
    });
    let _sharer = Sharer::start(|| region.touch(), || ());
    expect_granted(&region.pages(), || assert_eq!(region.contents(), contents));
}

fn anyone_may_move_a_pool_of_each_kind() {
    let _pools = hugetlb_pools(3);
    let huge_memfd = memfd::create(SUBPAGES * PAGE, libc::MFD_HUGETLB);
    let pools = [
        filled(Region::map(70, MAP_SHARED, None)),
        Region::of(Kind::Tmpfs, 70),
        Region::of(Kind::HugeTmpfs, 1),
        filled(Region::system_v(70, 0)),
        filled(Region::map(SUBPAGES, MAP_SHARED | MAP_HUGETLB, None)),
        filled(Region::map(SUBPAGES, MAP_SHARED, Some(&huge_memfd))),
        filled(Region::system_v(SUBPAGES, libc::SHM_HUGETLB)),
    ];
    for pool in pools {
        let sharer = Sharer::of(&pool);
        as_nobody(|| {
            pool.touch();
            expect_granted(&pool.pages(), || pool.assert_intact());
        });
        pool.assert_intact();
        sharer.finish();
    }
}

fn memfd_mapped_twice_by_the_caller() {
    as_nobody(|| {
        let file = tmpfs_file(40 * PAGE);
        let first = filled(Region::map(40, MAP_SHARED, Some(&file)));
        let second = view(&file, 40, READ_WRITE, MAP_SHARED);
        expect_granted(&first.pages(), || {
            assert_eq!(locations(&second.pages()), locations(&first.pages()));
            second.write(0, second.read::<u64>(0));
            first.assert_intact();
        });
    });
}

fn read_only_and_private_mappings_are_refused() {
    let file = tmpfs_file(8 * PAGE);
    let _owner = filled(Region::map(8, MAP_SHARED, Some(&file)));
    for (access, flags) in [
        (PROT_READ, MAP_SHARED),
        (PROT_READ, MAP_PRIVATE),
        (READ_WRITE, MAP_PRIVATE),
    ] {
        expect_only_root_may(&view(&file, 8, access, flags));
    }
}

fn another_users_file_is_refused() {
    const PATH: &str = "/dev/shm/move-pages2-rights";
    fs::create_dir_all("/dev/shm").unwrap();
    let file = File::options()
        .read(true)
        .write(true)
        .create(true)
        .truncate(true)
        .open(PATH)
        .unwrap();
    file.set_len(8 * PAGE as u64).unwrap();
    file.set_permissions(fs::Permissions::from_mode(0o644))
        .unwrap();
    let owner = filled(Region::map(8, MAP_SHARED, Some(&file)));
    as_nobody(|| {
        let region = view(&File::open(PATH).unwrap(), 8, PROT_READ, MAP_SHARED);
        assert_eq!(region.on_range(libc::SYS_mprotect, 0..8, READ_WRITE), -1);
        expect_refused(&region.pages());
    });
    fs::remove_file(PATH).unwrap();
    owner.assert_on(HOME);
}

fn file_on_disk_is_refused() {
    let disk = Ext4::on(DISK, 16);
    let file = disk.create("pool", 8 * PAGE);
    expect_only_root_may(&filled(Region::map(8, MAP_SHARED, Some(&file))));
}

fn library_text_is_refused() {
    let text = libc::getpid as *const () as usize;
    // SAFETY: the text is mapped for reading.
    let touch = || _ = unsafe { (text as *const u8).read_volatile() };
    touch();
    as_nobody(|| {
        touch();
        let elsewhere = if locations(&[text]) == [FAR] {
            NEAR
        } else {
            FAR
        };
        expect_all(&[text], elsewhere, SYNC | SHARED, -EACCES);
    });
}

fn copy_on_write_pages_are_refused() {
    let _pools = hugetlb_pools(2);
    for (kind, folios) in [(Kind::Small, 40), (Kind::Thp, 1), (Kind::Hugetlb, 1)] {
        let region = Region::of(kind, folios);
        let sharer = Sharer::of(&region);
        expect_only_root_may(&region);
        region.write(0, 0u64);
        sharer.finish();
    }
}

fn merged_pages_are_refused() {
    with_merged_pages(expect_only_root_may);
}

/// `F_SEAL_WRITE` leaves no writable mapping. `F_SEAL_FUTURE_WRITE` does, but forbids holes.
fn write_sealed_memfd_is_refused() {
    let _pools = hugetlb_pools(1);
    for kind in [0, libc::MFD_HUGETLB] {
        let file = memfd::create(SUBPAGES * PAGE, libc::MFD_ALLOW_SEALING | kind);
        let region = filled(Region::map(SUBPAGES, MAP_SHARED, Some(&file)));
        let seal = |seals: i32| {
            // SAFETY: the request touches no memory.
            succeed("seal", unsafe {
                libc::fcntl(file.as_raw_fd(), libc::F_ADD_SEALS, seals)
            })
        };
        seal(libc::F_SEAL_SHRINK | libc::F_SEAL_GROW);
        as_nobody(|| {
            region.touch();
            expect_granted(&region.pages(), || ());
        });
        seal(libc::F_SEAL_FUTURE_WRITE);
        expect_only_root_may(&region);
    }
}

fn immutable_file_is_refused() {
    const IMMUTABLE: libc::c_long = 0x10;
    let file = tmpfs_file(8 * PAGE);
    let region = filled(Region::map(8, MAP_SHARED, Some(&file)));
    // SAFETY: the kernel only reads the flags.
    succeed("chattr", unsafe {
        libc::ioctl(file.as_raw_fd(), libc::FS_IOC_SETFLAGS, &IMMUTABLE)
    });
    expect_only_root_may(&region);
}

fn capability_in_a_user_namespace_is_not_enough() {
    let (private, pool) = (Region::small(8), Region::of(Kind::Tmpfs, 8));
    Child::fork(|| {
        enter_user_namespace();
        expect_refused(&private.pages());
        pool.touch();
        expect_granted(&pool.pages(), || ());
    })
    .join();
}

fn capability_alone_is_enough() {
    let region = Region::small(8);
    for (effective, status) in [(!SYS_NICE, -EACCES), (SYS_NICE, FAR)] {
        Child::fork(|| {
            use_capabilities(effective);
            expect_all(&region.pages(), FAR, SYNC | SHARED, status);
        })
        .join();
    }
}

fn each_entry_is_judged_by_its_own_mapping() {
    as_nobody(|| {
        let file = tmpfs_file(2 * PAGE);
        let writable = filled(Region::map(2, MAP_SHARED, Some(&file)));
        let readable = view(&file, 2, PROT_READ, MAP_SHARED);
        let pages = [writable.page(0), readable.page(1), readable.page(0)];
        let sent = send(
            "two mappings",
            &pages,
            &[FAR, FAR, NEAR],
            (SYNC | SHARED, 0),
            1,
        );
        sent.expect(&[FAR, -EACCES, -EACCES]);
        assert_eq!(locations(&writable.pages()), [FAR, HOME]);
    });
}

/// The first entry holds its page where it is, so the folio must be split for the second.
fn split_goes_through_the_mapping_with_the_right() {
    let region = Region::of(Kind::HugeTmpfs, 1);
    let _sharer = Sharer::of(&region);
    as_nobody(|| {
        region.protect(0..1, PROT_READ);
        region.touch();
        let nodes = cut_at(1, [HOME, FAR], SUBPAGES);
        expect(&region.pages(), &nodes, SYNC | SHARED, 0, &nodes);
        region.assert_intact();
    });
}

fn mapping_changed_in_mid_call() {
    let (early, late) = (Region::of(Kind::Tmpfs, 1), Region::of(Kind::Tmpfs, 1));
    let _traps = support::knob::Knob::set("/proc/sys/vm/unprivileged_userfaultfd", 1);
    as_nobody(|| {
        early.touch();
        late.touch();
        let pages = [vec![early.page(0); ROUND], late.pages()].concat();
        let arrays = stretched(&pages, pages.len(), FAR);
        let result = interrupted(&arrays, SYNC | SHARED, Array::Status, 0, |_| {
            late.protect(0..1, PROT_READ)
        });
        let due = [vec![FAR; ROUND], vec![-EACCES]].concat();
        assert_report("made read-only", &arrays.outcome(result), &due);
    });
    late.assert_on(HOME);
}

fn cpuset_still_holds() {
    let (group, pool) = (Cgroup::new("rights"), Region::of(Kind::Tmpfs, 2));
    group.allow_nodes(&[HOME, NEAR]);
    Child::fork(|| {
        group.enter();
        pool.touch();
        expect(
            &pool.pages(),
            &[FAR, NEAR],
            SYNC | SHARED,
            0,
            &[-EACCES, NEAR],
        );
    })
    .join();
}

/// The pages stay charged to their owner, who has no room for a single new one.
fn cgroup_at_its_limit_stops_no_move() {
    const PAGES: usize = 1024;
    let (group, pool) = (Cgroup::new("rights"), Region::map(PAGES, MAP_SHARED, None));
    Child::fork(|| {
        group.enter();
        pool.fill();
    })
    .join();
    let charged = || support::knob::field(group.file("memory.stat"), "shmem");
    group.set("memory.max", PAGES * PAGE);
    let sharer = Sharer::of(&pool);
    as_nobody(|| {
        pool.touch();
        expect_granted(&pool.pages(), || ());
    });
    support::wait_until("the owner is charged for the pool", || {
        charged() == (PAGES * PAGE) as u64
    });
    sharer.finish();
}
