// SPDX-License-Identifier: GPL-2.0

//! Keeping the statuses of a large folio true when its entries name several targets.
//!
//! An entry *stands* if no later one names the same base page. Moving a folio whole takes all its
//! pages along, so there is one rule: a folio does not move whole to one node after a standing
//! entry has named another. A folio for which that would happen is *contested*, and is split. If it
//! can't be, one target wins, and the entries for the others fail.
//!
//! The survey applies this before a round moves any large folio. The entries that the round before
//! has placed come first in it, so the end of a round is no special case. Folios and their pages
//! are told apart by what the page tables map, never by address.

use crate::{
    divide::{divide, Division},
    index::{Index, Slot, FOR_FOLIOS},
    patience::{Patience, Remedy},
    request::Request,
    rights::Rights,
    round::{Entry, Round, State},
};
use core::ops::Range;
use kernel::{
    error::{
        code::{EAGAIN, EBUSY, EFAULT, EXDEV},
        Error, Result,
    },
    pagemove::{Arena, Caller, FixedVec, MappedFolio, NoFolio, Targets, Walker, PAGE_SIZE},
};

/// No status, but the mark of an entry that is to be carried out after all others of its round.
pub(crate) const POSTPONED: Error = EAGAIN;

/// A large folio that the entries name.
struct Folio {
    /// An address through which the caller may move it, if there is one.
    handle: usize,
    /// Where it starts in that mapping, and in the last one in which its pieces were mapped again.
    starts: [usize; 2],
    nr_pages: u32,
    anon: bool,
    /// Where it goes if it stays whole: to the last target, unless it is `held`.
    winner: i32,
    /// Its entries don't all name the same node.
    mixed: bool,
    /// In a pass from the last entry back: one for another node than `winner` was met.
    leaves: bool,
    contested: bool,
    /// A status that is written already says that it is on `winner`, and stands.
    held: bool,
    division: Option<Division>,
}

/// Neighbouring entries that send one folio to one node.
struct Run {
    entries: Range<Entry>,
    target: i32,
    folio: Slot,
    /// Where the folio's first page would be in the mapping that these entries name.
    start: usize,
    /// They are entries of the round before.
    reported: bool,
}

impl Run {
    /// Returns a key for the base page at `addr`, which is the same in each mapping of the folio.
    fn page(&self, addr: usize) -> usize {
        (addr.wrapping_sub(self.start) / PAGE_SIZE) | self.folio.index().wrapping_shl(u32::BITS)
    }
}

pub(crate) struct Survey<'a> {
    request: &'a Request,
    folios: FixedVec<'static, Folio>,
    runs: FixedVec<'static, Run>,
    by_id: Index<'static, Slot>,
    /// The target of the standing entry for each base page of a mixed folio.
    standing: Index<'static, i32>,
}

impl<'a> Survey<'a> {
    /// Makes room for `len` entries.
    #[inline(never)] // Its temporaries must not stay on the stack under reclaim.
    pub(crate) fn new(caller: &mut Caller, request: &'a Request, len: usize) -> Result<Self> {
        let (arena, seed) = (&mut Arena::new(&mut []), caller.random());
        Ok(Self {
            request,
            folios: arena.vec(caller, len)?,
            runs: arena.vec(caller, len)?,
            by_id: Index::new(arena, caller, len, FOR_FOLIOS)?,
            standing: Index::new(arena, caller, len, seed)?,
        })
    }

    /// Sees to it that the open entries of `round` can be carried out in order. The call must hold
    /// no folio. Returns whether it has faulted pieces of a file's folio in, and so maybe others.
    #[inline(never)] // Its locals must not stay on the stack under reclaim.
    pub(crate) fn run(
        &mut self,
        caller: &mut Caller,
        patience: &mut Patience,
        mut before: Option<&mut Round<'_>>,
        round: &mut Round<'_>,
    ) -> Result<bool> {
        if let Some(before) = &mut before {
            for entry in 0..before.len() {
                if matches!(before.statuses.get(entry)?, State::Done(0..)) {
                    before.statuses.set_one(entry, State::FRESH)?;
                }
            }
            self.look_up_all(caller, patience, before, true)?;
        }
        self.look_up_all(caller, patience, round, false)?;
        let before = before.as_deref().unwrap_or(round);
        self.find_contests(caller, before, round)?;

        let (wait, rights) = (self.request.wait, self.request.rights);
        let mut faulted = false;
        for folio in self.folios.iter_mut().filter(|folio| folio.contested) {
            folio.division = Some(divide(caller, patience, folio.handle, wait, rights)?);
            folio.leaves = false;
            faulted |= !folio.anon;
        }
        self.map_elsewhere(caller, before, round)?;
        self.refuse(caller, round)?;
        Ok(faulted)
    }

    fn look_up_all(
        &mut self,
        caller: &mut Caller,
        patience: &mut Patience,
        round: &mut Round<'_>,
        reported: bool,
    ) -> Result {
        let mut next = 0;
        while next < round.len() {
            caller.checkpoint()?;
            let mut guard = caller.read()?;
            let (stop, remedy) =
                self.look_up(&mut guard.walker(), patience, round, next, reported)?;
            drop(guard);
            if stop != next {
                patience.progress();
            }
            if let Some(remedy) = remedy {
                patience.apply(caller, remedy, round.inputs.get(stop)?.0)?;
            }
            next = stop;
        }
        Ok(())
    }

