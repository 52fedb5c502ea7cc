// SPDX-License-Identifier: MIT OR Apache-2.0
//! `SIGKILL` ends each wait, while its cause still stands.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::thread;
use std::time::Duration;

use support::call::{move_pages2, ALL_MODES, ASYNC, SYNC, SYNC_LIGHT, SYNC_NO_COPY, UNWRITTEN};
use support::disk::{Gate, DISK};
use support::process::Child;
use support::{knob, wait_until};

use super::waiting::{Obstacle, Scene};
use crate::rig::arrays::Arrays;
use crate::rig::check::{assert_achievable, expect_moved};
use crate::rig::folios::cut_at;
use crate::rig::hog::Hog;
use crate::rig::obstacles::{while_isolated, GatedSwap};
use crate::rig::region::{Kind, Region};
use crate::rig::threads::Watched;
use crate::rig::victim::{sleeps_in_the_call, time_to_leave, Victim};
use crate::rig::{FAR, HOME, NEAR, SUBPAGES};

tests!(Core: [
    wait_for_the_mmap_lock,
    wait_to_stop_faults,
    wait_for_a_drain,
    wait_for_a_folio_lock,
    wait_for_writeback,
    wait_for_writeback_of_a_huge_page,
    wait_for_another_migration,
    wait_for_another_isolation,
]);

const WAITING_MODES: [i32; 3] = [SYNC_LIGHT, SYNC, SYNC_NO_COPY];
/// Enough for a call to get past any short sleep, and into the one that lasts.
const SETTLING: Duration = Duration::from_millis(100);

/// Kills a call of each mode in a wait that lasts until `release` runs.
#[track_caller]
fn expect_killable(pages: &[usize], nodes: &[i32], modes: &[i32], release: impl FnOnce()) {
    let mut release = Some(release);
    let mut end_the_wait = || release.take().into_iter().for_each(|release| release());
    for &mode in modes {
        let arrays = Arrays::new(pages, nodes);
        let victim = Victim::asleep(&arrays, mode);
        let pid = victim.pid;
        thread::sleep(SETTLING);
        let left = victim.kill(|| {
            let left = time_to_leave(pid).is_some();
            if !left {
                end_the_wait();
            }
            left
        });
        match left {
            None => panic!("mode {mode} didn't wait, and gave {:?}", arrays.status()),
            Some(left) => assert!(left, "mode {mode}: the call outlasted SIGKILL"),
        }
    }
    end_the_wait();
}

/// A mapping of a disk that can be held up. A reader of `/proc/PID/mem` holds the mmap lock while
/// it waits for a page of it.
fn gated_mapping() -> (Gate, Region) {
    let gate = Gate::before(DISK, 16);
    let disk = File::options()
        .read(true)
        .write(true)
        .open(Gate::DEVICE)
        .unwrap();
    let unread = Region::map(4096, libc::MAP_SHARED, Some(&disk));
    unread.advise(0..unread.count(), libc::MADV_RANDOM);
    (gate, unread)
}

/// A writer that queues behind the lock's holder stops all further readers.
fn wait_for_the_mmap_lock() {
    let (gate, unread) = gated_mapping();
    let ready = Region::map(1, libc::MAP_SHARED, None);
    let children = ALL_MODES.map(|mode| {
        let child = Child::fork(|| {
            let own = Region::small(1);
            let pages = own.pages();
            loop {
                assert_eq!(move_pages2(&pages, &[HOME], mode, 0).returned, Ok(0));
                // By the second turn, nothing is left to fault in.
                ready.write(mode as usize, ready.read::<u8>(mode as usize).min(1) + 1);
                thread::sleep(Duration::from_millis(50));
            }
        });
        wait_until("the child makes calls", || {
            ready.read::<u8>(mode as usize) == 2
        });
        (mode, child)
    });
    thread::scope(|scope| {
        let _closed = gate.close();
        for (mode, child) in &children {
            let (pid, address) = (child.pid(), unread.page(1000 * (*mode as usize + 1)));
            let memory = File::open(format!("/proc/{pid}/mem")).unwrap();
            let reader = Watched::spawn(scope, move || memory.read_at(&mut [0], address as u64));
            assert!(reader.waits_for_a_folio());
            // Clearing the soft-dirty bits takes the lock for writing.
            let clear = move || fs::write(format!("/proc/{pid}/clear_refs"), "4");
            assert!(Watched::spawn(scope, clear).stays_in(libc::SYS_write));
            wait_until("the call waits for the lock", || sleeps_in_the_call(pid));
            child.signal(libc::SIGKILL);
            let left = time_to_leave(pid).is_some();
            assert!(left, "mode {mode}: the call outlasted SIGKILL");
        }
    });
}

