// SPDX-License-Identifier: MIT OR Apache-2.0
//! The calls with which each placer carries out a plan.

use std::io::ErrorKind::OutOfMemory;

use anyhow::{ensure, Context, Result};
use libc::c_void;
use move_pages2::{Mode, Mover};
use move_pages2_numa::{census, Call};

use crate::placement::Pair;
use crate::results::Placer;
use crate::settings::Settings;

/// How often [`settle`] asks, as a page may be busy.
const TRIES: usize = 4;

/// Moves what it can. Only the kernel is asked afterwards where the pages are.
pub fn place(
    placer: Placer,
    promote: &[*mut c_void],
    demote: &[*mut c_void],
    Pair { fast, slow }: Pair,
    settings: &Settings,
) -> Result<()> {
    match placer {
        Placer::None => Ok(()),
        Placer::MovePages => send(demote, slow).and_then(|()| send(promote, fast)),
        Placer::Exchange => {
            let mover = Mover::new()
                .mode(Mode::ALL[settings.mode as usize])
                .batch(settings.batch as u32);
            let [promote, demote] =
                [promote, demote].map(|list| Vec::from_iter(list.iter().map(|page| page.addr())));
            let outcome = mover.exchange(&promote, fast, &demote, slow);
            outcome.map(drop).context("move_pages2 failed")
        }
    }
}

/// Puts every page on a node that has room for them.
pub fn settle(pages: &[*mut c_void], node: u32) -> Result<()> {
    let mut arrived = 0;
    for _ in 0..TRIES {
        send(pages, node)?;
        arrived = census(pages)?.get(&(node as i32)).copied().unwrap_or(0);
        if arrived == pages.len() as u64 {
            break;
        }
    }
    ensure!(
        arrived == pages.len() as u64,
        "node {node} took {arrived} of {} pages; lower --tier-pages",
        pages.len()
    );
    Ok(())
}

/// One call of `move_pages`. It goes in order, and stops at the first page that finds no room.
fn send(pages: &[*mut c_void], node: u32) -> Result<()> {
    let (nodes, mut status) = (vec![node as i32; pages.len()], vec![0; pages.len()]);
    match Call::MovePages.make(pages, &nodes, &mut status) {
        Err(error) if error.kind() != OutOfMemory => Err(error).context("move_pages failed"),
        _ => Ok(()),
    }
}
