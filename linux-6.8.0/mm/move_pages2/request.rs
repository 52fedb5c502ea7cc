// SPDX-License-Identifier: GPL-2.0

//! The checked arguments that hold for all entries of a call.

use crate::rights::Rights;
use kernel::{
    bindings,
    error::{
        code::{E2BIG, EINVAL},
        Result,
    },
    pagemove::{AddressSpace, Method, Task, Wait, TABLE_PAGES},
};

/// A round has at least this many entries, and at least two batches. Each queue is migrated at the
/// end of a round however short it is, so rounds should be long. But working memory grows with
/// them.
const MIN_ROUND: usize = 4096;

/// The same where pages trade places, which can cost each round one more copy of a huge page.
const MIN_EXCHANGE_ROUND: usize = 8192;

const FLAGS: u32 = bindings::MOVE_PAGES2_SHARED
    | bindings::MOVE_PAGES2_POPULATE
    | bindings::MOVE_PAGES2_LIVE
    | bindings::MOVE_PAGES2_EXCHANGE
    | bindings::MOVE_PAGES2_RANGES;

pub(crate) struct Request<'a> {
    /// Whose pages move.
    pub(crate) space: &'a AddressSpace,
    pub(crate) method: Method,
    pub(crate) rights: Rights,
    /// The caller no longer needs the pages' contents.
    pub(crate) discard: bool,
    /// Absent pages are to be faulted in.
    pub(crate) populate: bool,
    /// Pages may trade places.
    pub(crate) exchange: bool,
    /// The caller has given ranges, and not arrays.
    pub(crate) ranges: bool,
    /// The most entries in a round.
    pub(crate) round_len: usize,
    /// How many entries fill a round of a long request.
    pub(crate) long_round: usize,
}

/// Checks what needs neither the caller's memory nor its rights. Returns what the mode waits for.
#[inline]
pub(crate) fn check(args: &bindings::move_pages2_args) -> Result<Wait> {
    const CLASH: u32 = bindings::MOVE_PAGES2_EXCHANGE | bindings::MOVE_PAGES2_POPULATE;
    let wait = match args.mode as u32 & !FLAGS {
        bindings::MOVE_PAGES2_ASYNC => Wait::Never,
        bindings::MOVE_PAGES2_SYNC_LIGHT => Wait::Locks,
        bindings::MOVE_PAGES2_SYNC | bindings::MOVE_PAGES2_SYNC_NO_COPY => Wait::LocksAndWriteback,
        _ => return Err(EINVAL),
    };
    if args.batch < 0 || args.mode as u32 & CLASH == CLASH {
        return Err(EINVAL);
    }
    i32::try_from(args.count).map(|_| wait).map_err(|_| E2BIG)
}

impl<'a> Request<'a> {
    #[inline]
    pub(crate) fn new(
        task: &mut Task,
        space: &'a AddressSpace,
        args: &bindings::move_pages2_args,
    ) -> Result<Self> {
        let (wait, mode) = (check(args)?, args.mode as u32);
        let discard = mode & !FLAGS == bindings::MOVE_PAGES2_SYNC_NO_COPY;
        let populate = mode & bindings::MOVE_PAGES2_POPULATE != 0;
        let exchange = mode & bindings::MOVE_PAGES2_EXCHANGE != 0;
        let mut batch = match args.batch as u32 {
            0 => bindings::MOVE_PAGES2_BATCH_DEFAULT,
            batch => batch.min(bindings::MOVE_PAGES2_BATCH_MAX),
        } as usize;
        // Another process keeps its contents and its holes, and waits no longer than for
        // `move_pages(2)`.
        if space.is_foreign() {
            if discard || populate {
                return Err(EINVAL);
            }
            batch = batch.min(bindings::MOVE_PAGES2_BATCH_DEFAULT as usize);
        }
        if exchange {
            task.evict_nothing();
        }
        let ranges = mode & bindings::MOVE_PAGES2_RANGES != 0 && args.nodes != 0;
        let long_round = long_round(batch, exchange);
        Ok(Self {
            space,
            method: Method {
                wait,
                batch,
                live: mode & bindings::MOVE_PAGES2_LIVE != 0,
                // What was populated must not turn into the zero page again.
                keep_zeroes: populate,
            },
            rights: Rights::of(task, space, mode & bindings::MOVE_PAGES2_SHARED != 0),
            discard,
            populate,
            exchange,
            ranges,
            round_len: long_round.min(args.count),
            long_round,
        })
    }

    /// Sizes the rounds for ranges that make at most so many `entries`. A round that is full, or
    /// has reached the `limit`, may still take the rest of a page table.
    #[inline]
    pub(crate) fn fit_ranges(&mut self, entries: usize, limit: usize) {
        let full = self.long_round.min(limit);
        self.round_len = full.saturating_add(TABLE_PAGES).min(entries.max(1));
    }

    /// Returns whether the mode lets the call wait for a folio.
    #[inline]
    pub(crate) fn may_wait(&self) -> bool {
        self.method.wait != Wait::Never
    }

    /// Returns whether the call maps a page again that has gone with a shared page table.
    #[inline]
    pub(crate) fn remaps(&self) -> bool {
        self.rights != Rights::None
    }
}

/// A round is whole batches, so that a plain run of pages leaves no short one.
#[inline]
fn long_round(batch: usize, exchange: bool) -> usize {
    let least = if exchange {
        MIN_EXCHANGE_ROUND
    } else {
        MIN_ROUND
    };
    least
        .checked_next_multiple_of(batch)
        .unwrap_or(least)
        .max(batch.saturating_mul(2))
}
