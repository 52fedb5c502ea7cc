// SPDX-License-Identifier: GPL-2.0

//! NUMA nodes as targets of migration.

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
    /// Fails with `ENODEV` unless node `id` has memory, and with `EACCES` unless the current task's
    /// cpuset allows it.
    #[inline]
    pub fn target(id: i32) -> Result<Self> {
        // SAFETY: The helper checks the range.
        if !unsafe { bindings::pagemove_node_has_memory(id) } {
            return Err(ENODEV);
        }
        // SAFETY: A node with memory is in range.
        if !unsafe { bindings::pagemove_node_allowed(id) } {
            return Err(EACCES);
        }
        // INVARIANT: Checked above.
        Ok(Self(id))
    }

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
}

/// Checks a series of node numbers, and a run of equal ones only once.
#[derive(Default)]
pub struct Targets {
    last: Option<Node>,
}

impl Targets {
    /// As [`Node::target`].
    #[inline]
    pub fn check(&mut self, id: i32) -> Result<Node> {
        match self.last {
            Some(node) if node.id() == id => Ok(node),
            _ => Node::target(id).map(|node| *self.last.insert(node)),
        }
    }
}
