//! The memory that each function is given.

use libc::c_void;
use move_pages2_numa::PageKind::{self, Hugetlb, Small, Thp};
use move_pages2_numa::{Layout, Tenant, PAGE_SIZE};

#[derive(Clone, Copy, PartialEq)]
pub enum Input {
    /// Consecutive pages of a kind.
    Dense(PageKind),
    /// So many small pages.
    Tiny(usize),
    /// Runs of so many pages, spread evenly over 1 TiB.
    Sparse(usize),
    /// One page in 1 TiB.
    Empty,
    /// Small pages, of which a random half is on the target.
    HalfPlaced,
    /// So many small pages at most, which are all on the target.
    Placed(usize),
    /// Small pages that a child of `fork` maps too.
    Shared,
}

pub const INPUTS: [(&str, Input); 13] = [
    ("small", Input::Dense(Small)),
    ("thp", Input::Dense(Thp)),
    ("hugetlb", Input::Dense(Hugetlb)),
    ("pages64", Input::Tiny(64)),
    ("pages8", Input::Tiny(8)),
    ("page1", Input::Tiny(1)),
    ("sparse", Input::Sparse(1)),
    ("islands", Input::Sparse(512)),
    ("empty", Input::Empty),
    ("half_placed", Input::HalfPlaced),
    ("placed", Input::Placed(usize::MAX)),
    ("placed8", Input::Placed(8)),
    ("shared", Input::Shared),
];

impl Input {
    pub fn layout(self, pages: usize) -> Layout {
        let (kind, pages, runs) = match self {
            Self::Dense(kind) => (kind, pages.next_multiple_of(kind.size() / PAGE_SIZE), None),
            Self::Tiny(few) | Self::Placed(few) => (Small, few.min(pages), None),
            Self::Sparse(run) => (Small, pages, Some(run)),
            Self::Empty => (Small, 1, Some(1)),
            Self::HalfPlaced | Self::Shared => (Small, pages, None),
        };
        Layout { kind, pages, runs }
    }

    /// The addresses that `move_pages` is given. A sparse list names absent pages too.
    pub fn list(self, tenant: &Tenant, pages: usize) -> Vec<*mut c_void> {
        let present = tenant.pages().into_iter();
        let from = |count| {
            move |first: *mut c_void| {
                (0..count).map(move |page| first.wrapping_byte_add(page * PAGE_SIZE))
            }
        };
        match self {
            Self::Dense(Hugetlb) => present.step_by(Hugetlb.size() / PAGE_SIZE).collect(),
            Self::Sparse(1) => present.flat_map(from(2)).collect(),
            Self::Empty => present.flat_map(from(pages)).collect(),
            _ => present.collect(),
        }
    }
}
