//! Pipes that hold a reference to pages, so that none of them can move.

use crate::memory::checked;
use anyhow::{ensure, Context, Result};
use move_pages2_numa::Mapping;
use os_pipe::PipeReader;
use std::{io, os::fd::AsRawFd};

/// The most that Linux gives a user's pipe by default.
const PIPE_BYTES: usize = 1 << 20;

/// Holds every page until the result is dropped.
pub fn hold(memory: &Mapping) -> Result<Vec<PipeReader>> {
    let pipes = memory.chunks(PIPE_BYTES).map(hold_in_one);
    pipes.collect::<Result<_>>().context(
        "cannot hold the pages in pipes; lower --pages, or raise fs.pipe-user-pages-soft, \
         fs.pipe-max-size or the limit on open files",
    )
}

fn hold_in_one(bytes: &[u8]) -> Result<PipeReader> {
    let (reader, writer) = os_pipe::pipe()?;
    let pipe = writer.as_raw_fd();
    // SAFETY: The call touches no memory.
    checked(unsafe { libc::fcntl(pipe, libc::F_SETPIPE_SZ, PIPE_BYTES) })?;
    let range = libc::iovec {
        iov_base: bytes.as_ptr().cast_mut().cast(),
        iov_len: bytes.len(),
    };
    // SAFETY: The kernel only reads the range.
    let taken = unsafe { libc::vmsplice(pipe, &range, 1, libc::SPLICE_F_NONBLOCK) };
    let taken = usize::try_from(taken).map_err(|_| io::Error::last_os_error())?;
    ensure!(taken == bytes.len(), "a pipe took only {taken} bytes");
    Ok(reader)
}
