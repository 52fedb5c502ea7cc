// SPDX-License-Identifier: MIT OR Apache-2.0
//! A transparent huge page whose base pages go to several nodes is split, and each is placed.

use std::thread;

use libc::{EACCES, EBUSY, ENODEV, EXDEV, PROT_EXEC, PROT_NONE, PROT_READ};
use support::call::{locations, move_pages2, ALL_MODES, ASYNC, SYNC, SYNC_LIGHT};
use support::disk::{Ext4, DISK};
use support::pattern::Contents;
use support::pin::Pin;
use support::process::Child;
use support::{succeed, PAGE};

use crate::rig::build::may_discard;
use crate::rig::check::{assert_report, assert_same, expect, expect_true};
use crate::rig::folios::{cut_at, send, striped, SETTINGS};
use crate::rig::frame::{self, Flag};
use crate::rig::obstacles::GatedSwap;
use crate::rig::region::{Kind, Region, READ_WRITE};
use crate::rig::threads::{beside, Seat, Watched};
use crate::rig::{Random, FAR, HOME, NEAR, NOWHERE, PEER, ROUND, SUBPAGES, WINDOW};

tests!(Core: [
    interleaved_huge_pages,
    thp,
    pte_mapped_thp,
    mthp,
    huge_tmpfs,
    huge_file,
    zero_filled_pieces_are_placed,
    pieces_without_write_access_are_placed,
    execute_only_pieces_are_placed,
    locked_pieces_are_placed,
    pieces_are_placed_beside_a_reader,
    target_changes_at_the_end_of_a_round,
    folios_cut_by_a_window,
    folios_cut_by_a_round,
    long_run_with_other_round_sizes,
    folio_with_one_target_stays_whole,
    repeats_are_carried_out_in_order,
    repeat_after_a_round_takes_no_other_page_along,
    pinned_folio_stays_whole,
    folio_held_by_a_pipe_stays_whole,
    shared_folio_stays_whole,
    split_waits_for_writeback_by_mode,
]);

const KINDS: [Kind; 4] = [Kind::Thp, Kind::PteMappedThp, Kind::Mthp, Kind::HugeTmpfs];

/// Entries as a page's index in a region, and its target.
type Entries = Vec<(usize, i32)>;

fn in_order(nodes: Vec<i32>) -> Entries {
    nodes.into_iter().enumerate().collect()
}

/// Every entry must arrive. Only mode 3 may change a page, if it is named and `private`.
///
/// The entries follow `lead` others, which fail and only take up room.
#[track_caller]
fn expect_placed(
    what: &str,
    (region, private): (&Region, bool),
    lead: usize,
    entries: &[(usize, i32)],
    setting: (i32, i32),
) {
    let (mut pages, mut nodes) = (vec![0; lead], vec![NOWHERE; lead]);
    pages.extend(entries.iter().map(|&(index, _)| region.page(index)));
    nodes.extend(entries.iter().map(|&(_, node)| node));
    let sent = send(what, &pages, &nodes, setting, region.count());
    sent.expect(&[&vec![-ENODEV; lead], &nodes[lead..]].concat());

    let found = region.contents();
    let mut due = vec![Contents::Pattern; region.count()];
    for &(index, _) in entries {
        if private && may_discard(setting.0) && found[index] == Contents::Zeroes {
            due[index] = Contents::Zeroes;
        }
    }
    assert_same(&format!("{what}, {setting:?}: contents"), &found, &due);
}

#[track_caller]
fn expect_fresh_placed(
    what: &str,
    kind: Kind,
    lead: usize,
    entries: &Entries,
    setting: (i32, i32),
) {
    let last = entries.iter().map(|&(index, _)| index).max().unwrap();
    let region = Region::of(kind, last / kind.pages() + 1);
    let (what, private) = (format!("{kind:?}, {what}"), kind != Kind::HugeTmpfs);
    expect_placed(&what, (&region, private), lead, entries, setting);
}

