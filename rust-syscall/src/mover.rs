//! The safe call on slices.

use crate::stock::{check, same_length};
use crate::{fallback, raw, Flags, Mode, Outcome, Path, Status, BATCH_DEFAULT, BATCH_MAX};
use libc::c_int;
use std::io;

const SYNC_NO_COPY: c_int = 3;

/// The settings for moves: by default [`Mode::Sync`], no flags, batches of 512, one thread and no fallback.
///
/// A page that fails is no error: it shows in that page's [`Status`]. An error means that the
/// move as a whole failed; its kind is [`Unsupported`](io::ErrorKind::Unsupported) if the kernel
/// lacks the call or a flag, and [`fallback`](Self::fallback) is off or the flags hold
/// [`Flags::EXCHANGE`]. Flags that [conflict](Flags::conflict) give
/// [`InvalidInput`](io::ErrorKind::InvalidInput).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
pub struct Mover {
    /// Invariant: `SYNC_NO_COPY` only in the result of `no_copy`, which never leaves the crate.
    mode: c_int,
    pub(crate) flags: Flags,
    /// Invariant: in `1..=BATCH_MAX`.
    pub(crate) batch: u32,
    /// Invariant: at least 1.
    pub(crate) threads: usize,
    fallback: bool,
}

impl Default for Mover {
    fn default() -> Self {
        Self::new()
    }
}

impl Mover {
    /// The default settings.
    pub const fn new() -> Self {
        Self {
            mode: Mode::Sync as c_int,
            flags: Flags::NONE,
            batch: BATCH_DEFAULT,
            threads: 1,
            fallback: false,
        }
    }

    /// Sets how long to wait for a busy page.
    pub const fn mode(mut self, mode: Mode) -> Self {
        self.mode = mode as c_int;
        self
    }

    /// Sets which pages to take on besides present ones that nobody else maps.
    ///
    /// The [`fallback`](Self::fallback) moves shared pages only with `CAP_SYS_NICE`, and calls them
    /// [`Denied`](crate::PageError::Denied) otherwise. It faults absent pages in and then moves them;
    /// before Linux 5.14, an absent page makes the move [`Unsupported`](io::ErrorKind::Unsupported).
    /// It can't keep them readable, and ignores [`Flags::LIVE`].
    pub const fn flags(mut self, flags: Flags) -> Self {
        self.flags = flags;
        self
    }

    /// Sets the most base pages to unmap under one TLB shootdown, up to [`BATCH_MAX`].
    /// 0 means [`BATCH_DEFAULT`].
    pub const fn batch(mut self, pages: u32) -> Self {
        self.batch = match pages {
            0 => BATCH_DEFAULT,
            1..=BATCH_MAX => pages,
            _ => BATCH_MAX,
        };
        self
    }

    /// Splits a range over up to this many threads, the caller's included. 0 means 1.
    ///
    /// The cuts lie on 2 MiB boundaries and outside hugetlb pages, so a small range uses fewer
    /// threads. The threads inherit the caller's CPU affinity.
    pub const fn threads(mut self, threads: usize) -> Self {
        self.threads = if threads == 0 { 1 } else { threads };
        self
    }

    /// Whether to use `move_pages(2)` where `move_pages2` or a flag is missing, or the call is switched
    /// off or barred by seccomp. A filter then judges that call as usual.
    ///
    /// The fallback also goes on after failures and fills every status. It ignores the mode and
    /// the batch size: it always waits, and always copies. [`Outcome::path`] says which call ran.
    ///
    /// It can't split a transparent huge page that has several targets. The page goes whole to one
    /// of them, and the other entries get [`SentElsewhere`](crate::PageError::SentElsewhere).
    ///
    /// It never stands in under [`Flags::EXCHANGE`], because `move_pages(2)` evicts memory.
    pub const fn fallback(mut self, allowed: bool) -> Self {
        self.fallback = allowed;
        self
    }

