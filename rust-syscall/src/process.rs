//! The process whose ranges move.

use crate::stock::check;
use libc::{c_long, pid_t, EBADF, EPERM, ESRCH};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};
use std::{fs, io};

/// The caller, or another process. That is held by a pidfd, so a later one with its pid is never
/// taken for it.
#[derive(Debug, Default)]
pub struct Process(Option<OwnedFd>);

impl Process {
    /// The process that makes the call.
    pub const fn caller() -> Self {
        Self(None)
    }

    /// The process that has this pid now. It takes Linux 5.3, and no rights: a move checks those.
    ///
    /// Gives `ESRCH` if there is none. A thread's id other than its process's is an error too.
    pub fn open(pid: u32) -> io::Result<Self> {
        let pid = pid_t::try_from(pid).map_err(|_| io::Error::from_raw_os_error(ESRCH))?;
        // SAFETY: The call takes no pointer.
        let fd = check(unsafe { libc::syscall(libc::SYS_pidfd_open, c_long::from(pid), 0usize) })?;
        // SAFETY: The descriptor is new, and nothing else owns it.
        let pidfd = unsafe { OwnedFd::from_raw_fd(fd as RawFd) };
        Ok(Self::from_pidfd(pidfd))
    }

    /// The process that `pidfd` stands for. Any other descriptor makes a move fail with `EBADF`.
    pub const fn from_pidfd(pidfd: OwnedFd) -> Self {
        Self(Some(pidfd))
    }

    /// Its pidfd, unless it was made by [`caller`](Self::caller).
    pub fn pidfd(&self) -> Option<BorrowedFd<'_>> {
        self.0.as_ref().map(AsFd::as_fd)
    }

    /// Its number in `/proc`. Gives `ESRCH` once it is gone, and `EPERM` if it has none there.
    pub fn pid(&self) -> io::Result<u32> {
        match self.pidfd() {
            Some(pidfd) => Ok(pids(pidfd)?[0]),
            None => {
                let link = fs::read_link("/proc/self")?;
                let pid = link.to_string_lossy().parse();
                pid.map_err(|error| io::Error::new(io::ErrorKind::InvalidData, error))
            }
        }
    }
}

/// The process's pid in the namespace of `/proc`, and then in each one below that. Never empty.
pub(crate) fn pids(pidfd: BorrowedFd<'_>) -> io::Result<Vec<u32>> {
    let info = fs::read(format!("/proc/thread-self/fdinfo/{}", pidfd.as_raw_fd()));
    let info = info.map_err(|error| match error.kind() {
        io::ErrorKind::NotFound if fs::metadata("/proc/thread-self").is_ok() => {
            io::Error::from_raw_os_error(EBADF)
        }
        _ => error,
    })?;
    let info = String::from_utf8_lossy(&info);
    let field = |name| info.lines().find_map(|line| line.strip_prefix(name));
    let list = field("NSpid:").or(field("Pid:")).unwrap_or_default();
    let pids: Option<Vec<u32>> = list.split_whitespace().map(|n| n.parse().ok()).collect();
    let errno = match pids {
        // The kernel shows -1.
        None => ESRCH,
        Some(pids) => match pids.first() {
            None => EBADF,
            Some(0) => EPERM,
            Some(_) => return Ok(pids),
        },
    };
    Err(io::Error::from_raw_os_error(errno))
}
