// SPDX-License-Identifier: GPL-2.0

//! What all ways of moving a folio have in common.

use super::{Caller, IsolatedFolio, Node};
use crate::error::Result;

/// What is known of a folio after an attempt to move it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Outcome {
    /// It is on the target.
    Moved,
    /// Nothing was left over. But the folio may have been split, or may need
    /// [`super::MappedFolio::mend`], and the process may have replaced it, as by copy-on-write.
    ProbablyMoved,
    /// If it is not on the target, it was busy.
    MaybeBusy,
    /// If it is not on the target, there was no room.
    MaybeNoRoom,
}

/// A folio that is to be moved. It is pending until a [`Way`] takes the folio out.
///
/// Dropping a pending move puts its folio back.
pub struct Move {
    pub(super) folio: Option<IsolatedFolio>,
    pub(super) addr: usize,
    pub(super) zero: bool,
    pub(super) alone: bool,
    pub(super) outcome: Option<Outcome>,
}

impl Move {
    /// Describes the move of `folio`, which was found at the untagged address `addr`.
    ///
    /// `alone` promises that no other folio is held while this one moves, and so lets the move wait
    /// for the folio and compact the target.
    #[inline]
    pub fn new(folio: IsolatedFolio, addr: usize, alone: bool) -> Self {
        Self {
            folio: Some(folio),
            addr,
            zero: false,
            alone,
            outcome: None,
        }
    }

    /// Lets the folio, which is mapped in one piece from `start`, arrive cleared. It does only if
    /// user space could overwrite all of it at the moment when it is unmapped.
    #[inline]
    pub fn give_up_contents(&mut self, start: usize) {
        (self.addr, self.zero) = (start, true);
    }

    /// Returns an address in the folio.
    #[inline]
    pub fn addr(&self) -> usize {
        self.addr
    }

    /// Returns whether the folio must be the only one that is held.
    #[inline]
    pub fn is_alone(&self) -> bool {
        self.alone
    }

    /// Returns the folio while the move is pending.
    #[inline]
    pub fn folio(&mut self) -> Option<&mut IsolatedFolio> {
        self.folio.as_mut()
    }

    /// Returns what became of the folio, unless the move is pending.
    #[inline]
    pub fn outcome(&self) -> Option<Outcome> {
        self.outcome
    }
}

/// One way of moving folios.
pub trait Way {
    /// Attempts those of the pending `moves` that suit this way, and gives each its outcome. The
    /// others stay pending, unchanged. Returns whether there are any.
    ///
    /// Fails only with `EINTR`, on a fatal signal.
    fn migrate(&mut self, caller: &mut Caller, moves: &mut [Move], to: Node) -> Result<bool>;
}

/// Returns what [`Way::migrate`] does.
#[inline]
pub(super) fn any_pending(moves: &[Move]) -> bool {
    moves.iter().any(|item| item.folio.is_some())
}
