//! Ranges of any process.

use crate::arguments::{self, invalid, output, Settings};
use crate::report::{guarded, moving};
use libc::{c_int, c_long};
use move_pages2::{Mover, Process, Progress, Range};
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};
use std::{io, mem::ManuallyDrop};

#[no_mangle]
pub extern "C" fn mp2_open_process(pid: c_int) -> c_int {
    guarded(|| {
        let pid = pid.try_into().map_err(|_| invalid("the pid is negative"))?;
        let process = ManuallyDrop::new(Process::open(pid)?);
        let pidfd = process.pidfd().expect("an opened process has a pidfd");
        Ok(pidfd.as_raw_fd() as usize)
    }) as c_int
}

#[no_mangle]
pub unsafe extern "C" fn mp2_move_ranges(
    settings: *const Settings,
    pidfd: c_int,
    count: usize,
    ranges: *mut Range,
    limit: u64,
) -> c_long {
    let call = |mover: &Mover, process: &_, ranges: &mut _| {
        mover.move_ranges(process, ranges, Some(limit))
    };
    // SAFETY: The caller vouches for the pointers.
    unsafe { with_ranges(settings, pidfd, count, ranges, call) }
}

#[no_mangle]
pub unsafe extern "C" fn mp2_resume_ranges(
    settings: *const Settings,
    pidfd: c_int,
    count: usize,
    ranges: *mut Range,
    limit: u64,
) -> c_long {
    let call = |mover: &Mover, process: &_, ranges: &mut _| {
        mover.resume_ranges(process, ranges, Some(limit))
    };
    // SAFETY: The caller vouches for the pointers.
    unsafe { with_ranges(settings, pidfd, count, ranges, call) }
}

#[no_mangle]
pub unsafe extern "C" fn mp2_finish_ranges(
    settings: *const Settings,
    pidfd: c_int,
    count: usize,
    ranges: *mut Range,
) -> c_long {
    // SAFETY: The caller vouches for the pointers.
    unsafe { with_ranges(settings, pidfd, count, ranges, Mover::finish_ranges) }
}

unsafe fn with_ranges(
    settings: *const Settings,
    pidfd: c_int,
    count: usize,
    ranges: *mut Range,
    call: impl FnOnce(&Mover, &Process, &mut [Range]) -> io::Result<Progress>,
) -> c_long {
    // SAFETY: The caller vouches for the pointers. The descriptor is open, and is not closed here.
    moving(|| unsafe {
        let mover = arguments::copying_mover(settings)?;
        let ranges = output("ranges", ranges, count, &[])?;
        let process = ManuallyDrop::new(match pidfd {
            -1 => Process::caller(),
            _ if libc::fcntl(pidfd, libc::F_GETFD) < 0 => Err(io::Error::last_os_error())?,
            _ => Process::from_pidfd(OwnedFd::from_raw_fd(pidfd)),
        });
        let progress = call(&mover, &process, ranges)?;
        Ok((progress.failed, progress.path))
    })
}
