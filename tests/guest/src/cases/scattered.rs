// SPDX-License-Identifier: MIT OR Apache-2.0
//! Large folios with several targets, where addresses and folios don't line up in the usual way.

use libc::ENODEV;
use support::call::{ASYNC, SYNC};
use support::pattern::{self, Contents};
use support::{succeed, PAGE};

use crate::rig::check::assert_all;
use crate::rig::folios::{cut_at, send, striped};
use crate::rig::frame::{self, Flag};
use crate::rig::region::{Kind, Region};
use crate::rig::{FAR, HOME, NEAR, NOWHERE, PEER, ROUND, SUBPAGES};

tests!(Core: [
    halves_of_two_folios_in_one_span,
    folio_in_two_places,
    tails_of_many_folios_at_low_addresses,
]);

const HALF: usize = SUBPAGES / 2;

/// Base pages that were filled at one address and are mapped at another.
struct Displaced {
    from: Vec<usize>,
    pages: Vec<usize>,
}

impl Displaced {
    /// Remaps `count` pages from page `first` of `source` over those from page `at` of `place`.
    fn new((source, first): (&Region, usize), (place, at): (&Region, usize), count: usize) -> Self {
        let from = source.pages()[first..][..count].to_vec();
        let pages = place.pages()[at..][..count].to_vec();
        // The source stays mapped, and empty, so that nothing else settles there.
        let flags = libc::MREMAP_MAYMOVE | libc::MREMAP_FIXED | libc::MREMAP_DONTUNMAP;
        let bytes = count * PAGE;
        // SAFETY: both ranges lie in regions, into which no reference points.
        succeed("mremap", unsafe {
            libc::syscall(libc::SYS_mremap, from[0], bytes, bytes, flags, pages[0])
        });
        let displaced = Self { from, pages };
        displaced.assert_intact();
        assert_all(
            "tail pages",
            &frame::test(&displaced.pages, Flag::Tail),
            true,
        );
        displaced
    }

    #[track_caller]
    fn assert_intact(&self) {
        // SAFETY: the page lies in a region.
        let inspect = |(&page, &from)| unsafe { pattern::inspect(page, (from / PAGE) as u64) };
        let contents = Vec::from_iter(self.pages.iter().zip(&self.from).map(inspect));
        assert_all("contents", &contents, Contents::Pattern);
    }
}

/// The first half has one target, and belongs to another folio than the second.
fn halves_of_two_folios_in_one_span() {
    let [kept, given] = [(); 2].map(|()| Region::of(Kind::Thp, 1));
    let half = Displaced::new((&given, HALF), (&kept, HALF), HALF);
    let nodes = [vec![NEAR; HALF], striped(&[NEAR, FAR], 1, HALF)].concat();
    send("two halves", &kept.pages(), &nodes, (SYNC, 0), 2 * SUBPAGES).expect(&nodes);
    half.assert_intact();
    assert_all(
        "the first half",
        &kept.contents()[..HALF],
        Contents::Pattern,
    );
}

/// A split unmaps a file's folio everywhere, so both parts have to be mapped again.
fn folio_in_two_places() {
    for kind in [Kind::Thp, Kind::HugeTmpfs] {
        for order in [[NEAR, FAR], [HOME, FAR]] {
            let (region, elsewhere) = (Region::of(kind, 1), Region::untouched(SUBPAGES));
            let half = Displaced::new((&region, HALF), (&elsewhere, 3), HALF);
            let first_half = || Vec::from_iter((0..HALF).map(|index| region.inspect(index)));
            // As after an ordinary `mremap`, no part of the file is in two mappings.
            region.unmap(HALF..SUBPAGES);
            assert_all("the first half", &first_half(), Contents::Pattern);
            let pages = [&region.pages()[..HALF], &half.pages].concat();
            let nodes = cut_at(HALF, order, SUBPAGES);
            send(&format!("{kind:?}"), &pages, &nodes, (SYNC, 0), SUBPAGES).expect(&nodes);
            half.assert_intact();
            assert_all("the first half", &first_half(), Contents::Pattern);
        }
    }
}

/// Each folio would begin below address 0, each by another amount. Each round names one of them.
fn tails_of_many_folios_at_low_addresses() {
    const FOLIOS: usize = 34;
    let (huge, low) = (Region::of(Kind::Thp, FOLIOS), Region::at(0x1_0000, FOLIOS));
    let mut tails = Vec::new();
    let (mut pages, mut nodes) = (vec![0; FOLIOS * ROUND], vec![NOWHERE; FOLIOS * ROUND]);
    let mut status = vec![-ENODEV; pages.len()];
    for index in 0..FOLIOS {
        let last = (index + 1) * SUBPAGES - 1;
        tails.push(Displaced::new((&huge, last), (&low, index), 1));
        let (entry, node) = (
            (index + 1) * ROUND - 1,
            if index == 0 { PEER } else { HOME },
        );
        (pages[entry], nodes[entry], status[entry]) = (low.page(index), node, node);
    }
    send("tails", &pages, &nodes, (ASYNC, 0), SUBPAGES).expect(&status);
    tails.iter().for_each(Displaced::assert_intact);
}
