//! How much each node can take before the kernel reclaims there.

use crate::{field, invalid, read, PAGE_SIZE};
use std::{collections::BTreeMap, io};

/// For each node, the bytes that lie free above its zones' low watermarks and lowmem reserves.
///
/// That is what a move under `EXCHANGE` finds free. Containers may mask the file that tells.
pub fn headroom() -> io::Result<BTreeMap<u32, u64>> {
    parse(&read("/proc/zoneinfo")?).ok_or_else(|| invalid("/proc/zoneinfo shows no zones".into()))
}

fn parse(zoneinfo: &str) -> Option<BTreeMap<u32, u64>> {
    let zones = || zoneinfo.split("Node ").skip(1);
    // Each node lists every zone, and each zone a reserve against allocations for each zone.
    let movable = zones().position(|zone| field(zone, ", zone") == Some("Movable"))?;
    let mut nodes = BTreeMap::new();
    for zone in zones() {
        let pages = |label| field(zone, label)?.parse::<u64>().ok();
        let reserves = field(zone, "protection:")?.trim_matches(['(', ')']);
        let reserve: u64 = reserves.split(", ").nth(movable)?.parse().ok()?;
        let spare = pages("pages free")?.saturating_sub(pages(" low ")? + reserve);
        let node = zone.split_once(',')?.0.parse().ok()?;
        *nodes.entry(node).or_default() += spare * PAGE_SIZE as u64;
    }
    Some(nodes)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn zone(node: u32, name: &str, free: u64, low: u64, reserves: &str) -> String {
        format!(
            "Node {node}, zone {name:>8}\n  pages free     {free}\n        min      1\n        \
             low      {low}\n        high     9999\n        protection: ({reserves})\n"
        )
    }

    #[test]
    fn each_zone_keeps_its_watermark_and_its_reserve() {
        let text = [
            zone(0, "DMA", 1000, 100, "0, 200, 300, 0"),
            zone(0, "Normal", 40, 50, "0, 0, 0, 0"),
            zone(0, "Movable", 7, 2, "0, 0, 0, 0"),
            zone(0, "Device", 0, 0, "0, 0, 0, 0"),
            zone(2, "DMA", 0, 0, "0, 0, 0, 0"),
        ];
        let due = BTreeMap::from([(0, 605 * PAGE_SIZE as u64), (2, 0)]);
        assert_eq!(parse(&text.concat()), Some(due));
    }

    #[test]
    fn a_masked_or_cut_file_gives_no_figure() {
        assert_eq!(parse(""), None);
        assert_eq!(parse("Node 0, zone  Movable\n  pages free 5\n"), None);
    }
}
