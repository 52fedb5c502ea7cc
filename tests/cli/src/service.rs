//! A test's hold on a process that plays a service, and on its memory.

use crate::MIB;
use move_pages2_numa::PageKind;
use move_pages2_test_support::{succeed, PAGE};
use std::io::{BufRead, BufReader, Write};
use std::process::{Child, ChildStdout, Command, Stdio};
use std::{env, fmt, ptr};

/// Dropping it kills it. It prints as its pid.
pub struct Service {
    pub child: Child,
    answers: BufReader<ChildStdout>,
}

/// It prints as `/proc/PID/maps` has it.
#[derive(Clone, Copy)]
pub struct Region {
    pid: u32,
    pub start: u64,
    pub bytes: u64,
}

impl Service {
    pub fn start() -> Self {
        let mut command = Command::new(env::current_exe().unwrap());
        let command = command.arg("hold").stdin(Stdio::piped());
        let mut child = command.stdout(Stdio::piped()).spawn().unwrap();
        let answers = BufReader::new(child.stdout.take().unwrap());
        let mut service = Self { child, answers };
        service.order("ping");
        service
    }

    /// One that holds so many MiB of base pages on node 1.
    pub fn with(mib: u64) -> (Self, Region) {
        let mut service = Self::start();
        let region = service.map(PageKind::Small, mib, 1);
        (service, region)
    }

    /// See `holder.rs`.
    #[track_caller]
    pub fn order(&mut self, order: &str) -> u64 {
        let orders = self.child.stdin.as_mut().unwrap();
        orders.write_all(format!("{order}\n").as_bytes()).unwrap();
        let mut answer = String::new();
        self.answers.read_line(&mut answer).unwrap();
        answer.trim().parse().expect(order)
    }

    pub fn map(&mut self, kind: PageKind, mib: u64, node: u32) -> Region {
        self.region(&format!("{kind:?} {} {node}", mib * MIB), mib * MIB)
    }

    /// The memory at the address that answers `order`.
    pub fn region(&mut self, order: &str, bytes: u64) -> Region {
        let (pid, start) = (self.child.id(), self.order(order));
        Region { pid, start, bytes }
    }

    #[track_caller]
    pub fn assert_intact(&mut self) {
        assert_eq!(self.order("damaged"), 0, "damaged pages");
    }
}

impl Drop for Service {
    fn drop(&mut self) {
        let _ = (self.child.kill(), self.child.wait());
    }
}

impl fmt::Display for Service {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.child.id().fmt(f)
    }
}

impl Region {
    pub fn part(self, offset: u64, bytes: u64) -> Self {
        let start = self.start + offset;
        Self {
            start,
            bytes,
            ..self
        }
    }

    /// The bytes that are on `node` now.
    pub fn on(self, node: i32) -> u64 {
        let pages = Vec::from_iter((self.start..self.start + self.bytes).step_by(PAGE));
        let (mut status, none) = (vec![-1; pages.len()], ptr::null::<i32>());
        let (pid, count) = (self.pid as usize, pages.len());
        // SAFETY: `status` has room for every page.
        succeed("move_pages", unsafe {
            let status = status.as_mut_ptr();
            libc::syscall(
                libc::SYS_move_pages,
                pid,
                count,
                pages.as_ptr(),
                none,
                status,
                0usize,
            )
        });
        (status.iter().filter(|&&found| found == node).count() * PAGE) as u64
    }

    #[track_caller]
    pub fn assert_on(self, node: i32) {
        assert_eq!(self.on(node), self.bytes, "bytes of {self} on node {node}");
    }

    /// As an order takes it.
    pub fn numbers(self) -> String {
        format!("{} {}", self.start, self.bytes)
    }
}

impl fmt::Display for Region {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:08x}-{:08x}", self.start, self.start + self.bytes)
    }
}
