//! `move_pages(2)` on slices. Every NUMA kernel has it.

use crate::{raw, Status, PAGE_SIZE};
use libc::{c_int, c_long, pid_t, EACCES, EBUSY, ENODEV, ENOMEM};
use std::{io, ptr};

/// Sets `status[i]` to the node of the page that holds the address `pages[i]`.
///
/// This works on stock kernels too: it asks `move_pages(2)`, because a query through system
/// call 462 would be `mseal` on Linux 6.10 and later.
pub fn query(pages: &[usize], status: &mut [Status]) -> io::Result<()> {
    call(0, pages, None, status, 0).map(drop)
}

/// One call, which may stop early and leave statuses unwritten.
pub(crate) fn move_pages(
    pages: &[usize],
    nodes: &[u32],
    status: &mut [Status],
    flags: c_int,
) -> io::Result<usize> {
    call(0, pages, Some(nodes), status, flags)
}

/// Why a move has stopped early, if it has. An error is one of the call as a whole.
pub(crate) fn cause_of_stop(result: io::Result<usize>) -> io::Result<Option<c_int>> {
    match result {
        Ok(0) => Ok(None),
        Ok(_) => Ok(Some(EBUSY)),
        Err(error) => match error.raw_os_error() {
            Some(errno @ (ENODEV | EACCES | ENOMEM)) => Ok(Some(errno)),
            _ => Err(error),
        },
    }
}

pub(crate) fn call(
    pid: pid_t,
    pages: &[usize],
    nodes: Option<&[u32]>,
    status: &mut [Status],
    flags: c_int,
) -> io::Result<usize> {
    same_length(pages, nodes.map_or(pages.len(), <[u32]>::len), "nodes")?;
    same_length(pages, status.len(), "statuses")?;
    // SAFETY: `status` has room for every entry.
    check(unsafe {
        raw::move_pages(
            pid,
            pages.len() as _,
            pages.as_ptr().cast(),
            nodes.map_or(ptr::null(), |nodes| nodes.as_ptr().cast()),
            status.as_mut_ptr().cast(),
            flags,
        )
    })
}

/// The bytes in this kernel's base pages, which on other processors may be above [`PAGE_SIZE`].
pub(crate) fn page_size() -> usize {
    // SAFETY: `sysconf` has no preconditions.
    usize::try_from(unsafe { libc::sysconf(libc::_SC_PAGESIZE) }).unwrap_or(PAGE_SIZE)
}

pub(crate) fn check(result: c_long) -> io::Result<usize> {
    usize::try_from(result).map_err(|_| io::Error::last_os_error())
}

pub(crate) fn same_length(pages: &[usize], length: usize, what: &str) -> io::Result<()> {
    if pages.len() == length {
        return Ok(());
    }
    let message = format!("{} pages, but {length} {what}", pages.len());
    Err(io::Error::new(io::ErrorKind::InvalidInput, message))
}
