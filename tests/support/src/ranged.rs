// SPDX-License-Identifier: MIT OR Apache-2.0
//! Calls with ranges for the random tests, and what their outputs must satisfy however they race.

use std::cell::Cell;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};
use std::{mem, ops, ptr};

use libc::{EACCES, EBUSY, EFAULT, EINVAL, ENODEV, ENOENT, ENOMEM, EXDEV};
use move_pages2::raw::{move_ranges, Options};
pub use move_pages2::raw::{Range, RANGES, RANGE_DRY_RUN, RANGE_FROM};

use crate::call::{returned, Returned, POPULATE, UNWRITTEN};
use crate::process::{handle_signal, thread_id};
use crate::{succeed, HUGE_PAGE, PAGE};

const PAGE_BYTES: u64 = PAGE as u64;

thread_local! {
    static WAS_SIGNALLED: Cell<bool> = const { Cell::new(false) };
}

/// All that describes a call, but for its ranges and its process.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct Terms {
    /// With its flags, of which `RANGES` goes without saying.
    pub mode: i32,
    /// As in any call.
    pub batch: i32,
    /// In base pages, or 0.
    pub limit: u64,
    /// After so many microseconds the calling thread gets a handled `SIGUSR1`, and then one every
    /// 2 ms, in case the first has come before the call. 0 means never.
    pub signal_after: u64,
}

/// How a call ended.
#[derive(Clone, Copy, Debug)]
pub struct Answer {
    /// The return value, or `errno`.
    pub returned: Returned,
    /// Whether the signal of its [`Terms`] had come by then.
    pub was_signalled: bool,
}

/// A descriptor that names the process `pid`.
pub fn pidfd(pid: libc::pid_t) -> OwnedFd {
    // SAFETY: the call touches no memory, and nothing else owns the new descriptor.
    unsafe {
        let fd = succeed("pidfd_open", libc::syscall(libc::SYS_pidfd_open, pid, 0));
        OwnedFd::from_raw_fd(fd as i32)
    }
}

/// Also says whether the signal came.
fn with_signal_after<T>(microseconds: u64, work: impl FnOnce() -> T) -> (T, bool) {
    extern "C" fn note(_: i32, _: *mut libc::siginfo_t, _: *mut libc::c_void) {
        WAS_SIGNALLED.set(true);
    }

    if microseconds == 0 {
        return (work(), false);
    }
    handle_signal(libc::SIGUSR1, note);
    // SAFETY: zeroes are valid in both structures.
    let (mut event, mut time): (libc::sigevent, libc::itimerspec) = unsafe { mem::zeroed() };
    (event.sigev_notify, event.sigev_signo) = (libc::SIGEV_THREAD_ID, libc::SIGUSR1);
    event.sigev_notify_thread_id = thread_id();
    time.it_value.tv_sec = (microseconds / 1_000_000) as _;
    time.it_value.tv_nsec = (microseconds % 1_000_000 * 1000) as _;
    time.it_interval.tv_nsec = 2_000_000;
    let mut timer = ptr::null_mut();
    // SAFETY: each pointer is to a variable of the right type.
    unsafe {
        let made = libc::timer_create(libc::CLOCK_MONOTONIC, &mut event, &mut timer);
        succeed("timer_create", made);
        let set = libc::timer_settime(timer, 0, &time, ptr::null_mut());
        succeed("timer_settime", set);
    }
    let result = work();
    // SAFETY: the timer exists. Its signal is handled or dropped before this returns.
    succeed("timer_delete", unsafe { libc::timer_delete(timer) });
    (result, WAS_SIGNALLED.take())
}

/// Calls for that `process`, or for the caller, with nonsense in the outputs. In mode 3, name only
/// mappings that the test made itself.
pub fn call(process: Option<&OwnedFd>, ranges: &mut [Range], terms: Terms) -> Answer {
    for range in ranges.iter_mut() {
        range.error = UNWRITTEN;
        [range.done, range.moved, range.in_place, range.failed] = [UNWRITTEN as u64; 4];
    }
    let options = Options {
        pidfd: process.map_or(-1, AsRawFd::as_raw_fd),
        reserved: 0,
        limit: terms.limit,
    };
    let (count, first, size) = (ranges.len() as _, ranges.as_mut_ptr(), size_of::<Options>());
    let (returned, was_signalled) = with_signal_after(terms.signal_after, || {
        // SAFETY: there are `count` ranges, and the options are not null.
        returned(unsafe { move_ranges(count, first, &options, size, terms.mode, terms.batch) })
    });
    Answer {
        returned,
        was_signalled,
    }
}

