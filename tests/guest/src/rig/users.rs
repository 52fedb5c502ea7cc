// SPDX-License-Identifier: MIT OR Apache-2.0
//! Callers with and without privileges.

use std::fs::File;
use std::os::fd::AsRawFd;
use std::os::unix::fs::chroot;

use support::process::{become_nobody, Child};
use support::succeed;

pub fn as_nobody(work: impl FnOnce()) {
    Child::fork(|| {
        become_nobody();
        work();
    })
    .join();
}

pub const NOBODY: u32 = 65534;

pub const SYS_PTRACE: u32 = 1 << 19;
pub const SYS_NICE: u32 = 1 << 23;
const CAPABILITY_VERSION: u32 = 0x2008_0522;

/// The first 32 of this thread's effective and permitted capabilities.
fn capabilities() -> [u32; 2] {
    let (mut header, mut sets) = ([CAPABILITY_VERSION, 0], [0u32; 6]);
    // SAFETY: the arrays have the sizes of this version.
    succeed("capget", unsafe {
        libc::syscall(libc::SYS_capget, header.as_mut_ptr(), sets.as_mut_ptr())
    });
    [sets[0], sets[1]]
}

/// Lets this thread use only those of its capabilities that are in `mask`.
pub fn use_capabilities(mask: u32) {
    let [_, all] = capabilities();
    let (mut header, sets) = ([CAPABILITY_VERSION, 0], [all & mask, all, 0, 0, 0, 0]);
    // SAFETY: the arrays have the sizes of this version.
    succeed("capset", unsafe {
        libc::syscall(libc::SYS_capset, header.as_mut_ptr(), sets.as_ptr())
    });
}

/// Gives this thread alone a real and an effective user, and the groups of the same numbers.
pub fn set_thread_ids(real: u32, effective: u32) {
    for call in [libc::SYS_setresgid, libc::SYS_setresuid] {
        // SAFETY: the calls touch no memory.
        succeed("set the ids", unsafe {
            libc::syscall(call, real, effective, effective)
        });
    }
}

/// Becomes nobody, with every capability in a new user namespace.
pub fn enter_user_namespace() {
    // The guest runs its job under chroot, where nobody may make a user namespace.
    std::env::set_current_dir("/").unwrap();
    chroot("/proc/1/root").unwrap();
    become_nobody();
    // SAFETY: the call touches no memory.
    succeed("unshare", unsafe { libc::unshare(libc::CLONE_NEWUSER) });
    chroot(".").unwrap();
    assert_ne!(capabilities()[0] & SYS_NICE, 0);
}

/// Runs `fork`, whose children make up a new pid namespace. The first has pid 1 there.
pub fn in_pid_namespace<T>(fork: impl FnOnce() -> T) -> T {
    let own = File::open("/proc/self/ns/pid").unwrap();
    // SAFETY: the call touches no memory.
    succeed("unshare", unsafe { libc::unshare(libc::CLONE_NEWPID) });
    let result = fork();
    // SAFETY: as above.
    succeed("setns", unsafe {
        libc::setns(own.as_raw_fd(), libc::CLONE_NEWPID)
    });
    result
}