fn interleaved_huge_pages() {
    let entries = in_order(striped(&[HOME, PEER, NEAR], 2, 4 * SUBPAGES));
    expect_fresh_placed("pairs", Kind::Thp, 0, &entries, (SYNC, 0));
}

/// Ways to divide `count` pages. Each comes with another mode and batch for each `turn`.
fn shapes(count: usize, turn: usize) -> impl Iterator<Item = (&'static str, Entries, (i32, i32))> {
    let mut shuffled = in_order(striped(&[FAR, HOME, NEAR, PEER], 3, count));
    Random(turn as u64).shuffle(&mut shuffled);
    let mut backwards = in_order(cut_at(5, [FAR, NEAR], count));
    backwards.reverse();
    let shapes = [
        ("alternating", in_order(striped(&[NEAR, FAR], 1, count))),
        (
            "first in place",
            in_order(cut_at(count - 7, [HOME, FAR], count)),
        ),
        ("last in place", in_order(cut_at(7, [FAR, HOME], count))),
        (
            "all but the last",
            in_order(cut_at(count - 1, [NEAR, FAR], count)),
        ),
        ("shuffled", shuffled),
        ("backwards", backwards),
        ("two pages", vec![(11, NEAR), (2, FAR)]),
    ];
    let settings = SETTINGS.into_iter().cycle().skip(turn);
    let shapes = shapes.into_iter().zip(settings);
    shapes.map(|((name, entries), setting)| (name, entries, setting))
}

fn every_shape(kind: Kind, folios: usize, turn: usize) {
    for (name, entries, setting) in shapes(folios * kind.pages(), turn) {
        expect_fresh_placed(name, kind, 0, &entries, setting);
    }
}

fn thp() {
    every_shape(Kind::Thp, 1, 0);
    every_shape(Kind::Thp, 1, 3);
}

fn pte_mapped_thp() {
    every_shape(Kind::PteMappedThp, 1, 1);
}

fn mthp() {
    (0..SETTINGS.len()).for_each(|turn| every_shape(Kind::Mthp, 1 + turn % 3, turn));
}

fn huge_tmpfs() {
    every_shape(Kind::HugeTmpfs, 1, 2);
}

fn huge_file() {
    let disk = Ext4::on(DISK, 16);
    for (name, entries, setting) in shapes(SUBPAGES, 4) {
        let region = Region::huge_file(&disk);
        expect_placed(name, (&region, false), 0, &entries, setting);
    }
}

/// A folio in which only the pages `kept` hold anything but zeroes.
fn mostly_zero(kind: Kind, kept: &[usize]) -> Region {
    let region = Region::of(kind, 1);
    let offsets = (0..region.count() * PAGE).step_by(8);
    offsets.for_each(|offset| region.write(offset, 0u64));
    kept.iter().for_each(|&index| region.fill_page(index));
    region
}

/// Linux 6.12 gives such pieces up when it splits a folio, even those that are to stay.
fn zero_filled_pieces_are_placed() {
    let cases = KINDS
        .into_iter()
        .flat_map(|kind| [(kind, &[1, 14][..]), (kind, &[])]);
    for ((kind, kept), setting) in cases.zip(SETTINGS.into_iter().cycle()) {
        let region = mostly_zero(kind, kept);
        let (count, contents) = (region.count(), region.contents());
        let nodes = striped(&[HOME, NEAR, FAR], 2, count);
        let what = format!("{kind:?} with data in {kept:?}");
        send(&what, &region.pages(), &nodes, setting, count).expect(&nodes);
        if may_discard(setting.0) {
            assert!(!region.contents().contains(&Contents::Corrupt), "{what}");
        } else {
            assert_same(&what, &region.contents(), &contents);
        }
        // Each piece is a page of its own, which a write leaves where it is.
        region.fill();
        assert_same(&what, &locations(&region.pages()), &nodes);
    }
}

