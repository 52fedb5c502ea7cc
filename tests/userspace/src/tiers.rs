//! Two tiers that can be full, and memory on them.

use crate::fixture::{filled_on, zeroed};
use move_pages2_numa::{headroom, Ballast, Mapping, PageKind};
use move_pages2_test_support::knob::Knob;

/// These nodes have no CPUs, so nothing else allocates there.
pub const FAST: u32 = 2;
pub const SLOW: u32 = 3;

/// Each zone's low watermark lies this far above its minimum, in ten thousandths of its size.
pub const WATERMARK_SCALE: &str = "/proc/sys/vm/watermark_scale_factor";

/// Keeps nodes full until it is dropped.
pub struct Full {
    _ballast: Vec<Ballast>,
    _watermarks: Knob,
}

impl Full {
    /// The watermarks rise afterwards, so a frame that a call frees doesn't come back as room.
    pub fn nodes(nodes: &[u32]) -> Self {
        let fill = |&node| Ballast::fill(node).unwrap();
        let full = Self {
            _ballast: nodes.iter().map(fill).collect(),
            _watermarks: Knob::set(WATERMARK_SCALE, 1500),
        };
        let room = headroom().unwrap();
        assert!(nodes.iter().all(|node| room[node] == 0), "{room:?}");
        full
    }
}

/// Memory to promote, and memory to demote. Their contents are checked when they are dropped.
pub struct Tiers {
    pub hot: Mapping,
    pub cold: Mapping,
}

impl Tiers {
    /// The sizes are in base pages.
    pub fn new(hot: usize, cold: usize, kind: PageKind) -> Self {
        Self {
            hot: filled_on(SLOW, hot, kind),
            cold: filled_on(FAST, cold, kind),
        }
    }
}

impl Drop for Tiers {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            assert_eq!([zeroed(&self.hot), zeroed(&self.cold)], [[]; 2]);
        }
    }
}
