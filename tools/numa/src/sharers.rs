//! Idle processes that map a shared buffer too.

use crate::{context, Mapping, PAGE_SIZE};
use std::io::{self, Read, Write};
use std::os::{fd::AsRawFd, unix::net::UnixStream};
use std::{hint, net::Shutdown, ptr};

/// They end when this is dropped, or with this process.
pub struct Sharers {
    line: UnixStream,
    pids: Vec<libc::pid_t>,
}

impl Sharers {
    /// Forks `count` processes, and waits until each has read every page of `memory`.
    pub fn of(memory: &Mapping, count: usize) -> io::Result<Self> {
        let failed = |error| context("cannot start a process that shares the memory", error);
        let (line, mut far_end) = UnixStream::pair().map_err(failed)?;
        let mut sharers = Self {
            line,
            pids: Vec::new(),
        };
        for _ in 0..count {
            // SAFETY: The child takes no lock, and never returns.
            match unsafe { libc::fork() } {
                -1 => return Err(failed(io::Error::last_os_error())),
                0 => {
                    // SAFETY: The child never uses or drops its copy of the descriptor.
                    unsafe { libc::close(sharers.line.as_raw_fd()) };
                    for page in memory.chunks(PAGE_SIZE) {
                        hint::black_box(hint::black_box(page)[0]);
                    }
                    let _ = far_end.write(&[0]).and_then(|_| far_end.read(&mut [0]));
                    // SAFETY: `_exit` has no preconditions.
                    unsafe { libc::_exit(0) }
                }
                pid => sharers.pids.push(pid),
            }
        }
        drop(far_end);
        sharers
            .line
            .read_exact(&mut vec![0; count])
            .map_err(failed)?;
        Ok(sharers)
    }
}

impl Drop for Sharers {
    fn drop(&mut self) {
        let _ = self.line.shutdown(Shutdown::Both);
        for &pid in &self.pids {
            // SAFETY: The process is our child, and no status is written.
            unsafe { libc::waitpid(pid, ptr::null_mut(), 0) };
        }
    }
}
