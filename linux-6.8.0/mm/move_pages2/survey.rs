// SPDX-License-Identifier: GPL-2.0

//! Keeping the statuses of a large folio true when its entries name several targets.
//!
//! Moving it whole for each in turn would undo what earlier statuses say. So before a round moves
//! any large folio, the survey finds all entries of each. One that is wanted on several nodes is
//! split. If it can't be, one target wins, and the entries for the others fail there and then.
//!
//! An entry that a later one for the same base page overrides has no say. It is carried out in its
//! turn, as for any page.

use crate::{
    divide::{divide, Division},
    index::{Index, Slot, FOR_FOLIOS},
    patience::{Patience, Remedy},
    promise::{Extent, Promise, Promises},
    request::Request,
    rights::Rights,
    round::{Entry, Round, State, BUG},
};
use core::ops::Range;
use kernel::{
    error::{
        code::{EBUSY, EFAULT, EXDEV},
        Result,
    },
    pagemove::{Arena, Caller, FixedVec, MappedFolio, NoFolio, Targets, Wait, PAGE_SIZE},
};

/// A large folio that the round names.
struct Folio {
    extent: Extent,
    /// The last place at which its pieces were mapped again, or that of `handle`.
    mapped: Extent,
    /// The address and the target of its first entry.
    addr: usize,
    first_target: i32,
    /// An address through which the caller may move it, if there is one.
    handle: (usize, Extent),
    /// The node that it was found on.
    nid: i32,
    /// Where it goes if it stays whole.
    winner: i32,
    /// Its entries, and a promise if it has one, don't all name the same node.
    mixed: bool,
    /// Some of its base pages are to end on another node than `winner`.
    contested: bool,
    /// A promise holds it on `winner`.
    held: bool,
    hugetlb: bool,
    division: Option<Division>,
}

/// Neighbouring entries that send one folio to one node.
struct Run {
    entries: Range<Entry>,
    target: i32,
    folio: Slot,
    /// Where these entries found the folio, which may be mapped in several places.
    extent: Extent,
}

/// Only calls that need one have a survey, so it is always on the heap.
pub(crate) struct Survey {
    wait: Wait,
    rights: Rights,
    folios: FixedVec<'static, Folio>,
    runs: FixedVec<'static, Run>,
    by_id: Index<'static, Slot>,
    /// The target of the last entry for each page number in a mixed folio.
    last_target: Index<'static, i32>,
    promises: Promises<'static>,
}

impl Survey {
    #[inline(never)] // Its temporaries must not stay on the stack under reclaim.
    pub(crate) fn new(caller: &mut Caller, request: &Request) -> Result<Self> {
        let (arena, len, seed) = (&mut Arena::new(&mut []), request.round_len, caller.random());
        Ok(Self {
            wait: request.wait,
            rights: request.rights,
            folios: arena.vec(caller, len)?,
            runs: arena.vec(caller, len)?,
            by_id: Index::new(arena, caller, len, FOR_FOLIOS)?,
            last_target: Index::new(arena, caller, len, seed)?,
            promises: Promises::new(arena, caller)?,
        })
    }

    /// Sees to it that the open entries of `round` can be carried out in order. The call must hold
    /// no folio.
    #[inline(never)] // Its locals must not stay on the stack under reclaim.
    pub(crate) fn prepare(
        &mut self,
        caller: &mut Caller,
        patience: &mut Patience,
        round: &mut Round<'_>,
    ) -> Result {
        let only_target = round.inputs.only_target();
        let calm = only_target.is_some_and(|node| self.promises.are_all_for(node));
        let mut next = 0;
        while next < round.len() && !(calm && round.is_last()) {
            caller.checkpoint()?;
            let (stop, remedy) = self.look_up(caller, patience, round, next, calm)?;
            if stop != next {
                patience.progress();
            }
            if let Some(remedy) = remedy {
                patience.apply(caller, remedy, round.inputs.get(stop)?.0)?;
            }
            next = stop;
        }

        self.find_contests(caller, round)?;
        for folio in self.folios.iter_mut().filter(|folio| folio.contested) {
            folio.division = Some(divide(
                caller,
                patience,
                folio.handle.0,
                self.wait,
                self.rights,
            )?);
        }
        self.map_elsewhere(caller, round)?;
        self.refuse(caller, round)
    }

