//! Keeps the hot part of a table on a fast node, within a fixed budget.

use move_pages2::{query, Mover, Status, PAGE_SIZE};
use std::{env, error::Error};

/// In pages. All are whole 2 MiB blocks, so that no huge page is partly hot.
const TABLE: usize = 8192;
const BUDGET: usize = 3072;
const DRIFT: usize = 2560;
const BLOCK_BYTES: usize = 2 << 20;

fn main() -> Result<(), Box<dyn Error>> {
    let nodes: Vec<_> = env::args().skip(1).map(|node| node.parse()).collect();
    let [Ok(fast), Ok(slow)] = nodes[..] else {
        return Err("usage: tiering FAST_NODE SLOW_NODE".into());
    };
    let table = vec![1u8; TABLE * PAGE_SIZE + BLOCK_BYTES];
    let start = (table.as_ptr() as usize).next_multiple_of(BLOCK_BYTES);
    let pages: Vec<_> = (0..TABLE).map(|page| start + page * PAGE_SIZE).collect();
    let mut found = vec![Status::default(); TABLE];

    for epoch in 0..3 {
        // A real program counts accesses, and takes its BUDGET hottest pages.
        let hot = epoch * DRIFT..epoch * DRIFT + BUDGET;
        let (mut promote, mut demote) = (Vec::new(), Vec::new());
        query(&pages, &mut found)?;
        for (page, status) in found.iter().enumerate() {
            match (hot.contains(&page), status.node() == Ok(fast)) {
                (true, false) => promote.push(pages[page]),
                (false, true) => demote.push(pages[page]),
                _ => {}
            }
        }
        let outcome = Mover::new().exchange(&promote, fast, &demote, slow)?;
        let arrived = |list: &[Status]| list.iter().flat_map(|status| status.node()).count();
        let (up, down) = (arrived(&outcome.promoted), arrived(&outcome.demoted));
        println!("{up} promoted, {down} demoted, {} failed", outcome.failed);
    }
    Ok(())
}
