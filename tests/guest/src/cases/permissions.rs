// SPDX-License-Identifier: MIT OR Apache-2.0
//! What an unprivileged user may do, and that root may do no more.

use std::io::ErrorKind;

use libc::{EACCES, EFAULT, ENODEV, ENOENT, ENOSYS, MAP_PRIVATE, MAP_SHARED};
use support::call::{locations, move_pages, move_pages2, ALL_MODES, ASYNC};
use support::cgroup::Cgroup;
use support::disk::{Ext4, DISK};
use support::knob::{self, Knob};
use support::process::Child;
use support::{wait_until, PAGE};

use super::arrays::{interrupted, stretched};
use crate::rig::arrays::Array;
use crate::rig::check::{assert_report, expect, expect_all, expect_moved};
use crate::rig::frame;
use crate::rig::region::{tmpfs_file, Kind, Region};
use crate::rig::users::as_nobody;
use crate::rig::{hugetlb_pools, Random, FAR, HOME, NEAR, NOWHERE, PEER, ROUND};

tests!(Core: [
    anyone_may_move_their_own_pages,
    node_outside_the_cpuset_is_eacces,
    each_call_sees_the_current_cpuset,
    cpuset_shrinking_in_mid_call_places_nothing_elsewhere,
    pages_shared_by_fork_are_eacces,
    huge_page_shared_but_for_its_start_is_eacces,
    private_copy_after_fork_moves,
    file_mapped_by_another_process_is_eacces,
    page_mapped_twice_is_as_for_move_pages,
    merged_pages_are_eacces,
    merged_page_with_one_user_moves,
    narrow_programs_get_enosys,
    sysctl_belongs_to_root,
    statuses_hold_nothing_but_results,
]);

/// Root's `CAP_SYS_NICE` must make no difference.
fn as_nobody_and_as_root(work: impl Fn()) {
    as_nobody(&work);
    Child::fork(&work).join();
}

/// Filled pages. Unlike [`Region::of`], this looks at nothing that only root may see.
fn filled(pages: usize, flags: i32) -> Region {
    let region = match flags {
        THP => Region::anonymous(numa::PageKind::Thp, pages),
        _ => Region::map(pages, flags, None),
    };
    region.fill();
    region
}

/// Stands for a private mapping with transparent huge pages.
const THP: i32 = 0;
const SAMPLES: [(usize, i32); 5] = [
    (8, MAP_PRIVATE),
    (8, MAP_SHARED),
    (512, THP),
    (512, MAP_PRIVATE | libc::MAP_HUGETLB),
    (512, MAP_SHARED | libc::MAP_HUGETLB),
];

/// A child that has mapped every page of `region`. Fork itself copies no file's page tables.
fn sharer(region: &Region) -> Child {
    let ready = Region::map(1, MAP_SHARED, None);
    let child = Child::fork(|| {
        region.advise(0..region.count(), libc::MADV_POPULATE_READ);
        ready.write(0, 1u8);
        loop {
            std::thread::park();
        }
    });
    wait_until("the child has mapped the pages", || {
        ready.read::<u8>(0) == 1
    });
    child
}

#[track_caller]
fn expect_refused(region: &Region) {
    for mode in ALL_MODES {
        expect_all(&region.pages(), FAR, mode, -EACCES);
        expect_moved(&region.pages(), HOME, mode);
    }
}

fn anyone_may_move_their_own_pages() {
    let _pools = hugetlb_pools(1);
    as_nobody(|| {
        SAMPLES
            .into_iter()
            .for_each(|(pages, flags)| filled(pages, flags).tour(|| ()))
    });
}

fn node_outside_the_cpuset_is_eacces() {
    let group = Cgroup::new("cpuset");
    group.allow_nodes(&[HOME, NEAR]);
    group.enter();
    as_nobody_and_as_root(|| {
        for mode in ALL_MODES {
            let region = Region::small(5);
            expect(
                &region.pages(),
                &[FAR, NEAR, PEER, NOWHERE, HOME],
                mode,
                0,
                &[-EACCES, NEAR, -EACCES, -ENODEV, HOME],
            );
            region.assert_sound(mode);
        }
    });
}

fn each_call_sees_the_current_cpuset() {
    let group = Cgroup::new("cpuset");
    group.enter();
    let region = Region::small(4);
    for (allowed, forbidden) in [(NEAR, FAR), (FAR, NEAR)] {
        group.allow_nodes(&[HOME, allowed]);
        // The kernel brings the pages into the new set in the background.
        wait_until("the pages are inside the cpuset", || {
            locations(&region.pages())
                .iter()
                .all(|node| [HOME, allowed].contains(node))
        });
        expect_all(&region.pages(), forbidden, ASYNC, -EACCES);
        expect_moved(&region.pages(), allowed, support::call::SYNC);
    }
    region.assert_intact();
}

/// The call may go by the old set or the new, but its statuses must be true.
fn cpuset_shrinking_in_mid_call_places_nothing_elsewhere() {
    let group = Cgroup::new("cpuset");
    group.enter();
    for kind in [Kind::Small, Kind::Tmpfs] {
        group.allow_nodes(&[HOME, PEER, NEAR, FAR]);
        let region = Region::of(kind, 1);
        let arrays = stretched(&region.pages(), ROUND, FAR);
        let result = interrupted(&arrays, ASYNC, Array::Nodes, 0, |_| {
            group.allow_nodes(&[HOME, PEER, NEAR])
        });
        let outcome = arrays.outcome(result);
        let status = outcome.status[0];
        assert!(
            [FAR, -EACCES, -libc::ENOMEM].contains(&status),
            "status {status}"
        );
        assert_report("a shrinking cpuset", &outcome, &[status; ROUND]);
        region.assert_on(if status == FAR { FAR } else { HOME });
        region.assert_intact();
    }
}

