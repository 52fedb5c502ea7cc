// SPDX-License-Identifier: GPL-2.0

//! The commonest round: private base pages, each named once, and all for one node.
//!
//! These need no queues and no table of repeats, and go straight from the lookup to [`Direct`]. At
//! the first entry that is different, what is in hand and what is left go to [`crate::mover`].

use crate::{
    order::Order,
    request::Request,
    round::{Entry, Round, State, BUG},
};
use kernel::{
    error::{code::ENOMEM, Result},
    pagemove::{Arena, Caller, Direct, Node},
};

/// How far a round has come.
#[derive(Clone, Copy, Default)]
pub(crate) struct Progress {
    /// No entry before this one is open. It is the round's length only if no folio is in hand.
    pub(crate) next: Entry,
    /// How many entries were found on their target.
    pub(crate) in_place: usize,
}

/// Why a hold of the mmap lock has ended.
#[derive(PartialEq, Eq)]
enum Stop {
    EndOfWindow,
    FullBatch,
    OtherEntry,
}

pub(crate) struct Straight<'a> {
    order: Order<'a>,
    /// The call is to copy its pages in the ordinary way.
    applies: bool,
}

impl<'a> Straight<'a> {
    #[inline]
    pub(crate) fn new(
        arena: &mut Arena<'a>,
        caller: &mut Caller,
        request: &Request,
    ) -> Result<Self> {
        let applies = !request.discard && !request.live;
        let order = Order::new(arena, caller, if applies { request.count } else { 0 })?;
        Ok(Self { order, applies })
    }

    /// Deals with as much of `round` as it can.
    ///
    /// An entry has its target as its status from when `direct` holds its folio. So whoever takes
    /// the folios that are left there must answer their entries again.
    #[inline]
    pub(crate) fn place(
        &mut self,
        caller: &mut Caller,
        round: &mut Round<'_>,
        direct: &mut Direct<'_>,
    ) -> Result<Progress> {
        let mut progress = Progress::default();
        let (true, Ok(node)) = (self.applies, Node::target(round.inputs.get(0)?.1)) else {
            return Ok(progress);
        };
        let mut window = round.window(0);
        self.order.start(window.clone());
        loop {
            caller.checkpoint()?;
            let stop = self.claim(caller, round, direct, node, &mut progress.in_place)?;
            direct.unlink();
            let last = stop == Stop::EndOfWindow && window.end == round.len();
            if stop == Stop::OtherEntry {
                return Ok(progress);
            }
            if (stop == Stop::FullBatch || last) && !direct.move_held(caller) {
                return Ok(progress);
            }
            if stop == Stop::EndOfWindow {
                progress.next = window.end;
                if last {
                    return Ok(progress);
                }
                window = round.window(window.end);
                self.order.start(window.clone());
            }
        }
    }

    /// Hands `direct` the folios of the next entries, under one hold of the mmap lock.
    #[inline(never)] // Its locals must not stay on the stack under reclaim.
    fn claim(
        &mut self,
        caller: &mut Caller,
        round: &mut Round<'_>,
        direct: &mut Direct<'_>,
        node: Node,
        in_place: &mut usize,
    ) -> Result<Stop> {
        let mut guard = caller.read()?;
        let mut walker = guard.walker();
        while let Some(entry) = self.order.next(&round.inputs)? {
            let Some((addr, id)) = round.open(entry)? else {
                continue;
            };
            let Some(page) = walker.lookup_sole(addr).filter(|_| id == node.id()) else {
                return Ok(Stop::OtherEntry);
            };
            if page.nid() == id {
                *in_place = in_place.wrapping_add(1);
            } else if direct.is_full() {
                self.order.put_back(entry)?;
                return Ok(Stop::FullBatch);
            } else if let Some(folio) = page.isolate() {
                direct.hold(folio, addr, node, entry).map_err(|_| BUG)?;
            } else {
                return Ok(Stop::OtherEntry);
            }
            round.statuses.set_one(entry, State::Done(id))?;
        }
        Ok(Stop::EndOfWindow)
    }
}

/// Fails what [`Straight::place`] has left, when there is no memory for anything to take it on.
#[inline(never)]
pub(crate) fn give_up(round: &mut Round<'_>, direct: &mut Direct<'_>) -> Result {
    direct.give_back(|entry, _, _| round.statuses.set_one(entry, State::FRESH))?;
    for entry in 0..round.len() {
        if round.open(entry)?.is_some() {
            round.statuses.fail(entry..entry.wrapping_add(1), ENOMEM)?;
        }
    }
    Ok(())
}
