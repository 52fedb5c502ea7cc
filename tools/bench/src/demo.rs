//! A first look: one call on a handful of pages, then a quick rate.

use crate::rig::{Placement, Rig};
use crate::shape::{Input, Shape, DEFAULT_PAGES};
use crate::stage::Stage;
use crate::table::{ratio, whole, Table};
use crate::trial::{self, median, Pairs, Sample};
use crate::tuning::Tuning;
use anyhow::{ensure, Context, Result};
use clap::Args;
use libc::{c_int, c_void, EACCES, EBUSY, EFAULT, ENODEV, ENOENT, ENOMEM, EXDEV};
use move_pages2_numa::{check_call, locate, Call, Mapping, PageKind, HUGE_PAGE_SIZE, PAGE_SIZE};
use std::os::fd::AsRawFd;
use std::{io, ptr};

const FILL: u8 = 0xa5;
const PAIRS: u32 = 3;

#[derive(Args)]
pub struct Options {
    #[command(flatten)]
    placement: Placement,
}

/// A child process that only holds its copy of the address space.
struct Child(libc::pid_t);

impl Child {
    fn fork() -> Result<Self> {
        // SAFETY: The child makes only system calls.
        unsafe {
            match libc::fork() {
                -1 => Err(io::Error::last_os_error()).context("cannot fork"),
                0 => {
                    libc::prctl(libc::PR_SET_PDEATHSIG, libc::SIGKILL);
                    libc::pause();
                    libc::_exit(0)
                }
                pid => Ok(Self(pid)),
            }
        }
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        // SAFETY: The process is our child, and not yet reaped.
        unsafe {
            libc::kill(self.0, libc::SIGKILL);
            libc::waitpid(self.0, ptr::null_mut(), 0);
        }
    }
}

/// Lends a page to a pipe, which holds on to it until it is closed.
fn pin(page: &Mapping) -> Result<(os_pipe::PipeReader, os_pipe::PipeWriter)> {
    let (reader, writer) = os_pipe::pipe()?;
    let bytes = libc::iovec {
        iov_base: page.start().cast(),
        iov_len: PAGE_SIZE,
    };
    // SAFETY: The call only reads the page.
    let lent = unsafe { libc::vmsplice(writer.as_raw_fd(), &bytes, 1, 0) };
    ensure!(
        lent > 0,
        "cannot splice a page into a pipe: {}",
        io::Error::last_os_error()
    );
    Ok((reader, writer))
}

fn explain(status: c_int) -> String {
    match -status {
        ..=0 => format!("node {status}"),
        EACCES => "EACCES: not ours alone".into(),
        EBUSY => "EBUSY: in use".into(),
        EFAULT => "EFAULT: bad address".into(),
        ENODEV => "ENODEV: no such node".into(),
        ENOENT => "ENOENT: not present".into(),
        ENOMEM => "ENOMEM: node full".into(),
        EXDEV => "EXDEV: sent elsewhere".into(),
        errno => io::Error::from_raw_os_error(errno).to_string(),
    }
}

