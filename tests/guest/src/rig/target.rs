// SPDX-License-Identifier: MIT OR Apache-2.0
//! Another process, whose pages a test moves.

use std::fs::File;
use std::os::fd::FromRawFd;

use support::call::{returned, Outcome, SYNC, UNWRITTEN};
use support::{knob, succeed, wait_until};

use super::audit::{assert_outputs, Audit};
use super::check::assert_all;
use super::ranges::{all, Call};
use super::region::Region;
use super::sharer::Sharer;
use super::HOME;

pub const MPOL_MF_MOVE: usize = 2;
pub const MPOL_MF_MOVE_ALL: usize = 4;

pub fn pidfd(pid: libc::pid_t) -> File {
    pidfd_with(pid, 0).expect("pidfd_open")
}

pub fn pidfd_with(pid: libc::pid_t, flags: i32) -> Result<File, i32> {
    // SAFETY: the call touches no memory.
    let fd = returned(unsafe { libc::syscall(libc::SYS_pidfd_open, pid, flags) })?;
    // SAFETY: the descriptor is new.
    Ok(unsafe { File::from_raw_fd(fd as i32) })
}

/// The stock `move_pages` on the process `pid`. Without a `node` it is a query.
pub fn move_pages_in(pid: libc::pid_t, pages: &[usize], node: Option<i32>) -> Outcome {
    let (count, from) = (pages.len(), pages.as_ptr());
    let (nodes, mut status) = (node.map(|node| vec![node; count]), vec![UNWRITTEN; count]);
    let to = nodes.as_ref().map_or(std::ptr::null(), Vec::as_ptr);
    let out = status.as_mut_ptr();
    // SAFETY: each array has `count` elements, and the call keeps the pages' contents.
    let result = unsafe {
        libc::syscall(
            libc::SYS_move_pages,
            pid,
            count,
            from,
            to,
            out,
            MPOL_MF_MOVE,
        )
    };
    let returned = returned(result);
    Outcome { returned, status }
}

/// Where the pages of the process `pid` are, or with 0 those of this one.
pub fn locations_in(pid: libc::pid_t, pages: &[usize]) -> Vec<i32> {
    let outcome = move_pages_in(pid, pages, None);
    assert_eq!(outcome.returned, Ok(0), "move_pages can't locate the pages");
    outcome.status
}

/// The name and the pages of each mapping of the process `pid`.
pub fn mappings(pid: libc::pid_t) -> Vec<(String, Vec<usize>)> {
    let parse = |line: &str| {
        let words = Vec::from_iter(line.split_whitespace());
        let (start, end) = words[0].split_once('-').unwrap();
        let [start, end] = [start, end].map(|hex| usize::from_str_radix(hex, 16).unwrap());
        let name = words.get(5).unwrap_or(&"").to_string();
        (name, (start..end).step_by(support::PAGE).collect())
    };
    knob::read(format!("/proc/{pid}/maps"))
        .lines()
        .map(parse)
        .collect()
}

/// Whether the task `pid` exists, and sleeps in the system call `number`.
pub fn sleeps_in(pid: libc::pid_t, number: libc::c_long) -> bool {
    let call = std::fs::read_to_string(format!("/proc/{pid}/syscall"));
    call.is_ok_and(|call| call.starts_with(&format!("{number} ")))
}

pub fn await_sleep(pid: libc::pid_t, number: libc::c_long) {
    wait_until("the process sleeps", || sleeps_in(pid, number));
}

/// The letter for the state of the process `pid`: `T` if it is stopped, `Z` if its leader has exited.
pub fn state(pid: libc::pid_t) -> String {
    status_field(pid, 3)
}

/// The field of `/proc/PID/stat` that has this `number` in proc(5).
pub fn status_field(pid: libc::pid_t, number: usize) -> String {
    let stat = knob::read(format!("/proc/{pid}/stat"));
    let mut fields = stat.rsplit_once(") ").unwrap().1.split(' ');
    fields.nth(number - 3).unwrap().to_owned()
}

/// Ends the calling thread, and leaves the process to a new one that does nothing.
pub fn leave_a_thread() {
    std::thread::spawn(|| loop {
        std::thread::park();
    });
    // SAFETY: the other thread borrows nothing from this one.
    succeed("exit", unsafe { libc::syscall(libc::SYS_exit, 0) });
}

/// A sleeping child with filled pages of its own on [`HOME`]. Dropping it kills it.
pub struct Target {
    pub process: Sharer,
    pub pid: libc::pid_t,
    pub pidfd: File,
    /// Where those pages lie. This process has none there.
    pub region: Region,
}

impl Target {
    pub const PAGES: usize = 8;

    /// One that runs `prepare` first, and checks its pages at its [end](Self::finish).
    pub fn start(prepare: impl FnOnce()) -> Self {
        Self::with(
            Region::untouched(Self::PAGES),
            prepare,
            Region::assert_intact,
        )
    }

    /// One that fills the untouched `region`, and runs `last` when it is let go.
    pub fn with(region: Region, prepare: impl FnOnce(), last: impl FnOnce(&Region)) -> Self {
        let first = || {
            prepare();
            region.fill();
        };
        let process = Sharer::start(first, || last(&region));
        let pid = process.pid();
        await_sleep(pid, libc::SYS_read);
        let pidfd = pidfd(pid);
        let target = Self {
            process,
            pid,
            pidfd,
            region,
        };
        target.assert_on(HOME);
        target
    }

    /// A call that sends its region to `node`.
    pub fn call(&self, node: i32) -> Call {
        Call::new([all(&self.region, node)], SYNC).of(&self.pidfd)
    }

    pub fn audit(&self) -> Audit {
        Audit::of_pages(self.pid, self.region.pages())
    }

    /// Makes that call with `flags`. Every page must move.
    #[track_caller]
    pub fn expect_arrival(&self, node: i32, flags: i32) {
        let mut call = self.call(node);
        call.mode |= flags;
        let report = self.audit().make(&call, &[]);
        assert_outputs(&call, &report, &[[self.region.count(), 0, 0]], &[0]);
    }

    #[track_caller]
    pub fn assert_on(&self, node: i32) {
        let found = locations_in(self.pid, &self.region.pages());
        assert_all("the target's pages", &found, node);
    }

    pub fn finish(self) {
        self.process.finish();
    }
}
