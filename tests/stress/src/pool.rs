//! Unprivileged processes that count in one shared pool while they move it, punch holes in it,
//! truncate it and exit.

use crate::books::pool_sizes;
use crate::filler::Filler;
use crate::ranges::Caller;
use crate::setup::Setup;
use crate::tally::Event;
use crate::tiers::Tiers;
use crate::{Outcome, Sabotage};
use fastrand::Rng;
use libc::{EBUSY, EFAULT, ENOENT, ENOMEM};
use move_pages2_test_support::call::{locations, ALL_MODES, EXCHANGE, LIVE, POPULATE, SHARED};
use move_pages2_test_support::process::{become_nobody, Child, Ending};
use move_pages2_test_support::{memfd, succeed, HUGE_PAGE, PAGE};
use std::os::fd::AsRawFd;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::{Duration, Instant};
use std::{fs::File, mem, ops::Range, ptr, thread};

/// Each has a lane: a word of every page that it alone writes. Its successor goes on there.
const WORKERS: usize = 4;
/// Aligned and this long, a hugetlb mapping shares its page table.
const GIBIBYTE: usize = 1 << 30;
const ADDRESS: usize = 0x3000_0000_0000;

struct Pool<'a> {
    file: File,
    /// The bytes in a page.
    size: usize,
    /// The second half loses its pages, under the file's lock.
    pages: usize,
    /// What each lane of each page should hold. It is never moved.
    ledger: *const [AtomicU64; WORKERS],
    setup: Setup<'a>,
}

fn map(address: usize, bytes: usize, flags: i32, fd: i32) -> usize {
    let (access, flags) = (libc::PROT_READ | libc::PROT_WRITE, libc::MAP_SHARED | flags);
    // SAFETY: Without `MAP_FIXED`, the call replaces no mapping.
    let start = unsafe { libc::mmap(address as _, bytes, access, flags, fd, 0) };
    succeed("mmap", start as i64) as usize
}

