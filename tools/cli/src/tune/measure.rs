//! Times one buffer's laps around the chosen nodes.

use crate::failure::{Cause, Failure};
use move_pages2::{Flags, Mode, PageError, Status, PAGE_SIZE};
use move_pages2_numa::{
    take_turns, timed, Arrivals, Call, Departure, Mapping, PageKind, RaiseOnDrop, Sharers,
};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};
use std::{ffi::c_void, hint, io, iter::repeat_n, thread};

/// Half of the entries that are sure to be one round under `EXCHANGE`.
const HALF_A_ROUND: usize = 4096;

/// One trip of the buffer through every node.
#[derive(Clone, Default)]
pub struct Lap {
    pub time: Duration,
    /// Base pages that were elsewhere before a move, and were found on its target afterwards.
    pub moved: usize,
    /// Base pages that a move left elsewhere.
    pub stuck: usize,
    /// One reason for that.
    pub cause: Option<PageError>,
    /// The longest that a reader waited for one byte.
    pub stall: Duration,
}

impl Lap {
    /// Base pages a second.
    pub fn rate(&self) -> f64 {
        self.moved as f64 / self.time.as_secs_f64().max(1e-9)
    }
}

pub struct Course {
    pub memory: Mapping,
    pub nodes: Vec<u32>,
    pub kind: PageKind,
    pub flags: Flags,
    _sharers: Sharers,
}

impl Course {
    /// Places the buffer on the last node, where each lap ends.
    pub fn new(
        bytes: usize,
        kind: PageKind,
        flags: Flags,
        nodes: Vec<u32>,
    ) -> Result<Self, Failure> {
        let memory = Mapping::on_node(bytes, kind, nodes[nodes.len() - 1])?;
        let sharers = if flags.contains(Flags::SHARED) { 3 } else { 0 };
        let course = Self {
            _sharers: Sharers::of(&memory, sharers)?,
            flags,
            memory,
            nodes,
            kind,
        };
        course.check_whole()?;
        Ok(course)
    }

    /// Fails if transparent huge pages were refused or split: the rates would count them whole.
    pub fn check_whole(&self) -> Result<(), Failure> {
        if !self.memory.is_whole(self.kind)? {
            let message = "the kernel has too few transparent huge pages to give; lower --size, \
                           or check /sys/kernel/mm/transparent_hugepage/enabled";
            return Err(Failure::new(Cause::NoMemory, message));
        }
        Ok(())
    }

    /// Returns each call's laps.
    pub fn sweep(
        &self,
        calls: &[Call],
        rounds: u32,
        readers: u32,
        mut progress: impl FnMut(),
    ) -> io::Result<Vec<Vec<Lap>>> {
        let (stop, stall) = (AtomicBool::new(false), AtomicU64::new(0));
        thread::scope(|scope| {
            let _stop_readers = RaiseOnDrop(&stop);
            for reader in 0..readers {
                let (stop, stall) = (&stop, &stall);
                thread::Builder::new()
                    .spawn_scoped(scope, move || self.read(reader, stop, stall))?;
            }
            // An untimed lap, so that the first call doesn't pay for cold caches.
            self.lap(Call::MovePages)?;
            take_turns(calls, rounds, |&call, _| {
                stall.store(0, Relaxed);
                let lap = self.lap(call)?;
                let stall = Duration::from_nanos(stall.load(Relaxed));
                progress();
                Ok(Lap { stall, ..lap })
            })
        })
    }

    fn lap(&self, call: Call) -> io::Result<Lap> {
        let mut lap = Lap::default();
        // An address in each page, small or huge: the best input for either call.
        let weight = self.kind.size() / PAGE_SIZE;
        let pages: Vec<_> = self.memory.pages().into_iter().step_by(weight).collect();
        // Not zero, so that the array is present before the clock starts.
        let mut status = vec![i32::MAX; pages.len()];
        let mut last = self.nodes[self.nodes.len() - 1];
        for &node in &self.nodes {
            let targets = match self.flags.contains(Flags::EXCHANGE) {
                true => self.face_off(&pages, [last as i32, node as i32])?,
                false => vec![node as i32; pages.len()],
            };
            last = node;
            let untouched = self.flags.contains(Flags::POPULATE);
            if untouched {
                // SAFETY: Nothing writes anything but zeroes to the buffer.
                unsafe { self.memory.release_zeroes() }?;
            }
            let departure = Departure::of(&pages)?;
            // SAFETY: As above, so no mode can change a byte either.
            let (result, time) = timed(|| unsafe {
                if untouched && call == Call::MovePages {
                    self.memory.touch();
                }
                call.make_any(self.flags, &pages, &targets, &mut status)
            });
            result.map_err(|error| {
                let message = format!("{} to node {node} failed: {error}", call.name());
                io::Error::new(error.kind(), message)
            })?;
            let Arrivals { placed, missed } = departure.arrivals(|entry| targets[entry])?;
            lap.time += time;
            lap.moved += placed * weight;
            lap.stuck += missed * weight;
            let cause = |&status: &i32| Status::from_raw(status).node().err();
            lap.cause = lap.cause.or(status.iter().find_map(cause));
        }
        Ok(lap)
    }

    /// Puts half of the pages on each node, and returns the targets that make them trade places.
    ///
    /// Each round goes both ways, in runs so long that `move_pages` loses nothing by it.
    fn face_off(&self, pages: &[*mut c_void], nodes: [i32; 2]) -> io::Result<Vec<i32>> {
        let deal = |[first, second]: [i32; 2]| {
            let rounds = pages.chunks(2 * HALF_A_ROUND).map(|round| round.len() / 2);
            Vec::from_iter(
                rounds.flat_map(|half| repeat_n(first, half).chain(repeat_n(second, half))),
            )
        };
        let call = Call::MovePages2 {
            mode: Mode::Sync as i32,
            batch: 0,
        };
        // SAFETY: This mode changes no byte.
        unsafe { call.make_any(self.flags, pages, &deal(nodes), &mut vec![0; pages.len()]) }?;
        Ok(deal([nodes[1], nodes[0]]))
    }

    /// Reads all over the buffer. That makes shootdowns real, and shows how long they block.
    fn read(&self, reader: u32, stop: &AtomicBool, stall: &AtomicU64) {
        /// A prime, so that the walk visits every page, far from the one before.
        const STRIDE: usize = 1_000_003;
        let pages = self.memory.len() / PAGE_SIZE;
        let mut page = reader as usize * 7919;
        while !stop.load(Relaxed) {
            page = (page + STRIDE) % pages;
            let started = Instant::now();
            hint::black_box(hint::black_box(&*self.memory)[page * PAGE_SIZE]);
            let waited = started.elapsed().as_nanos() as u64;
            if waited > stall.load(Relaxed) {
                stall.fetch_max(waited, Relaxed);
            }
        }
    }
}
