// SPDX-License-Identifier: GPL-2.0

//! Which folios a caller may move.

use kernel::{
    error::{
        code::{EACCES, EBUSY},
        Error,
    },
    pagemove::{Caller, MappedFolio},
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
    pub(crate) fn of(caller: &mut Caller, asked: bool) -> Self {
        match asked {
            false => Self::None,
            true if caller.may_move_all() => Self::All,
            true => Self::Pools,
        }
    }

    /// Returns why `folio` may be neither moved nor split through the mapping that it was found in.
    #[inline]
    pub(crate) fn refusal(self, folio: &MappedFolio<'_>) -> Option<Error> {
        if folio.is_shared() && !self.cover(folio) {
            Some(EACCES)
        } else {
            (folio.is_pinned() || folio.nr_pages() > 1 && !folio.can_ever_move()).then_some(EBUSY)
        }
    }

    #[inline]
    fn cover(self, folio: &MappedFolio<'_>) -> bool {
        match self {
            Self::None => false,
            Self::Pools => folio.may_be_punched(),
            Self::All => true,
        }
    }
}