    /// Splitting a file's folio unmaps it everywhere, and maps it again only where it was split.
    fn map_elsewhere(&mut self, caller: &mut Caller, round: &Round<'_>) -> Result {
        for run in self.runs.iter() {
            let folio = run.folio.of_mut(&mut self.folios)?;
            if folio.division.is_some() && ![folio.handle.1, folio.mapped].contains(&run.extent) {
                folio.mapped = run.extent;
                caller.checkpoint()?;
                let (addr, _) = round.inputs.get(run.entries.start)?;
                caller.read()?.map_pieces(addr, run.extent.nr_pages);
            }
        }
        Ok(())
    }

    /// Notes the large folios of the window from `first` on. Returns where it stopped, and why.
    ///
    /// A `calm` round has no contest, so it is enough to know roughly which entries name what.
    #[inline(never)] // Its locals must not stay on the stack under reclaim.
    fn look_up(
        &mut self,
        caller: &mut Caller,
        patience: &Patience,
        round: &mut Round<'_>,
        first: Entry,
        calm: bool,
    ) -> Result<(Entry, Option<Remedy>)> {
        let (mut left, mut targets) = (round.window(first), Targets::default());
        let mut before = self.runs.last().map(|run| run.folio);
        let mut guard = caller.read()?;
        let mut walker = guard.walker();
        while let Some(entry) = left.next() {
            let open = round.open(entry)?;
            let Some((addr, target)) = open.filter(|&(_, id)| targets.check(id).is_ok()) else {
                continue;
            };
            match walker.lookup(addr) {
                Ok(folio) if folio.nr_pages() > 1 => {
                    if let Some(addrs) = calm.then(|| folio.span()).or(folio.huge_entry()) {
                        left.start = round.end_of_run(left.clone(), addrs, target)?;
                    }
                    self.note(&folio, before.take(), addr, entry..left.start, target)?;
                }
                Ok(_) => {}
                // None of these is left for the scan, which might find a large folio there.
                Err(NoFolio::Absent) => match patience.for_absent(&mut walker, addr) {
                    Ok(remedy) => return Ok((entry, Some(remedy))),
                    Err(error) => round.statuses.fail(entry..left.start, error)?,
                },
                Err(NoFolio::Unmovable) => round.statuses.fail(entry..left.start, EFAULT)?,
                Err(NoFolio::Migrating) => match patience.for_migrating() {
                    None => round.statuses.fail(entry..left.start, EBUSY)?,
                    remedy => return Ok((entry, remedy)),
                },
            }
        }
        Ok((left.end, None))
    }

    /// For a window's first large folio, `before` is the last of the windows before.
    fn note(
        &mut self,
        found: &MappedFolio<'_>,
        before: Option<Slot>,
        addr: usize,
        entries: Range<Entry>,
        target: i32,
    ) -> Result {
        // Another task may move the folio between two windows. The new one is the same to us.
        let extent = Extent::of(found);
        let last =
            before.filter(|slot| matches!(slot.of(&self.folios), Ok(f) if f.extent == extent));
        let slot = match self.by_id.get(found.id().0)? {
            Some(slot) => slot,
            None => {
                let slot = last.map_or_else(|| self.add(found, addr, target), Ok)?;
                self.by_id.insert(found.id().0, slot)?;
                slot
            }
        };
        let folio = slot.of_mut(&mut self.folios)?;
        folio.mixed |= folio.winner != target;
        folio.winner = target;
        if self.rights == Rights::Pools && found.may_be_punched() {
            (folio.handle, folio.mapped) = ((addr, extent), extent);
        }
        let run = Run {
            entries,
            target,
            folio: slot,
            extent,
        };
        Slot::push(&mut self.runs, run).map(drop)
    }

    fn add(&mut self, found: &MappedFolio<'_>, addr: usize, target: i32) -> Result<Slot> {
        let (extent, nid) = (Extent::of(found), found.nid());
        let folio = Folio {
            mixed: nid != target && self.promises.get(extent, nid).is_some(),
            extent,
            mapped: extent,
            addr,
            first_target: target,
            handle: (addr, extent),
            nid,
            winner: target,
            contested: false,
            held: false,
            hugetlb: found.is_hugetlb(),
            division: None,
        };
        Slot::push(&mut self.folios, folio)
    }

