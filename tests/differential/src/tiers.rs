//! The last two nodes, which have room while a case is built and none while it calls.

use move_pages2_numa::{FullTiers, Mapping, PageKind};
use move_pages2_test_support::{hugetlb, knob, trades::Trades};
use std::{fmt, io};

/// What each has free between the calls. It holds the largest case.
const ROOM: usize = 32 << 20;

pub struct Tiers {
    pub nodes: [i32; 2],
    all_nodes: Vec<i32>,
    trades: Trades,
    reused: usize,
    borrowed: usize,
    /// All but the room. To take that anew for each case would be slow.
    _bulk: FullTiers,
}

/// The tiers are full until this is dropped.
pub struct Filled {
    pools: Vec<[u64; 2]>,
    _rest: FullTiers,
}

impl Tiers {
    pub fn new(all_nodes: &[i32]) -> io::Result<Self> {
        let &[_, _, .., first, second] = all_nodes else {
            return Err(io::Error::other(
                "--exchange needs 4 NUMA nodes with memory",
            ));
        };
        let ids = [first as u32, second as u32];
        let room = |node| Mapping::on_node(ROOM, PageKind::Thp, node);
        let _room = [room(ids[0])?, room(ids[1])?];
        Ok(Self {
            nodes: [first, second],
            all_nodes: all_nodes.to_vec(),
            trades: Trades::watch(),
            reused: 0,
            borrowed: 0,
            _bulk: FullTiers::fill(ids, 0)?,
        })
    }

    fn pools(&self) -> Vec<[u64; 2]> {
        self.all_nodes.iter().copied().map(hugetlb::sizes).collect()
    }

    pub fn fill(&self) -> Result<Filled, String> {
        let rest = FullTiers::fill(self.nodes.map(|node| node as u32), usize::MAX);
        Ok(Filled {
            _rest: rest
                .and_then(FullTiers::at_rest)
                .map_err(|error| error.to_string())?,
            pools: self.pools(),
        })
    }

    /// Counts what the calls have traded, and checks what they have left behind.
    pub fn empty(&mut self, filled: Filled) -> Result<(), String> {
        let [reused, borrowed] = self.trades.take();
        self.reused += reused;
        self.borrowed += borrowed;
        let (before, after) = (&filled.pools, &self.pools());
        match knob::isolated_pages() {
            0 if before == after => Ok(()),
            0 => Err(format!(
                "the hugetlb pools went from {before:?} to {after:?}"
            )),
            isolated => Err(format!("{isolated} pages are still isolated")),
        }
    }

    pub fn gaps(&self) -> impl Iterator<Item = String> {
        let counts = [
            (self.reused, "a reused frame"),
            (self.borrowed, "a borrowed frame"),
        ];
        let unseen = counts.into_iter().filter(|&(count, _)| count == 0);
        unseen.map(|(_, name)| name.into())
    }
}

/// The other of the two `tiers`, if `node` is one.
pub fn opposite(tiers: &[i32], node: i32) -> Option<i32> {
    let &[first, second] = tiers else { return None };
    tiers.contains(&node).then_some(first + second - node)
}

impl fmt::Display for Tiers {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            reused, borrowed, ..
        } = self;
        write!(
            f,
            "4 KiB pages: {reused} moved into a vacated frame, {borrowed} waited on a third node"
        )
    }
}
