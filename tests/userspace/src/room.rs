//! The room that `move-pages2 probe` shows, against what a node really takes.

use crate::fixture::addresses;
use crate::mover::MOVER;
use crate::tiers::{FAST, SLOW, WATERMARK_SCALE};
use crate::{tests, Test};
use move_pages2::{Path, PAGE_SIZE};
use move_pages2_numa::{census, headroom, Mapping, PageKind, Topology, HUGE_PAGE_SIZE};
use move_pages2_test_support::hugetlb::Pool;
use move_pages2_test_support::knob::{pages_on_cpu_lists, Knob};
use std::{env, process::Command};

pub const TESTS: &[Test] = tests![a_node_takes_what_probe_shows];

const LEFT: u64 = 24 << 20;
/// The kernel's count of free pages lags.
const TOLERANCE: u64 = 1 << 20;

fn probed(node: u32) -> u64 {
    let cli = env::current_exe().unwrap().with_file_name("move-pages2");
    let script = format!(r#""$0" probe --json | jq '.room_bytes["{node}"]'"#);
    let output = Command::new("sh").arg("-c").arg(script).arg(cli).output();
    let text = String::from_utf8(output.unwrap().stdout).unwrap();
    text.trim().parse().unwrap()
}

/// Node 0 has two zones, and a lowmem reserve in one. This process keeps off it.
fn a_node_takes_what_probe_shows(_: Path) {
    move_pages2_numa::pin_thread(1).unwrap();
    let _watermarks = Knob::set(WATERMARK_SCALE, 300);
    let _reserves = Knob::set("/proc/sys/vm/lowmem_reserve_ratio", "64 256 32 0");
    for node in [FAST, 0] {
        let memory = Mapping::on_node(2 * LEFT as usize, PageKind::Small, SLOW).unwrap();
        let surplus = headroom().unwrap()[&node] - LEFT;
        let _pool = Pool::new(node as i32, surplus / HUGE_PAGE_SIZE as u64);
        let (pages, room) = (addresses(&memory), probed(node));
        let free = Topology::read().unwrap().node(node).unwrap().free_bytes;
        // The CPUs' own lists hold frames that count as neither free nor used.
        let listed = || pages_on_cpu_lists(node as i32) * PAGE_SIZE as u64;
        let listed_before = listed();
        let outcome = MOVER.exchange(&pages, node, &[], SLOW).unwrap();
        let placed = census(&memory.pages()).unwrap()[&(node as i32)];
        assert_eq!(outcome.failed, pages.len() - placed as usize);
        let taken = placed * PAGE_SIZE as u64;
        println!("# node {node}: {free} bytes free, {room} of room, {taken} taken");
        assert!(taken <= room + listed_before + TOLERANCE, "{listed_before}");
        assert!(room <= taken + listed() + TOLERANCE);
        assert!(free > room + 4 * TOLERANCE);
    }
}
