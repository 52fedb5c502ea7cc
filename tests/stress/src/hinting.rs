//! Pages that NUMA balancing has marked for a hinting fault must still move.

use move_pages2_numa::{pin_thread, thread_usage, Mapping, PageKind, Topology};
use move_pages2_test_support::pattern::{self, Contents};
use move_pages2_test_support::{call, knob, wait_until, HUGE_PAGE, PAGE};
use std::time::{Duration, Instant};

/// Runs until the scanner has passed all `sentinels`. It marks only remote pages, only while
/// the task runs, and a mark shows only as a fault on the next access.
fn await_marks(mut sentinels: Vec<usize>, patience: Duration) {
    let start = Instant::now();
    while !sentinels.is_empty() {
        assert!(start.elapsed() < patience, "NUMA balancing marked no pages");
        sentinels.retain(|&page| {
            let before = thread_usage().ru_minflt;
            // SAFETY: The page is mapped.
            unsafe { (page as *const u8).read_volatile() };
            thread_usage().ru_minflt == before
        });
    }
}

/// Moves marked small and huge pages in each mode. Returns the number of entries.
pub fn check(topology: &Topology, patience: Duration) -> usize {
    let cpu = topology.allowed_cpus[0];
    pin_thread(cpu).expect("a CPU");
    let is_remote = |id: &u32| {
        topology
            .node(*id)
            .is_some_and(|node| !node.cpus.contains(&cpu))
    };
    let remote = topology
        .targets()
        .into_iter()
        .find(is_remote)
        .expect("a remote node") as i32;
    let target = topology
        .targets()
        .into_iter()
        .rfind(|&node| node as i32 != remote)
        .expect("two nodes") as i32;

    let updates = || knob::vmstat("numa_pte_updates");
    let before = updates();

    // In each mapping, a part for each mode lies between two parts that serve as sentinels.
    let parts = call::COPYING_MODES.len() + 2;
    let mappings =
        [(PageKind::Small, 64 * PAGE), (PageKind::Thp, HUGE_PAGE)].map(|(kind, part)| {
            let mapping = Mapping::new(parts * part, kind).expect("memory");
            let pages: Vec<_> = mapping
                .pages()
                .into_iter()
                .map(|page| page as usize)
                .collect();
            for &page in &pages {
                // SAFETY: The pages are mapped, and nothing borrows them.
                unsafe { pattern::fill(page, page as u64) };
            }
            let nodes = vec![remote; pages.len()];
            wait_until("the pages are remote", || {
                call::move_pages(&pages, &nodes);
                call::locations(&pages) == nodes
            });
            (mapping, pages)
        });
    let ends = mappings
        .iter()
        .flat_map(|(_, pages)| [pages[0], pages[pages.len() - 1]]);
    await_marks(ends.collect(), patience);
    let (_, small_pages) = &mappings[0];
    assert!(
        updates() - before >= small_pages.len() as u64,
        "the faults were not hinting faults"
    );

    let mut entries = 0;
    for (_, pages) in &mappings {
        for (part, mode) in pages
            .chunks(pages.len() / parts)
            .skip(1)
            .zip(call::COPYING_MODES)
        {
            let nodes = vec![target; part.len()];
            let outcome = call::move_pages2(part, &nodes, mode, 0);
            assert!(
                outcome.status == nodes && call::locations(part) == nodes,
                "marked pages stayed in mode {mode}: {outcome:?}"
            );
            for &page in part {
                // SAFETY: The page is mapped.
                let contents = unsafe { pattern::inspect(page, page as u64) };
                assert_eq!(contents, Contents::Pattern);
            }
            entries += part.len();
        }
    }
    entries
}
