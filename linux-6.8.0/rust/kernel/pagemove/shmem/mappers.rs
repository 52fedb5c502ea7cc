// SPDX-License-Identifier: GPL-2.0

//! Walking a file's reverse map once for a run of its pages.

use crate::{
    bindings,
    pagemove::{
        bulk::{drain_if_mlocked, pte_in},
        Caller, PAGE_SIZE,
    },
};
use core::{marker::PhantomData, mem};

/// The pages of a run lie less than this far apart.
const REACH: usize = 512;

/// A walk for a run gains nothing on a VMA that is too small for two of its pages. After so many
/// of those, each page gets a walk of its own, which meets only the VMAs that map it.
const MOST_IN_VAIN: u32 = 4;

/// Something that may hold a page of a file.
///
/// # Safety
///
/// An offset that is returned is that of a page which the value keeps locked while it is borrowed.
/// That lock keeps the file's `address_space` alive.
pub(super) unsafe trait InFile {
    fn offset(&self) -> Option<&bindings::pagemove_offset>;
}

/// Where some process would map a page.
///
/// # Invariants
///
/// `raw` is the PTE for `addr` in `vma`. Its table and the file's reverse map are locked for `'a`.
#[derive(Clone, Copy)]
pub(super) struct Pte<'a> {
    pub(super) vma: *mut bindings::vm_area_struct,
    pub(super) addr: usize,
    pub(super) raw: *mut bindings::pte_t,
    /// The process has an MMU notifier. Adding one takes the reverse map's lock.
    pub(super) watched: bool,
    _locks: PhantomData<&'a ()>,
}

/// Calls `visit` with each of the `pages` and each PTE that could map it. If it returns true, the
/// process's TLB flush is recorded as pending. A PTE may be offered twice.
///
/// The VMAs come in the order of `rmap_walk()` and under its lock, so this misses no entry that
/// `fork()` or `mremap()` copies or moves meanwhile.
#[inline]
pub(super) fn for_each_pte<P: InFile>(
    mut pages: &mut [P],
    _: &mut Caller,
    mut visit: impl FnMut(&mut P, Pte<'_>) -> bool,
) {
    let mut reach = REACH;
    while let Some((run, len)) = Run::at_start(pages, reach) {
        let len = len.min(pages.len());
        let (within, _) = pages.split_at_mut(len);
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
            (_, pages) = mem::take(&mut pages).split_at_mut(len);
        } else {
            reach = 1;
        }
    }
}

/// The range of one file that some pages lie in.
struct Run {
    mapping: *mut bindings::address_space,
    first: usize,
    last: usize,
}

impl Run {
    /// Returns whether `mapper` is likely to map fewer than two of the run's `len` pages.
    #[inline]
    fn dwarfs(&self, mapper: &bindings::pagemove_mapper, len: usize) -> bool {
        let reach = self.last.wrapping_sub(self.first);
        mapper.nr_pages.saturating_mul(len) < reach.saturating_mul(2)
    }

    /// Returns the run that `pages` begin with, and how many of them it takes up: at least one.
    #[inline]
    fn at_start(pages: &[impl InFile], reach: usize) -> Option<(Self, usize)> {
        let start = pages.iter().find_map(InFile::offset)?;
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
/// `mapper` maps the file of all `pages`, whose reverse map is locked. No page table is.
#[inline]
unsafe fn visit_mapper<P: InFile>(
    pages: &mut [P],
    mapper: &bindings::pagemove_mapper,
    visit: &mut impl FnMut(&mut P, Pte<'_>) -> bool,
) {
    let with_addr = |page: &P| {
        let nth = page.offset()?.index.wrapping_sub(mapper.index);
        (nth < mapper.nr_pages).then(|| mapper.start.wrapping_add(nth.wrapping_mul(PAGE_SIZE)))
    };
    let mut pages = (pages.iter_mut())
        .filter_map(|page| with_addr(page).map(|addr| (page, addr)))
        .peekable();

    while let Some(&(_, addr)) = pages.peek() {
        let mut table = bindings::pagemove_table::default();
        // SAFETY: The VMA contains `addr`. It leaves the reverse map before its page tables are
        // freed, and its bounds change only under that lock.
        let locked = unsafe { bindings::pagemove_table_lock(mapper.vma, addr, &mut table) };
        let (covered, mut flush) = (table.start..table.end, false);
        let mut next = pages.next();
        while let Some((page, addr)) = next {
            if locked && !table.huge {
                // INVARIANT: The locked table is a PTE table that covers `addr`.
                let pte = Pte {
                    vma: mapper.vma,
                    addr,
                    raw: pte_in(&table, addr),
                    watched: mapper.watched,
                    _locks: PhantomData,
                };
                flush |= visit(page, pte);
            }
            next = pages.next_if(|(_, addr)| covered.contains(addr));
        }
        if flush {
            // SAFETY: The table is locked.
            unsafe { bindings::pagemove_flush_later(&table) };
        }
        if locked {
            drain_if_mlocked(&table);
            // SAFETY: It was locked above.
            unsafe { bindings::pagemove_table_unlock(&table) };
        }
    }
}
