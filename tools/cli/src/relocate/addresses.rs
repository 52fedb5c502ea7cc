//! `--range`: addresses as `/proc/PID/maps` prints them.

use crate::failure::{Cause, Failure};
use crate::service::Mapping;
use crate::{name, size};
use std::ops::Range;

pub const HELP: &str = "Only these addresses, in hexadecimal: START-END as in /proc/PID/maps, or \
                        START+SIZE. May be repeated";

/// All addresses, or those that the command line gives.
pub struct Addresses(Vec<Range<u64>>);

impl Addresses {
    /// Each argument is a list with commas, or whole lines of `maps`.
    pub fn parse(arguments: &[String]) -> Result<Self, Failure> {
        let items = arguments.iter().flat_map(|text| lines(text));
        let ranges = items
            .flat_map(|line| without_details(line).split(','))
            .map(|item| {
                range(item).map_err(|why| {
                    let item = name::text(item.trim().as_bytes());
                    Failure::new(Cause::Usage, format!("bad range '{item}': {why}"))
                })
            });
        let mut ranges = ranges.collect::<Result<Vec<_>, _>>()?;
        ranges.sort_by_key(|range| range.start);
        Ok(Self(ranges))
    }

    /// Its parts of `mapping`, widened to whole pages. They ascend, and don't touch.
    pub fn within(&self, mapping: &Mapping) -> Vec<Range<u64>> {
        let (all, page) = (&mapping.addresses, mapping.page_bytes);
        if self.0.is_empty() {
            return vec![all.clone()];
        }
        let mut parts: Vec<Range<u64>> = Vec::new();
        for range in self.0.iter().filter(|range| overlap(range, all)) {
            let start = range.start.max(all.start) / page * page;
            let end = range.end.min(all.end).next_multiple_of(page);
            match parts.last_mut() {
                Some(last) if last.end >= start => last.end = last.end.max(end),
                _ => parts.push(start..end),
            }
        }
        parts
    }

    /// A range that meets no mapping was mistyped, or belongs to another process.
    pub fn check<'a>(
        &self,
        mappings: impl Iterator<Item = &'a Mapping> + Clone,
    ) -> Result<(), Failure> {
        let is_astray =
            |range: &&Range<u64>| !mappings.clone().any(|each| overlap(range, &each.addresses));
        self.0.iter().find(is_astray).map_or(Ok(()), |range| {
            let message = format!(
                "nothing is mapped at {:x}-{:x}; `move-pages2 where` lists the mappings",
                range.start, range.end
            );
            Err(Failure::new(Cause::Usage, message))
        })
    }
}

fn overlap(a: &Range<u64>, b: &Range<u64>) -> bool {
    a.start < b.end && b.start < a.end
}

/// Those that are not blank, whatever ends them. There is at least one, to be refused.
fn lines(text: &str) -> impl Iterator<Item = &str> {
    let lines = text.trim().split(['\n', '\r']).enumerate();
    lines.filter_map(|(index, line)| (index == 0 || !line.trim().is_empty()).then_some(line))
}

/// Drops what follows the addresses in a line of `maps`.
fn without_details(line: &str) -> &str {
    let is_permissions = |word: &str| {
        matches!(
            word.as_bytes(),
            [b'r' | b'-', b'w' | b'-', b'x' | b'-', b'p' | b's']
        )
    };
    let mut words = line.split_whitespace();
    match (words.next(), words.next()) {
        (Some(addresses), Some(next)) if is_permissions(next) => addresses,
        _ => line,
    }
}

fn range(item: &str) -> Result<Range<u64>, String> {
    let item = item.to_ascii_lowercase();
    let range = match (item.split_once('-'), item.split_once('+')) {
        (Some((start, end)), None) => address(start)?..address(end)?,
        (None, Some((start, length))) => {
            let length = match length.trim().starts_with("0x") {
                true => address(length)?,
                false => size::parse(length)? as u64,
            };
            let start = address(start)?;
            start..start.saturating_add(length)
        }
        _ => return Err("expected START-END as in /proc/PID/maps, or START+SIZE".into()),
    };
    match range.is_empty() {
        true => Err("its end must lie above its start".into()),
        false => Ok(range),
    }
}

fn address(text: &str) -> Result<u64, &'static str> {
    let text = text.trim();
    u64::from_str_radix(text.strip_prefix("0x").unwrap_or(text), 16)
        .map_err(|_| "expected addresses in hexadecimal, of up to 16 digits")
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parts(text: &str) -> Result<Vec<(u64, u64)>, Failure> {
        let mut mapping = Mapping::default();
        (mapping.addresses, mapping.page_bytes) = (0x1000..0x10_0000, 0x1000);
        let parts = Addresses::parse(&[text.into()])?.within(&mapping);
        Ok(parts.iter().map(|part| (part.start, part.end)).collect())
    }

    #[test]
    fn common_spellings_are_understood() {
        for text in [
            "0000a000-0000c000",
            " 0xA000 - 0XC000\r\n",
            "a000+8K",
            "a000+0x2000",
            "afff-b001",
            "a000-b000 r--p 0\rb000-b800 r--p 0\r\n\r\nb800-c000",
            "b000-c000, a000-b800",
            "a000-b000 rw-p 00000000 00:00 0  /a,b-c\nb000-c000 ---s 0 00:01 7\n",
        ] {
            assert_eq!(parts(text).unwrap(), [(0xa000, 0xc000)], "{text:?}");
        }
        assert_eq!(parts("0-ffffffffffffffff").unwrap(), [(0x1000, 0x10_0000)]);
    }

    #[test]
    fn nonsense_is_refused() {
        for text in [
            "",
            "a000",
            "a000-",
            "c000-a000",
            "a000-a000",
            "1-2 3-4",
            "1-2-3",
            "x-y",
        ] {
            assert!(parts(text).is_err(), "{text:?}");
        }
    }
}
