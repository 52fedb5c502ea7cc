// SPDX-License-Identifier: GPL-2.0

//! The checked arguments of one call.

use crate::rights::Rights;
use kernel::{
    bindings,
    error::{
        code::{E2BIG, EINVAL},
        Result,
    },
    pagemove::{Caller, UserArray, Wait},
};

/// A round has at least this many entries, and at least two batches. Each queue is flushed at the
/// end of a round however short it is, so rounds should be long; working memory grows with them.
const MIN_ROUND: usize = 4096;

const FLAGS: u32 =
    bindings::MOVE_PAGES2_SHARED | bindings::MOVE_PAGES2_POPULATE | bindings::MOVE_PAGES2_LIVE;

pub(crate) struct Request {
    pub(crate) count: usize,
    pub(crate) pages: UserArray<usize>,
    /// `None` asks where the pages are.
    pub(crate) nodes: Option<UserArray<i32>>,
    pub(crate) status: UserArray<i32>,
    pub(crate) wait: Wait,
    /// The caller no longer needs the pages' contents.
    pub(crate) discard: bool,
    pub(crate) rights: Rights,
    /// Absent pages are to be faulted in.
    pub(crate) populate: bool,
    /// Pages are to stay readable while they are copied, where they can.
    pub(crate) live: bool,
    /// The most base pages under one TLB shootdown; at least 1.
    pub(crate) batch: usize,
    /// The most entries in a round.
    pub(crate) round_len: usize,
}

impl Request {
    pub(crate) fn new(caller: &mut Caller, args: &bindings::move_pages2_args) -> Result<Self> {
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
        };
        if i32::try_from(args.count).is_err() {
            return Err(E2BIG);
        }
        Ok(Self {
            count: args.count,
            pages: UserArray::new(args.pages),
            nodes: (args.nodes != 0).then(|| UserArray::new(args.nodes)),
            status: UserArray::new(args.status),
            wait,
            discard,
            rights: Rights::of(caller, mode & bindings::MOVE_PAGES2_SHARED != 0),
            populate: mode & bindings::MOVE_PAGES2_POPULATE != 0,
            live: mode & bindings::MOVE_PAGES2_LIVE != 0,
            batch: batch as usize,
            round_len: round_len(batch as usize, args.count),
        })
    }
}

/// A round is whole batches, so that a plain run of pages leaves no short one.
fn round_len(batch: usize, count: usize) -> usize {
    if count <= MIN_ROUND {
        return count;
    }
    MIN_ROUND
        .checked_next_multiple_of(batch)
        .unwrap_or(MIN_ROUND)
        .max(batch.saturating_mul(2))
        .min(count)
}
