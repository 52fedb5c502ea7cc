//! Carries out the tasks, one step at a time.
//!
//! A first try covers a whole mapping. Where pages fail, they are sorted into short runs and tried
//! again. That gives each run its own reason, and a page that was only busy a second chance.

use super::job::{Alike, Job, Task};
use super::pace::Pace;
use super::reasons::Reason;
use crate::failure::Failure;
use crate::service::{Seen, State, PAGE};
use indicatif::ProgressBar;
use move_pages2::{Flags, Mover, Path, Range};
use move_pages2_numa::headroom;
use std::{collections::BTreeSet, iter, time::Instant};

/// The most ranges in a call.
const RANGES: usize = 256;
/// A node with more room than this has refused a large folio, and is not full.
const CRUMBS: u64 = 8 << 20;

pub struct Sweep {
    pub mover: Mover,
    pub flags: Flags,
    pub moves_shared: bool,
    pub pace: Pace,
    pub bar: ProgressBar,
    pub path: Path,
    /// The shared pages that have had a second try.
    pub tried: Seen,
    /// Nodes that are not asked again for pages of a size: each call would reclaim there anew.
    pub full: BTreeSet<(u32, u64)>,
}

impl Sweep {
    /// Returns when nothing is left to try, or the process has gone.
    pub fn run(&mut self, job: &mut Job) -> Result<(), Failure> {
        let service = job.service;
        while !job.tasks.is_empty() && job.state == State::Running {
            self.pace.wait(|| service.is_running())?;
            // After an exec, the addresses would name another program's pages.
            match service.is_running() {
                true => self.step(job)?,
                false => job.state = service.ending(),
            }
        }
        Ok(())
    }

    fn step(&mut self, job: &mut Job) -> Result<(), Failure> {
        let (mut tasks, mut ranges, mut next) = (Vec::new(), Vec::new(), Vec::new());
        let count = job.tasks.len().min(RANGES);
        for mut task in Vec::from_iter(job.tasks.drain(..count)) {
            let targets = &job.routes.targets(task.from)[task.refusals..];
            let has_room = |&node: &u32| !self.full.contains(&(node, task.mapping.page_bytes));
            match (targets.iter().position(has_room), task.alike) {
                (Some(index), _) => {
                    let range = Range::new(task.addresses.clone(), targets[index]);
                    ranges.push(range.only_from(task.from));
                    task.refusals += index;
                    tasks.push(task);
                }
                (None, None) => next.extend(task.leftovers(job.service, &mut self.tried)?),
                (None, Some(alike)) => {
                    let sharing = alike.sharing.filter(|_| !self.moves_shared);
                    let reason = sharing.unwrap_or(Reason::no_room(task.mapping));
                    self.leave(job, reason, alike.bytes);
                }
            }
        }
        if !ranges.is_empty() && self.call(job, &mut ranges)? {
            for (task, range) in iter::zip(&tasks, &ranges) {
                next.extend(self.follow_up(job, task, range)?);
            }
            next.extend(iter::zip(tasks, &ranges).filter_map(|(task, range)| rest(task, range)));
        }
        (next.into_iter().rev()).for_each(|task| job.tasks.push_front(task));
        Ok(())
    }

    /// Returns whether the process is still there.
    fn call(&mut self, job: &mut Job, ranges: &mut [Range]) -> Result<bool, Failure> {
        let (service, began) = (job.service, Instant::now());
        match (self.mover).move_ranges(&service.handle, ranges, Some(self.pace.limit())) {
            Ok(progress) if progress.path == Path::Fallback => self.path = Path::Fallback,
            Ok(_) => {}
            Err(error) if error.raw_os_error() == Some(libc::ESRCH) || !service.is_running() => {
                job.state = service.ending();
                return Ok(false);
            }
            Err(error) => return Err(service.failure(error)),
        }
        for range in ranges.iter().filter(|range| range.moved > 0) {
            let bytes = range.moved * PAGE;
            *job.moved.entry(range.to as u32).or_default() += bytes;
            self.pace.charge(began, bytes);
            self.bar.inc(bytes);
        }
        Ok(true)
    }

    /// What to try next for the pages that failed in the part of a task that is done.
    fn follow_up<'a>(
        &mut self,
        job: &mut Job,
        task: &Task<'a>,
        range: &Range,
    ) -> Result<Vec<Task<'a>>, Failure> {
        let sharing = task.alike.and_then(|alike| alike.sharing);
        let Some(reason) = Reason::of_range(range, task.mapping, sharing) else {
            return Ok(Vec::new());
        };
        let mut done = task.clone();
        done.addresses.end = range.start + range.done;
        let Some(alike) = task.alike else {
            return Ok(done.leftovers(job.service, &mut self.tried)?.into());
        };
        // A range whose node is refused counts no page.
        let bytes = Some(range.failed * PAGE).filter(|&bytes| bytes > 0);
        let bytes = bytes.unwrap_or(alike.bytes);
        if reason != Reason::no_room(task.mapping) {
            self.leave(job, reason, bytes);
            return Ok(Vec::new());
        }
        self.note_refusal(range.to as u32, task.mapping.page_bytes);
        done.refusals += 1;
        done.alike = Some(Alike { bytes, sharing });
        Ok(vec![done])
    }

    fn note_refusal(&mut self, node: u32, page_bytes: u64) {
        // Such a move reclaims nothing, and may find room for a smaller folio.
        if self.flags.contains(Flags::EXCHANGE) || self.full.contains(&(node, page_bytes)) {
            return;
        }
        let room = headroom().ok().and_then(|nodes| nodes.get(&node).copied());
        if page_bytes > PAGE || room.unwrap_or(0) <= CRUMBS {
            self.full.insert((node, page_bytes));
        }
    }

    fn leave(&self, job: &mut Job, reason: Reason, bytes: u64) {
        if bytes > 0 {
            *job.left.entry(reason).or_default() += bytes;
            self.bar.inc(bytes);
        }
    }
}

/// What the call has not reached.
fn rest<'a>(mut task: Task<'a>, range: &Range) -> Option<Task<'a>> {
    task.addresses.start += range.done;
    if let Some(alike) = &mut task.alike {
        let dealt_with = (range.moved + range.failed) * PAGE;
        alike.bytes = (alike.bytes.saturating_sub(dealt_with)).min(range.len - range.done);
    }
    (!range.is_done()).then_some(task)
}