impl Pool<'_> {
    fn volatile(&self) -> Range<usize> {
        self.pages / 2..self.pages
    }

    fn due(&self, page: usize) -> &[AtomicU64; WORKERS] {
        assert!(page < self.pages);
        // SAFETY: The ledger has a row for each page, and lives as long as the pool.
        unsafe { &*self.ledger.add(page) }
    }

    fn locked(&self, kind: i32, work: impl FnOnce()) {
        let set = |kind: i32| {
            // SAFETY: Zeroes stand for the whole file, and the kernel only reads the request.
            succeed("fcntl", unsafe {
                let lock = libc::flock {
                    l_type: kind as _,
                    ..mem::zeroed()
                };
                libc::fcntl(self.file.as_raw_fd(), libc::F_SETLKW, &lock)
            });
        };
        set(kind);
        work();
        set(libc::F_UNLCK);
    }

    fn count(&self, lane: usize, pages: Range<usize>) {
        for page in pages {
            // The lanes lie apart, and the last at the page's end.
            let word = (ADDRESS + page * self.size + (self.size - 8) / (WORKERS - 1) / 8 * 8 * lane)
                as *mut u64;
            let due = self.due(page)[lane].fetch_add(1, SeqCst);
            // SAFETY: The word lies in the file, and only this process uses it.
            let found = unsafe { word.read_volatile() };
            assert_eq!(
                found, due,
                "the pool's page {page} of {} bytes lost a write",
                self.size
            );
            if self.setup.options.sabotage != Some(Sabotage::PoolWrite) {
                // SAFETY: As above.
                unsafe { ptr::write_volatile(word, due + 1) };
            }
            self.setup.tally.add(Event::PoolWrite, 1);
        }
    }

    fn destroy(&self, rng: &mut Rng) {
        let first = rng.usize(self.volatile());
        self.locked(libc::F_WRLCK, || {
            let end = if rng.bool() {
                let end = rng.usize(first..self.pages) + 1;
                memfd::punch(&self.file, first * self.size..end * self.size);
                self.setup.tally.add(Event::PoolPunch, 1);
                end
            } else {
                for pages in [first, self.pages] {
                    self.file
                        .set_len((pages * self.size) as u64)
                        .expect("a new size");
                }
                self.setup.tally.add(Event::PoolTruncate, 1);
                self.pages
            };
            (first..end)
                .flat_map(|page| self.due(page))
                .for_each(|due| due.store(0, SeqCst));
        });
    }

    /// Takes no lock, so it races with all the rest.
    fn send(&self, rng: &mut Rng) {
        let first = rng.usize(..self.pages);
        let indices = first..rng.usize(first..self.pages) + 1;
        let pages: Vec<_> = indices
            .clone()
            .map(|page| ADDRESS + page * self.size)
            .collect();
        let node = self.setup.nodes[rng.usize(..self.setup.nodes.len())];
        let mode = ALL_MODES[rng.usize(..4)] | SHARED | [0, LIVE][rng.usize(..2)];
        let (mode, nodes) = match self.setup.tiers {
            Some(tiers) => (
                mode | EXCHANGE,
                tiers.across(&pages, tiers.0[rng.usize(..2)]),
            ),
            None => (
                mode | [0, POPULATE, POPULATE, EXCHANGE][rng.usize(..4)],
                vec![node; pages.len()],
            ),
        };
        let before = locations(&pages);
        let terms = (mode, [0, 7, 64][rng.usize(..3)]);
        let sent = Caller::own(self.setup).send_exactly(rng, terms, &pages, nodes.clone());
        for ((page, status), &node) in indices.zip(sent.status).zip(&nodes) {
            let cut_off = status == -EFAULT && self.volatile().contains(&page);
            assert!(
                [node, -EBUSY, -ENOENT, -ENOMEM].contains(&status) || cut_off,
                "mode {mode:#x} gave {status} for the pool's page {page}"
            );
        }
        let after = locations(&pages);
        let moved =
            |&at: &usize| before[at] >= 0 && before[at] != nodes[at] && after[at] == nodes[at];
        let placed = (0..pages.len()).filter(moved).count();
        self.setup.tally.add(self.placing(), placed);
        if !sent.ranges.is_empty() {
            self.setup.tally.add(Event::PoolRanges, placed);
        }
    }

    fn placing(&self) -> Event {
        if self.size == PAGE {
            Event::PoolSmall
        } else {
            Event::PoolHugetlb
        }
    }

    /// The process after the workers only moves, until it is killed.
    fn start(&self, lane: usize, mut rng: Rng) -> Child {
        Child::fork(|| {
            self.setup.cgroup.enter();
            become_nobody();
            for _ in 0..if lane < WORKERS {
                rng.u32(10..60)
            } else {
                u32::MAX
            } {
                match rng.u8(..8) {
                    _ if lane == WORKERS => self.send(&mut rng),
                    0 => self.destroy(&mut rng),
                    1 | 2 => self.send(&mut rng),
                    3 | 4 => self.locked(libc::F_RDLCK, || self.count(lane, self.volatile())),
                    _ => self.count(lane, 0..self.volatile().start),
                }
            }
        })
    }

    /// Makes the pages present, and deals them to the tiers.
    fn stock(&self, tiers: Tiers) {
        let stock = || {
            self.setup.cgroup.enter();
            self.count(0, 0..self.pages);
            let pages = Vec::from_iter((0..self.pages).map(|page| ADDRESS + page * self.size));
            tiers.stock(&pages, 1, SHARED | EXCHANGE);
        };
        Child::fork(stock).join();
    }

    fn race(&self, time: Duration, filler: &mut Filler) -> Outcome {
        let (sizes, borrowed) = (
            pool_sizes(self.setup.nodes),
            self.setup.tally.get(Event::Borrowed),
        );
        if let Some(tiers) = self.setup.tiers {
            self.stock(tiers);
            filler.set(true)?;
        }
        let (start, mut rng) = (Instant::now(), Rng::with_seed(self.setup.options.seed));
        let events = [
            self.placing(),
            Event::PoolRanges,
            Event::PoolPunch,
            Event::PoolTruncate,
            Event::PoolExit,
            Event::PoolKill,
        ];
        let before = events.map(|event| self.setup.tally.get(event));
        let patience = Duration::from_secs(self.setup.options.patience.max(60));
        let is_over = || {
            let may_yet_trade = self.setup.tiers.is_some()
                && self.setup.tally.get(Event::Borrowed) == borrowed
                && start.elapsed() < patience / 2;
            start.elapsed() >= time
                && !may_yet_trade
                && events
                    .iter()
                    .zip(before)
                    .all(|(&event, before)| self.setup.tally.get(event) > before)
        };
        let mut workers: Vec<_> = (0..WORKERS)
            .map(|lane| Some(self.start(lane, rng.fork())))
            .collect();
        while workers.iter().any(Option::is_some) {
            let mut mover = self.start(WORKERS, rng.fork());
            thread::sleep(Duration::from_millis(rng.u64(20..200)));
            filler.set(self.setup.tiers.is_some())?;
            mover.signal(libc::SIGKILL);
            match mover.wait() {
                Ending::Signal(libc::SIGKILL) => self.setup.tally.add(Event::PoolKill, 1),
                ending => return Err(format!("a pool's mover failed: {ending:?}").into()),
            }
            for (lane, worker) in workers.iter_mut().enumerate() {
                match worker.as_mut().and_then(Child::poll) {
                    None => continue,
                    Some(Ending::Exit(0)) => self.setup.tally.add(Event::PoolExit, 1),
                    Some(ending) => {
                        return Err(format!("a pool's worker failed: {ending:?}").into())
                    }
                }
                *worker = (!is_over()).then(|| self.start(lane, rng.fork()));
            }
            if start.elapsed() > time + patience {
                return Err("a pool's workers hung".into());
            }
        }
        (0..WORKERS).for_each(|lane| self.count(lane, 0..self.pages));
        filler.set(false)?;
        let name = format!("a pool of pages of {} bytes", self.size);
        self.setup.check_trades(&name, borrowed, &sizes)
    }
}

/// Races on a pool of small pages and on one of hugetlb pages, for an eighth of the run's time each.
pub fn run(setup: Setup, filler: &mut Filler) -> Outcome {
    for (size, pages, flags) in [(PAGE, 600, 0), (HUGE_PAGE, 4, libc::MFD_HUGETLB)] {
        let (file, ledger_bytes) = (memfd::create(0, flags), pages * WORKERS * 8);
        let flags = libc::MAP_FIXED_NOREPLACE | libc::MAP_NORESERVE;
        let mappings = [
            (map(ADDRESS, GIBIBYTE, flags, file.as_raw_fd()), GIBIBYTE),
            (map(0, ledger_bytes, libc::MAP_ANONYMOUS, -1), ledger_bytes),
        ];
        file.set_len((pages * size) as u64).expect("a size");
        let ledger = mappings[1].0 as _;
        let pool = Pool {
            file,
            size,
            pages,
            ledger,
            setup,
        };
        pool.race(Duration::from_secs(setup.options.seconds) / 8, filler)?;
        for (start, bytes) in mappings {
            // SAFETY: The pool is no longer used.
            succeed("munmap", unsafe { libc::munmap(start as _, bytes) });
        }
    }
    Ok(())
}
