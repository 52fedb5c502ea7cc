//! Pages that have a mapping and are on no LRU list.

use libc::c_void;
use move_pages2::PAGE_SIZE;
use move_pages2_test_support::succeed;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};
use std::{io, ptr};

/// The first page of the vDSO, made present.
pub fn vdso() -> *mut c_void {
    // SAFETY: The kernel has mapped the vDSO at that address.
    unsafe {
        let start = libc::getauxval(libc::AT_SYSINFO_EHDR) as *mut u8;
        start.read_volatile();
        start.cast()
    }
}

/// The first page of a ring buffer that the kernel lends.
pub struct Ring(*mut c_void);

impl Ring {
    pub fn perf() -> Self {
        const SOFTWARE: u32 = 1;
        // The first version of `perf_event_attr`: a type, a size, and zeroes for the CPU clock.
        let mut attributes = [0u32; 16];
        attributes[..2].copy_from_slice(&[SOFTWARE, 64]);
        let (this_thread, any_cpu, no_group) = (0i64, -1i64, -1i64);
        let call = libc::SYS_perf_event_open;
        // SAFETY: The kernel reads only `attributes`.
        let fd =
            unsafe { libc::syscall(call, &attributes, this_thread, any_cpu, no_group, 0usize) };
        Self::map(succeed("perf_event_open", fd))
    }

    pub fn io_uring() -> Self {
        let mut parameters = [0u64; 15];
        // SAFETY: That is the size of `io_uring_params`.
        let fd = unsafe { libc::syscall(libc::SYS_io_uring_setup, 4usize, &mut parameters) };
        Self::map(succeed("io_uring_setup", fd))
    }

    /// Takes a new descriptor, and closes it.
    fn map(fd: i64) -> Self {
        // SAFETY: The descriptor and the mapping are new.
        unsafe {
            let file = OwnedFd::from_raw_fd(fd as i32);
            let (access, fd) = (libc::PROT_READ | libc::PROT_WRITE, file.as_raw_fd());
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

impl Drop for Ring {
    fn drop(&mut self) {
        // SAFETY: `map` mapped the page, and nothing refers to its bytes.
        unsafe { libc::munmap(self.0, PAGE_SIZE) };
    }
}
