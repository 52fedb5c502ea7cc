// SPDX-License-Identifier: GPL-2.0

//! The checked arguments that hold for all entries of a call.

use crate::rights::Rights;
use kernel::{
    bindings,
    error::{
        code::{E2BIG, EINVAL},
        Result,
    },
    pagemove::{AddressSpace, Method, Task, Wait},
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
    | bindings::MOVE_PAGES2_EXCHANGE;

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
    /// The most entries in a round.
    pub(crate) round_len: usize,
}

impl<'a> Request<'a> {
    #[inline]
    pub(crate) fn new(
        task: &mut Task,
        space: &'a AddressSpace,
        args: &bindings::move_pages2_args,
    ) -> Result<Self> {
        let mode = args.mode as u32;
        let (wait, discard) = match mode & !FLAGS {
            bindings::MOVE_PAGES2_ASYNC => (Wait::Never, false),
            bindings::MOVE_PAGES2_SYNC_LIGHT => (Wait::Locks, false),
            bindings::MOVE_PAGES2_SYNC => (Wait::LocksAndWriteback, false),
            bindings::MOVE_PAGES2_SYNC_NO_COPY => (Wait::LocksAndWriteback, true),
            _ => return Err(EINVAL),
        };
        let batch = match u32::try_from(args.batch).map_err(|_| EINVAL)? {
            0 => bindings::MOVE_PAGES2_BATCH_DEFAULT,
            batch => batch.min(bindings::MOVE_PAGES2_BATCH_MAX),
        } as usize;
        let populate = mode & bindings::MOVE_PAGES2_POPULATE != 0;
        let exchange = mode & bindings::MOVE_PAGES2_EXCHANGE != 0;
        if exchange && populate {
            return Err(EINVAL);
        }
        if i32::try_from(args.count).is_err() {
            return Err(E2BIG);
        }
        if exchange {
            task.evict_nothing();
        }
        Ok(Self {
            space,
            method: Method {
                wait,
                batch,
                live: mode & bindings::MOVE_PAGES2_LIVE != 0,
                // What was populated must not turn into the zero page again.
                keep_zeroes: populate,
            },
            rights: Rights::of(task, mode & bindings::MOVE_PAGES2_SHARED != 0),
            discard,
            populate,
            exchange,
            round_len: round_len(batch, args.count, exchange),
        })
    }

    /// Returns whether the mode lets the call wait for a folio.
    #[inline]
    pub(crate) fn may_wait(&self) -> bool {
        self.method.wait != Wait::Never
    }
}

/// A round is whole batches, so that a plain run of pages leaves no short one.
fn round_len(batch: usize, count: usize, exchange: bool) -> usize {
    let least = if exchange {
        MIN_EXCHANGE_ROUND
    } else {
        MIN_ROUND
    };
    if count <= least {
        return count;
    }
    least
        .checked_next_multiple_of(batch)
        .unwrap_or(least)
        .max(batch.saturating_mul(2))
        .min(count)
}
