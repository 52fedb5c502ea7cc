// SPDX-License-Identifier: MIT OR Apache-2.0
//! What each mode waits for, shown on a file page whose disk is held up.

use std::fs::File;
use std::os::fd::AsRawFd;
use std::thread::{self, Scope};
use std::time::Duration;

use libc::EBUSY;
use support::call::{
    locations, move_pages, move_pages2, Outcome, ASYNC, SYNC, SYNC_LIGHT, SYNC_NO_COPY,
};
use support::disk::{Closed, Ext4, Gate, DISK};
use support::process::Child;
use support::{succeed, PAGE};

use crate::rig::check::{assert_report, assert_true_report};
use crate::rig::frame::Flag;
use crate::rig::region::{pages_of, Kind, Region};
use crate::rig::threads::{take_priority, Watched};
use crate::rig::{FAR, HOME, NEAR};

tests!(Core: [
    async_does_not_wait_for_writeback,
    sync_light_does_not_wait_for_writeback,
    sync_waits_for_writeback,
    no_copy_waits_for_writeback,
    async_does_not_wait_for_a_lock,
    sync_light_waits_for_a_lock,
    sync_waits_for_a_lock,
    no_copy_waits_for_a_lock,
    async_does_not_wait_for_another_migration,
    sync_waits_for_another_migration,
    copy_on_write_during_a_wait_is_no_success,
]);

#[derive(Clone, Copy, PartialEq)]
pub enum Obstacle {
    Writeback,
    /// `fsync` holds the lock while it waits for earlier writeback.
    Lock,
    /// `move_pages` has isolated and locked the page, and waits for writeback.
    Migration,
}

/// A file page behind an obstacle, named between pages that are free to move.
pub struct Scene {
    before: Region,
    pub blocked: Region,
    after: Region,
    file: File,
    _disk: Ext4,
    gate: Gate,
}

impl Scene {
    const BLOCKED: usize = 4;

    pub fn new() -> Self {
        let gate = Gate::before(DISK, 16);
        let disk = Ext4::on(Gate::DEVICE, 16);
        let file = disk.create("blocked", PAGE);
        let blocked = Region::map(1, libc::MAP_SHARED, Some(&file));
        // With its block allocated, writing the page needs no other disk access.
        blocked.fill();
        file.sync_all().unwrap();
        let (before, after) = (Region::of(Kind::Tmpfs, Self::BLOCKED), Region::small(4));
        Self {
            before,
            blocked,
            after,
            file,
            _disk: disk,
            gate,
        }
    }

    pub fn pages(&self) -> Vec<usize> {
        pages_of(&[&self.before, &self.blocked, &self.after])
    }

    /// Raises the obstacle, which stands until the result is dropped.
    pub fn obstruct<'s>(&'s self, scope: &'s Scope<'s, '_>, obstacle: Obstacle) -> Closed<'s> {
        let closed = self.gate.close();
        self.blocked.fill();
        // SAFETY: the call touches no memory.
        succeed("sync_file_range", unsafe {
            libc::sync_file_range(self.file.as_raw_fd(), 0, 0, libc::SYNC_FILE_RANGE_WRITE)
        });
        if obstacle != Obstacle::Writeback {
            self.blocked.fill();
            let holder = Watched::spawn(scope, move || {
                // Once the gate opens, this thread lets go of the page before the caller runs.
                take_priority();
                match obstacle {
                    Obstacle::Lock => self.file.sync_all().unwrap(),
                    _ => drop(move_pages(&self.blocked.pages(), &[NEAR])),
                }
            });
            assert!(holder.waits_for_a_folio());
        }
        self.blocked.assert_flag(Flag::Writeback, true);
        self.blocked
            .assert_flag(Flag::Locked, obstacle != Obstacle::Writeback);
        closed
    }

    fn call<'s>(&'s self, scope: &'s Scope<'s, '_>, mode: i32) -> Watched<'s, Outcome> {
        Watched::spawn(scope, move || {
            move_pages2(&self.pages(), &[FAR; 9], mode, 0)
        })
    }

    /// Waits for the writeback that an obstacle has left.
    pub fn settle(&self) {
        self.file.sync_all().unwrap();
    }

    pub fn assert_sound(&self, mode: i32) {
        self.before.assert_intact();
        self.blocked.assert_intact();
        self.after.assert_sound(mode);
    }
}

