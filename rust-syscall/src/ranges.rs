//! The safe call on address ranges of any process.

use crate::raw::{self, Options, Range};
use crate::stock::check;
use crate::{range_fallback, Flags, Mover, Path, Process, Progress};
use libc::{c_int, ENOSYS};
use std::os::fd::AsRawFd;
use std::{io, mem};

impl Mover {
    /// Makes one call that places the pages of `ranges` in `process`, and sets their outputs.
    ///
    /// It ends early once `limit` base pages have moved or failed, or when a signal comes. That is
    /// no error: [`resume_ranges`](Self::resume_ranges) goes on from there. A limit of 0 is none.
    /// Holes and absent pages count nowhere. A page or range that fails stops no other, and shows
    /// in [`Range::failure`]. The number of [`threads`](Self::threads) has no effect.
    ///
    /// Another process takes the rights that `move_pages(2)` asks for. Without them the error is
    /// `EPERM`, and it is `ESRCH` if the process exits or calls `exec` meanwhile. After an error,
    /// the outputs mean nothing. [`Flags::POPULATE`] is for the caller alone.
    ///
    /// The [`fallback`](Self::fallback) finds the pages through `/proc`. It holds the thread's
    /// signals back until a round of 8,192 pages has ended. Of a transparent huge page that ranges
    /// send to several nodes, it moves all to one, and the other pages fail.
    pub fn move_ranges(
        &self,
        process: &Process,
        ranges: &mut [Range],
        limit: Option<u64>,
    ) -> io::Result<Progress> {
        self.check_flags()?;
        let options = Options {
            pidfd: process.pidfd().map_or(-1, |pidfd| pidfd.as_raw_fd()),
            limit: limit.unwrap_or(0),
            ..Options::default()
        };
        // SAFETY: `ranges` is writable, and `options` is not null. No mover in mode 3 gets here.
        let result = check(unsafe {
            raw::move_ranges(
                ranges.len() as _,
                ranges.as_mut_ptr(),
                &options,
                mem::size_of::<Options>(),
                self.mode_and_flags(),
                self.batch as c_int,
            )
        });
        let path = match result {
            Ok(_) => Path::MovePages2,
            Err(error) if error.raw_os_error() != Some(ENOSYS) && self.has_ranges() => {
                return Err(error)
            }
            Err(_) if self.may_fall_back() => {
                range_fallback::move_ranges(process, ranges, options.limit, self.flags)?;
                Path::Fallback
            }
            Err(_) => return Err(self.lack_of_ranges()),
        };
        Ok(Progress::of(ranges, path))
    }

    /// As [`move_ranges`](Self::move_ranges), but starts each range at its `done`, and adds to its
    /// outputs. So it serves for the first call too. After an error they are as they were.
    ///
    /// ```no_run
    /// use move_pages2::{Mover, Process, Range};
    ///
    /// let (service, mover) = (Process::open(4321)?, Mover::new().fallback(true));
    /// let mut all = [Range::all(1).only_from(0)];
    /// while !mover.resume_ranges(&service, &mut all, Some(4096))?.finished {
    ///     std::thread::sleep(std::time::Duration::from_millis(100));
    /// }
    /// if let Some(error) = all[0].failure() {
    ///     eprintln!("{} pages failed: {error}; {}", all[0].failed, error.remedy());
    /// }
    /// # Ok::<(), std::io::Error>(())
    /// ```
    pub fn resume_ranges(
        &self,
        process: &Process,
        ranges: &mut [Range],
        limit: Option<u64>,
    ) -> io::Result<Progress> {
        // An empty range has its nodes checked too.
        let is_open = |range: &Range| !range.is_done() || range.len == 0;
        let mut rest = Vec::new();
        rest.try_reserve_exact(ranges.iter().filter(|range| is_open(range)).count())
            .map_err(|error| io::Error::new(io::ErrorKind::OutOfMemory, error))?;
        rest.extend(ranges.iter().copied().filter(is_open).map(|r| r.rest()));
        let path = self.move_ranges(process, &mut rest, limit)?.path;
        let open = ranges.iter_mut().filter(|range| is_open(range));
        open.zip(&rest).for_each(|(range, rest)| range.add(rest));
        Ok(Progress::of(ranges, path))
    }

    /// Calls [`resume_ranges`](Self::resume_ranges) until all is done, whatever signals are handled.
    pub fn finish_ranges(&self, process: &Process, ranges: &mut [Range]) -> io::Result<Progress> {
        let mut path = Path::MovePages2;
        loop {
            let progress = self.resume_ranges(process, ranges, None)?;
            if progress.path == Path::Fallback {
                path = Path::Fallback;
            }
            if progress.finished {
                return Ok(Progress { path, ..progress });
            }
        }
    }

    /// Whether `move_pages2` can be called now with ranges and these flags. Costs one system call.
    pub fn has_ranges(&self) -> bool {
        raw::accepts(self.flags.bits() | raw::RANGES)
    }

    fn lack_of_ranges(&self) -> io::Error {
        let message = match (raw::is_available(), raw::has_ranges()) {
            (true, false) => "this kernel's move_pages2 takes no ranges".into(),
            _ if self.flags.contains(Flags::EXCHANGE) => {
                "the flag exchange takes move_pages2 with ranges, which can't be used here".into()
            }
            _ => return self.lack(),
        };
        io::Error::new::<String>(io::ErrorKind::Unsupported, message)
    }
}
