// SPDX-License-Identifier: GPL-2.0

//! Faulting a page in on a chosen node.

use super::{MmapReadGuard, Node, Vma};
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
    pub fn fault(self, fault: Fault) -> Result {
        let mut found = bindings::pagemove_vma::default();
        // SAFETY: The mmap lock is held.
        if !unsafe { bindings::pagemove_find_vma(self.raw_mm(), fault.addr, &mut found) } {
            return Err(EFAULT);
        }
        // SAFETY: The VMA contains the address, and is not used once the lock is dropped.
        let vma = unsafe { Vma::new(found.vma, fault.addr) };
        if !vma.may_be_touched() {
            return Err(EFAULT);
        }
        let how = bindings::pagemove_fault {
            nid: fault.node.id(),
            max_order: fault.max_order,
            write: fault.may_write && vma.is_private_writable(),
            may_reclaim: !self.caller().found_full(fault.node),
            may_wait: fault.may_wait,
            tried: fault.tried,
        };
        mem::forget(self);
        // SAFETY: The guard's hold passes to the helper, and the task has no other lock. The VMA
        // allows that access, and the node can be allocated on.
        to_result(unsafe { bindings::pagemove_touch(found.vma, fault.addr, &how) })
    }
}
