// SPDX-License-Identifier: MIT OR Apache-2.0
//! Swap and file systems on the guest's scratch disks. Each of them overwrites its disk.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::report_undo;

/// The guest's empty disk.
pub const DISK: &str = "/dev/vda";
/// The guest's empty, throttled disk.
pub const SLOW_DISK: &str = "/dev/vdb";

pub(crate) fn run(program: &str, arguments: &[&str]) -> io::Result<()> {
    let output = Command::new(program).args(arguments).output()?;
    if output.status.success() {
        return Ok(());
    }
    Err(io::Error::other(
        String::from_utf8_lossy(&output.stderr).into_owned(),
    ))
}

/// Creates an empty file of `bytes`, open for reading and writing.
pub(crate) fn create(path: &Path, bytes: usize) -> File {
    let file = File::create_new(path).expect("a new file");
    file.set_len(bytes as u64).expect("room for the file");
    file
}

/// Panics unless `device` is a scratch disk of `ci/guest.sh`, so that no real disk is overwritten.
fn assert_scratch(device: &str) {
    assert!(
        crate::in_guest(),
        "{device} is a scratch disk only in a guest of ci/guest.sh"
    );
}

/// Active swap space.
#[must_use = "dropping it switches the swap space off"]
pub struct Swap(String);

impl Swap {
    /// Swaps to the first `mebibytes` of `device`.
    pub fn on(device: &str, mebibytes: usize) -> Self {
        assert_scratch(device);
        run("mkswap", &[device, &(mebibytes << 10).to_string()]).expect("mkswap");
        run("swapon", &[device]).expect("swapon");
        Self(device.to_owned())
    }
}

impl Drop for Swap {
    fn drop(&mut self) {
        report_undo("switch swap off", run("swapoff", &[&self.0]));
    }
}

/// A new, mounted ext4 file system. Drop its files and their mappings first.
pub struct Ext4(PathBuf);

impl Ext4 {
    /// Formats and mounts the first `mebibytes` of `device`.
    ///
    /// It has no journal, so a write to the page cache needs no disk access.
    pub fn on(device: &str, mebibytes: usize) -> Self {
        assert_scratch(device);
        let size = format!("{mebibytes}M");
        let options = ["-qF", "-b4096", "-N256", "-O^has_journal", "-Enodiscard"];
        run("mkfs.ext4", &[&options[..], &[device, &size]].concat()).expect("mkfs.ext4");
        let directory = format!("/tmp/ext4{}", device.replace('/', "-"));
        fs::create_dir_all(&directory).expect("a mount point");
        run("mount", &["-text4", "-onoatime", device, &directory]).expect("mount");
        Self(directory.into())
    }

    /// The path of the file `name`.
    pub fn path(&self, name: &str) -> PathBuf {
        self.0.join(name)
    }

    /// Creates an empty file of `bytes`, open for reading and writing.
    pub fn create(&self, name: &str, bytes: usize) -> File {
        create(&self.path(name), bytes)
    }
}

impl Drop for Ext4 {
    fn drop(&mut self) {
        report_undo("unmount ext4", run("umount", &[&self.0.to_string_lossy()]));
    }
}

/// A view of a disk whose requests can be held up at will.
pub struct Gate(());

/// Holds up the requests to a [`Gate`] until dropped.
#[must_use = "dropping it lets the requests through"]
pub struct Closed<'a>(&'a Gate);

impl Gate {
    /// The device that passes through the gate. Without udev, it has only the kernel's name.
    pub const DEVICE: &'static str = "/dev/dm-0";

    /// Puts an open gate before the first `mebibytes` of `device`.
    pub fn before(device: &str, mebibytes: usize) -> Self {
        assert_scratch(device);
        assert!(!Path::new(Self::DEVICE).exists(), "a gate exists already");
        let gate = Self(());
        let table = format!("0 {} linear {device} 0", mebibytes << 11);
        gate.dmsetup("create", &["--table", &table])
            .expect("dmsetup create");
        gate
    }

    /// Holds up all further requests.
    pub fn close(&self) -> Closed<'_> {
        self.dmsetup("suspend", &["--nolockfs", "--noflush"])
            .expect("dmsetup suspend");
        Closed(self)
    }

    fn dmsetup(&self, command: &str, options: &[&str]) -> io::Result<()> {
        let no_udev = ["--noudevsync", "--noudevrules"];
        run(
            "dmsetup",
            &[&[command, "gate"], &no_udev[..], options].concat(),
        )
    }
}

impl Drop for Closed<'_> {
    fn drop(&mut self) {
        report_undo("open the gate", self.0.dmsetup("resume", &[]));
    }
}

impl Drop for Gate {
    fn drop(&mut self) {
        report_undo("remove the gate", self.dmsetup("remove", &["--retry"]));
    }
}
