//! Settings that move pages again after a program has placed them, or let a sandbox move them.

use move_pages2::raw;
use move_pages2_numa::setting;
use serde::{Deserialize, Serialize};
use std::{fmt, fs, io, path::Path, ptr};

#[derive(Debug, Serialize, Deserialize)]
pub struct Hazard {
    /// A fixed name for scripts.
    pub id: String,
    pub message: String,
    pub remedy: String,
}

impl Hazard {
    pub fn new(id: &str, message: impl Into<String>, remedy: impl Into<String>) -> Self {
        Self {
            id: id.into(),
            message: message.into(),
            remedy: remedy.into(),
        }
    }
}

impl fmt::Display for Hazard {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "warning: {}\n  remedy: {}", self.message, self.remedy)
    }
}

pub fn find() -> Vec<Hazard> {
    let mm = |name: &str| setting(format!("/sys/kernel/mm/{name}"));
    let checks = [
        (
            !matches!(&*setting("/proc/sys/kernel/numa_balancing"), "" | "0"),
            "numa_balancing",
            "automatic NUMA balancing moves pages towards the threads that use them",
            "sysctl kernel.numa_balancing=0, or give the memory a policy with mbind(2)",
        ),
        (
            mm("numa/demotion_enabled") == "true",
            "demotion",
            "reclaim demotes cold pages to slower nodes",
            "echo false >/sys/kernel/mm/numa/demotion_enabled",
        ),
        (
            thp_is_unasked("enabled"),
            "thp_always",
            "THP is always on, for at least one size: a huge page moves as one, and khugepaged \
             may gather small pages on one node",
            "madvise(MADV_NOHUGEPAGE) on memory that is placed page by page",
        ),
        (
            thp_is_unasked("shmem_enabled"),
            "thp_shmem",
            "shared memory gets huge pages unasked, and each of them moves as one",
            "madvise(MADV_NOHUGEPAGE) on shared memory that is placed page by page",
        ),
        (
            mm("ksm/run") == "1" && mm("ksm/merge_across_nodes") == "1",
            "ksm",
            "KSM merges equal pages across nodes",
            "echo 2 >/sys/kernel/mm/ksm/run, which stops it and unmerges them",
        ),
        (
            is_running("numad"),
            "numad",
            "numad moves whole processes between nodes",
            "systemctl stop numad, or exclude the process with numad -x PID",
        ),
        (
            setting("/proc/sys/vm/move_pages2_enabled") == "1" && shares_number_with_mseal(),
            "seccomp",
            "move_pages2 shares number 462 with mseal, so a seccomp filter that allows mseal \
             lets a container move pages even if it refuses move_pages",
            "sysctl vm.move_pages2_enabled=2",
        ),
    ];
    let found = checks.into_iter().filter(|(applies, ..)| *applies);
    found
        .map(|(_, id, message, remedy)| Hazard::new(id, message, remedy))
        .collect()
}

/// Asks the kernel, since a distro may have backported `mseal`. It refuses flags of 1, where
/// `move_pages2` sees an empty request.
fn shares_number_with_mseal() -> bool {
    let flags = ptr::without_provenance(1);
    // SAFETY: With a count of 0 nothing is written, and `nodes` is not null.
    let result = unsafe { raw::move_pages2(0, ptr::null(), flags, ptr::null_mut(), 0, 0) };
    result < 0 && io::Error::last_os_error().kind() == io::ErrorKind::InvalidInput
}

/// Whether some size of transparent huge page is given unasked. Each size has a `file` like the
/// general one, and follows that only where it says `inherit`.
fn thp_is_unasked(file: &str) -> bool {
    const THP: &str = "/sys/kernel/mm/transparent_hugepage";
    let choice = |folder: &Path| {
        let choices = setting(folder.join(file));
        Some(choices.split(['[', ']']).nth(1)?.to_string())
    };
    let unasked = |choice: &str| matches!(choice, "always" | "within_size" | "force");
    let general = choice(Path::new(THP)).unwrap_or_default();
    let folders = fs::read_dir(THP).into_iter().flatten().flatten();
    let sizes = Vec::from_iter(folders.filter_map(|folder| choice(&folder.path())));
    if sizes.is_empty() || matches!(&*general, "deny" | "force") {
        return unasked(&general);
    }
    (sizes.iter()).any(|size| unasked(if size == "inherit" { &general } else { size }))
}

fn is_running(program: &str) -> bool {
    let mut processes = fs::read_dir("/proc").into_iter().flatten().flatten();
    processes.any(|entry| setting(entry.path().join("comm")) == program)
}
