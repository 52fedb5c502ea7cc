// SPDX-License-Identifier: GPL-2.0

//! `move_pages2(2)`: moves pages between nodes, and reports on each.
//!
//! An *entry* is one address and the node that its page is to go to, its *target*. A request can be
//! of any length, so it is handled in *rounds* of a few thousand entries. Each takes these steps:
//!
//! ```text
//! source --> scan --> queue --> migrate --> verify --> recheck --> source
//!             ^                               |
//!             '---------- try again ----------'
//! ```
//!
//! | module | its part |
//! | --- | --- |
//! | [`source`] | supplies the entries of a [`round`], and takes their statuses |
//! | [`scan`] | looks each entry up, and answers or queues it |
//! | [`queue`] | collects the folios for each target, and migrates them a batch at a time |
//! | [`verify`] | finds out where a page is, if its migration doesn't tell |
//! | [`recheck`] | looks at each failure once more before it is reported |
//! | [`pipeline`] | calls those in turn |
//! | [`exchange`] | reorders a round, so that pages can trade places between full nodes |
//!
//! The rules about locks and waits are in [`kernel::pagemove`], whose types enforce them.

#![deny(unsafe_code)]
#![deny(
    clippy::arithmetic_side_effects,
    clippy::expect_used,
    clippy::indexing_slicing,
    clippy::panic,
    clippy::unreachable,
    clippy::unwrap_used
)]

mod discard;
mod errors;
mod exchange;
mod hash;
mod large;
mod order;
mod pipeline;
mod populate;
mod queue;
mod recheck;
mod repeats;
mod request;
mod rights;
mod round;
mod scan;
mod source;
mod state;
mod verify;
mod wait_policy;
mod window;

use core::mem::MaybeUninit;
use errors::BUG;
use kernel::{
    bindings::{move_pages2_args, move_pages2_tally as Tally},
    error::Result,
    pagemove::{AddressSpace, Arena, Task, WaitPermit},
};
use request::Request;
use round::Round;
use source::{Arrays, Held, Ranges};

/// The working memory that lies on the stack, in words. It is enough for a handful of entries.
const STACK_WORDS: usize = 160;

// The prototypes of these two are in `include/linux/move_pages2.h`.

/// Checks the mode, the batch size and the count for `entry.c`. Returns 0 or a negative errno.
#[allow(unsafe_code)] // The lint counts `no_mangle`.
#[no_mangle]
pub extern "C" fn move_pages2_check(args: &move_pages2_args) -> i32 {
    request::check(args).map_or_else(|error| error.to_errno(), |_| 0)
}

/// Runs one system call for `entry.c`. Returns 0 or a negative errno.
#[allow(unsafe_code)] // The lint counts `no_mangle`.
#[no_mangle]
pub extern "C" fn move_pages2_run(
    task: &mut Task,
    space: &AddressSpace,
    args: &move_pages2_args,
    tally: &mut Tally,
) -> i32 {
    match run(task, space, args, tally) {
        Ok(()) => 0,
        Err(error) => error.to_errno(),
    }
}

#[inline]
fn run(
    task: &mut Task,
    space: &AddressSpace,
    args: &move_pages2_args,
    tally: &mut Tally,
) -> Result {
    let request = &mut Request::new(task, space, args)?;
    tally.batch = request.method.batch;
    if args.count == 0 {
        return Ok(());
    }
    let permit = &mut task.take_permit().ok_or(BUG)?;
    let mut buffer = [MaybeUninit::uninit(); STACK_WORDS];
    let arena = &mut Arena::new(&mut buffer);
    if request.ranges {
        return run_ranges(arena, task, permit, request, args, tally);
    }
    let round = &mut Round::new(arena, task, request.round_len)?;
    let arrays = &mut Arrays::new(request, args);
    match args.nodes {
        0 => arrays.query(task, permit, round),
        _ => pipeline::run(arena, task, permit, request, arrays, round, tally),
    }
}

#[inline(never)] // A call with arrays should not pay for its frame.
fn run_ranges<'a>(
    arena: &mut Arena<'a>,
    task: &mut Task,
    permit: &'a mut WaitPermit,
    request: &'a mut Request<'_>,
    args: &move_pages2_args,
    tally: &mut Tally,
) -> Result {
    let held = Held::new(arena, task, permit, request.space, args, request.long_round)?;
    request.fit_ranges(held.most_entries(), args.limit);
    let round = &mut Round::new(arena, task, request.round_len)?;
    let ranges = &mut Ranges::new(arena, task, request, args, held)?;
    pipeline::run(arena, task, permit, request, ranges, round, tally)
}
