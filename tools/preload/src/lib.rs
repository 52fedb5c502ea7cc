//! Sends libnuma's `move_pages`, `numa_move_pages`, `mbind` and `migrate_pages` to `move_pages2`,
//! through `LD_PRELOAD`. libnuma's `numa_migrate_pages` calls the last of those by name.
//!
//! A request goes to the new call only if the real one would accept all of it. Every other one
//! goes to the real function untouched, so its errors are the real ones.
//!
//! libnuma's functions are bare system calls, which programs make inside `malloc`, in signal
//! handlers and on small stacks. So nothing that these four reach may allocate, wait for a lock,
//! enter the loader or be a cancellation point: see [`startup`], [`scratch`] and [`sys`]. They are
//! `C-unwind`, and hold no value with a destructor, so that an asynchronous cancellation passes
//! through them instead of aborting the process.

mod bind;
mod feature;
mod memory;
mod migrate;
mod mover;
mod nodes;
mod notice;
mod process;
mod remote;
mod request;
mod scratch;
mod settings;
mod startup;
mod sys;

use bind::Bind;
use libc::{c_int, c_long, c_uint, c_ulong, c_void};
use migrate::Migrate;
use move_pages2::raw;
use request::Request;
use startup::Startup;
use sys::{errno, set_errno};

/// Stands in for libnuma's `move_pages`.
///
/// # Safety
///
/// As for that function, and no other thread may unmap the arrays during the call.
#[no_mangle]
pub unsafe extern "C-unwind" fn move_pages(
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
    let (saved, startup) = (errno(), Startup::get());
    let real = |it: Request| match startup.move_pages {
        // SAFETY: These are the caller's own arguments, or ask for a part of what they do.
        Some(real) => unsafe { real(it.pid, it.count, it.pages, it.nodes, it.status, it.flags) },
        // SAFETY: As above.
        None => unsafe {
            raw::move_pages(it.pid, it.count, it.pages, it.nodes, it.status, it.flags)
        },
    };
    // SAFETY: The caller vouches for the arrays.
    let answer =
        (startup.settings).and_then(|settings| unsafe { request.redirect(settings, real) });
    if answer.is_none() && request.moves() && startup.wants_exchange() {
        notice::may_evict();
    }
    set_errno(saved);
    answer.map_or_else(|| real(request), as_in_c)
}

fn as_in_c(answer: Result<c_long, c_int>) -> c_long {
    answer.unwrap_or_else(|errno| {
        set_errno(errno);
        -1
    })
}

/// Stands in for libnuma's `numa_move_pages`.
///
/// # Safety
///
/// As for [`move_pages`].
#[no_mangle]
pub unsafe extern "C-unwind" fn numa_move_pages(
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
pub unsafe extern "C-unwind" fn mbind(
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
    let (saved, startup) = (errno(), Startup::get());
    let real = |Bind {
                    start,
                    len,
                    mode,
                    mask,
                    max_node,
                    flags,
                }| match startup.mbind {
        // SAFETY: These are the caller's own arguments, or ask for a part of what they do.
        Some(real) => unsafe { real(start as _, len as _, mode, mask, max_node, flags) },
        // SAFETY: As above.
        None => unsafe {
            let (mode, flags) = (c_long::from(mode), c_ulong::from(flags));
            libc::syscall(libc::SYS_mbind, start, len, mode, mask, max_node, flags)
        },
    };
    if bind.moves() && startup.wants_exchange() {
        notice::may_evict();
    }
    // SAFETY: The caller vouches for the mask.
    let left = startup.settings.map_or(Some(bind), |settings| unsafe {
        bind.redirect(settings, real)
    });
    set_errno(saved);
    left.map_or(0, real)
}

/// Stands in for libnuma's `migrate_pages`.
///
/// # Safety
///
/// As for that function, and no other thread may unmap the masks during the call.
#[no_mangle]
pub unsafe extern "C-unwind" fn migrate_pages(
    pid: c_int,
    max_node: c_ulong,
    from: *const c_ulong,
    to: *const c_ulong,
) -> c_long {
    let migrate = Migrate {
        pid,
        max_node,
        from,
        to,
    };
    let (saved, startup) = (errno(), Startup::get());
    let real = |it: Migrate| match startup.migrate_pages {
        // SAFETY: These are the caller's own arguments, or ask for a part of what they do.
        Some(real) => unsafe { real(it.pid, it.max_node, it.from, it.to) },
        // SAFETY: As above.
        None => unsafe {
            libc::syscall(
                libc::SYS_migrate_pages,
                c_long::from(it.pid),
                it.max_node,
                it.from,
                it.to,
            )
        },
    };
    if startup.wants_exchange() {
        notice::may_evict();
    }
    // SAFETY: The caller vouches for the masks.
    let answer =
        (startup.settings).and_then(|settings| unsafe { migrate.redirect(settings, real) });
    set_errno(saved);
    answer.map_or_else(|| real(migrate), as_in_c)
}
