// SPDX-License-Identifier: GPL-2.0

//! Finding the pages of a range, in a time that follows the page tables that exist.

use super::{FolioId, NoFolio, Walker, PAGE_SIZE};
use crate::bindings;
use core::{iter, ops::Range};

/// Neighbouring pages: a [`Block`] of base pages, consecutive pages of one large folio, or a page
/// under migration.
///
/// It says how things were at one moment, and keeps nothing alive.
pub struct Stretch(bindings::pagemove_stretch);

impl Stretch {
    /// Makes an empty one. Its blocks will hold only pages that are on the node `from`, if there is
    /// one, and will say which are on the node `to`.
    #[inline]
    pub fn new(from: Option<i32>, to: i32) -> Self {
        Self(bindings::pagemove_stretch {
            from: from.unwrap_or(-1),
            to,
            ..Default::default()
        })
    }

    /// Returns it as a block, if it is base pages that are mapped.
    #[inline]
    pub fn block(&self) -> Option<Block> {
        (self.0.folio == 0 && !self.0.migrating).then_some(Block {
            start: self.0.start,
            end: self.0.end,
            pages: self.0.pages,
            in_place: self.0.in_place,
            shared: self.0.shared,
        })
    }

    /// Returns its addresses, of which there may be none.
    #[inline]
    pub fn addrs(&self) -> Range<usize> {
        self.0.start..self.0.end
    }

    /// Returns the number of the first page's node.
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

/// A few neighbouring addresses, with a bit for each in its masks. No large folio lies there.
#[derive(Clone, Copy)]
pub struct Block {
    /// The address of bit 0.
    pub start: usize,
    /// The address after the last.
    pub end: usize,
    /// A page is mapped there.
    pub pages: u64,
    /// It is on the node that was asked about.
    pub in_place: u64,
    /// It is mapped more than once.
    pub shared: u64,
}

impl Block {
    /// The most addresses that it has.
    pub const PAGES: usize = u64::BITS as usize;

    /// Returns the address of `bit`.
    #[inline]
    pub fn addr(&self, bit: u32) -> usize {
        self.start
            .wrapping_add((bit as usize).wrapping_mul(PAGE_SIZE))
    }

    /// Returns the addresses of `bits`, in ascending order.
    #[inline]
    pub fn addrs(self, mut bits: u64) -> impl Iterator<Item = usize> {
        iter::from_fn(move || {
            let next = (bits != 0).then(|| self.addr(bits.trailing_zeros()));
            bits &= bits.wrapping_sub(1);
            next
        })
    }

    /// Keeps only the first `len` addresses.
    #[inline]
    pub fn truncate(&mut self, len: u32) {
        self.end = self.end.min(self.addr(len));
        self.pages &= !u64::MAX.checked_shl(len).unwrap_or(0);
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
    /// covers that, the empty `stretch` becomes its first pages in the range, or else the place
    /// where they would end. No address that it gives lies beyond the range. The kernel's own VMAs
    /// count as empty.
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

    /// Returns an address up to which `range` has no page tables, and no page that belongs in a
    /// shared one. That may be its start.
    #[inline]
    pub fn skip_missing(&mut self, range: Range<usize>) -> usize {
        self.vma(range.start).map_or(range.start, |vma| {
            // SAFETY: The mmap lock is held, and the VMA is migratable and contains the start.
            unsafe { bindings::pagemove_skip_missing(vma.raw, range.start, range.end) }
        })
    }
}
