//! Threads that reach pages through `vmsplice`, futexes and `/proc/PID/mem`.

use super::writers::{check, free_slot};
use crate::arena::{some_pages, Lane, Slot, PRIVATE};
use crate::tally::Event;
use crate::worker::World;
use fastrand::Rng;
use move_pages2_test_support::succeed;
use std::fs::File;
use std::io::{Read, Write};
use std::os::{fd::AsRawFd, unix::fs::FileExt};
use std::sync::atomic::Ordering::Relaxed;

/// Has `write` take a lane's word in some pages from the first value to the second.
fn advance(
    world: &World,
    rng: &mut Rng,
    (lane, event): (Lane, Event),
    mut write: impl FnMut(usize, [u64; 2]),
) {
    let Some((slot, _shared)) = free_slot(world, rng, PRIVATE) else {
        return;
    };
    let index = lane.words().start;
    let due = |slot: &Slot, page| slot.due(page, lane, index);
    for page in some_pages(rng, 32) {
        check(slot, page, lane);
        let old = due(slot, page);
        slot.version(page, lane).fetch_add(1, Relaxed);
        write(slot.address(page) + index * 8, [old, due(slot, page)]);
        world.count(event, 1);
    }
}

/// One pipe holds a reference to the page, while the kernel writes to it from another.
pub fn vmsplice(world: &World, rng: &mut Rng) {
    let [mut out, mut back] = [(); 2].map(|()| os_pipe::pipe().expect("a pipe"));
    advance(
        world,
        rng,
        (Lane::Spliced, Event::Vmsplice),
        |at, values| {
            let word = libc::iovec {
                iov_base: at as _,
                iov_len: 8,
            };
            back.1.write_all(&values[1].to_ne_bytes()).expect("a pipe");
            for end in [out.1.as_raw_fd(), back.0.as_raw_fd()] {
                // SAFETY: The call reads or writes only this thread's lane.
                assert_eq!(unsafe { libc::vmsplice(end, &word, 1, 0) }, 8, "vmsplice");
            }
            let mut held = [0; 8];
            out.0.read_exact(&mut held).expect("a pipe");
            // A fork in between leaves the pipe with the old page.
            let held = u64::from_ne_bytes(held);
            assert!(values.contains(&held), "a spliced page holds {held:#x}");
        },
    );
}

/// The futexes are not private, so that the kernel takes a reference to find their key.
pub fn futex(world: &World, rng: &mut Rng) {
    let add_one = libc::FUTEX_OP(libc::FUTEX_OP_ADD, 1, libc::FUTEX_OP_CMP_EQ, 0);
    let brief = libc::timespec {
        tv_sec: 0,
        tv_nsec: 1,
    };
    advance(world, rng, (Lane::Futex, Event::Futex), |at, [_, new]| {
        // SAFETY: The calls write only the lower half of this thread's lane, which is its version.
        let waited = unsafe {
            let wake = libc::FUTEX_WAKE_OP;
            succeed(
                "futex",
                libc::syscall(libc::SYS_futex, at, wake, 0, 0, at, add_one),
            );
            libc::syscall(libc::SYS_futex, at, libc::FUTEX_WAIT, new as u32, &brief)
        };
        let waited = move_pages2_test_support::call::returned(waited);
        assert_eq!(waited, Err(libc::ETIMEDOUT), "a futex lost a write");
    });
}

pub fn proc_mem(world: &World, rng: &mut Rng) {
    let memory = File::options().write(true).open("/proc/self/mem");
    let memory = memory.expect("/proc/self/mem");
    advance(world, rng, (Lane::Mem, Event::ProcMem), |at, [_, new]| {
        let written = memory.write_all_at(&new.to_ne_bytes(), at as u64);
        written.expect("a write to /proc/self/mem");
    });
}
