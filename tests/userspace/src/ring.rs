//! A page that has a mapping and is on no LRU list.

use libc::c_void;
use move_pages2::PAGE_SIZE;
use move_pages2_test_support::succeed;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};
use std::{io, ptr};

/// The first page of a perf event's ring buffer.
pub struct PerfRing(*mut c_void);

impl PerfRing {
    pub fn new() -> Self {
        const SOFTWARE: u32 = 1;
        // The first version of `perf_event_attr`: a type, a size, and zeroes for the CPU clock.
        let mut attributes = [0u32; 16];
        attributes[..2].copy_from_slice(&[SOFTWARE, 64]);
        let (this_thread, any_cpu, no_group) = (0i64, -1i64, -1i64);
        // SAFETY: The kernel reads only `attributes`, and the descriptor and the mapping are new.
        unsafe {
            let call = libc::SYS_perf_event_open;
            let fd = libc::syscall(call, &attributes, this_thread, any_cpu, no_group, 0usize);
            let event = OwnedFd::from_raw_fd(succeed("perf_event_open", fd) as i32);
            let (access, fd) = (libc::PROT_READ | libc::PROT_WRITE, event.as_raw_fd());
            let page = libc::mmap(ptr::null_mut(), PAGE_SIZE, access, libc::MAP_SHARED, fd, 0);
            assert!(page != libc::MAP_FAILED, "{}", io::Error::last_os_error());
            page.cast::<u8>().read_volatile();
            Self(page)
        }
    }

    pub fn page(&self) -> *mut c_void {
        self.0
    }
}

impl Drop for PerfRing {
    fn drop(&mut self) {
        // SAFETY: `new` mapped the page, and nothing refers to its bytes.
        unsafe { libc::munmap(self.0, PAGE_SIZE) };
    }
}
