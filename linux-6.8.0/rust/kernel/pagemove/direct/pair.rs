// SPDX-License-Identifier: GPL-2.0

//! One base page on its way through direct migration.

use crate::{
    bindings,
    pagemove::{
        bulk::{drain_if_mlocked, pte_in},
        caller::MaySleep,
        Caller, IsolatedFolio, Move, Walker, PAGE_SIZE,
    },
};
use core::ptr;

/// The references to a source that nobody else can reach: ours, and its PTE's while it is mapped.
const REFS_MAPPED: i32 = 2;
const REFS_UNMAPPED: i32 = 1;

/// How far a [`Pair`] has come, and what it owns there.
#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    /// The source is as it was. There is no destination.
    Isolated,
    /// As before, with a reference to a new, unused destination.
    Allocated,
    /// As before, but the source is locked, and migration entries stand for its mapping.
    Unmapped,
    /// As before, but the destination is locked too, and has taken over from the source.
    Filled,
    /// The destination is mapped and no longer ours. The source is locked and unreachable.
    Remapped,
}

/// A page and its replacement.
///
/// Each step does nothing unless the one before it succeeded.
///
/// # Invariants
///
/// - `owned` is a base page, and `src` points to it, until it is taken. It is fully isolated from
///   `Allocated` on.
/// - From `Unmapped` on, the PTE held `mapped` and was set to `parked`. `NR_ANON_MAPPED` is kept by
///   the chunk: it counts the source until [`Pair::fill`], and the destination from then on.
/// - `dst` and the locks are as `state` says.
/// - `anon_vma` is null or an owned reference.
/// - A pair does not give up its source in `Unmapped` or `Filled`: [`super::Direct`] takes every
///   pair to the end.
pub(super) struct Pair {
    owned: Option<IsolatedFolio>,
    src: *mut bindings::folio,
    dst: *mut bindings::folio,
    addr: usize,
    anon_vma: *mut bindings::anon_vma,
    mapped: bindings::pte_t,
    parked: bindings::pte_t,
    /// The source was `PageAnonExclusive`.
    exclusive: bool,
    /// Clear `dst` instead of copying.
    zero: bool,
    state: State,
    /// Which of the moves this is.
    pub(super) slot: u32,
}

impl Pair {
    /// Gives `folio` back unless it is an anonymous base page that is mapped once.
    #[inline]
    pub(super) fn new(folio: IsolatedFolio, addr: usize, slot: u32) -> Result<Self, IsolatedFolio> {
        if !Self::suits(&folio) {
            return Err(folio);
        }
        Ok(Self {
            src: folio.as_ptr(),
            owned: Some(folio),
            dst: ptr::null_mut(),
            addr: addr & !(PAGE_SIZE - 1),
            anon_vma: ptr::null_mut(),
            mapped: Default::default(),
            parked: Default::default(),
            exclusive: false,
            zero: false,
            state: State::Isolated,
            slot,
        })
    }

    /// Takes the folio out of `item`, fully isolated, if it suits.
    #[inline]
    pub(super) fn take(item: &mut Move, slot: u32) -> Option<Self> {
        item.folio
            .as_mut()
            .filter(|folio| Self::suits(folio))?
            .as_raw();
        let mut pair = Self::new(item.folio.take()?, item.addr, slot).ok()?;
        pair.zero = item.zero;
        Some(pair)
    }

    #[inline]
    fn suits(folio: &IsolatedFolio) -> bool {
        folio.nr_pages() == 1 && folio.was_plain_anon() && !folio.was_shared()
    }

    /// Returns the source, unless it has moved or was taken.
    #[inline]
    pub(super) fn source(&mut self) -> Option<&mut IsolatedFolio> {
        self.owned.as_mut()
    }

    #[inline]
    pub(super) fn addr(&self) -> usize {
        self.addr
    }

    /// # Safety
    ///
    /// The pair is new and fully isolated, and the caller gives up its reference to `dst`, a newly
    /// allocated base page.
    #[inline]
    pub(super) unsafe fn set_destination(&mut self, dst: *mut bindings::folio) {
        self.dst = dst;
        self.state = State::Allocated;
    }

