// SPDX-License-Identifier: MIT OR Apache-2.0
//! Seccomp filters that judge one system call and allow all others.

use libc::{sock_filter, BPF_ABS, BPF_JEQ, BPF_JMP, BPF_K, BPF_LD, BPF_RET, BPF_W};
use support::succeed;

/// Offsets in `struct seccomp_data`.
const NUMBER: u32 = 0;
const ARCHITECTURE: u32 = 4;
const ARGUMENTS: u32 = 16;
const X86_64: u32 = 0xc000_003e;

#[derive(Clone, Debug)]
pub struct Filter {
    call: u32,
    verdict: u32,
    /// The offsets and values of words. A call that has them all is allowed after all.
    exception: Vec<(u32, u32)>,
}

impl Filter {
    pub fn new(call: libc::c_long, verdict: u32) -> Self {
        Self {
            call: call as u32,
            verdict,
            exception: Vec::new(),
        }
    }

    /// Gives `move_pages` this verdict.
    pub fn on_move_pages(verdict: u32) -> Self {
        Self::new(libc::SYS_move_pages, verdict)
    }

    /// Makes an exception for 64-bit calls with just these arguments.
    pub fn unless(mut self, arguments: [usize; 6]) -> Self {
        let halves = arguments.map(|value| [value as u32, (value >> 32) as u32]);
        let offsets = (ARGUMENTS..).step_by(4);
        self.exception = offsets.zip(halves.into_iter().flatten()).collect();
        self.exception.push((ARCHITECTURE, X86_64));
        self
    }

    fn program(&self) -> Vec<sock_filter> {
        let step = |code: u32, k, jf| sock_filter {
            code: code as u16,
            jt: 0,
            jf,
            k,
        };
        let allow = step(BPF_RET | BPF_K, libc::SECCOMP_RET_ALLOW, 0);
        // Runs `then`, which must return, if the word has the value, and else skips it.
        let when = |(offset, value), then: Vec<sock_filter>| {
            let test = [
                step(BPF_LD | BPF_W | BPF_ABS, offset, 0),
                step(BPF_JMP | BPF_JEQ | BPF_K, value, then.len() as u8),
            ];
            [&test[..], &then].concat()
        };
        let mut judge = Vec::new();
        if !self.exception.is_empty() {
            let words = self.exception.iter();
            judge = words.fold(vec![allow], |then, &word| when(word, then));
        }
        judge.push(step(BPF_RET | BPF_K, self.verdict, 0));
        [when((NUMBER, self.call), judge), vec![allow]].concat()
    }

    /// Binds the calling thread for good, and returns what `seccomp` does.
    pub fn install(&self, flags: libc::c_ulong) -> i32 {
        let mut steps = self.program();
        let program = libc::sock_fprog {
            len: steps.len() as u16,
            filter: steps.as_mut_ptr(),
        };
        let mode = libc::SECCOMP_SET_MODE_FILTER;
        // SAFETY: the kernel only reads the program.
        succeed("seccomp", unsafe {
            libc::syscall(libc::SYS_seccomp, mode, flags, &program)
        }) as i32
    }
}

/// Runs `work` in a new thread, under `filters`.
pub fn under<T: Send>(filters: &[Filter], work: impl FnOnce() -> T + Send) -> T {
    std::thread::scope(|scope| {
        let thread = scope.spawn(|| {
            for filter in filters {
                filter.install(0);
            }
            work()
        });
        thread.join().unwrap()
    })
}
