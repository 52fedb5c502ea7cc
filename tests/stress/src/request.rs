//! Makes a request with random flags, as arrays or as ranges.

use crate::ranges::{self, Caller};
use crate::tally::Event;
use fastrand::Rng;
use libc::{EACCES, EBUSY, EFAULT, ENOENT, ENOMEM, EXDEV};
use move_pages2_test_support::call;
use move_pages2_test_support::ranged::{self, Range};

/// Up to beyond the largest, with small sizes as likely as large ones. Only short requests get
/// the smallest: on a busy host, each shootdown can cost a guest a whole time slice.
pub fn random_batch(rng: &mut Rng, entries: usize) -> i32 {
    const MOST_BATCHES: usize = 16;
    let (least, bits) = (entries.div_ceil(MOST_BATCHES) as i32, rng.u32(..=17));
    match rng.u8(..16) {
        0 => 0,
        _ => least + rng.i32(0..1 << bits),
    }
}

/// Each flag, its count, and one in how many calls has it.
pub const FLAGS: [(i32, Event, u8); 4] = [
    (call::LIVE, Event::Live, 2),
    (call::SHARED, Event::Shared, 8),
    (call::POPULATE, Event::Populate, 8),
    (call::EXCHANGE, Event::Exchange, 4),
];

pub fn with_flags(rng: &mut Rng, mode: i32) -> i32 {
    let flags = FLAGS.iter().filter(|flag| rng.u8(..flag.2) == 0);
    let mode = flags.fold(mode, |mode, flag| mode | flag.0);
    match mode & call::EXCHANGE {
        0 => mode,
        _ => mode & !call::POPULATE,
    }
}

/// What a request did.
pub struct Sent {
    /// With its flags.
    pub mode: i32,
    pub nodes: Vec<i32>,
    pub status: Vec<i32>,
    /// With their outputs, if it took that form.
    pub ranges: Vec<Range>,
}

fn checked_call(pages: &[usize], nodes: &[i32], mode: i32, batch: i32) -> Vec<i32> {
    let call::Outcome { returned, status } = call::move_pages2(pages, nodes, mode, batch);
    let failed = status.iter().filter(|&&status| status < 0).count();
    assert_eq!(
        returned,
        Ok(failed),
        "wrong return value in mode {mode}, batch {batch}"
    );
    let several_targets = nodes.iter().any(|&node| node != nodes[0]);
    for (&status, &node) in status.iter().zip(nodes) {
        let possible = status == node
            || [EACCES, EBUSY, EFAULT, ENOENT, ENOMEM].contains(&-status)
            || (status == -EXDEV && several_targets);
        assert!(
            possible,
            "status {status} for node {node} in mode {mode}, batch {batch}"
        );
    }
    status
}

impl Caller<'_> {
    /// Checks all that holds however the request races. One in four of the caller's own takes the
    /// form of ranges.
    pub fn send_exactly(
        &self,
        rng: &mut Rng,
        (mode, batch): (i32, i32),
        pages: &[usize],
        nodes: Vec<i32>,
    ) -> Sent {
        let mut ranges = Vec::new();
        let status = if self.outsider.is_some() || rng.u8(..4) == 0 {
            ranges = ranged::covering(pages, &nodes);
            self.finish(rng, &mut ranges, mode, batch);
            ranges::statuses(&ranges, pages)
        } else {
            checked_call(pages, &nodes, mode, batch)
        };
        Sent {
            mode,
            nodes,
            status,
            ranges,
        }
    }

    /// The same with any further flags, and any batch.
    pub fn send(&self, rng: &mut Rng, mode: i32, pages: &[usize], nodes: Vec<i32>) -> Sent {
        let barred = self.outsider.map_or(0, |_| call::POPULATE);
        // A short run makes few calls with ranges, so their flags can't be left to chance.
        let mode = with_flags(rng, mode | self.unseen_flags()) & !barred;
        let terms = (mode, random_batch(rng, pages.len()));
        self.send_exactly(rng, terms, pages, nodes)
    }
}
