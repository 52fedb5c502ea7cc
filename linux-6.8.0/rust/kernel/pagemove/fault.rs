// SPDX-License-Identifier: GPL-2.0

//! Faulting pages in: a new one on a chosen node, or those that a migration has unmapped.

use super::{drain_this_cpu, Backing, Cached, MmapReadGuard, Node, WaitPermit, PAGE_SIZE};
use crate::{
    bindings,
    error::{code::EFAULT, to_result, Result},
};
use core::mem;

/// A fault as the task's own access would make it.
#[derive(Clone, Copy)]
pub struct Fault {
    /// The untagged address.
    pub addr: usize,
    /// Where a new page goes, whatever any policy says. A hugetlb page may go elsewhere, if the
    /// node has none, and so may a file's, if the cpuset spreads those.
    pub node: Node,
    /// The order of the largest folio that may be allocated, hugetlb aside.
    pub max_order: u32,
    /// Whether to write, if the mapping is private and writable. Otherwise the fault is a read.
    pub may_write: bool,
    /// Whether to wait for a folio's lock or a userfaultfd handler.
    pub may_wait: bool,
    /// An earlier attempt has waited, and failed with `EAGAIN`.
    pub tried: bool,
}

impl MmapReadGuard<'_> {
    /// Makes the `fault`, and unlocks.
    ///
    /// Fails with `EAGAIN` if it has waited and must be repeated, or would have to wait; with
    /// `ENOMEM`; or with `EFAULT` or `EHWPOISON` where an access would raise a signal.
    #[inline]
    pub fn fault(mut self, _: &mut WaitPermit, fault: Fault) -> Result {
        let may_reclaim = !self.task.found_full(fault.node);
        let (own, mut walker) = (!self.space.is_foreign(), self.walker());
        let vma = walker
            .vma(fault.addr)
            .filter(|vma| own && vma.may_be_touched());
        let vma = vma.ok_or(EFAULT)?;
        let how = bindings::pagemove_fault {
            nid: fault.node.id(),
            max_order: fault.max_order,
            write: fault.may_write && vma.is_private_writable(),
            may_reclaim,
            may_wait: fault.may_wait,
            // With `FAULT_FLAG_TRIED`, a fault may wait and drop the lock whatever else it is told.
            tried: fault.may_wait && fault.tried,
            cached_only: !fault.may_wait && vma.backing() == Backing::File,
        };
        let raw = vma.raw;
        drop(walker);
        mem::forget(self);
        // SAFETY: The guard's hold passes to the helper, and the task has no other lock. The VMA
        // allows that access, and the node can be allocated on.
        to_result(unsafe { bindings::pagemove_handle_fault(raw, fault.addr, &how) })
    }

    /// Maps the pages of a file again that are, or were, the folio of `nr_pages` around `addr`.
    /// Those that are no longer cached stay out. Another process only gets a shared hugetlb page
    /// table back.
    #[inline(never)] // Its locals must not stay on the stack under reclaim.
    pub fn map_pieces(&mut self, _: &mut WaitPermit, addr: usize, nr_pages: usize) {
        let Some((raw, file)) = self.walker().vma(addr).map(|vma| (vma.raw, vma.facts)) else {
            return;
        };
        if self.space.is_foreign() {
            if file.shares_table {
                // SAFETY: The mmap lock is held, and no other. The hugetlb VMA contains `addr`.
                unsafe { bindings::pagemove_share_table(raw, addr) };
            }
            return;
        }
        let nr_pages = if file.hugetlb { 1 } else { nr_pages };
        let first = file.index & !nr_pages.wrapping_sub(1);
        for index in first..first.saturating_add(nr_pages) {
            let offset = index.wrapping_sub(file.index).wrapping_mul(PAGE_SIZE);
            let addr = (addr & !(PAGE_SIZE - 1)).wrapping_add(offset);
            let mut walker = self.walker();
            let vma = (walker.vma(addr))
                .filter(|vma| (vma.facts.mapping, vma.facts.index) == (file.mapping, index))
                .filter(|vma| matches!(vma.cached(), Some(Cached::Ready | Cached::InUse)))
                .map(|vma| vma.raw);
            // A page that is mapped is left alone: userfaultfd could count the fault as an access.
            if let Some(vma) = vma.filter(|_| walker.lookup(addr).is_err()) {
                drop(walker);
                // SAFETY: The mmap lock is held, and no other. The VMA contains `addr`.
                unsafe { bindings::pagemove_fault_remote(vma, addr) };
            }
        }
        // The faults may have left references in this CPU's caches.
        drain_this_cpu();
    }
}
