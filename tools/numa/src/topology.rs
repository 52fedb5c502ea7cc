//! The machine's nodes, and the CPUs and nodes that this process may use.

use crate::{context, field, invalid, read};
use serde::{Deserialize, Serialize};
use std::{io, mem};

const SYSFS: &str = "/sys/devices/system/node";

/// Above any CPU or node number in Linux, so that a mistyped range can't fill the memory.
const LIST_LIMIT: u32 = 1 << 16;

/// One online NUMA node.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Node {
    pub id: u32,
    /// Empty for a node of memory alone, such as CXL.
    pub cpus: Vec<u32>,
    pub total_bytes: u64,
    pub free_bytes: u64,
    /// The distance to each node, in the order of [`Topology::nodes`].
    pub distances: Vec<u32>,
    /// Whether the node has memory that this process's cpuset lets it use.
    pub allowed: bool,
}

/// The online nodes, in ascending order. Their numbers can have gaps.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Topology {
    pub nodes: Vec<Node>,
    /// The CPUs on which this process may run.
    pub allowed_cpus: Vec<u32>,
}

impl Topology {
    /// Reads the topology from sysfs. Do so before pinning the main thread.
    pub fn read() -> io::Result<Self> {
        let status = read("/proc/self/status")?;
        let online = parse_list(&read(&format!("{SYSFS}/online"))?)?;
        // A kernel without cpusets has no such line, and allows every node.
        let allowed =
            field(&status, "Mems_allowed_list:").map_or(Ok(online.clone()), parse_list)?;
        let nodes = online.iter().map(|id| read_node(*id, allowed.contains(id)));
        Ok(Self {
            nodes: nodes.collect::<io::Result<_>>()?,
            allowed_cpus: parse_list(field(&status, "Cpus_allowed_list:").unwrap_or(""))?,
        })
    }

    pub fn node(&self, id: u32) -> Option<&Node> {
        self.nodes.iter().find(|node| node.id == id)
    }

    /// The nodes to which this process can move pages.
    pub fn targets(&self) -> Vec<u32> {
        let allowed = self.nodes.iter().filter(|node| node.allowed);
        allowed.map(|node| node.id).collect()
    }
}

fn read_node(id: u32, in_cpuset: bool) -> io::Result<Node> {
    let file = |name| read(&format!("{SYSFS}/node{id}/{name}"));
    let meminfo = file("meminfo")?;
    let bytes = |label| {
        field(&meminfo, label)
            .and_then(|value| value.strip_suffix(" kB")?.parse::<u64>().ok())
            .map(|kib| kib * 1024)
            .ok_or_else(|| invalid(format!("no {label} in the meminfo of node {id}")))
    };
    let total_bytes = bytes("MemTotal:")?;
    let distances = file("distance")?;
    let distances: Result<_, _> = distances.split_whitespace().map(str::parse).collect();
    Ok(Node {
        id,
        cpus: parse_list(&file("cpulist")?)?,
        total_bytes,
        free_bytes: bytes("MemFree:")?,
        distances: distances
            .map_err(|error| invalid(format!("distances of node {id}: {error}")))?,
        allowed: in_cpuset && total_bytes > 0,
    })
}

/// The directory of a node's pool of 2 MiB hugetlb pages.
pub fn hugetlb_pool(node: u32) -> String {
    format!("{SYSFS}/node{node}/hugepages/hugepages-2048kB")
}

/// The unused pages in that pool. A kernel without hugetlb has none.
pub fn free_hugetlb_pages(node: u32) -> usize {
    let text = read(&format!("{}/free_hugepages", hugetlb_pool(node)));
    text.map_or(0, |text| text.trim().parse().unwrap_or(0))
}

/// Parses a list in the kernel's form, such as `0-2,5`. An empty text is an empty list.
pub fn parse_list(text: &str) -> io::Result<Vec<u32>> {
    let mut list = Vec::new();
    if text.trim().is_empty() {
        return Ok(list);
    }
    for part in text.split(',') {
        let (first, last) = part.split_once('-').unwrap_or((part, part));
        match (first.trim().parse::<u32>(), last.trim().parse()) {
            (Ok(first), Ok(last)) if first <= last && last < LIST_LIMIT => {
                list.extend(first..=last)
            }
            _ => {
                return Err(invalid(format!(
                    "'{}' is not a number or a rising range below {LIST_LIMIT}",
                    part.trim()
                )))
            }
        }
    }
    Ok(list)
}

/// Keeps the calling thread on one CPU.
pub fn pin_thread(cpu: u32) -> io::Result<()> {
    let mask = bit_mask(&[cpu]);
    // SAFETY: The kernel reads no more of `mask` than the given size.
    let result = unsafe {
        libc::syscall(
            libc::SYS_sched_setaffinity,
            0usize,
            mem::size_of_val(&*mask),
            mask.as_ptr(),
        )
    };
    if result != 0 {
        let error = io::Error::last_os_error();
        return Err(context(format_args!("cannot run on CPU {cpu}"), error));
    }
    Ok(())
}

/// A kernel bitmap with these bits set.
pub(crate) fn bit_mask(bits: &[u32]) -> Vec<u64> {
    let word = |bit: &u32| (bit / u64::BITS) as usize;
    let mut mask = vec![0; bits.iter().max().map_or(0, word) + 1];
    for bit in bits {
        mask[word(bit)] |= 1 << (bit % u64::BITS);
    }
    mask
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lists_expand() {
        assert_eq!(parse_list("0-2,5,7-8\n").unwrap(), [0, 1, 2, 5, 7, 8]);
        assert!(parse_list("\n").unwrap().is_empty());
    }

    #[test]
    fn malformed_lists_are_refused() {
        for text in ["a", "1,", "2-1", "-1", "1-", "1-2-3", "0-4000000000"] {
            assert!(parse_list(text).is_err(), "{text}");
        }
    }
}
