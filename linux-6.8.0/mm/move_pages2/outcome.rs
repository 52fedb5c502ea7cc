// SPDX-License-Identifier: GPL-2.0

//! Turning what an attempt has left in the page tables into statuses, or into another attempt.

use crate::{
    index::{Index, FOR_FOLIOS},
    round::{if_memory, Entry, Round, Setback, State},
};
use core::ops::Range;
use kernel::{
    error::{
        code::{EBUSY, EFAULT, ENOENT, ENOMEM},
        Error, Result,
    },
    pagemove::{Arena, Caller, MappedFolio, NoFolio, Node, Outcome, Walker},
};

/// The large folios that have failed for good in this round. Their other entries for the same
/// target share that outcome, however far away in the round they are.
#[derive(Default)]
pub(crate) struct Failures(Option<Index<'static, (usize, i32)>>);

impl Failures {
    /// Returns the negative errno with which the large `folio` has failed to go to `node`.
    #[inline]
    pub(crate) fn of(&self, folio: &MappedFolio<'_>, node: Node) -> Result<Option<i32>> {
        let Some(index) = &self.0 else {
            return Ok(None);
        };
        // The folio may have gone to a third node since, and left its identity to another.
        let same = |&(start, _): &(usize, i32)| start == folio.span().start;
        let found = index.get(Self::key(folio, node))?;
        Ok(found.filter(same).map(|(_, errno)| errno))
    }

    /// Notes that failure, if [`Judge::expect_failures`] has made room.
    pub(crate) fn add(&mut self, folio: &MappedFolio<'_>, node: Node, errno: i32) -> Result {
        match &mut self.0 {
            Some(index) => index.insert(Self::key(folio, node), (folio.span().start, errno)),
            None => Ok(()),
        }
    }

    /// With the folio's start, this tells which folio and node: identities have the same top bits.
    fn key(folio: &MappedFolio<'_>, node: Node) -> usize {
        folio.id().0 ^ folio.span().start ^ (node.id() as usize).reverse_bits()
    }
}

/// What became of an entry.
#[derive(Clone, Copy)]
enum Fate {
    Arrived,
    /// Another attempt would fare no better.
    Failed(Error),
    /// Another attempt might.
    Missed(Setback),
}

/// Answers the entries of one attempt.
pub(crate) struct Judge<'a, 'round> {
    pub(crate) round: &'a mut Round<'round>,
    pub(crate) failures: &'a mut Failures,
    pub(crate) node: Node,
    /// The first entry that is to be tried again.
    pub(crate) again: Option<Entry>,
}

impl Judge<'_, '_> {
    /// Makes room to remember failures. Without memory for that, folios are merely tried again.
    #[inline(never)] // Its temporaries must not stay on the stack under reclaim.
    pub(crate) fn expect_failures(&mut self, caller: &mut Caller) -> Result {
        if self.failures.0.is_none() {
            let (arena, len) = (&mut Arena::new(&mut []), self.round.len() as usize);
            self.failures.0 = if_memory(Index::new(arena, caller, len, FOR_FOLIOS))?;
        }
        Ok(())
    }

    #[inline(always)]
    pub(crate) fn arrived(&mut self, entries: Range<Entry>) -> Result {
        let done = State::Done(self.node.id());
        self.round.statuses.set(entries, done)
    }

    /// Asks the page tables where the `entries` of one job are.
    #[inline]
    pub(crate) fn verify(
        &mut self,
        walker: &mut Walker<'_>,
        mut entries: Range<Entry>,
        outcome: Outcome,
    ) -> Result {
        let node = self.node;
        while let Some(entry) = entries.next() {
            let (addr, _) = self.round.inputs.get(entry)?;
            let folio = match walker.lookup(addr) {
                Ok(folio) => folio,
                Err(why) => {
                    let fate = without_folio(walker, addr, why, outcome);
                    self.answer(entry..entries.start, fate)?;
                    continue;
                }
            };
            let large = folio.nr_pages() > 1;
            if large && !entries.is_empty() {
                let addrs = self.round.inputs.addrs(&entries)?;
                let alike = match folio.huge_entry() {
                    Some(huge) => addrs.iter().take_while(|addr| huge.contains(addr)).count(),
                    None => folio.count_alike(addrs),
                };
                entries.start = entries.start.wrapping_add(alike as Entry);
            }
            folio.mend();
            let state = self.answer(entry..entries.start, with_folio(&folio, outcome, node))?;
            if let (State::Done(errno @ ..=-1), true) = (state, large) {
                self.failures.add(&folio, node, errno)?;
            }
        }
        Ok(())
    }

    /// Turns the `fate` of `entries` into their status, or gives them a further attempt.
    #[inline(always)]
    fn answer(&mut self, entries: Range<Entry>, fate: Fate) -> Result<State> {
        let state = match fate {
            Fate::Arrived => State::Done(self.node.id()),
            Fate::Failed(error) => State::Done(error.to_errno()),
            Fate::Missed(setback) => match self.round.statuses.setbacks(entries.start)? {
                had if !had.has(setback) => {
                    self.again = self.again.into_iter().chain([entries.start]).min();
                    State::Open(had.with(setback))
                }
                // Twice over, it can only be that it got there and another task has taken it on.
                _ if setback == Setback::Strayed => State::Done(self.node.id()),
                _ => State::Done(EBUSY.to_errno()),
            },
        };
        self.round.statuses.set(entries, state).map(|()| state)
    }
}

/// Judges an attempt after which `folio` is mapped at the entry's address.
#[inline]
fn with_folio(folio: &MappedFolio<'_>, outcome: Outcome, node: Node) -> Fate {
    match outcome {
        _ if folio.nid() == node.id() => Fate::Arrived,
        _ if !folio.can_ever_move() => Fate::Failed(EBUSY),
        // The allocator also refuses a node that has left the cpuset meanwhile.
        Outcome::MaybeNoRoom => Fate::Failed(Node::target(node.id()).err().unwrap_or(ENOMEM)),
        Outcome::ProbablyMoved => Fate::Missed(Setback::Strayed),
        _ if folio.is_locked() || folio.is_under_writeback() => Fate::Missed(Setback::Locked),
        _ if folio.is_referenced() => Fate::Missed(Setback::Referenced),
        _ => Fate::Missed(Setback::Busy),
    }
}

/// Judges an attempt after which no folio is mapped at `addr`.
fn without_folio(walker: &mut Walker<'_>, addr: usize, why: NoFolio, outcome: Outcome) -> Fate {
    match why {
        NoFolio::Unmovable => Fate::Failed(EFAULT),
        // Any move may have dropped a shared page table. The scan maps the page again.
        NoFolio::Absent if walker.vma(addr).is_some_and(|vma| vma.shares_table()) => {
            Fate::Missed(Setback::Busy)
        }
        NoFolio::Absent => Fate::Failed(ENOENT),
        NoFolio::Migrating if outcome == Outcome::ProbablyMoved => Fate::Missed(Setback::Strayed),
        NoFolio::Migrating => Fate::Missed(Setback::Busy),
    }
}
