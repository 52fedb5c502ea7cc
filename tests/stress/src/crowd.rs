//! Unprivileged threads that all write and move the same few pages, each call in any mode and with
//! any flags. So a page often has two movers that take different ways through the kernel.
//!
//! Each thread has a lane: two words, far apart, of every watched page. Mode 3 may zero a private
//! page at any moment of its call, so a lane holds its last value or, after such a call, zeroes.
//!
//! Between full tiers there is twice the memory, half on each, and every call trades it.

use crate::books::{anonymous_folios, pool_sizes};
use crate::filler::Filler;
use crate::ranges::Caller;
use crate::setup::Setup;
use crate::tally::{Event, Tally};
use crate::tiers::Tiers;
use crate::{worker, Outcome, Sabotage};
use fastrand::Rng;
use move_pages2_numa::{Mapping, PageKind};
use move_pages2_test_support::call::{self, ALL_MODES, COPYING_MODES, SYNC_NO_COPY};
use move_pages2_test_support::knob::{self, Knob};
use move_pages2_test_support::process::{become_nobody, Child, Ending};
use move_pages2_test_support::ranged::{self, Range};
use move_pages2_test_support::{hugetlb::Pool, wait_until, HUGE_PAGE, PAGE};
use std::sync::atomic::{AtomicI32, AtomicU64, Ordering::SeqCst};
use std::thread;
use std::time::{Duration, Instant};

const MOVERS: usize = 3;
const WATCHED_PAGES: usize = 8;
const WORDS: usize = PAGE / 8;
/// A mover's mode between its calls.
const IDLE: i32 = -1;
/// After this long the memory is made anew, since a race may have split its folios.
const BOUT: Duration = Duration::from_millis(250);

/// The memory over which the movers contend.
struct Prize {
    kind: PageKind,
    bytes: usize,
    /// Counts the calls that began during another one in a different mode.
    event: Event,
    /// The hugetlb pages of the first node, and of each other. Without a free one, a move makes a
    /// temporary page and frees the old one, which leaves the other movers more time to step in.
    pools: [u64; 2],
    /// The time that it gets even in a short run.
    least_time: Duration,
}

const fn prize(kind: PageKind, bytes: usize, event: Event) -> Prize {
    Prize {
        kind,
        bytes,
        event,
        pools: [0, 0],
        least_time: Duration::ZERO,
    }
}

const PRIZES: [Prize; 6] = [
    prize(PageKind::Small, 8 * PAGE, Event::CrowdSmall),
    prize(PageKind::Thp64k, 32 * PAGE, Event::Crowd64K),
    prize(PageKind::Thp, HUGE_PAGE, Event::CrowdThp),
    prize(PageKind::Shared, 8 * PAGE, Event::CrowdTmpfs),
    Prize {
        pools: [2, 2],
        ..prize(PageKind::Hugetlb, HUGE_PAGE, Event::CrowdHugetlb)
    },
    Prize {
        pools: [1, 0],
        least_time: Duration::from_secs(6),
        ..prize(PageKind::Hugetlb, HUGE_PAGE, Event::CrowdScarce)
    },
];

struct Crowd<'a> {
    prize: &'a Prize,
    setup: Setup<'a>,
    pages: Vec<usize>,
    modes: [AtomicI32; MOVERS],
    /// The calls that may zero a page.
    discards_begun: AtomicU64,
    discards_ended: AtomicU64,
}

/// What a mover has last written to its lane.
struct Written {
    lane: usize,
    version: u64,
    /// How many calls that may zero a page had ended before that.
    discards_ended: u64,
}

impl Written {
    /// In the order of writing.
    fn words(&self, page: usize) -> [*mut u64; 2] {
        [self.lane, WORDS - 1 - self.lane].map(|index| (page + index * 8) as _)
    }

    /// Tells a word from those of other pages, lanes and times.
    fn value(&self, page: usize) -> u64 {
        ((page / PAGE % 1024 + 1) << 48 | self.lane << 40) as u64 + self.version
    }
}

