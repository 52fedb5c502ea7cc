// SPDX-License-Identifier: MIT OR Apache-2.0
//! Hugetlb pages of 1 GiB, of which the guest has booted with one on each of two nodes.

use std::fs::File;
use std::os::fd::{AsRawFd, FromRawFd};

use libc::{EBUSY, MAP_PRIVATE, MAP_SHARED};
use support::call::{ASYNC, SYNC, SYNC_NO_COPY};
use support::knob::{self, Knob};
use support::pattern::Contents;
use support::pin::Pin;
use support::{succeed, PAGE};

use crate::rig::build::{discarded, may_discard};
use crate::rig::check::{assert_all, expect_all, expect_moved};
use crate::rig::folios::{send, striped, won_by};
use crate::rig::region::{Region, READ_WRITE};
use crate::rig::{HOME, PEER, ROUND};

tests!(Gigantic: [
    private_page_moves,
    consecutive_run_with_two_targets,
    recycled_page_table_does_not_look_shared,
]);

const BYTES: usize = 1 << 30;
const PAGES: usize = BYTES / PAGE;

/// A private page, and the indices of those base pages that are filled.
pub fn sampled_page() -> (Region, Vec<usize>) {
    let region = Region::map(
        PAGES,
        MAP_PRIVATE | libc::MAP_HUGETLB | libc::MAP_HUGE_1GB,
        None,
    );
    let samples = Vec::from_iter((0..PAGES).step_by(511).chain([PAGES - 1]));
    samples.iter().for_each(|&index| region.fill_page(index));
    (region, samples)
}

fn private_page_moves() {
    let (region, samples) = sampled_page();
    let pages = Vec::from_iter(samples.iter().map(|&index| region.page(index)));
    for (node, mode, contents) in [
        (PEER, ASYNC, Contents::Pattern),
        (HOME, SYNC_NO_COPY, discarded()),
    ] {
        expect_moved(&pages, node, mode);
        assert_all(
            "contents",
            &Vec::from_iter(samples.iter().map(|&index| region.inspect(index))),
            contents,
        );
    }
}

/// The page's entries fill 64 rounds, and either target may win.
fn consecutive_run_with_two_targets() {
    let (region, samples) = sampled_page();
    let pages = region.pages();
    // Whole rounds with one target, the first with the other node and then with the page's own.
    // Then every round has both.
    for (order, run, setting) in [
        ([PEER, HOME], PAGES / 4, (ASYNC, 0)),
        ([PEER, HOME], ROUND + 1, (SYNC, 3000)),
        ([HOME, PEER], 1, (SYNC_NO_COPY, 0)),
    ] {
        let (what, nodes) = (format!("runs of {run}"), striped(&order, run, PAGES));
        let sent = send(&what, &pages, &nodes, setting, PAGES);
        assert!(
            order.contains(&sent.found[0]),
            "{what}: on {}",
            sent.found[0]
        );
        sent.expect(&won_by(sent.found[0], &nodes));
        let mut contents = samples.iter().map(|&index| region.inspect(index));
        let may_be_zero = may_discard(setting.0) && sent.copied > 0;
        assert!(contents
            .all(|found| found == Contents::Pattern || (found == Contents::Zeroes && may_be_zero)));
    }
}

/// Uses every free frame of [`HOME`] for anonymous memory, bar those that a pool takes meanwhile.
fn recycle_free_frames() -> Knob {
    let node = format!("/sys/devices/system/node/node{HOME}");
    let size = format!("{node}/hugepages/hugepages-2048kB/nr_hugepages");
    let pool = Knob::set(&size, 1 << 20);
    knob::write(&size, knob::number(&size) - 32);
    let region = Region::untouched(knob::field(format!("{node}/meminfo"), "MemFree") as usize / 4);
    region.advise(0..region.count(), libc::MADV_POPULATE_WRITE);
    pool
}

/// A frame keeps traces of its last use in the field that counts the sharers of a lower table.
///
/// The page is pinned, which tells "busy" from "shared" without the cost of a copy.
fn recycled_page_table_does_not_look_shared() {
    // SAFETY: the name ends with a NUL.
    let fd =
        unsafe { libc::memfd_create(c"gigantic".as_ptr(), libc::MFD_HUGETLB | libc::MFD_HUGE_1GB) };
    // SAFETY: the descriptor is new.
    let file = unsafe { File::from_raw_fd(succeed("memfd_create", fd)) };
    Region::map(PAGES, MAP_SHARED, Some(&file)).fill_page(0);
    let _pool = recycle_free_frames();
    for slot in 1..128 {
        // Each 512 GiB have a table of their own.
        let address = slot << 39;
        let flags = MAP_SHARED | libc::MAP_FIXED_NOREPLACE;
        // SAFETY: the mapping replaces nothing.
        let start =
            unsafe { libc::mmap(address as _, BYTES, READ_WRITE, flags, file.as_raw_fd(), 0) };
        assert_eq!(start as usize, address);
        let pin = Pin::new(address, PAGE);
        expect_all(&[address], PEER, ASYNC, -EBUSY);
        drop(pin);
        // This unmaps the page and keeps the table, so that the next one is another frame.
        // SAFETY: the range is the mapping just made.
        succeed("madvise", unsafe {
            libc::madvise(address as _, BYTES, libc::MADV_DONTNEED)
        });
    }
}
