//! The functions of libnuma that the preload library replaces.

use libc::{c_int, c_long, c_uint, c_ulong, c_void};

/// `struct bitmask`
#[repr(C)]
pub struct Bitmask {
    /// How many bits there are.
    pub size: c_ulong,
    /// Their words.
    pub words: *const c_ulong,
}

#[link(name = "numa")]
extern "C" {
    /// As the system call.
    pub fn move_pages(
        pid: c_int,
        count: c_ulong,
        pages: *const *mut c_void,
        nodes: *const c_int,
        status: *mut c_int,
        flags: c_int,
    ) -> c_long;
    /// As the system call.
    pub fn mbind(
        start: *mut c_void,
        len: c_ulong,
        mode: c_int,
        mask: *const c_ulong,
        max_node: c_ulong,
        flags: c_uint,
    ) -> c_long;
    /// As the system call.
    pub fn migrate_pages(
        pid: c_int,
        max_node: c_ulong,
        from: *const c_ulong,
        to: *const c_ulong,
    ) -> c_long;
    /// As `migrate_pages`, with the masks in libnuma's own type.
    pub fn numa_migrate_pages(pid: c_int, from: &Bitmask, to: &Bitmask) -> c_int;
    /// As `move_pages`, with a narrower result.
    pub fn numa_move_pages(
        pid: c_int,
        count: c_ulong,
        pages: *const *mut c_void,
        nodes: *const c_int,
        status: *mut c_int,
        flags: c_int,
    ) -> c_int;
}
