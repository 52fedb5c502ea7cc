// SPDX-License-Identifier: MIT OR Apache-2.0
//! Counts what the calls of one worker do.

use std::time::Duration;
use std::{io, slice};

use anyhow::{Context, Result};
use move_pages2_numa::{timed, Call};

/// No call writes this status, so it shows the entries that `move_pages` never reached.
const UNWRITTEN: i32 = i32::MIN;

/// One worker's way to the kernel.
pub struct Mover {
    call: Call,
    status: Vec<i32>,
    pub calls: u64,
    pub entries: u64,
    pub in_place: u64,
    pub time: Duration,
}

impl Mover {
    pub fn new(call: Call) -> Self {
        Self {
            call,
            status: Vec::new(),
            calls: 0,
            entries: 0,
            in_place: 0,
            time: Duration::ZERO,
        }
    }

    /// Sends each page to its node in exactly one call, and returns the statuses.
    pub fn send<T>(&mut self, pages: &[*const T], nodes: &[i32]) -> Result<&[i32]> {
        // SAFETY: All pointers to sized types have one layout.
        let pages = unsafe { slice::from_raw_parts(pages.as_ptr().cast(), pages.len()) };
        self.status.clear();
        self.status.resize(pages.len(), UNWRITTEN);
        let (result, time) = timed(|| self.call.make(pages, nodes, &mut self.status));
        self.time += time;

        // A full node ends move_pages with ENOMEM. That is an outcome to measure.
        match result {
            Err(error) if error.kind() != io::ErrorKind::OutOfMemory => {
                return Err(error).context("the call to move pages failed")
            }
            _ => {}
        }
        self.calls += 1;
        self.entries += pages.len() as u64;
        self.in_place += self
            .status
            .iter()
            .zip(nodes)
            .filter(|(s, n)| s == n)
            .count() as u64;
        Ok(&self.status)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    #[ignore = "needs move_pages2 and two nodes"]
    fn only_written_statuses_count_as_in_place() {
        use move_pages2_numa::{Mapping, PageKind, PAGE_SIZE};

        let memory = Mapping::on_node(2 * PAGE_SIZE, PageKind::Small, 1).unwrap();
        let pages: Vec<_> = memory
            .pages()
            .iter()
            .map(|page| page.cast_const())
            .collect();
        // move_pages gives up at the first entry, and the second one's target is 0.
        let mut old = Mover::new(Call::MovePages);
        assert!(old.send(&pages, &[1000, 0]).is_err());
        assert_eq!((&old.status[..], old.in_place), (&[UNWRITTEN; 2][..], 0));

        let mut new = Mover::new(Call::MovePages2 {
            mode: 2,
            batch: 512,
        });
        assert_eq!(new.send(&pages, &[1000, 0]).unwrap(), [-libc::ENODEV, 0]);
        assert_eq!((new.calls, new.entries, new.in_place), (1, 2, 1));
    }
}
