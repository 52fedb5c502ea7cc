//! A running process, and what `/proc` says of its memory.

mod cgroup;
mod mappings;
mod pages;
mod pids;
mod seen;
mod selection;

pub use mappings::{Mapping, Nodes, PageSize, Usage};
pub use pages::Page;
pub use seen::Seen;
pub use selection::Selection;

use crate::failure::{Cause, Failure};
use crate::name;
use move_pages2::Process;
use move_pages2_numa::parse_list;
use serde::{Deserialize, Serialize};
use std::os::unix::fs::FileExt;
use std::{fmt, fs, fs::File, io};

/// Flags of a task, in `/proc/PID/stat`.
const EXITING: u64 = 0x4;
const KERNEL_THREAD: u64 = 0x20_0000;

pub const PAGE: u64 = move_pages2::PAGE_SIZE as u64;

pub struct Service {
    pub pid: u32,
    pub name: String,
    /// Whether it was given by its pid, and not only as a member of a group.
    pub named: bool,
    pub handle: Process,
    /// What its cpuset allows, unless the kernel has no cpusets.
    pub allowed_nodes: Option<Vec<u32>>,
    /// Those on which its main thread may run.
    pub allowed_cpus: Vec<u32>,
    /// It belongs to the address space, and reads as empty once that is gone.
    pagemap: File,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum State {
    Running,
    Exited,
    /// It has called `exec`, and so has other memory.
    Replaced,
}

impl Service {
    /// The process that has this id, or that has a thread with it.
    fn open(id: u32, named: bool) -> Result<Self, Failure> {
        let failed = |error| failure(format_args!("process {id}"), error);
        let status = read(id, "status").map_err(failed)?;
        let status = String::from_utf8_lossy(&status);
        let field = |label| status.lines().find_map(|line| line.strip_prefix(label));
        let list = |label| field(label).and_then(|list| parse_list(list).ok());
        let pid = field("Tgid:").and_then(|pid| pid.trim().parse().ok());
        let pid = pid.unwrap_or(id);
        let handle = Process::open(pid).map_err(failed)?;
        let comm = read(pid, "comm").map_err(failed)?;
        let name = name::text(comm.strip_suffix(b"\n").unwrap_or(&comm));
        let unfit = |why| Failure::new(Cause::NoProcess, format!("process {pid} ({name}) {why}"));
        let flags = task_flags(pid).map_err(failed)?;
        if flags & KERNEL_THREAD != 0 {
            return Err(unfit("is a kernel thread, and has no memory of its own"));
        }
        if flags & EXITING != 0 {
            return Err(unfit(match field("Threads:").map(str::trim) {
                Some("1") => "is a zombie: it has exited, and has no memory left",
                _ => "has lost its main thread, without which Linux moves none of its memory",
            }));
        }
        let pagemap = File::open(format!("/proc/{pid}/pagemap"))
            .map_err(|error| failure(format_args!("process {pid} ({name})"), error))?;
        Ok(Self {
            pid,
            name,
            named,
            handle,
            allowed_nodes: list("Mems_allowed_list:"),
            allowed_cpus: list("Cpus_allowed_list:").unwrap_or_default(),
            pagemap,
        })
    }

    /// Whether it still has the address space that it had when it was opened.
    pub fn is_running(&self) -> bool {
        matches!(self.pagemap.read_at(&mut [0; 8], 0), Ok(8))
    }

    /// What has become of it, once its address space is known to be gone.
    pub fn ending(&self) -> State {
        match (task_flags(self.pid), self.handle.pid()) {
            (Ok(flags), Ok(_)) if flags & EXITING == 0 => State::Replaced,
            _ => State::Exited,
        }
    }

    /// Words an error of a system call on it.
    pub fn failure(&self, error: io::Error) -> Failure {
        failure(self, error)
    }
}

impl fmt::Display for Service {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "process {} ({})", self.pid, self.name)
    }
}

fn read(pid: u32, file: &str) -> io::Result<Vec<u8>> {
    fs::read(format!("/proc/{pid}/{file}"))
}

fn task_flags(pid: u32) -> io::Result<u64> {
    let stat = read(pid, "stat")?;
    let stat = String::from_utf8_lossy(&stat);
    // The name before them may hold anything, brackets too.
    let fields = stat.rsplit(')').next().unwrap_or_default();
    let flags = fields.split_whitespace().nth(6);
    (flags.and_then(|flags| flags.parse().ok())).ok_or(io::ErrorKind::InvalidData.into())
}

fn failure(process: impl fmt::Display, error: io::Error) -> Failure {
    match error.raw_os_error() {
        Some(libc::ENOENT | libc::ESRCH) => {
            Failure::new(Cause::NoProcess, format!("there is no {process}"))
        }
        Some(libc::EACCES | libc::EPERM) => Failure::new(
            Cause::Denied,
            format!(
                "no right to the memory of {process}; run as root, or as its user if it is \
                 dumpable. In a container, seccomp must allow move_pages"
            ),
        ),
        _ => Failure::new(Cause::System, format!("{process}: {error}")),
    }
}
