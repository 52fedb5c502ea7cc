//! Two nodes that have no room for a move under `EXCHANGE`.

use crate::{free_hugetlb_pages, headroom, vmstat, Ballast, Mapping, PageKind, HUGE_PAGE_SIZE};
use std::time::{Duration, Instant};
use std::{io, thread::sleep};

/// Longer than the nap that `kswapd` takes before it tries again.
const QUIET: Duration = Duration::from_millis(120);
const PATIENCE: Duration = Duration::from_secs(60);

/// Holds the free memory of both until it is dropped. It needs no privilege, and changes no setting.
#[derive(Debug)]
pub struct FullTiers {
    nodes: [u32; 2],
    ballast: [Ballast; 2],
    _pools: Vec<Mapping>,
}

impl FullTiers {
    /// Takes up to `hugetlb` unused pages from each node's pool, and fills the node until it refuses
    /// `move_pages(2)` a page.
    pub fn fill(nodes: [u32; 2], hugetlb: usize) -> io::Result<Self> {
        let mut pools = Vec::new();
        for node in nodes {
            let bytes = free_hugetlb_pages(node).min(hugetlb) * HUGE_PAGE_SIZE;
            if bytes > 0 {
                pools.push(Mapping::on_node(bytes, PageKind::Hugetlb, node)?);
            }
        }
        let ballast = [Ballast::fill(nodes[0])?, Ballast::fill(nodes[1])?];
        Ok(Self {
            nodes,
            ballast,
            _pools: pools,
        })
    }

    /// Filling wakes `kswapd` and `kcompactd`. This returns when they rest, and neither node has
    /// any [`headroom`].
    pub fn at_rest(self) -> io::Result<Self> {
        let (nodes, start) = (self.nodes, Instant::now());
        while start.elapsed() < PATIENCE {
            let before = work_of_daemons();
            sleep(QUIET);
            let room = headroom()?;
            if nodes.iter().any(|node| room.get(node) != Some(&0)) {
                self.ballast.iter().try_for_each(Ballast::top_up)?;
            } else if work_of_daemons() == before {
                return Ok(self);
            }
        }
        Err(io::Error::other(format!(
            "nodes {nodes:?} don't stay full and at rest. Another program may be busy there, and \
             Linux 6.8's kswapd never rests with the multi-generation LRU"
        )))
    }
}

fn work_of_daemons() -> [Option<u64>; 3] {
    ["pageoutrun", "pgscan_kswapd", "compact_daemon_free_scanned"].map(|name| vmstat(name).ok())
}
