// SPDX-License-Identifier: GPL-2.0

//! `move_pages2(2)`: moves pages between nodes, and reports on each.
//!
//! A request is handled in rounds. A round reads a bounded number of entries ([`round`]), looks
//! them up and queues their folios by target ([`scan`]), migrates each queue when it holds a batch
//! ([`flush`]), and writes the statuses. [`mover`] has that loop, and [`straight`] a short cut for
//! the commonest rounds.
//!
//! Two rules keep the statuses true. No move undoes an entry that has the last word on its page
//! ([`survey`]), and no failure is reported without a last look at the page tables ([`recheck`]).
//!
//! User memory is touched only between rounds, when nothing is locked or isolated, because such an
//! access can stall for as long as the caller likes.
//!
//! The lock order is in [`kernel::pagemove`].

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
mod divide;
mod flush;
mod gather;
mod grain;
mod index;
mod mover;
mod order;
mod outcome;
mod patience;
mod populate;
mod queue;
mod recent;
mod recheck;
mod request;
mod rights;
mod round;
mod scan;
mod straight;
mod survey;

use core::mem::MaybeUninit;
use kernel::{
    bindings::{move_pages2_args, move_pages2_tally as Tally},
    error::Result,
    pagemove::{Arena, Caller, Direct, Wait},
};
use mover::Mover;
use populate::populate;
use recheck::{recheck, Unmoved};
use request::Request;
use round::{if_memory, Round};
use straight::Straight;

/// The working memory that lies on the stack, in words. It is enough for a handful of entries.
const STACK_WORDS: usize = 96;

/// Runs one system call for `entry.c`. Returns 0 or a negative errno.
///
/// The prototype is in `include/linux/move_pages2.h`.
#[allow(unsafe_code)] // The lint counts `no_mangle`.
#[no_mangle]
pub extern "C" fn move_pages2_run(
    caller: &mut Caller,
    args: &move_pages2_args,
    tally: &mut Tally,
) -> i32 {
    match Request::new(caller, args).and_then(|request| run(caller, &request, tally)) {
        Ok(()) => 0,
        Err(error) => error.to_errno(),
    }
}

fn run(caller: &mut Caller, request: &Request, tally: &mut Tally) -> Result {
    tally.batch = request.batch;
    if request.count == 0 {
        return Ok(());
    }
    let mut buffer = [MaybeUninit::uninit(); STACK_WORDS];
    let mut arena = Arena::new(&mut buffer);
    let mut round = Round::new(&mut arena, caller, request)?;
    if request.nodes.is_none() {
        while round.read_next(caller)? {
            round.locate(caller)?;
            round.write_statuses(caller)?;
        }
        return Ok(());
    }

    let mut direct = Direct::new(&mut arena, caller, request.batch.min(request.count))?;
    let mut straight = Straight::new(&mut arena, caller, request)?;
    let mut mover = None;
    while round.read_next(caller)? {
        let populated = match request.populate {
            true => populate(caller, &mut round, request.wait != Wait::Never)?,
            false => 0,
        };
        let progress = straight.place(caller, &mut round, &mut direct)?;
        if progress.next < round.len()
            && mover.is_none()
            && if_memory(Mover::start(&mut mover, &mut arena, caller, request))?.is_none()
        {
            straight::give_up(&mut round, &mut direct)?;
        }
        let Unmoved { failed, in_place } = match &mut mover {
            Some(mover) => {
                let unmoved = mover.place(caller, &mut round, &mut direct, progress)?;
                tally.live = mover.moved_live();
                unmoved
            }
            None => recheck(caller, &mut round, progress.in_place)?,
        };
        round.write_statuses(caller)?;

        let placed = (round.len() as usize).saturating_sub(failed);
        if let (Some(mover), 1..) = (&mut mover, placed) {
            mover.remember(&mut round);
        }
        let moved = placed.saturating_sub(in_place);
        tally.failed = tally.failed.saturating_add(failed);
        tally.moved = tally.moved.saturating_add(moved);
        tally.in_place = tally.in_place.saturating_add(in_place);
        tally.populated = tally.populated.saturating_add(populated);
    }
    Ok(())
}
