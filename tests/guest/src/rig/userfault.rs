// SPDX-License-Identifier: MIT OR Apache-2.0
//! Stops a thread at a chosen page, through userfaultfd.

use std::fs::File;
use std::io::Read;
use std::os::fd::{AsRawFd, FromRawFd};

use support::{succeed, wait_until, PAGE};

use super::region::Region;

const API: libc::c_ulong = 0xc018_aa3f;
const REGISTER: libc::c_ulong = 0xc020_aa00;
const COPY: libc::c_ulong = 0xc028_aa03;
const WRITE_PROTECT: libc::c_ulong = 0xc018_aa06;
const READ_PROTECT: libc::c_ulong = 0xc018_aa09;
const FEATURE_READ_PROTECT: usize = 1 << 17;
const FEATURE_READ_TRACKING: usize = 1 << 18;
const MODE_READ_PROTECT: usize = 8;
const MODE_MISSING: usize = 1;
const MODE_WRITE_PROTECT: usize = 2;

/// Dropping it lets every stopped thread go on.
pub struct Userfault(File);

impl Userfault {
    fn register(start: usize, bytes: usize, mode: usize, features: usize) -> Self {
        // SAFETY: the call touches no memory.
        let fd =
            unsafe { libc::syscall(libc::SYS_userfaultfd, libc::O_CLOEXEC | libc::O_NONBLOCK) };
        // SAFETY: the descriptor is new.
        let userfault = Self(unsafe { File::from_raw_fd(succeed("userfaultfd", fd) as i32) });
        userfault.request(API, [0xaa, features, 0]);
        userfault.request(REGISTER, [start, bytes, mode, 0]);
        userfault
    }

    /// Stops whoever writes to the region.
    pub fn write_protect(region: &Region) -> Self {
        let (start, bytes) = (region.page(0), region.count() * PAGE);
        let userfault = Self::register(start, bytes, MODE_WRITE_PROTECT, 0);
        userfault.request(WRITE_PROTECT, [start, bytes, 1]);
        userfault
    }

    /// Stops whoever reads the region or writes to it.
    pub fn read_protect(region: &Region) -> Self {
        Self::protect_all(region, FEATURE_READ_PROTECT)
    }

    /// Stops nobody: an access only takes the page's protection away.
    pub fn track_reads(region: &Region) -> Self {
        Self::protect_all(region, FEATURE_READ_PROTECT | FEATURE_READ_TRACKING)
    }

    fn protect_all(region: &Region, features: usize) -> Self {
        let (start, bytes) = (region.page(0), region.count() * PAGE);
        let userfault = Self::register(start, bytes, MODE_READ_PROTECT, features);
        userfault.request(READ_PROTECT, [start, bytes, 1]);
        userfault
    }

    /// Waits until a thread stops, and returns the page that it stopped at.
    #[track_caller]
    pub fn wait(&self) -> usize {
        let mut message = [0; 32];
        wait_until("a thread faults", || (&self.0).read(&mut message).is_ok());
        usize::from_ne_bytes(message[16..24].try_into().unwrap())
    }

    fn request<const WORDS: usize>(&self, request: libc::c_ulong, mut words: [usize; WORDS]) {
        assert_eq!((request as usize >> 16) & 0x3fff, WORDS * 8);
        // SAFETY: `words` has the size that the request encodes, and names only a `Region`.
        succeed("userfaultfd ioctl", unsafe {
            libc::ioctl(self.0.as_raw_fd(), request, words.as_mut_ptr())
        });
    }
}

/// A page that stops whoever touches it. Dropping the trap puts the page back.
pub struct Trap {
    userfault: Userfault,
    page: usize,
    saved: Vec<u64>,
}

impl Trap {
    pub fn set(region: &Region, index: usize) -> Self {
        let saved = (0..PAGE)
            .step_by(8)
            .map(|offset| region.read(index * PAGE + offset))
            .collect();
        let page = region.page(index);
        region.advise(index..index + 1, libc::MADV_DONTNEED);
        Self {
            userfault: Userfault::register(page, PAGE, MODE_MISSING, 0),
            page,
            saved,
        }
    }

    /// Waits until a thread has run into the trap.
    #[track_caller]
    pub fn wait(&self) {
        assert_eq!(self.userfault.wait(), self.page);
    }
}

impl Drop for Trap {
    fn drop(&mut self) {
        self.userfault
            .request(COPY, [self.page, self.saved.as_ptr() as usize, PAGE, 0, 0]);
    }
}
