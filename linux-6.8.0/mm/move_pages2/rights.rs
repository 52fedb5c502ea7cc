// SPDX-License-Identifier: GPL-2.0

//! Which folios a caller may move.
//!
//! A page that only the caller maps is always its own to move. One that is mapped more than once
//! needs `MOVE_PAGES2_SHARED`, and one of two rights.

use kernel::{
    error::{
        code::{EACCES, EBUSY},
        Error,
    },
    pagemove::{AddressSpace, MappedFolio, Task},
};

/// Which of the pages that are mapped more than once a call may move.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Rights {
    None,
    /// Those that the caller could punch out of their file. It could then fault them in again on
    /// any node, so moving them gives it no new power over the other mappers.
    Pools,
    All,
}

impl Rights {
    /// `asked` says whether the call has `MOVE_PAGES2_SHARED`.
    pub(crate) fn of(task: &mut Task, space: &AddressSpace, asked: bool) -> Self {
        match asked {
            false => Self::None,
            true if task.may_move_all() => Self::All,
            // What another process could punch out says nothing about the caller.
            true if space.is_foreign() => Self::None,
            true => Self::Pools,
        }
    }

    /// Returns why `folio` may be neither moved nor split through the mapping that it was found in.
    #[inline(always)]
    pub(crate) fn refusal(self, folio: &MappedFolio<'_>) -> Option<Error> {
        if folio.is_shared() && !self.cover(folio) {
            Some(EACCES)
        } else {
            (folio.is_pinned() || folio.is_large() && !folio.can_ever_move()).then_some(EBUSY)
        }
    }

    #[inline(never)] // Private pages should not pay for its frame.
    fn cover(self, folio: &MappedFolio<'_>) -> bool {
        match self {
            Self::None => false,
            Self::Pools => folio.vma().may_be_punched(),
            Self::All => true,
        }
    }
}
