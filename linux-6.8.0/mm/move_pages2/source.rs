// SPDX-License-Identifier: GPL-2.0

//! Where the entries of a request come from, and where their statuses go.

mod arrays;
mod boundary;
mod ranges;

pub(crate) use arrays::Arrays;
pub(crate) use ranges::{Held, Ranges};

use crate::{discard::Discard, round::Round};
use core::ops::Range;
use kernel::{
    bindings::move_pages2_tally as Tally,
    error::Result,
    pagemove::{Task, WaitPermit},
};

/// A supply of entries.
///
/// Reading and writing get the permit to wait, because user memory can stall for as long as the
/// caller likes.
pub(crate) trait Source {
    /// Some ranges of addresses.
    type Areas: AsRef<[Range<usize>]>;

    /// Fills `round` with the next entries, and says in it whether they are the last. There may be
    /// none. Their addresses are untagged, and each is fresh or has failed.
    fn read(&mut self, task: &mut Task, permit: &mut WaitPermit, round: &mut Round<'_>) -> Result;

    /// Reports on the entries of `round`, which are done and in their order, and counts them in
    /// `tally`. It may make the round the last.
    fn write(
        &mut self,
        task: &mut Task,
        permit: &mut WaitPermit,
        round: &mut Round<'_>,
        tally: &mut Tally,
    ) -> Result;

    /// Returns what the source itself takes up of the address space whose pages move. The contents
    /// there are still needed, whatever the mode says.
    fn own_memory(&self) -> Self::Areas;

    /// Tells `discard` which pages the entries of `round` give up in mode 3.
    fn give_up(&self, round: &Round<'_>, discard: &mut Discard<'_>) -> Result;
}