    /// Notes the large folios of the window from `first` on. Returns where it stopped, and why.
    #[inline(never)] // Its locals must not stay on the stack under reclaim.
    fn look_up(
        &mut self,
        walker: &mut Walker<'_>,
        patience: &Patience,
        round: &mut Round<'_>,
        first: Entry,
        reported: bool,
    ) -> Result<(Entry, Option<Remedy>)> {
        let (mut left, mut targets) = (round.window(first), Targets::default());
        // Compaction may have moved the last folio since the last window. It is the same to us.
        let known = self.runs.last().map(|run| run.folio).and_then(|slot| {
            let handle = slot.of(&self.folios).ok()?.handle;
            Some((walker.lookup(handle).ok()?.id(), slot))
        });
        while let Some(entry) = left.next() {
            let open = round.open(entry)?;
            let Some((addr, target)) = open.filter(|&(_, id)| targets.check(id).is_ok()) else {
                continue;
            };
            match walker.lookup(addr) {
                Ok(folio) if folio.nr_pages() == 1 || reported && folio.nid() != target => {}
                Ok(folio) => {
                    left.start = round.end_of_folio(left.clone(), &folio, target)?;
                    let slot = match self.by_id.get(folio.id().0)? {
                        Some(slot) => slot,
                        None => {
                            let moved = known.filter(|&(id, _)| id == folio.id());
                            let slot = moved.map_or_else(
                                || self.add(&folio, addr, target),
                                |(_, slot)| Ok(slot),
                            )?;
                            self.by_id.insert(folio.id().0, slot)?;
                            slot
                        }
                    };
                    let run = Run {
                        entries: entry..left.start,
                        target,
                        folio: slot,
                        start: folio.span().start,
                        reported,
                    };
                    self.note(&folio, addr, run)?;
                }
                // None of these is left for the scan, which might find a large folio there.
                Err(NoFolio::Absent) => match patience.for_absent(walker, addr) {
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

    fn add(&mut self, found: &MappedFolio<'_>, addr: usize, target: i32) -> Result<Slot> {
        let folio = Folio {
            handle: addr,
            starts: [found.span().start; 2],
            nr_pages: found.nr_pages() as u32,
            anon: found.is_anon(),
            winner: target,
            mixed: false,
            leaves: false,
            contested: false,
            held: false,
            division: None,
        };
        Slot::push(&mut self.folios, folio)
    }

    fn note(&mut self, found: &MappedFolio<'_>, addr: usize, run: Run) -> Result {
        let folio = run.folio.of_mut(&mut self.folios)?;
        folio.mixed |= folio.winner != run.target;
        folio.winner = run.target;
        if self.request.rights == Rights::Pools && found.may_be_punched() {
            (folio.handle, folio.starts) = (addr, [run.start; 2]);
        }
        Slot::push(&mut self.runs, run).map(drop)
    }

    /// Applies the rule, from the last entry back.
    fn find_contests(
        &mut self,
        caller: &mut Caller,
        before: &Round<'_>,
        round: &Round<'_>,
    ) -> Result {
        for run in self.runs.iter().rev() {
            let folio = run.folio.of_mut(&mut self.folios)?;
            if !folio.mixed {
                continue;
            }
            caller.resched();
            // The last entry names `winner`, so this says that two targets are named from here on.
            folio.leaves |= run.target != folio.winner;
            let inputs = &if run.reported { before } else { round }.inputs;
            for &addr in inputs.addrs(&run.entries)? {
                if self.standing.get(run.page(addr))?.is_some() {
                    continue;
                }
                self.standing.insert(run.page(addr), run.target)?;
                folio.contested |= folio.leaves;
                if run.reported {
                    (folio.winner, folio.held) = (run.target, true);
                }
            }
        }
        Ok(())
    }

    /// Splitting a file's folio unmaps it everywhere, and maps it again only where it was split.
    fn map_elsewhere(
        &mut self,
        caller: &mut Caller,
        before: &Round<'_>,
        round: &Round<'_>,
    ) -> Result {
        for run in self.runs.iter() {
            let folio = run.folio.of_mut(&mut self.folios)?;
            if folio.contested && !folio.anon && !folio.starts.contains(&run.start) {
                let [_, last] = &mut folio.starts;
                *last = run.start;
                caller.checkpoint()?;
                let inputs = &if run.reported { before } else { round }.inputs;
                let (addr, _) = inputs.get(run.entries.start)?;
                caller.read()?.map_pieces(addr, folio.nr_pages as usize);
            }
        }
        Ok(())
    }

    /// Fails the entries that can't be carried out because their contested folio was not split.
    fn refuse(&mut self, caller: &mut Caller, round: &mut Round<'_>) -> Result {
        for run in self.runs.iter().rev().take_while(|run| !run.reported) {
            let folio = run.folio.of_mut(&mut self.folios)?;
            match folio.division {
                Some(Division::Stuck(error)) => round.statuses.fail(run.entries.clone(), error)?,
                // An entry that one for the winner overrides still has its turn.
                Some(Division::Indivisible) if run.target != folio.winner => {
                    for entry in run.entries.clone() {
                        let page = run.page(round.inputs.get(entry)?.0);
                        if !folio.held && self.standing.get(page)? == Some(folio.winner) {
                            folio.leaves = true;
                        } else {
                            round.statuses.fail(entry..entry.wrapping_add(1), EXDEV)?;
                        }
                    }
                }
                // The folio leaves after these, and might not come back.
                Some(Division::Indivisible) if folio.leaves => {
                    round.statuses.fail(run.entries.clone(), POSTPONED)?
                }
                _ => continue,
            }
            caller.resched();
        }
        Ok(())
    }
}
