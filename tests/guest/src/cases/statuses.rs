// SPDX-License-Identifier: MIT OR Apache-2.0
//! Each entry's own result.

use libc::{EACCES, EBUSY, EFAULT, ENODEV, ENOENT};
use numa::PageKind;
use support::call::{ALL_MODES, ASYNC, COPYING_MODES};
use support::pin::Pin;
use support::process::Child;
use support::{knob, succeed, PAGE};

use crate::rig::check::{expect, expect_all, expect_moved};
use crate::rig::region::{Kind, Region};
use crate::rig::{
    frame, hugetlb_pools, Random, FAR, HOME, KERNEL_ADDRESS, NEAR, NOWHERE, PEER, SUBPAGES,
};

tests!(
    Core: [
        every_node_is_a_target,
        unaligned_addresses_name_their_page,
        unnamed_neighbours_stay,
        page_in_place_keeps_its_frame,
        memory_policy_is_no_obstacle,
        missing_node_is_enodev,
        bad_node_is_reported_before_bad_address,
        unmapped_address_is_efault,
        unmigratable_mapping_is_efault,
        zero_page_is_efault,
        absent_page_is_enoent,
        pinned_page_is_ebusy,
        pinned_large_folio_is_ebusy,
        page_held_by_a_pipe_is_ebusy,
        failures_stop_no_other_entry,
    ],
    Memoryless: [memoryless_node_is_enodev, nine_targets_in_one_call],
);

/// Puts each of `addresses` between two good entries. It must give `status`, and they must move.
#[track_caller]
fn expect_amid_good_entries(addresses: &[usize], status: i32) {
    for mode in ALL_MODES {
        let good = Region::small(addresses.len() + 1);
        let (mut pages, mut expected) = (vec![good.page(0)], vec![FAR]);
        for (index, &address) in addresses.iter().enumerate() {
            pages.extend([address, good.page(index + 1)]);
            expected.extend([status, FAR]);
        }
        expect(&pages, &vec![FAR; pages.len()], mode, 0, &expected);
        good.assert_sound(mode);
    }
}

fn every_node_is_a_target() {
    let region = Region::small(8);
    for mode in ALL_MODES {
        for node in [PEER, NEAR, FAR, HOME] {
            expect_moved(&region.pages(), node, mode);
            region.assert_sound(mode);
        }
    }
}

fn unaligned_addresses_name_their_page() {
    let region = Region::small(5);
    let pages = [
        region.page(0) + 1,
        region.page(1) + PAGE - 1,
        region.page(3) + 2049,
    ];
    expect_moved(&pages, FAR, ASYNC);
    expect_all(&[region.page(2), region.page(4)], HOME, ASYNC, HOME);
    region.assert_intact();
}

fn unnamed_neighbours_stay() {
    for kind in [Kind::Small, Kind::Tmpfs] {
        let region = Region::of(kind, 64);
        let (named, unnamed): (Vec<_>, Vec<_>) = region
            .pages()
            .into_iter()
            .partition(|page| page / PAGE % 3 == 1);
        let frames = frame::numbers(&unnamed);
        expect_moved(&named, FAR, ASYNC);
        assert_eq!(frame::numbers(&unnamed), frames);
        region.assert_intact();
    }
}

fn page_in_place_keeps_its_frame() {
    let region = Region::small(8);
    let frames = frame::numbers(&region.pages());
    for mode in ALL_MODES {
        expect_moved(&region.pages(), HOME, mode);
        assert_eq!(frame::numbers(&region.pages()), frames);
        region.assert_intact();
    }
}

fn memory_policy_is_no_obstacle() {
    let only_home: u64 = 1 << HOME;
    // SAFETY: the kernel reads the mask's 64 bits.
    succeed("set_mempolicy", unsafe {
        libc::syscall(
            libc::SYS_set_mempolicy,
            libc::MPOL_BIND,
            &only_home,
            65usize,
        )
    });
    Region::small(8).tour(|| ());
}

fn missing_node_is_enodev() {
    let nodes = [
        FAR,
        4,
        63,
        64,
        NEAR,
        1023,
        1024,
        1 << 16,
        -1,
        -ENODEV,
        i32::MIN,
        i32::MAX,
        FAR,
    ];
    let expected = nodes.map(|node| {
        if [NEAR, FAR].contains(&node) {
            node
        } else {
            -ENODEV
        }
    });
    for mode in ALL_MODES {
        let region = Region::small(nodes.len());
        expect(&region.pages(), &nodes, mode, 0, &expected);
        region.assert_sound(mode);
    }
}

fn bad_node_is_reported_before_bad_address() {
    let absent = Region::untouched(1);
    expect_all(&[0, absent.page(0)], NOWHERE, ASYNC, -ENODEV);
}

fn unmapped_address_is_efault() {
    // A hole of one page, into which none of the test's later mappings fits.
    let region = Region::small(3);
    region.unmap(1..2);
    expect_amid_good_entries(
        &[
            region.page(1),
            0,
            PAGE - 1,
            1 << 47,
            1 << 63,
            KERNEL_ADDRESS,
            usize::MAX,
        ],
        -EFAULT,
    );
}

