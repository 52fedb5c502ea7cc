//! Refuses a buffer that would make the kernel reclaim, which would be timed too, or kill.

use crate::failure::{Cause, Failure};
use crate::size;
use move_pages2::{Flags, PAGE_SIZE};
use move_pages2_numa::{
    free_hugetlb_pages, headroom, hugetlb_pool, Groups, PageKind, Room, Topology,
};

/// For each base page: the request's arrays, those that check it, and four processes' page tables.
const BYTES_FOR_A_PAGE: u64 = 128;
/// The call's working memory, for each page of its batch.
const BYTES_FOR_A_BATCHED_PAGE: u64 = 448;
/// A reader's stacks and page tables.
const BYTES_FOR_A_READER: u64 = 64 << 10;
/// The program itself, the processes that share the buffer, and the kernel's charges in advance.
const FIXED_BYTES: u64 = 4 << 20;

pub fn check_node(
    topology: &Topology,
    node: u32,
    bytes: u64,
    kind: PageKind,
    flags: Flags,
) -> Result<(), Failure> {
    let pool = hugetlb_pool(node);
    let (free, what, remedy) = if kind == PageKind::Hugetlb {
        let free = (free_hugetlb_pages(node) * kind.size()) as u64;
        (free, "hugetlb pages", format!("raise {pool}/nr_hugepages"))
    } else {
        let remedy = "leave the node out of --nodes".into();
        match headroom().ok().and_then(|nodes| nodes.get(&node).copied()) {
            Some(room) if flags.contains(Flags::EXCHANGE) => {
                (room, "memory above its reserves", remedy)
            }
            _ => (
                topology.node(node).map_or(0, |node| node.free_bytes),
                "memory",
                remedy,
            ),
        }
    };
    if free >= bytes {
        return Ok(());
    }
    let (bytes, free) = (size::show(bytes), size::show(free));
    let message = format!(
        "node {node} needs {bytes} of free {what} and has {free}; lower --size, or {remedy}"
    );
    Err(Failure::new(Cause::NoMemory, message))
}

/// `batch` is the largest that will be tried.
pub fn check_cgroups(bytes: u64, kind: PageKind, batch: u32, readers: u32) -> Result<(), Failure> {
    let (groups, pages) = (Groups::read(), bytes / PAGE_SIZE as u64);
    let mut memory = FIXED_BYTES
        + pages * BYTES_FOR_A_PAGE
        + pages.min(batch.into()) * BYTES_FOR_A_BATCHED_PAGE
        + u64::from(readers) * BYTES_FOR_A_READER;
    if kind == PageKind::Hugetlb {
        check_limit(groups.hugetlb(), bytes)?;
    }
    if kind != PageKind::Hugetlb || groups.charge_hugetlb {
        memory += bytes;
    }
    check_limit(groups.memory(), memory)
}

fn check_limit(room: Option<Room>, needed: u64) -> Result<(), Failure> {
    let Some(room) = room.filter(|room| room.bytes < needed) else {
        return Ok(());
    };
    let message = format!(
        "this needs {}, and {} leaves {}; lower --size, or raise that limit",
        size::show(needed),
        room.limit.display(),
        size::show(room.bytes)
    );
    Err(Failure::new(Cause::NoMemory, message))
}
