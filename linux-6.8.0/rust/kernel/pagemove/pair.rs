// SPDX-License-Identifier: GPL-2.0

//! One folio on its way to another node.

#[cfg(CONFIG_PAGEMOVE_FAST_PATHS)]
use super::fast::Progress;
use super::{folio::IsolatedFolio, FolioId, PAGE_SIZE};
use core::ops::Range;

/// How a folio is to be moved.
pub struct Move {
    /// The untagged address at which the folio was found.
    pub addr: usize,
    /// The folio is mapped in one piece from `addr`, and may arrive cleared. It does only if user
    /// space could overwrite all of it at the moment when it is unmapped.
    pub discard: bool,
    /// The move may wait for the folio, compact the target, and split the folio. It does only if
    /// the task holds no other folio.
    pub alone: bool,
    /// What the caller wants to know the folio by.
    pub tag: Range<u32>,
}

/// What is known of a folio after an attempt to move it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Outcome {
    /// It is on the target.
    Moved,
    /// Nothing was left over. But the folio may have been split, or may need
    /// [`super::MappedFolio::repair`], and the process may have replaced it, as by copy-on-write.
    ProbablyMoved,
    /// If it is not on the target, it was busy.
    MaybeBusy,
    /// If it is not on the target, there was no room.
    MaybeNoRoom,
}

/// Owns a folio that is to move, the *source*, and the one that it moves into, the *destination*.
///
/// A pair is *pending* while it has its source. Dropping it puts that back.
///
/// # Invariants
///
/// `addr` is aligned to a page.
pub struct Pair {
    pub(super) src: Option<IsolatedFolio>,
    /// Only the fast ways keep the destination here. `migrate_pages()` asks for its own.
    #[cfg(CONFIG_PAGEMOVE_FAST_PATHS)]
    pub(super) progress: Progress,
    pub(super) addr: usize,
    #[cfg_attr(not(CONFIG_PAGEMOVE_FAST_PATHS), allow(dead_code))]
    pub(super) discard: bool,
    pub(super) alone: bool,
    pub(super) outcome: Option<Outcome>,
    tag: Range<u32>,
}

impl Pair {
    #[inline(always)]
    pub(super) fn new(src: IsolatedFolio, how: Move) -> Self {
        Self {
            src: Some(src),
            #[cfg(CONFIG_PAGEMOVE_FAST_PATHS)]
            progress: Progress::default(),
            addr: how.addr & !(PAGE_SIZE - 1),
            discard: how.discard,
            alone: how.alone,
            outcome: None,
            tag: how.tag,
        }
    }

    /// Returns an address in the folio.
    #[inline]
    pub fn addr(&self) -> usize {
        self.addr
    }

    /// Returns [`Move::tag`].
    #[inline]
    pub fn tag(&self) -> Range<u32> {
        self.tag.clone()
    }

    /// Returns the identity of the source, while the pair is pending.
    #[inline]
    pub fn id(&self) -> Option<FolioId> {
        self.src.as_ref().map(|src| src.id())
    }

    /// Returns what became of the folio, once it was attempted.
    #[inline]
    pub fn outcome(&self) -> Option<Outcome> {
        self.outcome
    }
}