    /// Moves the page that holds the address `pages[i]` to `nodes[i]`, and sets `status[i]`.
    ///
    /// Any address will do, and repeats too. The slices must be equally long.
    ///
    /// ```no_run
    /// use move_pages2::{Mover, Status};
    ///
    /// let (hot, cold) = (vec![1u8; 8192], vec![2u8; 8192]);
    /// let pages = [hot.as_ptr() as usize, cold.as_ptr() as usize];
    /// let mut status = [Status::default(); 2];
    /// if Mover::new().move_pages(&pages, &[0, 1], &mut status)?.failed > 0 {
    ///     eprintln!("{status:?}");
    /// }
    /// # Ok::<(), std::io::Error>(())
    /// ```
    pub fn move_pages(
        &self,
        pages: &[usize],
        nodes: &[u32],
        status: &mut [Status],
    ) -> io::Result<Outcome> {
        same_length(pages, nodes.len(), "nodes")?;
        same_length(pages, status.len(), "statuses")?;
        self.check_flags()?;
        // An empty slice's address is below 4096, which would make this call `mseal`.
        let targets = if nodes.is_empty() {
            &raw::ANY_NODE
        } else {
            nodes.as_ptr().cast()
        };
        // SAFETY: `status` has room for every entry, and `targets` is not null. In mode 3, the
        // caller of `no_copy` has given up the pages' contents.
        let result = check(unsafe {
            raw::move_pages2(
                pages.len() as _,
                pages.as_ptr().cast(),
                targets,
                status.as_mut_ptr().cast(),
                self.mode_and_flags(),
                self.batch as c_int,
            )
        });
        let (failed, path) = match result {
            Ok(failed) => (failed, Path::MovePages2),
            Err(error) if !is_refusal(&error, self.flags) => return Err(error),
            Err(_) if self.may_fall_back() => (
                fallback::move_pages(pages, nodes, status, self.flags)?,
                Path::Fallback,
            ),
            Err(_) => return Err(self.lack()),
        };
        Ok(Outcome { failed, path })
    }

    /// As [`move_pages`](Self::move_pages) in [`Mode::Sync`], but each page may arrive zeroed.
    ///
    /// # Safety
    ///
    /// It must be sound to overwrite each named page with zeroes at any time during the call.
    /// An address names all of its page, and in a hugetlb mapping all of its huge page.
    pub unsafe fn move_pages_no_copy(
        &self,
        pages: &[usize],
        nodes: &[u32],
        status: &mut [Status],
    ) -> io::Result<Outcome> {
        // SAFETY: The caller gives up these pages, and no others are moved.
        unsafe { self.no_copy() }.move_pages(pages, nodes, status)
    }

    /// # Safety
    ///
    /// Every page that the result moves must meet the terms of `move_pages_no_copy`.
    pub(crate) const unsafe fn no_copy(mut self) -> Self {
        self.mode = SYNC_NO_COPY;
        self
    }

    pub(crate) const fn mode_and_flags(&self) -> c_int {
        self.mode | self.flags.bits()
    }

    pub(crate) const fn may_fall_back(&self) -> bool {
        self.fallback && !self.flags.contains(Flags::EXCHANGE)
    }

    pub(crate) fn check_flags(&self) -> io::Result<()> {
        match self.flags.conflict() {
            Some(conflict) => Err(io::Error::new(io::ErrorKind::InvalidInput, conflict)),
            None => Ok(()),
        }
    }

    /// The error for a call that the kernel has refused.
    pub(crate) fn lack(&self) -> io::Error {
        let message = if self.flags != Flags::NONE && raw::is_available() {
            format!(
                "move_pages2 lacks one of these flags, or seccomp bars it: {}",
                self.flags
            )
        } else {
            "this kernel has no move_pages2, or it is switched off or barred by seccomp".into()
        };
        io::Error::new(io::ErrorKind::Unsupported, message)
    }
}

/// Whether the error says that the call can't be used, and not that it ran and failed.
fn is_refusal(error: &io::Error, flags: Flags) -> bool {
    // The error alone may not tell: `mseal` gives EINVAL, and a seccomp filter anything. Nor may
    // the probe: EPERM can come from a filter that judges `move_pages` by its arguments.
    matches!(error.raw_os_error(), Some(libc::ENOSYS | libc::EPERM)) || !flags.is_supported()
}
