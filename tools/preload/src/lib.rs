//! Sends libnuma's `move_pages`, `numa_move_pages` and `mbind` to `move_pages2`, through
//! `LD_PRELOAD`.
//!
//! A request goes to the new call only if `move_pages` would accept all of it. Every other one
//! goes to the real function untouched, so its errors are the real ones.

mod bind;
mod memory;
mod present;
mod request;
mod settings;

use bind::Bind;
use libc::{c_int, c_long, c_uint, c_ulong, c_void};
use move_pages2::raw;
use request::Request;
use settings::Settings;
use std::{mem, sync::OnceLock};

type MovePages = unsafe extern "C" fn(
    c_int,
    c_ulong,
    *const *mut c_void,
    *const c_int,
    *mut c_int,
    c_int,
) -> c_long;

type Mbind =
    unsafe extern "C" fn(*mut c_void, c_ulong, c_int, *const c_ulong, c_ulong, c_uint) -> c_long;

/// Stands in for libnuma's `move_pages`.
///
/// # Safety
///
/// As for that function, and no other thread may unmap the arrays during the call.
#[no_mangle]
pub unsafe extern "C" fn move_pages(
    pid: c_int,
    count: c_ulong,
    pages: *const *mut c_void,
    nodes: *const c_int,
    status: *mut c_int,
    flags: c_int,
) -> c_long {
    let request = Request {
        pid,
        count,
        pages,
        nodes,
        status,
        flags,
    };
    let saved = errno();
    // SAFETY: The caller vouches for the arrays.
    let answer = Settings::get().and_then(|settings| unsafe { request.redirect(settings) });
    let real = real_function();
    set_errno(saved);
    match (answer, real) {
        (Some(Ok(unmoved)), _) => unmoved,
        (Some(Err(errno)), _) => {
            set_errno(errno);
            -1
        }
        // SAFETY: These are the caller's own arguments.
        (None, Some(real)) => unsafe { real(pid, count, pages, nodes, status, flags) },
        // SAFETY: As above.
        (None, None) => unsafe { raw::move_pages(pid, count, pages, nodes, status, flags) },
    }
}

/// Stands in for libnuma's `numa_move_pages`.
///
/// # Safety
///
/// As for [`move_pages`].
#[no_mangle]
pub unsafe extern "C" fn numa_move_pages(
    pid: c_int,
    count: c_ulong,
    pages: *const *mut c_void,
    nodes: *const c_int,
    status: *mut c_int,
    flags: c_int,
) -> c_int {
    // SAFETY: The two functions have the same terms.
    unsafe { move_pages(pid, count, pages, nodes, status, flags) as c_int }
}

/// Stands in for libnuma's `mbind`.
///
/// # Safety
///
/// As for that function, and no other thread may unmap the mask during the call.
#[no_mangle]
pub unsafe extern "C" fn mbind(
    start: *mut c_void,
    len: c_ulong,
    mode: c_int,
    mask: *const c_ulong,
    max_node: c_ulong,
    flags: c_uint,
) -> c_long {
    let bind = Bind {
        start: start as usize,
        len: len as usize,
        mode,
        mask,
        max_node,
        flags,
    };
    let saved = errno();
    let hidden = hidden_mbind();
    let real = |Bind {
                    start,
                    len,
                    mode,
                    mask,
                    max_node,
                    flags,
                }| match hidden {
        // SAFETY: These are the caller's own arguments, or ask for a part of what they do.
        Some(real) => unsafe { real(start as _, len as _, mode, mask, max_node, flags) },
        // SAFETY: As above.
        None => unsafe {
            let (mode, flags) = (c_long::from(mode), c_ulong::from(flags));
            libc::syscall(libc::SYS_mbind, start, len, mode, mask, max_node, flags)
        },
    };
    // SAFETY: The caller vouches for the mask.
    let left = Settings::get().map_or(Some(bind), |settings| unsafe {
        bind.redirect(settings, real)
    });
    set_errno(saved);
    left.map_or(0, real)
}

fn hidden_mbind() -> Option<Mbind> {
    static REAL: OnceLock<Option<Mbind>> = OnceLock::new();
    *REAL.get_or_init(|| {
        // SAFETY: The name is a C string.
        let symbol = unsafe { libc::dlsym(libc::RTLD_NEXT, c"mbind".as_ptr()) };
        // SAFETY: That is the symbol's type, and null becomes `None`.
        unsafe { mem::transmute::<*mut c_void, Option<Mbind>>(symbol) }
    })
}

/// The `move_pages` that this library hides. A privately loaded libnuma can't be found.
fn real_function() -> Option<MovePages> {
    static REAL: OnceLock<Option<MovePages>> = OnceLock::new();
    *REAL.get_or_init(|| {
        // SAFETY: The name is a C string.
        let symbol = unsafe { libc::dlsym(libc::RTLD_NEXT, c"move_pages".as_ptr()) };
        // SAFETY: That is the symbol's type, and null becomes `None`.
        unsafe { mem::transmute::<*mut c_void, Option<MovePages>>(symbol) }
    })
}

fn errno() -> c_int {
    // SAFETY: The location is valid, and this thread's own.
    unsafe { *libc::__errno_location() }
}

fn set_errno(value: c_int) {
    // SAFETY: As in `errno`.
    unsafe { *libc::__errno_location() = value }
}
