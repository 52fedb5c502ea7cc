// SPDX-License-Identifier: GPL-2.0

//! The queues and their repeats, under a scan that is cut down to its dealings with them.

use super::{are_together, empty_round, for_seeds, read};
use crate::{
    queue::{Need, Queues, Tried},
    round::Round,
    state::{Setback, State},
};
use fastrand::Rng;
use kernel::{
    error::code::{EBUSY, EINTR},
    pagemove::{
        table_of, AddressSpace, Arena, Batches, Counts, Folio, MappedFolio, Method, Move, Node,
        Outcome::{self, MaybeBusy, MaybeNoRoom, Moved, ProbablyMoved},
        Task, WaitPermit, PAGE_SIZE, TABLE_PAGES,
    },
};
use std::{cell::Cell, ops::Range, rc::Rc};

const ROUND_LEN: usize = 128;

/// Returns a folio on node 0 that fares alike for each target.
fn folio(id: usize, nr_pages: usize, outcome: Outcome) -> Rc<Folio> {
    Rc::new(Folio {
        id,
        nr_pages,
        node: Cell::new(0),
        isolated: Cell::new(false),
        outcomes: vec![outcome; Node::possible()],
    })
}

fn pages<const N: usize>() -> [Rc<Folio>; N] {
    std::array::from_fn(|id| folio(id, 1, Moved))
}

/// One system call, in which each page table maps eight folios.
struct Call<'a> {
    task: Task,
    space: AddressSpace,
    round: Round<'static>,
    queues: Queues<'a>,
    /// The first entry that has not been scanned.
    next: u32,
    /// What each migration has returned.
    tried: Vec<Tried>,
}

fn with_call(batch: usize, test: impl FnOnce(&mut Call<'_>)) {
    let (method, mut permit, mut task) = (Method { batch }, WaitPermit, Task::default());
    let arena = &mut Arena::new(&mut []);
    let batches = Batches::new(arena, &mut task, &mut permit, Node::possible()).unwrap();
    let mut queues = Queues::new(batches, &method, ROUND_LEN);
    queues.add(arena, &mut task).unwrap();
    let call = &mut Call {
        task,
        space: AddressSpace::default(),
        round: empty_round(ROUND_LEN),
        queues,
        next: 0,
        tried: Vec::new(),
    };
    call.start_round();
    test(call);
}

impl Call<'_> {
    /// The queues read only the states of a round.
    fn start_round(&mut self) {
        read(&mut self.round, [(0, 0); ROUND_LEN]);
        self.next = 0;
    }

    fn send(&mut self, folio: &Rc<Folio>, target: i32) {
        self.send_run(folio, target, 1, false);
    }

    /// Scans the next `len` entries, and clears what is in their way.
    fn send_run(&mut self, folio: &Rc<Folio>, target: i32, len: u32, alone: bool) {
        let how = Move {
            addr: folio.id * TABLE_PAGES / 8 * PAGE_SIZE,
            alone,
            tag: self.next..self.next + len,
        };
        self.next += len;
        // Each queue may have to be migrated, and a queue and the table of repeats to be made.
        for _ in 0..Node::possible() + 3 {
            let Err(need) = self.admit(folio, Node(target), how.clone()) else {
                return;
            };
            if let Some(queue) = self.queues.meet(&mut self.task, need).unwrap() {
                self.migrate(queue);
            }
        }
        panic!("the queues never take entry {}", how.tag.start);
    }

    /// Asks the queues what `Scan::admit` asks them, in the same order.
    fn admit(&mut self, folio: &Rc<Folio>, node: Node, how: Move) -> Result<(), Need> {
        let (found, entries, queues) = (&MappedFolio(folio), how.tag.clone(), &mut self.queues);
        if folio.isolated.get()
            && (queues.follow(&self.round, found, how.tag.clone(), node)).unwrap()?
        {
            return Ok(());
        }
        if folio.node.get() == node.id() {
            self.round.set(entries, State(node.id())).unwrap();
            return Ok(());
        }
        let queue = queues.choose(node, folio.nr_pages, how.alone)?;
        if !queues.push(queue, found, node, how).unwrap() {
            self.round.set(entries, State::failed(EBUSY)).unwrap();
        }
        Ok(())
    }

    /// Also checks that the migration tells exactly where it has left tried entries.
    fn migrate(&mut self, queue: usize) {
        let before = self.round.states.to_vec();
        let (task, round) = (&mut self.task, &mut self.round);
        let (node, tried) =
            (self
                .queues
                .migrate(task, &self.space, round, queue, None, &mut Counts))
            .unwrap();
        assert_eq!(node.id(), self.log().last().unwrap().0);

        let changed = |&at: &u32| self.round.states[at as usize] != before[at as usize];
        let is_tried = |&at: &u32| self.state(at).outcome().is_some();
        let left: Vec<_> = (0..self.next).filter(changed).filter(is_tried).collect();
        match left.first().zip(left.last()) {
            Some((&first, &last)) => assert_eq!(tried.entries, first..last + 1),
            None => assert!(tried.entries.is_empty()),
        }
        self.tried.push(tried);
    }

    fn finish(&mut self) {
        while let Some(queue) = self.queues.any() {
            assert!(self.queues.permit().is_none());
            self.migrate(queue);
        }
        assert!(self.queues.permit().is_some());
    }

    fn state(&self, entry: u32) -> State {
        self.round.state(entry).unwrap()
    }

    fn statuses(&self) -> &[i32] {
        &self.round.states[..self.next as usize]
    }

    /// Returns the target of each migration, and the entries that have queued its folios.
    fn log(&self) -> Vec<(i32, Vec<u32>)> {
        let leaders = |moves: &[Move]| moves.iter().map(|how| how.tag.start).collect();
        let all = self.space.migrations.borrow();
        all.iter().map(|it| (it.node, leaders(&it.moves))).collect()
    }
}

