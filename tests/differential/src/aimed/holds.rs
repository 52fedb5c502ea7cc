//! References that pipes take on folios before a call, and may give up while it runs.

use super::layout::{Folio, Layout, Mapped};
use super::{pick, scene::Scene};
use crate::request::Request;
use fastrand::Rng;
use move_pages2_numa::pin_thread;
use move_pages2_test_support::succeed;
use os_pipe::{PipeReader, PipeWriter};
use std::collections::BTreeMap;
use std::os::fd::AsRawFd;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::{thread, time::Duration};

const MOST_HOLDS: usize = 8;

#[derive(Default)]
pub struct Holds {
    pub folios: Vec<Folio>,
    /// Each with the time for which it stays open after the one before.
    pipes: Vec<(Duration, (PipeReader, PipeWriter))>,
    /// The CPU of the thread that closes them. Without one, they outlast the call.
    cpu: Option<u32>,
}

fn splice(address: usize) -> (PipeReader, PipeWriter) {
    let pipe = os_pipe::pipe().expect("a pipe");
    let byte = libc::iovec {
        iov_base: address as _,
        iov_len: 1,
    };
    // SAFETY: The call only reads, and the address is mapped.
    succeed("vmsplice", unsafe {
        libc::vmsplice(pipe.1.as_raw_fd(), &byte, 1, 0) as i64
    });
    pipe
}

impl Holds {
    /// Holds some of the folios that `request` names, and lets go of them in the order of its entries.
    pub fn take(
        rng: &mut Rng,
        scene: &Scene,
        layout: &Layout,
        request: &Request,
        cpus: &[u32],
    ) -> Self {
        let mut named = BTreeMap::new();
        for (entry, &address) in request.pages.iter().enumerate() {
            let found = scene.find(address);
            if let Some(Mapped::Folio(folio, _)) = found.map(|(at, view)| layout.mapped(at, view)) {
                named.entry(folio).or_insert((entry, address, folio));
            }
        }
        let mut named = Vec::from_iter(named.into_values());
        rng.shuffle(&mut named);
        named.truncate(pick(rng, &[1, 2, MOST_HOLDS, MOST_HOLDS]));
        named.sort_unstable();

        // An attempt to migrate takes microseconds on hardware, and milliseconds under emulation.
        let longest = 100 << rng.u32(..7);
        let hold = |&(_, address, _): &(usize, usize, Folio)| {
            let time = Duration::from_micros(rng.u64(20..longest));
            (time, splice(address))
        };
        Self {
            pipes: named.iter().map(hold).collect(),
            folios: named.into_iter().map(|(_, _, folio)| folio).collect(),
            cpu: (rng.u8(..6) > 0).then(|| pick(rng, cpus)),
        }
    }

    pub fn may_end(&self) -> bool {
        self.cpu.is_some()
    }

    /// Runs `call`, and ends all holds by its end.
    pub fn during<T>(&mut self, call: impl FnOnce() -> T) -> T {
        let pipes = std::mem::take(&mut self.pipes);
        let Some(cpu) = self.cpu else {
            return call();
        };
        let ((running, ended), (ready, is_ready)) = (mpsc::channel::<()>(), mpsc::channel());
        let closer = thread::spawn(move || {
            pin_thread(cpu).expect("an allowed CPU");
            // On the caller's CPU, this gets its turn wherever the call lets other tasks run.
            let priority = libc::sched_param { sched_priority: 1 };
            // SAFETY: The call only reads `priority`.
            succeed("sched_setscheduler", unsafe {
                libc::sched_setscheduler(0, libc::SCHED_FIFO, &priority)
            });
            ready.send(()).expect("a caller");
            let still_runs = |time| ended.recv_timeout(time) == Err(RecvTimeoutError::Timeout);
            let in_time = pipes.into_iter().take_while(|(time, _)| still_runs(*time));
            in_time.for_each(drop);
        });
        is_ready.recv().expect("a thread");
        let result = call();
        drop(running);
        closer.join().expect("the pipes close");
        result
    }
}
