//! `--idle`: Linux's idle page tracking. A frame is marked, and any use of it clears the mark.

use crate::failure::{Cause, Failure};
use crate::service::Page;
use std::os::unix::fs::FileExt;
use std::{collections::BTreeMap, fs::File, io, time::Duration};

const BITMAP: &str = "/sys/kernel/mm/page_idle/bitmap";
/// In `/proc/kpageflags`.
const COMPOUND_TAIL: u64 = 1 << 16;

/// Takes seconds, or a number with `s`, `m` or `h`.
pub fn parse(text: &str) -> Result<Duration, &'static str> {
    let text = text.trim();
    let number = text.trim_end_matches(char::is_alphabetic);
    let unit = match &text[number.len()..] {
        "" | "s" | "sec" => 1.0,
        "m" | "min" => 60.0,
        "h" => 3600.0,
        _ => f64::NAN,
    };
    match number.trim().parse::<f64>().map(|number| number * unit) {
        Ok(seconds @ 0.001..=31_536_000.0) => Ok(Duration::from_secs_f64(seconds)),
        _ => Err("expected seconds above 0 and up to a year's, such as 30, 0.5, 10m or 2h"),
    }
}

pub struct Tracker {
    bitmap: File,
    flags: File,
    /// The words of the bitmap that hold our frames, by their index.
    words: BTreeMap<u64, u64>,
}

impl Tracker {
    pub fn open() -> Result<Self, Failure> {
        let open = || {
            Ok(Self {
                bitmap: File::options().read(true).write(true).open(BITMAP)?,
                flags: File::open("/proc/kpageflags")?,
                words: BTreeMap::new(),
            })
        };
        open().map_err(|error: io::Error| match error.kind() {
            io::ErrorKind::NotFound => Failure::new(
                Cause::NoIdleTracking,
                "--idle takes idle page tracking, which this kernel lacks; boot one with \
                 CONFIG_IDLE_PAGE_TRACKING, or choose the pages with --range",
            ),
            io::ErrorKind::PermissionDenied | io::ErrorKind::ReadOnlyFilesystem => needs_root(),
            _ => error.into(),
        })
    }

    pub fn watch(&mut self, pages: &[Page]) -> Result<(), Failure> {
        for page in pages {
            let frame = page.frame().ok_or_else(needs_root)?;
            *self.words.entry(frame / 64).or_default() |= 1 << (frame % 64);
        }
        Ok(())
    }

    /// Marks the watched frames. Linux cuts the last word of memory short, in writing and in
    /// reading, and refuses those past it, such as a device's. Their frames count as used.
    pub fn mark(&self) -> Result<(), Failure> {
        for (index, word) in &self.words {
            crate::interrupt::check()?;
            match self.bitmap.write_at(&word.to_ne_bytes(), index * 8) {
                Err(error) if error.raw_os_error() != Some(libc::ENXIO) => return Err(error.into()),
                _ => {}
            }
        }
        Ok(())
    }

    /// Forgets the frames that have been used since.
    pub fn collect(&mut self) -> Result<(), Failure> {
        for (index, word) in &mut self.words {
            crate::interrupt::check()?;
            let mut marks = [0; 8];
            *word &= match self.bitmap.read_at(&mut marks, index * 8)? {
                8 => u64::from_ne_bytes(marks),
                _ => 0,
            };
        }
        Ok(())
    }

    /// The addresses of the idle ones among `pages`, in their order.
    ///
    /// Only the first frame of a large folio has a mark, which stands for all of it.
    pub fn idle_among(&self, pages: &[Page]) -> io::Result<Vec<u64>> {
        let frame = |page: &Page| page.frame().unwrap_or(0);
        let is_marked = |frame: u64| {
            let word = self.words.get(&(frame / 64));
            word.is_some_and(|word| word >> (frame % 64) & 1 == 1)
        };
        let mut idle = Vec::new();
        for run in pages.chunk_by(|a, b| frame(a) + 1 == frame(b)) {
            let mut flags = vec![0; run.len() * 8];
            if run.len() > 1 {
                self.flags.read_at(&mut flags, frame(&run[0]) * 8)?;
            }
            let mut is_idle = false;
            for (page, flags) in run.iter().zip(flags.chunks_exact(8)) {
                if u64::from_ne_bytes(flags.try_into().expect("8 bytes")) & COMPOUND_TAIL == 0 {
                    is_idle = is_marked(frame(page));
                }
                idle.extend(is_idle.then_some(page.address));
            }
        }
        Ok(idle)
    }
}

fn needs_root() -> Failure {
    let message = "--idle takes root, outside any container: Linux tracks idle pages by frame";
    Failure::new(Cause::Denied, message)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times_have_units() {
        for text in ["90", " 90s", "90.0", "1.5m", "1.5 min", "0.025h"] {
            assert_eq!(parse(text), Ok(Duration::from_secs(90)), "{text}");
        }
        for text in ["", "0", "-1", "1,5", "5ms", "nan", "inf", "1e30", "soon"] {
            assert!(parse(text).is_err(), "{text}");
        }
    }
}
