//! Requests for a range: `mbind`.

use libc::{c_int, c_ulong, c_void};
use move_pages2::raw::MPOL_MF_MOVE;
use move_pages2_numa::{locate, timed, HUGE_PAGE_SIZE, PAGE_SIZE};
use move_pages2_userspace_tests::mbind;
use std::{io, ptr};

/// The length of a sparse range.
const VAST: usize = 1 << 40;

#[derive(Clone, Copy, PartialEq)]
pub enum Shape {
    /// Consecutive pages, so many to a call.
    Dense(usize),
    /// Runs of so many pages, spread evenly over [`VAST`].
    Sparse(usize),
    /// Consecutive pages that are on the target already.
    Placed,
    /// Transparent huge pages.
    Huge,
}

pub const SHAPES: [(&str, Shape); 7] = [
    ("mbind", Shape::Dense(usize::MAX)),
    ("mbind8", Shape::Dense(8)),
    ("mbind_sparse1", Shape::Sparse(1)),
    ("mbind_sparse32", Shape::Sparse(32)),
    ("mbind_islands", Shape::Sparse(512)),
    ("mbind_placed", Shape::Placed),
    ("mbind_thp", Shape::Huge),
];

impl Shape {
    /// Pages a second that are found on `to` afterwards.
    pub fn rate(self, pages: usize, from: u32, to: u32, libnuma: bool) -> io::Result<f64> {
        let (len, run, per_call) = match self {
            Self::Sparse(run) => (VAST.max(pages * PAGE_SIZE), run, usize::MAX),
            Self::Dense(per_call) => (pages * PAGE_SIZE, pages, per_call),
            Self::Placed | Self::Huge => (pages * PAGE_SIZE, pages, usize::MAX),
        };
        let range = Reservation::new(len, self == Self::Huge)?;
        let home = if self == Self::Placed { to } else { from };
        bind(range.0, len, home, false)?;
        let apart = len / PAGE_SIZE / pages.div_ceil(run);
        let present: Vec<_> = (0..pages)
            .map(|page| (page / run * apart + page % run).min(len / PAGE_SIZE - 1))
            .map(|page| range.0.wrapping_byte_add(page * PAGE_SIZE))
            .collect();
        for page in &present {
            // SAFETY: The page lies in the range.
            unsafe { page.cast::<u8>().write_volatile(1) };
        }

        let step = per_call.saturating_mul(PAGE_SIZE);
        let (result, time) = timed(|| {
            (0..len).step_by(step).try_for_each(|offset| {
                let start = range.0.wrapping_byte_add(offset);
                bind(start, step.min(len - offset), to, libnuma)
            })
        });
        result?;
        let there = (locate(&present)?.iter())
            .filter(|&&node| node == to as c_int)
            .count();
        Ok(there as f64 / time.as_secs_f64())
    }
}

fn bind(start: *mut c_void, len: usize, node: u32, libnuma: bool) -> io::Result<()> {
    let mut mask = vec![0; node as usize / 64];
    mask.push(1 << (node % 64));
    let (bits, mask) = (mask.len() as c_ulong * 64 + 1, mask.as_ptr());
    let (mode, flags) = (libc::MPOL_BIND, MPOL_MF_MOVE as _);
    // SAFETY: The calls read no more than the mask, and change no byte.
    let result = unsafe {
        match libnuma {
            true => mbind(start, len as _, mode, mask, bits, flags),
            false => libc::syscall(libc::SYS_mbind, start, len, mode, mask, bits, flags),
        }
    };
    (result == 0)
        .then_some(())
        .ok_or_else(io::Error::last_os_error)
}

/// Addresses that may be more than the machine has memory for.
struct Reservation(*mut c_void, usize);

impl Reservation {
    fn new(len: usize, huge: bool) -> io::Result<Self> {
        // The kernel aligns a mapping of such a length for huge pages.
        let len = len.next_multiple_of(HUGE_PAGE_SIZE);
        let access = libc::PROT_READ | libc::PROT_WRITE;
        let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE;
        // SAFETY: A new mapping at an address of the kernel's choice disturbs nothing.
        let start = unsafe { libc::mmap(ptr::null_mut(), len, access, flags, -1, 0) };
        if start == libc::MAP_FAILED {
            return Err(io::Error::last_os_error());
        }
        let advice = match huge {
            true => libc::MADV_HUGEPAGE,
            false => libc::MADV_NOHUGEPAGE,
        };
        // SAFETY: The range is ours. Only a kernel without THP refuses.
        unsafe { libc::madvise(start, len, advice) };
        Ok(Self(start, len))
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        // SAFETY: `new` mapped this range.
        unsafe { libc::munmap(self.0, self.1) };
    }
}
