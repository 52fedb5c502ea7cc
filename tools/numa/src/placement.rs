//! Where pages are, and what a move achieved. No status of the call under test is believed.

use crate::context;
use libc::{c_int, c_void};
use move_pages2::raw;
use std::{collections::BTreeMap, io, ptr};

/// Each page's node, or a negative errno, according to `move_pages(2)`.
pub fn locate(pages: &[*mut c_void]) -> io::Result<Vec<c_int>> {
    locate_in(0, pages)
}

/// As [`locate`], in the process `pid`.
pub fn locate_in(pid: libc::pid_t, pages: &[*mut c_void]) -> io::Result<Vec<c_int>> {
    let mut status = vec![0; pages.len()];
    let (count, nodes) = (pages.len() as _, ptr::null());
    // SAFETY: `status` has room for every entry.
    if unsafe { raw::move_pages(pid, count, pages.as_ptr(), nodes, status.as_mut_ptr(), 0) } < 0 {
        let error = io::Error::last_os_error();
        return Err(context("cannot ask move_pages where pages are", error));
    }
    Ok(status)
}

/// How many of the pages each node holds.
pub fn census(pages: &[*mut c_void]) -> io::Result<BTreeMap<c_int, u64>> {
    let mut counts = BTreeMap::new();
    for node in locate(pages)? {
        *counts.entry(node).or_default() += 1;
    }
    Ok(counts)
}

/// Pages and their nodes before a move.
pub struct Departure<'a> {
    pages: &'a [*mut c_void],
    nodes: Vec<c_int>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Arrivals {
    /// The pages that were elsewhere before, and are on their target now.
    pub placed: usize,
    /// Those that are not on their target.
    pub missed: usize,
}

impl<'a> Departure<'a> {
    pub fn of(pages: &'a [*mut c_void]) -> io::Result<Self> {
        let nodes = locate(pages)?;
        Ok(Self { pages, nodes })
    }

    /// Looks again. `target` gives the node for each index into the pages.
    pub fn arrivals(self, target: impl Fn(usize) -> c_int) -> io::Result<Arrivals> {
        let mut arrivals = Arrivals::default();
        for (index, (before, after)) in self.nodes.into_iter().zip(locate(self.pages)?).enumerate()
        {
            let target = target(index);
            arrivals.placed += usize::from(before != target && after == target);
            arrivals.missed += usize::from(after != target);
        }
        Ok(arrivals)
    }
}
