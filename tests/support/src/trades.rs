// SPDX-License-Identifier: MIT OR Apache-2.0
//! What the calls of all processes reuse and borrow under `EXCHANGE`, by the call's tracepoint.

use std::fs::File;
use std::io::{ErrorKind, Read};
use std::os::unix::fs::OpenOptionsExt;

use crate::knob::{self, Knob};

const TRACEFS: &str = "/sys/kernel/tracing";

/// Records the calls that trade, until it is dropped.
pub struct Trades {
    pipe: File,
    /// It may end in the middle of a line.
    unread: String,
    _enabled: Knob,
}

impl Trades {
    /// Starts with an empty record.
    pub fn watch() -> Self {
        let event = format!("{TRACEFS}/events/move_pages2/move_pages2");
        knob::write(format!("{TRACEFS}/buffer_size_kb"), 256);
        knob::write(format!("{TRACEFS}/trace"), "");
        knob::write(format!("{event}/filter"), "reused > 0 || borrowed > 0");
        let pipe = File::options()
            .read(true)
            .custom_flags(libc::O_NONBLOCK)
            .open(format!("{TRACEFS}/trace_pipe"));
        Self {
            pipe: pipe.expect("the trace"),
            unread: String::new(),
            _enabled: Knob::set(format!("{event}/enable"), 1),
        }
    }

    /// The base pages that moved into a vacated frame since the last look, and those that waited on
    /// a third node. The kernel keeps only the last thousand calls or so.
    pub fn take(&mut self) -> [usize; 2] {
        if let Err(error) = self.pipe.read_to_string(&mut self.unread) {
            assert_eq!(error.kind(), ErrorKind::WouldBlock, "the trace: {error}");
        }
        let end = self.unread.rfind('\n').map_or(0, |at| at + 1);
        let lines = String::from_iter(self.unread.drain(..end));
        ["reused=", "borrowed="].map(|name| {
            let counts = lines.split(' ').filter_map(|word| word.strip_prefix(name));
            counts
                .map(|count| count.parse::<usize>().expect("a number"))
                .sum()
        })
    }
}
