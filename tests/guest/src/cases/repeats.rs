// SPDX-License-Identifier: MIT OR Apache-2.0
//! Several entries for one folio.

use libc::{EACCES, EBUSY, ENODEV, EXDEV};
use support::call::{locations, ALL_MODES, ASYNC, COPYING_MODES, SYNC_NO_COPY};
use support::pattern::Contents;
use support::pin::Pin;
use support::process::Child;
use support::PAGE;

use crate::rig::check::{expect, expect_all, expect_moved};
use crate::rig::folios::{send, won_by};
use crate::rig::region::{pages_of, Kind, Region};
use crate::rig::{hugetlb_pools, Random, FAR, HOME, NEAR, NOWHERE, PEER, ROUND};

tests!(Core: [
    repeats_share_success,
    repeats_share_failure,
    subpages_share_failure,
    last_target_wins,
    subpages_with_different_targets,
    repeat_is_true_whatever_another_subpage_asks,
    runs_in_a_huge_page_end_where_they_should,
    failed_last_entry_undoes_nothing,
    conflicts_across_batches,
    conflicts_across_rounds,
    huge_page_across_rounds,
    random_repeats_and_conflicts,
    shuffled_over_many_page_tables,
]);

/// They take different ways through the kernel.
const BASE_KINDS: [Kind; 2] = [Kind::Small, Kind::Tmpfs];
const LARGE_KINDS: [Kind; 4] = [Kind::Thp, Kind::PteMappedThp, Kind::Mthp, Kind::Hugetlb];

fn repeats_share_success() {
    for kind in BASE_KINDS {
        for mode in ALL_MODES {
            let region = Region::of(kind, 3);
            let [a, b, c] = [0, 1, 2].map(|index| region.page(index));
            expect_moved(&[a, a, b, a + 1, c, b + PAGE - 1, a], FAR, mode);
            expect_moved(&[b; 700], NEAR, mode);
            region.assert_sound(mode);
        }
    }
}

fn repeats_share_failure() {
    let shared = Region::small(1);
    let _child = Child::idle();
    for kind in BASE_KINDS {
        let region = Region::of(kind, 2);
        let _pin = Pin::new(region.page(0), PAGE);
        let pages = [region.page(0), region.page(1), shared.page(0)].repeat(4);
        for (mode, batch, node) in [(0, 0, FAR), (1, 1, NEAR), (2, 2, PEER)] {
            expect(
                &pages,
                &[node; 12],
                mode,
                batch,
                &[-EBUSY, node, -EACCES].repeat(4),
            );
        }
        region.assert_intact();
    }
}

fn subpages_share_failure() {
    let _pools = hugetlb_pools(1);
    for kind in LARGE_KINDS {
        let region = Region::of(kind, 1);
        let _pin = Pin::new(region.page(1), PAGE);
        expect_all(&region.pages(), FAR, ASYNC, -EBUSY);
        region.assert_intact();
    }
}

const CONFLICTS: [&[i32]; 6] = [
    &[NEAR, FAR],
    &[FAR, NEAR],
    &[FAR, HOME],
    &[HOME, FAR],
    &[FAR, NEAR, FAR],
    &[FAR, FAR, HOME, PEER, PEER],
];

fn last_target_wins() {
    for kind in BASE_KINDS {
        for mode in ALL_MODES {
            for nodes in CONFLICTS {
                let region = Region::of(kind, 1);
                expect(&vec![region.page(0); nodes.len()], nodes, mode, 0, nodes);
                region.assert_sound(mode);
            }
        }
    }
}

/// Each subpage of a transparent huge page gets its way. Of a hugetlb page's, the last does.
fn subpages_with_different_targets() {
    let _pools = hugetlb_pools(1);
    for kind in LARGE_KINDS {
        for (nodes, mode) in CONFLICTS.into_iter().zip(COPYING_MODES.into_iter().cycle()) {
            let region = Region::of(kind, 1);
            let pages = Vec::from_iter((0..nodes.len()).map(|index| region.page(15 - 3 * index)));
            let sent = send(&format!("{kind:?}"), &pages, nodes, (mode, 0), kind.pages());
            match kind {
                Kind::Hugetlb => sent.expect(&won_by(nodes[nodes.len() - 1], nodes)),
                _ => sent.expect(nodes),
            }
            region.assert_intact();
        }
    }
}

fn repeat_is_true_whatever_another_subpage_asks() {
    let _pools = hugetlb_pools(1);
    for kind in LARGE_KINDS {
        let region = Region::of(kind, 1);
        let (pages, nodes) = ([0, 1, 0].map(|page| region.page(page)), [HOME, FAR, HOME]);
        let other = if kind == Kind::Hugetlb { -EXDEV } else { FAR };
        expect(&pages, &nodes, ASYNC, 0, &[HOME, other, HOME]);
        region.assert_intact();
    }
}