impl Crowd<'_> {
    fn watched(&self) -> impl Iterator<Item = usize> + '_ {
        let step = self.pages.len() / WATCHED_PAGES;
        self.pages.iter().copied().step_by(step)
    }

    fn write(&self, lane: usize, version: u64) -> Written {
        let discards_ended = self.discards_ended.load(SeqCst);
        let written = Written {
            lane,
            version,
            discards_ended,
        };
        if self.setup.options.sabotage == Some(Sabotage::CrowdWrite) && version > 1 {
            return written;
        }
        for page in self.watched() {
            for word in written.words(page) {
                // SAFETY: The page is mapped, and only this thread uses the word.
                unsafe { word.write_volatile(written.value(page)) };
            }
        }
        written
    }

    fn check(&self, written: &Written) {
        for page in self.watched() {
            let ([early, late], due) = (written.words(page), written.value(page));
            // SAFETY: As in `write`.
            let (late, early) = unsafe { (late.read_volatile(), early.read_volatile()) };
            let may_be_zero = self.discards_begun.load(SeqCst) > written.discards_ended;
            // Whatever has zeroed the later word has zeroed the earlier one too.
            let is_zeroed = early == 0 && [0, due].contains(&late);
            assert!(
                [early, late] == [due; 2] || (may_be_zero && is_zeroed),
                "a crowded {:?} page holds {early:#x} and {late:#x}, and not {due:#x}",
                self.prize.kind
            );
            self.setup.tally.add(Event::CrowdZeroed, is_zeroed.into());
        }
    }

    /// A page that a rival is moving is still present. Only a split takes one away here, by turning
    /// it into the zero page.
    fn check_counts(&self, range: &Range) {
        if matches!(self.prize.kind, PageKind::Thp | PageKind::Thp64k) {
            return;
        }
        let left_out = self.setup.options.sabotage == Some(Sabotage::Undercount);
        let named = ranged::touched(range, range.len).count() as u64;
        assert!(
            ranged::counted(range) == named + u64::from(left_out),
            "a range miscounted {named} crowded {:?} pages: {range:?}",
            self.prize.kind
        );
        self.setup.tally.add(Event::CrowdRanges, 1);
    }

    /// Mostly names every page, without which mode 3 would copy a large folio.
    fn send(&self, rng: &mut Rng, lane: usize, mode: i32, node: i32) {
        let half = self.prize.bytes / PAGE;
        let one_of_each = Vec::from_iter(
            self.pages[rng.usize(..half)..]
                .iter()
                .copied()
                .step_by(half),
        );
        let pages = match rng.u8(..4) == 0 || self.prize.kind == PageKind::Hugetlb {
            true => &one_of_each,
            false => &self.pages,
        };
        let discards = u64::from(mode == SYNC_NO_COPY && self.prize.kind != PageKind::Shared);
        self.modes[lane].store(mode, SeqCst);
        let is_rival = |other: &AtomicI32| ![IDLE, mode].contains(&other.load(SeqCst));
        self.setup
            .tally
            .add(self.prize.event, self.modes.iter().any(is_rival).into());
        self.discards_begun.fetch_add(discards, SeqCst);
        // Mode 0 doesn't wait, so a caller that insists takes a page the moment that it is let go.
        let (flags, nodes) = match self.setup.tiers {
            Some(tiers) => (call::EXCHANGE, tiers.across(pages, tiers.0[rng.usize(..2)])),
            None => (0, vec![node; pages.len()]),
        };
        let start = Instant::now();
        let mut is_busy = || {
            let sent = Caller::own(self.setup).send(rng, mode | flags, pages, nodes.clone());
            sent.ranges
                .iter()
                .for_each(|range| self.check_counts(range));
            sent.status.contains(&-libc::EBUSY)
        };
        while is_busy() && mode == call::ASYNC && start.elapsed() < BOUT {}
        self.discards_ended.fetch_add(discards, SeqCst);
        self.modes[lane].store(IDLE, SeqCst);
    }

    /// Sends the pages round the nodes.
    fn contend(&self, mut rng: Rng, lane: usize, modes: &[i32]) -> Written {
        let start = Instant::now();
        let mut nodes = self.setup.nodes.iter().cycle().skip(lane);
        let mut written = self.write(lane, 1);
        while start.elapsed() < BOUT {
            let mode = modes[rng.usize(..modes.len())];
            self.send(&mut rng, lane, mode, *nodes.next().expect("a node"));
            self.check(&written);
            // A writer sleeps while its page moves. A mover that only calls comes right after.
            if rng.bool() {
                written = self.write(lane, written.version + 1);
            }
        }
        written
    }

    /// Now that nobody contends, the pages move, and hold nothing but the lanes.
    fn check_aftermath(&self, last: &[Written]) {
        // Pages that left full tiers could not come back for the next bout.
        let roomy = if self.setup.tiers.is_some() { 0 } else { 2 };
        for &node in &self.setup.nodes[..roomy] {
            let nodes = vec![node; self.pages.len()];
            wait_until("the crowded pages move again", || {
                let mode = call::SYNC | call::POPULATE;
                let status = call::move_pages2(&self.pages, &nodes, mode, 0).status;
                status == nodes && call::locations(&self.pages) == nodes
            });
        }
        last.iter().for_each(|written| self.check(written));
        for word in self.watched().flat_map(|page| {
            (MOVERS..WORDS - MOVERS).map(move |index| (page + index * 8) as *const u64)
        }) {
            // SAFETY: The page is mapped.
            let found = unsafe { word.read_volatile() };
            assert_eq!(found, 0, "a crowded page holds what nobody wrote");
        }
    }

    fn race(&self, rng: &mut Rng) {
        // Without mode 3, no write may be lost at all. Modes 0 and 3 differ the most.
        let modes: &[i32] = match rng.u8(..4) {
            // Mode 3 would excuse the writes that the sabotage leaves out.
            _ if self.setup.options.sabotage == Some(Sabotage::CrowdWrite) => &COPYING_MODES,
            0 => &COPYING_MODES,
            1 => &ALL_MODES,
            _ => &[call::ASYNC, SYNC_NO_COPY],
        };
        let last = thread::scope(|scope| {
            let movers = Vec::from_iter((0..MOVERS).map(|lane| {
                let rng = rng.fork();
                scope.spawn(move || self.contend(rng, lane, modes))
            }));
            Vec::from_iter(
                movers
                    .into_iter()
                    .map(|mover| mover.join().expect("a mover")),
            )
        });
        self.check_aftermath(&last);
    }
}