fn unmigratable_mapping_is_efault() {
    // Where the clock's pages have a mapping of their own, the other holds ordinary ones.
    let maps = knob::read("/proc/self/maps");
    let named = |name| maps.lines().find(|line| line.ends_with(name));
    let line = named("[vvar_vclock]").or(named("[vvar]")).unwrap();
    let vvar = usize::from_str_radix(line.split('-').next().unwrap(), 16).unwrap();
    expect_amid_good_entries(&[vvar], -EFAULT);
}

fn zero_page_is_efault() {
    let (small, huge) = (
        Region::untouched(1),
        Region::anonymous(PageKind::Thp, SUBPAGES),
    );
    small.assert_zeroed();
    huge.assert_zeroed();
    expect_amid_good_entries(&[small.page(0), huge.page(0), huge.page(77)], -EFAULT);
    small.assert_zeroed();
    huge.assert_zeroed();
}

fn absent_page_is_enoent() {
    let _pools = hugetlb_pools(1);
    let (discarded, unmapped_file) = (Region::small(2), Region::of(Kind::Tmpfs, 2));
    discarded.advise(0..1, libc::MADV_DONTNEED);
    unmapped_file.advise(0..1, libc::MADV_DONTNEED);
    let no_table = Region::untouched(4 * SUBPAGES);
    let no_thp = Region::anonymous(PageKind::Thp, SUBPAGES);
    let no_hugetlb = Region::anonymous(PageKind::Hugetlb, SUBPAGES);
    let pages = [
        discarded.page(0),
        unmapped_file.page(0),
        no_table.page(2 * SUBPAGES),
        no_thp.page(9),
        no_hugetlb.page(9),
    ];
    expect_amid_good_entries(&pages, -ENOENT);
    unmapped_file.assert_intact();
}

fn pinned_page_is_ebusy() {
    for kind in [Kind::Small, Kind::Tmpfs] {
        let region = Region::of(kind, 2);
        let pin = Pin::new(region.page(0), 2 * PAGE);
        expect_amid_good_entries(&region.pages(), -EBUSY);
        expect_moved(&region.pages(), HOME, ASYNC);
        drop(pin);
        region.tour(|| ());
    }
}

fn pinned_large_folio_is_ebusy() {
    let _pools = hugetlb_pools(1);
    for kind in [Kind::Thp, Kind::Mthp, Kind::Hugetlb] {
        let region = Region::of(kind, 1);
        let pin = Pin::new(region.page(3), PAGE);
        expect_amid_good_entries(&[region.page(0), region.page(3), region.page(15)], -EBUSY);
        drop(pin);
        region.assert_kind(kind);
        region.tour(|| ());
    }
}

fn page_held_by_a_pipe_is_ebusy() {
    let region = Region::small(1);
    let held = region.hold_in_a_pipe(0);
    expect_amid_good_entries(&region.pages(), -EBUSY);
    drop(held);
    region.tour(|| ());
}

fn failures_stop_no_other_entry() {
    let shared = Region::small(1);
    let _child = Child::idle();
    let (pinned, absent, placed) = (Region::small(1), Region::untouched(1), Region::small(1));
    let _pin = Pin::new(pinned.page(0), PAGE);
    let others = [
        (shared.page(0), FAR, -EACCES),
        (pinned.page(0), FAR, -EBUSY),
        (absent.page(0), FAR, -ENOENT),
        (0, FAR, -EFAULT),
        (placed.page(0), NOWHERE, -ENODEV),
        (placed.page(0), HOME, HOME),
    ];
    for (mode, batch) in COPYING_MODES.into_iter().zip([1, 7, 0]) {
        let (anonymous, tmpfs) = (Region::small(40), Region::of(Kind::Tmpfs, 40));
        let good = anonymous
            .pages()
            .into_iter()
            .chain(tmpfs.pages())
            .zip([NEAR, FAR].into_iter().cycle());
        let mut entries = Vec::from_iter(good.map(|(page, node)| (page, node, node)));
        entries.extend(others.repeat(3));
        Random(batch as u64).shuffle(&mut entries);
        let (pages, nodes, expected): (Vec<_>, Vec<_>, Vec<_>) = entries.into_iter().collect();
        expect(&pages, &nodes, mode, batch, &expected);
        [&anonymous, &tmpfs, &shared, &pinned, &placed]
            .into_iter()
            .for_each(Region::assert_intact);
    }
}

fn memoryless_node_is_enodev() {
    for mode in ALL_MODES {
        let region = Region::small(4);
        expect(
            &region.pages(),
            &[2, 1, 9, 10],
            mode,
            0,
            &[2, -ENODEV, 9, -ENODEV],
        );
        region.assert_sound(mode);
    }
}

fn nine_targets_in_one_call() {
    let mut random = Random(9);
    for kind in [Kind::Small, Kind::Tmpfs] {
        let region = Region::of(kind, 300);
        for (mode, batch) in COPYING_MODES.into_iter().zip([0, 1, 16]) {
            let nodes = Vec::from_iter((0..300).map(|_| random.pick(&[0, 2, 3, 4, 5, 6, 7, 8, 9])));
            expect(&region.pages(), &nodes, mode, batch, &nodes);
            region.assert_intact();
        }
    }
}
