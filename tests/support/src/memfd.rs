// SPDX-License-Identifier: MIT OR Apache-2.0
//! Unnamed files of shared memory.

use std::fs::File;
use std::ops::Range;
use std::os::fd::{AsRawFd, FromRawFd};

use crate::succeed;

/// A file of `bytes`, with more `MFD_*` flags.
pub fn create(bytes: usize, flags: libc::c_uint) -> File {
    // SAFETY: the name ends with a NUL.
    let fd = unsafe { libc::memfd_create(c"test".as_ptr(), libc::MFD_CLOEXEC | flags) };
    // SAFETY: the descriptor is new.
    let file = unsafe { File::from_raw_fd(succeed("memfd_create", fd)) };
    file.set_len(bytes as u64).unwrap();
    file
}

/// Frees the pages that hold these `bytes`.
pub fn punch(file: &File, bytes: Range<usize>) {
    let mode = libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_KEEP_SIZE;
    // SAFETY: the call touches no memory of ours but through the file.
    succeed("fallocate", unsafe {
        libc::fallocate(file.as_raw_fd(), mode, bytes.start as _, bytes.len() as _)
    });
}