#[test]
fn a_queue_is_migrated_when_the_next_folio_would_not_fit() {
    with_call(4, |call| {
        for (id, nr_pages) in [1, 2, 1, 1, 4, 16, 1].into_iter().enumerate() {
            call.send(&folio(id, nr_pages, Moved), 1);
        }
        call.finish();
        let batches = [vec![0, 1, 2], vec![3], vec![4], vec![5], vec![6]];
        assert_eq!(call.log(), batches.map(|batch| (1, batch)));
        assert_eq!(call.statuses(), [1; 7]);
    });
}

#[test]
fn targets_that_take_turns_have_a_queue_each() {
    with_call(8, |call| {
        for (page, target) in pages::<6>().iter().zip([1, 2, 3, 1, 2, 3]) {
            call.send(page, target);
        }
        assert_eq!(call.log(), []);
        call.finish();
        let want = [(1, vec![0, 3]), (2, vec![1, 4]), (3, vec![2, 5])];
        assert_eq!(call.log(), want);
    });
}

#[test]
fn an_emptied_queue_serves_another_target_but_none_gets_a_second() {
    with_call(8, |call| {
        let [a, b, c, d] = pages();
        call.send(&a, 1);
        call.send(&b, 2);
        call.migrate(0);
        let allocations = call.task.allocations;
        call.send(&c, 2);
        call.send(&d, 3);
        call.finish();
        assert_eq!(call.log(), [(1, vec![0]), (3, vec![3]), (2, vec![1, 2])]);
        assert_eq!(call.task.allocations, allocations);
    });
}

#[test]
fn a_folio_that_goes_alone_is_the_only_one_held() {
    with_call(8, |call| {
        let [a, b, lone, c, d] = pages();
        call.send(&a, 1);
        call.send(&b, 2);
        call.send_run(&lone, 1, 1, true);
        assert!(!a.isolated.get() && !b.isolated.get() && lone.isolated.get());
        call.send(&c, 2);
        assert!(!lone.isolated.get());
        call.send(&d, 2);
        call.finish();
        assert_eq!(call.log()[2..], [(1, vec![2]), (2, vec![3, 4])]);
    });
}

#[test]
fn repeats_share_their_leaders_outcome_and_keep_their_own_setbacks() {
    for outcome in [Moved, ProbablyMoved, MaybeBusy, MaybeNoRoom] {
        with_call(8, |call| {
            let (other, repeated) = (folio(0, 1, Moved), folio(1, 4, outcome));
            let retry = State::FRESH.after_setback(Setback::Locked);
            call.round.set(3..5, retry).unwrap();
            call.send(&other, 1);
            call.send(&repeated, 2);
            call.send(&other, 1);
            call.send_run(&repeated, 2, 2, false);
            call.send(&repeated, 2);
            call.finish();

            assert_eq!(call.log(), [(1, vec![0]), (2, vec![1])]);
            let [first, second] = [State::FRESH, retry].map(|it| it.after_attempt(outcome, 2).0);
            assert_eq!(call.statuses(), [1, first, 1, second, second, first]);
        });
    }
}

