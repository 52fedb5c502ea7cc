// SPDX-License-Identifier: MIT OR Apache-2.0
//! `MOVE_PAGES2_LIVE`: readers don't notice a move, and writers lose nothing by it.
//!
//! A kernel without the fast paths must accept the flag, and move every page the ordinary way.

use std::sync::atomic::{AtomicI64, AtomicU64, Ordering::SeqCst};

use libc::{EBUSY, PROT_READ};
use numa::thread_faults;
use support::call::{
    locations, move_pages2, ALL_MODES, ASYNC, COPYING_MODES, LIVE, SHARED, SYNC, SYNC_NO_COPY,
};
use support::disk::{Swap, DISK};
use support::process::Child;
use support::wait_until;

use crate::rig::build::has_fast_paths;
use crate::rig::check::{assert_report, assert_same, expect_all, expect_moved};
use crate::rig::counters::Counters;
use crate::rig::frame::{self, Flag};
use crate::rig::region::{pages_of, Kind, Region};
use crate::rig::threads::{beside, Seat};
use crate::rig::trace::{self, Event};
use crate::rig::userfault::Userfault;
use crate::rig::ways::{Counts, Way};
use crate::rig::{hugetlb_pools, Random, BATCH_MAX, FAR, NEAR};

tests!(Core: [
    readers_take_no_fault,
    readers_do_fault_without_the_flag,
    readers_do_fault_despite_the_flag if Generic,
    mmap_writers_spoil_nothing,
    scattered_pages_stay_mapped,
    pages_that_a_child_has_left_stay_mapped,
    other_pages_go_the_ordinary_way,
    written_pages_lose_nothing_and_arrive,
    no_reader_sees_an_older_value,
    pages_stay_writable_whether_or_not_they_move,
    one_hold_of_the_mmap_lock_copies_512_pages_at_most if Fast,
]);

/// Each kind that can stay mapped, and how many folios of it to take.
const KINDS: [(Kind, usize); 5] = [
    (Kind::Small, 700),
    (Kind::Mthp, 40),
    (Kind::PteMappedThp, 2),
    (Kind::Thp, 2),
    (Kind::Hugetlb, 2),
];

/// Sends `pages` to `node`, and returns how many base pages the kernel says stayed mapped.
#[track_caller]
fn moved_live(pages: &[usize], node: i32, mode: i32) -> usize {
    let counts = Counts::of_call(|| expect_moved(pages, node, mode | LIVE));
    if !has_fast_paths() {
        assert_eq!(counts, Counts::due(&[(Way::Generic, pages.len())]));
    }
    counts.of(Way::Live)
}

/// How many of so many suitable `pages` must stay mapped.
pub fn staying(pages: usize) -> usize {
    Counts::due(&[(Way::Live, pages)]).of(Way::Live)
}

/// Returns how many faults a thread takes that reads `region` all through `work`.
pub fn faults_of_a_reader(region: &Region, work: impl FnOnce()) -> i64 {
    let (taken, sweeps) = (AtomicI64::new(0), AtomicU64::new(0));
    let sweep = || {
        let before = thread_faults();
        region.touch();
        taken.fetch_add(thread_faults() - before, SeqCst);
        sweeps.fetch_add(1, SeqCst);
    };
    let settled = || {
        let seen = sweeps.load(SeqCst);
        wait_until("the reader goes on", || sweeps.load(SeqCst) > seen + 1);
        taken.load(SeqCst)
    };
    beside(Seat::OtherCpu, sweep, || {
        let before = settled();
        work();
        settled() - before
    })
}

fn readers_take_no_fault() {
    let _pools = hugetlb_pools(2);
    for (kind, folios) in KINDS {
        let region = Region::of(kind, folios);
        let faults = faults_of_a_reader(&region, || {
            for (mode, node) in ALL_MODES.into_iter().zip([NEAR, FAR, NEAR, FAR]) {
                let live = moved_live(&region.pages(), node, mode);
                assert_eq!(live, staying(region.count()), "{kind:?}, mode {mode}");
                match mode {
                    SYNC_NO_COPY => region.assert_discarded(),
                    _ => region.assert_intact(),
                }
            }
        });
        if has_fast_paths() {
            assert_eq!(faults, 0, "{kind:?}");
        }
        region.assert_kind(kind);
    }
}

fn readers_do_fault_without_the_flag() {
    readers_fault_in(SYNC);
}

fn readers_do_fault_despite_the_flag() {
    readers_fault_in(SYNC | LIVE);
}

