// SPDX-License-Identifier: MIT OR Apache-2.0
//! Simulated memory errors, and reading pages that may have one.

use std::cell::Cell;
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;

use crate::disk::run;
use crate::process::handle_signal;
use crate::{knob, PAGE};

const INJECTOR: &str = "/sys/kernel/debug/hwpoison";
/// The bit of `/proc/kpageflags`.
const POISONED: u64 = 1 << 19;
/// The length of `rep movsq`.
const COPY_INSTRUCTION: i64 = 3;

/// What a `SIGBUS` means to a thread.
#[derive(Clone, Copy)]
enum Bus {
    Fatal,
    /// The kernel tells of an error that the thread has just injected.
    Notice,
    EndsCopy,
}

thread_local!(static BUS: Cell<Bus> = const { Cell::new(Bus::Fatal) });

/// The right to poison pages. Dropping it takes the poison off every frame that the kernel lets go
/// of, so unmap the pages first.
#[must_use = "dropping it takes the poison off again"]
pub struct Poison {
    before: u64,
}

impl Poison {
    /// Also handles `SIGBUS` from now on. One that no method here causes still kills.
    pub fn allow() -> Self {
        if !fs::exists(INJECTOR).unwrap() {
            // Distros build it as a module.
            run("modprobe", &["hwpoison-inject"]).expect("CONFIG_HWPOISON_INJECT");
        }
        handle_signal(libc::SIGBUS, on_bus_error);
        Self {
            before: poisoned_pages(),
        }
    }

    /// `MADV_SOFT_OFFLINE`: the kernel moves the page's contents, and retires its frame. It splits a
    /// transparent huge page first, and takes a hugetlb page out of its pool. A busy page is refused.
    pub fn soft_offline(&self, page: usize) -> io::Result<()> {
        advise(page, libc::MADV_SOFT_OFFLINE)
    }

    /// `MADV_HWPOISON`: the page's contents are lost, and for hugetlb those of the whole huge page.
    ///
    /// After an error the kernel may have marked the frame, and yet left it mapped.
    pub fn destroy(&self, page: usize) -> io::Result<()> {
        expecting(Bus::Notice, || advise(page, libc::MADV_HWPOISON))
    }

    /// As [`Poison::destroy`], for whatever uses `frame` by now: not for a page that may be moving.
    pub fn destroy_frame(&self, frame: u64) -> io::Result<()> {
        fs::write(format!("{INJECTOR}/corrupt-pfn"), frame.to_string())
    }

    /// Copies a mapped page, or returns nothing if reading it raises `SIGBUS`.
    pub fn read(&self, page: usize) -> Option<Box<[u64; PAGE / 8]>> {
        let mut copy = Box::new([0; PAGE / 8]);
        let mut left = copy.len();
        // SAFETY: this writes only `copy`. The handler skips the instruction if it faults.
        expecting(Bus::EndsCopy, || unsafe {
            std::arch::asm!(
                "rep movsq",
                inout("rcx") left,
                inout("rsi") page => _,
                inout("rdi") copy.as_mut_ptr() => _,
            );
        });
        (left == 0).then_some(copy)
    }

    /// Takes the poison off what it can, and returns how many more pages have it than at the start.
    pub fn cure(&self) -> u64 {
        const STEP: u64 = 8192;
        let left = || poisoned_pages().saturating_sub(self.before);
        let file = File::open("/proc/kpageflags").unwrap();
        let mut flags = vec![0; STEP as usize * 8];
        // A page may have moved before it was hit, so only the flags tell which frames were.
        for first in (0..frame_limit().div_ceil(STEP)).rev().map(|at| at * STEP) {
            if left() == 0 {
                break;
            }
            let bytes = file.read_at(&mut flags, first * 8).unwrap();
            for (frame, word) in (first..).zip(flags[..bytes].chunks(8)) {
                if u64::from_ne_bytes(word.try_into().unwrap()) & POISONED != 0 {
                    // The kernel refuses a frame that is still in use. That shows in the count.
                    let _ = fs::write(format!("{INJECTOR}/unpoison-pfn"), frame.to_string());
                }
            }
        }
        left()
    }
}

impl Drop for Poison {
    fn drop(&mut self) {
        self.cure();
    }
}

/// How many base pages of the whole system are poisoned.
pub fn poisoned_pages() -> u64 {
    knob::field("/proc/meminfo", "HardwareCorrupted") / (PAGE as u64 >> 10)
}

/// The number after that of the last frame of memory.
fn frame_limit() -> u64 {
    let map = knob::read("/proc/iomem");
    let last = map.lines().rfind(|line| line.ends_with("System RAM"));
    let end = last.and_then(|line| line.split(['-', ' ']).nth(1));
    u64::from_str_radix(end.expect("a range of memory"), 16).unwrap() / PAGE as u64 + 1
}

fn advise(page: usize, advice: i32) -> io::Result<()> {
    // SAFETY: no byte changes. At worst, the next access raises `SIGBUS`.
    match unsafe { libc::madvise(page as _, PAGE, advice) } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}

fn expecting<T>(bus: Bus, work: impl FnOnce() -> T) -> T {
    BUS.set(bus);
    let result = work();
    BUS.set(Bus::Fatal);
    result
}

extern "C" fn on_bus_error(signal: i32, _: *mut libc::siginfo_t, context: *mut libc::c_void) {
    match BUS.get() {
        Bus::Notice => {}
        // SAFETY: the kernel passes the interrupted context, which is at the copy.
        Bus::EndsCopy => unsafe {
            let registers = &mut (*context.cast::<libc::ucontext_t>()).uc_mcontext.gregs;
            registers[libc::REG_RIP as usize] += COPY_INSTRUCTION;
        },
        // SAFETY: both calls may be made in a handler.
        Bus::Fatal => unsafe {
            libc::signal(signal, libc::SIG_DFL);
            libc::raise(signal);
        },
    }
}