/// Neighbouring entries in one huge page share a lookup, but not with a change of page or target.
fn runs_in_a_huge_page_end_where_they_should() {
    let _pools = hugetlb_pools(3);
    for kind in [Kind::Thp, Kind::Hugetlb] {
        let region = Region::of(kind, 3);
        let _pin = Pin::new(region.page(512), PAGE);
        let outvoted = |node| if kind == Kind::Hugetlb { -EXDEV } else { node };
        let runs = [
            (100..200, HOME, outvoted(HOME)),
            (200..300, NOWHERE, -ENODEV),
            (300..512, FAR, FAR),
            (512..1024, FAR, -EBUSY),
            (1024..1100, FAR, outvoted(FAR)),
            (1100..1536, NEAR, NEAR),
        ];
        let (mut pages, mut nodes, mut status) = (Vec::new(), Vec::new(), Vec::new());
        for (run, node, result) in runs {
            pages.extend(run.map(|page| region.page(page)));
            nodes.resize(pages.len(), node);
            status.resize(pages.len(), result);
        }
        send(
            &format!("{kind:?}"),
            &pages,
            &nodes,
            (ASYNC, 0),
            region.count(),
        )
        .expect(&status);
        let lasts = [511, 1023, 1535].map(|page| region.page(page));
        assert_eq!(locations(&lasts), [FAR, HOME, NEAR], "{kind:?}");
        region.assert_intact();
    }
}

/// The kernel regroups such a batch by page table, of which it tells 64 apart.
fn shuffled_over_many_page_tables() {
    const TABLES: usize = 80;
    let (sparse, tmpfs) = (Region::untouched(TABLES * 512), Region::of(Kind::Tmpfs, 40));
    let used = Vec::from_iter((0..sparse.count()).step_by(128));
    used.iter().for_each(|&page| sparse.fill_page(page));
    let _pin = Pin::new(sparse.page(0), PAGE);
    let mut pages = [
        tmpfs.pages(),
        Vec::from_iter(used.iter().map(|&page| sparse.page(page))),
    ]
    .concat()
    .repeat(2);
    let mut random = Random(80);
    for (mode, node) in COPYING_MODES.into_iter().zip([FAR, NEAR, PEER]) {
        random.shuffle(&mut pages);
        let status = |&page: &usize| if page == sparse.page(0) { -EBUSY } else { node };
        let status = Vec::from_iter(pages.iter().map(status));
        expect(&pages, &vec![node; pages.len()], mode, 0, &status);
    }
    assert!(used
        .iter()
        .all(|&page| sparse.inspect(page) == Contents::Pattern));
    tmpfs.assert_intact();
}

fn failed_last_entry_undoes_nothing() {
    for kind in BASE_KINDS {
        let region = Region::of(kind, 1);
        expect(
            &[region.page(0); 2],
            &[FAR, NOWHERE],
            ASYNC,
            0,
            &[FAR, -ENODEV],
        );
        region.assert_intact();
    }
}

/// The list that gets the later entry fills first, or last, or together with the other.
fn conflicts_across_batches() {
    for kind in BASE_KINDS {
        let region = Region::of(kind, 12);
        for between in 0..11 {
            for (first, filler, last) in [(NEAR, NEAR, FAR), (NEAR, FAR, FAR), (FAR, PEER, HOME)] {
                expect_moved(&region.pages(), HOME, ASYNC);
                let pages = [&region.pages()[..=between], &[region.page(0)]].concat();
                let nodes = [vec![first], vec![filler; between], vec![last]].concat();
                expect(&pages, &nodes, ASYNC, 4, &nodes);
            }
        }
        region.assert_intact();
    }
}

fn conflicts_across_rounds() {
    let filler = Region::small(1);
    for kind in BASE_KINDS {
        let region = Region::of(kind, 4);
        let (mut pages, mut nodes) = (
            vec![filler.page(0); 2 * ROUND + 1],
            vec![HOME; 2 * ROUND + 1],
        );
        let entries = [
            (0, [(ROUND - 1, NEAR), (ROUND, FAR)]),
            (1, [(ROUND - 2, FAR), (ROUND + 1, HOME)]),
            (2, [(ROUND - 3, FAR), (ROUND + 2, FAR)]),
            (3, [(0, FAR), (2 * ROUND, NEAR)]),
        ];
        for (page, places) in entries {
            for (index, node) in places {
                (pages[index], nodes[index]) = (region.page(page), node);
            }
        }
        expect(&pages, &nodes, ASYNC, 0, &nodes);
        region.assert_intact();
    }
}

fn huge_page_across_rounds() {
    let _pools = hugetlb_pools(1);
    let filler = Region::small(1);
    for kind in [Kind::Thp, Kind::Hugetlb] {
        let region = Region::of(kind, 1);
        let pages = [vec![filler.page(0); ROUND - 200], region.pages()].concat();
        for (mode, node) in [(ASYNC, FAR), (SYNC_NO_COPY, NEAR)] {
            expect_moved(&pages, node, mode);
            region.assert_kind(kind);
            region.assert_sound(mode);
        }
    }
}

fn random_repeats_and_conflicts() {
    let (anonymous, tmpfs) = (Region::small(150), Region::of(Kind::Tmpfs, 50));
    let all = pages_of(&[&anonymous, &tmpfs]);
    let mut random = Random(462);
    for (mode, batch, count) in [
        (0, 0, 9000),
        (1, 1, 300),
        (2, 3, 4200),
        (0, 100, 4200),
        (2, 3000, 6100),
    ] {
        let mut targets = vec![FAR; all.len()];
        let mut entry = || {
            let index = random.below(all.len());
            if random.below(12) == 0 {
                targets[index] = random.pick(&[HOME, PEER, NEAR, FAR]);
            }
            (all[index] + random.below(PAGE), targets[index])
        };
        let (pages, nodes): (Vec<_>, Vec<_>) = (0..count).map(|_| entry()).unzip();
        expect(&pages, &nodes, mode, batch, &nodes);
        anonymous.assert_intact();
        tmpfs.assert_intact();
    }
}
