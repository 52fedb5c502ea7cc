// SPDX-License-Identifier: MIT OR Apache-2.0
//! A hugetlb page with several targets goes to one of them, and the other entries get `-EXDEV`.

use libc::{EACCES, EBUSY, ENODEV, EXDEV};
use support::call::{locations, move_pages2, ALL_MODES, LIVE, SYNC};
use support::pin::Pin;
use support::process::Child;
use support::PAGE;

use crate::rig::check::{assert_all, assert_report, expect};
use crate::rig::folios::{cut_at, pages_migrated, send, striped, won_by, SETTINGS};
use crate::rig::region::{Kind, Region};
use crate::rig::{hugetlb_pools, Random, FAR, HOME, NEAR, NOWHERE, PEER, ROUND, SUBPAGES, WINDOW};

tests!(Core: [
    interleaved_pages_are_copied_once,
    last_target_wins_within_a_round,
    failing_entry_names_no_target,
    page_cut_by_a_window_or_a_round,
    repeats_are_carried_out_in_order,
    repeat_after_a_round_takes_no_other_page_along,
    second_pass_cut_by_a_round_is_repeats,
    repeat_at_the_end_of_a_round_hides_no_contest,
    page_that_cannot_move,
    each_base_page_is_sent_on_in_its_turn,
]);

const KINDS: [Kind; 2] = [Kind::Hugetlb, Kind::SharedHugetlb];

fn interleaved_pages_are_copied_once() {
    let _pools = hugetlb_pools(2);
    let region = Region::of(Kind::Hugetlb, 2);
    let nodes = striped(&[PEER, NEAR], 4, region.count());
    let sent = send("fours", &region.pages(), &nodes, (SYNC, 0), region.count());
    sent.expect(&won_by(NEAR, &nodes));
    assert_eq!(sent.copied, region.count());
    region.assert_intact();
}

fn last_target_wins_within_a_round() {
    let _pools = hugetlb_pools(2);
    let mut random = Random(3);
    let shapes = [
        (cut_at(1, [NEAR, FAR], SUBPAGES), false),
        (cut_at(SUBPAGES - 1, [HOME, FAR], SUBPAGES), false),
        (cut_at(SUBPAGES - 1, [FAR, HOME], SUBPAGES), false),
        (cut_at(300, [NEAR, PEER], SUBPAGES), false),
        (striped(&[FAR, HOME, NEAR], 1, SUBPAGES), false),
        (striped(&[FAR, HOME, NEAR, PEER], 1, SUBPAGES), true),
        (striped(&[FAR, NEAR], 1, SUBPAGES), true),
    ];
    for (turn, ((nodes, shuffled), setting)) in shapes.into_iter().zip(SETTINGS).enumerate() {
        let region = Region::of(KINDS[turn % 2], 2);
        let mut entries = Vec::from_iter(nodes.repeat(2).into_iter().enumerate());
        if shuffled {
            random.shuffle(&mut entries);
        }
        let mut winners = [NOWHERE; 2];
        entries
            .iter()
            .for_each(|&(index, node)| winners[index / SUBPAGES] = node);
        let due = entries
            .iter()
            .flat_map(|&(index, node)| won_by(winners[index / SUBPAGES], &[node]));
        let due = Vec::from_iter(due);
        let entries = entries
            .iter()
            .map(|&(index, node)| (region.page(index), node));
        let (pages, nodes): (Vec<_>, Vec<_>) = entries.unzip();
        send(
            &format!("shape {turn}"),
            &pages,
            &nodes,
            setting,
            region.count(),
        )
        .expect(&due);
        region.assert_sound(setting.0);
    }
}

fn failing_entry_names_no_target() {
    let _pools = hugetlb_pools(1);
    for (nodes, status) in [
        ([FAR, FAR, NOWHERE], [FAR, FAR, -ENODEV]),
        ([NEAR, FAR, NOWHERE], [-EXDEV, FAR, -ENODEV]),
    ] {
        let region = Region::of(Kind::Hugetlb, 1);
        send(
            "a bad node",
            &region.pages()[..3],
            &nodes,
            (SYNC, 0),
            SUBPAGES,
        )
        .expect(&status);
        region.assert_intact();
    }
}

/// Where a round cuts the page, any of its targets may win.
fn page_cut_by_a_window_or_a_round() {
    let _pools = hugetlb_pools(1);
    let mut modes = ALL_MODES.into_iter().cycle();
    for (edge, kind) in [WINDOW, ROUND]
        .into_iter()
        .zip(KINDS)
        .chain([(ROUND, KINDS[0])])
    {
        for (ahead, cut, order) in [
            (1, 1, [NEAR, FAR]),
            (511, 511, [FAR, HOME]),
            (256, 256, [HOME, FAR]),
            (5, 500, [NEAR, FAR]),
            (500, 5, [NEAR, FAR]),
        ] {
            let (region, lead) = (Region::of(kind, 1), edge - ahead);
            let (nodes, mode) = (cut_at(cut, order, SUBPAGES), modes.next().unwrap());
            let what = format!("{ahead} entries before {edge}, and {order:?} cut at {cut}");
            let pages = [vec![0; lead], region.pages()].concat();
            let all_nodes = [&vec![NOWHERE; lead][..], &nodes].concat();
            let sent = send(&what, &pages, &all_nodes, (mode, 0), SUBPAGES);
            let winner = sent.found[lead];
            assert!(
                order[usize::from(edge == WINDOW)..].contains(&winner),
                "{what}: on {winner}"
            );
            sent.expect(&[vec![-ENODEV; lead], won_by(winner, &nodes)].concat());
            region.assert_sound(mode);
        }
    }
}

