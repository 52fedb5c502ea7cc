// SPDX-License-Identifier: MIT OR Apache-2.0
//! Another process that makes a test's calls with `RANGES`, on the test's pages.
//!
//! It is forked before the test begins, so it shares none of the test's regions.

use os_pipe::{pipe, PipeReader, PipeWriter};
use std::io::{Read, Write};
use std::sync::{Mutex, OnceLock};

use support::process::Child;

use super::ranges::{Call, Options, Range, Report};
use super::target::pidfd;

struct Outsider {
    child: Child,
    line: Mutex<(PipeWriter, PipeReader)>,
}

static OUTSIDER: OnceLock<Outsider> = OnceLock::new();

/// From now on, [`Call::make`] goes through another process.
pub fn start() {
    let ((mut requests, asker), (listener, mut replies)) = (pipe().unwrap(), pipe().unwrap());
    let test = pidfd(std::process::id() as i32);
    let child = Child::fork(move || loop {
        let [count, mode, batch] = receive::<i32>(&mut requests, 3)[..] else {
            unreachable!()
        };
        let mut call = Call::new(receive(&mut requests, count as usize), mode).batch(batch);
        call.options = receive(&mut requests, 1)[0];
        let report = call.of(&test).make_here();
        send(
            &mut replies,
            &[report.returned.map_or_else(|errno| -errno, |n| n as i32)],
        );
        send(&mut replies, &report.ranges);
    });
    let line = Mutex::new((asker, listener));
    assert!(OUTSIDER.set(Outsider { child, line }).is_ok());
}

/// The outsider's pid, if the test has one.
pub fn pid() -> Option<libc::pid_t> {
    Some(OUTSIDER.get()?.child.pid())
}

/// Has the outsider make `call`, if the test has one.
pub fn ask(call: &Call) -> Option<Report> {
    let (requests, replies) = &mut *OUTSIDER.get()?.line.lock().unwrap();
    send(requests, &[call.ranges.len() as i32, call.mode, call.batch]);
    send(requests, &call.ranges);
    send(requests, &[call.options]);
    let result = receive::<i32>(replies, 1)[0];
    Some(Report {
        returned: usize::try_from(result).map_err(|_| -result),
        ranges: receive(replies, call.ranges.len()),
    })
}

/// Integers without padding.
trait Plain: Copy + Default {}
impl Plain for i32 {}
impl Plain for Range {}
impl Plain for Options {}

fn send<T: Plain>(pipe: &mut PipeWriter, items: &[T]) {
    // SAFETY: every byte of a `Plain` is initialised.
    let bytes = unsafe { std::slice::from_raw_parts(items.as_ptr().cast(), size_of_val(items)) };
    pipe.write_all(bytes).unwrap();
}

fn receive<T: Plain>(pipe: &mut PipeReader, count: usize) -> Vec<T> {
    let mut items = vec![T::default(); count];
    let (start, size) = (items.as_mut_ptr().cast(), count * size_of::<T>());
    // SAFETY: any bytes are a valid `Plain`.
    let bytes = unsafe { std::slice::from_raw_parts_mut(start, size) };
    pipe.read_exact(bytes).unwrap();
    items
}
