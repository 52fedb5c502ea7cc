// SPDX-License-Identifier: MIT OR Apache-2.0
//! Mode 3: zeroes where nobody else can tell, and the old contents everywhere else.
//!
//! A kernel without the fast paths must keep the contents in every one of these cases.

use std::collections::HashSet;
use std::io::{Read, Write};
use std::ops::Range;
use std::os::unix::fs::FileExt;

use libc::{EACCES, EBUSY, ENODEV, MAP_PRIVATE, MAP_SHARED, PROT_READ};
use numa::{Mapping, PageKind};
use support::call::{locations, move_pages2, ALL_MODES, SYNC_NO_COPY};
use support::disk::{Ext4, Swap, DISK};
use support::pattern::Contents::Pattern;
use support::pin::Pin;
use support::process::Child;
use support::{succeed, wait_until, PAGE};

use super::arrays::call_within;
use super::kinds::in_swap_cache;
use crate::rig::build::{discarded, has_fast_paths};
use crate::rig::check::{assert_all, assert_report, assert_same, expect, expect_all, expect_moved};
use crate::rig::region::{tmpfs_file, Kind, Region, READ_WRITE};
use crate::rig::userfault::Userfault;
use crate::rig::{frame, hugetlb_pools, Random, FAR, HOME, NEAR, NOWHERE, SUBPAGES};

tests!(Core: [
    small_pages_arrive_zeroed,
    wholly_named_thp_arrives_zeroed,
    one_address_zeroes_a_hugetlb_page,
    zeroed_pages_work_as_any_other,
    stale_memory_never_shows,
    unnamed_pages_are_kept,
    thp_with_an_unnamed_subpage_is_kept,
    repeats_do_not_stand_in_for_a_subpage,
    pages_that_stay_are_kept,
    pages_shared_by_fork_are_kept,
    thp_partly_shared_by_fork_is_kept,
    shared_memory_is_kept,
    file_is_kept,
    pinned_pages_are_kept,
    read_only_pages_are_kept,
    partly_read_only_thp_is_kept,
    write_protected_pages_are_kept,
    pages_behind_a_protection_key_are_kept,
    swap_cache_is_kept,
    pages_that_hold_the_arrays_are_kept,
]);

const PRIVATE: [(Kind, usize); 3] = [(Kind::Small, 8), (Kind::Thp, 1), (Kind::Hugetlb, 1)];
const THP_KINDS: [Kind; 3] = [Kind::Thp, Kind::PteMappedThp, Kind::Mthp];

#[track_caller]
fn expect_copied(region: &Region) {
    expect_moved(&region.pages(), FAR, SYNC_NO_COPY);
    region.assert_intact();
}

fn small_pages_arrive_zeroed() {
    for (pages, batch) in [(1, 0), (700, 0), (70, 8)] {
        let region = Region::small(pages);
        let nodes = Vec::from_iter([NEAR, FAR].into_iter().cycle().take(pages));
        expect(&region.pages(), &nodes, SYNC_NO_COPY, batch, &nodes);
        region.assert_discarded();
    }
}

fn wholly_named_thp_arrives_zeroed() {
    for kind in THP_KINDS {
        for shuffled in [false, true] {
            let region = Region::of(kind, 2);
            let mut pages = region.pages();
            if shuffled {
                pages = pages.repeat(2);
                Random(3).shuffle(&mut pages);
            }
            expect_moved(&pages, FAR, SYNC_NO_COPY);
            assert_all(
                &format!("{kind:?}, shuffled: {shuffled}"),
                &region.contents(),
                discarded(),
            );
            region.assert_kind(kind);
        }
    }
}

fn one_address_zeroes_a_hugetlb_page() {
    let _pools = hugetlb_pools(2);
    let region = Region::of(Kind::Hugetlb, 2);
    expect_moved(&[region.page(300) + 9], FAR, SYNC_NO_COPY);
    assert_same(
        "contents",
        &region.contents(),
        &[[discarded(); SUBPAGES], [Pattern; SUBPAGES]].concat(),
    );
}

fn zeroed_pages_work_as_any_other() {
    let _pools = hugetlb_pools(1);
    for (kind, folios) in PRIVATE {
        let region = Region::of(kind, folios);
        expect_moved(&region.pages(), FAR, SYNC_NO_COPY);
        region.assert_discarded();
        region.fill();
        region.assert_on(FAR);
        region.place(HOME);
        Child::fork(|| region.assert_intact()).join();
    }
}

/// Leaves rubbish in free memory of [`FAR`], and returns the frames that hold it.
fn litter(kind: PageKind, pages: usize) -> HashSet<u64> {
    let mut mapping = Mapping::on_node(pages * PAGE, kind, FAR as u32).unwrap();
    mapping.fill(0xa5);
    frame::drain();
    let pages = Vec::from_iter(mapping.pages().into_iter().map(|page| page as usize));
    frame::numbers(&pages).into_iter().collect()
}

