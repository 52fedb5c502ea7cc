//! A process's mappings, from `maps` or `smaps`, and from `numa_maps`.

use super::{read, Service, PAGE};
use crate::failure::Failure;
use crate::name;
use move_pages2_numa::HUGE_PAGE_SIZE;
use serde::{Deserialize, Serialize};
use std::{collections::BTreeMap, ops::Range};

/// Bytes on each node.
pub type Nodes = BTreeMap<u32, u64>;

#[derive(Debug, Default)]
pub struct Mapping {
    pub addresses: Range<u64>,
    /// As `rw-p`.
    pub permissions: String,
    /// The device and inode of its file, and where in that it starts.
    pub device: u64,
    pub inode: u64,
    pub offset: u64,
    /// Its file, or a label such as `[heap]`, or nothing.
    pub name: String,
    /// As `default` or `bind:0-1`.
    pub policy: String,
    pub nodes: Nodes,
    /// Above a base page only for hugetlb.
    pub page_bytes: u64,
    /// Whether some page of it is mapped more than once.
    multiple: bool,
    /// These two are known only from `smaps`.
    thp_bytes: u64,
    shared_bytes: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Kind {
    Base,
    Thp,
    Hugetlb,
}

impl Kind {
    /// What follows a page's size in a table.
    pub fn suffix(self) -> &'static str {
        match self {
            Self::Base => "",
            Self::Thp => " THP",
            Self::Hugetlb => " hugetlb",
        }
    }
}

/// The memory in pages of one size.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct PageSize {
    pub kind: Kind,
    pub page_bytes: u64,
    pub bytes: u64,
}

/// Some resident memory.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Usage {
    pub bytes: u64,
    pub nodes: Nodes,
    /// The part that is mapped more than once.
    pub shared_bytes: u64,
    pub page_sizes: Vec<PageSize>,
}

impl Usage {
    pub fn add(&mut self, other: &Self) {
        self.bytes += other.bytes;
        self.shared_bytes += other.shared_bytes;
        for (&node, bytes) in &other.nodes {
            *self.nodes.entry(node).or_default() += bytes;
        }
        let key = |size: &PageSize| (size.kind, size.page_bytes);
        for size in &other.page_sizes {
            match self.page_sizes.binary_search_by_key(&key(size), key) {
                Ok(index) => self.page_sizes[index].bytes += size.bytes,
                Err(index) => self.page_sizes.insert(index, *size),
            }
        }
    }
}

impl Service {
    /// Its mappings, in ascending order. There are none if it has exited or called `exec`.
    pub fn mappings(&self) -> Result<Vec<Mapping>, Failure> {
        self.read_mappings("maps")
    }

    /// The same, with all of [`Mapping::usage`]. That costs the kernel a second walk.
    pub fn detailed_mappings(&self) -> Result<Vec<Mapping>, Failure> {
        self.read_mappings("smaps")
    }

    fn read_mappings(&self, file: &str) -> Result<Vec<Mapping>, Failure> {
        let both = || Ok(parse(&read(self.pid, file)?, &read(self.pid, "numa_maps")?));
        match both() {
            _ if !self.is_running() => Ok(Vec::new()),
            result => result.map_err(|error| self.failure(error)),
        }
    }
}

impl Mapping {
    pub fn is_hugetlb(&self) -> bool {
        self.page_bytes > PAGE
    }

    pub fn is_shared(&self) -> bool {
        self.permissions.ends_with('s')
    }

    /// Whether another mapping may have one of its pages. Processes that share the page table of
    /// hugetlb pages count as one in `numa_maps`.
    pub fn may_share(&self) -> bool {
        self.multiple || self.is_shared()
    }

    pub fn usage(&self) -> Usage {
        let bytes = self.nodes.values().sum();
        // The two files were read at different times.
        let thp = self.thp_bytes.min(bytes);
        let plain = match self.is_hugetlb() {
            true => Kind::Hugetlb,
            false => Kind::Base,
        };
        let sizes = [
            (plain, self.page_bytes, bytes - thp),
            (Kind::Thp, HUGE_PAGE_SIZE as u64, thp),
        ];
        let sizes = sizes.map(|(kind, page_bytes, bytes)| PageSize {
            kind,
            page_bytes,
            bytes,
        });
        Usage {
            bytes,
            nodes: self.nodes.clone(),
            shared_bytes: self.shared_bytes.min(bytes),
            page_sizes: sizes.into_iter().filter(|size| size.bytes > 0).collect(),
        }
    }

    fn from_heading(line: &str) -> Option<Self> {
        let hex = |text| u64::from_str_radix(text, 16).ok();
        let mut fields = line.splitn(6, ' ');
        let (start, end) = fields.next()?.split_once('-')?;
        let (permissions, offset) = (fields.next()?, fields.next()?);
        let (major, minor) = fields.next()?.split_once(':')?;
        Some(Self {
            addresses: hex(start)?..hex(end)?,
            permissions: permissions.into(),
            device: (hex(major)? << 32) | hex(minor)?,
            inode: fields.next()?.parse().ok()?,
            offset: hex(offset)?,
            name: (fields.next().unwrap_or_default().trim_start()).replace(r"\012", r"\x0a"),
            page_bytes: PAGE,
            ..Self::default()
        })
    }

