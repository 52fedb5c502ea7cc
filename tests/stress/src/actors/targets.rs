//! A process is moved by another, and one of the two ends in mid-call.

use super::movers::copying_mode;
use super::processes::{leave_arena, own_slot};
use crate::arena::{some_pages, Kind, Lane, Slot, SLOT_PAGES, TERRITORY};
use crate::probe::Probe;
use crate::request::{random_batch, with_flags};
use crate::tally::Event;
use crate::worker::World;
use crate::Sabotage;
use fastrand::Rng;
use move_pages2_test_support::call::{Returned, EXCHANGE, POPULATE};
use move_pages2_test_support::process::{Child, Ending};
use move_pages2_test_support::ranged::{self, Range, Terms};
use move_pages2_test_support::{wait_until, PAGE};
use std::io::{Read, Write};
use std::os::{fd::OwnedFd, unix::process::CommandExt};
use std::sync::atomic::Ordering::Relaxed;
use std::{fs, process, process::Command};

/// A call that sends a slot round the nodes so often outlasts what its target does meanwhile.
const LAPS: usize = 1000;
const SUCCESSOR: &str = "sleep";

/// A process costs much, so once the `event` has been seen, most turns are left to the other actors.
fn passes(world: &World, rng: &mut Rng, event: Event) -> bool {
    world.setup.tally.get(event) > 0 && rng.u8(..8) > 0
}

/// Makes the call, and checks its outputs if it succeeds.
fn move_about(world: &World, rng: &mut Rng, pidfd: &OwnedFd, slot: &Slot, laps: usize) -> Returned {
    let lap = |_| ranged::range(slot.territory(), TERRITORY, world.node(rng));
    let asked: Vec<Range> = (0..laps).map(lap).collect();
    let mode = copying_mode(rng) | world.setup.tiers.map_or(0, |_| EXCHANGE);
    let terms = Terms {
        mode: with_flags(rng, mode) & !POPULATE,
        batch: random_batch(rng, SLOT_PAGES),
        ..Terms::default()
    };
    let mut ranges = asked.clone();
    let returned = ranged::call(Some(pidfd), &mut ranges, terms).returned;
    if returned != Err(libc::ESRCH) {
        let outputs = ranged::check(&asked, &ranges, terms, returned);
        outputs.unwrap_or_else(|fault| panic!("{fault}, in a call for a child with {terms:?}"));
    }
    returned
}

/// Writes and forks while it is being moved, and checks both copies of its pages. Returns
/// whether it has seen the call at work.
fn live(world: &World, rng: &mut Rng, slot: &Slot) -> bool {
    let probe = Probe::of(process::id());
    let is_moving = || {
        let migrating = probe.await_migration(slot.address(0), SLOT_PAGES);
        migrating.is_some()
    };
    let was_moving = (0..16).any(|_| is_moving());
    let pages = some_pages(rng, 16);
    let child = Child::fork(|| slot.verify("a target's child changed", pages.clone()));
    for page in pages.clone() {
        slot.version(page, Lane::First).fetch_add(1, Relaxed);
    }
    slot.fill(pages.clone());
    child.join();
    if world.sabotaged(Sabotage::TargetWrite) {
        slot.store(pages.start, PAGE / 16 + 1, 0);
    }
    slot.verify("a target's page changed", pages);
    world.count(Event::TargetFork, was_moving.into());
    is_moving() || was_moving
}

/// The target exits, or runs another program. The call must then end, with `ESRCH`.
pub fn outlive(world: &World, rng: &mut Rng) {
    let endings = [Event::TargetExit, Event::TargetExec].into_iter();
    let rarer = endings.min_by_key(|&event| world.setup.tally.get(event));
    let event = rarer.expect("an ending");
    if world.setup.tally.get(Event::TargetFork) > 0 && passes(world, rng, event) {
        return;
    }
    let (mut wait, mut ready) = os_pipe::pipe().expect("a pipe");
    let mut its_rng = rng.fork();
    let mut target = Child::fork(move || {
        let slot = own_slot(world, &mut its_rng);
        ready.write_all(&[0]).expect("word to the parent");
        let was_moved = live(world, &mut its_rng, &slot);
        ready
            .write_all(&[was_moved.into()])
            .expect("word to the parent");
        if event == Event::TargetExec {
            panic!("exec: {}", Command::new(SUCCESSOR).arg("inf").exec());
        }
    });
    let pidfd = ranged::pidfd(target.pid());
    wait.read_exact(&mut [0]).expect("word from the child");
    let mut call = |laps| move_about(world, rng, &pidfd, &world.slots[0], laps);
    let has_ended_it = call(LAPS).is_err();
    if event == Event::TargetExec {
        let name = format!("/proc/{}/comm", target.pid());
        wait_until("a target runs its next program", || {
            assert_eq!(target.poll(), None, "a target failed");
            fs::read_to_string(&name).is_ok_and(|name| name.trim() == SUCCESSOR)
        });
        assert!(call(1).is_ok(), "a target's next program can't be moved");
    } else {
        assert_eq!(target.wait(), Ending::Exit(0), "a target failed");
        assert_eq!(call(1), Err(libc::ESRCH), "a call found a dead target");
    }
    // A call that begins after an exit gives the same error.
    let mut was_moved = [0];
    wait.read_exact(&mut was_moved)
        .expect("word from the child");
    world.count(event, (has_ended_it && was_moved == [1]).into());
}

/// Kills a process that is moving one of the worker's slots.
pub fn kill_mover(world: &World, rng: &mut Rng) {
    if passes(world, rng, Event::OutsideKill) {
        return;
    }
    let (mut wait, mut ready) = os_pipe::pipe().expect("a pipe");
    let slot = world.slot(rng, &[Kind::Small, Kind::Thp, Kind::Tmpfs]);
    let (pidfd, mut its_rng) = (ranged::pidfd(process::id() as _), rng.fork());
    let mut mover = Child::fork(move || {
        leave_arena(world);
        ready.write_all(&[0]).expect("word to the parent");
        loop {
            move_about(world, &mut its_rng, &pidfd, slot, LAPS).expect("a living target");
        }
    });
    wait.read_exact(&mut [0]).expect("word from the child");
    world.probe.await_migration(slot.address(0), SLOT_PAGES);
    mover.signal(libc::SIGKILL);
    assert_eq!(mover.wait(), Ending::Signal(libc::SIGKILL));
    let _exclusive = slot.lock.write();
    slot.verify("a killed mover changed a page", some_pages(rng, 128));
    world.count(Event::OutsideKill, 1);
}