#[test]
fn a_repeat_for_another_target_has_only_the_first_migrated_before() {
    // The folio is still on node 0 when the repeat is scanned.
    for last in [0, 3] {
        with_call(8, |call| {
            let [other, repeated] = pages();
            call.send(&other, 1);
            call.send(&repeated, 2);
            call.send(&repeated, last);
            assert_eq!(call.log(), [(2, vec![1])]);
            call.finish();
            assert_eq!(call.statuses(), [1, 2, last]);
            assert_eq!(repeated.node.get(), last);
        });
    }
}

#[test]
fn a_leader_whose_queue_was_migrated_has_no_more_followers() {
    for outcome in [Moved, MaybeBusy] {
        with_call(8, |call| {
            let ([other, next], stale) = (pages(), folio(2, 1, outcome));
            call.send(&stale, 1);
            call.send(&stale, 1);
            call.send(&other, 2);
            call.migrate(0);
            call.send(&next, 1);
            // Another task has isolated it, or another folio at its address.
            stale.node.set(0);
            stale.isolated.set(true);
            call.send(&stale, 1);
            call.finish();
            assert_eq!(call.statuses()[2..], [2, 1, EBUSY.to_errno()]);
        });
    }
}

#[test]
fn an_entry_that_is_open_again_does_not_lead_its_old_folio() {
    with_call(8, |call| {
        let [old, new] = pages();
        call.send(&old, 1);
        call.send(&old, 1);
        call.finish();
        call.start_round();
        call.send(&new, 1);
        old.node.set(0);
        old.isolated.set(true);
        call.send(&old, 1);
        call.finish();
        assert_eq!(call.statuses(), [1, EBUSY.to_errno()]);
    });
}

#[test]
fn a_folio_that_another_task_holds_costs_empty_queues_nothing() {
    with_call(8, |call| {
        let ([held], allocations) = (pages(), call.task.allocations);
        held.isolated.set(true);
        call.send(&held, 1);
        assert_eq!(call.statuses(), [EBUSY.to_errno()]);
        assert_eq!(call.queues.any(), None);
        assert_eq!(call.task.allocations, allocations);
    });
}

#[test]
fn a_large_failure_takes_a_large_folio_and_a_failure() {
    let cases = [
        (4, MaybeBusy, true),
        (4, MaybeNoRoom, true),
        (4, ProbablyMoved, false),
        (4, Moved, false),
        (1, MaybeBusy, false),
    ];
    for (nr_pages, outcome, want) in cases {
        with_call(8, |call| {
            call.send(&folio(0, nr_pages, outcome), 1);
            call.send(&folio(1, 1, ProbablyMoved), 1);
            call.finish();
            assert_eq!(call.tried[0].large_failure, want, "{nr_pages} {outcome:?}");
        });
    }
}

#[test]
fn a_fatal_signal_answers_no_entry() {
    with_call(8, |call| {
        call.send(&folio(0, 1, Moved), 1);
        call.task.killed = true;
        let (task, round) = (&mut call.task, &mut call.round);
        let result = (call.queues).migrate(task, &call.space, round, 0, None, &mut Counts);
        assert_eq!(result.err(), Some(EINTR));
        assert!(call.state(0).is_open());
    });
}

/// Queues a round of folios in a random order for node 1. Those with odd numbers are busy.
fn send_shuffled(call: &mut Call<'_>, rng: &mut Rng) -> Vec<usize> {
    let mut ids = Vec::from_iter(0..ROUND_LEN);
    rng.shuffle(&mut ids);
    for &id in &ids {
        call.send(&folio(id, 1, [Moved, MaybeBusy][id % 2]), 1);
    }
    ids
}

#[test]
fn a_shuffled_queue_moves_table_by_table_and_each_entry_gets_its_own_outcome() {
    for_seeds(50, |rng| {
        with_call(ROUND_LEN, |call| {
            let ids = send_shuffled(call, rng);
            call.finish();
            let moves = &call.space.migrations.borrow()[0].moves;
            assert_eq!(moves.len(), ids.len());
            assert!(are_together(moves.iter().map(|how| table_of(how.addr))));
            for (entry, id) in (0..).zip(ids) {
                let want = State::FRESH.after_attempt([Moved, MaybeBusy][id % 2], 1);
                assert_eq!(call.state(entry).0, want.0);
            }
        });
    });
}

#[test]
fn a_queue_that_is_in_order_is_not_grouped() {
    for known in [false, true] {
        with_call(ROUND_LEN, |call| {
            match known {
                true => drop(send_shuffled(call, &mut Rng::with_seed(0))),
                false => (pages::<ROUND_LEN>().iter()).for_each(|page| call.send(page, 1)),
            }
            call.round.in_order = known;
            let allocations = call.task.allocations;
            call.finish();
            assert_eq!(call.task.allocations, allocations);
            assert_eq!(call.log(), [(1, Vec::from_iter(0..call.next))]);
        });
    }
}