fn readers_fault_in(mode: i32) {
    let _pools = hugetlb_pools(2);
    for (kind, folios) in KINDS {
        let region = Region::of(kind, folios);
        wait_until("the reader has met a moving page", || {
            let there_and_back = || {
                for node in [NEAR, FAR] {
                    move_pages2(&region.pages(), &vec![node; region.count()], mode, 0);
                }
            };
            faults_of_a_reader(&region, there_and_back) > 0
        });
    }
}

fn mmap_writers_spoil_nothing() {
    let (region, maps) = (Region::small(2000), AtomicU64::new(0));
    let map = || {
        drop(Region::untouched(1));
        maps.fetch_add(1, SeqCst);
    };
    beside(Seat::OtherCpu, map, || {
        wait_until("the other thread has mapped meanwhile", || {
            let before = maps.load(SeqCst);
            for node in [NEAR, FAR] {
                assert_eq!(
                    moved_live(&region.pages(), node, SYNC),
                    staying(region.count())
                );
            }
            maps.load(SeqCst) > before + 4
        })
    });
    region.assert_intact();
}

/// In any order, over several page tables and VMAs, and mixed with large folios.
fn scattered_pages_stay_mapped() {
    let regions = [Region::small(3000), Region::of(Kind::Mthp, 8)];
    for first in (0..3000).step_by(400) {
        regions[0].advise(first..first + 100, libc::MADV_DONTDUMP);
    }
    let mut pages = Vec::from_iter(regions.iter().flat_map(Region::pages));
    Random(1).shuffle(&mut pages);
    let moves = || assert_eq!(moved_live(&pages, FAR, SYNC), staying(pages.len()));
    let faults = faults_of_a_reader(&regions[0], moves);
    if has_fast_paths() {
        assert_eq!(faults, 0);
    }
    regions.iter().for_each(Region::assert_intact);
}

/// They are read-only and not marked as exclusive, but the caller's alone.
fn pages_that_a_child_has_left_stay_mapped() {
    let _pools = hugetlb_pools(2);
    for (kind, folios) in KINDS {
        let region = Region::of(kind, folios);
        Child::fork(|| {}).join();
        assert_eq!(
            moved_live(&region.pages(), FAR, SYNC),
            staying(region.count())
        );
        region.assert_intact();
        region.fill();
        if has_fast_paths() || !matches!(kind, Kind::Mthp | Kind::PteMappedThp) {
            region.assert_on(FAR);
        } else {
            // Some kernels answer a write to such a folio with a local copy, after `move_pages` too.
            let twin = Region::of(kind, folios);
            Child::fork(|| {}).join();
            twin.place(FAR);
            twin.fill();
            let [found, due] = [&region, &twin].map(|of| locations(&of.pages()));
            assert_same(&format!("{kind:?}: locations"), &found, &due);
        }
    }
}

fn other_pages_go_the_ordinary_way() {
    let check = |what: &str, region: &Region, flags: i32| {
        assert_eq!(moved_live(&region.pages(), FAR, SYNC | flags), 0, "{what}");
        region.assert_intact();
    };
    check("tmpfs", &Region::of(Kind::Tmpfs, 8), 0);
    for kind in [Kind::Small, Kind::Thp] {
        let [read_only, watched] = [(); 2].map(|()| Region::of(kind, 1));
        read_only.protect(0..read_only.count(), PROT_READ);
        check("read-only", &read_only, 0);
        let _userfault = Userfault::write_protect(&watched);
        check("userfaultfd", &watched, 0);

        let forked = Region::of(kind, 1);
        let _child = Child::idle();
        check("copy-on-write", &forked, SHARED);
    }

    let (_swap, cached) = (Swap::on(DISK, 16), Region::small(8));
    wait_until("the pages are in the swap cache", || {
        frame::drain();
        cached.advise(0..8, libc::MADV_PAGEOUT);
        cached.assert_intact();
        !frame::test(&cached.pages(), Flag::SwapCache).contains(&false)
    });
    check("swap cache", &cached, 0);
}

fn written_pages_lose_nothing_and_arrive() {
    let _pools = hugetlb_pools(2);
    for (kind, folios) in KINDS {
        let region = Region::of(kind, folios);
        let counters = Counters::new(&region);
        let sweep = || counters.sweep();
        let (mut turns, mut overtaken) = (0, 0);
        beside(Seat::OtherCpu, sweep, || {
            wait_until("writes have overtaken copies", || {
                let (mode, node) = (COPYING_MODES[1 + turns % 2], [NEAR, FAR][turns % 2]);
                overtaken += usize::from(moved_live(&region.pages(), node, mode) < region.count());
                turns += 1;
                // A writer of a hugetlb page waits for the copy instead.
                overtaken >= 6 || kind == Kind::Hugetlb && turns >= 6
            })
        });
        counters.assert_complete(&format!("{kind:?}: counters"));
        region.assert_kind(kind);
    }
}

