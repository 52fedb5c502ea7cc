// SPDX-License-Identifier: GPL-2.0

//! The order of an exchange, on a model of nodes on which a freed frame makes no room.

use super::{empty_round, for_seeds, read};
use crate::{
    plan::Plan,
    round::Round,
    schedule::{Carrier, Purpose, Schedule, STEPS_KEPT},
    state::State,
};
use fastrand::Rng;
use kernel::{
    error::{
        code::{EBUSY, EINTR, ENOMEM},
        Result,
    },
    pagemove::{FolioId, Node, Room, Task},
};
use std::collections::HashMap;

const NODES: i32 = 4;
const SIZES: [(u32, bool); 4] = [(0, false), (4, false), (9, false), (9, true)];

fn room(node: i32, (order, hugetlb): (u32, bool)) -> Room {
    Room {
        node: Node(node),
        order,
        hugetlb,
    }
}

#[derive(Clone, Copy)]
struct Folio {
    home: Room,
    at: Room,
    pinned: bool,
    copies: usize,
}

/// An entry's address is the number of its folio.
#[derive(Default)]
struct Machine {
    task: Task,
    folios: Vec<Folio>,
    entries: Vec<(usize, i32)>,
    free: HashMap<Room, usize>,
    kept: HashMap<Room, usize>,
    forbidden: Option<i32>,
    step_pages: usize,
    steps: usize,
    killed_in_step: Option<usize>,
    /// Every folio is busy then.
    busy_in_step: Option<usize>,
}

impl Machine {
    fn new(step_pages: usize) -> Self {
        Self {
            step_pages,
            ..Self::default()
        }
    }

    fn send(&mut self, count: usize, home: Room, target: i32) {
        for _ in 0..count {
            self.entries.push((self.folios.len(), target));
            self.folios.push(Folio {
                home,
                at: home,
                pinned: false,
                copies: 0,
            });
        }
    }

    /// Lanes of all sizes between any nodes, few free frames, some pins, and some repeated entries.
    fn random(rng: &mut Rng) -> Self {
        let mut machine = Self::new([1, 7, 32, 512][rng.usize(..4)]);
        let sizes = &SIZES[rng.usize(..SIZES.len())..];
        for _ in 0..rng.usize(1..12) {
            let home = room(rng.i32(0..NODES), sizes[rng.usize(..sizes.len())]);
            let target = rng.i32(0..NODES);
            machine.send(rng.usize(1..80), home, target);
            if rng.bool() {
                machine.send(rng.usize(1..80), home.on(Node(target)), home.node.0);
            }
            let free = [0, 1, 1, 5, 1000][rng.usize(..5)];
            machine.free.insert(home.on(Node(rng.i32(0..NODES))), free);
        }
        for _ in 0..rng.usize(..3) * 20 {
            let folio = rng.usize(..machine.folios.len());
            machine.folios[folio].pinned |= rng.bool();
            machine.entries.push(machine.entries[folio]);
        }
        rng.shuffle(&mut machine.entries);
        machine
    }

    fn exchange(&mut self) -> Result<Vec<State>> {
        let (len, step_pages) = (self.entries.len(), self.step_pages);
        let (mut round, mut step) = (empty_round(len), empty_round(len));
        read(&mut round, self.entries.clone());
        let mut plan = Plan::new(&mut self.task, len, len)?;
        loop {
            plan.clear()?;
            for (entry, &(folio, target)) in (0..).zip(&self.entries) {
                let (id, at) = (FolioId(folio), self.folios[folio].at);
                if round.state(entry)?.is_open()
                    && !plan.add(id, at, Node(target), entry..entry + 1)?
                {
                    round.set_one(entry, State(target))?;
                }
            }
            if Schedule::new(&mut plan, &mut round, &mut step, self, step_pages).run()? {
                return Ok(round.states.iter().map(|&raw| State(raw)).collect());
            }
        }
    }