/// A pipe's reference makes the call try its split under the write lock. The lock's holder might be
/// waiting for the folio, so the call must have put that back.
fn wait_to_stop_faults() {
    let (gate, unread) = gated_mapping();
    let ready = Region::map(1, libc::MAP_SHARED, None);
    let child = Child::fork(|| {
        let region = Region::of(Kind::HugeTmpfs, 1);
        let (pages, nodes) = (region.pages(), cut_at(200, [NEAR, FAR], SUBPAGES));
        let _held = region.hold_in_a_pipe(3);
        loop {
            assert_eq!(move_pages2(&pages, &nodes, SYNC, 0).returned, Ok(512));
            ready.write(0, ready.read::<u8>(0).min(1) + 1);
            thread::sleep(Duration::from_millis(50));
        }
    });
    wait_until("the child makes calls", || ready.read::<u8>(0) == 2);
    thread::scope(|scope| {
        let _closed = gate.close();
        let (pid, address) = (child.pid(), unread.page(1000));
        let memory = File::open(format!("/proc/{pid}/mem")).unwrap();
        let reader = Watched::spawn(scope, move || memory.read_at(&mut [0], address as u64));
        assert!(reader.waits_for_a_folio());
        wait_until("the call waits for the write lock", || {
            let place = knob::read(format!("/proc/{pid}/wchan"));
            place.contains("stop_faults") || place.contains("down_write")
        });
        assert_eq!(knob::isolated_pages(), 0);
        child.signal(libc::SIGKILL);
        assert!(time_to_leave(pid).is_some(), "the call outlasted SIGKILL");
    });
}

fn wait_for_a_drain() {
    Hog::with_fresh_page(|hog, fresh| {
        expect_killable(&fresh.pages(), &[FAR], &WAITING_MODES, || hog.dismiss());
        hog.assert_spinning("a killed call");
        expect_moved(&fresh.pages(), FAR, SYNC);
        fresh.assert_intact();
    });
    // Mode 0 soon ends by itself, but then it writes a status.
    let is_cut_short = |hog: &Hog, fresh: &Region| {
        let arrays = Arrays::new(&fresh.pages(), &[FAR]);
        let killed = Victim::asleep(&arrays, ASYNC).kill(|| ()).is_some();
        hog.assert_spinning("a killed call in mode 0");
        killed && arrays.status() == [UNWRITTEN]
    };
    wait_until("a signal ends the wait of mode 0", || {
        Hog::with_fresh_page(is_cut_short)
    });
}

fn expect_killable_behind(obstacle: Obstacle, modes: &[i32]) {
    let scene = Scene::new();
    thread::scope(|scope| {
        let closed = scene.obstruct(scope, obstacle);
        expect_killable(&scene.pages(), &[FAR; 9], modes, || drop(closed));
    });
    scene.settle();
    scene.assert_sound(SYNC_NO_COPY);
    expect_moved(&scene.pages(), HOME, SYNC);
}

fn wait_for_a_folio_lock() {
    expect_killable_behind(Obstacle::Lock, &WAITING_MODES);
}

fn wait_for_writeback() {
    expect_killable_behind(Obstacle::Writeback, &[SYNC, SYNC_NO_COPY]);
}

fn wait_for_another_migration() {
    expect_killable_behind(Obstacle::Migration, &WAITING_MODES);
}

/// The page is to be moved whole, and then to be split.
fn wait_for_writeback_of_a_huge_page() {
    let swap = GatedSwap::new();
    for (order, mode) in [([FAR, FAR], SYNC_NO_COPY), ([NEAR, FAR], SYNC)] {
        let region = Region::of(Kind::Thp, 1);
        let closed = swap.write_back(&region);
        let nodes = cut_at(200, order, SUBPAGES);
        expect_killable(&region.pages(), &nodes, &[mode], || drop(closed));
        region.assert_intact();
    }
}

/// This wait ends by itself after a second, so the signal has to do better than that.
fn wait_for_another_isolation() {
    let region = Region::small(1);
    while_isolated(region.page(0), || {
        for mode in WAITING_MODES {
            let time = || {
                let arrays = Arrays::new(&region.pages(), &[FAR]);
                let victim = Victim::asleep(&arrays, mode);
                let pid = victim.pid;
                thread::sleep(SETTLING);
                victim.kill(|| time_to_leave(pid)).flatten()
            };
            assert_achievable(
                &format!("SIGKILL ends the wait of mode {mode}"),
                time,
                |time| time.is_some_and(|time| time < Duration::from_millis(400)),
            );
        }
    });
    region.assert_on(NEAR);
    region.assert_intact();
}
