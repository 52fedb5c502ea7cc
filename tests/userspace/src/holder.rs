//! Another process that holds pages, and the conditions under which a test may move them.

use crate::trace;
use libc::{c_int, c_long, c_void};
use move_pages2_numa::{locate_in, Mapping};
use move_pages2_test_support::process::{handle_signal, Child};
use move_pages2_test_support::succeed;
use std::io::{self, Read, Write};
use std::{fs, os::unix::net::UnixStream, ptr};

/// In `errno` before each call, and in a status that no call wrote.
pub const UNTOUCHED: c_int = 777;

pub struct Holder {
    pub child: Child,
    pub pages: Vec<*mut c_void>,
}

impl Holder {
    /// Leaves `memory` to a child, which runs `prepare` and keeps what that returns.
    pub fn of<T>(memory: Mapping, prepare: impl FnOnce(&mut Mapping) -> T) -> Self {
        let (mut line, far_end) = UnixStream::pair().unwrap();
        let (pages, mut memory) = (memory.pages(), memory);
        let child = Child::fork(|| {
            (&far_end).read_exact(&mut [0]).unwrap();
            let _kept = prepare(&mut memory);
            (&far_end).write_all(&[0]).unwrap();
            loop {
                std::thread::park();
            }
        });
        drop((memory, far_end));
        line.write_all(&[0]).unwrap();
        line.read_exact(&mut [0]).unwrap();
        Self { child, pages }
    }

    pub fn nodes(&self) -> Vec<c_int> {
        locate_in(self.child.pid(), &self.pages).unwrap()
    }
}

/// The result or `errno` of a call. It must leave the descriptors and the signal mask as they were,
/// and `errno` too if it succeeds.
#[track_caller]
pub fn tidily(call: impl FnOnce() -> c_long) -> Result<c_long, c_int> {
    let before = descriptors_and_mask();
    // SAFETY: `errno` is this thread's.
    unsafe { *libc::__errno_location() = UNTOUCHED };
    let (result, errno) = (call(), io::Error::last_os_error().raw_os_error().unwrap());
    assert_eq!(descriptors_and_mask(), before);
    match result {
        -1 => Err(errno),
        _ => Ok(result).inspect(|_| assert_eq!(errno, UNTOUCHED)),
    }
}

fn descriptors_and_mask() -> (Vec<c_int>, u64) {
    // SAFETY: The request only asks.
    let is_open = |&fd: &c_int| unsafe { libc::fcntl(fd, libc::F_GETFD) } >= 0;
    let mut mask = 0u64;
    // SAFETY: The kernel writes the mask and no more.
    unsafe { libc::syscall(libc::SYS_rt_sigprocmask, 0, 0usize, &mut mask, 8usize) };
    ((0..32).filter(is_open).collect(), mask)
}

/// From now on, this process can open nothing.
pub fn fill_descriptor_table() {
    let none = libc::rlimit {
        rlim_cur: 0,
        rlim_max: 0,
    };
    // SAFETY: The kernel only reads the limit.
    succeed("setrlimit", unsafe {
        libc::setrlimit(libc::RLIMIT_NOFILE, &none)
    });
    let error = fs::File::open("/").unwrap_err();
    assert_eq!(error.raw_os_error(), Some(libc::EMFILE));
}

/// Runs `work` while a handled signal arrives every millisecond. The process must have one thread.
pub fn under_signals<T>(work: impl FnOnce() -> T) -> T {
    extern "C" fn ignore(_: c_int, _: *mut libc::siginfo_t, _: *mut c_void) {}
    let every = |tv_usec| {
        let time = libc::timeval { tv_sec: 0, tv_usec };
        let timer = libc::itimerval {
            it_interval: time,
            it_value: time,
        };
        let earlier = ptr::null_mut::<libc::itimerval>();
        // SAFETY: The kernel only reads the timer.
        succeed("setitimer", unsafe {
            libc::syscall(libc::SYS_setitimer, libc::ITIMER_REAL, &timer, earlier)
        });
    };
    handle_signal(libc::SIGALRM, ignore);
    every(1000);
    let result = work();
    every(0);
    result
}

/// Enough pages for the library's last call to take more than a round, unless a signal cuts it.
pub const LONG: usize = 12_000;

/// Whether signals have ended each of the calls after a round, of at most 4,096 and 511 entries.
pub fn were_cut(calls: &[trace::Call]) -> bool {
    calls.iter().all(|call| call.moved <= 4096 + 511)
}