fn stale_memory_never_shows() {
    let _pools = hugetlb_pools(1);
    let kinds = [
        (PageKind::Small, Kind::Small, 256),
        (PageKind::Thp, Kind::Thp, 1),
        (PageKind::Hugetlb, Kind::Hugetlb, 1),
    ];
    for (size, kind, folios) in kinds {
        for mode in ALL_MODES {
            wait_until("a move has reused littered frames", || {
                let region = Region::of(kind, folios);
                let littered = litter(size, SUBPAGES);
                expect_moved(&region.pages(), FAR, mode);
                assert_all(
                    &format!("{kind:?}"),
                    &region.contents(),
                    if mode == SYNC_NO_COPY {
                        discarded()
                    } else {
                        Pattern
                    },
                );
                frame::numbers(&region.pages())
                    .iter()
                    .any(|frame| littered.contains(frame))
            });
        }
    }
}

fn unnamed_pages_are_kept() {
    let region = Region::small(64);
    expect_moved(
        &Vec::from_iter(region.pages().into_iter().step_by(2)),
        FAR,
        SYNC_NO_COPY,
    );
    assert_same(
        "contents",
        &region.contents(),
        &[discarded(), Pattern].repeat(32),
    );
}

fn thp_with_an_unnamed_subpage_is_kept() {
    for kind in THP_KINDS {
        for unnamed in [0..1, 9..10, kind.pages() - 1..kind.pages(), 1..kind.pages()] {
            let region = Region::of(kind, 1);
            let mut pages = region.pages();
            pages.drain(unnamed);
            expect_moved(&pages, FAR, SYNC_NO_COPY);
            region.assert_on(FAR);
            region.assert_intact();
        }
    }
}

fn repeats_do_not_stand_in_for_a_subpage() {
    for kind in THP_KINDS {
        // In place of subpage 9: subpage 8, an address within that, or the next folio's subpage 9.
        for offset in [8 * PAGE, 8 * PAGE + 1, (kind.pages() + 9) * PAGE] {
            let region = Region::of(kind, 2);
            let mut pages = region.pages()[..kind.pages()].to_vec();
            pages[9] = region.page(0) + offset;
            expect_moved(&pages, FAR, SYNC_NO_COPY);
            region.assert_intact();
        }
    }
}

fn pages_that_stay_are_kept() {
    let _pools = hugetlb_pools(1);
    for (kind, folios) in PRIVATE {
        let region = Region::of(kind, folios);
        expect_moved(&region.pages(), HOME, SYNC_NO_COPY);
        expect_all(&region.pages(), NOWHERE, SYNC_NO_COPY, -ENODEV);
        region.assert_intact();
    }
}

/// Runs `work` while a child is alive. Afterwards the child's `shared` pages must be intact.
fn beside_a_child(region: &Region, mut shared: Range<usize>, work: impl FnOnce()) {
    let (mut from_parent, mut to_child) = os_pipe::pipe().unwrap();
    let child = Child::fork(|| {
        from_parent.read_exact(&mut [0]).unwrap();
        assert!(
            shared.all(|index| region.inspect(index) == Pattern),
            "the child's pages changed"
        );
    });
    work();
    to_child.write_all(&[0]).unwrap();
    child.join();
}

fn pages_shared_by_fork_are_kept() {
    let _pools = hugetlb_pools(1);
    for (kind, folios) in PRIVATE {
        let region = Region::of(kind, folios);
        beside_a_child(&region, 0..region.count(), || {
            expect_all(&region.pages(), FAR, SYNC_NO_COPY, -EACCES)
        });
        region.assert_intact();
    }
}

/// The kernel only estimates whether such a folio is shared, so it may move or not.
fn thp_partly_shared_by_fork_is_kept() {
    for shared in [0..1, 200..201, 511..512] {
        let region = Region::of(Kind::PteMappedThp, 1);
        region.advise(0..SUBPAGES, libc::MADV_DONTFORK);
        region.advise(shared.clone(), libc::MADV_DOFORK);
        beside_a_child(&region, shared, || {
            assert!(
                move_pages2(&region.pages(), &[FAR; SUBPAGES], SYNC_NO_COPY, 0)
                    .returned
                    .is_ok()
            );
        });
        region.assert_intact();
    }
}

fn shared_memory_is_kept() {
    let _pools = hugetlb_pools(1);
    expect_copied(&Region::of(Kind::Tmpfs, 8));
    expect_copied(&Region::of(Kind::SharedHugetlb, 1));
    let anonymous = Region::map(8, MAP_SHARED, None);
    anonymous.fill();
    expect_copied(&anonymous);
}