fn pages_shared_by_fork_are_eacces() {
    let _pools = hugetlb_pools(1);
    as_nobody_and_as_root(|| {
        for (pages, flags) in SAMPLES {
            let region = filled(pages, flags);
            let child = sharer(&region);
            expect_refused(&region);
            drop(child);
            expect_moved(&region.pages(), FAR, ASYNC);
            region.assert_intact();
        }
    });
}

fn huge_page_shared_but_for_its_start_is_eacces() {
    let region = Region::of(Kind::Thp, 1);
    let unmapped = Region::map(1, MAP_SHARED, None);
    let _child = Child::fork(|| {
        region.unmap(0..1);
        unmapped.write(0, 1u8);
        loop {
            std::thread::park();
        }
    });
    wait_until("the child is ready", || unmapped.read::<u8>(0) == 1);
    region.assert_kind(Kind::Thp);
    expect_refused(&region);
}

fn private_copy_after_fork_moves() {
    as_nobody(|| {
        let region = Region::small(4);
        let _child = Child::idle();
        region.fill_page(1);
        region.fill_page(2);
        expect(
            &region.pages(),
            &[FAR; 4],
            ASYNC,
            0,
            &[-EACCES, FAR, FAR, -EACCES],
        );
        region.assert_intact();
    });
}

fn file_mapped_by_another_process_is_eacces() {
    let disk = Ext4::on(DISK, 16);
    let file = disk.create("shared", 8 * PAGE);
    let owners = Region::map(8, MAP_SHARED, Some(&file));
    owners.fill();
    file.sync_all().unwrap();
    as_nobody_and_as_root(|| {
        for flags in [MAP_SHARED, MAP_PRIVATE] {
            let region = Region::map(8, flags, Some(&file));
            region.advise(0..8, libc::MADV_POPULATE_READ);
            expect_refused(&region);
            region.advise(0..8, libc::MADV_DONTNEED);
        }
    });
    owners.tour(|| ());
}

fn page_mapped_twice_is_as_for_move_pages() {
    let file = tmpfs_file(PAGE);
    let views = [(); 2].map(|()| Region::map(1, MAP_SHARED, Some(&file)));
    views[0].fill();
    views[1].inspect(0);
    assert_eq!(move_pages(&views[0].pages(), &[FAR]).status, [-EACCES]);
    expect_refused(&views[0]);
    views[0].assert_intact();
}

/// Runs `work` on two pages that the kernel has merged. Both start with the word 7.
pub fn with_merged_pages(work: impl FnOnce(&Region)) {
    let _pace = Knob::set("/sys/kernel/mm/ksm/sleep_millisecs", 1);
    let region = Region::untouched(2);
    region.write(0, 7u64);
    region.write(PAGE, 7u64);
    region.advise(0..2, libc::MADV_MERGEABLE);
    let merging = Knob::set(knob::KSM_RUN, 1);
    wait_until("the pages are merged", || {
        knob::number("/sys/kernel/mm/ksm/pages_sharing") > 0
    });
    drop(merging);
    let frames = frame::numbers(&region.pages());
    assert_eq!(frames[0], frames[1]);
    work(&region);
    assert_eq!(region.read::<u64>(0), 7);
    drop(Knob::set(knob::KSM_RUN, 2));
}

fn merged_pages_are_eacces() {
    with_merged_pages(|region| {
        expect_refused(region);
        as_nobody(|| expect_refused(region));
    });
}

fn merged_page_with_one_user_moves() {
    with_merged_pages(|region| {
        region.write(PAGE, 8u64);
        for (mode, node) in ALL_MODES.into_iter().zip([PEER, NEAR, FAR, HOME]) {
            expect_moved(&[region.page(0)], node, mode);
            assert_eq!(region.read::<u64>(0), 7);
        }
    });
}

fn narrow_programs_get_enosys() {
    as_nobody(super::number::narrow_programs_get_enosys);
}

fn sysctl_belongs_to_root() {
    let _off = Knob::set(knob::ENABLED, 0);
    as_nobody(|| {
        assert_eq!(
            std::fs::write(knob::ENABLED, "1").unwrap_err().kind(),
            ErrorKind::PermissionDenied
        );
        assert_eq!(knob::number(knob::ENABLED), 0);
        assert_eq!(
            move_pages2(&Region::small(1).pages(), &[FAR], ASYNC, 0).returned,
            Err(ENOSYS)
        );
    });
}

/// Calls of many sizes reuse each other's working memory, and none of it may show.
fn statuses_hold_nothing_but_results() {
    as_nobody(|| {
        let (present, absent) = (Region::small(1), Region::untouched(1));
        let entries = [
            (present.page(0), HOME, HOME),
            (present.page(0), -1, -ENODEV),
            (absent.page(0), FAR, -ENOENT),
            (0, FAR, -EFAULT),
        ];
        let mut random = Random(6);
        for _ in 0..40 {
            let scale = random.pick(&[8, 70, 600, 5000]);
            let count = 1 + random.below(scale);
            let (pages, nodes, expected): (Vec<_>, Vec<_>, Vec<_>) =
                (0..count).map(|_| random.pick(&entries)).collect();
            let outcome = move_pages2(
                &pages,
                &nodes,
                random.pick(&ALL_MODES),
                random.pick(&[0, 1, 9, 3000]),
            );
            assert_report("a call that moves nothing", &outcome, &expected);
        }
    });
}
