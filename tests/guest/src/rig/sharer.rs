// SPDX-License-Identifier: MIT OR Apache-2.0
//! Another process that maps a test's pages.

use os_pipe::{pipe, PipeWriter};
use std::io::{Read, Write};

use support::process::Child;

use super::region::Region;

/// Dropping it kills the process.
pub struct Sharer {
    child: Child,
    go_on: PipeWriter,
}

impl Sharer {
    /// Forks a process that runs `first`, waits for [`Sharer::finish`], and then runs `last`.
    pub fn start(first: impl FnOnce(), last: impl FnOnce()) -> Self {
        let ((mut is_ready, mut ready), (mut wait, go_on)) = (pipe().unwrap(), pipe().unwrap());
        let child = Child::fork(move || {
            first();
            ready.write_all(&[0]).unwrap();
            wait.read_exact(&mut [0]).unwrap();
            last();
        });
        is_ready.read_exact(&mut [0]).unwrap();
        Self { child, go_on }
    }

    /// One that reads every page of the filled `region`, and checks them at its end.
    pub fn of(region: &Region) -> Self {
        Self::start(|| region.touch(), || region.assert_intact())
    }

    pub fn pid(&self) -> libc::pid_t {
        self.child.pid()
    }

    /// Has it run `last`, and doesn't wait for that.
    pub fn let_go(&self) {
        (&self.go_on).write_all(&[0]).unwrap();
    }

    pub fn finish(self) {
        self.let_go();
        self.child.join();
    }
}
