// SPDX-License-Identifier: GPL-2.0

//! The parts of the system call's loop that need no pages, compiled from the kernel's own sources.
//!
//! `cargo test -p move-pages2-logic` runs them on the host, against the stand-in in `kernel/`.

#[path = "../../../linux-6.8.0/mm/move_pages2/large/conflicts.rs"]
mod conflicts;
#[path = "../../../linux-6.8.0/mm/move_pages2/errors.rs"]
mod errors;
#[path = "../../../linux-6.8.0/mm/move_pages2/hash.rs"]
mod hash;
#[path = "../../../linux-6.8.0/mm/move_pages2/order.rs"]
mod order;
#[path = "../../../linux-6.8.0/mm/move_pages2/exchange/plan.rs"]
mod plan;
#[allow(dead_code)]
#[path = "../../../linux-6.8.0/mm/move_pages2/queue.rs"]
mod queue;
#[path = "../../../linux-6.8.0/mm/move_pages2/repeats.rs"]
mod repeats;
#[allow(dead_code)]
#[path = "../../../linux-6.8.0/mm/move_pages2/round.rs"]
mod round;
#[path = "../../../linux-6.8.0/mm/move_pages2/exchange/schedule.rs"]
mod schedule;
#[path = "../../../linux-6.8.0/mm/move_pages2/state.rs"]
mod state;

mod cases;
