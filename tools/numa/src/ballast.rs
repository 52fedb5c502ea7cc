//! Anonymous memory that leaves a node no room.

use crate::{
    context, locate, Call, Groups, Mapping, PageKind, Topology, HUGE_PAGE_SIZE, PAGE_SIZE,
};
use libc::{c_int, c_void};
use std::io;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// How much is added at a time.
const STEP: usize = HUGE_PAGE_SIZE;
/// What another node must have free, for the steps that overflow.
const OVERFLOW_BYTES: u64 = 16 * STEP as u64;

/// Keeps a node full until it is dropped. It needs no privilege, and changes no setting.
///
/// Its faults only prefer the node, and the last frames are taken by `move_pages(2)`. Neither
/// calls the OOM killer.
#[derive(Debug)]
pub struct Ballast {
    node: u32,
    memory: Mapping,
    /// The offset of the step that the node has not taken whole.
    next: AtomicUsize,
}

impl Ballast {
    /// Fills `node` until it refuses a base page. The node loses its clean page cache.
    ///
    /// With swap or demotion, the kernel keeps making room, and this fails.
    pub fn fill(node: u32) -> io::Result<Self> {
        let failed = |error| context(format_args!("cannot fill node {node}"), error);
        let ballast = Self::empty(node).map_err(failed)?;
        ballast.take_huge_frames().map_err(failed)?;
        ballast.top_up()?;
        Ok(ballast)
    }

    /// Takes only what is free: faults that prefer `node` then go elsewhere, and a move to it
    /// has to reclaim. The node keeps its page cache, and swap may be on.
    pub fn take_free(node: u32) -> io::Result<Self> {
        let take = || {
            let ballast = Self::empty(node)?;
            ballast.take_huge_frames()?;
            loop {
                let step = ballast.populate_step()?;
                if ballast.count_strays(&step)? == step.len() {
                    return Ok(ballast);
                }
                ballast.next.fetch_add(STEP, Relaxed);
            }
        };
        take().map_err(|error| context(format_args!("cannot fill node {node}"), error))
    }

    /// Takes what has come free, until the node refuses a base page again.
    ///
    /// Freed frames trickle back from the CPUs' own lists for some seconds, so call this just
    /// before the node must be full. Each refusal counts as direct reclaim in `/proc/vmstat`, and
    /// the kernel may log it as a page allocation failure.
    pub fn top_up(&self) -> io::Result<()> {
        let failed = |error| context(format_args!("cannot fill node {}", self.node), error);
        while self.take_base_frames().map_err(failed)? {}
        Ok(())
    }

    fn empty(node: u32) -> io::Result<Self> {
        let topology = Topology::read()?;
        let allowed = || topology.nodes.iter().filter(|each| each.allowed);
        let Some(found) = allowed().find(|each| each.id == node) else {
            return Err(io::Error::other("this process may use no memory there"));
        };
        if !allowed().any(|each| each.id != node && each.free_bytes >= OVERFLOW_BYTES) {
            return Err(io::Error::other("no other node has free memory"));
        }
        let room = Groups::read().memory();
        if room.is_some_and(|room| room.bytes < found.total_bytes) {
            return Err(io::Error::other(
                "the memory cgroup has less room than the node; raise its memory.max",
            ));
        }
        let memory = Mapping::new(found.total_bytes as usize, PageKind::Thp)
            .or_else(|_| Mapping::new(found.total_bytes as usize, PageKind::Small))?;
        memory.prefer(node)?;
        let next = AtomicUsize::new(0);
        Ok(Self { node, memory, next })
    }

    /// Most of the node, at one fault for each step.
    fn take_huge_frames(&self) -> io::Result<()> {
        loop {
            let step = self.populate_step()?;
            if self.count_strays(&step[..1])? > 0 {
                // SAFETY: The step is ours, and holds zeroes before and after.
                unsafe { libc::madvise(step[0], STEP, libc::MADV_DONTNEED) };
                // Only a kernel without THP refuses.
                let _ = self.memory.advise(libc::MADV_NOHUGEPAGE);
                return Ok(());
            }
            self.next.fetch_add(STEP, Relaxed);
        }
    }

    /// Offers the node one step of base pages. False if it refuses the very first that it lacks.
    fn take_base_frames(&self) -> io::Result<bool> {
        let step = self.populate_step()?;
        let strays = self.count_strays(&step)?;
        let (nodes, mut status) = (vec![self.node as c_int; step.len()], vec![0; step.len()]);
        match Call::MovePages.make(&step, &nodes, &mut status) {
            Ok(_) => {
                self.next.fetch_add(STEP, Relaxed);
                Ok(true)
            }
            Err(error) if error.raw_os_error() == Some(libc::ENOMEM) => {
                Ok(self.count_strays(&step)? < strays)
            }
            Err(error) => Err(error),
        }
    }

    /// Makes the pages of the next step present, on any node, and returns them.
    fn populate_step(&self) -> io::Result<Vec<*mut c_void>> {
        let offset = self.next.load(Relaxed);
        if offset + STEP > self.memory.len() {
            return Err(io::Error::other(
                "it took more than its size; switch swap and demotion off",
            ));
        }
        self.memory.populate_range(offset..offset + STEP)?;
        let pages = (offset..offset + STEP).step_by(PAGE_SIZE);
        let address = |offset| self.memory.start().wrapping_add(offset).cast();
        Ok(pages.map(address).collect())
    }

    fn count_strays(&self, pages: &[*mut c_void]) -> io::Result<usize> {
        let nodes = locate(pages)?.into_iter();
        Ok(nodes.filter(|&found| found != self.node as c_int).count())
    }
}