impl Prize {
    fn memory(&self, node: i32) -> Mapping {
        let memory = match self.kind {
            // The one page of a pool stays on the node to which it was last moved.
            PageKind::Hugetlb => Mapping::new(self.bytes, self.kind),
            kind => Mapping::on_node(self.bytes, kind, node as u32),
        };
        let memory = memory.expect("memory");
        assert!(memory.is_whole(self.kind).expect("smaps"), "no huge page");
        memory
    }

    fn memory_between(&self, tiers: Tiers, tally: &Tally) -> Mapping {
        tally.ask_for_full(false);
        let memory = Mapping::on_two_nodes(2 * self.bytes, self.kind, tiers.ids()).expect("memory");
        assert!(memory.is_whole(self.kind).expect("smaps"), "no huge page");
        tally.ask_for_full(true);
        memory
    }

    /// A page that a rival holds at the wrong moment stays on a lender, and loses its place.
    fn can_trade(&self, memory: &Mapping, tiers: Tiers) -> bool {
        let found = memory.nodes().expect("a query");
        tiers.0.iter().all(|tier| found.contains(tier))
            && memory.is_whole(self.kind).expect("smaps")
    }

    /// Holds bouts for `time`, and until movers have met and mode 3 has had an effect.
    fn contest(&self, setup: Setup, time: Duration) {
        let Setup {
            options,
            nodes,
            tally,
            tiers,
            ..
        } = setup;
        let mut memory = None;
        let (start, mut rng) = (Instant::now(), Rng::with_seed(options.seed));
        let zeroed_before = tally.get(Event::CrowdZeroed);
        let was_zeroed =
            || self.kind == PageKind::Shared || tally.get(Event::CrowdZeroed) > zeroed_before;
        // On a slow host a bout has few calls, and a limit can keep each of them from trading.
        let borrowed = tally.get(Event::Borrowed);
        let may_yet_trade = || {
            tiers.is_some()
                && options.sabotage != Some(Sabotage::Room)
                && tally.get(Event::Borrowed) == borrowed
                && start.elapsed() < time + Duration::from_secs(30)
        };
        while start.elapsed() < time
            || tally.get(self.event) == 0
            || !was_zeroed()
            || may_yet_trade()
        {
            // To fill the tiers takes long, so their memory serves for as long as it can trade.
            let is_used_up =
                |old: &mut Mapping| !tiers.is_some_and(|tiers| self.can_trade(old, tiers));
            memory.take_if(is_used_up);
            let memory = memory.get_or_insert_with(|| match tiers {
                Some(tiers) => self.memory_between(tiers, tally),
                None => self.memory(nodes[rng.usize(..nodes.len())]),
            });
            let crowd = Crowd {
                prize: self,
                setup,
                pages: memory.pages().into_iter().map(|page| page as _).collect(),
                modes: [IDLE; MOVERS].map(AtomicI32::new),
                discards_begun: 0.into(),
                discards_ended: 0.into(),
            };
            crowd.race(&mut rng);
        }
    }
}

