//! Linux's own calls that move pages without a list of them.

use crate::{context, topology::bit_mask};
use libc::{c_int, c_long, c_ulong, pid_t};
use move_pages2::raw::MPOL_MF_MOVE;
use std::{io, ops::Range};

/// Nodes as the kernel takes them.
pub struct NodeMask([c_ulong; 16]);

impl NodeMask {
    /// The `maxnode` of every mask. The kernel reads one bit fewer than it is told.
    pub const BITS: c_ulong = 1025;

    pub fn of(nodes: &[u32]) -> Self {
        let (mut words, used) = ([0; 16], bit_mask(nodes));
        words[..used.len()].copy_from_slice(&used);
        Self(words)
    }

    pub fn as_ptr(&self) -> *const c_ulong {
        self.0.as_ptr()
    }
}

/// `migrate_pages(2)`. Returns the number of pages that it could not move.
pub fn migrate_pages(pid: pid_t, from: &NodeMask, to: &NodeMask) -> io::Result<usize> {
    let (pid, from, to) = (c_long::from(pid), from.as_ptr(), to.as_ptr());
    // SAFETY: The kernel reads no more than the masks, and changes no byte.
    let left = unsafe { libc::syscall(libc::SYS_migrate_pages, pid, NodeMask::BITS, from, to) };
    checked("migrate_pages failed", left)
}

/// `mbind(2)` with `MPOL_BIND` and `MPOL_MF_MOVE`.
pub fn mbind(bytes: Range<usize>, to: &NodeMask) -> io::Result<()> {
    let [mode, flags] = [libc::MPOL_BIND, MPOL_MF_MOVE].map(c_long::from);
    let (start, len, to) = (bytes.start, bytes.len(), to.as_ptr());
    // SAFETY: The kernel reads no more than the mask, and changes no byte.
    let result =
        unsafe { libc::syscall(libc::SYS_mbind, start, len, mode, to, NodeMask::BITS, flags) };
    checked("mbind failed", result).map(drop)
}

/// Moves all that this process has on `node` to `refuge`, where the thread's new pages go too.
/// Then [`migrate_pages`] finds on `node` only what is put there on purpose.
pub fn vacate(node: u32, refuge: u32) -> io::Result<()> {
    let (mode, refuge): (c_int, _) = (libc::MPOL_PREFERRED, NodeMask::of(&[refuge]));
    // SAFETY: The kernel reads no more than the mask.
    let result = unsafe {
        libc::syscall(
            libc::SYS_set_mempolicy,
            mode,
            refuge.as_ptr(),
            NodeMask::BITS,
        )
    };
    checked("set_mempolicy failed", result)?;
    migrate_pages(0, &NodeMask::of(&[node]), &refuge).map(drop)
}

fn checked(failure: &str, result: c_long) -> io::Result<usize> {
    usize::try_from(result).map_err(|_| context(failure, io::Error::last_os_error()))
}
