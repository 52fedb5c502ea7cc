//! Says why a machine can't run a tool that moves pages.

use crate::{read, Topology};
use std::{error::Error, fmt, io};

/// Why pages can't be moved here. Its text names the cause and the remedy.
#[derive(Debug)]
pub enum Unfit {
    /// The kernel lacks `move_pages2`, or a seccomp filter denies it.
    NoCall,
    /// The sysctl is 2, and a seccomp filter refuses `move_pages` or the call itself.
    Filtered,
    /// The sysctl has switched `move_pages2` off.
    SwitchedOff,
    /// The topology is unreadable, as on a kernel without NUMA.
    NoTopology(io::Error),
    TooFewNodes {
        needed: usize,
        allowed: usize,
        with_memory: usize,
    },
}

impl fmt::Display for Unfit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NoCall => f.write_str(
                "this kernel has no move_pages2, or a seccomp filter denies system call 462; \
                 boot a patched kernel (`make shell` boots one in QEMU)",
            ),
            Self::Filtered => f.write_str(
                "a seccomp filter refuses move_pages or system call 462, and with \
                 vm.move_pages2_enabled=2 both must be allowed; change the container's profile",
            ),
            Self::SwitchedOff => f.write_str(
                "move_pages2 is switched off; switch it on with `sysctl vm.move_pages2_enabled=1`",
            ),
            Self::NoTopology(error) => write!(f, "no NUMA nodes found: {error}"),
            Self::TooFewNodes {
                needed,
                allowed,
                with_memory,
            } if with_memory >= needed => write!(
                f,
                "this needs {needed} NUMA nodes, and the cpuset allows {allowed} of the machine's \
                 {with_memory}; widen cpuset.mems"
            ),
            Self::TooFewNodes {
                needed,
                with_memory,
                ..
            } => write!(
                f,
                "this needs {needed} NUMA nodes with memory, and the machine has {with_memory}"
            ),
        }
    }
}

impl Error for Unfit {}

impl From<Unfit> for io::Error {
    fn from(unfit: Unfit) -> Self {
        io::Error::new(io::ErrorKind::Unsupported, unfit)
    }
}

/// Checks that `move_pages2` can be called.
pub fn check_call() -> Result<(), Unfit> {
    if move_pages2::is_available() {
        return Ok(());
    }
    match read("/proc/sys/vm/move_pages2_enabled") {
        Ok(value) if value.trim() == "0" => Err(Unfit::SwitchedOff),
        Ok(value) if value.trim() == "2" => Err(Unfit::Filtered),
        _ => Err(Unfit::NoCall),
    }
}

/// Checks for the call and for at least `needed` target nodes, and returns the topology.
pub fn preflight(needed: usize) -> Result<Topology, Unfit> {
    check_call()?;
    let topology = Topology::read().map_err(Unfit::NoTopology)?;
    let allowed = topology.targets().len();
    if allowed < needed {
        let with_memory = topology
            .nodes
            .iter()
            .filter(|node| node.total_bytes > 0)
            .count();
        return Err(Unfit::TooFewNodes {
            needed,
            allowed,
            with_memory,
        });
    }
    Ok(topology)
}
