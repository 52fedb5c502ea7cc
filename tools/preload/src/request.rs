//! One call of `move_pages`, and how `move_pages2` can answer it.

use crate::memory::{is_kernel_buffer, is_readable, is_writable, overlap, span};
use crate::scratch::{self, Entries};
use crate::{settings::Settings, sys};
use libc::{c_int, c_long, c_ulong, c_void};
use move_pages2::{raw, Flags, Mode, PAGE_SIZE};

/// The most nodes that Linux can be built for.
const MAX_NODES: usize = 1024;
const MPOL_F_MEMS_ALLOWED: usize = 1 << 2;

pub struct Request {
    pub pid: c_int,
    pub count: c_ulong,
    pub pages: *const *mut c_void,
    pub nodes: *const c_int,
    pub status: *mut c_int,
    pub flags: c_int,
}

impl Request {
    /// Whether it is neither a query nor empty.
    pub fn moves(&self) -> bool {
        self.count != 0 && !self.nodes.is_null()
    }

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
        let mut flags = flags_for(self.flags)?;
        if settings.exchange {
            flags = flags | Flags::EXCHANGE;
        }
        let (mode, batch) = (settings.mode_with(flags), settings.batch);
        // SAFETY: The caller vouches for `status`, `nodes` is not null, and the mode copies.
        match unsafe {
            raw::move_pages2(self.count, self.pages, self.nodes, self.status, mode, batch)
        } {
            ..=-1 => None,
            0 => Some(Ok(0)),
            // SAFETY: The request suits, and the kernel has just written every status.
            _ => unsafe { self.translate(count, settings) },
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
    /// Under `EXCHANGE`, no entry goes on to `move_pages`, which might evict memory for it.
    ///
    /// # Safety
    ///
    /// The request must suit, and have `count` statuses.
    unsafe fn translate(&self, count: usize, settings: Settings) -> Option<Result<c_long, c_int>> {
        let (mut has_busy, mut has_absent) = (false, false);
        let mut error = None;
        // SAFETY: The caller vouches for the array.
        for (entry, status) in unsafe { entries(self.status, count) }.enumerate() {
            match status.wrapping_neg() {
                libc::EBUSY => has_busy = true,
                libc::ENOENT => has_absent = true,
                // ENODEV takes a node that went offline after the check.
                errno @ (libc::ENOMEM | libc::ENODEV) if !settings.exchange => {
                    return Some(Err(errno))
                }
                errno @ (libc::ENOMEM | libc::ENODEV) => error = error.or(Some(errno)),
                // `move_pages` has no such status: it takes a huge page to each target in turn.
                libc::EXDEV if !settings.exchange => return None,
                libc::EXDEV => {
                    // SAFETY: It lies in the caller's array, which is writable.
                    unsafe { self.status.add(entry).write_unaligned(-libc::EBUSY) };
                    has_busy = true;
                }
                _ => {}
            }
        }
        if let Some(errno) = error {
            return Some(Err(errno));
        }
        if has_absent {
            // On Linux 6.8, that is what `move_pages` calls an anonymous page that was never touched.
            let is_bad = |found| found == -libc::EFAULT;
            let query = |absent: &mut Entries| {
                absent.query();
                Ok(0)
            };
            // SAFETY: The caller vouches for the request.
            let asked = unsafe { self.ask_again(count, libc::ENOENT, query, is_bad) };
            if asked.is_none() && !settings.exchange {
                return None;
            }
        }
        if !has_busy {
            return Some(Ok(0));
        }
        if settings.mode != Mode::Sync || settings.exchange {
            // SAFETY: As above.
            let busy = unsafe { self.failed_with(count, libc::EBUSY) };
            let counted = busy.filter(|entry| !is_kernel_buffer(entry.page));
            return Some(Ok(counted.count() as c_long));
        }
        // `move_pages` itself counts them. It may wait for them.
        let retry = |busy: &mut Entries| match busy.move_pages(self.flags) {
            ..=-1 => Err(sys::errno()),
            unmoved => Ok(unmoved),
        };
        // SAFETY: As above.
        unsafe { self.ask_again(count, libc::EBUSY, retry, |_| true) }
    }

    /// Passes the entries that failed with `errno` to `call`, as many at a time as fit, and stores
    /// the new statuses that `keep` accepts. Returns the sum of its results or its first error, or
    /// `None` if no arrays are free.
    ///
    /// # Safety
    ///
    /// As for [`Self::translate`].
    unsafe fn ask_again(
        &self,
        count: usize,
        errno: c_int,
        call: impl Fn(&mut Entries) -> Result<c_long, c_int>,
        keep: impl Fn(c_int) -> bool,
    ) -> Option<Result<c_long, c_int>> {
        scratch::with(|scratch| {
            let again = &mut scratch.entries;
            // SAFETY: The caller vouches for the request.
            let (mut rest, mut sum) = (unsafe { self.failed_with(count, errno) }, 0);
            loop {
                again.clear();
                again.extend(rest.clone().map(|entry| (entry.page, entry.node)));
                if again.pages().is_empty() {
                    return Some(Ok(sum));
                }
                let result = call(again);
                for (&status, entry) in again.status().iter().zip(&mut rest) {
                    if keep(status) {
                        // SAFETY: It lies in the caller's array, which is writable.
                        unsafe { entry.status.write_unaligned(status) };
                    }
                }
                match result {
                    Ok(unmoved) => sum += unmoved,
                    Err(_) => return Some(result),
                }
            }
        })
    }

    /// # Safety
    ///
    /// As for [`Self::translate`], while the iterator is in use.
    unsafe fn failed_with(
        &self,
        count: usize,
        errno: c_int,
    ) -> impl Iterator<Item = Entry> + Clone + '_ {
        // SAFETY: The entry lies in the caller's arrays.
        (0..count).filter_map(move |i| unsafe {
            let status = self.status.add(i);
            (status.read_unaligned() == -errno).then(|| Entry {
                page: self.pages.add(i).read_unaligned() as usize,
                node: self.nodes.add(i).read_unaligned(),
                status,
            })
        })
    }
}

struct Entry {
    page: usize,
    node: c_int,
    status: *mut c_int,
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
    let is = |id| unsafe { sys::call(id, []) } == Ok(pid as usize);
    pid == 0 || is(libc::SYS_getpid) || is(libc::SYS_gettid)
}

/// Whether every node has memory and is in the cpuset. `move_pages` stops at the first that isn't.
///
/// # Safety
///
/// `nodes` must be readable for `count` entries.
unsafe fn are_allowed(nodes: *const c_int, count: usize) -> bool {
    let mut mask = [0u64; MAX_NODES / 64];
    let arguments = [0, &raw mut mask as usize, MAX_NODES, 0, MPOL_F_MEMS_ALLOWED];
    // SAFETY: The kernel writes no more than `MAX_NODES` bits.
    let result = unsafe { sys::call(libc::SYS_get_mempolicy, arguments) };
    let allowed = |node: c_int| {
        let node = node as usize;
        mask.get(node / 64)
            .is_some_and(|word| (word >> (node % 64)) & 1 == 1)
    };
    // SAFETY: The caller vouches for the array.
    result.is_ok() && unsafe { entries(nodes, count) }.all(allowed)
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