/// No write fault, or no fault at all, could bring these pieces back.
fn pieces_without_write_access_are_placed() {
    let cases = [Kind::Thp, Kind::Mthp, Kind::HugeTmpfs]
        .into_iter()
        .flat_map(|kind| [(kind, PROT_READ), (kind, PROT_NONE)]);
    for ((kind, access), setting) in cases.zip(SETTINGS) {
        let region = mostly_zero(kind, &[1, 14]);
        let (count, contents) = (region.count(), region.contents());
        let nodes = striped(&[HOME, NEAR, FAR], 2, count);
        let what = format!("{kind:?} with protection {access}");
        region.protect(0..count, access);
        send(&what, &region.pages(), &nodes, setting, count).expect(&nodes);
        region.protect(0..count, READ_WRITE);
        assert_same(&what, &region.contents(), &contents);
    }
}

/// Where the CPU has protection keys, one of them forbids reading such a mapping.
fn execute_only_pieces_are_placed() {
    let region = Region::of(Kind::HugeTmpfs, 1);
    let nodes = striped(&[HOME, NEAR, FAR], 2, SUBPAGES);
    region.protect(0..SUBPAGES, PROT_EXEC);
    send("PROT_EXEC", &region.pages(), &nodes, (SYNC, 0), SUBPAGES).expect(&nodes);
    region.protect(0..SUBPAGES, READ_WRITE);
    region.assert_intact();
}

/// The reader's fault waits for the split, and then maps a few of the pieces before the call can.
fn pieces_are_placed_beside_a_reader() {
    for _ in 0..4 {
        let region = Region::of(Kind::HugeTmpfs, 1);
        let (pages, nodes) = (region.pages(), striped(&[NEAR, FAR], 1, SUBPAGES));
        let first = region.read::<u64>(0);
        let read = || assert_eq!(region.read::<u64>(0), first);
        let call = || send("beside a reader", &pages, &nodes, (SYNC, 0), SUBPAGES);
        let sent = beside(Seat::OtherCpu, read, call);
        // That fault may still hold the reader's own page, and no mode waits for it.
        if sent.outcome.status[0] == -EBUSY {
            sent.expect(&[&[-EBUSY], &nodes[1..]].concat());
            assert_eq!(sent.found[0], HOME);
            call().expect(&nodes);
        } else {
            sent.expect(&nodes);
        }
        region.assert_intact();
    }
}

fn locked_pieces_are_placed() {
    for (kind, mode) in [(Kind::Thp, ASYNC), (Kind::HugeTmpfs, SYNC)] {
        let region = Region::of(kind, 1);
        succeed("mlock", region.on_range(libc::SYS_mlock, 0..SUBPAGES, 0));
        let entries = in_order(striped(&[HOME, FAR], 100, SUBPAGES));
        expect_placed(
            &format!("{kind:?}"),
            (&region, false),
            0,
            &entries,
            (mode, 0),
        );
    }
}

/// Which of the region's folios of `kind` are no longer whole.
fn split_folios(region: &Region, kind: Kind) -> Vec<usize> {
    let lasts = region.pages().into_iter().skip(kind.pages() - 1);
    let whole = frame::test(&Vec::from_iter(lasts.step_by(kind.pages())), Flag::Tail);
    (0..whole.len()).filter(|&folio| !whole[folio]).collect()
}

fn target_changes_at_the_end_of_a_round() {
    const FIRST: usize = 100;
    let region = Region::of(Kind::Thp, 20);
    let entries = Vec::from_iter((FIRST..).zip(cut_at(ROUND, [NEAR, FAR], 10_000)));
    expect_placed("one change", (&region, true), 0, &entries, (SYNC, 0));
    assert_eq!(
        split_folios(&region, Kind::Thp),
        [(FIRST + ROUND) / SUBPAGES]
    );
}

