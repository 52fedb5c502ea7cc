//! The process under test: its arena, its threads and the phases through which they go.

use crate::actors::{Actor, ACTORS};
use crate::arena::{word, Kind, Lane, Slot, ALL, ANY, SLOT_PAGES};
use crate::probe::Probe;
use crate::ranges::Caller;
use crate::setup::Setup;
use crate::tally::{Calls, Event};
use crate::tiers::Tiers;
use crate::{Sabotage, Settings};
use fastrand::Rng;
use move_pages2_test_support::{disk::Ext4, outsider::Outsider, succeed, HUGE_PAGE};
use std::cell::Cell;
use std::fs::{self, File};
use std::ops::Range;
use std::os::unix::fs::OpenOptionsExt;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::time::{Duration, Instant};
use std::{hint::black_box, panic, process, thread};

#[derive(Clone, Copy, PartialEq)]
pub enum Phase {
    /// Nobody takes the mmap lock for writing, so the direct path restores its own entries.
    NoMmapWriter,
    /// Only `move_pages2` migrates, and the mappings change under it.
    Remapping,
    Everything,
    /// Nearly everything, while the last node has no room. With full tiers, `kswapd` may evict.
    FullNode,
}

const PHASES: [Phase; 4] = [
    Phase::NoMmapWriter,
    Phase::Remapping,
    Phase::Everything,
    Phase::FullNode,
];
const PHASE_TIME: Duration = Duration::from_secs(3);
const NAP: Duration = Duration::from_millis(50);
const NONE: usize = usize::MAX;
/// The sectors in the file that `O_DIRECT` reads.
pub const SECTORS: u64 = 256;

thread_local! {
    /// How many calls with ranges had ended when this thread began its operation.
    static ENDED_BEFORE: Cell<[u64; 2]> = const { Cell::new([0; 2]) };
}

pub struct World<'a> {
    /// Its tiers are full in every phase.
    pub setup: Setup<'a>,
    /// It is outside the worker's cgroup.
    pub outsider: Outsider,
    pub slots: Vec<Slot>,
    pub probe: Probe,
    pub sectors: File,
    /// The slot in which an actor waits for a migration.
    pub wanted: AtomicUsize,
    /// An index into `PHASES`.
    phase: AtomicUsize,
    /// The same, once the last phase's actors have finished.
    settled: AtomicUsize,
    stop: AtomicBool,
}

fn slots(setup: Setup, disk: &Ext4) -> Vec<Slot> {
    // It takes two huge pages to trade.
    let more = usize::from(setup.tiers.is_some());
    let layout = [
        (Kind::Small, 8),
        (Kind::Thp, 3 + more),
        (Kind::Hugetlb, 1 + more),
        (Kind::Tmpfs, 1),
        (Kind::File, 1),
    ];
    let kinds = layout
        .into_iter()
        .flat_map(|(kind, count)| vec![kind; count]);
    let slot = |(number, kind)| {
        let advice = match (kind, setup.options.settings) {
            (Kind::Small, _) => Some(libc::MADV_NOHUGEPAGE),
            (Kind::Thp, Settings::Plain) => Some(libc::MADV_HUGEPAGE),
            _ => None,
        };
        let file = (kind == Kind::File).then(|| disk.create(&format!("slot{number}"), HUGE_PAGE));
        Slot::new(number, kind, advice, file)
    };
    kinds.enumerate().map(slot).collect()
}

/// Sector `n` of this file holds version `n` of the lane.
fn sector_file(disk: &Ext4) -> File {
    let words = (0..SECTORS).flat_map(|version| {
        Lane::Sector
            .words()
            .map(move |index| word(0, index, version))
    });
    fs::write(
        disk.path("sectors"),
        words.flat_map(u64::to_ne_bytes).collect::<Vec<_>>(),
    )
    .expect("a file");
    File::options()
        .read(true)
        .custom_flags(libc::O_DIRECT)
        .open(disk.path("sectors"))
        .expect("O_DIRECT")
}

/// Grows the heap for good, since `brk` and `mmap` take the mmap lock for writing.
fn fix_heap() {
    const SPARE: i32 = 16 << 20;
    for (option, value) in [
        (libc::M_ARENA_MAX, 1),
        (libc::M_MMAP_MAX, 0),
        (libc::M_TRIM_THRESHOLD, i32::MAX),
    ] {
        // SAFETY: No other thread runs yet.
        assert_eq!(unsafe { libc::mallopt(option, value) }, 1);
    }
    drop(black_box(Vec::<u8>::with_capacity(SPARE as usize)));
}

