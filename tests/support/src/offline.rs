// SPDX-License-Identifier: MIT OR Apache-2.0
//! Memory blocks that go offline and come back.

use std::fs;
use std::io;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use crate::process::{handle_signal, thread_id};
use crate::{knob, report_undo, PAGE};

const MEMORY: &str = "/sys/devices/system/memory";
/// How long a block that nothing should hold up may take to go offline.
const PATIENCE: Duration = Duration::from_secs(60);

/// A block in its node's movable zone. The kernel prefers that zone for the pages of processes, so
/// what is sent to the node lands in the block while it is online and has room.
#[must_use = "dropping the block gives it back to its old zone"]
pub struct Block {
    number: u64,
}

impl Block {
    /// Takes the highest block of `node` that can go offline, and brings it back as movable.
    pub fn movable(node: i32) -> Self {
        let entries = fs::read_dir(format!("/sys/devices/system/node/node{node}")).unwrap();
        let number = |name: &str| name.strip_prefix("memory")?.parse::<u64>().ok();
        let mut numbers =
            Vec::from_iter(entries.filter_map(|entry| number(entry.ok()?.file_name().to_str()?)));
        assert!(!numbers.is_empty(), "CONFIG_MEMORY_HOTREMOVE is needed");
        numbers.sort_unstable();
        let mut numbers = numbers.into_iter().rev();
        let found = numbers.find(|&number| take_offline(number, PATIENCE).is_ok());
        let number = found.unwrap_or_else(|| panic!("no block of node {node} can go offline"));
        let block = Self { number };
        block.online();
        block
    }

    /// The numbers of its page frames.
    pub fn frames(&self) -> Range<u64> {
        let bytes = knob::read(format!("{MEMORY}/block_size_bytes"));
        let frames = u64::from_str_radix(&bytes, 16).expect("a size") / PAGE as u64;
        self.number * frames..(self.number + 1) * frames
    }

    /// Whether the kernel may use it.
    pub fn is_online(&self) -> bool {
        knob::read(state(self.number)) == "online"
    }

    /// Has the kernel move all pages out, to other nodes if it can, and stop using the block.
    ///
    /// The kernel tries for ever, so after `limit` this interrupts it with `SIGURG`. The block then
    /// stays online, and the error is `EINTR`.
    pub fn offline(&self, limit: Duration) -> io::Result<()> {
        take_offline(self.number, limit)
    }

    /// Brings it back, empty and movable.
    pub fn online(&self) {
        knob::write(state(self.number), "online_movable");
    }
}

impl Drop for Block {
    fn drop(&mut self) {
        let restore = || {
            if self.is_online() {
                self.offline(PATIENCE)?;
            }
            fs::write(state(self.number), "online_kernel")
        };
        report_undo("give a memory block back to its zone", restore());
    }
}

fn state(number: u64) -> PathBuf {
    format!("{MEMORY}/memory{number}/state").into()
}

fn take_offline(number: u64, limit: Duration) -> io::Result<()> {
    extern "C" fn interrupt(_: i32, _: *mut libc::siginfo_t, _: *mut libc::c_void) {}

    handle_signal(libc::SIGURG, interrupt);
    let mut file = fs::File::options().write(true).open(state(number))?;
    let (writer, (running, ended)) = (thread_id(), mpsc::channel::<()>());
    std::thread::scope(|scope| {
        scope.spawn(move || {
            while ended.recv_timeout(limit) == Err(RecvTimeoutError::Timeout) {
                // SAFETY: `tgkill` touches no memory, and the writer outlives this thread.
                unsafe { libc::syscall(libc::SYS_tgkill, libc::getpid(), writer, libc::SIGURG) };
            }
        });
        // `write_all` would start again after the signal.
        let result = io::Write::write(&mut file, b"offline");
        drop(running);
        result.map(drop)
    })
}