/// In each case, `ahead` of a folio's entries come before entry `edge`, and its target changes
/// there, or just once on either side.
fn folios_cut_by(edge: usize) {
    let mut settings = ALL_MODES.into_iter().zip([0, 64, 512, 0]).cycle();
    for kind in KINDS {
        let size = kind.pages();
        let cases = [
            (1, 1, [NEAR, FAR]),
            (size - 1, size - 1, [FAR, HOME]),
            (size / 2, size / 2, [HOME, FAR]),
            (5, size - 2, [NEAR, FAR]),
            (size - 5, 2, [NEAR, FAR]),
        ];
        // A huge folio's second mapping adds nothing to the first's cases.
        let cases = &cases[..if kind == Kind::PteMappedThp { 2 } else { 5 }];
        for (&(ahead, cut, nodes), setting) in cases.iter().zip(&mut settings) {
            let what = format!("{ahead} entries before {edge}, and {nodes:?} cut at {cut}");
            let entries = in_order(cut_at(cut, nodes, size));
            expect_fresh_placed(&what, kind, edge - ahead, &entries, setting);
        }
    }
}

fn folios_cut_by_a_window() {
    folios_cut_by(WINDOW);
}

fn folios_cut_by_a_round() {
    folios_cut_by(ROUND);
}

/// Other batches end a round at other entries. Wherever that is, the folio there has two targets,
/// of which the first is its own node.
fn long_run_with_other_round_sizes() {
    for (first, count, setting) in [(ROUND - 40, 400, (ASYNC, 100)), (5990, 48, (SYNC, 3000))] {
        for skipped in [0, 7] {
            let nodes = cut_at(15, [HOME, FAR], 16).repeat(count / 16);
            let entries = in_order(nodes).split_off(skipped);
            expect_fresh_placed("a long run", Kind::Mthp, first, &entries, setting);
        }
    }
}

/// The outer folios have one target each, whatever lies between their entries.
fn folio_with_one_target_stays_whole() {
    let cases = KINDS
        .into_iter()
        .flat_map(|kind| [(kind, false), (kind, true)]);
    for ((kind, shuffled), setting) in cases.zip(SETTINGS.into_iter().cycle()) {
        let (region, size) = (Region::of(kind, 3), kind.pages());
        let mut nodes = cut_at(size + 9, [NEAR, FAR], 3 * size);
        // An entry that fails by itself names no target.
        nodes[3] = NOWHERE;
        let mut entries = Vec::from_iter(region.pages().into_iter().zip(nodes));
        if shuffled {
            Random(1).shuffle(&mut entries);
        } else {
            // The round ends in the last folio.
            entries.splice(..0, vec![(0, NOWHERE); ROUND - 2 * size - 5]);
        }
        let (pages, nodes): (Vec<_>, Vec<_>) = entries.into_iter().unzip();
        let status = |&node: &i32| if node == NOWHERE { -ENODEV } else { node };
        let what = format!("{kind:?}, shuffled: {shuffled}");
        send(&what, &pages, &nodes, setting, 3 * size)
            .expect(&Vec::from_iter(nodes.iter().map(status)));
        assert_eq!(split_folios(&region, kind), [1], "{what}");
        region.assert_sound(setting.0);
    }
}

/// One base page's entries are still carried out in order, and take no other page along.
fn repeats_are_carried_out_in_order() {
    let requests: [&[(usize, i32)]; 4] = [
        &[(4, NEAR), (4, FAR)],
        &[(4, NEAR), (9, PEER), (4, FAR)],
        &[(4, NEAR), (9, NEAR), (4, FAR)],
        &[(4, FAR), (9, NEAR), (4, HOME), (9, NEAR), (2, FAR)],
    ];
    for (turn, kind) in KINDS.into_iter().enumerate() {
        for (request, mode) in requests
            .into_iter()
            .zip(ALL_MODES.into_iter().cycle().skip(turn))
        {
            let region = Region::of(kind, 1);
            let entries = request
                .iter()
                .map(|&(index, node)| (region.page(index), node));
            let (pages, nodes): (Vec<_>, Vec<_>) = entries.unzip();
            expect(&pages, &nodes, mode, 0, &nodes);
            region.assert_sound(mode);
        }
    }
}

