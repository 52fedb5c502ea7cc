// SPDX-License-Identifier: GPL-2.0

//! The private pages that one window has looked up, so that their repeats need no lookup.

use crate::{
    queue::Leader,
    round::{Entry, Inputs, BUG},
};
use core::num::NonZeroU32;
use kernel::{error::Result, pagemove::PAGE_SIZE};

/// Enough for the upper levels of a tree, which are what repeats most.
const SLOTS: usize = 32;

/// An entry that has looked up a page.
#[derive(Clone, Copy)]
pub(crate) struct Twin {
    /// The entry after it, which can't be 0.
    next: NonZeroU32,
    /// If it was queued.
    pub(crate) leader: Option<Leader>,
}

impl Twin {
    pub(crate) fn entry(self) -> Entry {
        self.next.get().wrapping_sub(1)
    }
}

/// The last entry that looked up a page, by the low bits of the page number.
pub(crate) struct Recent([Option<Twin>; SLOTS]);

impl Recent {
    pub(crate) const EMPTY: Self = Self([None; SLOTS]);

    /// Notes that `entry` has found a private base page at `addr`. No other folio belongs here: an
    /// entry for another of its addresses could send it elsewhere unseen.
    #[inline]
    pub(crate) fn note(&mut self, entry: Entry, addr: usize, leader: Option<Leader>) -> Result {
        let twin = NonZeroU32::new(entry.wrapping_add(1)).map(|next| Twin { next, leader });
        *self.0.get_mut(addr / PAGE_SIZE % SLOTS).ok_or(BUG)? = twin;
        Ok(())
    }

    /// Returns the last entry that looked up the page at `addr`, if it had the same `target`.
    #[inline]
    pub(crate) fn twin(
        &self,
        inputs: &Inputs<'_>,
        addr: usize,
        target: i32,
    ) -> Result<Option<Twin>> {
        let Some(twin) = *self.0.get(addr / PAGE_SIZE % SLOTS).ok_or(BUG)? else {
            return Ok(None);
        };
        let (its_addr, its_target) = inputs.get(twin.entry())?;
        Ok((its_addr / PAGE_SIZE == addr / PAGE_SIZE && its_target == target).then_some(twin))
    }
}
