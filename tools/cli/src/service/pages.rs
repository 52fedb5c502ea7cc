//! A mapping's present pages one by one, from `pagemap`, and their nodes, from `move_pages(2)`.

use super::{Mapping, Service, PAGE};
use crate::failure::Failure;
use crate::interrupt;
use move_pages2::raw;
use move_pages2::scan::{self, Region};
use std::os::unix::fs::FileExt;
use std::{iter, ops::Range, ptr};

/// The base pages that are read at a time.
const WINDOW: u64 = 4096;

const PRESENT: u64 = 1 << 63;
const FILE: u64 = 1 << 61;
const EXCLUSIVE: u64 = 1 << 56;
const FRAME: u64 = (1 << 55) - 1;

/// A base page, or a whole hugetlb page.
#[derive(Clone, Copy)]
pub struct Page {
    pub address: u64,
    entry: u64,
}

impl Page {
    pub fn is_shared(self) -> bool {
        self.entry & EXCLUSIVE == 0
    }

    /// Whether it is a page of a file or of shared memory, and no private copy.
    pub fn is_file(self) -> bool {
        self.entry & FILE != 0
    }

    /// Linux shows it only to `CAP_SYS_ADMIN`.
    pub fn frame(self) -> Option<u64> {
        Some(self.entry & FRAME).filter(|&frame| frame != 0)
    }
}

impl Service {
    /// The present pages at these addresses of `mapping`, some thousands at a time. They end
    /// early if the address space goes.
    pub fn pages<'a>(
        &'a self,
        mapping: &'a Mapping,
        addresses: Range<u64>,
    ) -> impl Iterator<Item = Result<Vec<Page>, Failure>> + 'a {
        let (mut start, end) = (addresses.start, addresses.end);
        let mut entries = Vec::new();
        iter::from_fn(move || {
            start = start.next_multiple_of(mapping.page_bytes);
            if end.saturating_sub(start) > WINDOW * PAGE {
                start = self.skip_hole(start..end);
            }
            let count = (end.saturating_sub(start) / PAGE).min(WINDOW);
            entries.resize(count as usize * 8, 0);
            let length = match self.pagemap.read_at(&mut entries, start / PAGE * 8) {
                Ok(0) => return None,
                Ok(length) => length,
                Err(error) => return Some(Err(self.failure(error))),
            };
            let addresses = (start..).step_by(PAGE as usize);
            let pages = iter::zip(addresses, entries[..length].chunks_exact(8))
                .step_by((mapping.page_bytes / PAGE) as usize)
                .map(|(address, entry)| Page {
                    address,
                    entry: u64::from_ne_bytes(entry.try_into().expect("8 bytes")),
                });
            let pages = pages.filter(|page| page.entry & PRESENT != 0).collect();
            start += length as u64 / 8 * PAGE;
            Some(interrupt::check().map(|()| pages))
        })
    }

    /// Each page with its node. The zero page, and one that has just gone, have none.
    pub fn locate(&self, pages: Vec<Page>) -> Result<Vec<(Page, u32)>, Failure> {
        let addresses = Vec::from_iter(pages.iter().map(|page| page.address as usize));
        let mut status = vec![-1; pages.len()];
        // SAFETY: `status` has room for every entry.
        let result = unsafe {
            raw::move_pages(
                self.pid as _,
                addresses.len() as _,
                addresses.as_ptr().cast(),
                ptr::null(),
                status.as_mut_ptr(),
                0,
            )
        };
        let error = std::io::Error::last_os_error();
        if result < 0 && self.is_running() {
            return Err(self.failure(error));
        }
        let located = iter::zip(pages, status);
        Ok(Vec::from_iter(located.filter_map(|(page, node)| {
            Some((page, u32::try_from(node).ok()?))
        })))
    }

    /// The address of the first present page. Before Linux 6.7, just the first address.
    fn skip_hole(&self, addresses: Range<u64>) -> u64 {
        let mut room = [Region::default()];
        match scan::find(
            &self.pagemap,
            addresses.clone(),
            scan::PRESENT,
            1,
            &mut room,
        ) {
            Ok([]) => addresses.end,
            Ok([first, ..]) => first.start,
            Err(_) => addresses.start,
        }
    }
}
