//! The worker's threads. Each repeats one operation, and panics if it finds a fault.

mod coherence;
mod frames;
mod kernel_writers;
mod mappings;
mod movers;
mod pressure;
mod processes;
mod sweeps;
mod targets;
mod tracking;
mod writers;

use crate::arena::Lane;
use crate::tally::MOST_THREADS;
use crate::worker::{Phase, World};
use fastrand::Rng;

pub struct Actor {
    pub name: &'static str,
    pub phases: &'static [Phase],
    /// The mean rest between two operations.
    pub pause_ms: u64,
    /// Those that never rest, but for one, give way to those that must act at the right moment.
    /// A long operation gets ahead too, since the next phase waits for it.
    pub nice: i32,
    pub step: fn(&World, &mut Rng),
}

const ALWAYS: &[Phase] = &[
    Phase::NoMmapWriter,
    Phase::Remapping,
    Phase::Everything,
    Phase::FullNode,
];
/// Takes the mmap lock for reading at most.
const READER: &[Phase] = &[Phase::NoMmapWriter, Phase::Everything, Phase::FullNode];
const REMAPPER: &[Phase] = &[Phase::Remapping, Phase::Everything, Phase::FullNode];
const OTHER: &[Phase] = &[Phase::Everything, Phase::FullNode];
/// Takes memory away, so the other nodes must have room.
const EVICTOR: &[Phase] = &[Phase::Everything];

const fn actor(
    name: &'static str,
    phases: &'static [Phase],
    pause_ms: u64,
    step: fn(&World, &mut Rng),
) -> Actor {
    Actor {
        name,
        phases,
        pause_ms,
        nice: if pause_ms == 0 { 3 } else { 0 },
        step,
    }
}

pub const ACTORS: &[Actor] = &[
    actor("mover 1", ALWAYS, 0, |world, rng| {
        movers::move_pages2(world, rng, false)
    }),
    actor("mover 2", ALWAYS, 0, |world, rng| {
        movers::move_pages2(world, rng, false)
    }),
    // It mostly waits for the other process.
    Actor {
        nice: -5,
        ..actor("outsider", ALWAYS, 0, |world, rng| {
            movers::move_pages2(world, rng, true)
        })
    },
    Actor {
        nice: -10,
        ..actor("shuttle", ALWAYS, 0, movers::shuttle)
    },
    actor("writer 1", ALWAYS, 2, |world, rng| {
        writers::count(world, rng, Lane::First)
    }),
    actor("writer 2", ALWAYS, 2, |world, rng| {
        writers::count(world, rng, Lane::Last)
    }),
    actor("process_vm", READER, 20, writers::process_vm),
    actor("O_DIRECT", READER, 20, writers::direct_io),
    actor("vmsplice", READER, 40, kernel_writers::vmsplice),
    actor("futex", READER, 40, kernel_writers::futex),
    actor("/proc/PID/mem", READER, 40, kernel_writers::proc_mem),
    actor("teller", ALWAYS, 10, coherence::tell),
    actor("listener", ALWAYS, 4, coherence::listen),
    actor("mode 3", ALWAYS, 200, movers::give_up),
    actor("munmap", REMAPPER, 100, mappings::munmap),
    actor("mremap", REMAPPER, 100, mappings::mremap),
    actor("mprotect", REMAPPER, 100, mappings::mprotect),
    actor("MADV_DONTNEED", ALWAYS, 100, mappings::dont_need),
    actor("fork", REMAPPER, 400, processes::fork),
    actor("SIGKILL", REMAPPER, 600, processes::kill),
    actor("target", REMAPPER, 600, targets::outlive),
    actor("outsider kill", REMAPPER, 600, targets::kill_mover),
    actor("mlock", OTHER, 100, mappings::mlock),
    actor("split", READER, 300, pressure::split),
    actor("collapse", REMAPPER, 100, pressure::collapse),
    actor("swap-out", READER, 100, pressure::swap_out),
    actor("reclaim", READER, 500, pressure::reclaim),
    actor("writeback", READER, 50, pressure::writeback),
    actor("compaction", READER, 500, pressure::compact),
    actor("move_pages", READER, 100, movers::move_pages),
    actor("cpuset", EVICTOR, 1000, pressure::cpuset),
    actor("soft-dirty", REMAPPER, 300, tracking::soft_dirty),
    actor("soft offline", READER, 200, frames::soft_offline),
    Actor {
        nice: -10,
        ..actor("offline", EVICTOR, 1000, frames::offline_block)
    },
];

const _: () = assert!(ACTORS.len() <= MOST_THREADS);
