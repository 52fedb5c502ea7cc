// SPDX-License-Identifier: MIT OR Apache-2.0
//! `POPULATE`: what fails an entry, what is waited for, and who pays.

use std::thread;

use libc::{
    EACCES, EBUSY, EFAULT, ENODEV, ENOMEM, MAP_HUGETLB, MAP_NORESERVE, MAP_PRIVATE, MAP_SHARED,
};
use support::call::{locations, move_pages2, ALL_MODES, ASYNC, POPULATE, SYNC};
use support::cgroup::Cgroup;
use support::disk::{Ext4, Gate, Swap, DISK};
use support::knob;
use support::process::{Child, Ending};
use support::{memfd, PAGE};

use super::populate::{numbered_file, place};
use crate::rig::arrays::Arrays;
use crate::rig::check::assert_report;
use crate::rig::frame;
use crate::rig::full::FullNode;
use crate::rig::region::{pages_of, tmpfs_file, Kind, Region};
use crate::rig::threads::{bind_memory, Watched};
use crate::rig::userfault::Trap;
use crate::rig::victim::Victim;
use crate::rig::{hugetlb_pools, FAR, HOME, KERNEL_ADDRESS, NEAR, NOWHERE, SUBPAGES};

tests!(Core: [
    bad_addresses_fail_alone,
    past_the_end_of_a_file_raises_no_signal,
    bad_targets_get_no_page,
    full_node_fails_its_entries_and_kills_nobody,
    thread_bound_to_the_full_node_is_not_killed,
    empty_hugetlb_pool_is_enomem,
    pages_are_charged_as_a_faults_are,
    mode_0_waits_for_no_disk,
    mode_0_waits_for_no_swap,
    only_mode_0_skips_a_userfaultfd,
    sigkill_ends_the_wait_for_a_userfaultfd,
]);

/// The entries that fail must stay absent.
#[track_caller]
fn expect(pages: &[usize], nodes: &[i32], mode: i32, due: &[i32]) {
    assert_report(
        &format!("mode {mode}"),
        &move_pages2(pages, nodes, mode | POPULATE, 0),
        due,
    );
    for (found, &due) in locations(pages).into_iter().zip(due) {
        assert!(
            found == due || found < 0 && due < 0,
            "a page with status {due} is at {found}"
        );
    }
}

fn bad_addresses_fail_alone() {
    for (mode, flags) in ALL_MODES
        .into_iter()
        .zip([MAP_PRIVATE, MAP_SHARED].repeat(2))
    {
        let region = Region::map(5, flags, None);
        region.protect(1..2, libc::PROT_NONE);
        region.unmap(3..4);
        let pages = [region.pages(), vec![0, KERNEL_ADDRESS]].concat();
        expect(
            &pages,
            &[FAR; 7],
            mode,
            &[FAR, -EFAULT, FAR, -EFAULT, FAR, -EFAULT, -EFAULT],
        );
    }
}

fn past_the_end_of_a_file_raises_no_signal() {
    let (disk, _pools) = (Ext4::on(DISK, 16), hugetlb_pools(2));
    let files = [
        (tmpfs_file(1), 1),
        (numbered_file(&disk, 1), 1),
        (memfd::create(SUBPAGES * PAGE, libc::MFD_HUGETLB), SUBPAGES),
    ];
    for (file, size) in files {
        for (mode, flags) in ALL_MODES
            .into_iter()
            .zip([MAP_PRIVATE, MAP_SHARED].repeat(2))
        {
            let length = file.metadata().unwrap().len();
            let region = Region::map(2 * size, flags | MAP_NORESERVE, Some(&file));
            // Mapping a hugetlb file for writing extends it.
            file.set_len(length).unwrap();
            expect(
                &[region.page(size), region.page(0)],
                &[FAR; 2],
                mode,
                &[-EFAULT, FAR],
            );
        }
    }
}

fn bad_targets_get_no_page() {
    let group = Cgroup::new("populate");
    group.allow_nodes(&[HOME, NEAR]);
    Child::fork(|| {
        group.enter();
        let region = Region::untouched(3);
        expect(
            &region.pages(),
            &[NOWHERE, FAR, NEAR],
            SYNC,
            &[-ENODEV, -EACCES, NEAR],
        );
    })
    .join();
}

