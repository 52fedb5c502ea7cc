// SPDX-License-Identifier: MIT OR Apache-2.0
//! The tree's memory.

use std::slice;

use anyhow::Result;
use move_pages2_btree::Page;
use move_pages2_numa::{Mapping, PageKind, PAGE_SIZE};

/// Memory whose pages are dealt to the nodes in turn. The kernel deals by address,
/// so every tree that is loaded into one arena starts out placed alike.
pub struct Arena(Mapping);

impl Arena {
    pub fn new(bytes: u64, kind: PageKind, nodes: &[i32]) -> Result<Self> {
        let nodes: Vec<_> = nodes.iter().map(|&node| node as u32).collect();
        Ok(Self(Mapping::interleaved(bytes as usize, kind, &nodes)?))
    }

    /// Small pages that all start on `node`, as far as it has room.
    pub fn preferring(bytes: u64, node: u32) -> Result<Self> {
        let memory = Mapping::new(bytes as usize, PageKind::Small)?;
        memory.prefer(node)?;
        Ok(Self(memory))
    }

    /// Frees every page, wherever the last run left it.
    pub fn release(&mut self) -> Result<()> {
        Ok(self.0.release()?)
    }

    /// All pages, of which the first `present` are newly allocated, and the rest untouched.
    pub fn fresh_pages(&mut self, present: u64) -> Result<&mut [Page]> {
        self.release()?;
        // This only saves page faults, so it may fail.
        let _ = self.0.populate(present as usize * PAGE_SIZE);
        // SAFETY: The mapping is page-aligned and borrowed exclusively, and any bytes are a `Page`.
        Ok(unsafe { slice::from_raw_parts_mut(self.0.start().cast(), self.0.len() / PAGE_SIZE) })
    }
}