    /// Swaps the source's PTE for a migration entry, and returns whether it did. It does if that
    /// PTE and the pair hold the only references.
    ///
    /// # Safety
    ///
    /// - `table` is a locked PTE table that covers the pair's address, in an mm with no MMU
    ///   notifier.
    /// - The caller flushes the TLB, or has the flush recorded as pending, before unlocking it.
    /// - `held` is null or an `anon_vma` that an earlier pair holds. No pair is dropped before all
    ///   that were unmapped with the same `held` are mapped again.
    #[inline]
    pub(super) unsafe fn unmap(
        &mut self,
        table: &bindings::pagemove_table,
        held: &mut *mut bindings::anon_vma,
    ) -> bool {
        let pte = pte_in(table, self.addr);
        let locked = self.state == State::Allocated
            // SAFETY: The source is alive, and the PTE lies in the locked table.
            && unsafe {
                bindings::pagemove_pte_maps(pte, self.src) && bindings::pagemove_trylock(self.src)
            };
        if !locked {
            return false;
        }
        // SAFETY: The source is a locked base page that the locked table maps.
        let source = unsafe { bindings::pagemove_inspect(self.src) };
        let plain = source.refs == REFS_MAPPED && !source.anon_vma.is_null() && !source.poisoned;
        // SAFETY: As above, and the source is anonymous. The caller vouches for the flush.
        if !plain || !unsafe { self.park(table, source.exclusive) } {
            // SAFETY: It was locked above.
            unsafe { bindings::pagemove_unlock(self.src) };
            return false;
        }
        self.state = State::Unmapped;

        // The unmapped page's `anon_vma` must outlive its VMA.
        if source.anon_vma != *held {
            // SAFETY: It is the VMA's or an ancestor's, which the mmap lock keeps alive.
            unsafe { bindings::pagemove_get_anon_vma(source.anon_vma) };
            (self.anon_vma, *held) = (source.anon_vma, source.anon_vma);
        }
        drain_if_mlocked(table);
        true
    }

    /// Does the swap for [`Pair::unmap`], unless the page turns out to be pinned.
    ///
    /// # Safety
    ///
    /// As there. The source is locked and anonymous, its PTE in `table` maps it, and `exclusive` is
    /// its `PageAnonExclusive`.
    #[inline]
    unsafe fn park(&mut self, table: &bindings::pagemove_table, exclusive: bool) -> bool {
        let (vma, pte) = (table.vma, pte_in(table, self.addr));
        // SAFETY: The PTE is locked, and is set again on both paths below.
        let old = unsafe { bindings::pagemove_pte_take(vma, self.addr, pte) };
        // SAFETY: With the PTE clear, GUP-fast either has its pin already or backs off.
        if exclusive && !unsafe { bindings::pagemove_try_share(self.src) } {
            // SAFETY: This restores what the PTE held.
            unsafe { bindings::pagemove_pte_set(vma, self.addr, pte, old.pte) };
            return false;
        }

        let access = match (old.write, exclusive) {
            (true, _) => bindings::pagemove_access_PAGEMOVE_WRITABLE,
            (false, true) => bindings::pagemove_access_PAGEMOVE_EXCLUSIVE,
            (false, false) => bindings::pagemove_access_PAGEMOVE_READABLE,
        };
        let (addr, src) = (self.addr, self.src);
        // SAFETY: The PTE is clear and held `old`, the source's only mapping. The pair has a
        // reference of its own.
        self.parked = unsafe { bindings::pagemove_park_sole(vma, addr, pte, old.pte, src, access) };
        (self.mapped, self.exclusive) = (old.pte, exclusive);
        // SAFETY: The VMA is alive while its table is locked.
        self.zero = self.zero && old.write && unsafe { bindings::pagemove_takes_stores(vma) };
        true
    }

    /// Returns the source if migration entries stand for it, and it has yet to be copied.
    #[inline]
    pub(super) fn unmapped(&self) -> Option<*mut bindings::folio> {
        (self.state == State::Unmapped).then_some(self.src)
    }

