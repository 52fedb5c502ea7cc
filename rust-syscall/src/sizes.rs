//! The size of the page at an address, as far as a process without privilege can tell.

use crate::range::{is_boundary, HUGE};
use crate::scan::{self, Region};
use crate::PAGE_SIZE;
use std::{collections::HashMap, fs::File};

/// Pages can take each other's frames only if they agree in this.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Size {
    /// Also whatever else is mapped by base pages, or is unknown.
    Base,
    Transparent,
    /// A page of 1 GiB counts as 512 of these.
    Hugetlb,
}

impl Size {
    pub(crate) fn bytes(self) -> usize {
        match self {
            Self::Base => PAGE_SIZE,
            Self::Transparent | Self::Hugetlb => HUGE * PAGE_SIZE,
        }
    }
}

/// Asks the kernel once for each 2 MiB.
pub(crate) struct Sizes {
    pagemap: Option<File>,
    known: HashMap<usize, Size>,
}

impl Sizes {
    pub(crate) fn new() -> Self {
        Self {
            pagemap: File::open("/proc/self/pagemap").ok(),
            known: HashMap::new(),
        }
    }

    pub(crate) fn of(&mut self, address: usize) -> Size {
        let first = address / PAGE_SIZE / HUGE * HUGE;
        let ask = || match &self.pagemap {
            Some(pagemap) if is_huge(pagemap, first) => match is_boundary(first + 1) {
                true => Size::Transparent,
                false => Size::Hugetlb,
            },
            _ => Size::Base,
        };
        *self.known.entry(first).or_insert_with(ask)
    }
}

fn is_huge(pagemap: &File, page: usize) -> bool {
    let (start, mut room) = ((page * PAGE_SIZE) as u64, [Region::default()]);
    let found = scan::find(
        pagemap,
        start..start + PAGE_SIZE as u64,
        scan::HUGE,
        1,
        &mut room,
    );
    found.is_ok_and(|regions| !regions.is_empty())
}