fn repeats_are_carried_out_in_order() {
    let _pools = hugetlb_pools(1);
    let orders: [&[i32]; 4] = [
        &[NEAR, FAR],
        &[FAR, HOME],
        &[HOME, FAR],
        &[FAR, NEAR, NEAR, FAR],
    ];
    for (turn, (nodes, mode)) in orders.into_iter().zip(ALL_MODES).enumerate() {
        let region = Region::of(KINDS[turn % 2], 1);
        let pages = Vec::from_iter((0..nodes.len()).map(|entry| region.page(77) + 8 * entry));
        let outcome = move_pages2(&pages, nodes, mode, 0);
        assert_report(&format!("mode {mode}"), &outcome, nodes);
        region.assert_on(nodes[nodes.len() - 1]);
        region.assert_sound(mode);
    }
}

/// Two buffers share a base page, and a round ends with the first. Its statuses must stay true.
fn repeat_after_a_round_takes_no_other_page_along() {
    const HALF: usize = SUBPAGES / 2;
    let _pools = hugetlb_pools(1);
    let region = Region::of(Kind::Hugetlb, 1);
    let (own, lead) = (region.pages(), ROUND - HALF);
    let pages = [&vec![0; lead], &own[..HALF], &own[HALF - 1..]].concat();
    let targets = cut_at(HALF, [NEAR, FAR], SUBPAGES + 1);
    let nodes = [&vec![NOWHERE; lead][..], &targets].concat();
    let status = [vec![-ENODEV; lead], won_by(NEAR, &targets)].concat();
    send("two buffers", &pages, &nodes, (SYNC, 0), SUBPAGES).expect(&status);
    region.assert_intact();
}

fn second_pass_cut_by_a_round_is_repeats() {
    const PASS: usize = 3000;
    let _pools = hugetlb_pools(6);
    let region = Region::of(Kind::Hugetlb, 6);
    let (pages, nodes) = (
        region.pages()[..PASS].repeat(2),
        cut_at(PASS, [NEAR, FAR], 2 * PASS),
    );
    expect(&pages, &nodes, SYNC, 0, &nodes);
    region.assert_intact();
}

/// A round ends with a page's addresses, and then one of them again with the other target. Whether
/// more entries follow must make no difference.
fn repeat_at_the_end_of_a_round_hides_no_contest() {
    let _pools = hugetlb_pools(1);
    let shapes = [
        (striped(&[NEAR, FAR], 1, SUBPAGES), 0, 0),
        (striped(&[HOME, FAR], 1, SUBPAGES), 0, LIVE),
        (cut_at(100, [NEAR, FAR], SUBPAGES), 0, LIVE),
        (striped(&[NEAR, FAR], 8, SUBPAGES), 16, 0),
    ];
    let modes = ALL_MODES.into_iter().cycle().skip(SYNC as usize);
    for (turn, ((targets, repeated, flags), mode)) in shapes.into_iter().zip(modes).enumerate() {
        for more in [0, 1, 600] {
            let (region, lead) = (Region::of(KINDS[turn % 2], 1), ROUND - SUBPAGES - 1);
            let own = [region.pages(), vec![region.page(repeated)]].concat();
            let pages = [vec![0; lead], own, vec![0; more]].concat();
            let targets = [&targets[..], &[FAR]].concat();
            let nodes = [&vec![NOWHERE; lead][..], &targets, &vec![NOWHERE; more]].concat();
            let mut due = won_by(FAR, &targets);
            due[repeated] = targets[repeated];
            let due = [vec![-ENODEV; lead], due, vec![-ENODEV; more]].concat();

            let what = format!("shape {turn}, mode {mode}, {} entries", pages.len());
            let before = pages_migrated();
            let outcome = move_pages2(&pages, &nodes, mode | flags, 0);
            let copies = (pages_migrated() - before) / SUBPAGES as u64;
            assert!(copies <= 2, "{what}: {copies} copies");
            assert_report(&what, &outcome, &due);
            assert_all(&what, &locations(&region.pages()), FAR);
            region.assert_sound(mode);
        }
    }
}

fn page_that_cannot_move() {
    let _pools = hugetlb_pools(1);
    let region = Region::of(Kind::Hugetlb, 1);
    let expect_stuck = |errno: i32| {
        let orders = [[NEAR, FAR], [HOME, FAR], [FAR, HOME], [FAR, NEAR]];
        for (order, setting) in orders.into_iter().zip(SETTINGS) {
            let nodes = cut_at(200, order, SUBPAGES);
            let sent = send(&format!("{order:?}"), &region.pages(), &nodes, setting, 0);
            let due = |(&node, &status): (&i32, &i32)| match node {
                HOME => HOME,
                // It is on the last target, which is reason enough.
                _ if order[1] == HOME && status == -EXDEV => status,
                _ => -errno,
            };
            sent.expect(&Vec::from_iter(
                nodes.iter().zip(&sent.outcome.status).map(due),
            ));
        }
        region.assert_on(HOME);
        region.assert_intact();
    };
    let pin = Pin::new(region.page(3), PAGE);
    expect_stuck(EBUSY);
    drop(pin);
    let _child = Child::idle();
    expect_stuck(EACCES);
}

fn each_base_page_is_sent_on_in_its_turn() {
    let _pools = hugetlb_pools(1);
    for (kind, mode) in KINDS.repeat(2).into_iter().zip(ALL_MODES) {
        let region = Region::of(kind, 1);
        let pages = [0, 0, 1, 1].map(|page| region.page(page));
        let nodes = [NEAR, FAR, NEAR, FAR];
        expect(&pages, &nodes, mode, 0, &nodes);
        region.assert_sound(mode);
    }
}
