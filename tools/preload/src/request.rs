//! One call of `move_pages`, and how `move_pages2` can answer it.

use crate::memory::{is_kernel_buffer, is_readable, is_writable, overlap, span};
use crate::settings::Settings;
use libc::{c_int, c_long, c_ulong, c_void};
use move_pages2::{query, raw, Flags, Mode, PageError, Status, PAGE_SIZE};
use std::{io, ptr};

/// The most nodes that Linux can be built for.
const MAX_NODES: usize = 1024;
const MPOL_F_MEMS_ALLOWED: c_ulong = 1 << 2;

pub struct Request {
    pub pid: c_int,
    pub count: c_ulong,
    pub pages: *const *mut c_void,
    pub nodes: *const c_int,
    pub status: *mut c_int,
    pub flags: c_int,
}

impl Request {
    /// Returns `move_pages`' result or errno, or `None` if the real function must answer.
    ///
    /// # Safety
    ///
    /// As for [`crate::move_pages`].
    pub unsafe fn redirect(&self, settings: Settings) -> Option<Result<c_long, c_int>> {
        let count = usize::try_from(self.count).ok()?;
        // SAFETY: The caller vouches for the arrays.
        if !unsafe { self.suits(count) } {
            return None;
        }
        let flags = flags_for(self.flags)?;
        let (mode, batch) = (
            settings.mode as c_int | (flags | settings.flags).bits(),
            settings.batch as c_int,
        );
        // SAFETY: The caller vouches for `status`, `nodes` is not null, and the mode copies.
        match unsafe {
            raw::move_pages2(self.count, self.pages, self.nodes, self.status, mode, batch)
        } {
            ..=-1 => None,
            0 => Some(Ok(0)),
            // SAFETY: The request suits, and the kernel has just written every status.
            _ => unsafe { self.translate(count, settings.mode) },
        }
    }

    /// Whether `move_pages` would accept all of the request, and it can be made a second time.
    ///
    /// # Safety
    ///
    /// As for [`crate::move_pages`].
    unsafe fn suits(&self, count: usize) -> bool {
        // A null `nodes` is a query, and to number 462 any address below 4096 means `mseal`.
        let plain = (1..=c_int::MAX as usize).contains(&count)
            && self.nodes as usize >= PAGE_SIZE
            && self.flags & !(raw::MPOL_MF_MOVE | raw::MPOL_MF_MOVE_ALL) == 0
            && is_caller(self.pid);
        if !plain {
            return false;
        }
        let status = span(self.status, count);
        let inputs = [span(self.pages, count), span(self.nodes, count)];
        inputs.iter().all(|input| !overlap(input, &status) && is_readable(input))
            // SAFETY: It is readable.
            && unsafe { are_allowed(self.nodes, count) }
            && is_writable(&status)
    }

    /// `move_pages` fails at a full node. Otherwise it counts the pages that it took hold of and
    /// could not move, but not those that are absent, unmapped, shared or on no LRU list.
    ///
    /// # Safety
    ///
    /// The request must suit, and have `count` statuses.
    unsafe fn translate(&self, count: usize, mode: Mode) -> Option<Result<c_long, c_int>> {
        let (mut busy, mut absent) = (Vec::new(), Vec::new());
        // SAFETY: The caller vouches for the array.
        for (entry, status) in unsafe { entries(self.status, count) }.enumerate() {
            match -status {
                libc::EBUSY => busy.push(entry),
                libc::ENOENT => absent.push(entry),
                // ENODEV takes a node that went offline after the check.
                errno @ (libc::ENOMEM | libc::ENODEV) => return Some(Err(errno)),
                // `move_pages` has no such status: it takes a huge page to each target in turn.
                libc::EXDEV => return None,
                _ => {}
            }
        }
        // SAFETY: The entry lies in the caller's array.
        let page = |&entry: &usize| unsafe { self.pages.add(entry).read_unaligned() };
        let pages = absent.iter().map(page).map(|page| page as usize);
        for (&entry, is_bad) in absent.iter().zip(are_bad_addresses(pages.collect())) {
            if is_bad {
                // SAFETY: The entry lies in the caller's array, which is writable.
                unsafe { self.status.add(entry).write_unaligned(-libc::EFAULT) };
            }
        }
        let pages: Vec<_> = busy.iter().map(page).collect();
        if mode != Mode::Sync || busy.is_empty() {
            let counted = pages.into_iter().filter(|&page| !is_kernel_buffer(page));
            return Some(Ok(counted.count() as c_long));
        }
        // SAFETY: The caller vouches for the arrays, and these entries lie in them.
        Some(unsafe { self.ask_again(&busy, &pages) })
    }

