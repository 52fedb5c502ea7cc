//! One call of `move_pages`, and how `move_pages2` can answer it.

use crate::memory::{self, is_kernel_buffer, is_readable, is_writable, overlap, span};
use crate::process::{is_caller, with_pidfd};
use crate::scratch::{self, Entries};
use crate::{feature, mover::Mover, nodes::Nodes, notice, remote, settings::Settings, sys};
use libc::{c_int, c_long, c_ulong, c_void};
use move_pages2::{raw, Flags, Mode, PAGE_SIZE};

/// A shorter list of another process's pages doesn't make up for the pidfd.
const SHORTEST_REMOTE: usize = 4;

#[derive(Clone, Copy)]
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
    pub unsafe fn redirect(
        &self,
        settings: Settings,
        real: impl Fn(Self) -> c_long,
    ) -> Option<Result<c_long, c_int>> {
        let count = usize::try_from(self.count).ok()?;
        // `EXCHANGE` is not given up on the word of an earlier call.
        if !self.moves() || !settings.exchange && !feature::CALL.is_there() {
            return None;
        }
        // SAFETY: The caller vouches for the arrays.
        unsafe {
            match is_caller(self.pid) {
                true => Self { pid: 0, ..*self }.move_own(count, settings),
                false => self.move_remote(count, settings, real),
            }
        }
    }

    /// # Safety
    ///
    /// As for [`crate::move_pages`].
    unsafe fn move_own(&self, count: usize, settings: Settings) -> Option<Result<c_long, c_int>> {
        // SAFETY: The caller vouches for the arrays.
        unsafe { self.suits(count) }?;
        let mut flags = flags_for(self.flags)?;
        if settings.exchange {
            flags = flags | Flags::EXCHANGE;
        }
        let (mode, batch) = (settings.mode_with(flags), settings.batch);
        // SAFETY: The caller vouches for `status`, `nodes` is not null, and the mode copies.
        match unsafe {
            raw::move_pages2(self.count, self.pages, self.nodes, self.status, mode, batch)
        } {
            ..=-1 => {
                feature::CALL.doubt();
                None
            }
            0 => Some(Ok(0)),
            // SAFETY: The request suits, and the kernel has just written every status.
            _ => unsafe { self.translate(count, settings) },
        }
    }

    /// # Safety
    ///
    /// As for [`crate::move_pages`].
    unsafe fn move_remote(
        &self,
        count: usize,
        settings: Settings,
        real: impl Fn(Self) -> c_long,
    ) -> Option<Result<c_long, c_int>> {
        if count < SHORTEST_REMOTE || !feature::RANGES.is_there() {
            return None;
        }
        // SAFETY: The caller vouches for the arrays.
        let (targets, flags) = (unsafe { self.suits(count) }?, flags_for(self.flags)?);
        if settings.exchange {
            notice::may_evict();
        }
        let answered = with_pidfd(self.pid, |pidfd| {
            let mover = Mover::new(pidfd, settings, flags);
            mover.may_use(&targets).then_some(())?;
            scratch::with(|it| {
                // SAFETY: As above.
                Some(unsafe { remote::move_pages(self, count, mover, &mut it.ranges) })
            })
        });
        let answered = answered.filter(|&answered| answered > 0)?;
        // Only `move_pages` can tell why a page of that process is busy.
        let settings = Settings {
            mode: Mode::Sync,
            exchange: false,
            ..settings
        };
        // SAFETY: The request suits, and has so many statuses.
        let result = unsafe { self.translate(answered, settings) }?;
        Some(result.and_then(|unmoved| match count - answered {
            0 => Ok(unmoved),
            _ => Ok(unmoved + sys::result(real(self.without_first(answered)))?),
        }))
    }

    fn without_first(&self, entries: usize) -> Self {
        Self {
            count: self.count - entries as c_ulong,
            pages: self.pages.wrapping_add(entries),
            nodes: self.nodes.wrapping_add(entries),
            status: self.status.wrapping_add(entries),
            ..*self
        }
    }

    /// The request's targets, if `move_pages` would accept all of it, and it can be made a second
    /// time.
    ///
    /// # Safety
    ///
    /// As for [`crate::move_pages`].
    unsafe fn suits(&self, count: usize) -> Option<Nodes> {
        // A null `nodes` is a query, and to number 462 any address below 4096 means `mseal`.
        let plain = (1..=c_int::MAX as usize).contains(&count)
            && self.nodes as usize >= PAGE_SIZE
            && self.flags & !(raw::MPOL_MF_MOVE | raw::MPOL_MF_MOVE_ALL) == 0;
        plain.then_some(())?;
        let status = span(self.status, count);
        let inputs = [span(self.pages, count), span(self.nodes, count)];
        let is_sound = |input| !overlap(input, &status) && is_readable(input);
        (inputs.iter().all(is_sound) && is_writable(&status)).then_some(())?;
        // SAFETY: It is readable.
        let targets = Nodes::collect(unsafe { entries(self.nodes, count) })?;
        // `move_pages` stops at the first that isn't allowed.
        targets.are_allowed().then_some(targets)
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
        let retry = |again: &mut Entries| sys::result(again.move_pages(self.pid, self.flags));
        let mut unmoved = 0;
        if has_absent && self.pid != 0 {
            // `RANGES` doesn't say why there was no page. A query would differ on a device's mapping.
            // SAFETY: The caller vouches for the request.
            match unsafe { self.ask_again(count, libc::ENOENT, retry, |_| true) }? {
                Ok(count) => unmoved = count,
                error => return Some(error),
            }
        } else if has_absent && !memory::calls_untouched_absent() {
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
            return Some(Ok(unmoved));
        }
        if settings.mode != Mode::Sync || settings.exchange {
            // SAFETY: As above.
            let busy = unsafe { self.failed_with(count, libc::EBUSY) };
            let counted = busy.filter(|entry| !is_kernel_buffer(entry.page));
            return Some(Ok(counted.count() as c_long));
        }
        // `move_pages` itself counts them. It may wait for them.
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
                if again.is_empty() {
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
            (self.status.add(i).read_unaligned() == -errno).then(|| self.entry(i))
        })
    }

    /// # Safety
    ///
    /// The request must suit, and have that entry.
    pub unsafe fn entry(&self, index: usize) -> Entry {
        // SAFETY: The entry lies in the caller's arrays.
        unsafe {
            Entry {
                page: self.pages.add(index).read_unaligned() as usize,
                node: self.nodes.add(index).read_unaligned(),
                status: self.status.add(index),
            }
        }
    }
}

pub struct Entry {
    pub page: usize,
    pub node: c_int,
    status: *mut c_int,
}

/// What stands for the `MPOL_MF_*` flags. `None` if they take a capability that the thread lacks:
/// `move_pages2` would move its pools even so, where the real function fails.
fn flags_for(flags: c_int) -> Option<Flags> {
    match flags & raw::MPOL_MF_MOVE_ALL {
        0 => Some(Flags::NONE),
        _ => raw::may_move_all().then_some(Flags::SHARED),
    }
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
