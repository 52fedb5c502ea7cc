// SPDX-License-Identifier: MIT OR Apache-2.0
//! Tracepoints, as `perf` and `bpftrace` reach them.

use std::fs::{self, File};
use std::io::Read;
use std::os::fd::{AsRawFd, FromRawFd};

use support::process::thread_id;
use support::{knob, succeed, PAGE};

use super::region::Region;

pub const TRACEFS: &str = "/sys/kernel/tracing";

const TYPE_TRACEPOINT: u64 = 2;
const SAMPLE_RAW: u64 = 1 << 10;
const RECORD_SAMPLE: u32 = 9;
/// Where `data_head` lies in the ring's first page.
const HEAD: usize = 1024;

/// A tracepoint, opened with `perf_event_open` for one thread.
pub struct Event {
    file: File,
    ring: Region,
    format: String,
}

impl Event {
    /// Opens the event `group/name` for the calling thread.
    pub fn open(name: &str) -> Self {
        Self::of_task(name, 0, 1)
    }

    /// Has the kernel send `SIGKILL` to the process `pid` when it next takes a sample.
    pub fn kill_at_next_sample(&self, pid: libc::pid_t) {
        const F_SETSIG: i32 = 10;
        for (request, value) in [
            (libc::F_SETOWN, pid),
            (F_SETSIG, libc::SIGKILL),
            (libc::F_SETFL, libc::O_ASYNC),
        ] {
            // SAFETY: these requests take a number.
            succeed("fcntl", unsafe {
                libc::fcntl(self.file.as_raw_fd(), request, value)
            });
        }
    }

    /// Opens it for the thread `pid`, and samples one of each `period` events.
    pub fn of_task(name: &str, pid: libc::pid_t, period: u64) -> Self {
        let id = knob::number(format!("{TRACEFS}/events/{name}/id"));
        // The first 64 bytes of `perf_event_attr`: type and size, config, period and sample type.
        let attributes: [u64; 8] = [
            TYPE_TRACEPOINT | (64 << 32),
            id,
            period,
            SAMPLE_RAW,
            0,
            0,
            0,
            0,
        ];
        // SAFETY: the kernel reads the 64 bytes.
        let fd =
            unsafe { libc::syscall(libc::SYS_perf_event_open, &attributes, pid, -1, -1, 0usize) };
        // SAFETY: the descriptor is new.
        let file = unsafe { File::from_raw_fd(succeed("perf_event_open", fd) as i32) };
        let ring = Region::map(2, libc::MAP_SHARED, Some(&file));
        Self {
            file,
            ring,
            format: knob::read(format!("{TRACEFS}/events/{name}/format")),
        }
    }

    /// The ring's pages, which are mapped but on no LRU list, and never will be.
    pub fn ring_pages(&self) -> Vec<usize> {
        self.ring.contents();
        self.ring.pages()
    }

    /// How often it has fired.
    pub fn count(&self) -> u64 {
        let mut bytes = [0; 8];
        (&self.file).read_exact(&mut bytes).unwrap();
        u64::from_ne_bytes(bytes)
    }

    /// The named integer fields of each sample in the first page of samples.
    pub fn samples<const N: usize>(&self, fields: [&str; N]) -> Vec<[i64; N]> {
        let end = PAGE + self.ring.read::<u64>(HEAD) as usize;
        let (mut record, mut samples) = (PAGE, Vec::new());
        while record < end {
            assert_eq!(self.ring.read::<u32>(record), RECORD_SAMPLE);
            // The fields follow a header of 8 bytes and a length of 4.
            samples.push(fields.map(|name| self.field(record + 12, name)));
            record += usize::from(self.ring.read::<u16>(record + 6));
        }
        samples
    }

    fn field(&self, data: usize, name: &str) -> i64 {
        let line = self
            .format
            .lines()
            .find(|line| line.contains(&format!(" {name};")));
        let line = line.unwrap_or_else(|| panic!("the event has no field {name}"));
        let [offset, size, signed] = ["offset:", "size:", "signed:"].map(|key| {
            let value = line.split_once(key).unwrap().1;
            value.split(';').next().unwrap().parse::<usize>().unwrap()
        });
        let byte = |index| u64::from(self.ring.read::<u8>(data + offset + index)) << (8 * index);
        let (bits, spare) = ((0..size).map(byte).sum::<u64>(), 64 - 8 * size);
        if signed == 1 {
            (bits << spare) as i64 >> spare
        } else {
            bits as i64
        }
    }
}

/// Returns the lines that the `events`, each `group/name`, print for this thread during `work`.
pub fn record(events: &[&str], work: impl FnOnce()) -> String {
    struct Instance(String);
    impl Drop for Instance {
        fn drop(&mut self) {
            fs::remove_dir(&self.0).expect("the end of the trace");
        }
    }

    // Names of tasks and `set_event_pid` would both have the scheduler's code patched. Another CPU
    // of QEMU can be running that just then, and panics (see test.config). Instances inherit this.
    let _nameless = knob::Knob::set(format!("{TRACEFS}/options/record-cmd"), 0);
    let instance = Instance(format!("{TRACEFS}/instances/{}", thread_id()));
    fs::create_dir(&instance.0).expect("a trace buffer");
    let file = |name: &str| format!("{}/{name}", instance.0);
    for event in events {
        let own = format!("common_pid == {}", thread_id());
        knob::write(file(&format!("events/{event}/filter")), own);
        knob::write(file(&format!("events/{event}/enable")), 1);
    }
    work();
    knob::write(file("tracing_on"), 0);
    knob::read(file("trace"))
}
