// SPDX-License-Identifier: MIT OR Apache-2.0
//! A copy of `sleep`, for a process to turn into.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::process::Command;

use support::wait_until;

use super::target::{await_sleep, locations_in, mappings};

pub struct Program(String);

impl Program {
    pub const ORDINARY: u32 = 0o755;
    pub const SETUID_ROOT: u32 = 0o4755;

    pub fn with_mode(mode: u32) -> Self {
        // Distros mount /tmp and /dev/shm with `nosuid`.
        let path = format!("/var/tmp/sleep-{}", std::process::id());
        fs::copy("/bin/sleep", &path).unwrap();
        fs::set_permissions(&path, Permissions::from_mode(mode)).unwrap();
        Self(path)
    }

    pub fn exec(&self) {
        let error = Command::new(&self.0).arg0("sleep").arg("1d").exec();
        panic!("can't run {}: {error}", self.0);
    }

    /// Waits until the process `pid` has become this program and sleeps, and returns all its pages.
    pub fn await_in(&self, pid: libc::pid_t) -> Vec<usize> {
        wait_until("the program runs", || {
            fs::read_link(format!("/proc/{pid}/exe")).is_ok_and(|path| path.as_os_str() == &*self.0)
        });
        await_sleep(pid, libc::SYS_clock_nanosleep);
        let pages = Vec::from_iter(mappings(pid).into_iter().flat_map(|(_, pages)| pages));
        assert!(locations_in(pid, &pages).contains(&super::HOME));
        pages
    }
}

impl Drop for Program {
    fn drop(&mut self) {
        fs::remove_file(&self.0).unwrap();
    }
}