fn full_node_fails_its_entries_and_kills_nobody() {
    let full = FullNode::new();
    for mode in [ASYNC, SYNC] {
        full.assert_refuses(mode, || {
            let regions = [Region::untouched(200), Region::map(200, MAP_SHARED, None)];
            let (pages, nodes) = (pages_of(&regions.each_ref()), [FAR, NEAR].repeat(200));
            let status = move_pages2(&pages, &nodes, mode | POPULATE, 0).status;
            for ((&status, node), found) in status.iter().zip(nodes).zip(locations(&pages)) {
                assert!(
                    (status, found) == (node, node)
                        || (status, node) == (-ENOMEM, FAR) && found < 0
                );
            }
            status
        });
    }
    full.assert_nobody_killed();
}

/// Each entry needs a page table of its own.
fn thread_bound_to_the_full_node_is_not_killed() {
    const TABLES: usize = 2000;
    let full = FullNode::new();
    let region = Region::map(TABLES * SUBPAGES, MAP_PRIVATE | MAP_NORESERVE, None);
    let pages = Vec::from_iter((0..TABLES).map(|table| region.page(table * SUBPAGES)));
    let arrays = Arrays::new(&pages, &[FAR; TABLES]);
    bind_memory(Some(FAR));
    let result = arrays.call(SYNC | POPULATE, 0);
    bind_memory(None);
    assert!(result == Err(ENOMEM) || arrays.status().contains(&-ENOMEM));
    full.assert_nobody_killed();
}

fn empty_hugetlb_pool_is_enomem() {
    let _pools = hugetlb_pools(0);
    let region = Region::map(SUBPAGES, MAP_PRIVATE | MAP_HUGETLB | MAP_NORESERVE, None);
    expect(&[region.page(0)], &[FAR], SYNC, &[-ENOMEM]);
}

fn pages_are_charged_as_a_faults_are() {
    const PAGES: usize = 4096;
    let group = Cgroup::new("populate");
    let work = || {
        group.enter();
        let region = Region::untouched(PAGES);
        place(&region.pages(), &[FAR; PAGES], SYNC);
        assert!(knob::number(group.file("memory.current")) >= (PAGES * PAGE) as u64);
    };
    Child::fork(work).join();
    group.set("memory.max", PAGES * PAGE / 2);
    assert_eq!(Child::fork(work).wait(), Ending::Signal(libc::SIGKILL));
}

fn mode_0_waits_for_no_disk() {
    let gate = Gate::before(DISK, 16);
    let disk = Ext4::on(Gate::DEVICE, 16);
    let file = numbered_file(&disk, 2);
    frame::evict(&file);
    let (region, anonymous) = (
        Region::map(2, MAP_SHARED, Some(&file)),
        Region::untouched(1),
    );
    let pages = pages_of(&[&region, &anonymous]);
    thread::scope(|scope| {
        let closed = gate.close();
        expect(&pages, &[FAR; 3], ASYNC, &[-EBUSY, -EBUSY, FAR]);
        let waiter = Watched::spawn(scope, || place(&pages, &[FAR; 3], SYNC));
        assert!(waiter.stays_in_the_call());
        drop(closed);
        waiter.join();
    });
}

fn mode_0_waits_for_no_swap() {
    let _swap = Swap::on(DISK, 16);
    for kind in [Kind::Small, Kind::Tmpfs] {
        let region = Region::of(kind, 8);
        region.swap_out();
        frame::wait_for_writes();
        expect(&region.pages(), &[FAR; 8], ASYNC, &[-EBUSY; 8]);
        region.assert_intact();
    }
}

fn only_mode_0_skips_a_userfaultfd() {
    let region = Region::small(2);
    thread::scope(|scope| {
        let trap = Trap::set(&region, 0);
        expect(&region.pages(), &[NEAR; 2], ASYNC, &[-EBUSY, NEAR]);
        let waiter = Watched::spawn(scope, || place(&region.pages(), &[FAR; 2], SYNC));
        assert!(waiter.stays_in_the_call());
        drop(trap);
        waiter.join();
    });
    region.assert_intact();
}

fn sigkill_ends_the_wait_for_a_userfaultfd() {
    let region = Region::small(1);
    let arrays = Arrays::new(&region.pages(), &[FAR]);
    let trap = Trap::set(&region, 0);
    let victim = Victim::asleep(&arrays, SYNC | POPULATE);
    trap.wait();
    assert_eq!(victim.kill(|| ()), Some(()));
}
