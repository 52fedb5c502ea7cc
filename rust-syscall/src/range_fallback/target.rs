//! The process, as `/proc` and `move_pages(2)` know it: by numbers, which may come to mean another.
//!
//! An open file of `/proc/PID` stays with its task, and `maps` with its address space. So those
//! tell, before and after each move, whether the number still means the same program.

use crate::fallback::NOWHERE;
use crate::process::{self, Process};
use crate::{raw, stock, Flags, Status};
use libc::{c_int, pid_t, EACCES, EINVAL, ENODEV, EPERM, ESRCH};
use std::os::{fd::BorrowedFd, unix::fs::FileExt};
use std::{fs, fs::File, io};

/// Flags of a task, as its `stat` shows them.
const PF_EXITING: u64 = 0x4;
const PF_FORKNOEXEC: u64 = 0x40;

pub(super) struct Target {
    /// For `move_pages`: 0 is the caller.
    pid: pid_t,
    /// The flag for `move_pages`.
    reach: c_int,
    pub(super) populates: bool,
    pub(super) page_size: u64,
    directory: String,
    /// Only another process needs one.
    watch: Option<Watch>,
}

struct Watch {
    stat: File,
    maps: File,
    /// An address space outlives the `exec` of a child of `vfork`, but this flag does not.
    forked: bool,
}

impl Target {
    /// Makes the checks of the call.
    pub(super) fn open(process: &Process, flags: Flags) -> io::Result<Self> {
        let mut target = Self {
            pid: 0,
            reach: raw::reach(flags),
            populates: flags.contains(Flags::POPULATE),
            page_size: stock::page_size() as u64,
            directory: "/proc/thread-self".into(),
            watch: None,
        };
        if let Err(error) = fs::metadata(&target.directory) {
            let message = format!("moving ranges without move_pages2 takes /proc: {error}");
            return Err(io::Error::new(io::ErrorKind::Unsupported, message));
        }
        if let Some(pidfd) = process.pidfd() {
            let pids = process::pids(pidfd)?;
            let Some(pid) = local_pid(&pids)? else {
                return Err(process::pids(pidfd).err().unwrap_or(errno(EPERM)));
            };
            if pid != std::process::id() {
                target.pid = pid as pid_t;
                target.directory = format!("/proc/{0}/task/{0}", pids[0]);
                target.watch = Some(target.watch(pidfd)?);
            }
        }
        target.locate(&[])?;
        Ok(target)
    }

    fn watch(&self, pidfd: BorrowedFd<'_>) -> io::Result<Watch> {
        if self.populates {
            return Err(errno(EINVAL));
        }
        let (rights, stat, maps) = (self.locate(&[]), self.file("stat"), self.file("maps"));
        // If it is still there, all that was about this process.
        process::pids(pidfd)?;
        let stat = stat.map_err(|_| errno(EPERM))?;
        let flags = task_flags(&stat)?;
        rights?;
        Ok(Watch {
            stat,
            maps: maps.map_err(|error| match error.raw_os_error() {
                Some(EACCES) => errno(EPERM),
                _ => error,
            })?,
            forked: flags & PF_FORKNOEXEC != 0,
        })
    }

    pub(super) fn is_caller(&self) -> bool {
        self.pid == 0
    }

    pub(super) fn file(&self, name: &str) -> io::Result<File> {
        File::open(format!("{}/{name}", self.directory))
    }

    /// Gives `ESRCH` if the process has exited or called `exec` since it was opened.
    pub(super) fn check(&self) -> io::Result<()> {
        let Some(watch) = &self.watch else {
            return Ok(());
        };
        let forked = task_flags(&watch.stat)? & PF_FORKNOEXEC != 0;
        match forked == watch.forked && watch.maps.read_at(&mut [0], 0)? == 1 {
            true => Ok(()),
            false => Err(errno(ESRCH)),
        }
    }

    /// An error may only be the effect of the process's end.
    pub(super) fn explain(&self, error: io::Error) -> io::Error {
        self.check().err().unwrap_or(error)
    }

    pub(super) fn locate(&self, pages: &[usize]) -> io::Result<Vec<Status>> {
        let mut found = vec![Status::UNSET; pages.len()];
        stock::call(self.pid, pages, None, &mut found, self.reach)
            .map_err(|error| self.explain(error))?;
        Ok(found)
    }

    /// One `move_pages`. Returns the statuses that it wrote, and why it stopped, if it did.
    pub(super) fn attempt(
        &self,
        pages: &[usize],
        node: i32,
    ) -> io::Result<(Vec<Status>, Option<c_int>)> {
        let (nodes, mut status) = (
            vec![node as u32; pages.len()],
            vec![Status::UNSET; pages.len()],
        );
        self.check()?;
        let result = stock::call(self.pid, pages, Some(&nodes), &mut status, self.reach);
        let cause = stock::cause_of_stop(result).map_err(|error| self.explain(error))?;
        Ok((status, cause))
    }

    /// Why `node` can be no target, if that is so. It must lie in the caller's cpuset too.
    pub(super) fn fault_of(&self, node: i32) -> io::Result<Option<c_int>> {
        let mut cause = self.attempt(&[NOWHERE], node)?.1;
        if cause.is_none() && !self.is_caller() {
            let (nodes, status) = (&[node as u32][..], &mut [Status::UNSET]);
            cause =
                stock::cause_of_stop(stock::call(0, &[NOWHERE], Some(nodes), status, self.reach))?;
        }
        Ok(cause.filter(|&cause| matches!(cause, ENODEV | EACCES)))
    }
}

fn errno(number: c_int) -> io::Error {
    io::Error::from_raw_os_error(number)
}

/// Gives `ESRCH` for a task that has begun to exit.
fn task_flags(stat: &File) -> io::Result<u64> {
    let mut text = [0; 512];
    let length = stat.read_at(&mut text, 0)?;
    let text = String::from_utf8_lossy(&text[..length]);
    // The name before the bracket may hold anything.
    let fields = text.rsplit_once(')').map_or("", |(_, fields)| fields);
    match fields.split_whitespace().nth(6).map(str::parse::<u64>) {
        Some(Ok(flags)) if flags & PF_EXITING == 0 => Ok(flags),
        _ => Err(errno(ESRCH)),
    }
}

/// Which of a process's `pids` it has in the caller's namespace. That may lie below `/proc`'s.
fn local_pid(pids: &[u32]) -> io::Result<Option<u32>> {
    let status = fs::read("/proc/thread-self/status")?;
    let status = String::from_utf8_lossy(&status);
    let own = status.lines().find_map(|line| line.strip_prefix("NSpid:"));
    let depth = own.map_or(1, |own| own.split_whitespace().count());
    if depth <= 1 {
        return Ok(Some(pids[0]));
    }
    // A process in another branch of the namespaces has a number at that depth too.
    let means_it = |&pid: &u32| {
        let found = Process::open(pid).and_then(|process| process.pid());
        found.is_ok_and(|found| found == pids[0])
    };
    Ok(pids.get(depth - 1).copied().filter(means_it))
}
