//! Requests that list their pages: `numa_move_pages`.

use libc::{c_int, c_void};
use move_pages2::raw::{self, MPOL_MF_MOVE};
use move_pages2_numa::{timed, Departure, Mapping};
use move_pages2_userspace_tests::numa_move_pages;
use std::io;

/// A name, the entries in a call, and whether a random half is already on the target.
pub const SHAPES: [(&str, usize, bool); 5] = [
    ("bulk", usize::MAX, false),
    ("call64", 64, false),
    ("call8", 8, false),
    ("call1", 1, false),
    ("half_placed", usize::MAX, true),
];

/// Pages a second that were elsewhere before and are found on `target` afterwards.
pub fn rate(
    memory: &Mapping,
    target: c_int,
    per_call: usize,
    half: bool,
    libnuma: bool,
) -> io::Result<f64> {
    let pages = memory.pages();
    let (nodes, mut status) = (vec![target; pages.len()], vec![0; pages.len()]);
    let mut call = |pages: &[*mut c_void], libnuma| {
        let (count, pages, nodes, status) = (
            pages.len() as _,
            pages.as_ptr(),
            nodes.as_ptr(),
            status.as_mut_ptr(),
        );
        // SAFETY: `status` has room for every page of the mapping.
        let failed = unsafe {
            match libnuma {
                true => numa_move_pages(0, count, pages, nodes, status, MPOL_MF_MOVE) < 0,
                false => raw::move_pages(0, count, pages, nodes, status, MPOL_MF_MOVE) < 0,
            }
        };
        if failed {
            Err(io::Error::last_os_error())
        } else {
            Ok(())
        }
    };
    if half {
        let mut coin = fastrand::Rng::with_seed(1);
        let early: Vec<_> = pages.iter().copied().filter(|_| coin.bool()).collect();
        call(&early, false)?;
    }
    let departure = Departure::of(&pages)?;
    let (result, time) = timed(|| {
        pages
            .chunks(per_call)
            .try_for_each(|pages| call(pages, libnuma))
    });
    result?;
    Ok(departure.arrivals(|_| target)?.placed as f64 / time.as_secs_f64())
}
