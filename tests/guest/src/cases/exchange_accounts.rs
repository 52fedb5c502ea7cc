// SPDX-License-Identifier: MIT OR Apache-2.0
//! A reused frame is never freed and allocated, yet every count must come out as if it were.

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::MetadataExt;

use libc::{EBUSY, ENOMEM};
use support::call::{kernel_version, EXCHANGE, SYNC};
use support::cgroup::Cgroup;
use support::{knob, wait_until, PAGE};

use crate::rig::check::{assert_all, expect_all};
use crate::rig::frame::{self, Flag};
use crate::rig::region::Kind;
use crate::rig::tiers::Tiers;
use crate::rig::trade::{settings, Lot, Order, Trade};
use crate::rig::zone::Zone;
use crate::rig::{FAR, HOME, NEAR, PEER};

tests!(Core: [
    counters_follow_the_pages,
    partly_unmapped_folio_keeps_its_mark,
    many_trades_lose_no_frame,
    pages_keep_their_cgroups,
    cgroup_at_its_limit_trades,
]);

const KINDS: [(Kind, usize); 5] = [
    (Kind::Small, 40),
    (Kind::Tmpfs, 30),
    (Kind::SmallMthp, 5),
    (Kind::Mthp, 3),
    (Kind::Thp, 1),
];

fn node_counters<const N: usize>(node: i32, names: [&str; N]) -> [i64; N] {
    let file = format!("/sys/devices/system/node/node{node}/vmstat");
    names.map(|name| knob::field(&file, name) as i64)
}

fn settle() {
    frame::drain();
    knob::write("/proc/sys/vm/stat_refresh", 1);
}

/// What is on the nodes that only the test uses, and the whole system's large folios.
fn census() -> BTreeMap<String, i64> {
    const NAMES: [&str; 7] = [
        "nr_anon_pages",
        "nr_anon_transparent_hugepages",
        "nr_shmem",
        "nr_isolated_anon",
        "nr_isolated_file",
        "nr_active_anon",
        "nr_inactive_anon",
    ];
    settle();
    let mut census = BTreeMap::new();
    for node in [NEAR, FAR] {
        for (name, count) in NAMES.into_iter().zip(node_counters(node, NAMES)) {
            // A page may be on either list.
            let name = name.replace("inactive", "active");
            *census.entry(format!("{name} of {node}")).or_default() += count;
        }
    }
    if kernel_version() >= (6, 12) {
        for size in [16, 64, 2048] {
            for name in ["nr_anon", "nr_anon_partially_mapped"] {
                let stats = format!("/sys/kernel/mm/transparent_hugepage/hugepages-{size}kB/stats");
                let count = knob::number(format!("{stats}/{name}")) as i64;
                census.insert(format!("{name} of {size} KiB"), count);
            }
        }
    }
    census
}

fn counters_follow_the_pages() {
    let (tiers, empty) = (Tiers::of(&[NEAR, FAR]), census());
    let mut trade = Trade::mixed(&KINDS);
    // Partly unmapped folios have a count of their own, and a list.
    for mut lot in Trade::of(Kind::Mthp, [2; 2]).lots {
        lot.keep_only(0..12);
        trade.lots.push(lot);
    }
    let before = census();
    trade.tour(&tiers, 0, |trade| {
        assert_eq!(census(), before);
        for lot in &trade.lots {
            assert_all("on a list", &frame::test(&lot.firsts(), Flag::Lru), true);
            assert_all("mappings", &frame::mappings(&lot.firsts()), 1);
        }
    });
    drop(trade);
    assert_eq!(census(), empty);

    let private = Lot::of(Kind::Small, 50, NEAR, FAR);
    let mut trade = Trade::new([private, Lot::of(Kind::Tmpfs, 50, FAR, NEAR)]);
    let mut due = census();
    trade.expect_all(&tiers, Order::Shuffled, SYNC, 0);
    for (name, gains, loses) in [("nr_anon_pages", FAR, NEAR), ("nr_shmem", NEAR, FAR)] {
        *due.get_mut(&format!("{name} of {gains}")).unwrap() += 50;
        *due.get_mut(&format!("{name} of {loses}")).unwrap() -= 50;
    }
    assert_eq!(census(), due);
}

/// From Linux 6.12 on, the mark lets reclaim find the folio and free its unmapped part.
fn partly_unmapped_folio_keeps_its_mark() {
    let tiers = Tiers::of(&[FAR]);
    for left in [1, 100] {
        let mut trade = Trade::new([Lot::of(Kind::Thp, 1, HOME, NEAR)]);
        trade.lots[0].keep_only(0..left);
        let marks = || {
            Vec::from_iter(
                census()
                    .into_iter()
                    .filter(|(name, _)| name.contains("KiB")),
            )
        };
        let before = marks();
        for (mode, order) in settings() {
            let (pages, nodes) = trade.entries(order);
            let what = format!("{left} pages left, mode {mode:#x}");
            let mode = mode | EXCHANGE;
            tiers.calmly(&what, || expect_all(&pages, FAR, mode, -ENOMEM));
            assert_eq!(marks(), before, "{what}: refused");

            let held = trade.lots[0].region.hold_in_a_pipe(0);
            tiers.calmly(&what, || expect_all(&pages, nodes[0], mode, -EBUSY));
            drop(held);
            assert_eq!(marks(), before, "{what}: busy");

            trade.expect_all(&tiers, order, mode, 0);
            assert_eq!(marks(), before, "{what}: moved");
        }
    }
}

