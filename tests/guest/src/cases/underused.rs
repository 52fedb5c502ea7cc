// SPDX-License-Identifier: MIT OR Apache-2.0
//! A moved huge page stays known to the shrinker of Linux 6.12, which splits those full of zeroes.

use std::path::Path;

use support::call::{COPYING_MODES, SYNC_NO_COPY};
use support::knob::{self, Knob};
use support::PAGE;

use crate::rig::check::expect_moved;
use crate::rig::frame::{self, Flag};
use crate::rig::region::{Kind, Region};
use crate::rig::{FAR, NEAR, SUBPAGES};

tests!(Core: [replaced_huge_page_can_be_shrunk, copied_huge_page_can_be_shrunk]);

const SETTINGS: &str = "/sys/kernel/mm/transparent_hugepage";

/// Leaves one word in each huge page, runs the shrinkers, and tells which pages they split.
fn shrink<const N: usize>(regions: &[Region; N]) -> [bool; N] {
    for region in regions {
        let offsets = (0..SUBPAGES * PAGE).step_by(8);
        offsets.for_each(|offset| region.write(offset, u64::from(offset == 0)));
    }
    let heads = regions.each_ref().map(|region| region.page(0));
    assert_eq!(frame::test(&heads, Flag::Head), [true; N]);
    let _strict = Knob::set(format!("{SETTINGS}/khugepaged/max_ptes_none"), 100);
    knob::write("/proc/sys/vm/drop_caches", 2);
    assert!(regions.iter().all(|region| region.read::<u64>(0) == 1));
    heads.map(|head| frame::test(&[head], Flag::Head) == [false])
}

fn replaced_huge_page_can_be_shrunk() {
    let regions =
        [Kind::Thp, Kind::Thp, Kind::Thp, Kind::PteMappedThp].map(|kind| Region::of(kind, 1));
    for (index, node) in [(1, FAR), (2, NEAR), (2, FAR), (3, FAR)] {
        expect_moved(&regions[index].pages(), node, SYNC_NO_COPY);
        regions[index].assert_discarded();
    }
    let has_shrinker = Path::new(SETTINGS).join("shrink_underused").exists();
    assert_eq!(
        shrink(&regions),
        [has_shrinker; 4],
        "the first was not moved"
    );
}

fn copied_huge_page_can_be_shrunk() {
    let regions = [(); 4].map(|()| Region::of(Kind::Thp, 1));
    regions[0].place(FAR);
    for (region, mode) in regions[1..].iter().zip(COPYING_MODES) {
        expect_moved(&region.pages(), FAR, mode);
    }
    let split = shrink(&regions);
    // move_pages moved the first. On Linux 7.0 it forgets the shrinker, and LIVE does not.
    assert!(!split[0] || split == [true; 4], "{split:?}");
}