    /// Copies or clears the page, and returns the destination. If that is not possible, maps the
    /// source again.
    ///
    /// # Safety
    ///
    /// The TLB was flushed after [`Pair::unmap`], and the source no longer counts as mapped. Before
    /// the next step, the caller puts the destination on the LRU and counts it as mapped.
    #[inline]
    pub(super) unsafe fn fill(&mut self, _: &mut impl MaySleep) -> Option<*mut bindings::folio> {
        if self.state != State::Unmapped {
            return None;
        }
        let (src, dst) = (self.src, self.dst);
        // SAFETY: The source is locked, no CPU can reach it, and the destination is unused.
        let filled = unsafe {
            // Whoever holds a reference may still write, so look before copying.
            bindings::pagemove_refs(src) == REFS_UNMAPPED
                && if self.zero {
                    bindings::pagemove_clear(dst);
                    true
                } else {
                    bindings::pagemove_copy(dst, src)
                }
                && bindings::pagemove_take_over(dst, src)
        };
        if filled {
            self.state = State::Filled;
            return Some(dst);
        }
        // SAFETY: The source is locked, and `unmap`'s caller keeps its `anon_vma` alive.
        unsafe {
            bindings::pagemove_unpark_by_rmap(src, src);
            bindings::pagemove_unlock(src);
        }
        self.state = State::Allocated;
        None
    }

    /// Maps the destination at the pair's address, if the migration entry is still as it was.
    ///
    /// # Safety
    ///
    /// Nobody has held the mmap lock of `walker`'s mm for writing since [`Pair::unmap`]. Only then
    /// is it certain that `fork()` has not copied the entry, and that the VMA is the same.
    #[inline]
    pub(super) unsafe fn remap(&mut self, walker: &mut Walker<'_>) {
        if self.state != State::Filled {
            return;
        }
        let Some(table) = walker.seek(self.addr).ok().filter(|table| !table.huge) else {
            return;
        };
        let pte = pte_in(table, self.addr);
        // SAFETY: The PTE lies in the locked table.
        if unsafe { bindings::pagemove_pte_is(pte, self.parked) } {
            let (vma, addr, old) = (table.vma, self.addr, self.mapped);
            // SAFETY: Both folios are locked, and this is the source's only migration entry.
            // Neither it nor the VMA has changed, so all that the old PTE said still holds.
            unsafe { bindings::pagemove_unpark(vma, addr, pte, old, self.dst, self.exclusive) };
            self.state = State::Remapped;
            drain_if_mlocked(table);
        }
    }

    /// Maps the destination through the reverse map, unless [`Pair::remap`] did it. Returns the old
    /// folio, locked and with its reference, if the page has moved.
    #[inline]
    pub(super) fn finish(&mut self, _: &mut Caller) -> Option<*mut bindings::folio> {
        if self.state == State::Filled {
            // SAFETY: Both folios are locked, and `unmap`'s caller keeps the `anon_vma` alive. The
            // PTEs get references of their own, so the pair gives up its one. The walk does its own
            // counting.
            unsafe {
                bindings::pagemove_count_mapped(&self.dst, 1, -1);
                bindings::pagemove_unpark_by_rmap(self.src, self.dst);
                bindings::pagemove_unlock(self.dst);
                bindings::pagemove_free(self.dst);
            }
            self.state = State::Remapped;
        }
        if self.state != State::Remapped {
            return None;
        }
        self.owned.take().map(IsolatedFolio::into_raw)
    }

    /// Returns the source if it has not moved.
    #[inline]
    pub(super) fn leftover(&mut self) -> Option<IsolatedFolio> {
        self.owned.take()
    }
}

impl Drop for Pair {
    #[inline]
    fn drop(&mut self) {
        if self.state == State::Allocated {
            // SAFETY: In this state the pair owns a reference to an unused folio.
            unsafe { bindings::pagemove_free(self.dst) };
        }
        if !self.anon_vma.is_null() {
            // SAFETY: By the type invariants, this is an owned reference.
            unsafe { bindings::pagemove_put_anon_vma(self.anon_vma) };
        }
    }
}