/// A range without flags.
pub fn range(start: usize, len: usize, to: i32) -> Range {
    Range {
        start: start as u64,
        len: len as u64,
        to,
        ..Range::default()
    }
}

/// Ranges that name the same pages as these entries, in the same order. Each goes from the address
/// of one entry to that of another, or to the end of its page if that address is aligned.
pub fn covering(pages: &[usize], nodes: &[i32]) -> Vec<Range> {
    let entries = Vec::from_iter(pages.iter().copied().zip(nodes.iter().copied()));
    let runs = entries.chunk_by(|one, next| (one.0 / PAGE + 1, one.1) == (next.0 / PAGE, next.1));
    let cover = |run: &[(usize, i32)]| {
        let ((first, to), (last, _)) = (run[0], run[run.len() - 1]);
        range(
            first,
            last - first + if last % PAGE == 0 { PAGE } else { 1 },
            to,
        )
    };
    runs.map(cover).collect()
}

/// The numbers of the pages that the first `bytes` of a range touch.
pub fn touched(range: &Range, bytes: u64) -> ops::Range<u64> {
    let first = range.start / PAGE_BYTES;
    match bytes {
        0 => first..first,
        _ => first..range.start.saturating_add(bytes - 1) / PAGE_BYTES + 1,
    }
}

/// The base pages that a range has counted.
pub fn counted(range: &Range) -> u64 {
    range.moved + range.in_place + range.failed
}

/// Those that count towards the limit.
pub fn spent(range: &Range) -> u64 {
    match range.flags & RANGE_DRY_RUN {
        0 => range.moved + range.failed,
        _ => 0,
    }
}

/// What a call has left for the next one. It is empty unless the call ended early.
pub fn rest(ranges: &[Range]) -> Vec<Range> {
    let left = ranges.iter().skip_while(|range| range.done == range.len);
    let go_on = |range: &Range| Range {
        start: range.start.saturating_add(range.done),
        len: range.len - range.done,
        ..*range
    };
    left.map(go_on).collect()
}

fn fault(asked: &Range, range: &Range, mode: i32, is_after_cut: bool) -> Option<&'static str> {
    let inputs = |range: &Range| (range.start, range.len, range.to, range.from, range.flags);
    let is_blank = (range.error, range.done, counted(range)) == (0, 0, 0);
    let is_cut_well = range.done == 0 || range.start.wrapping_add(range.done) % PAGE_BYTES == 0;
    let pages = touched(range, range.done);
    let is_error_due = match (range.failed, -range.error) {
        (0, ENODEV | EACCES | EINVAL) => range.done == range.len && counted(range) == 0,
        (0, errno) => errno == 0,
        // A fault has failed, as one does while its file is cut short.
        (_, EFAULT) => mode & POPULATE != 0,
        (_, errno) => [EACCES, EBUSY, ENOENT, ENOMEM, EXDEV].contains(&errno),
    };
    let faults = [
        (inputs(asked) != inputs(range), "an input has changed"),
        (is_after_cut && !is_blank, "outputs after the cut"),
        (range.done > range.len, "done is above len"),
        (range.done < range.len && !is_cut_well, "cut inside a page"),
        (
            counted(range) > pages.end - pages.start,
            "more pages counted than done",
        ),
        (!is_error_due, "the error doesn't fit the counts"),
        (
            range.flags & RANGE_DRY_RUN != 0 && range.failed > 0,
            "a page failed in a dry run",
        ),
    ];
    faults
        .into_iter()
        .find(|fault| fault.0)
        .map(|fault| fault.1)
}

/// Checks the outputs in `ranges`, of a call that was `asked` on these `terms` and had to succeed.
pub fn check(
    asked: &[Range],
    ranges: &[Range],
    terms: Terms,
    returned: Returned,
) -> Result<(), String> {
    let errors = ranges.iter().filter(|range| range.error != 0).count();
    if returned != Ok(errors) {
        return Err(format!(
            "the call returned {returned:?} for {errors} ranges with an error"
        ));
    }
    let cut = ranges.iter().position(|range| range.done < range.len);
    for (index, (asked, range)) in asked.iter().zip(ranges).enumerate() {
        if let Some(fault) = fault(asked, range, terms.mode, cut.is_some_and(|cut| index > cut)) {
            return Err(format!("{fault}: range {index}, {range:?}"));
        }
    }
    let (spent, limit) = (ranges.iter().map(spent).sum::<u64>(), terms.limit);
    if cut == Some(0) && ranges[0].done == 0 {
        Err("the call ended without progress".into())
    } else if limit > 0 && spent >= limit + (HUGE_PAGE / PAGE) as u64 {
        Err(format!("past the limit: {spent} pages for {limit}"))
    } else {
        Ok(())
    }
}
