// SPDX-License-Identifier: GPL-2.0

//! Looking up all entries of a round before any of its large folios moves.
//!
//! The entries that the round before has placed come first, so the end of a round is no special
//! case. Folios and their pages are told apart by what the page tables map, never by address.

use super::{
    conflicts::{Conflicts, NotedRun},
    split::split,
};
use crate::{
    hash::{HashTable, Slot, FOR_FOLIOS},
    request::Request,
    rights::Rights,
    round::{Entry, Round},
    state::State,
    wait_policy::{Remedy, WaitPolicy},
    window::walk,
};
use kernel::{
    error::{
        code::{EBUSY, EFAULT},
        Result,
    },
    pagemove::{FolioId, MappedFolio, MmapReadGuard, NoFolio, Task, WaitPermit},
};

/// What it takes to split a folio, and to map its pieces again.
struct Found {
    /// An address through which the caller may move it, if there is one.
    addr: usize,
    /// Where it starts in that mapping, and in the last one in which its pieces were mapped again.
    starts: [usize; 2],
    nr_pages: u32,
    anon: bool,
}

struct Survey<'a> {
    request: &'a Request<'a>,
    conflicts: Conflicts<Found>,
    by_id: HashTable<Slot>,
}

/// Sees to it that the open entries of `round` can be carried out in order. Returns whether it has
/// faulted pieces of a file's folio in, and so maybe other pages.
#[inline(never)] // Its locals must not stay on the stack under reclaim.
pub(super) fn run(
    task: &mut Task,
    permit: &mut WaitPermit,
    request: &Request<'_>,
    waits: &mut WaitPolicy,
    mut before: Option<&mut Round<'_>>,
    round: &mut Round<'_>,
) -> Result<bool> {
    let len = (before.as_deref().map_or(0, Round::len)).saturating_add(round.len()) as usize;
    let mut survey = Survey {
        request,
        conflicts: Conflicts::new(task, len)?,
        by_id: HashTable::new(task, len, FOR_FOLIOS)?,
    };
    if let Some(before) = &mut before {
        survey.look_up_all(task, permit, waits, before, true)?;
    }
    survey.look_up_all(task, permit, waits, round, false)?;
    let (before, conflicts) = (before.as_deref().unwrap_or(round), &mut survey.conflicts);
    conflicts.find(task, before, round)?;

    let mut faulted = false;
    for folio in conflicts.folios.iter_mut().filter(|folio| folio.conflict) {
        folio.splitting = Some(split(task, permit, request, waits, folio.found.addr)?);
        faulted |= !folio.found.anon;
    }
    // Splitting a file's folio unmaps it everywhere, and maps it again only where it was split.
    for run in conflicts.runs.iter() {
        let folio = run.folio.of_mut(&mut conflicts.folios)?;
        let found = &mut folio.found;
        if folio.conflict && !found.anon && !found.starts.contains(&run.start) {
            let [_, last] = &mut found.starts;
            *last = run.start;
            task.checkpoint()?;
            let (addr, _) = if run.reported { before } else { &*round }.get(run.entries.start)?;
            (request.space.read(task)?).map_pieces(permit, addr, found.nr_pages as usize);
        }
    }
    conflicts.refuse(task, round)?;
    Ok(faulted)
}

impl Survey<'_> {
    /// Looks up the open entries of `round`, or the placed ones if it is `reported` already.
    fn look_up_all(
        &mut self,
        task: &mut Task,
        permit: &mut WaitPermit,
        waits: &mut WaitPolicy,
        round: &mut Round<'_>,
        reported: bool,
    ) -> Result {
        let (space, mut next) = (self.request.space, 0);
        while next < round.len() {
            task.checkpoint()?;
            let (stop, remedy) =
                self.look_up(&mut space.read(task)?, waits, round, next, reported)?;
            if stop != next {
                waits.progress();
            }
            if let Some(remedy) = remedy {
                waits.apply(task, Some(permit), space, remedy, round.get(stop)?.0)?;
            }
            next = stop;
        }
        Ok(())
    }

    /// Notes the large folios of the window from `first` on. Returns where it stopped, and why.
    #[inline(never)] // Its locals must not stay on the stack under reclaim.
    fn look_up(
        &mut self,
        guard: &mut MmapReadGuard<'_>,
        waits: &WaitPolicy,
        round: &mut Round<'_>,
        first: Entry,
        reported: bool,
    ) -> Result<(Entry, Option<Remedy>)> {
        // Compaction may have moved the last folio since the last window. It is the same to us.
        let last = self.conflicts.runs.last().and_then(|run| {
            let addr = run.folio.of(&self.conflicts.folios).ok()?.found.addr;
            Some((guard.walker().lookup(addr).ok()?.id(), run.folio))
        });
        let picks = |state: State| {
            if reported {
                state.is_placed()
            } else {
                state.is_open()
            }
        };
        let mut remedy = None;
        let stop = walk(
            guard,
            round,
            first..round.len(),
            picks,
            |walker, round, run| {
                if run.node.is_err() {
                    return Ok(());
                }
                // No entry without a folio is left for the scan, which might find a large one
                // there.
                let missing = match walker.lookup(run.addr) {
                    Ok(folio) if !folio.is_large() || reported && folio.nid() != run.target => {
                        return Ok(())
                    }
                    Ok(folio) => {
                        run.extend(round, &folio)?;
                        let found = NotedRun {
                            entries: run.entries.clone(),
                            target: run.target,
                            folio: self.slot_of(&folio, run.addr, run.target, last)?,
                            start: folio.span().start,
                            reported,
                        };
                        return self.conflicts.add_run(found);
                    }
                    Err(NoFolio::Absent) => waits.for_absent(walker, run.addr),
                    Err(NoFolio::Unmovable) => Err(EFAULT),
                    Err(NoFolio::Migrating) => waits.for_migrating().ok_or(EBUSY),
                };
                match missing {
                    Ok(found) => {
                        remedy = Some(found);
                        run.stop();
                        Ok(())
                    }
                    Err(error) => round.set(run.entries.clone(), State::failed(error)),
                }
            },
        )?;
        Ok((stop, remedy))
    }

    /// Returns where the `folio` that was found at `addr` is noted, and notes it if it is new.
    /// `last` is the present identity of a folio that is noted already.
    fn slot_of(
        &mut self,
        folio: &MappedFolio<'_>,
        addr: usize,
        target: i32,
        last: Option<(FolioId, Slot)>,
    ) -> Result<Slot> {
        let here = Found {
            addr,
            starts: [folio.span().start; 2],
            nr_pages: folio.nr_pages() as u32,
            anon: folio.is_anon(),
        };
        let known = self.by_id.get(folio.id().0)?;
        let slot = match known.or(last
            .filter(|&(id, _)| id == folio.id())
            .map(|(_, slot)| slot))
        {
            None => self.conflicts.add_folio(here, target)?,
            Some(slot) => {
                if self.request.rights == Rights::Pools && folio.vma().may_be_punched() {
                    slot.of_mut(&mut self.conflicts.folios)?.found = here;
                }
                slot
            }
        };
        if known.is_none() {
            self.by_id.insert(folio.id().0, slot)?;
        }
        Ok(slot)
    }
}
