//! The processes that the command line names.

use super::{cgroup, pids, Service};
use crate::failure::{Cause, Failure};
use crate::hazards::Hazard;
use std::{collections::BTreeSet, path::PathBuf, process};

#[derive(clap::Args)]
pub struct Selection {
    /// Processes, with spaces or commas between them. A thread's id stands for its process
    #[arg(
        value_name = "PID",
        required_unless_present = "cgroup",
        allow_negative_numbers = true
    )]
    pids: Vec<String>,
    /// Every process in this control group and below it: a path, or a name such as redis.service
    #[arg(short, long, value_name = "GROUP")]
    cgroup: Vec<PathBuf>,
}

impl Selection {
    /// Each process once, in the order given. There is at least one.
    pub fn open(&self, warnings: &mut Vec<Hazard>) -> Result<Vec<Service>, Failure> {
        let named = pids::parse(&self.pids)?.into_iter();
        let mut wanted = Vec::from_iter(named.map(|pid| (pid, true)));
        for group in &self.cgroup {
            let members = cgroup::members(group)?;
            if members.contains(&0) {
                warnings.push(Hazard::new(
                    "pid_namespace",
                    "some processes of the cgroup are outside this pid namespace, and are left out",
                    "run the command on the host",
                ));
            }
            let others = members.into_iter();
            let others = others.filter(|&pid| pid != 0 && pid != process::id());
            wanted.extend(others.map(|pid| (pid, false)));
        }
        allow_many_files();
        let (mut services, mut known) = (Vec::new(), BTreeSet::new());
        for (id, named) in wanted {
            match Service::open(id, named) {
                Ok(service) if known.insert(service.pid) => {
                    if named && service.pid != id {
                        let pid = service.pid;
                        warnings.push(Hazard::new(
                            "thread",
                            format!("{id} is a thread of process {pid}, whose memory is all meant"),
                            format!("none is needed; give {pid} to say so"),
                        ));
                    }
                    services.push(service);
                }
                Ok(_) => {}
                // A group's members come and go, and some are the kernel's.
                Err(failure) if !named && failure.cause == Cause::NoProcess => {}
                Err(failure) => return Err(failure),
            }
        }
        match services.is_empty() {
            true => Err(Failure::new(
                Cause::NoProcess,
                "the cgroup has no process with memory of its own; is the service running?",
            )),
            false => Ok(services),
        }
    }
}

/// Each process takes two descriptors, and a group may have thousands.
fn allow_many_files() {
    let mut limit = libc::rlimit {
        rlim_cur: 0,
        rlim_max: 0,
    };
    // SAFETY: `limit` is valid for both calls.
    unsafe {
        if libc::getrlimit(libc::RLIMIT_NOFILE, &mut limit) == 0 {
            limit.rlim_cur = limit.rlim_max;
            libc::setrlimit(libc::RLIMIT_NOFILE, &limit);
        }
    }
}