#[test]
fn without_memory_a_shuffled_queue_moves_as_it_is() {
    with_call(ROUND_LEN, |call| {
        send_shuffled(call, &mut Rng::with_seed(0));
        call.task.fail_allocation(0);
        call.finish();
        assert_eq!(call.log(), [(1, Vec::from_iter(0..call.next))]);
    });
}

#[test]
fn without_memory_for_a_queue_one_is_migrated_early() {
    with_call(8, |call| {
        call.task.fail_allocation(0);
        for (page, target) in pages::<4>().iter().zip([1, 2, 1, 2]) {
            call.send(page, target);
        }
        call.finish();
        assert_eq!(call.log(), [(1, vec![0]), (2, vec![1, 3]), (1, vec![2])]);
    });
}

#[test]
fn without_memory_for_repeats_the_leader_is_migrated_early() {
    for n in 0.. {
        let mut failed = false;
        with_call(8, |call| {
            let [page] = pages();
            call.task.fail_allocation(n);
            call.send(&page, 1);
            call.send(&page, 1);
            failed = call.task.allocations > call.task.failing.start;
            assert_eq!(call.log().len(), usize::from(failed));
            call.finish();
            assert_eq!(call.log(), [(1, vec![0])]);
            assert_eq!(call.statuses(), [1, 1]);
        });
        if !failed {
            return assert!(n > 0);
        }
    }
}

/// Sends random folios to random nodes for a few rounds, while the allocations in `failing` fail.
/// The model has no queues, and moves each folio when its entry's turn comes.
fn check_random_call(rng: &mut Rng, failing: Range<usize>) {
    let (batch, targets) = (1 << rng.usize(..7), rng.i32(1..=Node::possible() as i32));
    let outcomes = [Moved, Moved, Moved, ProbablyMoved, MaybeBusy, MaybeNoRoom];
    let mut folios: Vec<_> = (0..rng.usize(1..100))
        .map(|id| folio(id, [1, 1, 1, 4, 16][rng.usize(..5)], Moved))
        .collect();
    for folio in &mut folios {
        (Rc::get_mut(folio).unwrap().outcomes).fill_with(|| outcomes[rng.usize(..6)]);
        folio.node.set(rng.i32(0..4));
    }
    let mut nodes: Vec<_> = folios.iter().map(|folio| folio.node.get()).collect();

    with_call(batch, |call| {
        (call.task.allocations, call.task.failing) = (0, failing);
        for _ in 0..3 {
            call.start_round();
            let mut want = Vec::new();
            while want.len() < ROUND_LEN {
                let (folio, target) = (&folios[rng.usize(..folios.len())], rng.i32(0..targets));
                let len = rng.usize(1..=folio.nr_pages.min(ROUND_LEN - want.len()).min(3));
                call.send_run(folio, target, len as u32, rng.u8(..30) == 0);

                let outcome = folio.outcomes[target as usize];
                if matches!(outcome, Moved | ProbablyMoved) {
                    nodes[folio.id] = target;
                }
                let arrived = nodes[folio.id] == target;
                want.extend(vec![(target, (!arrived).then_some(outcome)); len]);
            }
            call.finish();
            for (entry, (target, failure)) in (0..).zip(want) {
                let state = call.state(entry);
                let arrived = state.0 == target || state.outcome() == Some(ProbablyMoved);
                match failure {
                    None => assert!(arrived, "entry {entry} has {}", state.0),
                    Some(_) => assert_eq!(state.outcome(), failure, "entry {entry}"),
                }
            }
            for (folio, &node) in folios.iter().zip(&nodes) {
                assert_eq!((folio.node.get(), folio.isolated.get()), (node, false));
            }
            for migration in call.space.migrations.take() {
                let single = migration.moves.len() == 1;
                assert!(migration.nr_pages <= batch || single);
                if migration.moves.iter().any(|how| how.alone) {
                    assert!(single && migration.in_use == 1);
                }
            }
        }
    });
}

#[test]
fn random_calls_end_as_if_each_entry_were_carried_out_at_once() {
    for_seeds(200, |rng| check_random_call(rng, 0..0));
}

#[test]
fn random_calls_end_the_same_when_memory_is_short() {
    for_seeds(200, |rng| {
        let first = rng.usize(..8);
        let end = [first + 1, usize::MAX][rng.usize(..2)];
        check_random_call(rng, first..end);
    });
}
