// SPDX-License-Identifier: MIT OR Apache-2.0
//! A second process that moves the pages of the one that started it.

use std::io::{Read, Write};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::slice;
use std::sync::Mutex;

use crate::call::{self, SHARED, UNWRITTEN};
use crate::process::Child;
use crate::ranged::{self, Answer, Range, Terms, RANGES};
use crate::succeed;

const MPOL_MF_MOVE: libc::c_int = 2;
const MPOL_MF_MOVE_ALL: libc::c_int = 4;

/// It comes before the ranges, in an order and in its answer.
#[derive(Clone, Copy, Default)]
#[repr(C)]
struct Header {
    /// Without `RANGES`, each range is an entry for `move_pages`, and gets its status as `error`.
    terms: Terms,
    count: usize,
    /// Or the negative `errno`.
    returned: isize,
    was_signalled: usize,
}

/// # Safety
///
/// `T` must consist of integers, without padding.
unsafe fn bytes<T>(items: &mut [T]) -> &mut [u8] {
    // SAFETY: every byte of such a type is initialized, and may take any value.
    unsafe { slice::from_raw_parts_mut(items.as_mut_ptr().cast(), size_of_val(items)) }
}

fn send(mut stream: &UnixStream, header: Header, ranges: &mut [Range]) {
    let header = &mut [header];
    // SAFETY: both types are such.
    for part in unsafe { [bytes(header), bytes(ranges)] } {
        stream.write_all(part).expect("a message to send");
    }
}

fn receive(mut stream: &UnixStream) -> (Header, Vec<Range>) {
    let mut read = |part: &mut [u8]| stream.read_exact(part).expect("a message");
    let mut header = [Header::default()];
    // SAFETY: as in `send`.
    read(unsafe { bytes(&mut header) });
    let mut ranges = vec![Range::default(); header[0].count];
    // SAFETY: as in `send`.
    read(unsafe { bytes(&mut ranges) });
    (header[0], ranges)
}

fn move_pages(pid: libc::pid_t, entries: &mut [Range], mode: i32) -> Answer {
    let (pages, nodes): (Vec<_>, Vec<_>) = entries.iter().map(|each| (each.start, each.to)).unzip();
    let mut status = vec![UNWRITTEN; entries.len()];
    let (count, out) = (status.len(), status.as_mut_ptr());
    let (pages, nodes) = (pages.as_ptr(), nodes.as_ptr());
    let flags = match mode & SHARED {
        0 => MPOL_MF_MOVE,
        _ => MPOL_MF_MOVE_ALL,
    };
    // SAFETY: each array has `count` elements.
    let returned = call::returned(unsafe {
        libc::syscall(libc::SYS_move_pages, pid, count, pages, nodes, out, flags)
    });
    for (entry, status) in entries.iter_mut().zip(status) {
        entry.error = status;
    }
    Answer {
        returned,
        was_signalled: false,
    }
}

fn serve(stream: &UnixStream, pid: libc::pid_t, pidfd: &OwnedFd) {
    // SAFETY: the request touches no memory.
    succeed("prctl", unsafe {
        libc::prctl(libc::PR_SET_PDEATHSIG, libc::SIGKILL as libc::c_ulong)
    });
    loop {
        let (mut header, mut ranges) = receive(stream);
        let answer = match header.terms.mode & RANGES {
            0 => move_pages(pid, &mut ranges, header.terms.mode),
            _ => ranged::call(Some(pidfd), &mut ranges, header.terms),
        };
        header.was_signalled = answer.was_signalled.into();
        header.returned = match answer.returned {
            Ok(count) => count as isize,
            Err(errno) => -errno as isize,
        };
        send(stream, header, &mut ranges);
    }
}

/// It makes one call at a time, and ends with the thread that started it.
pub struct Outsider {
    stream: Mutex<UnixStream>,
    _process: Child,
}

impl Outsider {
    /// Start it before the memory under test is mapped, or it shares that.
    pub fn start() -> Self {
        let (ours, theirs) = UnixStream::pair().expect("a pair of sockets");
        let pid = std::process::id() as libc::pid_t;
        let pidfd = ranged::pidfd(pid);
        Self {
            _process: Child::fork(|| serve(&theirs, pid, &pidfd)),
            stream: Mutex::new(ours),
        }
    }

    fn order(&self, ranges: &mut [Range], terms: Terms) -> Answer {
        let stream = self.stream.lock().expect("no panic");
        let header = Header {
            terms,
            count: ranges.len(),
            ..Header::default()
        };
        send(&stream, header, ranges);
        let (header, outputs) = receive(&stream);
        ranges.copy_from_slice(&outputs);
        Answer {
            returned: usize::try_from(header.returned).map_err(|_| -header.returned as i32),
            was_signalled: header.was_signalled != 0,
        }
    }

    /// Has it make a [`ranged::call`] with a pidfd of this process.
    pub fn move_ranges(&self, ranges: &mut [Range], terms: Terms) -> Answer {
        let mode = terms.mode | RANGES;
        self.order(ranges, Terms { mode, ..terms })
    }

    /// Has it call `move_pages` with this process's id, and returns the statuses. Of the `mode`,
    /// only `SHARED` has an effect.
    pub fn move_pages(&self, pages: &[usize], node: i32, mode: i32) -> Vec<i32> {
        let mut entries = Vec::from_iter(pages.iter().map(|&page| ranged::range(page, 1, node)));
        let terms = Terms {
            mode: mode & SHARED,
            ..Terms::default()
        };
        let answer = self.order(&mut entries, terms);
        answer.returned.expect("the errno of move_pages");
        entries.iter().map(|entry| entry.error).collect()
    }
}
