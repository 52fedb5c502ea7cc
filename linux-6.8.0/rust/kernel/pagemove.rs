// SPDX-License-Identifier: GPL-2.0

//! Moving the pages of an address space between NUMA nodes.
//!
//! To move a page, safe code takes these steps:
//!
//! 1. The [`Task`] takes the mmap lock of an [`AddressSpace`], and gets a [`MmapReadGuard`].
//! 2. The guard makes a [`Walker`], which locks a page table and finds a [`MappedFolio`] in it.
//! 3. A [`Batch`] isolates the folio, which means that no other task can migrate or reclaim it.
//! 4. With the locks dropped, [`Batches::migrate`] moves all folios of the batch to their node.
//!
//! The guard, the walker and the mapped folio each borrow from the one before, so none outlives the
//! lock that makes it valid. Dropping a batch puts its folios back.
//!
//! # No sleeping under a page table lock
//!
//! Each function that may sleep takes `&mut Task`, of which a system call has only one. A walker
//! borrows that through the guard. So code that calls such a function while it has a walker does
//! not compile. Two things escape this rule: dropping a [`FixedVec`] or [`Batches`], which may
//! sleep, and leaking a walker.
//!
//! # No waiting with another folio isolated
//!
//! Other tasks wait for the folios that this one has isolated. If it waited for them in turn, they
//! could deadlock. So each function that may wait for a folio or for user space takes `&mut
//! WaitPermit`, of which a system call has only one too. [`Batches`] keeps the [`WaitPermit`], and
//! lends it only while all batches are empty. To wait for a folio of its own, a task must hold just
//! that one.
//!
//! # Lock order
//!
//! ```text
//! mmap lock             trylock only, if a folio is locked
//!   folio lock          trylock only, if any other lock is held
//!     hugetlb VMA lock, anon_vma lock, i_mmap lock
//!       page table lock
//!         lruvec lock, hugetlb_lock
//! ```
//!
//! C header: [`include/linux/pagemove.h`](srctree/include/linux/pagemove.h)

mod batch;
mod compat;
mod drain;
#[cfg(CONFIG_PAGEMOVE_FAST_PATHS)]
mod fast;
mod fault;
mod fixed_vec;
mod folio;
mod generic;
mod node;
mod pair;
mod space;
mod split;
mod stretch;
mod table;
mod task;
mod user_array;
mod vma;
mod walk;

pub use batch::{Batch, Batches, Counts, Method};
pub use drain::{drain_this_cpu, Drain};
pub use fault::Fault;
pub use fixed_vec::{Arena, FixedVec};
pub use folio::{FolioId, LoneFolio, MappedFolio, Room, Spares, Wait};
pub use node::Node;
pub use pair::{Move, Outcome, Pair};
pub use space::{AddressSpace, MmapReadGuard};
pub use split::{split_without_faults, Split};
pub use stretch::{Ahead, Block, Stretch};
pub use task::{Task, WaitPermit};
pub use user_array::{Integer, UserArray};
pub use vma::{Backing, Cached, Vma};
pub use walk::{NoFolio, Walker};

/// The size of a base page, in bytes.
pub const PAGE_SIZE: usize = 1 << bindings::PAGE_SHIFT;

/// The base pages that one PTE table maps, or one transparent huge page in its place.
pub const TABLE_PAGES: usize = bindings::PTRS_PER_PTE as usize;

/// How many addresses to handle before letting other users of the mmap lock in.
pub const WINDOW: usize = 512;

/// Returns the number of the PTE table that covers `addr`, counted from address 0.
#[inline]
pub fn table_of(addr: usize) -> usize {
    addr / (TABLE_PAGES * PAGE_SIZE)
}
