//! The control group that a path or a name stands for, and its processes.

use crate::failure::{Cause, Failure};
use crate::name;
use move_pages2_numa::unified_cgroup_mount;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::{ffi::OsStr, fs, io};

/// The pids in the group and in all groups below it. One outside our pid namespace is 0.
pub fn members(given: &Path) -> Result<Vec<u32>, Failure> {
    let group = find(given, unified_cgroup_mount()).map_err(|why| {
        let given = name::of_path(given);
        Failure::new(Cause::Usage, format!("bad cgroup '{given}': {why}"))
    })?;
    let mut pids = Vec::new();
    for group in tree(group) {
        // A threaded group lists only threads.
        let list = fs::read_to_string(group.join("cgroup.procs"))
            .or_else(|error| fs::read_to_string(group.join("cgroup.threads")).or(Err(error)));
        match list {
            Ok(list) => pids.extend(list.lines().filter_map(|pid| pid.parse::<u32>().ok())),
            Err(error) if error.kind() == io::ErrorKind::PermissionDenied => {
                let message = format!("cannot read {}: {error}", name::of_path(&group));
                return Err(Failure::new(Cause::Denied, message));
            }
            // It has just been removed.
            Err(_) => {}
        }
    }
    Ok(pids)
}

fn find(given: &Path, mount: Option<PathBuf>) -> Result<PathBuf, String> {
    let is_group = |folder: &Path| folder.join("cgroup.procs").exists();
    if (given.is_absolute() || given.starts_with(".")) && is_group(given) {
        return Ok(given.into());
    }
    let mount = mount.ok_or("cgroup 2 is not mounted; give the full path of the group's folder")?;
    // As /proc/PID/cgroup prints it.
    let bytes = given.as_os_str().as_bytes();
    let path = Path::new(OsStr::from_bytes(
        bytes.strip_prefix(b"0::").unwrap_or(bytes),
    ));
    let missing = || format!("there is no such group under {}", name::of_path(&mount));
    let found = match path.strip_prefix("/") {
        Ok(below) => Vec::from_iter(Some(mount.join(below)).filter(|folder| is_group(folder))),
        Err(_) if path.as_os_str().is_empty() => Vec::new(),
        Err(_) => called(path, &mount),
    };
    match &found[..] {
        [] => Err(missing()),
        [only] => Ok(only.clone()),
        several => {
            let paths = Vec::from_iter(several.iter().map(|path| name::of_path(path)));
            Err(format!("give one of these: {}", paths.join(", ")))
        }
    }
}

/// The groups whose paths end so. As for `systemctl`, a unit's suffix may be left out.
fn called(ending: &Path, mount: &Path) -> Vec<PathBuf> {
    let groups = tree(mount.into());
    let with_suffix = |suffix: &str| {
        let mut ending = ending.as_os_str().to_owned();
        ending.push(suffix);
        let fits = |group: &&PathBuf| {
            group
                .strip_prefix(mount)
                .is_ok_and(|g| g.ends_with(&ending))
        };
        Vec::from_iter(groups.iter().filter(fits).cloned())
    };
    match with_suffix("") {
        exact if !exact.is_empty() => exact,
        _ => [".service", ".scope", ".slice"].map(with_suffix).concat(),
    }
}

fn tree(top: PathBuf) -> Vec<PathBuf> {
    let (mut groups, mut next) = (vec![top], 0);
    while let Some(group) = groups.get(next) {
        let entries = fs::read_dir(group).into_iter().flatten().flatten();
        let folders = entries.filter(|entry| entry.file_type().is_ok_and(|kind| kind.is_dir()));
        groups.extend(folders.map(|entry| entry.path()));
        next += 1;
    }
    groups
}
