//! Turns a result into a return value, `errno`, and the thread's last path and error.

use libc::{c_char, c_int, c_long, EINVAL, EIO, ENOMEM, ENOSYS, ENOTRECOVERABLE};
use move_pages2::Path;
use std::panic::{self, AssertUnwindSafe};
use std::{cell::Cell, io};

const ROOM: usize = 256;

// Neither has a destructor, so they also work while a thread ends.
thread_local! {
    static PATH: Cell<c_int> = const { Cell::new(0) };
    static MESSAGE: Cell<[u8; ROOM]> = const { Cell::new([0; ROOM]) };
}

pub struct Error {
    errno: c_int,
    message: String,
}

impl Error {
    pub fn new(errno: c_int, message: String) -> Self {
        Self { errno, message }
    }
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        let errno = error.raw_os_error().unwrap_or(match error.kind() {
            io::ErrorKind::Unsupported => ENOSYS,
            io::ErrorKind::InvalidInput => EINVAL,
            io::ErrorKind::OutOfMemory => ENOMEM,
            _ => EIO,
        });
        Self::new(errno, error.to_string())
    }
}

/// Returns the result of `work`, or -1. No panic gets past it.
pub fn guarded(work: impl FnOnce() -> Result<usize, Error>) -> c_long {
    let bug = |_| {
        Err(Error::new(
            ENOTRECOVERABLE,
            "a bug in libmove_pages2".into(),
        ))
    };
    match panic::catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(bug) {
        Ok(result) => result as c_long,
        Err(Error { errno, message }) => {
            let (mut text, length) = ([0; ROOM], message.len().min(ROOM - 1));
            text[..length].copy_from_slice(&message.as_bytes()[..length]);
            MESSAGE.set(text);
            drop(message);
            // SAFETY: The address is this thread's own `errno`.
            unsafe { *libc::__errno_location() = errno };
            -1
        }
    }
}

/// As [`guarded`], for work that gives its failures and its path.
pub fn moving(work: impl FnOnce() -> Result<(usize, Path), Error>) -> c_long {
    PATH.set(0);
    guarded(|| {
        let (failed, path) = work()?;
        PATH.set(match path {
            Path::MovePages2 => 1,
            Path::Fallback => 2,
        });
        Ok(failed)
    })
}

#[no_mangle]
pub extern "C" fn mp2_last_path() -> c_int {
    PATH.get()
}

#[no_mangle]
pub extern "C" fn mp2_last_error() -> *const c_char {
    MESSAGE.with(|message| message.as_ptr().cast())
}
