//! Sends pages to one node, and gets past those that fail without trying any of them for long.
//!
//! `move_pages(2)` gathers a run of pages, and stops after a run in which any has failed. If the
//! cause is lack of room, it has not tried the rest of that run either.

use super::maps::Device;
use super::target::Target;
use crate::Status;
use libc::{EBUSY, ENOMEM};
use std::collections::HashMap;
use std::io;

/// The most that one folio can cover, but for 1 GiB pages.
const BLOCK: usize = 2 << 20;
/// One refusal may be of a large folio that can't be split. So many in a row mean a full node.
const REFUSALS: u32 = 3;

pub(super) struct Sender<'a> {
    target: &'a Target,
    /// How often in a row a node has had no room. Each size of hugetlb page has its own devices.
    refusals: HashMap<(i32, Device), u32>,
}

impl<'a> Sender<'a> {
    pub(super) fn new(target: &'a Target) -> Self {
        Self {
            target,
            refusals: HashMap::new(),
        }
    }

    /// Pages have left `node`, so it may have room again.
    pub(super) fn vacated(&mut self, node: i32) {
        self.refusals.retain(|&(full, _), _| full != node);
    }

    /// Returns a status for each page. One that names a cause may be of a page that has arrived.
    pub(super) fn send(
        &mut self,
        pages: &[usize],
        node: i32,
        device: Device,
    ) -> io::Result<Vec<Status>> {
        let mut status = vec![Status(-ENOMEM); pages.len()];
        let refusals = self.refusals.entry((node, device)).or_default();
        let mut next = 0;
        while next < pages.len() && *refusals < REFUSALS {
            let (written, cause) = self.target.attempt(&pages[next..], node)?;
            let unset = |status: &&Status| **status == Status::UNSET;
            let good = written.iter().take_while(|status| !unset(status)).count();
            status[next..next + good].copy_from_slice(&written[..good]);
            let start = next + good;
            let end = start + written[good..].iter().take_while(unset).count();
            let Some(cause) = cause.filter(|_| start < end) else {
                *refusals = 0;
                break;
            };
            let busy_too = written.get(end - next) == Some(&Status(-EBUSY));
            next = match cause {
                ENOMEM => {
                    let found = self.target.locate(&pages[start..end])?;
                    let arrived = |found: &Status| *found == Status(node);
                    let placed = found.iter().chain(&written[..good]).any(arrived);
                    *refusals = if placed { 1 } else { *refusals + 1 };
                    let stays = |found: &Status| found.node().is_ok() && !arrived(found);
                    let refused = found.iter().position(stays);
                    refused.map_or(end, |refused| block_end(pages, start + refused))
                }
                EBUSY if busy_too => folio_end(self.target, pages, end - 1, node)?,
                _ => end,
            };
            status[start..next].fill(Status(-cause));
        }
        Ok(status)
    }
}

/// The index after the pages that follow `pages[first]` in its block.
fn block_end(pages: &[usize], first: usize) -> usize {
    let together = |page: &&usize| **page / BLOCK == pages[first] / BLOCK;
    first + pages[first..].iter().take_while(together).count()
}

/// The index after the pages that need no try of their own once `pages[first]` has failed.
///
/// A call finds a folio busy if an earlier entry has taken hold of it. So a call with two entries
/// shows whether they are one huge page, which would otherwise be tried 256 times.
fn folio_end(target: &Target, pages: &[usize], first: usize, node: i32) -> io::Result<usize> {
    let end = block_end(pages, first);
    if end - first <= 2 {
        return Ok(end);
    }
    let (status, _) = target.attempt(&[pages[first], pages[end - 1]], node)?;
    match status[..] == [Status::UNSET, Status(-EBUSY)] {
        true => Ok(end),
        false => Ok(first + 2),
    }
}
