//! Memory that a file backs. No file has a name, so none outlasts the program.

use crate::memory::{advise, checked, read_all};
use anyhow::{ensure, Context, Result};
use move_pages2_numa::{Mapping, PageKind, PAGE_SIZE};
use std::os::fd::{AsRawFd, FromRawFd};
use std::{fs::File, io, mem, os::unix::fs::OpenOptionsExt, path::Path};

pub fn in_memory(len: usize) -> Result<File> {
    // SAFETY: The name is a C string.
    let descriptor = checked(unsafe { libc::memfd_create(c"bench".as_ptr(), libc::MFD_CLOEXEC) })
        .context("cannot make a memfd")?;
    // SAFETY: The descriptor is new.
    let file = unsafe { File::from_raw_fd(descriptor) };
    file.set_len(len as u64)?;
    Ok(file)
}

pub fn on_disk(directory: &Path, len: usize) -> Result<File> {
    let name = directory.display();
    let file = File::options()
        .read(true)
        .write(true)
        .custom_flags(libc::O_TMPFILE)
        .mode(0o600)
        .open(directory)
        .with_context(|| format!("--dir: cannot make a temporary file in {name}"))?;
    // SAFETY: Zeroes are a valid `statfs`, and the call writes no more than that.
    let kind = unsafe {
        let mut about: libc::statfs = mem::zeroed();
        checked(libc::fstatfs(file.as_raw_fd(), &mut about))?;
        about.f_type
    };
    ensure!(
        kind != libc::TMPFS_MAGIC,
        "--dir: {name} is on a tmpfs, and not on a disk"
    );
    // A full disk is an error here, and would be a signal later.
    // SAFETY: The call touches no memory.
    match unsafe { libc::posix_fallocate(file.as_raw_fd(), 0, len as _) } {
        0 => Ok(()),
        errno => Err(io::Error::from_raw_os_error(errno)),
    }
    .with_context(|| format!("--dir: cannot make a file of {len} bytes in {name}"))?;
    Ok(file)
}

/// Maps a new `file` of `len` bytes, shared. A memfd's pages will prefer `node`.
pub fn map(file: &File, len: usize, node: u32) -> Result<Mapping> {
    let mut memory = Mapping::new(len, PageKind::Small)?;
    let access = libc::PROT_READ | libc::PROT_WRITE;
    let flags = libc::MAP_SHARED | libc::MAP_FIXED;
    // SAFETY: This replaces zeroes that `memory` owns with those of a file that nobody else has.
    let start = unsafe {
        libc::mmap(
            memory.start().cast(),
            len,
            access,
            flags,
            file.as_raw_fd(),
            0,
        )
    };
    ensure!(
        start != libc::MAP_FAILED,
        "cannot map a file: {}",
        io::Error::last_os_error()
    );
    // Only a kernel without THP refuses.
    let _ = advise(&mut memory, 0..len / PAGE_SIZE, libc::MADV_NOHUGEPAGE);
    memory.prefer(node)?;
    Ok(memory)
}

/// Replaces the pages of `memory`, which maps `file`, with clean ones from the disk.
pub fn read_anew(file: &File, memory: &mut Mapping) -> Result<()> {
    file.sync_all().context("cannot write the file back")?;
    memory.release()?;
    // Pages that stay cached in spite of this are clean too.
    // SAFETY: The call touches no memory.
    unsafe { libc::posix_fadvise(file.as_raw_fd(), 0, 0, libc::POSIX_FADV_DONTNEED) };
    read_all(memory);
    Ok(())
}
