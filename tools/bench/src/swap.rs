//! Pages that are mapped, and have a copy in swap as well.

use crate::memory::{advise, checked, read_all};
use anyhow::{ensure, Context, Result};
use move_pages2_numa::{Mapping, PAGE_SIZE};
use std::thread::sleep;
use std::time::{Duration, Instant};

const PATIENCE: Duration = Duration::from_secs(60);

/// Leaves every page in the swap cache, with none under writeback.
pub fn out_and_in(memory: &mut Mapping) -> Result<()> {
    let (count, start) = (memory.len() / PAGE_SIZE, Instant::now());
    // The first turn starts the writes. A later one frees the pages whose write has ended.
    loop {
        advise(memory, 0..count, libc::MADV_PAGEOUT)?;
        let resident = resident_pages(memory)?;
        read_all(memory);
        if resident == 0 {
            break;
        }
        ensure!(
            start.elapsed() < PATIENCE,
            "{resident} pages would not go to swap; see the cgroup's memory.swap.max"
        );
        sleep(Duration::from_millis(20));
    }
    // An anonymous page is clean only while swap has its contents.
    ensure!(
        memory.clean_bytes()? == memory.len(),
        "pages left the swap cache when they came back; that happens with zram, with zswap, \
         and when swap is half full"
    );
    Ok(())
}

fn resident_pages(memory: &Mapping) -> Result<usize> {
    let mut states = vec![0; memory.len() / PAGE_SIZE];
    // SAFETY: `states` has a byte for each page.
    checked(unsafe { libc::mincore(memory.start().cast(), memory.len(), states.as_mut_ptr()) })
        .context("mincore failed")?;
    Ok(states.iter().filter(|&state| state & 1 != 0).count())
}
