//! How much more memory this process's control groups let it take.

use crate::setting;
use std::path::{Path, PathBuf};

/// What is left under one limit.
#[derive(Debug, PartialEq)]
pub struct Room {
    pub bytes: u64,
    /// The file that sets the limit.
    pub limit: PathBuf,
}

/// A controller's files in one version of cgroups.
struct Files {
    limits: &'static [&'static str],
    usage: &'static str,
    /// The lines of `memory.stat` for what reclaim can give back without swap.
    cache: &'static [&'static str],
}

/// Above `memory.high` a process is not killed, but slowed to a crawl.
const MEMORY: [Files; 2] = [
    Files {
        limits: &["memory.max", "memory.high"],
        usage: "memory.current",
        cache: &["active_file", "inactive_file", "slab_reclaimable"],
    },
    Files {
        limits: &["memory.limit_in_bytes"],
        usage: "memory.usage_in_bytes",
        cache: &["total_active_file", "total_inactive_file"],
    },
];

const HUGETLB: [Files; 2] = [
    Files {
        limits: &["hugetlb.2MB.max"],
        usage: "hugetlb.2MB.current",
        cache: &[],
    },
    Files {
        limits: &["hugetlb.2MB.limit_in_bytes"],
        usage: "hugetlb.2MB.usage_in_bytes",
        cache: &[],
    },
];

/// The process's groups and their ancestors, as far as they are mounted here.
#[derive(Debug, Default, PartialEq)]
pub struct Groups {
    folders: Vec<PathBuf>,
    /// Whether hugetlb pages count against the memory limits too.
    pub charge_hugetlb: bool,
}

impl Groups {
    pub fn read() -> Self {
        Self::of(
            &setting("/proc/self/cgroup"),
            &setting("/proc/self/mountinfo"),
        )
    }

    fn of(memberships: &str, mounts: &str) -> Self {
        let mut groups = Self::default();
        for mount in mounts.lines().filter_map(Mount::parse) {
            let own = memberships.lines().filter_map(|line| mount.folder(line));
            for own in own {
                let visible = own
                    .ancestors()
                    .take_while(|up| up.starts_with(&mount.point));
                groups.folders.extend(visible.map(Path::to_path_buf));
                groups.charge_hugetlb |= mount.has("memory_hugetlb_accounting");
            }
        }
        groups
    }

    /// The tightest limit on memory, if there is one.
    pub fn memory(&self) -> Option<Room> {
        self.tightest(&MEMORY)
    }

    /// The same for 2 MiB hugetlb pages.
    pub fn hugetlb(&self) -> Option<Room> {
        self.tightest(&HUGETLB)
    }

    fn tightest(&self, versions: &[Files]) -> Option<Room> {
        let rooms = (self.folders.iter())
            .flat_map(|folder| versions.iter().flat_map(|files| files.rooms(folder)));
        rooms.min_by_key(|room| room.bytes)
    }
}

impl Files {
    fn rooms<'a>(&'a self, folder: &'a Path) -> impl Iterator<Item = Room> + 'a {
        let number = |file: &Path| setting(file).parse::<u64>().ok();
        self.limits.iter().filter_map(move |name| {
            let limit = folder.join(name);
            let (most, used) = (number(&limit)?, number(&folder.join(self.usage))?);
            let bytes = most.saturating_sub(used.saturating_sub(self.cached(folder)));
            Some(Room { bytes, limit })
        })
    }

    fn cached(&self, folder: &Path) -> u64 {
        let counts = setting(folder.join("memory.stat"));
        let lines = counts.lines().filter_map(|line| line.split_once(' '));
        let cache = lines.filter(|(name, _)| self.cache.contains(name));
        cache
            .filter_map(|(_, bytes)| bytes.parse::<u64>().ok())
            .sum()
    }
}

/// Where the whole of cgroup 2, or as much as this process sees of it, is mounted.
pub fn unified_cgroup_mount() -> Option<PathBuf> {
    let mounts = setting("/proc/self/mountinfo");
    let unified = (mounts.lines().filter_map(Mount::parse)).filter(|mount| mount.is_unified);
    let widest = unified.min_by_key(|mount| mount.root.components().count())?;
    Some(widest.point)
}

/// A line of `mountinfo` for a cgroup file system.
struct Mount<'a> {
    /// The group that is mounted. In a container it may be the container's own.
    root: PathBuf,
    point: PathBuf,
    is_unified: bool,
    options: &'a str,
}

impl<'a> Mount<'a> {
    fn parse(line: &'a str) -> Option<Self> {
        let (place, file_system) = line.split_once(" - ")?;
        let path = |index| {
            let escaped = place.split(' ').nth(index)?;
            Some(escaped.replace("\\040", " ").replace("\\134", "\\").into())
        };
        let kind = file_system.split(' ').next()?;
        matches!(kind, "cgroup" | "cgroup2").then_some(Self {
            root: path(3)?,
            point: path(4)?,
            is_unified: kind == "cgroup2",
            options: file_system.rsplit(' ').next()?,
        })
    }

    fn has(&self, option: &str) -> bool {
        self.options.split(',').any(|found| found == option)
    }

    /// Where this mount shows the group that a line of `/proc/self/cgroup` names.
    fn folder(&self, membership: &str) -> Option<PathBuf> {
        let (controllers, group) = membership.split_once(':')?.1.split_once(':')?;
        let suits = match self.is_unified {
            true => controllers.is_empty(),
            false => controllers.split(',').any(|name| self.has(name)),
        };
        let below = Path::new(group).strip_prefix(&self.root).ok()?;
        suits.then(|| self.point.join(below))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::{env, fs, process};

    fn folders(memberships: &str, mounts: &str) -> Vec<PathBuf> {
        Groups::of(memberships, mounts).folders
    }

    #[test]
    fn groups_are_found_up_to_their_mount() {
        let unified = "30 24 0:26 / /c\\040g rw shared:4 - cgroup2 cgroup2 rw,nsdelegate";
        assert_eq!(
            folders("1:cpu:/x\n0::/a/b", unified),
            ["/c g/a/b", "/c g/a", "/c g"].map(Path::new)
        );
        let container = "5 4 0:3 /docker/1 /cg/memory ro - cgroup cgroup rw,memory\n\
                         6 4 0:4 / /tmp rw - tmpfs tmpfs rw";
        assert_eq!(
            folders("3:cpu:/docker/1\n2:memory:/docker/1\n0::/", container),
            [Path::new("/cg/memory")]
        );
        assert!(!Groups::of("0::/", unified).charge_hugetlb);
        assert!(Groups::of("0::/", &format!("{unified},memory_hugetlb_accounting")).charge_hugetlb);
    }

    #[test]
    fn the_room_is_the_limit_less_what_reclaim_cannot_free() {
        let folder = env::temp_dir().join(format!("move-pages2-cgroup-{}", process::id()));
        fs::create_dir(&folder).unwrap();
        for (file, text) in [
            ("memory.limit_in_bytes", "1000\n"),
            ("memory.usage_in_bytes", "900\n"),
            ("memory.stat", "total_rss 600\ntotal_inactive_file 300\n"),
            ("hugetlb.2MB.max", "50\n"),
            ("hugetlb.2MB.current", "20\n"),
        ] {
            fs::write(folder.join(file), text).unwrap();
        }
        let groups = Groups {
            folders: vec![folder.clone()],
            charge_hugetlb: false,
        };
        let found = [groups.memory(), groups.hugetlb()];
        fs::remove_dir_all(&folder).unwrap();
        assert_eq!(found.map(|room| room.unwrap().bytes), [400, 30]);
    }
}
