//! What `EXCHANGE` promises of the frames that a round vacates on a full node.

use super::layout::Folio;
use super::record::{Group, Record};
use super::scene::{Backing, Page};
use crate::tiers::opposite;
use libc::ENOMEM;
use move_pages2_test_support::call::EXCHANGE;
use std::collections::BTreeSet;

/// A folio for which the promise holds, with its only target.
struct Mover<'a> {
    group: &'a Group<'a>,
    /// Its size, and whether it is hugetlb. Only folios of one class can take each other's frames.
    class: (usize, bool),
    from: i32,
    to: i32,
}

impl<'a> Mover<'a> {
    fn of(record: &Record, group: &'a Group) -> Option<Self> {
        let size = group.folio?.size;
        let is_promised = group.object.backing != Backing::Tmpfs || size == 1;
        let mover = Self {
            group,
            class: (size, group.object.is_hugetlb()),
            from: record.before.node(group.entries[0].page)?,
            to: group.only_target()?,
        };
        let is_plain = !group.is_partial && !group.is_split && mover.from != mover.to;
        (is_promised && is_plain).then_some(mover)
    }

    fn has_arrived(&self, record: &Record) -> bool {
        record.after.node(self.group.entries[0].page) == Some(self.to)
    }

    /// A folio that a pipe holds could not have taken the room.
    fn is_refused(&self) -> bool {
        let mut entries = self.group.entries.iter();
        !self.group.is_held && entries.any(|entry| entry.status == -ENOMEM)
    }

    fn describe(&self, record: &Record) -> String {
        record.describe(self.group, &self.group.entries[0])
    }
}

/// There are none unless one round holds all entries, and no entry overrides another.
fn movers<'a>(record: &Record, groups: &'a [Group]) -> Vec<Mover<'a>> {
    let entries = || groups.iter().flat_map(|group| &group.entries);
    let rounds = BTreeSet::from_iter(entries().map(|entry| record.request.round_of(entry.index)));
    if !record.has_flag(EXCHANGE) || rounds.len() > 1 || entries().any(|entry| entry.overridden) {
        return Vec::new();
    }
    Vec::from_iter(groups.iter().filter_map(|group| Mover::of(record, group)))
}

/// The folios of a class that have come to `node`, whole or as pieces of larger ones.
fn arrivals(record: &Record, node: i32, class: (usize, bool)) -> usize {
    let has_come = |&page: &Page| {
        record.after.node(page) == Some(node) && record.before.node(page) != Some(node)
    };
    let pages = record.scene.pages().filter(has_come);
    let is_of_class = |folio: &Folio| {
        (
            folio.size,
            record.scene.objects[folio.first.object].is_hugetlb(),
        ) == class
    };
    let folios = pages.filter_map(|page| record.after.folio(page));
    BTreeSet::from_iter(folios.filter(is_of_class)).len()
}

/// A node that refuses a folio has taken at least as many of its class as have left it.
pub fn vacated_room_is_used(record: &Record, groups: &[Group]) -> Option<String> {
    let (movers, mut checked) = (movers(record, groups), BTreeSet::new());
    let refused = movers.iter().filter(|each| each.is_refused());
    refused
        .filter(|each| checked.insert((each.to, each.class)))
        .find_map(|refused| {
            let (node, class) = (refused.to, refused.class);
            let has_left = |each: &&Mover| {
                (each.from, each.class) == (node, class) && each.has_arrived(record)
            };
            let (left, came) = (
                movers.iter().filter(has_left).count(),
                arrivals(record, node, class),
            );
            (came < left)
                .then(|| format!("{left} left and {came} came; {}", refused.describe(record)))
        })
}

/// While another node has room, two folios of a class that go opposite ways are not both refused.
pub fn opposite_folios_trade(record: &Record, groups: &[Group]) -> Option<String> {
    let movers = movers(record, groups);
    let refused = || movers.iter().filter(|each| each.is_refused());
    let ways = BTreeSet::from_iter(refused().map(|each| (each.class, each.from, each.to)));
    let stuck = refused().find(|each| ways.contains(&(each.class, each.to, each.from)))?;
    Some(stuck.describe(record))
}

/// Whether the folio has gone from one full node to the other.
pub fn has_traded(record: &Record, group: &Group) -> bool {
    Mover::of(record, group).is_some_and(|mover| {
        opposite(record.full, mover.from) == Some(mover.to) && mover.has_arrived(record)
    })
}