/// An urgent thread preempts the movers, and they can't preempt it. Its children aren't urgent.
fn set_urgent(urgent: bool) {
    let policy = if urgent {
        libc::SCHED_FIFO | libc::SCHED_RESET_ON_FORK
    } else {
        libc::SCHED_OTHER
    };
    let priority = libc::sched_param {
        sched_priority: urgent.into(),
    };
    // SAFETY: The call only reads `priority`.
    let result = unsafe { libc::sched_setscheduler(0, policy, &priority) };
    succeed("sched_setscheduler", result);
}

impl World<'_> {
    pub fn count(&self, event: Event, count: usize) {
        let tally = self.setup.tally;
        tally.add(event, count);
        tally.add_amid(event, count, ENDED_BEFORE.get());
    }

    /// The worker itself, or the process that moves it from outside.
    pub fn caller(&self, is_outside: bool) -> Caller<'_> {
        Caller {
            setup: self.setup,
            outsider: is_outside.then_some(&self.outsider),
            log: Some(&self.setup.tally.range_calls[usize::from(is_outside)]),
        }
    }

    pub fn sabotaged(&self, sabotage: Sabotage) -> bool {
        self.setup.options.sabotage == Some(sabotage)
    }

    pub fn slot(&self, rng: &mut Rng, kinds: &[Kind]) -> &Slot {
        loop {
            let slot = &self.slots[rng.usize(..self.slots.len())];
            if kinds.contains(&slot.kind) {
                return slot;
            }
        }
    }

    /// Any node, but most often one that is full.
    pub fn node(&self, rng: &mut Rng) -> i32 {
        if rng.bool() && self.setup.tally.is_full.load(SeqCst) {
            let tier = self.setup.tiers.map(|tiers| tiers.0[rng.usize(..2)]);
            return tier.unwrap_or(self.setup.last_node());
        }
        self.setup.nodes[rng.usize(..self.setup.nodes.len())]
    }

    /// Whether only the actors of `phase` are at work.
    pub fn is_in(&self, phase: Phase) -> bool {
        PHASES.get(self.settled.load(SeqCst)) == Some(&phase)
    }

    /// Draws the movers to `slot` while `operation` runs.
    pub fn wanted_during<T>(&self, slot: &Slot, operation: impl FnOnce() -> T) -> T {
        self.wanted.store(slot.number, SeqCst);
        let result = operation();
        let _ = self
            .wanted
            .compare_exchange(slot.number, NONE, SeqCst, SeqCst);
        result
    }

    /// Draws the movers to `pages`, and runs `operation` when some of them are in mid-migration.
    /// Also says whether one small page's migration lasted from before it until after it.
    pub fn aimed<T>(
        &self,
        slot: &Slot,
        pages: &Range<usize>,
        operation: impl FnOnce() -> T,
    ) -> (T, bool) {
        let (result, hit) = self.wanted_during(slot, || {
            set_urgent(true);
            let migrating = self
                .probe
                .await_migration(slot.address(pages.start), pages.len());
            let result = operation();
            let hit = migrating.is_some_and(|page| self.probe.still(page));
            set_urgent(false);
            (result, hit)
        });
        (
            result,
            hit && slot.kind == Kind::Small && self.is_in(Phase::Remapping),
        )
    }

    fn takes_part(&self, actor: &Actor) -> bool {
        PHASES
            .get(self.phase.load(SeqCst))
            .is_some_and(|phase| actor.phases.contains(phase))
    }

    fn act(&self, number: usize, mut rng: Rng) {
        let (actor, beat) = (&ACTORS[number], &self.setup.tally.beats[number]);
        // SAFETY: The call touches no memory. On Linux it applies to the calling thread.
        unsafe { libc::nice(actor.nice) };
        while !self.stop.load(SeqCst) {
            // The beat comes first, so that `enter` can't miss an operation that is starting.
            beat.fetch_add(1, SeqCst);
            let active = self.takes_part(actor);
            if active {
                let calls = &self.setup.tally.range_calls;
                ENDED_BEFORE.set(calls.each_ref().map(Calls::ended));
                (actor.step)(self, &mut rng);
            }
            while number == 0 && self.sabotaged(Sabotage::Hang) {
                thread::park();
            }
            beat.fetch_add(1, SeqCst);
            thread::sleep(if active {
                Duration::from_millis(rng.u64(..=2 * actor.pause_ms))
            } else {
                NAP
            });
        }
    }

    fn enter(&self, phase: usize) {
        self.settled.store(NONE, SeqCst);
        self.phase.store(phase, SeqCst);
        for (actor, beat) in ACTORS.iter().zip(&self.setup.tally.beats) {
            let seen = beat.load(SeqCst);
            while !self.takes_part(actor) && seen % 2 == 1 && beat.load(SeqCst) == seen {
                thread::sleep(NAP);
            }
        }
        self.settled.store(phase, SeqCst);
    }

    /// Puts half of each kind of memory on each tier, with huge pages whole again.
    fn stock(&self, tiers: Tiers) {
        const RUN: usize = 8;
        for &kind in ANY {
            let mut pages = Vec::new();
            for slot in self.slots.iter().filter(|slot| slot.kind == kind) {
                slot.advise(&ALL, libc::MADV_POPULATE_READ);
                if kind == Kind::Thp {
                    slot.advise(&ALL, libc::MADV_COLLAPSE);
                }
                pages.extend(ALL.map(|page| slot.address(page)));
            }
            let is_huge = matches!(kind, Kind::Thp | Kind::Hugetlb);
            tiers.stock(&pages, if is_huge { SLOT_PAGES } else { RUN }, 0);
        }
    }

    fn run_phase(&self, phase: usize) {
        let Setup {
            tiers,
            tally,
            cgroup,
            ..
        } = self.setup;
        if let Some(tiers) = tiers {
            self.enter(NONE);
            tally.ask_for_full(false);
            self.stock(tiers);
            // Filling must not push the stock out to swap.
            cgroup.set("memory.min", "max");
            tally.ask_for_full(true);
            cgroup.set(
                "memory.min",
                if PHASES[phase] == Phase::FullNode {
                    "0"
                } else {
                    "max"
                },
            );
        }
        self.enter(phase);
        tally.ask_for_full(tiers.is_some() || PHASES[phase] == Phase::FullNode);
        thread::sleep(PHASE_TIME);
        tally.ask_for_full(tiers.is_some());
    }

    /// Goes through the phases until the goals are met. Events that never come end it too,
    /// and the supervisor then names them.
    fn conduct(&self) {
        let Setup { options, tally, .. } = self.setup;
        let start = Instant::now();
        let mut progress = (tally.pages(), Instant::now());
        let mut overtime = None;
        for phase in (0..PHASES.len()).cycle() {
            self.run_phase(phase);
            if tally.pages() != progress.0 {
                progress = (tally.pages(), Instant::now());
            }
            assert!(
                progress.1.elapsed().as_secs() <= options.patience,
                "pages no longer move"
            );
            if start.elapsed().as_secs() >= options.seconds
                && tally.pages() >= options.pages
                && tally.small_pages() >= options.small_pages
            {
                let overdue = overtime
                    .get_or_insert_with(Instant::now)
                    .elapsed()
                    .as_secs()
                    > 2 * options.patience;
                if tally.unseen(options).is_empty() || overdue || options.sabotages_aftermath() {
                    break;
                }
            }
        }
        self.stop.store(true, SeqCst);
    }
}

/// The first failure then ends all threads, before its cause is trampled.
pub fn exit_on_panic() {
    let report = panic::take_hook();
    panic::set_hook(Box::new(move |failure| {
        report(failure);
        // SAFETY: `_exit` has no preconditions.
        unsafe { libc::_exit(1) }
    }));
}

pub fn run(setup: Setup, disk: &Ext4) {
    exit_on_panic();
    let outsider = Outsider::start();
    setup.cgroup.enter();
    fix_heap();
    let world = &World {
        setup,
        outsider,
        slots: slots(setup, disk),
        probe: Probe::of(process::id()),
        sectors: sector_file(disk),
        wanted: NONE.into(),
        phase: NONE.into(),
        settled: NONE.into(),
        stop: false.into(),
    };
    let mut seeds = Rng::with_seed(setup.options.seed);
    thread::scope(|scope| {
        for (number, actor) in ACTORS.iter().enumerate() {
            let rng = seeds.fork();
            let named = thread::Builder::new().name(actor.name.into());
            named
                .spawn_scoped(scope, move || world.act(number, rng))
                .expect("a thread");
        }
        world.conduct();
    });
    for slot in &world.slots {
        slot.drop_file_cache();
        slot.verify("lost write", ALL);
    }
}
