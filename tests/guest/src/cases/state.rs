// SPDX-License-Identifier: MIT OR Apache-2.0
//! What the kernel knows about a page, besides its contents, survives a move.

use std::thread;

use libc::{EBUSY, EFAULT, PROT_NONE, PROT_READ};
use numa::PageKind;
use support::call::{returned, ALL_MODES, ASYNC, COPYING_MODES, SYNC};
use support::cgroup::Cgroup;
use support::disk::{Swap, DISK};
use support::knob::{self, Knob};
use support::pattern::Contents;
use support::process::Child;
use support::{succeed, wait_until, PAGE};

use crate::rig::check::{assert_achievable, assert_all, assert_same, expect, expect_moved};
use crate::rig::folios::striped;
use crate::rig::frame::{self, Entry, Flag};
use crate::rig::region::{Kind, Region, READ_WRITE};
use crate::rig::threads::usage;
use crate::rig::userfault::Userfault;
use crate::rig::{FAR, HOME, NEAR, PEER};

tests!(Core: [
    mlocked_pages_stay_locked,
    mlocked_huge_page_resists_reclaim,
    read_only_pages_stay_read_only,
    inaccessible_pages_move,
    writable_pages_stay_writable,
    lazily_freed_pages_stay_lazy,
    userfault_protection_stays,
    later_fork_copies_on_write,
    moved_pages_can_be_swapped_out,
    accounting_follows_the_pages,
    small_pages_marked_by_numa_balancing_move,
    huge_pages_marked_by_numa_balancing_move,
], ReadWatching: [userfault_still_sees_reads, failed_split_counts_as_no_read]);

const SAMPLES: [(Kind, usize); 3] = [(Kind::Small, 40), (Kind::Tmpfs, 40), (Kind::Thp, 1)];

/// Whether the kernel will write to `page` for this process. If so, it does.
fn accepts_a_write(page: usize) -> bool {
    // SAFETY: the page belongs to a region.
    match returned(unsafe { libc::syscall(libc::SYS_getcpu, page, 0usize, 0usize) }) {
        Err(EFAULT) => false,
        result => result.map(|_| true).unwrap(),
    }
}

fn mlocked_pages_stay_locked() {
    let locked = || {
        frame::drain();
        [knob::vmstat("nr_mlock"), knob::vmstat("nr_unevictable")]
    };
    for kind in [Kind::Small, Kind::Tmpfs] {
        let (region, before) = (Region::of(kind, 40), locked());
        succeed(
            "mlock",
            region.on_range(libc::SYS_mlock, 0..region.count(), 0),
        );
        region.tour(|| {
            assert_eq!(
                locked(),
                before.map(|pages| pages + region.count() as u64),
                "{kind:?}"
            );
            region.assert_flag(Flag::Mlocked, true);
            region.assert_flag(Flag::Unevictable, true);
        });
        succeed(
            "munlock",
            region.on_range(libc::SYS_munlock, 0..region.count(), 0),
        );
        assert_eq!(locked(), before, "{kind:?} after munlock");
    }
}

fn mlocked_huge_page_resists_reclaim() {
    let _swap = Swap::on(DISK, 16);
    let group = Cgroup::new("mlock");
    group.enter();
    let (locked, unlocked) = (Region::of(Kind::Thp, 1), Region::small(64));
    succeed(
        "mlock",
        locked.on_range(libc::SYS_mlock, 0..locked.count(), 0),
    );
    locked.tour(|| ());
    reclaim(&group, &unlocked);
    locked.assert_on(FAR);
    locked.assert_intact();
}

/// Squeezes `group` until all of `region` is in swap space.
fn reclaim(group: &Cgroup, region: &Region) {
    wait_until("reclaim has taken the pages", || {
        // The write fails when the group has less to give.
        let _ = std::fs::write(group.file("memory.reclaim"), "4M");
        !frame::test_entry(&region.pages(), Entry::Swapped).contains(&false)
    });
}

fn read_only_pages_stay_read_only() {
    for (kind, folios) in SAMPLES {
        let region = Region::of(kind, folios);
        region.protect(0..region.count(), PROT_READ);
        region.tour(|| assert!(!region.pages().into_iter().any(accepts_a_write)));
        region.protect(0..region.count(), READ_WRITE);
        assert!(accepts_a_write(region.page(0)));
    }
}

fn inaccessible_pages_move() {
    for (kind, folios) in SAMPLES {
        let region = Region::of(kind, folios);
        region.protect(0..region.count(), PROT_NONE);
        for (mode, node) in ALL_MODES.into_iter().zip([PEER, NEAR, FAR, HOME]) {
            expect_moved(&region.pages(), node, mode);
            // SAFETY: the kernel only reads the name.
            let read = unsafe { libc::syscall(libc::SYS_access, region.page(0), 0) };
            assert_eq!(returned(read), Err(EFAULT), "the page became readable");
        }
        region.protect(0..region.count(), PROT_READ);
        region.assert_intact();
    }
}

fn faults_of(work: impl FnOnce()) -> i64 {
    let before = usage().ru_minflt;
    work();
    usage().ru_minflt - before
}

fn writable_pages_stay_writable() {
    let region = Region::small(200);
    region.tour(|| {
        let faults = faults_of(|| region.fill());
        assert!(
            faults < 20,
            "writing to 200 moved pages took {faults} faults"
        );
    });
}

fn lazily_freed_pages_stay_lazy() {
    for mode in COPYING_MODES {
        let region = Region::small(48);
        region.advise(0..48, libc::MADV_FREE);
        frame::drain();
        region.assert_flag(Flag::SwapBacked, false);
        // A write, before or after the move, takes the advice back.
        (0..16).for_each(|index| region.fill_page(index));
        expect_moved(&region.pages(), FAR, mode);
        region.assert_intact();
        (16..32).for_each(|index| region.fill_page(index));
        frame::drain();
        region.advise(0..48, libc::MADV_PAGEOUT);
        let expected = [vec![Contents::Pattern; 32], vec![Contents::Zeroes; 16]].concat();
        assert_same("contents after reclaim", &region.contents(), &expected);
    }
}