fn move_a_handful(rig: &Rig) -> Result<()> {
    let filled = |len, kind, node| -> Result<Mapping> {
        let mut memory = Mapping::on_node(len, kind, node)?;
        memory.fill(FILL);
        Ok(memory)
    };
    let page = |node| filled(PAGE_SIZE, PageKind::Small, node);
    let shared = page(rig.source)?;
    let _child = Child::fork()?;
    let (first, last, stray, pinned) = (
        page(rig.source)?,
        page(rig.source)?,
        page(rig.source)?,
        page(rig.source)?,
    );
    let placed = page(rig.target)?;
    let huge = filled(HUGE_PAGE_SIZE, PageKind::Thp, rig.source)?;
    let huge_name = if huge.thp_bytes()? > 0 {
        "a 2 MiB huge page"
    } else {
        "another page"
    };
    let untouched = Mapping::new(PAGE_SIZE, PageKind::Small)?;
    let _pipe = pin(&pinned)?;
    let no_node = rig
        .machine
        .topology
        .nodes
        .iter()
        .map(|node| node.id + 1)
        .max()
        .unwrap_or(0);
    let farthest = *rig
        .machine
        .topology
        .targets()
        .iter()
        .rfind(|&&node| node != rig.source)
        .unwrap_or(&rig.target);

    let entries = [
        ("an ordinary page", first.start(), rig.target, None),
        (
            "an unmapped address",
            ptr::null_mut(),
            rig.target,
            Some(EFAULT),
        ),
        (huge_name, huge.start(), farthest, None),
        (
            "a page never touched",
            untouched.start(),
            rig.target,
            Some(ENOENT),
        ),
        ("a page already there", placed.start(), rig.target, None),
        (
            "a page shared by fork",
            shared.start(),
            rig.target,
            Some(EACCES),
        ),
        (
            "a page held by a pipe",
            pinned.start(),
            rig.target,
            Some(EBUSY),
        ),
        (
            "a page for a bad node",
            stray.start(),
            no_node,
            Some(ENODEV),
        ),
        ("a page after failures", last.start(), farthest, None),
    ];
    let pages = entries.map(|(_, address, ..)| address.cast::<c_void>());
    let nodes = entries.map(|(_, _, node, _)| node as c_int);
    let mut status = entries.map(|_| c_int::MIN + 1);
    let before = locate(&pages)?;
    let failed = Tuning::default()
        .call()
        .make(&pages, &nodes, &mut status)
        .context("move_pages2 failed")?;
    let after = locate(&pages)?;

    println!(
        "syscall(462, {}, pages, nodes, status, ASYNC, 512) = {failed} entries failed\n",
        pages.len()
    );
    let mut table = Table::new(&["entry", "was on", "sent to", "is on", "status"]);
    let place = |node: c_int| {
        if node < 0 {
            "-".into()
        } else {
            node.to_string()
        }
    };
    for (i, (name, ..)) in entries.iter().enumerate() {
        table.row([
            name.to_string(),
            place(before[i]),
            place(nodes[i]),
            place(after[i]),
            explain(status[i]),
        ]);
    }
    println!("{table}");
    for (i, (name, .., errno)) in entries.into_iter().enumerate() {
        let (due, node) = errno.map_or((nodes[i], nodes[i]), |errno| (-errno, before[i]));
        ensure!(
            (status[i], after[i]) == (due, node),
            "{name} should have given '{}'",
            explain(due)
        );
    }
    let all = [&first, &last, &stray, &pinned, &placed, &shared, &huge];
    ensure!(
        all.iter()
            .all(|memory| memory.iter().all(|&byte| byte == FILL)),
        "the contents of a page changed"
    );
    println!("move_pages(2) confirmed each location, and every byte is as it was.\n");
    Ok(())
}

fn take_rates(rig: &Rig) -> Result<()> {
    println!("Pages placed a second, median of {PAIRS} pairs:\n");
    let mut table = Table::new(&["input", "move_pages", "move_pages2", "speedup"]);
    let shapes = [
        (Shape::Bulk, "one run of pages", DEFAULT_PAGES),
        (Shape::Call8, "8 pages a call", DEFAULT_PAGES / 8),
        (Shape::BtreePaths, "paths of a B-tree", DEFAULT_PAGES / 16),
    ];
    for (shape, name, pages) in shapes {
        let stage = Stage::new(shape, Input { pages, seed: 1 }, rig)?;
        let calls = [Call::MovePages, Tuning::default().call()];
        let pairs = Pairs::measure(PAIRS, calls, |call| trial::run(&stage, call))?;
        let [old, new] =
            [&pairs.reference, &pairs.subject].map(|samples| whole(median(samples, Sample::rate)));
        let [speedup, _] = ratio(pairs.speedup());
        table.row([name.into(), old, new, speedup]);
    }
    println!("{table}");
    Ok(())
}

pub fn run(options: &Options) -> Result<()> {
    check_call()?;
    let rig = Rig::new(&options.placement)?;
    println!("{}\n", rig.machine);
    move_a_handful(&rig)?;
    rig.with_spinner(|| take_rates(&rig))
}
