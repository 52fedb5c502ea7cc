//! The process's mappings, from `maps`, and from `smaps` where only that tells.

use super::target::Target;
use std::collections::HashMap;
use std::io::{self, BufRead, BufReader};

/// Above this size, a hugetlb page is one entry. Smaller ones go as transparent ones do.
const HUGE: u64 = 2 << 20;
const GIGANTIC: u64 = 1 << 30;

/// The major and minor number of a file system. Anonymous memory has zeroes.
pub(super) type Device = (u32, u32);

#[derive(Clone, Copy)]
pub(super) struct Mapping {
    pub(super) start: u64,
    pub(super) end: u64,
    pub(super) accessible: bool,
    pub(super) device: Device,
}

impl Mapping {
    /// Leaves out what the kernel maps into every process, and never moves.
    fn parse(line: &str) -> Option<Self> {
        let mut fields = line.split_whitespace();
        let pair = |text: &str, between| {
            let (first, second) = text.split_once(between)?;
            let number = |text| u64::from_str_radix(text, 16).ok();
            Some((number(first)?, number(second)?))
        };
        let (start, end) = pair(fields.next()?, '-')?;
        let accessible = !fields.next()?.starts_with("---");
        let (major, minor) = pair(fields.nth(1)?, ':')?;
        let special = fields.nth(1).is_some_and(|name| name.starts_with("[v"));
        (!special).then_some(Self {
            start,
            end,
            accessible,
            device: (major as u32, minor as u32),
        })
    }
}

#[derive(Clone, Copy, Default)]
struct Details {
    page_size: u64,
    resident: u64,
}

pub(super) struct Maps<'a> {
    target: &'a Target,
    /// In address order, and disjoint.
    list: Vec<Mapping>,
    /// By start address. Reading them walks all of the process's page tables.
    details: Option<HashMap<u64, Details>>,
}

impl<'a> Maps<'a> {
    pub(super) fn read(target: &'a Target) -> io::Result<Self> {
        let mut list = Vec::<Mapping>::new();
        each_line(target, "maps", |line| {
            if let Some(mut mapping) = Mapping::parse(line) {
                // A mapping that grows meanwhile is listed again.
                mapping.start = mapping.start.max(list.last().map_or(0, |last| last.end));
                list.extend((mapping.start < mapping.end).then_some(mapping));
            }
        })
        .map_err(|error| target.explain(error))?;
        Ok(Self {
            target,
            list,
            details: None,
        })
    }

    /// The first that ends above `address`.
    pub(super) fn at_or_after(&self, address: u64) -> Option<Mapping> {
        let index = self.list.partition_point(|mapping| mapping.end <= address);
        self.list.get(index).copied()
    }

    /// The size of its pages, if they are hugetlb pages of 1 GiB or more.
    pub(super) fn gigantic_size(&mut self, mapping: &Mapping) -> Option<u64> {
        let aligned = (mapping.start | mapping.end) % GIGANTIC == 0;
        if !aligned || !matches!(mapping.device, (0, 1..)) {
            return None;
        }
        Some(self.details(mapping)?.page_size).filter(|&size| size > HUGE)
    }

    /// Whether it is known to have no page.
    pub(super) fn is_empty(&mut self, mapping: &Mapping) -> bool {
        self.details(mapping)
            .is_some_and(|details| details.resident == 0)
    }

    fn details(&mut self, mapping: &Mapping) -> Option<Details> {
        let read = || read_details(self.target).unwrap_or_default();
        let all = self.details.get_or_insert_with(read);
        all.get(&mapping.start).copied()
    }
}

fn read_details(target: &Target) -> io::Result<HashMap<u64, Details>> {
    let (mut all, mut start) = (HashMap::<u64, Details>::new(), None);
    each_line(target, "smaps", |line| {
        let mut words = line.split_whitespace();
        let name = words.next().unwrap_or_default();
        if !name.ends_with(':') {
            start = Mapping::parse(line).map(|mapping| mapping.start);
        } else if let (Some(start), Some(Ok(kib))) = (start, words.next().map(str::parse::<u64>)) {
            let details = all.entry(start).or_default();
            match name {
                "KernelPageSize:" => details.page_size = kib << 10,
                "Rss:" | "Shared_Hugetlb:" | "Private_Hugetlb:" => details.resident += kib,
                _ => {}
            }
        }
    })?;
    Ok(all)
}

/// The names of files need not be UTF-8.
fn each_line(target: &Target, file: &str, mut take: impl FnMut(&str)) -> io::Result<()> {
    for line in BufReader::new(target.file(file)?).split(b'\n') {
        take(&String::from_utf8_lossy(&line?));
    }
    Ok(())
}
