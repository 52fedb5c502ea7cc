// SPDX-License-Identifier: MIT OR Apache-2.0
//! `RANGES` that are far larger than the memory in them.

use libc::{EACCES, MAP_NORESERVE, MAP_PRIVATE};
use support::call::{locations, SYNC};
use support::process::{thread_cpu_time, Child};
use support::PAGE;

use crate::rig::audit::{assert_outputs, Audit};
use crate::rig::check::{assert_achievable, assert_all};
use crate::rig::ranges::{all, dry, everything, only_from, Call};
use crate::rig::region::{Kind, Region};
use crate::rig::target::{mappings, Target};
use crate::rig::{FAR, HOME, NEAR, PEER};

tests!(Core: [
    all_of_the_callers_address_space,
    all_of_another_address_space,
    sparse_tebibyte,
]);

/// That includes the stack and the array.
fn all_of_the_callers_address_space() {
    let shared = Region::small(1);
    let _child = Child::idle();
    let regions = [
        Region::small(50),
        Region::of(Kind::Thp, 1),
        Region::at(0x1_0000, 1),
    ];
    regions[2].fill();
    let report = Call::new([everything(PEER)], SYNC).make();
    assert_eq!((report.returned, report.cut()), (Ok(1), None));
    assert_eq!(report.errors(), [-EACCES]);
    shared.assert_on(HOME);
    assert!(report.total()[0] > 563, "{report:?}");
    for region in &regions {
        region.assert_on(PEER);
        region.assert_intact();
    }
    assert_eq!(locations(&[&raw const report as usize]), [PEER]);
}

fn all_of_another_address_space() {
    let target = Target::start(|| ());
    // A query may find pages of `[vdso]` and `[vvar]`, which count nowhere.
    let mappings = mappings(target.pid)
        .into_iter()
        .filter(|(name, _)| !name.starts_with("[v"));
    let pages = Vec::from_iter(mappings.flat_map(|(_, pages)| pages));
    let audit = || Audit::of_pages(target.pid, pages.clone());
    let call = |range| Call::new([range], SYNC).of(&target.pidfd);

    let [elsewhere, in_place, _] = audit().make(&call(dry(everything(PEER))), &[]).total();
    let [moved, still_in_place, failed] = audit().make(&call(everything(PEER)), &[EACCES]).total();
    assert_eq!((moved + failed, still_in_place), (elsewhere, in_place));
    target.assert_on(PEER);

    let mut next = Some(call(only_from(PEER, everything(HOME))).limit(50));
    while let Some(call) = next {
        next = call.resumed(&audit().make(&call, &[EACCES]));
    }
    target.assert_on(HOME);
    target.finish();
}

/// Time follows the page tables: the same pages in 8,192 times the space take about as long.
fn sparse_tebibyte() {
    const PRESENT: usize = 64;
    let seconds = |bytes: usize| {
        let region = Region::map(bytes / PAGE, MAP_PRIVATE | MAP_NORESERVE, None);
        region.advise(0..region.count(), libc::MADV_NOHUGEPAGE);
        let indices = (0..region.count()).step_by(region.count() / PRESENT);
        indices.clone().for_each(|index| region.fill_page(index));
        let pages = Vec::from_iter(indices.map(|index| region.page(index)));
        let start = thread_cpu_time();
        for range in [
            all(&region, NEAR),
            dry(all(&region, FAR)),
            all(&region, FAR),
        ] {
            let call = Call::new([range], SYNC);
            assert_outputs(&call, &call.make(), &[[PRESENT, 0, 0]], &[0]);
        }
        let time = thread_cpu_time() - start;
        assert_all("locations", &locations(&pages), FAR);
        time.as_secs_f64()
    };
    assert_achievable(
        "1 TiB must take under 20 times as long as 128 MiB",
        || seconds(1 << 40) / seconds(128 << 20),
        |&ratio| ratio < 20.0,
    );
}
