// SPDX-License-Identifier: MIT OR Apache-2.0
//! A neighbour's clean page cache: memory that the kernel may evict.

use std::{fs::File, io, ops::Range, os::fd::AsRawFd, path::Path, ptr};

use anyhow::{ensure, Context, Result};
use libc::{c_int, c_void};
use move_pages2_numa::{locate, PAGE_SIZE};

use super::placer::settle;

/// The file's length in pages, beyond what is read at the start: 64 GiB.
const UNREAD: usize = 1 << 24;

/// The pages that are read at a time.
const STEP: usize = 32;

/// The cache of a sparse file without a name, which takes no disk space and goes with the process.
/// Its pages are mapped only while they are read.
pub struct Cache {
    file: File,
    start: *mut c_void,
    pages: usize,
    read: usize,
}

impl Cache {
    /// Reads so many pages into the cache of `node`.
    pub fn on_node(directory: &Path, pages: usize, node: u32) -> Result<Self> {
        let mut cache = Self::open(directory, pages + UNREAD)?;
        cache.read_on(pages, |pages| settle(pages, node))?;
        Ok(cache)
    }

    /// Checks that a file in `directory` has a cache which the kernel can drop. On tmpfs it hasn't.
    pub fn check(directory: &Path) -> Result<()> {
        let mut cache = Self::open(directory, UNREAD)?;
        cache.read_on(STEP, |_| Ok(()))?;
        // SAFETY: The advice touches no memory of ours.
        unsafe { libc::posix_fadvise(cache.file.as_raw_fd(), 0, 0, libc::POSIX_FADV_DONTNEED) };
        ensure!(
            cache.lost()? > 0,
            "the neighbour's file needs a page cache that can be evicted, and {} has none; \
             give a --cache-dir on a local disk, or --neighbours anonymous",
            directory.display()
        );
        Ok(())
    }

    /// Reads on until the kernel puts a page elsewhere than on `node`, the caller's nearest.
    pub fn take_room(&mut self, node: u32) -> Result<()> {
        let all_there = |pages: &[_]| Ok(locate(pages)?.iter().all(|&at| at == node as c_int));
        while self.read_on(STEP, all_there)? {}
        Ok(())
    }

    /// The pages that were read, and are no longer in memory.
    pub fn lost(&self) -> Result<u64> {
        let mut present = vec![0; self.read];
        // SAFETY: `present` has a byte for each page.
        check(unsafe { libc::mincore(self.start, self.read * PAGE_SIZE, present.as_mut_ptr()) })?;
        Ok(present.iter().filter(|&byte| byte & 1 == 0).count() as u64)
    }

    fn open(directory: &Path, pages: usize) -> Result<Self> {
        let open = || {
            let (file, bytes) = (tempfile::tempfile_in(directory)?, pages * PAGE_SIZE);
            file.set_len(bytes as u64)?;
            let (access, fd) = (libc::PROT_READ, file.as_raw_fd());
            // SAFETY: A new mapping at an address of the kernel's choice disturbs nothing.
            let start =
                unsafe { libc::mmap(ptr::null_mut(), bytes, access, libc::MAP_SHARED, fd, 0) };
            if start == libc::MAP_FAILED {
                return Err(io::Error::last_os_error());
            }
            let cache = Self {
                file,
                start,
                pages,
                read: 0,
            };
            // Without readahead, the cache holds only what was asked for.
            cache.advise(0..pages, libc::MADV_RANDOM).map(|()| cache)
        };
        let place = directory.display();
        open().with_context(|| format!("cannot make a file in {place} (see --cache-dir)"))
    }

    /// Reads the next pages, and shows their addresses to `look`.
    fn read_on<T>(
        &mut self,
        count: usize,
        look: impl Fn(&[*mut c_void]) -> Result<T>,
    ) -> Result<T> {
        let next = self.read..self.read + count;
        ensure!(
            next.end <= self.pages,
            "the neighbour has read all of its file; lower --shifts"
        );
        self.advise(next.clone(), libc::MADV_POPULATE_READ)
            .context("cannot read the neighbour's file")?;
        self.read = next.end;
        let seen = look(&Vec::from_iter(next.clone().map(|page| self.address(page))));
        self.advise(next, libc::MADV_DONTNEED)?;
        seen
    }

    fn advise(&self, pages: Range<usize>, advice: c_int) -> io::Result<()> {
        // SAFETY: The range is ours, and nothing refers to its bytes.
        check(unsafe { libc::madvise(self.address(pages.start), pages.len() * PAGE_SIZE, advice) })
    }

    fn address(&self, page: usize) -> *mut c_void {
        self.start.wrapping_byte_add(page * PAGE_SIZE)
    }
}

fn check(result: c_int) -> io::Result<()> {
    match result {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}

impl Drop for Cache {
    fn drop(&mut self) {
        // SAFETY: `open` mapped this range, and nothing refers to its bytes.
        unsafe { libc::munmap(self.start, self.pages * PAGE_SIZE) };
    }
}