/// Contends over each kind of page, for about a third of the run's time in all.
pub fn run(setup: Setup, filler: &mut Filler) -> Outcome {
    let Setup {
        options,
        nodes,
        tiers,
        ..
    } = setup;
    let _large_folios = Knob::set(knob::THP_64K, "madvise");
    let share = Duration::from_secs(options.seconds) / 3 / PRIZES.len() as u32;
    for prize in &PRIZES {
        let pool = |&node| {
            let pages = prize.pools[usize::from(node != nodes[0])];
            let holds_one = prize.kind == PageKind::Hugetlb
                && tiers.is_some_and(|tiers| tiers.0.contains(&node));
            Pool::new(node, if holds_one { 1 } else { pages })
        };
        let pools = Vec::from_iter(nodes.iter().map(pool));
        let counts = || {
            let sum = |count: fn(&Pool) -> u64| pools.iter().map(count).sum::<u64>();
            [sum(Pool::total), sum(Pool::free)]
        };
        let (before, start) = (counts(), Instant::now());
        let (sizes, borrowed) = (pool_sizes(nodes), setup.tally.get(Event::Borrowed));
        let huge_folios = anonymous_folios(HUGE_PAGE);
        let time = share.max(prize.least_time / if tiers.is_some() { 6 } else { 1 });
        let mut child = Child::fork(|| {
            worker::exit_on_panic();
            setup.cgroup.enter();
            become_nobody();
            prize.contest(setup, time);
        });
        while child.poll().is_none() {
            if start.elapsed() > time + Duration::from_secs(options.patience.max(60)) {
                // Said here, since a hung mover may never die.
                eprintln!("error: a crowd on {:?} pages hung", prize.kind);
                return Err("a crowd hung".into());
            }
            filler.tend()?;
            thread::sleep(Duration::from_millis(20));
        }
        setup.tally.wants_full.store(false, SeqCst);
        filler.tend()?;
        match child.wait() {
            Ending::Exit(0) => wait_until("the hugetlb pools are whole", || counts() == before),
            ending => {
                return Err(format!("a crowd on {:?} pages failed: {ending:?}", prize.kind).into())
            }
        }
        if prize.kind != PageKind::Hugetlb {
            wait_until("the count of anonymous huge pages is back", || {
                anonymous_folios(HUGE_PAGE) == huge_folios
            });
        }
        setup.check_trades(
            &format!("a crowd on {:?} pages", prize.kind),
            borrowed,
            &sizes,
        )?;
    }
    Ok(())
}