    /// Decides which of the mixed folios are contested, and who wins.
    fn find_contests(&mut self, caller: &mut Caller, round: &Round<'_>) -> Result {
        for run in self.runs.iter().rev() {
            let folio = run.folio.of_mut(&mut self.folios)?;
            if !folio.mixed {
                continue;
            }
            caller.resched();
            for addr in round.inputs.addrs(&run.entries)? {
                if self.last_target.get(addr / PAGE_SIZE)?.is_none() {
                    self.last_target.insert(addr / PAGE_SIZE, run.target)?;
                    folio.contested |= run.target != folio.winner;
                }
            }
        }

        // A second pass over a folio is exact repeats, even where the end of a round cuts it. A
        // folio that can be split gets the benefit of that doubt only if the whole pass is seen.
        let overrides = |page, node| -> Result<bool> {
            Ok(self.last_target.get(page)?.is_some_and(|last| last != node))
        };
        let last = self.runs.last();
        if let Some(cut) = last.filter(|run| run.entries.end == round.len() && !round.is_last()) {
            let folio = cut.folio.of_mut(&mut self.folios)?;
            if folio.hugetlb && overrides(folio.addr / PAGE_SIZE, folio.first_target)? {
                folio.contested = false;
            }
        }
        for folio in self.folios.iter_mut().filter(|folio| folio.mixed) {
            let Some(promise) = self.promises.get(folio.extent, folio.nid) else {
                continue;
            };
            let repeated = overrides(promise.first, promise.node)?
                && (folio.hugetlb || overrides(promise.last, promise.node)?);
            if !repeated {
                (folio.winner, folio.contested, folio.held) = (folio.nid, true, true);
            }
        }
        Ok(())
    }

    /// Fails the entries that lose because their folio was not split.
    fn refuse(&self, caller: &mut Caller, round: &mut Round<'_>) -> Result {
        for run in self.runs.iter() {
            let folio = run.folio.of(&self.folios)?;
            match folio.division {
                Some(Division::Stuck(error)) => round.statuses.fail(run.entries.clone(), error)?,
                Some(Division::Indivisible) if run.target != folio.winner => {
                    for entry in run.entries.clone() {
                        let page = round.inputs.get(entry)?.0 / PAGE_SIZE;
                        let last = self.last_target.get(page)?;
                        // No later entry would bring a held folio back.
                        if last == Some(run.target) || folio.held && last != Some(folio.winner) {
                            round.statuses.fail(entry..entry.wrapping_add(1), EXDEV)?;
                        }
                    }
                }
                _ => continue,
            }
            caller.resched();
        }
        Ok(())
    }

    /// Ends a round in which every entry is done. Returns how many failures it took back.
    #[inline(never)] // Its locals must not stay on the stack under reclaim.
    pub(crate) fn conclude(&mut self, caller: &mut Caller, round: &mut Round<'_>) -> Result<usize> {
        let in_place = self.acquit(caller, round)?;
        if !round.is_last() {
            self.promise(round)?;
            self.folios.truncate(0);
            self.runs.truncate(0);
            self.by_id.clear()?;
            self.last_target.clear()?;
        }
        Ok(in_place)
    }

    /// Gives a failed entry its node after all if its folio has stayed whole and ended there.
    fn acquit(&self, caller: &mut Caller, round: &mut Round<'_>) -> Result<usize> {
        let mut acquitted: usize = 0;
        for run in self.runs.iter() {
            let division = run.folio.of(&self.folios)?.division;
            if matches!(division, None | Some(Division::Done)) {
                continue;
            }
            caller.checkpoint()?;
            let (addr, _) = round.inputs.get(run.entries.start)?;
            if caller.read()?.walker().lookup(addr).map(|f| f.nid()) != Ok(run.target) {
                continue;
            }
            for entry in run.entries.clone() {
                let failed = round.statuses.get(entry)? != State::Done(run.target);
                acquitted = acquitted.wrapping_add(usize::from(failed));
            }
            round
                .statuses
                .set(run.entries.clone(), State::Done(run.target))?;
        }
        Ok(acquitted)
    }

    /// Remembers what the round has said about the last folio of each size.
    fn promise(&mut self, round: &Round<'_>) -> Result {
        let mut sizes_seen = 0;
        for last in self.runs.iter().rev() {
            let extent = last.folio.of(&self.folios)?.extent;
            if sizes_seen & extent.nr_pages != 0 {
                continue;
            }
            sizes_seen |= extent.nr_pages;

            for run in self.runs.iter().filter(|run| run.folio == last.folio) {
                if round.statuses.get(run.entries.start)? == State::Done(run.target) {
                    let addrs = round.inputs.addrs(&run.entries)?;
                    self.promises.add(Promise {
                        extent,
                        node: run.target,
                        first: *addrs.first().ok_or(BUG)? / PAGE_SIZE,
                        last: *addrs.last().ok_or(BUG)? / PAGE_SIZE,
                    })?;
                }
            }
        }
        Ok(())
    }
}