fn file_is_kept() {
    let disk = Ext4::on(DISK, 16);
    for file in [disk.create("kept", 8 * PAGE), tmpfs_file(8 * PAGE)] {
        let bytes = Vec::from_iter((0..8 * PAGE).map(|offset| (offset % 251) as u8 + 1));
        file.write_all_at(&bytes, 0).unwrap();
        for (flags, node) in [(MAP_SHARED, NEAR), (MAP_PRIVATE, FAR)] {
            let region = Region::map(8, flags, Some(&file));
            let mapped = || Vec::from_iter((0..8 * PAGE).map(|offset| region.read::<u8>(offset)));
            assert_same("the mapping before", &mapped(), &bytes);
            expect_moved(&region.pages(), node, SYNC_NO_COPY);
            assert_same("the mapping", &mapped(), &bytes);
        }
        // A private copy may be zeroed, but not the page behind it.
        let private = Region::map(8, MAP_PRIVATE, Some(&file));
        private.fill();
        expect_moved(&private.pages(), NEAR, SYNC_NO_COPY);
        private.assert_sound(SYNC_NO_COPY);
        let mut found = vec![0; 8 * PAGE];
        file.read_exact_at(&mut found, 0).unwrap();
        assert_same("the file", &found, &bytes);
    }
}

fn pinned_pages_are_kept() {
    let _pools = hugetlb_pools(1);
    for (kind, folios) in PRIVATE {
        let region = Region::of(kind, folios);
        let _pin = Pin::new(region.page(0), 8 * PAGE);
        expect_all(&region.pages(), FAR, SYNC_NO_COPY, -EBUSY);
        region.assert_intact();
    }
}

fn read_only_pages_are_kept() {
    let _pools = hugetlb_pools(1);
    for (kind, folios) in PRIVATE {
        let region = Region::of(kind, folios);
        region.protect(0..region.count(), PROT_READ);
        expect_copied(&region);
    }
}

fn partly_read_only_thp_is_kept() {
    for read_only in [0, 200, SUBPAGES - 1] {
        let region = Region::of(Kind::Thp, 1);
        region.protect(read_only..read_only + 1, PROT_READ);
        expect_copied(&region);
    }
}

fn write_protected_pages_are_kept() {
    for (kind, folios) in [(Kind::Small, 8), (Kind::Thp, 1)] {
        let region = Region::of(kind, folios);
        let _protection = Userfault::write_protect(&region);
        expect_copied(&region);
    }
}

fn pages_behind_a_protection_key_are_kept() {
    const DISABLE_WRITE: usize = 2;
    let _pools = hugetlb_pools(1);
    for rights in [DISABLE_WRITE, 0] {
        // SAFETY: the call touches no memory.
        let key = succeed("pkey_alloc", unsafe {
            libc::syscall(libc::SYS_pkey_alloc, 0usize, rights)
        });
        for (kind, folios) in PRIVATE {
            let region = Region::of(kind, folios);
            let (start, bytes) = (region.page(0), region.count() * PAGE);
            // SAFETY: the range is the region's.
            let result = unsafe {
                libc::syscall(
                    libc::SYS_pkey_mprotect,
                    start,
                    bytes,
                    READ_WRITE as usize,
                    key,
                )
            };
            succeed("pkey_mprotect", result);
            if rights == 0 {
                // The change leaves a hugetlb page write-protected until its next write.
                region.fill();
            }
            expect_moved(&region.pages(), FAR, SYNC_NO_COPY);
            assert_all(
                &format!("{kind:?}, rights {rights}"),
                &region.contents(),
                if rights == 0 { discarded() } else { Pattern },
            );
        }
    }
}

fn swap_cache_is_kept() {
    let _swap = Swap::on(DISK, 16);
    expect_copied(&in_swap_cache(8));
}

fn pages_that_hold_the_arrays_are_kept() {
    // Each array straddles two pages, with one page between them.
    let region = Region::small(9);
    let outcome = call_within(
        &region,
        [PAGE - 8, 4 * PAGE - 4, 7 * PAGE - 4],
        &region.pages(),
        &[FAR; 9],
        SYNC_NO_COPY,
    );
    assert_report("small pages", &outcome, &[FAR; 9]);
    assert_all("locations", &locations(&region.pages()), FAR);
    let kept = Vec::from_iter((0..9).map(|index| region.read::<u64>(index * PAGE + PAGE / 2) != 0));
    assert_eq!(kept, [true, true, !has_fast_paths()].repeat(3));

    let _pools = hugetlb_pools(1);
    for kind in [Kind::Thp, Kind::Hugetlb] {
        let region = Region::of(kind, 1);
        let outcome = call_within(
            &region,
            [509 * PAGE, 510 * PAGE, 511 * PAGE],
            &region.pages(),
            &[FAR; SUBPAGES],
            SYNC_NO_COPY,
        );
        assert_report(&format!("{kind:?}"), &outcome, &[FAR; SUBPAGES]);
        assert_all("contents", &region.contents()[..509], Pattern);
    }
}