/// Two buffers share a page of the folio, and a round ends with the first buffer.
fn repeat_after_a_round_takes_no_other_page_along() {
    for (kind, mode) in KINDS.into_iter().zip(ALL_MODES) {
        let (region, half) = (Region::of(kind, 1), kind.pages() / 2);
        let (own, lead) = (region.pages(), ROUND - half);
        let pages = [&vec![0; lead], &own[..half], &own[half - 1..]].concat();
        let targets = cut_at(half, [NEAR, FAR], 2 * half + 1);
        let nodes = [&vec![NOWHERE; lead][..], &targets].concat();
        let status = [vec![-ENODEV; lead], targets].concat();
        expect(&pages, &nodes, mode, 0, &status);
        region.assert_sound(mode);
    }
}

/// Entries for the folio's own node succeed, and the others fail with `errno`.
#[track_caller]
fn expect_stuck(region: &Region, kind: Kind, errno: i32) {
    let count = region.count();
    let orders: [&[i32]; 4] = [&[NEAR, FAR], &[HOME, FAR], &[FAR, HOME], &[NEAR, HOME, FAR]];
    for (order, setting) in orders.into_iter().zip(SETTINGS) {
        let nodes = striped(order, count / 4, count);
        let status = nodes
            .iter()
            .map(|&node| if node == HOME { HOME } else { -errno });
        send(
            &format!("{kind:?} to {order:?}"),
            &region.pages(),
            &nodes,
            setting,
            0,
        )
        .expect(&Vec::from_iter(status));
    }
    region.assert_on(HOME);
    assert_eq!(split_folios(region, kind), [], "{kind:?}");
    region.assert_intact();
}

fn pinned_folio_stays_whole() {
    for kind in KINDS {
        let region = Region::of(kind, 1);
        let _pin = Pin::new(region.page(3), PAGE);
        expect_stuck(&region, kind, EBUSY);
    }
}

fn shared_folio_stays_whole() {
    for kind in [Kind::Thp, Kind::PteMappedThp, Kind::Mthp] {
        let region = Region::of(kind, 1);
        let _child = Child::idle();
        expect_stuck(&region, kind, EACCES);
    }
}

/// The kernel learns only by trying that such a folio can be neither split nor moved.
fn folio_held_by_a_pipe_stays_whole() {
    for (kind, mode) in KINDS.into_iter().zip(ALL_MODES) {
        let region = Region::of(kind, 1);
        let (pages, count) = (region.pages(), region.count());
        let held = region.hold_in_a_pipe(3);
        for order in [[NEAR, FAR], [HOME, FAR], [FAR, HOME]] {
            let (what, nodes) = (format!("{kind:?} to {order:?}"), striped(&order, 2, count));
            let sent = send(&what, &pages, &nodes, (mode, 0), 0);
            let due = |(&node, &status): (&i32, &i32)| match node {
                HOME => HOME,
                // It did end on a target that was named.
                _ if order.contains(&HOME) && status == -EXDEV => status,
                _ => -EBUSY,
            };
            sent.expect(&Vec::from_iter(
                nodes.iter().zip(&sent.outcome.status).map(due),
            ));
        }
        drop(held);
        let entries = in_order(striped(&[NEAR, FAR], 2, count));
        expect_placed(
            &format!("{kind:?}, let go"),
            (&region, true),
            0,
            &entries,
            (mode, 0),
        );
    }
}

fn split_waits_for_writeback_by_mode() {
    let swap = GatedSwap::new();
    let region = Region::of(Kind::Thp, 1);
    let (pages, nodes) = (region.pages(), cut_at(200, [NEAR, FAR], SUBPAGES));
    let outcome = thread::scope(|scope| {
        let closed = swap.write_back(&region);
        for mode in [ASYNC, SYNC_LIGHT] {
            let status = expect_true(&pages, &nodes, mode, &[EBUSY]);
            assert_same("statuses", &status, &[-EBUSY; SUBPAGES]);
        }
        let caller = Watched::spawn(scope, || move_pages2(&pages, &nodes, SYNC, 0));
        assert!(caller.stays_in_the_call(), "the call doesn't wait");
        drop(closed);
        caller.join()
    });
    assert_report("after the wait", &outcome, &nodes);
    assert_same("locations", &locations(&pages), &nodes);
    region.assert_intact();
}