    fn move_to(&mut self, folio: usize, target: i32) -> State {
        let Folio { at, pinned, .. } = self.folios[folio];
        let to = at.on(Node(target));
        if at == to {
            return State(target);
        } else if pinned || self.busy_in_step == Some(self.steps) {
            return State::failed(EBUSY);
        }
        let stocks = [self.kept.get_mut(&to), self.free.get_mut(&to)];
        let Some(frames) = stocks.into_iter().flatten().find(|frames| **frames > 0) else {
            return State::failed(ENOMEM);
        };
        *frames -= 1;
        if at.hugetlb {
            *self.free.entry(at).or_default() += 1;
        } else if let Some(kept) = self.kept.get_mut(&at) {
            *kept = (*kept + 1).min(STEPS_KEPT * (self.step_pages >> at.order).max(1));
        }
        self.folios[folio].at = to;
        self.folios[folio].copies += 1;
        State(target)
    }

    fn count(&self, counts: impl Fn(&Folio) -> bool) -> usize {
        self.folios.iter().filter(|folio| counts(folio)).count()
    }

    /// Each folio is at home or on a node that an entry names for it.
    fn assert_none_is_stranded(&self) {
        for (index, folio) in self.folios.iter().enumerate() {
            assert!(folio.at == folio.home || self.entries.contains(&(index, folio.at.node.0)));
        }
    }
}

impl Carrier for Machine {
    fn task(&mut self) -> &mut Task {
        &mut self.task
    }

    fn allowed(&self, id: i32) -> Option<Node> {
        (self.forbidden != Some(id)).then_some(Node(id))
    }

    fn keep(&mut self, room: Room, keep: bool) -> Result {
        if !keep {
            self.kept.remove(&room);
        } else if !room.hugetlb {
            self.kept.entry(room).or_default();
        }
        Ok(())
    }

    fn kept(&mut self, room: Room) -> usize {
        self.kept.get(&room).copied().unwrap_or(0)
    }

    fn stock(&mut self, room: Room, wanted: usize) -> usize {
        let free = self.free.entry(room).or_default();
        let Some(kept) = self.kept.get_mut(&room) else {
            return if room.hugetlb { wanted.min(*free) } else { 0 };
        };
        let taken = wanted.saturating_sub(*kept).min(*free);
        (*kept, *free) = (*kept + taken, *free - taken);
        wanted.min(*kept)
    }

    fn carry_out(&mut self, step: &mut Round<'_>, _: Purpose) -> Result {
        self.task.killed |= self.killed_in_step == Some(self.steps);
        self.steps += 1;
        for entry in 0..step.len() {
            self.task.checkpoint()?;
            assert!(step.state(entry)? == State::FRESH);
            let (folio, target) = step.get(entry)?;
            step.set_one(entry, self.move_to(folio, target))?;
        }
        Ok(())
    }
}

/// Two full nodes that are to trade `pairs`, and a third with so many frames `free`.
fn full_pair(pairs: usize, size: (u32, bool), free: usize) -> Machine {
    let mut machine = Machine::new(512);
    machine.send(pairs, room(0, size), 1);
    machine.send(pairs, room(1, size), 0);
    machine.free.insert(room(2, size), free);
    machine
}

#[test]
fn one_borrowed_frame_is_enough_and_costs_one_copy() {
    for size in SIZES {
        let mut machine = full_pair(300, size, 1);
        assert!(machine.exchange().unwrap().iter().all(|it| it.is_placed()));
        assert_eq!(machine.count(|folio| folio.copies == 1), 599);
        assert_eq!(machine.count(|folio| folio.copies == 2), 1);
    }
}

#[test]
fn a_folio_that_is_busy_for_a_moment_is_not_left_on_the_lender() {
    for step in 1..=7 {
        let mut machine = full_pair(3, SIZES[2], 1);
        machine.busy_in_step = Some(step);
        machine.exchange().unwrap();
        assert!(machine.steps >= step);
        machine.assert_none_is_stranded();
    }
}

#[test]
fn base_pages_trade_in_few_steps_and_with_few_detours() {
    let mut machine = full_pair(4096, SIZES[0], 1 << 20);
    assert!(machine.exchange().unwrap().iter().all(|it| it.is_placed()));
    assert!(machine.steps <= 8192 / 100);
    assert!(machine.count(|folio| folio.copies > 1) <= 8192 / 50);
}

