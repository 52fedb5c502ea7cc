// SPDX-License-Identifier: MIT OR Apache-2.0
//! Free memory and its watermarks, from `/proc/zoneinfo`.

use support::knob;

/// A zone that has memory. All figures are base pages.
#[derive(Clone, Copy, Debug)]
pub struct Zone {
    pub managed: usize,
    /// Without the pages in the CPUs' own lists.
    pub free: usize,
    pub min: usize,
    pub low: usize,
}

impl Zone {
    pub fn all_of(node: i32) -> Vec<Self> {
        let text = knob::read("/proc/zoneinfo");
        let zones = text.split("Node ");
        let zones = zones.filter(|zone| zone.starts_with(&format!("{node},")));
        let parse = |zone: &str| {
            let figure = |name: &str| {
                let mut lines = zone.lines().map(str::trim);
                let value = lines.find_map(|line| line.strip_prefix(name)).expect(name);
                value.trim().parse().expect("a number")
            };
            Self {
                managed: figure("managed "),
                free: figure("pages free "),
                min: figure("min "),
                low: figure("low "),
            }
        };
        zones.map(parse).filter(|zone| zone.managed > 0).collect()
    }

    /// The zones of `node` as one, with every CPU's share of the free count folded in.
    pub fn sum_of(node: i32) -> Self {
        knob::write("/proc/sys/vm/stat_refresh", 1);
        let add = |sum: Self, zone: Self| Self {
            managed: sum.managed + zone.managed,
            free: sum.free + zone.free,
            min: sum.min + zone.min,
            low: sum.low + zone.low,
        };
        Self::all_of(node).into_iter().reduce(add).expect("memory")
    }
}
