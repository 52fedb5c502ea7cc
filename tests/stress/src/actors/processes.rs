//! Threads that make and end processes in mid-migration.

use super::movers::{copying_mode, send};
use crate::arena::{some_pages, Kind, Slot, ALL, ANONYMOUS, SLOT_PAGES, TERRITORY};
use crate::probe::Probe;
use crate::ranges::Caller;
use crate::tally::Event;
use crate::worker::World;
use crate::Sabotage;
use fastrand::Rng;
use move_pages2_test_support::process::{Child, Ending};
use move_pages2_test_support::{call, succeed};
use std::io::{Read, Write};
use std::thread;

/// Returns whether its pages traded places.
fn move_slot(world: &World, rng: &mut Rng, slot: &Slot) -> bool {
    let pages: Vec<_> = ALL.map(|page| slot.address(page)).collect();
    let (nodes, before) = (vec![world.node(rng); SLOT_PAGES], call::locations(&pages));
    send(
        Caller::own(world.setup),
        copying_mode(rng),
        rng,
        &pages,
        nodes,
    )
    .has_traded(world, &before, |_| true)
}

/// Neither side may see what the other writes after the fork.
pub fn fork(world: &World, rng: &mut Rng) {
    const SPARE_WORD: usize = 1;
    let slot = world.slot(rng, ANONYMOUS);
    let _exclusive = slot.lock.write();
    let (by_parent, by_child) = (some_pages(rng, 32), some_pages(rng, 32));
    let invert = |page| slot.store(page, SPARE_WORD, !slot.load(page, SPARE_WORD));
    let (mut wait, mut go) = os_pipe::pipe().expect("a pipe");
    let mut child_rng = rng.fork();
    let in_child = || {
        wait.read_exact(&mut [0]).expect("word from the parent");
        if world.sabotaged(Sabotage::Snapshot) {
            invert(0);
        }
        move_slot(world, &mut child_rng, slot);
        slot.verify("a child's snapshot changed", ALL);
        by_child.clone().for_each(invert);
    };
    let (child, hit) = world.aimed(slot, &ALL, || Child::fork(in_child));
    by_parent.clone().for_each(invert);
    go.write_all(&[0]).expect("word to the child");
    child.join();
    by_parent.for_each(invert);
    slot.verify("a child changed its parent's page", by_child);
    world.count(Event::Fork, 1);
    world.count(Event::ForkHit, hit.into());
}

/// A child must let go of its parent's pages, or they couldn't move.
pub fn leave_arena(world: &World) {
    let arena = world.slots[0].territory();
    // SAFETY: The child doesn't use the inherited slots.
    succeed("munmap", unsafe {
        libc::munmap(arena as _, world.slots.len() * TERRITORY)
    });
}

/// Gives a child one slot in place of the arena, where the first was.
pub fn own_slot(world: &World, rng: &mut Rng) -> Slot {
    let (kind, advice) = if rng.u8(..4) == 0 {
        (Kind::Thp, libc::MADV_HUGEPAGE)
    } else {
        (Kind::Small, libc::MADV_NOHUGEPAGE)
    };
    leave_arena(world);
    Slot::new(0, kind, Some(advice), None)
}

/// Kills a process whose two threads do nothing but call.
pub fn kill(world: &World, rng: &mut Rng) {
    let (mut wait, mut ready) = os_pipe::pipe().expect("a pipe");
    let (mut first, second) = (rng.fork(), rng.fork());
    let arena = world.slots[0].territory();
    let mut victim = Child::fork(move || {
        let slot = own_slot(world, &mut first);
        let call = |rng: &mut Rng| {
            world.count(Event::TradedVictim, move_slot(world, rng, &slot).into());
        };
        if let Some(tiers) = world.setup.tiers.filter(|_| slot.kind == Kind::Small) {
            tiers.stock(&Vec::from_iter(ALL.map(|page| slot.address(page))), 1, 0);
            call(&mut first.clone());
        }
        let call_for_ever = |mut rng| loop {
            call(&mut rng);
        };
        thread::scope(|scope| {
            scope.spawn(|| call_for_ever(first));
            ready.write_all(&[0]).expect("word to the parent");
            call_for_ever(second)
        })
    });
    wait.read_exact(&mut [0]).expect("word from the child");
    let probe = Probe::of(victim.pid() as u32);
    let migrating = probe.await_migration(arena, SLOT_PAGES);
    victim.signal(libc::SIGKILL);
    let hit = migrating.is_some_and(|page| probe.still(page));
    assert_eq!(victim.wait(), Ending::Signal(libc::SIGKILL));
    world.count(Event::Kill, 1);
    world.count(Event::KillHit, hit.into());
}
