//! Sets of nodes, as the kernel reads and writes them.

use crate::sys;
use libc::{c_int, c_ulong};
use std::iter;

/// The most nodes that Linux can be built for.
const MAX_NODES: usize = 1024;
const WORD: usize = c_ulong::BITS as usize;
const MPOL_F_MEMS_ALLOWED: usize = 1 << 2;

#[derive(Clone, Default)]
pub struct Nodes([c_ulong; MAX_NODES / WORD]);

impl Nodes {
    /// The `maxnode` that goes with [`Self::as_ptr`]. The kernel reads one bit fewer than it is told.
    pub const MAX_NODE: c_ulong = MAX_NODES as c_ulong + 1;

    /// # Safety
    ///
    /// The kernel has accepted the mask, so it is readable and names no node above its last.
    pub unsafe fn read(mask: *const c_ulong, max_node: c_ulong) -> Self {
        let mut nodes = Self::default();
        let bits = if mask.is_null() {
            0
        } else {
            (max_node as usize).saturating_sub(1)
        };
        for (index, word) in nodes.0.iter_mut().take(bits.div_ceil(WORD)).enumerate() {
            let beyond = ((index + 1) * WORD).saturating_sub(bits);
            // SAFETY: The word holds bits that the kernel has read.
            *word = unsafe { mask.add(index).read_unaligned() } & (c_ulong::MAX >> beyond);
        }
        nodes
    }

    /// As [`Self::insert`] for each number.
    pub fn collect(numbers: impl IntoIterator<Item = c_int>) -> Option<Self> {
        let (mut nodes, mut last) = (Self::default(), None);
        for node in numbers {
            if last.replace(node) != Some(node) {
                nodes.insert(node)?;
            }
        }
        Some(nodes)
    }

    /// Whether all have memory and are in this thread's cpuset.
    // Its mask takes no stack while others are in use.
    #[inline(never)]
    pub fn are_allowed(&self) -> bool {
        let mut allowed = Self::default().0;
        let arguments = [
            0,
            &raw mut allowed as usize,
            MAX_NODES,
            0,
            MPOL_F_MEMS_ALLOWED,
        ];
        // SAFETY: The kernel writes no more than `MAX_NODES` bits.
        let result = unsafe { sys::call(libc::SYS_get_mempolicy, arguments) };
        result.is_ok() && (self.0.iter().zip(&allowed)).all(|(word, allowed)| word & !allowed == 0)
    }

    pub fn as_ptr(&self) -> *const c_ulong {
        self.0.as_ptr()
    }

    pub fn contains(&self, node: c_int) -> bool {
        (self.0.get(node as usize / WORD)).is_some_and(|word| word & bit(node) != 0)
    }

    /// `None` if the number can be no node's.
    pub fn insert(&mut self, node: c_int) -> Option<()> {
        (self.0.get_mut(node as usize / WORD)).map(|word| *word |= bit(node))
    }

    pub fn remove(&mut self, node: c_int) {
        if let Some(word) = self.0.get_mut(node as usize / WORD) {
            *word &= !bit(node);
        }
    }

    /// In ascending order.
    pub fn iter(&self) -> impl Iterator<Item = c_int> + '_ {
        let (mut index, mut word) = (0, self.0[0]);
        iter::from_fn(move || {
            while word == 0 {
                index += 1;
                word = *self.0.get(index)?;
            }
            let node = index * WORD + word.trailing_zeros() as usize;
            word &= word - 1;
            Some(node as c_int)
        })
    }

    /// The node, if there is exactly one.
    pub fn only(&self) -> Option<c_int> {
        let mut nodes = self.iter();
        nodes.next().filter(|_| nodes.next().is_none())
    }
}

fn bit(node: c_int) -> c_ulong {
    1 << (node as usize % WORD)
}
