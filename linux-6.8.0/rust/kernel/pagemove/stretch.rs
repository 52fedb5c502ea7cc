// SPDX-License-Identifier: GPL-2.0

//! Finding the pages of a range, in a time that follows the page tables that exist.

use super::{FolioId, NoFolio, Walker, PAGE_SIZE};
use crate::bindings;
use core::ops::Range;

/// Neighbouring pages of one node: base pages, or consecutive pages of one large folio.
///
/// It says how things were at one moment, and keeps nothing alive.
#[derive(Default)]
pub struct Stretch(bindings::pagemove_stretch);

impl Stretch {
    /// Returns the addresses of its pages, of which there may be none.
    #[inline]
    pub fn addrs(&self) -> Range<usize> {
        self.0.start..self.0.end
    }

    /// Returns the number of their node.
    #[inline]
    pub fn nid(&self) -> i32 {
        self.0.nid
    }

    /// Returns the identity of their large folio and its size in bytes, if they have one.
    #[inline]
    pub fn folio(&self) -> Option<(FolioId, usize)> {
        (self.0.folio != 0).then_some((FolioId(self.0.folio), self.0.folio_size))
    }

    /// Returns whether they are of a hugetlb page.
    #[inline]
    pub fn is_hugetlb(&self) -> bool {
        self.0.hugetlb
    }

    /// Returns whether some task is migrating or splitting them. Their node is then the old one.
    #[inline]
    pub fn is_migrating(&self) -> bool {
        self.0.migrating
    }
}

/// What comes first in a range.
#[derive(Clone, Copy)]
pub enum Ahead {
    /// Up to this address, no VMA whose pages can migrate.
    Unmapped(usize),
    /// Up to this address, a page table or a huge entry that doesn't exist.
    Missing(usize),
    /// A page table or a huge entry. No page lies before the stretch, and all that is in one VMA.
    Table,
}

impl Walker<'_> {
    /// Looks at the start of the untagged `range`, which is whole pages and not empty. If a table
    /// covers that, `stretch` becomes its first pages in the range, or else the place where they
    /// would end. No address that it gives lies beyond the range.
    #[inline(always)]
    pub fn look_ahead(&mut self, range: Range<usize>, stretch: &mut Stretch) -> Ahead {
        let (start, mm) = (range.start & !(PAGE_SIZE - 1), self.space().raw_mm());
        match self.seek(start) {
            Ok(table) => {
                let end = (range.end & !(PAGE_SIZE - 1))
                    .min(table.range().end)
                    .max(start);
                // SAFETY: The locked table covers those whole pages.
                unsafe {
                    bindings::pagemove_table_stretch(table.raw(), start, end, &mut stretch.0)
                };
                Ahead::Table
            }
            Err(NoFolio::Unmovable) => {
                // SAFETY: The mmap lock is held.
                let next = unsafe { bindings::pagemove_skip_unmapped(mm, start) };
                Ahead::Unmapped(next.min(range.end))
            }
            Err(_) => Ahead::Missing(self.end_of_table().min(range.end)),
        }
    }

    /// Returns an address up to which `range` has no page tables. That may be its start.
    #[inline]
    pub fn skip_missing(&mut self, range: Range<usize>) -> usize {
        self.vma(range.start).map_or(range.start, |vma| {
            // SAFETY: The mmap lock is held, and the VMA is migratable and contains the start.
            unsafe { bindings::pagemove_skip_missing(vma.raw, range.start, range.end) }
        })
    }
}
