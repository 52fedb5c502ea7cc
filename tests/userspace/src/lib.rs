//! The functions of libnuma that the preload library replaces.

use libc::{c_int, c_long, c_uint, c_ulong, c_void};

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
