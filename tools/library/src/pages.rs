//! The caller's own pages.

use crate::arguments::{self, bytes, input, invalid, output, Settings};
use crate::report::{guarded, moving};
use libc::{c_int, c_long};
use move_pages2::{Path, Status, PAGE_SIZE};

/// `struct mp2_list`
#[derive(Clone, Copy)]
#[repr(C)]
pub struct List {
    count: usize,
    pages: *const usize,
    status: *mut Status,
    node: u32,
}

#[no_mangle]
pub unsafe extern "C" fn mp2_move_pages(
    settings: *const Settings,
    count: usize,
    pages: *const usize,
    nodes: *const u32,
    status: *mut Status,
) -> c_long {
    // SAFETY: The caller vouches for the pointers, and for what mode 3 discards.
    moving(|| unsafe {
        let (mover, copies) = arguments::mover(settings)?;
        let (pages, nodes) = (input("pages", pages, count)?, input("nodes", nodes, count)?);
        let status = output("status", status, count, &[bytes(pages), bytes(nodes)])?;
        let outcome = match copies {
            true => mover.move_pages(pages, nodes, status),
            false => mover.move_pages_no_copy(pages, nodes, status),
        }?;
        Ok((outcome.failed, outcome.path))
    })
}

#[no_mangle]
pub unsafe extern "C" fn mp2_move_memory(
    settings: *const Settings,
    start: usize,
    len: usize,
    node: c_int,
    status: *mut Status,
) -> c_long {
    // SAFETY: The caller vouches for the pointers, and for what mode 3 discards.
    moving(|| unsafe {
        let (mover, copies) = arguments::mover(settings)?;
        let end = start.checked_add(len);
        let end = end.ok_or_else(|| invalid("the memory reaches past the last address"))?;
        let count = match status.is_null() || len == 0 {
            true => 0,
            false => end.div_ceil(PAGE_SIZE) - start / PAGE_SIZE,
        };
        let status = output("status", status, count, &[])?;
        let outcome = match copies {
            true => mover.move_addresses(start..end, node as u32),
            false => mover.move_addresses_no_copy(start..end, node as u32),
        }?;
        status.copy_from_slice(&outcome.status[..count]);
        Ok((outcome.failed, outcome.path))
    })
}

#[no_mangle]
pub unsafe extern "C" fn mp2_exchange(
    settings: *const Settings,
    promote: *const List,
    demote: *const List,
) -> c_long {
    // SAFETY: The caller vouches for the pointers.
    moving(|| unsafe {
        let mover = arguments::copying_mover(settings)?;
        let (up, down) = (
            input("promote", promote, 1)?[0],
            input("demote", demote, 1)?[0],
        );
        let hot = input("promote->pages", up.pages, up.count)?;
        let cold = input("demote->pages", down.pages, down.count)?;
        let promoted = output(
            "promote->status",
            up.status,
            up.count,
            &[bytes(hot), bytes(cold)],
        )?;
        let others = [bytes(hot), bytes(cold), bytes(promoted)];
        let demoted = output("demote->status", down.status, down.count, &others)?;
        let outcome = mover.exchange(hot, up.node, cold, down.node)?;
        promoted.copy_from_slice(&outcome.promoted);
        demoted.copy_from_slice(&outcome.demoted);
        Ok((outcome.failed, Path::MovePages2))
    })
}

#[no_mangle]
pub unsafe extern "C" fn mp2_query(
    count: usize,
    pages: *const usize,
    status: *mut Status,
) -> c_long {
    // SAFETY: The caller vouches for the pointers.
    guarded(|| unsafe {
        let pages = input("pages", pages, count)?;
        move_pages2::query(pages, output("status", status, count, &[bytes(pages)])?)?;
        Ok(0)
    })
}