fn gives_up(obstacle: Obstacle, mode: i32) {
    let scene = Scene::new();
    thread::scope(|scope| {
        let _closed = scene.obstruct(scope, obstacle);
        let caller = scene.call(scope, mode);
        assert!(!caller.waits_for_a_folio(), "the call waits");
        let (mut status, mut nodes) = ([FAR; 9], [FAR; 9]);
        (status[Scene::BLOCKED], nodes[Scene::BLOCKED]) = (-EBUSY, HOME);
        assert_report("with the obstacle", &caller.join(), &status);
        assert_eq!(locations(&scene.pages()), nodes);
    });
    scene.settle();
    assert_report(
        "without the obstacle",
        &move_pages2(&scene.pages(), &[FAR; 9], mode, 0),
        &[FAR; 9],
    );
    scene.blocked.assert_on(FAR);
    scene.assert_sound(mode);
}

/// Once the obstacle is gone, the page must move or fail for one of `reasons`.
fn waits(obstacle: Obstacle, mode: i32, reasons: &[i32]) {
    let scene = Scene::new();
    let outcome = thread::scope(|scope| {
        let closed = scene.obstruct(scope, obstacle);
        let caller = scene.call(scope, mode);
        assert!(caller.stays_in_the_call(), "the call doesn't wait");
        // It holds up neither its other pages nor the address space.
        scene.before.assert_intact();
        scene.after.assert_sound(mode);
        drop(Region::small(1));
        thread::sleep(Duration::from_millis(100));
        assert!(!caller.is_finished(), "the call gave up");
        drop(closed);
        caller.join()
    });
    assert_true_report(
        "after the wait",
        &scene.pages(),
        &[FAR; 9],
        &[HOME; 9],
        &outcome,
        reasons,
    );
    scene.before.assert_on(FAR);
    scene.after.assert_on(FAR);
    scene.assert_sound(mode);
}

fn async_does_not_wait_for_writeback() {
    gives_up(Obstacle::Writeback, ASYNC);
}

fn sync_light_does_not_wait_for_writeback() {
    gives_up(Obstacle::Writeback, SYNC_LIGHT);
}

fn sync_waits_for_writeback() {
    waits(Obstacle::Writeback, SYNC, &[]);
}

fn no_copy_waits_for_writeback() {
    waits(Obstacle::Writeback, SYNC_NO_COPY, &[]);
}

fn async_does_not_wait_for_a_lock() {
    gives_up(Obstacle::Lock, ASYNC);
}

/// The lock's holder starts new writeback, which may or may not be over when the call gets its turn.
fn sync_light_waits_for_a_lock() {
    waits(Obstacle::Lock, SYNC_LIGHT, &[EBUSY]);
}

fn sync_waits_for_a_lock() {
    waits(Obstacle::Lock, SYNC, &[]);
}

fn no_copy_waits_for_a_lock() {
    waits(Obstacle::Lock, SYNC_NO_COPY, &[]);
}

fn async_does_not_wait_for_another_migration() {
    gives_up(Obstacle::Migration, ASYNC);
}

fn sync_waits_for_another_migration() {
    waits(Obstacle::Migration, SYNC, &[]);
}

/// After a fork, a write replaces a page that the waiting call has looked up but not yet moved.
fn copy_on_write_during_a_wait_is_no_success() {
    let scene = Scene::new();
    let regions = [Region::small(8), Region::of(Kind::Mthp, 2)];
    Child::fork(|| ()).join();
    let pages = pages_of(&[&scene.blocked, &regions[0], &regions[1]]);
    let nodes = [vec![FAR], vec![NEAR; pages.len() - 1]].concat();
    let outcome = thread::scope(|scope| {
        let closed = scene.obstruct(scope, Obstacle::Writeback);
        let caller = Watched::spawn(scope, || move_pages2(&pages, &nodes, SYNC, 1024));
        assert!(caller.stays_in_the_call());
        regions.iter().for_each(|region| region.fill_page(3));
        drop(closed);
        caller.join()
    });
    assert_true_report(
        "after the writes",
        &pages,
        &nodes,
        &vec![HOME; pages.len()],
        &outcome,
        &[EBUSY],
    );
    regions.iter().for_each(Region::assert_intact);
}
