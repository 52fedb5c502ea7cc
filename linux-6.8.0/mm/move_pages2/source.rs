// SPDX-License-Identifier: GPL-2.0

//! Where the entries of a request come from, and where their statuses go.

mod arrays;
mod boundary;

pub(crate) use arrays::Arrays;
pub(crate) use boundary::avoid_huge_page;

use crate::round::Round;
use core::ops::Range;
use kernel::{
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

    /// Fills `round` with the next entries, and says in it whether they are the last. There is at
    /// least one. Their addresses are untagged, and each is fresh or has failed.
    fn read(&mut self, task: &mut Task, permit: &mut WaitPermit, round: &mut Round<'_>) -> Result;

    /// Returns the untagged address of the entry that follows the `read` ones of this round.
    fn peek(&self, task: &mut Task, permit: &mut WaitPermit, read: usize) -> Option<usize>;

    /// Takes the statuses of the entries that were read last, in their order. There may be fewer
    /// statuses than entries. The next round then starts with the rest.
    fn write(&mut self, task: &mut Task, permit: &mut WaitPermit, statuses: &[i32]) -> Result;

    /// Returns what the source itself takes up of the address space whose pages move. The contents
    /// there are still needed, whatever the mode says.
    fn own_memory(&self) -> Self::Areas;
}
