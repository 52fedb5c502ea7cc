//! The process under test: its arena, its threads and the phases through which they go.

use crate::actors::{Actor, ACTORS};
use crate::arena::{word, Kind, Lane, Slot, ALL, ANY, SLOT_PAGES};
use crate::probe::Probe;
use crate::tally::{Event, Tally};
use crate::tiers::Tiers;
use crate::{Options, Sabotage, Settings};
use fastrand::Rng;
use move_pages2_test_support::{cgroup::Cgroup, disk::Ext4, succeed, HUGE_PAGE};
use move_pages2_test_support::{offline::Block, poison::Poison};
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

/// What the supervisor has set up.
#[derive(Clone, Copy)]
pub struct Stage<'a> {
    pub options: &'a Options,
    pub nodes: &'a [i32],
    /// They are full in every phase.
    pub tiers: Option<Tiers>,
    pub tally: &'a Tally,
    pub cgroup: &'a Cgroup,
    pub disk: &'a Ext4,
    pub poison: &'a Poison,
    /// It belongs to the last node.
    pub block: &'a Block,
}

impl Stage<'_> {
    pub fn last_node(&self) -> i32 {
        self.nodes[self.nodes.len() - 1]
    }
}

pub struct World<'a> {
    pub stage: Stage<'a>,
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

fn slots(stage: Stage) -> Vec<Slot> {
    // It takes two huge pages to trade.
    let more = usize::from(stage.tiers.is_some());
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
        let advice = match (kind, stage.options.settings) {
            (Kind::Small, _) => Some(libc::MADV_NOHUGEPAGE),
            (Kind::Thp, Settings::Plain) => Some(libc::MADV_HUGEPAGE),
            _ => None,
        };
        let file =
            (kind == Kind::File).then(|| stage.disk.create(&format!("slot{number}"), HUGE_PAGE));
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
        self.stage.tally.add(event, count);
    }

    pub fn sabotaged(&self, sabotage: Sabotage) -> bool {
        self.stage.options.sabotage == Some(sabotage)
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
        if rng.bool() && self.stage.tally.is_full.load(SeqCst) {
            let tier = self.stage.tiers.map(|tiers| tiers.0[rng.usize(..2)]);
            return tier.unwrap_or(self.stage.last_node());
        }
        self.stage.nodes[rng.usize(..self.stage.nodes.len())]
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
        let (actor, beat) = (&ACTORS[number], &self.stage.tally.beats[number]);
        // SAFETY: The call touches no memory. On Linux it applies to the calling thread.
        unsafe { libc::nice(actor.nice) };
        while !self.stop.load(SeqCst) {
            // The beat comes first, so that `enter` can't miss an operation that is starting.
            beat.fetch_add(1, SeqCst);
            let active = self.takes_part(actor);
            if active {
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
        for (actor, beat) in ACTORS.iter().zip(&self.stage.tally.beats) {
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
        let Stage {
            tiers,
            tally,
            cgroup,
            ..
        } = self.stage;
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
        let Stage { options, tally, .. } = self.stage;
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

pub fn run(stage: Stage) {
    exit_on_panic();
    stage.cgroup.enter();
    fix_heap();
    let world = &World {
        stage,
        slots: slots(stage),
        probe: Probe::of(process::id()),
        sectors: sector_file(stage.disk),
        wanted: NONE.into(),
        phase: NONE.into(),
        settled: NONE.into(),
        stop: false.into(),
    };
    let mut seeds = Rng::with_seed(stage.options.seed);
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
