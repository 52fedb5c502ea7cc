//! The requests that name ranges, and the call of Linux's that comes nearest to each.

use crate::shape::{Input, PAGES_PER_HUGE};
use clap::ValueEnum;
use fastrand::Rng;
use libc::c_void;
use move_pages2_numa::{Layout, PageKind, Tenant};
use serde::{Deserialize, Serialize};
use std::fmt;

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum, Serialize, Deserialize)]
#[value(rename_all = "snake_case")]
#[serde(rename_all = "snake_case")]
pub enum RangeShape {
    /// One range of small pages, beside migrate_pages
    Range,
    /// The same in another process
    RangeOther,
    /// All that another process has on one node, which is the very request of migrate_pages
    RangeAll,
    /// A range for each page, beside move_pages
    RangeSingles,
    /// The same in random order
    RangeShuffled,
    /// A dry run, beside a query of move_pages
    RangeDry,
    /// 1 TiB over which single pages are spread, beside mbind
    RangeSparse,
    /// The same with runs of 512 pages
    RangeIslands,
    /// One range of transparent huge pages, beside migrate_pages
    RangeThp,
    /// The same of hugetlb pages; needs a pool on the starting node (vm.nr_hugepages)
    RangeHugetlb,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Baseline {
    MigratePages,
    Mbind,
    MovePages,
    Query,
}

impl Baseline {
    pub fn name(self) -> &'static str {
        match self {
            Self::MigratePages => "migrate_pages",
            Self::Mbind => "mbind",
            Self::MovePages => "move_pages",
            Self::Query => "query",
        }
    }
}

impl RangeShape {
    pub fn baseline(self) -> Baseline {
        use RangeShape::*;
        match self {
            Range | RangeOther | RangeAll | RangeThp | RangeHugetlb => Baseline::MigratePages,
            RangeSingles | RangeShuffled => Baseline::MovePages,
            RangeSparse | RangeIslands => Baseline::Mbind,
            RangeDry => Baseline::Query,
        }
    }

    pub fn layout(self, pages: usize) -> Layout {
        let (kind, runs) = match self {
            Self::RangeSparse => (PageKind::Small, Some(1)),
            Self::RangeIslands => (PageKind::Small, Some(PAGES_PER_HUGE)),
            Self::RangeThp => (PageKind::Thp, None),
            Self::RangeHugetlb => (PageKind::Hugetlb, None),
            _ => (PageKind::Small, None),
        };
        Layout { kind, pages, runs }
    }

    pub fn is_in_child(self) -> bool {
        matches!(self, Self::RangeOther | Self::RangeAll)
    }

    /// The pages, in the order in which both calls name them.
    pub fn pages(self, tenant: &Tenant, input: Input) -> Vec<*mut c_void> {
        let mut pages = tenant.pages();
        if self == Self::RangeShuffled {
            Rng::with_seed(input.seed).shuffle(&mut pages);
        }
        pages
    }
}

impl fmt::Display for RangeShape {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.to_possible_value().ok_or(fmt::Error)?.get_name())
    }
}
