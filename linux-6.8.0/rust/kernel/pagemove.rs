// SPDX-License-Identifier: GPL-2.0

//! Moving the current task's pages between NUMA nodes.
//!
//! A [`Caller`] gives a [`MmapReadGuard`], that a [`Walker`], that a [`MappedFolio`] and that an
//! [`IsolatedFolio`]. Each of the middle three borrows from the one before, so none outlives the
//! lock that makes it valid. An isolated folio needs no lock. It becomes a [`Move`], which a
//! [`Way`] carries out.
//!
//! # Sleeping
//!
//! Whatever may sleep takes the one `&mut Caller`, or the `&mut MmapReadGuard` if it is allowed
//! under that lock. A [`Walker`], which keeps a page table's spinlock, borrows both. So code that
//! would sleep under that lock, or touch user memory under the mmap lock, does not compile. Two
//! things escape that: dropping a [`FixedVec`], which may sleep, and leaking a walker.
//!
//! # Lock order
//!
//! ```text
//! mmap lock             only tried while a folio is locked
//!   folio lock          only tried, unless no other lock is held
//!     hugetlb VMA lock, anon_vma lock, i_mmap lock
//!       page table lock
//!         lruvec lock, hugetlb_lock
//! ```
//!
//! C header: [`include/linux/pagemove.h`](srctree/include/linux/pagemove.h)

mod bulk;
mod caller;
mod compat;
mod direct;
mod drain;
mod fault;
mod fixed_vec;
mod isolated;
mod list;
mod live;
mod locked;
mod node;
mod replace;
mod shmem;
mod split;
mod user_array;
mod vma;
mod walk;
mod way;

pub use caller::{Caller, MmapReadGuard};
pub use direct::Direct;
pub use drain::{drain_this_cpu, Drain};
pub use fault::Fault;
pub use fixed_vec::{Arena, FixedVec};
pub use isolated::{FolioId, IsolatedFolio};
pub use list::{Alone, List};
pub use live::Live;
pub use locked::Wait;
pub use node::{Node, Targets};
pub use replace::Replace;
pub use shmem::Shmem;
pub use split::{split, split_without_faults, Split};
pub use user_array::{Integer, UserArray};
pub use vma::{Backing, Cached, Vma};
pub use walk::{MappedFolio, NoFolio, SolePage, Walker};
pub use way::{Move, Outcome, Way};

/// The size of a base page, in bytes.
pub const PAGE_SIZE: usize = 1 << bindings::PAGE_SHIFT;

/// How many addresses to handle before letting other users of the mmap lock in.
pub const WINDOW: usize = 512;
