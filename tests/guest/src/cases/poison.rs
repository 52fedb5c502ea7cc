// SPDX-License-Identifier: MIT OR Apache-2.0
//! Memory errors in a page that is to move, or is moving.

use std::io;
use std::ops::Range;

use libc::{EBUSY, EFAULT, ENOENT};
use support::call::{locations, move_pages2, ASYNC, POPULATE, SYNC, SYNC_NO_COPY};
use support::pattern::{self, Contents};
use support::poison::Poison;
use support::{wait_until, PAGE};

use crate::rig::aim::{after, duration_of};
use crate::rig::build::may_discard;
use crate::rig::check::{assert_allowed, assert_same, expect_all, expect_moved};
use crate::rig::frame;
use crate::rig::region::{Kind, Region};
use crate::rig::{hugetlb_pools, FAR, NEAR, SUBPAGES};

tests!(Core: [
    poisoned_page_stays_and_its_neighbours_move,
    huge_page_that_was_not_split_keeps_its_poisoned_frame,
    soft_offline_during_a_move_loses_nothing,
    poison_during_a_move_shows_no_other_bytes,
]);

const MODES: [i32; 3] = [ASYNC, SYNC, SYNC_NO_COPY];
const KINDS: [(Kind, usize); 4] = [
    (Kind::Small, 256),
    (Kind::Tmpfs, 256),
    (Kind::Thp, 1),
    (Kind::Hugetlb, 2),
];
/// The page that gets the error.
const VICTIM: usize = 5;

/// On a node where only the test allocates, so that a frame with a mark reaches nobody else.
fn remote(kind: Kind, folios: usize) -> Region {
    let region = Region::of(kind, folios);
    expect_moved(&region.pages(), NEAR, SYNC);
    region
}

/// The pages that are lost with the victim.
fn casualties(kind: Kind) -> Range<usize> {
    match kind {
        Kind::Hugetlb => 0..SUBPAGES,
        _ => VICTIM..VICTIM + 1,
    }
}

/// What page `index` holds, or nothing if reading it raises `SIGBUS`.
pub fn inspect(poison: &Poison, region: &Region, index: usize) -> Option<Contents> {
    let copy = poison.read(region.page(index))?;
    // SAFETY: the copy is as large as a page.
    Some(unsafe { pattern::inspect(copy.as_ptr() as usize, (region.page(index) / PAGE) as u64) })
}

/// Checks that the pages that are not `lost` are as `mode` may leave them, and fills them again.
#[track_caller]
fn assert_survivors(what: &str, poison: &Poison, region: &Region, lost: &Range<usize>, mode: i32) {
    for index in (0..region.count()).filter(|index| !lost.contains(index)) {
        match (inspect(poison, region, index), mode) {
            (Some(Contents::Pattern), _) => {}
            (Some(Contents::Zeroes), _) if may_discard(mode) => region.fill_page(index),
            (found, _) => panic!("{what}: page {index} reads as {found:?}"),
        }
    }
}

/// Moves the region. The `lost` pages must fail, and raise `SIGBUS` still.
#[track_caller]
fn expect_all_but(
    what: &str,
    poison: &Poison,
    region: &Region,
    lost: &Range<usize>,
    (node, mode, flags): (i32, i32, i32),
) {
    let (what, pages) = (
        format!("{what}, mode {mode}, flags {flags:#x}"),
        region.pages(),
    );
    let outcome = move_pages2(&pages, &vec![node; pages.len()], mode | flags, 0);
    let due =
        Vec::from_iter((0..pages.len()).map(|index| (!lost.contains(&index)).then_some(node)));
    for (name, nodes) in [
        ("statuses", outcome.status),
        ("locations", locations(&pages)),
    ] {
        let found = Vec::from_iter(nodes.into_iter().map(|node| (node >= 0).then_some(node)));
        assert_same(&format!("{what}: {name}"), &found, &due);
    }
    assert_eq!(outcome.returned, Ok(lost.len()), "{what}");
    for index in [lost.start, lost.end - 1] {
        assert_eq!(inspect(poison, region, index), None, "{what}: page {index}");
    }
    assert_survivors(&what, poison, region, lost, mode);
}

fn poisoned_page_stays_and_its_neighbours_move() {
    let poison = Poison::allow();
    for (kind, folios) in KINDS.into_iter().chain([(Kind::HugeTmpfs, 1)]) {
        for by_frame in [false, true] {
            let _pools = (kind == Kind::Hugetlb).then(|| hugetlb_pools(2));
            let (region, lost) = (remote(kind, folios), casualties(kind));
            let victim = region.page(VICTIM);
            match by_frame {
                true => poison.destroy_frame(frame::numbers(&[victim])[0]),
                false => poison.destroy(victim),
            }
            .expect("the kernel handles the error");
            // The split of a file's folio has unmapped it.
            assert_survivors("before any move", &poison, &region, &lost, SYNC);
            for setting in [
                (FAR, ASYNC, 0),
                (NEAR, SYNC, 0),
                (FAR, SYNC_NO_COPY, 0),
                (NEAR, SYNC, POPULATE),
            ] {
                expect_all_but(&format!("{kind:?}"), &poison, &region, &lost, setting);
            }
        }
    }
    assert_eq!(poison.cure(), 0, "pages that stay poisoned");
}

