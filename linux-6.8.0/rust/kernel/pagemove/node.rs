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
        // SAFETY: The helper checks the range.
        if !unsafe { bindings::pagemove_node_has_memory(id) } {
            return Err(ENODEV);
        }
        // INVARIANT: Checked above.
        let node = Node(id);
        self.allows(node).then_some(node).ok_or(EACCES)
    }
}

/// Checks a series of node numbers, and a run of equal ones only once.
#[derive(Default)]
pub struct Targets {
    last: Option<Node>,
}

impl Targets {
    /// As [`AddressSpace::target`].
    #[inline]
    pub fn check(&mut self, space: &AddressSpace, id: i32) -> Result<Node> {
        match self.last {
            Some(node) if node.id() == id => Ok(node),
            _ => space.target(id).map(|node| *self.last.insert(node)),
        }
    }
}
