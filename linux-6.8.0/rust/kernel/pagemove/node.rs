// SPDX-License-Identifier: GPL-2.0

//! NUMA nodes as targets of migration.

use super::AddressSpace;
use crate::{
    bindings,
    error::{
        code::{EACCES, ENODEV},
        Result,
    },
};

/// A node that pages can be allocated on.
///
/// # Invariants
///
/// The node has had memory. So its number is below `nr_node_ids`, and it has node data, which
/// hot-unplug never frees.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Node(i32);

impl Node {
    /// Returns how many nodes there can be.
    #[inline]
    pub fn possible() -> usize {
        // SAFETY: No precondition.
        unsafe { bindings::pagemove_nr_nodes() as usize }
    }

    /// Returns the node's number.
    #[inline]
    pub fn id(self) -> i32 {
        self.0
    }

    /// # Safety
    ///
    /// A folio is on node `id`.
    #[inline]
    pub(super) unsafe fn of_folio(id: i32) -> Self {
        // INVARIANT: The folio is memory of that node.
        Self(id)
    }

    /// Returns whether the node is in `set`.
    #[inline]
    pub(super) fn is_in(self, set: &bindings::nodemask_t) -> bool {
        let word = set.bits.get(self.0 as usize / usize::BITS as usize);
        word.is_some_and(|word| word >> (self.0 as u32 % usize::BITS) & 1 != 0)
    }

    /// Adds the node to `set`.
    #[cold]
    #[inline(never)]
    pub(super) fn add_to(self, set: &mut bindings::nodemask_t) {
        if let Some(word) = set.bits.get_mut(self.0 as usize / usize::BITS as usize) {
            *word |= 1 << (self.0 as u32 % usize::BITS);
        }
    }
}

impl AddressSpace {
    /// Returns node `id` as a target for this space's pages. Fails with `ENODEV` unless it has
    /// memory, and with `EACCES` unless the cpuset allows it.
    #[inline]
    pub fn target(&self, id: i32) -> Result<Node> {
        // SAFETY: The helper checks the range, and the set is readable.
        match unsafe { bindings::pagemove_check_node(id, self.raw_nodes()) } {
            // INVARIANT: The node has memory.
            0 => Ok(Node(id)),
            errno if errno == EACCES.to_errno() => Err(EACCES),
            _ => Err(ENODEV),
        }
    }
}