/// A reference keeps the kernel from splitting off the page with the error. Freeing the huge page
/// would then hand that frame out again.
fn huge_page_that_was_not_split_keeps_its_poisoned_frame() {
    let poison = Poison::allow();
    for kind in [Kind::Thp, Kind::PteMappedThp] {
        let region = remote(kind, 1);
        let (pages, held) = (region.pages(), region.hold_in_a_pipe(0));
        let frames = frame::numbers(&pages);
        poison
            .destroy_frame(frames[VICTIM])
            .expect_err("the kernel can't split the page");
        drop(held);
        for mode in MODES {
            expect_all(&pages, FAR, mode, -EBUSY);
            let what = format!("{kind:?}, mode {mode}");
            assert_same(&what, &frame::numbers(&pages), &frames);
            assert_survivors(&what, &poison, &region, &casualties(kind), SYNC);
        }
        drop(region);
        assert_eq!(poison.cure(), 0, "pages that stay poisoned");
    }
}

/// Sends the region to and fro while `event` hits it, `share` of the way into the first call. The
/// entries may fail for these `reasons`.
fn race(
    what: &str,
    region: &Region,
    (mode, share): (i32, f64),
    reasons: &[i32],
    event: impl FnOnce() -> io::Result<()> + Send,
) -> io::Result<()> {
    let (pages, mut targets) = (region.pages(), [FAR, NEAR].into_iter().cycle());
    let mut send = |mode| {
        let nodes = vec![targets.next().unwrap(); pages.len()];
        assert_allowed(what, &move_pages2(&pages, &nodes, mode, 0), &nodes, reasons);
    };
    let delay = duration_of(|| send(SYNC)).mul_f64(share);
    after(delay, event, || [mode; 2].map(send)).1
}

/// Each mode, with a moment in the first of two calls or in the second.
fn races() -> impl Iterator<Item = (i32, f64)> {
    MODES
        .into_iter()
        .cycle()
        .zip([0.0, 0.3, 0.1, 0.6, 1.1, 0.8])
}

fn soft_offline_during_a_move_loses_nothing() {
    let poison = Poison::allow();
    for (kind, folios) in KINDS {
        for (mode, share) in races() {
            let what = format!("{kind:?}, mode {mode}");
            let _pools = (kind == Kind::Hugetlb).then(|| hugetlb_pools(2));
            let region = remote(kind, folios);
            // The split replaces the zeroes that mode 3 has left with the zero page.
            let reasons =
                &[EBUSY, EFAULT][..1 + usize::from((kind, mode) == (Kind::Thp, SYNC_NO_COPY))];
            let retire = || poison.soft_offline(region.page(VICTIM));
            let refused = race(&what, &region, (mode, share), reasons, retire).is_err();
            region.assert_sound(mode);
            // The kernel refuses a page that the call holds, but the call may leave no such hold behind.
            if refused {
                wait_until(format!("{what}: the frame is retired"), || retire().is_ok());
            }
            expect_moved(&region.pages(), FAR, SYNC);
            region.assert_intact();
        }
    }
}

/// The kernel can't always handle an error in a page that is isolated. It then marks the frame, and
/// may leave it mapped.
fn poison_during_a_move_shows_no_other_bytes() {
    let poison = Poison::allow();
    for (kind, folios) in KINDS {
        for (mode, share) in races() {
            let what = format!("{kind:?}, mode {mode}");
            let _pools = (kind == Kind::Hugetlb).then(|| hugetlb_pools(2));
            let (region, lost) = (remote(kind, folios), casualties(kind));
            let destroy = || poison.destroy(region.page(VICTIM));
            let handled = race(
                &what,
                &region,
                (mode, share),
                &[EBUSY, EFAULT, ENOENT],
                destroy,
            );
            assert_survivors(&what, &poison, &region, &lost, mode);
            let found = inspect(&poison, &region, VICTIM);
            match (found, mode) {
                (None, _) => expect_all_but(&what, &poison, &region, &lost, (FAR, SYNC, 0)),
                (Some(Contents::Pattern), _) if handled.is_err() => {}
                // A split gives a piece of zeroes the zero page, even if it is poisoned.
                (Some(Contents::Zeroes), _)
                    if may_discard(mode) && (handled.is_err() || kind == Kind::Thp) => {}
                _ => panic!("{what}: after {handled:?}, the page reads as {found:?}"),
            }
            drop(region);
            poison.cure();
        }
    }
}
