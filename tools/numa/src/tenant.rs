//! Memory for one run, dense or sparse, which this process or a child holds.

use crate::{context, invalid, locate_in, with_spinner, Mapping, PageKind, PAGE_SIZE};
use libc::{c_int, c_void, pid_t};
use std::io::{self, Read, Write};
use std::os::fd::{FromRawFd, OwnedFd};
use std::{net::Shutdown, ops::Range, os::unix::net::UnixStream, ptr};

/// The length of a sparse range.
const VAST: usize = 1 << 40;

/// Which pages of a range are present.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Layout {
    pub kind: PageKind,
    /// How many 4 KiB pages.
    pub pages: usize,
    /// They lie in runs of so many, spread evenly over 1 TiB. With `None` they are all of the range.
    pub runs: Option<usize>,
}

impl Layout {
    fn len(self) -> usize {
        let dense = self.pages * PAGE_SIZE;
        self.runs.map_or(dense, |run| {
            VAST.max(dense.next_multiple_of(run * PAGE_SIZE))
        })
    }

    fn offsets(self) -> impl Iterator<Item = usize> {
        let run = self.runs.unwrap_or(self.pages);
        let apart = self.len() / PAGE_SIZE / self.pages.div_ceil(run);
        (0..self.pages).map(move |page| (page / run * apart + page % run) * PAGE_SIZE)
    }

    fn lay_out(self, node: u32) -> io::Result<Mapping> {
        let mut memory = match self.runs {
            None => Mapping::on_node(self.len(), self.kind, node)?,
            Some(_) => Mapping::vast(self.len(), self.kind)?,
        };
        memory.prefer(node)?;
        for offset in self.offsets() {
            memory[offset..][..size_of::<usize>()].copy_from_slice(&stamp(offset));
        }
        if !memory.is_whole(self.kind)? {
            let setting = self.kind.setting();
            return Err(invalid(format!(
                "the kernel gave too few transparent huge pages; see {setting}"
            )));
        }
        Ok(memory)
    }

    fn is_intact(self, memory: &Mapping) -> bool {
        (self.offsets()).all(|offset| memory[offset..].starts_with(&stamp(offset)))
    }
}

fn stamp(offset: usize) -> [u8; size_of::<usize>()] {
    (!offset).to_ne_bytes()
}

/// Pages with known contents, and the process that maps them.
pub struct Tenant {
    layout: Layout,
    start: usize,
    holder: Holder,
}

enum Holder {
    Caller(Mapping),
    Child(Child),
}

/// It ends when this is dropped, or with this process.
struct Child {
    pid: pid_t,
    line: UnixStream,
}

impl Tenant {
    /// Lays the pages out on `node`, in this process.
    pub fn here(layout: Layout, node: u32) -> io::Result<Self> {
        let memory = layout.lay_out(node)?;
        Ok(Self {
            layout,
            start: memory.start() as usize,
            holder: Holder::Caller(memory),
        })
    }

    /// The same in a child, in which a thread spins if a CPU is given. No other thread of the
    /// caller may hold a lock, but for the allocator's.
    pub fn in_child(layout: Layout, node: u32, spinner: Option<u32>) -> io::Result<Self> {
        let failed = |error| context("cannot start a process that holds the pages", error);
        let (line, far_end) = UnixStream::pair().map_err(failed)?;
        // SAFETY: The child never returns.
        let pid = unsafe { libc::fork() };
        if pid == 0 {
            drop(line);
            let hold = || hold(layout, node, &far_end);
            let result = match spinner {
                Some(_) => with_spinner(spinner, hold),
                None => hold(),
            };
            if let Err(error) = result {
                eprintln!("error: {error}");
            }
            // SAFETY: `_exit` has no preconditions.
            unsafe { libc::_exit(0) }
        } else if pid < 0 {
            return Err(failed(io::Error::last_os_error()));
        }
        drop(far_end);
        let (mut child, mut start) = (Child { pid, line }, [0; size_of::<usize>()]);
        // The child has said why.
        let gave_up = |_| io::Error::other("the process that was to hold the pages has ended");
        child.line.read_exact(&mut start).map_err(gave_up)?;
        Ok(Self {
            layout,
            start: usize::from_ne_bytes(start),
            holder: Holder::Child(child),
        })
    }

    /// 0 for this process.
    pub fn pid(&self) -> pid_t {
        match &self.holder {
            Holder::Caller(_) => 0,
            Holder::Child(child) => child.pid,
        }
    }

    /// `None` for this process.
    pub fn pidfd(&self) -> io::Result<Option<OwnedFd>> {
        if self.pid() == 0 {
            return Ok(None);
        }
        // SAFETY: The call touches no memory.
        match unsafe { libc::syscall(libc::SYS_pidfd_open, self.pid(), 0) } {
            -1 => Err(context("pidfd_open failed", io::Error::last_os_error())),
            // SAFETY: The descriptor is new.
            fd => Ok(Some(unsafe { OwnedFd::from_raw_fd(fd as c_int) })),
        }
    }

    pub fn bytes(&self) -> Range<usize> {
        self.start..self.start + self.layout.len()
    }

    /// The address of every 4 KiB page that is present.
    pub fn pages(&self) -> Vec<*mut c_void> {
        let offsets = self.layout.offsets();
        offsets.map(|offset| (self.start + offset) as _).collect()
    }

    /// How many of those are on `node`, according to `move_pages(2)`.
    pub fn count_on(&self, node: u32) -> io::Result<usize> {
        let nodes = locate_in(self.pid(), &self.pages())?.into_iter();
        Ok(nodes.filter(|&found| found == node as c_int).count())
    }

    /// Fails if the contents have changed.
    pub fn check(&self) -> io::Result<()> {
        let mut intact = [0];
        match &self.holder {
            Holder::Caller(memory) => intact[0] = self.layout.is_intact(memory).into(),
            Holder::Child(child) => {
                (&child.line).write_all(&intact)?;
                (&child.line).read_exact(&mut intact)?;
            }
        }
        match intact {
            [0] => Err(invalid("the contents of a page changed in the move".into())),
            _ => Ok(()),
        }
    }
}

/// The child says where its pages are, and answers each byte with whether they are intact.
fn hold(layout: Layout, node: u32, mut line: &UnixStream) -> io::Result<()> {
    let memory = layout.lay_out(node)?;
    line.write_all(&(memory.start() as usize).to_ne_bytes())?;
    while line.read(&mut [0])? == 1 {
        line.write_all(&[layout.is_intact(&memory).into()])?;
    }
    Ok(())
}

impl Drop for Child {
    fn drop(&mut self) {
        let _ = self.line.shutdown(Shutdown::Both);
        // SAFETY: The process is our child, and no status is written.
        unsafe { libc::waitpid(self.pid, ptr::null_mut(), 0) };
    }
}
