//! How to fill in a [`Range`], and how to read what became of it.

use crate::raw::{Range, RANGE_DRY_RUN, RANGE_FROM};
use crate::{PageError, Status};
use core::{mem, ops};

impl Range {
    /// Sends every page that holds one of the addresses to the node `to`.
    #[must_use]
    pub const fn new(addresses: ops::Range<u64>, to: u32) -> Self {
        Self {
            start: addresses.start,
            len: addresses.end.saturating_sub(addresses.start),
            // What does not fit becomes negative, and so is no node.
            to: to as i32,
            from: 0,
            flags: 0,
            error: 0,
            done: 0,
            moved: 0,
            in_place: 0,
            failed: 0,
        }
    }

    /// Sends a whole address space to the node `to`.
    #[must_use]
    pub const fn all(to: u32) -> Self {
        Self::new(0..u64::MAX, to)
    }

    /// Sends every page that the caller's `memory` touches to the node `to`.
    #[must_use]
    pub fn of<T>(memory: &[T], to: u32) -> Self {
        let start = memory.as_ptr() as u64;
        Self::new(start..start + mem::size_of_val(memory) as u64, to)
    }

    /// Leaves out the pages that are not on `node`.
    #[must_use]
    pub const fn only_from(mut self, node: u32) -> Self {
        self.from = node as i32;
        self.flags |= RANGE_FROM;
        self
    }

    /// Only counts: the pages that are on the target in `in_place`, and the others in `moved`.
    #[must_use]
    pub const fn dry_run(mut self) -> Self {
        self.flags |= RANGE_DRY_RUN;
        self
    }

    /// Whether nothing of it is left to do.
    pub const fn is_done(&self) -> bool {
        self.done >= self.len
    }

    /// What is left of it after `done`, with no outputs.
    #[must_use]
    pub fn rest(&self) -> Self {
        Self {
            start: self.start.saturating_add(self.done),
            len: self.len.saturating_sub(self.done),
            to: self.to,
            from: self.from,
            flags: self.flags,
            ..Self::default()
        }
    }

    /// Adds what a call has made of [`rest`](Self::rest).
    ///
    /// The first error stays, unless it is `-EACCES`: shared pages are common, and would hide others.
    pub fn add(&mut self, rest: &Self) {
        self.done = self.done.saturating_add(rest.done);
        self.moved = self.moved.saturating_add(rest.moved);
        self.in_place = self.in_place.saturating_add(rest.in_place);
        self.failed = self.failed.saturating_add(rest.failed);
        self.note(rest.error);
    }

    pub(crate) fn note(&mut self, error: i32) {
        if error != 0 && (self.error == 0 || self.error == -libc::EACCES) {
            self.error = error;
        }
    }

    /// Why the range failed, or one of its pages.
    pub fn failure(&self) -> Option<RangeError> {
        let error = Status(self.error).node().err()?;
        Some(match (error, self.failed) {
            (PageError::NoSuchNode, _) => RangeError::NoSuchNode,
            (PageError::Denied, 0) => RangeError::NodeNotAllowed,
            (PageError::Other(libc::EINVAL), 0) => RangeError::UnknownFlag,
            _ => RangeError::Page(error),
        })
    }
}

/// Why a range failed, or one of its pages. It prints as its cause.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum RangeError {
    /// `ENODEV`: `to` or `from` is no node with memory.
    NoSuchNode,
    /// `EACCES`: `to` is outside the cpuset of the caller, or of the process.
    NodeNotAllowed,
    /// `EINVAL`: the range has a flag that the kernel does not know.
    UnknownFlag,
    /// Some pages failed, and one of them for this reason.
    Page(PageError),
}

impl RangeError {
    /// What to do about it.
    pub const fn remedy(self) -> &'static str {
        match self {
            Self::NoSuchNode => PageError::NoSuchNode.remedy(),
            Self::NodeNotAllowed => "add the node to cpuset.mems, for the caller and the process",
            Self::UnknownFlag => "use only the range flags FROM and DRY_RUN",
            Self::Page(PageError::Denied) => "use the flag shared, with CAP_SYS_NICE",
            Self::Page(error) => error.remedy(),
        }
    }
}
