// SPDX-License-Identifier: MIT OR Apache-2.0
//! Each node's pool of 2 MiB hugetlb pages, and file systems that draw on them.

use std::fs::{self, File};
use std::path::Path;

use crate::disk::{create, run};
use crate::knob::{self, Knob};

/// A node's resized pool, which gets its old size back when dropped.
#[must_use = "dropping the pool gives its pages back"]
pub struct Pool {
    node: i32,
    _size: Knob,
}

fn file(node: i32, name: &str) -> String {
    format!("/sys/devices/system/node/node{node}/hugepages/hugepages-2048kB/{name}")
}

/// The pages in the pool of `node`, and the surplus ones among them.
pub fn sizes(node: i32) -> [u64; 2] {
    ["nr_hugepages", "surplus_hugepages"].map(|name| knob::number(file(node, name)))
}

impl Pool {
    /// Sets the pool of `node` to `pages`.
    pub fn new(node: i32, pages: u64) -> Self {
        let pool = Self {
            node,
            _size: Knob::set(file(node, "nr_hugepages"), pages),
        };
        assert_eq!(pool.total(), pages, "node {node} lacks huge pages");
        pool
    }

    /// Pages in the pool, used or not.
    pub fn total(&self) -> u64 {
        knob::number(file(self.node, "nr_hugepages"))
    }

    /// Gives the pool another size. Pages in use beyond that become surplus.
    pub fn resize(&self, pages: u64) {
        knob::write(file(self.node, "nr_hugepages"), pages);
    }

    /// Pages that leave the pool when they are freed.
    pub fn surplus(&self) -> u64 {
        knob::number(file(self.node, "surplus_hugepages"))
    }

    /// Unused pages in the pool.
    pub fn free(&self) -> u64 {
        knob::number(file(self.node, "free_hugepages"))
    }
}

/// A mounted hugetlbfs. Drop its files and their mappings first.
pub struct Hugetlbfs(String);

impl Hugetlbfs {
    /// Mounts one with `options` such as `size=4M`.
    pub fn mount(options: &str) -> Self {
        let directory = format!("/tmp/hugetlbfs-{}", std::process::id());
        fs::create_dir_all(&directory).expect("a mount point");
        run("mount", &["-thugetlbfs", "-o", options, "none", &directory]).expect("mount");
        Self(directory)
    }

    /// Creates an empty file of `bytes`, open for reading and writing.
    pub fn create(&self, name: &str, bytes: usize) -> File {
        create(&Path::new(&self.0).join(name), bytes)
    }
}

impl Drop for Hugetlbfs {
    fn drop(&mut self) {
        crate::report_undo("unmount hugetlbfs", run("umount", &[&self.0]));
    }
}
