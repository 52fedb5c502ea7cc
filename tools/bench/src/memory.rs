//! Fresh memory for one run: of the plan's kind, in its state and on its starting nodes.

use crate::shape::{Plan, State};
use crate::stage::Stage;
use crate::{file, swap};
use anyhow::{bail, ensure, Context, Result};
use libc::c_int;
use move_pages2_numa::{Call, Mapping, PAGE_SIZE};
use std::{hint::black_box, io, ops::Range};

const STAMP_SIZE: usize = size_of::<usize>();

/// What stands at both ends of a page.
fn stamp(page: usize) -> [u8; STAMP_SIZE] {
    (!page).to_ne_bytes()
}

pub fn lay_out(stage: &Stage) -> Result<Mapping> {
    let plan = &stage.plan;
    let (count, home) = (plan.from.len(), plan.from[0]);
    let len = count * PAGE_SIZE;
    let file = match plan.state {
        State::VmaForEachPage => Some(file::in_memory(len)?),
        State::CleanFile => Some(file::on_disk(
            stage.directory.as_ref().context("no --dir")?,
            len,
        )?),
        _ => None,
    };
    let mut memory = match &file {
        Some(file) => file::map(file, len, home)?,
        // Linux may split a large folio when it moves for the second time.
        None if plan.two_way => Mapping::on_two_nodes(len, plan.kind, [home, plan.to[0]])?,
        None => Mapping::on_node(len, plan.kind, home)?,
    };
    ensure!(
        memory.is_whole(plan.kind)?,
        "the kernel gave too few transparent huge pages; see /sys/kernel/mm/transparent_hugepage/enabled"
    );
    for (page, bytes) in memory.chunks_mut(PAGE_SIZE).enumerate() {
        bytes[..STAMP_SIZE].copy_from_slice(&stamp(page));
        bytes[PAGE_SIZE - STAMP_SIZE..].copy_from_slice(&stamp(page));
    }
    match (plan.state, &file) {
        (State::Untouched, _) => memory.release()?,
        (State::PartlyUnmapped, _) => {
            for page in (0..count).filter(|&page| plan.is_hole(page)) {
                advise(&mut memory, page..page + 1, libc::MADV_DONTNEED)?;
            }
            // This keeps khugepaged from filling the holes.
            advise(&mut memory, 0..count, libc::MADV_NOHUGEPAGE)?;
        }
        (State::VmaForEachPage, _) => {
            // Neighbours whose flags differ can't share a VMA.
            for page in (0..count).step_by(2) {
                advise(&mut memory, page..page + 1, libc::MADV_RANDOM)?;
            }
        }
        (State::SwapCache, _) => swap::out_and_in(&mut memory)?,
        (State::CleanFile, Some(file)) => file::read_anew(file, &mut memory)?,
        _ => {}
    }
    send_to_start(&memory, plan)?;
    Ok(memory)
}

fn send_to_start(memory: &Mapping, plan: &Plan) -> Result<()> {
    let starts = plan.from.iter().map(|&node| node as c_int);
    let (pages, nodes): (Vec<_>, Vec<_>) = (memory.pages().into_iter().zip(starts))
        .zip(memory.nodes()?)
        .filter(|&((_, start), found)| found >= 0 && found != start)
        .map(|(entry, _)| entry)
        .unzip();
    if !pages.is_empty() {
        let left = Call::MovePages
            .make(&pages, &nodes, &mut vec![0; pages.len()])
            .context("move_pages failed")?;
        ensure!(
            left == 0,
            "{left} pages could not be put on their starting node"
        );
    }
    Ok(())
}

/// Checks the contents after a run, and counts the pages that have been zeroed.
pub fn check(memory: &Mapping, plan: &Plan, may_zero: bool) -> Result<usize> {
    const ZEROES: [u8; STAMP_SIZE] = [0; STAMP_SIZE];
    let mut zeroed = 0;
    let pages = memory.chunks(PAGE_SIZE).enumerate();
    for (page, bytes) in pages.filter(|&(page, _)| !plan.is_hole(page)) {
        let ends = [&bytes[..STAMP_SIZE], &bytes[PAGE_SIZE - STAMP_SIZE..]];
        let due = match plan.state {
            State::Untouched => ZEROES,
            _ => stamp(page),
        };
        if may_zero && ends == [ZEROES; 2] {
            zeroed += 1;
        } else if ends != [due; 2] {
            bail!("the contents of page {page} changed in the move");
        }
    }
    Ok(zeroed)
}

pub fn advise(memory: &mut Mapping, pages: Range<usize>, advice: c_int) -> Result<()> {
    let bytes = &mut memory[pages.start * PAGE_SIZE..pages.end * PAGE_SIZE];
    // SAFETY: The range is borrowed exclusively, and no caller's advice takes the mapping away.
    let result = unsafe { libc::madvise(bytes.as_mut_ptr().cast(), bytes.len(), advice) };
    checked(result).with_context(|| format!("madvise {advice} failed"))?;
    Ok(())
}

/// Maps every page, and dirties none.
pub fn read_all(memory: &Mapping) {
    for page in memory.chunks(PAGE_SIZE) {
        black_box(black_box(page)[0]);
    }
}

/// The result of a system call, or its error.
pub fn checked(result: c_int) -> io::Result<c_int> {
    match result {
        -1 => Err(io::Error::last_os_error()),
        _ => Ok(result),
    }
}