    /// Has `move_pages` itself count the `busy` entries, which name `pages`. It may wait for them.
    ///
    /// # Safety
    ///
    /// The request must suit, and have all those entries.
    unsafe fn ask_again(&self, busy: &[usize], pages: &[*mut c_void]) -> Result<c_long, c_int> {
        // SAFETY: The entry lies in the caller's array.
        let node = |&entry: &usize| unsafe { self.nodes.add(entry).read_unaligned() };
        let nodes: Vec<_> = busy.iter().map(node).collect();
        let mut status = vec![-libc::EBUSY; busy.len()];
        // SAFETY: `status` has room for every entry.
        let result = unsafe {
            let (count, status) = (busy.len() as c_ulong, status.as_mut_ptr());
            raw::move_pages(0, count, pages.as_ptr(), nodes.as_ptr(), status, self.flags)
        };
        let result = if result < 0 {
            Err(io::Error::last_os_error()
                .raw_os_error()
                .unwrap_or(libc::EIO))
        } else {
            Ok(result)
        };
        for (&entry, status) in busy.iter().zip(status) {
            // SAFETY: The entry lies in the caller's array, which is writable.
            unsafe { self.status.add(entry).write_unaligned(status) };
        }
        result
    }
}

/// On Linux 6.8, that is what `move_pages` calls an anonymous page that was never touched.
fn are_bad_addresses(pages: Vec<usize>) -> impl Iterator<Item = bool> {
    let mut found = vec![Status::default(); pages.len()];
    if pages.is_empty() || query(&pages, &mut found).is_err() {
        found.clear();
    }
    (found.into_iter()).map(|status| status.node() == Err(PageError::BadAddress))
}

/// What stands for the `MPOL_MF_*` flags. `None` if they take a capability that the thread lacks:
/// `move_pages2` would move its pools even so, where the real function fails.
pub fn flags_for(flags: c_int) -> Option<Flags> {
    match flags & raw::MPOL_MF_MOVE_ALL {
        0 => Some(Flags::NONE),
        _ => raw::may_move_all().then_some(Flags::SHARED),
    }
}

fn is_caller(pid: c_int) -> bool {
    // SAFETY: Neither call has preconditions.
    pid == 0 || unsafe { pid == libc::getpid() || pid == libc::gettid() }
}

/// Whether every node has memory and is in the cpuset. `move_pages` stops at the first that isn't.
///
/// # Safety
///
/// `nodes` must be readable for `count` entries.
unsafe fn are_allowed(nodes: *const c_int, count: usize) -> bool {
    let mut mask = [0u64; MAX_NODES / 64];
    let none = ptr::null_mut::<c_void>();
    // SAFETY: The kernel writes no more than `MAX_NODES` bits.
    let result = unsafe {
        libc::syscall(
            libc::SYS_get_mempolicy,
            none,
            mask.as_mut_ptr(),
            MAX_NODES,
            none,
            MPOL_F_MEMS_ALLOWED,
        )
    };
    let allowed = |node: c_int| {
        let node = node as usize;
        mask.get(node / 64)
            .is_some_and(|word| (word >> (node % 64)) & 1 == 1)
    };
    // SAFETY: The caller vouches for the array.
    result == 0 && unsafe { entries(nodes, count) }.all(allowed)
}

/// Not a slice, because the kernel accepts misaligned arrays.
///
/// # Safety
///
/// `array` must stay readable for `count` entries while the iterator is in use.
unsafe fn entries(array: *const c_int, count: usize) -> impl Iterator<Item = c_int> {
    // SAFETY: The entry lies in the caller's array.
    (0..count).map(move |i| unsafe { array.add(i).read_unaligned() })
}