#[test]
fn nothing_is_borrowed_where_there_is_room_or_from_a_forbidden_node() {
    let mut roomy = full_pair(300, SIZES[0], 1000);
    roomy.free.insert(room(0, SIZES[0]), 100);
    assert!(roomy.exchange().unwrap().iter().all(|it| it.is_placed()));
    assert_eq!(roomy.count(|folio| folio.copies != 1), 0);

    let mut confined = full_pair(300, SIZES[0], 1000);
    confined.forbidden = Some(2);
    let states = confined.exchange().unwrap();
    assert!(states.iter().all(|&it| it == State::failed(ENOMEM)));
    assert_eq!(confined.count(|folio| folio.copies > 0), 0);
}

#[test]
fn a_node_that_refuses_a_folio_has_filled_every_frame() {
    let mut refusals = 0;
    for_seeds(3000, |rng| {
        let mut machine = Machine::random(rng);
        let free = machine.free.clone();
        let states = machine.exchange().unwrap();
        machine.assert_none_is_stranded();

        let mut refused = Vec::new();
        for (&(folio, target), state) in machine.entries.iter().zip(states) {
            let Folio {
                at, home, pinned, ..
            } = machine.folios[folio];
            assert_eq!(state == State(target), at.node.0 == target);
            assert!(state.is_placed() || state.has_failed() && at == home);
            if state.has_failed() && !pinned {
                refused.push((home, home.on(Node(target))));
            }
        }
        refused.sort_by_key(|(a, b)| (a.node.0, b.node.0, a.order, a.hugetlb));
        refused.dedup();
        refusals += refused.len();
        for &(from, to) in &refused {
            let frames = machine.count(|it| it.home == to) + free.get(&to).unwrap_or(&0);
            assert_eq!(machine.count(|it| it.at == to), frames);
            // Two opposite lanes are both left only if no node had a frame to lend.
            let lends = |node| free.get(&to.on(Node(node))).is_some_and(|&free| free > 0);
            assert!(!refused.contains(&(to, from)) || !(0..NODES).any(lends));
        }
    });
    assert!(refusals > 1000);
}

#[test]
fn a_fatal_signal_in_any_step_leaves_no_folio_on_a_lender() {
    let mut parked = 0;
    for_seeds(3000, |rng| {
        let mut machine = Machine::random(rng);
        let step = rng.usize(..20);
        machine.killed_in_step = Some(step);
        let result = machine.exchange();
        assert_eq!(result.err(), machine.task.killed.then_some(EINTR));
        machine.assert_none_is_stranded();
        // It may finish that step, and then move the parked folios on and back.
        assert!(machine.steps <= step + 3);
        parked += usize::from(machine.task.killed && machine.count(|it| it.copies > 1) > 0);
    });
    assert!(parked > 300);
}

#[test]
fn the_last_entry_for_a_folio_wins() {
    for_seeds(1000, |rng| {
        let (mut machine, roomy) = (Machine::random(rng), rng.bool());
        for _ in 0..rng.usize(1..100) {
            let entry = (rng.usize(..machine.folios.len()), rng.i32(0..NODES));
            machine
                .entries
                .insert(rng.usize(..=machine.entries.len()), entry);
        }
        for (node, size) in (0..NODES).flat_map(|node| SIZES.map(|size| (node, size))) {
            *machine.free.entry(room(node, size)).or_default() += usize::from(roomy) << 20;
        }
        let states = machine.exchange().unwrap();
        machine.assert_none_is_stranded();

        let mut last = HashMap::new();
        for (&(folio, target), state) in machine.entries.iter().zip(states) {
            assert!(state == State(target) || state.has_failed());
            assert!(state.is_placed() || !roomy || machine.folios[folio].pinned);
            if state.is_placed() {
                last.insert(folio, target);
            }
        }
        for (index, folio) in machine.folios.iter().enumerate() {
            assert_eq!(
                folio.at.node.0,
                *last.get(&index).unwrap_or(&folio.home.node.0)
            );
        }
    });
}
