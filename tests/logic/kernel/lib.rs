// SPDX-License-Identifier: GPL-2.0

//! A stand-in for the `kernel` crate, with only what the modules under test import.
//!
//! It has no pages, locks or other tasks. So the tests on it add to those in a booted kernel, and
//! don't replace them. What the real crate lacks is marked "For tests".

#![forbid(unsafe_code)]

mod batch;
mod memory;

pub mod error {
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct Error(i32);

    pub type Result<T = (), E = Error> = core::result::Result<T, E>;

    impl Error {
        pub fn to_errno(self) -> i32 {
            -self.0
        }
    }

    pub mod code {
        use super::Error;

        pub const EINTR: Error = Error(4);
        pub const EAGAIN: Error = Error(11);
        pub const ENOMEM: Error = Error(12);
        pub const EBUSY: Error = Error(16);
        pub const EXDEV: Error = Error(18);
        pub const ERANGE: Error = Error(34);
    }
}

pub mod pagemove {
    pub use crate::{batch::*, memory::*};

    pub const PAGE_SIZE: usize = 4096;
    pub const TABLE_PAGES: usize = 512;

    pub fn table_of(addr: usize) -> usize {
        addr / (TABLE_PAGES * PAGE_SIZE)
    }

    /// For tests, any number makes one.
    #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
    pub struct Node(pub i32);

    impl Node {
        pub fn possible() -> usize {
            4
        }

        pub fn id(self) -> i32 {
            self.0
        }
    }

    /// For tests, any numbers make one.
    #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
    pub struct Room {
        pub node: Node,
        pub order: u32,
        pub hugetlb: bool,
    }

    impl Room {
        pub fn on(self, node: Node) -> Self {
            Self { node, ..self }
        }

        pub fn order(self) -> u32 {
            self.order
        }

        pub fn outlasts_a_move(self) -> bool {
            true
        }
    }

    /// Its fields are for tests.
    #[derive(Default)]
    pub struct Task {
        /// How many allocations were asked for.
        pub allocations: usize,
        /// The numbers of those that fail, counted from 0.
        pub failing: core::ops::Range<usize>,
        /// What [`Task::random`] returns.
        pub seed: usize,
        /// A fatal signal is pending.
        pub killed: bool,
        pub defers_signals: bool,
    }

    impl Task {
        pub fn random(&self) -> usize {
            self.seed
        }

        pub fn resched(&mut self) {}

        pub fn must_end(&mut self) -> bool {
            self.killed
        }

        pub fn defer_signals(&mut self, defer: bool) {
            self.defers_signals = defer;
        }

        pub fn checkpoint(&mut self) -> crate::error::Result {
            match self.killed && !self.defers_signals {
                true => Err(crate::error::code::EINTR),
                false => Ok(()),
            }
        }

        /// For tests: lets `n` more allocations succeed, and fails the one after them.
        pub fn fail_allocation(&mut self, n: usize) {
            self.failing = self.allocations + n..self.allocations + n + 1;
        }
    }
}
