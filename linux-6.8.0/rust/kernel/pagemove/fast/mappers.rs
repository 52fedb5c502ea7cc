// SPDX-License-Identifier: GPL-2.0

//! Walking a file's reverse map once for a run of its pages. A *mapper* is a VMA that maps the
//! file.

use super::pte::Pte;
use crate::{
    bindings,
    pagemove::{table::TableLock, Pair, Task, PAGE_SIZE, TABLE_PAGES},
};
use core::mem;

/// A walk for a run gains nothing on a VMA that is too small for two of its pages. After so many
/// of those, each page gets a walk of its own, which meets only the VMAs that map it.
const MOST_IN_VAIN: u32 = 4;

/// Calls `visit` for each of the `pairs` that has an offset, with each PTE that could map its page,
/// and with whether that PTE's mm has an MMU notifier. A PTE may be offered twice. If `visit`
/// returns true, the TLB flush for the PTE is recorded as pending. It must not unlock the pair.
///
/// The VMAs come in the order of `rmap_walk()` and under its lock, so this misses no entry that
/// `fork()` or `mremap()` copies or moves meanwhile. Adding a notifier takes that lock too.
#[inline]
pub(super) fn for_each_pte(
    mut pairs: &mut [Pair],
    _: &mut Task,
    mut visit: impl FnMut(&mut Pair, Pte<'_>, bool) -> bool,
) {
    let mut reach = TABLE_PAGES;
    while let Some((run, len)) = FileRange::at_start(pairs, reach) {
        let len = len.min(pairs.len());
        let (within, _) = pairs.split_at_mut(len);
        let (mut mapper, mut in_vain) = (bindings::pagemove_mapper::default(), 0u32);
        // SAFETY: `within` keeps the mapping alive, and the task holds no lock but those of folios.
        // `mapper` is empty, or what the last step gave under this hold of the lock.
        unsafe {
            bindings::pagemove_lock_mappers(run.mapping);
            while in_vain < MOST_IN_VAIN
                && bindings::pagemove_next_mapper(run.mapping, run.first, run.last, &mut mapper)
            {
                visit_mapper(within, &mapper, &mut visit);
                in_vain = in_vain.wrapping_add(u32::from(run.dwarfs(&mapper, len)));
            }
            bindings::pagemove_unlock_mappers(run.mapping);
        }
        if in_vain < MOST_IN_VAIN {
            (_, pairs) = mem::take(&mut pairs).split_at_mut(len);
        } else {
            reach = 1;
        }
    }
}

/// The range of one file that some pages lie in.
struct FileRange {
    mapping: *mut bindings::address_space,
    first: usize,
    last: usize,
}

impl FileRange {
    /// Returns whether `mapper` is likely to map fewer than two of the run's `len` pages.
    #[inline]
    fn dwarfs(&self, mapper: &bindings::pagemove_mapper, len: usize) -> bool {
        let reach = self.last.wrapping_sub(self.first);
        mapper.nr_pages.saturating_mul(len) < reach.saturating_mul(2)
    }

    /// Returns the run that `pages` begin with, and how many of them it takes up: at least one. Its
    /// pages lie less than `reach` apart.
    #[inline]
    fn at_start(pages: &[Pair], reach: usize) -> Option<(Self, usize)> {
        let start = pages.iter().find_map(Pair::offset)?;
        let mut run = Self {
            mapping: start.mapping,
            first: start.index,
            last: start.index,
        };
        let outside = |offset: &bindings::pagemove_offset, run: &mut Self| {
            let (first, last) = (run.first.min(offset.index), run.last.max(offset.index));
            if offset.mapping != run.mapping || last.wrapping_sub(first) >= reach {
                return true;
            }
            (run.first, run.last) = (first, last);
            false
        };
        let end = (0..usize::MAX)
            .zip(pages)
            .find(|(_, page)| page.offset().is_some_and(|at| outside(at, &mut run)));
        Some((run, end.map_or(pages.len(), |(end, _)| end)))
    }
}

/// # Safety
///
/// `mapper` maps the file of all `pairs`, whose reverse map is locked. No page table is.
#[inline]
unsafe fn visit_mapper(
    pairs: &mut [Pair],
    mapper: &bindings::pagemove_mapper,
    visit: &mut impl FnMut(&mut Pair, Pte<'_>, bool) -> bool,
) {
    let with_addr = |pair: &Pair| {
        let nth = pair.offset()?.index.wrapping_sub(mapper.index);
        (nth < mapper.nr_pages).then(|| mapper.start.wrapping_add(nth.wrapping_mul(PAGE_SIZE)))
    };
    let mut pairs = (pairs.iter_mut())
        .filter_map(|pair| with_addr(pair).map(|addr| (pair, addr)))
        .peekable();

    let mut vma = bindings::pagemove_vma {
        vma: mapper.vma,
        ..Default::default()
    };
    while let Some(&(_, addr)) = pairs.peek() {
        let (mut lock, mut flush) = (TableLock::new(), false);
        // SAFETY: The VMA contains `addr`. It leaves the reverse map before its page tables are
        // freed, and its bounds change only under that lock.
        unsafe { lock.lock(&mut vma, addr) };
        let mut next = pairs.next();
        while let Some((pair, addr)) = next {
            if let Some(pte) = lock.table().and_then(|table| table.pte(addr)) {
                flush |= visit(pair, pte, mapper.has_notifiers);
            }
            next = pairs.next_if(|&(_, addr)| lock.covers(addr));
        }
        if let Some(table) = lock.table() {
            if flush {
                table.flush_later();
            }
            table.drain_if_mlocked();
        }
    }
}
