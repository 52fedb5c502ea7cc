// SPDX-License-Identifier: GPL-2.0

//! Deciding which large folios must be split, and which entries fail if one can't be.
//!
//! An entry *stands* if no later one names the same base page. Moving a folio whole takes all its
//! pages along, so there is one rule: a folio does not move whole to one node after a standing
//! entry has named another. A folio for which that would happen has a *conflict*.
//!
//! For example, take a folio with the pages A and B.
//!
//! | entries | conflict |
//! | --- | --- |
//! | A to 1, B to 2 | yes: the first entry stands, and the second would undo it |
//! | A to 1, A to 2, B to 2 | no: the first entry doesn't stand |
//!
//! Nothing here looks at a page. [`super::survey`] supplies the facts.

use crate::{
    hash::{HashTable, Slot},
    round::{Entry, Round},
    state::State,
};
use core::ops::Range;
use kernel::{
    error::{
        code::{EAGAIN, EXDEV},
        Error, Result,
    },
    pagemove::{FixedVec, Task, PAGE_SIZE},
};

/// No status, but the mark of an entry that is to be carried out after all others of its round.
pub(crate) const POSTPONED: Error = EAGAIN;

/// What came of splitting a folio.
#[derive(Clone, Copy)]
pub(super) enum Splitting {
    /// No large folio is there any more.
    Done,
    /// The folio can only move whole.
    Impossible,
    /// It can't move at all, for this reason.
    Stuck(Error),
}

/// A large folio that the entries name. `T` is what the survey wants to keep about it.
pub(super) struct Folio<T> {
    pub(super) found: T,
    pub(super) conflict: bool,
    pub(super) splitting: Option<Splitting>,
    /// Where it goes if it stays whole: to the last target, unless it is `reported`.
    winner: i32,
    /// A status that is written already says that it is on `winner`, and stands.
    reported: bool,
    /// Its entries don't all name the same node.
    mixed: bool,
    /// In a pass from the last entry back: one for another node than `winner` was met.
    leaves: bool,
}

/// What the survey keeps of a run: neighbouring entries that send one folio to one node.
pub(super) struct NotedRun {
    pub(super) entries: Range<Entry>,
    pub(super) target: i32,
    pub(super) folio: Slot,
    /// Where the folio's first page would be in the mapping that these entries name.
    pub(super) start: usize,
    /// They are entries of the round before.
    pub(super) reported: bool,
}

impl NotedRun {
    /// Returns a key for the base page at `addr`, which is the same in each mapping of the folio.
    fn page(&self, addr: usize) -> usize {
        (addr.wrapping_sub(self.start) / PAGE_SIZE) | self.folio.index().wrapping_shl(u32::BITS)
    }
}

pub(super) struct Conflicts<T> {
    pub(super) folios: FixedVec<'static, Folio<T>>,
    /// In the order of their entries, with those of the round before first.
    pub(super) runs: FixedVec<'static, NotedRun>,
    /// The target of the standing entry for each base page of a mixed folio.
    standing: HashTable<i32>,
}

impl<T> Conflicts<T> {
    /// Makes room for `len` entries.
    #[inline]
    pub(super) fn new(task: &mut Task, len: usize) -> Result<Self> {
        let seed = task.random();
        Ok(Self {
            folios: FixedVec::new(task, len)?,
            runs: FixedVec::new(task, len)?,
            standing: HashTable::new(task, len, seed)?,
        })
    }

    /// Adds a folio whose first entry sends it to `target`.
    pub(super) fn add_folio(&mut self, found: T, target: i32) -> Result<Slot> {
        let folio = Folio {
            found,
            conflict: false,
            splitting: None,
            winner: target,
            reported: false,
            mixed: false,
            leaves: false,
        };
        Slot::push(&mut self.folios, folio)
    }

    pub(super) fn add_run(&mut self, run: NotedRun) -> Result {
        let folio = run.folio.of_mut(&mut self.folios)?;
        folio.mixed |= folio.winner != run.target;
        folio.winner = run.target;
        Slot::push(&mut self.runs, run).map(drop)
    }

    /// Applies the rule, from the last entry back.
    pub(super) fn find(
        &mut self,
        task: &mut Task,
        before: &Round<'_>,
        round: &Round<'_>,
    ) -> Result {
        for run in self.runs.iter().rev() {
            let folio = run.folio.of_mut(&mut self.folios)?;
            if !folio.mixed {
                continue;
            }
            task.resched();
            // The last entry names `winner`, so this says that two targets are named from here on.
            folio.leaves |= run.target != folio.winner;
            for &addr in if run.reported { before } else { round }.addrs_of(&run.entries)? {
                if self.standing.get(run.page(addr))?.is_some() {
                    continue;
                }
                self.standing.insert(run.page(addr), run.target)?;
                folio.conflict |= folio.leaves;
                if run.reported {
                    (folio.winner, folio.reported) = (run.target, true);
                }
            }
        }
        self.folios
            .iter_mut()
            .for_each(|folio| folio.leaves = false);
        Ok(())
    }

    /// Fails or postpones the entries that can't be carried out because their folio was not split.
    pub(super) fn refuse(&mut self, task: &mut Task, round: &mut Round<'_>) -> Result {
        for run in self.runs.iter().rev().take_while(|run| !run.reported) {
            let folio = run.folio.of_mut(&mut self.folios)?;
            match folio.splitting {
                Some(Splitting::Stuck(error)) => {
                    round.set(run.entries.clone(), State::failed(error))?
                }
                // An entry that one for the winner overrides still has its turn.
                Some(Splitting::Impossible) if run.target != folio.winner => {
                    for entry in run.entries.clone() {
                        let page = run.page(round.get(entry)?.0);
                        if !folio.reported && self.standing.get(page)? == Some(folio.winner) {
                            folio.leaves = true;
                        } else {
                            round.set_one(entry, State::failed(EXDEV))?;
                        }
                    }
                }
                // The folio leaves after these, and might not come back.
                Some(Splitting::Impossible) if folio.leaves => {
                    round.set(run.entries.clone(), State::failed(POSTPONED))?
                }
                _ => continue,
            }
            task.resched();
        }
        Ok(())
    }
}
