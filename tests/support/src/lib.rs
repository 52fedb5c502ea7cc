// SPDX-License-Identifier: MIT OR Apache-2.0
//! Fixtures for the tests that run, as root, in a throwaway guest.
//!
//! A fixture that can't be set up panics, and one that changes the system undoes the change when
//! dropped. Addresses are plain `usize` values, so that threads can share them.

pub mod call;
pub mod cgroup;
pub mod disk;
pub mod hugetlb;
pub mod knob;
pub mod memfd;
pub mod offline;
pub mod outsider;
pub mod pattern;
pub mod pin;
pub mod poison;
pub mod process;
pub mod ranged;
pub mod trades;

use std::fmt::Display;
use std::io;
use std::time::{Duration, Instant};

/// Bytes in a base page.
pub const PAGE: usize = 4096;
/// Bytes in a huge page.
pub const HUGE_PAGE: usize = 2 << 20;

/// Whether this is a throwaway guest: its root is an overlay on the host's files, or its first disk
/// is marked as scratch space by its serial number.
pub fn in_guest() -> bool {
    let serial = std::fs::read_to_string("/sys/block/vda/serial");
    serial.is_ok_and(|serial| serial == "move-pages2-scratch")
        || (std::path::Path::new("/sys/bus/virtio/drivers/9pnet_virtio").exists()
            && knob::read("/proc/mounts").contains("lowerdir=/host,"))
}

/// Returns the result of a libc call, or panics with `errno` if it is negative.
#[track_caller]
pub fn succeed<T: Copy + Into<i64>>(what: &str, result: T) -> T {
    assert!(result.into() >= 0, "{what}: {}", io::Error::last_os_error());
    result
}

/// Polls until `condition` holds, and panics if it never does.
#[track_caller]
pub fn wait_until(what: impl Display, mut condition: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(120);
    while !condition() {
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(2));
    }
}

/// Undoing a change failed: that fails the test, unless it has failed already.
fn report_undo(what: impl Display, result: io::Result<()>) {
    match result {
        Ok(()) => {}
        Err(error) if std::thread::panicking() => eprintln!("can't {what}: {error}"),
        Err(error) => panic!("can't {what}: {error}"),
    }
}