/// The frames of `node` that are neither free nor counted as something.
fn unexplained(node: i32) -> i64 {
    let uses = [
        "nr_anon_pages",
        "nr_file_pages",
        "nr_slab_reclaimable",
        "nr_slab_unreclaimable",
        "nr_page_table_pages",
    ];
    settle();
    let zone = Zone::sum_of(node);
    let used: i64 = node_counters(node, uses).iter().sum();
    (zone.managed - zone.free) as i64 - knob::pages_on_cpu_lists(node) as i64 - used
}

fn many_trades_lose_no_frame() {
    const TRADES: usize = 160;
    let tiers = Tiers::of(&[NEAR, FAR]);
    let mut small = Trade::mixed(&[(Kind::Small, 9), (Kind::Tmpfs, 5), (Kind::SmallMthp, 2)]);
    // This page never finds a partner, so each call has one that is left over.
    small.lots.push(Lot::of(Kind::Mthp, 1, NEAR, FAR));
    let mut huge = Trade::of(Kind::Thp, [1; 2]);
    let mut trade = |times: usize| {
        for (mode, order) in Vec::from_iter(settings()).repeat(times / 8) {
            assert_eq!(small.attempt(&tiers, order, mode, 0), [9, 9, 5, 5, 2, 2, 0]);
            small.turn();
            let odd = small.lots.last_mut().unwrap();
            (odd.from, odd.to) = (NEAR, FAR);
        }
        huge.tour(&tiers, 0, |_| ());
    };
    let nodes = [HOME, PEER, NEAR, FAR];
    // The kernel's first use of anything may allocate for good.
    trade(8);
    let (before, counted) = (nodes.map(unexplained), census());
    trade(TRADES);
    let lost = nodes.map(|node| unexplained(node) - before[node as usize]);
    // That is less than one frame for each trade.
    assert!(
        lost.iter().all(|lost| lost.abs() < TRADES as i64 / 2),
        "{lost:?}"
    );
    assert_eq!(census(), counted);
}

/// Makes a lot whose pages are charged to `group`, and leaves this process in the root group.
fn charged(group: &Cgroup, (kind, folios): (Kind, usize), from: i32, to: i32) -> Lot {
    group.enter();
    let lot = Lot::of(kind, folios, from, to);
    knob::write("/sys/fs/cgroup/cgroup.procs", 0);
    lot
}

/// The pages of `group` on [`NEAR`] and [`FAR`], as `name` in its statistics.
fn on_the_tiers(group: &Cgroup, name: &str) -> [usize; 2] {
    let text = knob::read(group.file("memory.numa_stat"));
    let line = text
        .lines()
        .find(|line| line.split(' ').next() == Some(name));
    let bytes = Vec::from_iter(
        line.unwrap()
            .split(['=', ' '])
            .filter_map(|word| word.parse::<usize>().ok()),
    );
    [NEAR, FAR].map(|node| bytes[node as usize] / PAGE)
}

fn usage(group: &Cgroup) -> usize {
    knob::number(group.file("memory.current")) as usize / PAGE
}

fn pages_keep_their_cgroups() {
    /// What the CPUs charge ahead, and what the test allocated in passing.
    const SLACK: usize = 256;
    let (tiers, groups) = (Tiers::of(&[NEAR, FAR]), ["cold", "hot"].map(Cgroup::new));
    let mut trade = Trade::new(KINDS.into_iter().flat_map(|kind| {
        [
            charged(&groups[0], kind, NEAR, FAR),
            charged(&groups[1], kind, FAR, NEAR),
        ]
    }));
    let [tmpfs, all] = [&KINDS[1..2], &KINDS].map(|kinds| {
        kinds
            .iter()
            .map(|(kind, folios)| kind.pages() * folios)
            .sum::<usize>()
    });
    let inodes = groups
        .each_ref()
        .map(|group| fs::metadata(group.file("")).unwrap().ino());
    trade.tour(&tiers, 0, |trade| {
        for (lot, &inode) in trade.lots.iter().zip(inodes.iter().cycle()) {
            assert_all("cgroups", &frame::cgroups(&lot.firsts()), inode);
        }
        for used in groups.each_ref().map(usage) {
            assert!(
                (all..all + SLACK).contains(&used),
                "{used} charged for {all}"
            );
        }
    });
    trade.expect_all(&tiers, Order::Shuffled, SYNC, 0);
    // The kernel sums these statistics up every two seconds at the latest.
    wait_until("the statistics show the trade", || {
        [("anon", all - tmpfs), ("shmem", tmpfs)]
            .into_iter()
            .all(|(name, pages)| {
                groups.each_ref().map(|group| on_the_tiers(group, name)) == [[0, pages], [pages, 0]]
            })
    });
    drop(trade);
    settle();
    for used in groups.each_ref().map(usage) {
        assert!(used < SLACK, "{used} pages stay charged");
    }
}

/// A page that is parked, or whose copy is under way, is not charged twice.
fn cgroup_at_its_limit_trades() {
    let (tiers, group) = (Tiers::of(&[NEAR, FAR]), Cgroup::new("limited"));
    let legs = [(NEAR, FAR), (FAR, NEAR)].into_iter();
    let lots = legs.flat_map(|(from, to)| KINDS.map(|kind| charged(&group, kind, from, to)));
    let mut trade = Trade::new(lots);
    group.set("memory.max", usage(&group) * PAGE);
    let hits = || knob::field(group.file("memory.events"), "max");
    trade.tour(&tiers, 0, |_| assert_eq!(hits(), 0));

    // A member needs some working memory, but that is less than a huge page.
    group.set("memory.max", (usage(&group) + 448) * PAGE);
    group.enter();
    trade.tour(&tiers, 0, |_| assert_eq!(hits(), 0));
}