    fn add_figure(&mut self, line: &str) -> Option<()> {
        let (label, value) = line.strip_suffix(" kB")?.split_once(':')?;
        let sum = match label {
            "AnonHugePages" | "ShmemPmdMapped" | "FilePmdMapped" => &mut self.thp_bytes,
            "Shared_Clean" | "Shared_Dirty" | "Shared_Hugetlb" => &mut self.shared_bytes,
            _ => return None,
        };
        *sum += value.trim().parse::<u64>().ok()? << 10;
        Some(())
    }

    /// Takes a line of `numa_maps`, less its address. Spaces and `=` in a file's name are escaped.
    fn add_placement(&mut self, line: &str) {
        let words = Vec::from_iter(line.split(' '));
        let is_long = line.starts_with("weighted ") || line.starts_with("prefer (many)");
        self.policy = words[..words.len().min(1 + usize::from(is_long))].join(" ");
        let figures = words.iter().filter_map(|word| {
            let (label, value) = word.split_once('=')?;
            Some((label, value.parse::<u64>().ok()?))
        });
        // The size of a page comes last.
        for (label, value) in figures.rev() {
            match (label, label.strip_prefix('N').map(str::parse)) {
                ("kernelpagesize_kB", _) => self.page_bytes = value << 10,
                ("mapmax", _) => self.multiple = true,
                (_, Some(Ok(node))) => {
                    *self.nodes.entry(node).or_default() += value * self.page_bytes
                }
                _ => {}
            }
        }
    }
}

fn parse(maps: &[u8], numa_maps: &[u8]) -> Vec<Mapping> {
    let mut mappings: Vec<Mapping> = Vec::new();
    for line in maps.split(|&byte| byte == b'\n').map(name::text) {
        if let Some(mapping) = Mapping::from_heading(&line) {
            // A mapping that grows while the file is read comes again.
            while (mappings.last()).is_some_and(|last| last.addresses.end > mapping.addresses.start)
            {
                mappings.pop();
            }
            mappings.push(mapping);
        } else if let Some(mapping) = mappings.last_mut() {
            mapping.add_figure(&line);
        }
    }
    let numa_maps = String::from_utf8_lossy(numa_maps);
    let placements = numa_maps.lines().filter_map(|line| {
        let (start, rest) = line.split_once(' ')?;
        Some((u64::from_str_radix(start, 16).ok()?, rest))
    });
    let placements = Vec::from_iter(BTreeMap::from_iter(placements));
    for (index, &(start, line)) in placements.iter().enumerate() {
        // Since `maps` was read, the mapping may have grown downwards, as a stack does.
        let next = placements.get(index + 1).map_or(u64::MAX, |next| next.0);
        let at = mappings.partition_point(|mapping| mapping.addresses.end <= start);
        if let Some(mapping) = (mappings.get_mut(at)).filter(|found| found.addresses.start < next) {
            mapping.addresses.start = mapping.addresses.start.min(start);
            mapping.add_placement(line);
        }
    }
    mappings
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_name_or_policy_is_taken_for_a_figure() {
        let maps = b"1000-3000 r--s 00002000 fe:01 77      /a N3=9\\012\xff: 4 kB\n\
                     Shared_Dirty:   4 kB\n\
                     40000000-80000000 rw-p 00000000 00:0f 5 \n";
        let numa_maps = b"1000 prefer (many)=static:0-1 file=/a\\040N3\\0759 mapmax=2 N1=2 kernelpagesize_kB=4\n\
                          40000000 weighted interleave:2 huge N2=1 kernelpagesize_kB=1048576\n";
        let [file, huge] = &parse(maps, numa_maps)[..] else {
            panic!("two mappings");
        };
        assert_eq!(file.name, r"/a N3=9\x0a\xff: 4 kB");
        assert_eq!(file.policy, "prefer (many)=static:0-1");
        assert_eq!(
            (&file.nodes, file.shared_bytes),
            (&[(1, 8192)].into(), 4096)
        );
        assert_eq!((&*huge.name, &*huge.policy), ("", "weighted interleave:2"));
        assert_eq!(huge.nodes, [(2, 1 << 30)].into());
    }

    #[test]
    fn a_mapping_that_changes_between_the_reads_keeps_its_pages() {
        let maps =
            b"1000-2000 rw-p 0 00:00 0\n1000-3000 rw-p 0 00:00 0\n8000-9000 rw-p 0 00:00 0\n";
        let numa_maps =
            b"1000 default N0=1\n2000 default N0=1\n4000 default N1=1\n7000 default N2=2\n";
        let found = parse(maps, numa_maps).into_iter();
        assert_eq!(
            Vec::from_iter(found.map(|mapping| (mapping.addresses, mapping.nodes))),
            [
                (0x1000..0x3000, [(0, 8192)].into()),
                (0x7000..0x9000, [(2, 8192)].into())
            ]
        );
    }
}
