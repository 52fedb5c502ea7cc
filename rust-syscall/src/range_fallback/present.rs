//! Finds the addresses that may have a page, in the fastest way that is open to the caller.

use super::target::Target;
use crate::scan::{self, Region};
use std::{fs::File, ops::Range, os::unix::fs::FileExt};

/// A query for so few pages costs less than a search.
const FEW: u64 = 16;
/// The pages that one step looks at, where each costs time: more after each empty step.
const STRIDES: (u64, u64) = (512, 1 << 17);

/// The ways, from the fastest. One that fails is not tried again.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Way {
    /// From Linux 6.7 on. Its time follows the page tables.
    Scan,
    /// A byte for each page of the caller, which may be barred from its own `pagemap`.
    Mincore,
    /// Eight bytes for each page.
    Read,
    Everything,
}

pub(super) struct Finder<'a> {
    target: &'a Target,
    pagemap: Option<File>,
    way: Way,
    stride: u64,
}

impl<'a> Finder<'a> {
    pub(super) fn new(target: &'a Target) -> Self {
        Self {
            target,
            pagemap: target.file("pagemap").ok(),
            way: Way::Scan,
            stride: STRIDES.0,
        }
    }

    /// Whether `bytes` may well be empty, and would take long to go through.
    pub(super) fn is_slow_for(&self, bytes: u64) -> bool {
        let pages = bytes / self.target.page_size;
        match self.way {
            Way::Everything => pages > STRIDES.1,
            _ => self.stride == STRIDES.1 && pages > 32 * STRIDES.1,
        }
    }

    /// Takes one step into `span`, which lies in one mapping. Returns up to `most` addresses, and
    /// how far it has come.
    pub(super) fn step(&mut self, span: Range<u64>, most: usize) -> (Vec<u64>, u64) {
        let size = self.target.page_size;
        let pages = (span.end - span.start) / size;
        if pages <= FEW {
            return every(span, size, most);
        }
        // Steps end where huge pages do.
        let count = pages.min(self.stride - span.start / size % STRIDES.0) as usize;
        let present = loop {
            let (found, next) = match self.way {
                Way::Scan => match self.scan(span.clone(), most) {
                    Some(step) => return step,
                    None => (None, Way::Mincore),
                },
                Way::Mincore => (self.mincore(span.start, count), Way::Read),
                Way::Read => (self.read(span.start, count), Way::Everything),
                Way::Everything => (Some((0..count.min(most)).collect()), Way::Everything),
            };
            match found {
                Some(present) => break present,
                None => self.way = next,
            }
        };
        self.stride = match present.is_empty() {
            true => (2 * self.stride).min(STRIDES.1),
            false => STRIDES.0,
        };
        let address = |page: usize| span.start + page as u64 * size;
        let end = present.get(most - 1).map_or(count, |last| last + 1);
        let found = present.into_iter().take(most).map(address).collect();
        (found, address(end))
    }

    fn scan(&self, span: Range<u64>, most: usize) -> Option<(Vec<u64>, u64)> {
        const ROOM: usize = 256;
        let (size, mut room) = (self.target.page_size, [Region::default(); ROOM]);
        let pagemap = self.pagemap.as_ref()?;
        let runs = scan::find(pagemap, span.clone(), scan::PRESENT, most, &mut room).ok()?;
        let pages = |run: &Region| (run.start..run.end).step_by(size as usize);
        let found: Vec<_> = runs.iter().flat_map(pages).take(most).collect();
        let end = match found.last() {
            Some(last) if runs.len() == ROOM || found.len() == most => last + size,
            _ => span.end,
        };
        Some((found, end))
    }

    /// Also gives a file's pages that are cached, and not mapped.
    fn mincore(&self, start: u64, count: usize) -> Option<Vec<usize>> {
        if !self.target.is_caller() {
            return None;
        }
        let (bytes, mut resident) = (count * self.target.page_size as usize, vec![0u8; count]);
        // SAFETY: The call writes a byte for each page, and reports a bad address as an error.
        let result = unsafe { libc::mincore(start as _, bytes, resident.as_mut_ptr()) };
        if result != 0 {
            // Another thread has unmapped a part. The query will tell which.
            let unmapped = std::io::Error::last_os_error().raw_os_error() == Some(libc::ENOMEM);
            return unmapped.then(|| (0..count).collect());
        }
        Some(positions(&resident, 1, |entry| entry[0] & 1 != 0))
    }

    fn read(&self, start: u64, count: usize) -> Option<Vec<usize>> {
        const PRESENT: u64 = 1 << 63;
        let (offset, mut entries) = (start / self.target.page_size * 8, vec![0; count * 8]);
        let pagemap = self.pagemap.as_ref()?;
        pagemap.read_exact_at(&mut entries, offset).ok()?;
        let word = |entry: &[u8]| entry.try_into().map_or(0, u64::from_ne_bytes);
        Some(positions(&entries, 8, |entry| word(entry) & PRESENT != 0))
    }
}

/// The first `most` pages of `span`, and their end.
pub(super) fn every(span: Range<u64>, size: u64, most: usize) -> (Vec<u64>, u64) {
    let found: Vec<_> = span.clone().step_by(size as usize).take(most).collect();
    let end = found.last().map_or(span.end, |last| last + size);
    (found, end)
}

fn positions(entries: &[u8], width: usize, is_set: impl Fn(&[u8]) -> bool) -> Vec<usize> {
    let entries = entries.chunks_exact(width).enumerate();
    let set = entries.filter(|(_, entry)| is_set(entry));
    set.map(|(position, _)| position).collect()
}