/// Once a reader has learnt through another page that a write is done, it must see that write.
fn no_reader_sees_an_older_value() {
    let _pools = hugetlb_pools(1);
    for (kind, _) in KINDS {
        let region = Region::of(kind, 1);
        region.write(0, 0u64);
        let [told, heard, stale] = [(); 3].map(|()| AtomicU64::new(0));
        let read = || {
            let due = told.load(SeqCst);
            stale.fetch_add((region.read::<u64>(0) < due).into(), SeqCst);
            heard.store(due, SeqCst);
        };
        beside(Seat::OtherCpu, read, || {
            for (turn, node) in (1..).zip([NEAR, FAR].repeat(20)) {
                let (pages, nodes) = ([region.page(0)], [node]);
                assert_report(
                    "a move",
                    &move_pages2(&pages, &nodes, SYNC | LIVE, 0),
                    &nodes,
                );
                region.write(0, turn);
                told.store(turn, SeqCst);
                wait_until("the reader has heard", || heard.load(SeqCst) == turn);
            }
        });
        assert_eq!(stale.into_inner(), 0, "{kind:?}: stale reads");
    }
}

fn pages_stay_writable_whether_or_not_they_move() {
    let _pools = hugetlb_pools(1);
    for (kind, _) in KINDS {
        let region = Region::of(kind, 1);
        let faults_of_writing = || {
            let before = thread_faults();
            region.fill();
            thread_faults() - before
        };
        // This also faults in the code and the stack that it needs.
        faults_of_writing();
        let held = region.hold_in_a_pipe(0);
        expect_all(&region.pages(), FAR, SYNC | LIVE, -EBUSY);
        assert_eq!(faults_of_writing(), 0, "{kind:?}, held");
        drop(held);
        assert_eq!(
            moved_live(&region.pages(), FAR, SYNC),
            staying(region.count())
        );
        assert_eq!(faults_of_writing(), 0, "{kind:?}, moved");
    }
}

/// Counts the holds of the mmap lock within which a call flushes the TLB, as it must around a copy.
/// Every page must stay mapped.
fn holds_that_copy(pages: &[usize], node: i32, mode: i32, batch: i32) -> usize {
    let events = [
        "mmap_lock/mmap_lock_acquire_returned",
        "mmap_lock/mmap_lock_released",
        "tlb/tlb_flush",
    ];
    let (nodes, mut outcome) = (vec![node; pages.len()], None);
    let call = Event::open("move_pages2/move_pages2");
    let lines = trace::record(&events, || {
        outcome = Some(move_pages2(pages, &nodes, mode | LIVE, batch));
    });
    assert_report("the call", &outcome.unwrap(), &nodes);
    assert_eq!(call.samples(["live"]), [[pages.len() as i64]]);
    let lines = lines.to_lowercase();
    let holds = lines.split("mmap_lock_acquire_returned").skip(1);
    holds
        .filter_map(|hold| hold.split_once("mmap_lock_released"))
        .filter(|(held, _)| held.contains("write=false") && held.contains("local mm shootdown"))
        .count()
}

/// No request here fits into as few holds as it would if one of them could take a page more.
fn one_hold_of_the_mmap_lock_copies_512_pages_at_most() {
    let (small, mthp) = (Region::small(1025), Region::of(Kind::Mthp, 33));
    let (large, huge) = (Region::transparent(256), Region::of(Kind::Thp, 1));
    let [small, mthp] = [&small, &mthp].map(Region::pages);
    let requests = [
        ([&small[..511], &large.pages()].concat(), SYNC, 1024),
        ([&small[..257], &large.pages()].concat(), SYNC, BATCH_MAX),
        ([&small[..497], &mthp[..16]].concat(), ASYNC, 513),
        ([&small[..1], &mthp[..512]].concat(), SYNC, BATCH_MAX),
        ([&small[..1], &huge.pages()].concat(), ASYNC, BATCH_MAX),
        (pages_of(&[&large, &huge]), SYNC, 1024),
        (small.clone(), SYNC_NO_COPY, BATCH_MAX),
    ];
    for (pages, mode, batch) in requests {
        expect_moved(&pages, NEAR, SYNC);
        let holds = holds_that_copy(&pages, FAR, mode, batch);
        assert!(
            holds >= pages.len().div_ceil(512),
            "mode {mode}, batch {batch}: {} pages were copied under {holds} holds",
            pages.len()
        );
    }
}