fn userfault_protection_stays() {
    for (kind, folios) in SAMPLES {
        let region = Region::of(kind, folios);
        thread::scope(|scope| {
            let userfault = Userfault::write_protect(&region);
            region.tour(|| {
                assert_all(
                    "protected",
                    &frame::test_entry(&region.pages(), Entry::UserfaultProtected),
                    true,
                )
            });
            scope.spawn(|| region.write(5 * PAGE, 7u64));
            assert_eq!(userfault.wait(), region.page(5));
            region.assert_intact();
        });
        assert_eq!(region.read::<u64>(5 * PAGE), 7);
    }
}

fn userfault_still_sees_reads() {
    for (kind, folios) in SAMPLES {
        let region = Region::of(kind, folios);
        thread::scope(|scope| {
            let userfault = Userfault::read_protect(&region);
            for (mode, node) in ALL_MODES.into_iter().zip([NEAR, FAR, NEAR, FAR]) {
                expect_moved(&region.pages(), node, mode);
            }
            scope.spawn(|| region.read::<u64>(5 * PAGE));
            assert_eq!(userfault.wait(), region.page(5));
        });
        region.assert_intact();
    }
}

fn failed_split_counts_as_no_read() {
    let region = Region::of(Kind::HugeTmpfs, 1);
    // Protecting it would only unmap it, unless a page table maps it.
    region.protect(0..1, PROT_READ);
    region.assert_intact();
    region.protect(0..1, READ_WRITE);
    let _held = region.hold_in_a_pipe(0);
    let _userfault = Userfault::track_reads(&region);
    let pages = region.pages();
    let nodes = striped(&[NEAR, FAR], 1, pages.len());
    expect(&pages, &nodes, SYNC, 0, &vec![-EBUSY; pages.len()]);
    let unread = || frame::test_entry(&pages, Entry::UserfaultProtected);
    assert_all("unread", &unread(), true);
    region.assert_intact();
    assert_all("unread", &unread(), false);
}

fn later_fork_copies_on_write() {
    for (kind, folios) in [(Kind::Small, 40), (Kind::Thp, 1)] {
        let region = Region::of(kind, folios);
        region.tour(|| {
            Child::fork(|| {
                region.assert_intact();
                (0..region.count()).for_each(|index| region.write(index * PAGE, 7u64));
            })
            .join()
        });
    }
}

/// Reclaim finds pages by their LRU list and reverse mapping, so this shows both to be right.
fn moved_pages_can_be_swapped_out() {
    let _swap = Swap::on(DISK, 16);
    let group = Cgroup::new("reclaim");
    group.enter();
    let region = Region::small(64);
    region.tour(|| ());
    reclaim(&group, &region);
    region.assert_intact();
}

fn accounting_follows_the_pages() {
    const PAGES: usize = 1000;
    let region = Region::small(PAGES);
    let figures = || {
        frame::drain();
        let migrated = knob::vmstat("pgmigrate_success");
        let of =
            |node, name| knob::field(format!("/sys/devices/system/node/node{node}/vmstat"), name);
        let listed = |node| of(node, "nr_inactive_anon") + of(node, "nr_active_anon");
        [
            migrated,
            of(FAR, "nr_anon_pages"),
            listed(FAR),
            of(NEAR, "nr_anon_pages"),
            listed(NEAR),
        ]
        .map(|figure| figure as i64)
    };
    let change = || {
        region.place(NEAR);
        let before = figures();
        expect_moved(&region.pages(), FAR, ASYNC);
        Vec::from_iter(
            figures()
                .iter()
                .zip(before)
                .map(|(after, before)| after - before),
        )
    };
    let expected = [1, 1, 1, -1, -1].map(|sign| sign * PAGES as i64);
    assert_achievable(
        &format!("the counters must change by {expected:?}"),
        change,
        |change| change == &expected,
    );
}

/// Waits until the scanner has marked a region, and moves all but the two folios that show it.
fn marked_pages_move(kind: PageKind, folios: usize) {
    let size = kind.size() / PAGE;
    let _pace = ["scan_delay_ms", "scan_period_min_ms"]
        .map(|name| Knob::set(format!("/sys/kernel/debug/sched/numa_balancing/{name}"), 10));
    for mode in ALL_MODES {
        // A new process is scanned soon.
        Child::fork(|| {
            let region = Region::anonymous(kind, folios * size);
            region.fill();
            // The scanner passes over pages that are local already.
            region.place(PEER);
            let touch_faults = |folio: usize| {
                faults_of(|| assert_ne!(region.read::<u64>(folio * kind.size()), 0)) > 0
            };
            // This faults in the code and the stack that it needs.
            touch_faults(folios - 1);
            let balancing = Knob::set(knob::NUMA_BALANCING, 1);
            // It is driven by CPU time, and goes upwards.
            wait_until("the last folio is marked", || {
                (0..200_000).for_each(|step| _ = std::hint::black_box(step));
                touch_faults(folios - 1)
            });
            drop(balancing);
            assert!(touch_faults(folios - 2), "the other folios aren't marked");
            expect_moved(&region.pages()[..(folios - 2) * size], FAR, mode);
            region.assert_sound(mode);
        })
        .join();
    }
}

fn small_pages_marked_by_numa_balancing_move() {
    marked_pages_move(PageKind::Small, 100);
}

fn huge_pages_marked_by_numa_balancing_move() {
    marked_pages_move(PageKind::Thp, 3);
}
