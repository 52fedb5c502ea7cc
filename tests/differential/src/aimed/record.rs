//! All that is known about one call, sorted by folio.

use super::holds::Holds;
use super::layout::{Folio, Layout, Mapped};
use super::scene::{Object, Page, Scene, HUGE};
use crate::{request::Request, send::Cost};
use libc::{EFAULT, ENOENT};
use move_pages2_test_support::call::EXCHANGE;
use std::collections::BTreeMap;

pub struct Record<'a> {
    pub scene: &'a Scene,
    pub request: &'a Request,
    /// The nodes with memory, and those among them that have no room.
    pub nodes: &'a [i32],
    pub full: &'a [i32],
    pub holds: &'a Holds,
    pub before: &'a Layout,
    pub after: &'a Layout,
    pub status: &'a [i32],
    pub cost: Cost,
}

/// An entry for a page of the scene, whose target exists.
pub struct Entry {
    pub index: usize,
    pub page: Page,
    pub view: usize,
    pub target: i32,
    pub status: i32,
    /// What its address mapped before the call and after it.
    pub before: Mapped,
    pub after: Mapped,
    /// A later entry finds the same base page, through any view, and sends it elsewhere.
    pub overridden: bool,
}

/// The entries of one folio in order, or of the absent pages that one new folio could take.
pub struct Group<'a> {
    pub object: &'a Object,
    pub folio: Option<Folio>,
    pub entries: Vec<Entry>,
    /// How many rounds hold its entries, at most.
    pub rounds: usize,
    pub is_held: bool,
    pub is_partial: bool,
    /// Whether a page of it is now in a smaller folio, or the zero page.
    pub is_split: bool,
}

impl Entry {
    pub fn found_a_page(&self) -> bool {
        ![-ENOENT, -EFAULT].contains(&self.status)
    }

    pub fn is_on_target(&self) -> bool {
        matches!(self.after, Mapped::Folio(_, node) if node == self.target)
    }
}

impl Group<'_> {
    pub fn size(&self) -> usize {
        self.folio.map_or(HUGE, |folio| folio.size)
    }

    pub fn only_target(&self) -> Option<i32> {
        let first = self.entries[0].target;
        let mut targets = self.entries.iter().map(|entry| entry.target);
        targets.all(|target| target == first).then_some(first)
    }

    pub fn repeats(&self) -> usize {
        self.entries.iter().filter(|entry| entry.overridden).count()
    }

    /// Its first and last runs of entries, each as `entries: first page@view -> node = status`.
    fn outline(&self) -> String {
        const SHOWN: usize = 6;
        let alike = |entry: &Entry| (entry.view, entry.target, entry.status);
        let goes_on = |a: &Entry, b: &Entry| alike(a) == alike(b) && a.page < b.page;
        let mut runs = Vec::from_iter(self.entries.chunk_by(goes_on).map(|run| {
            let (first, last, page) = (run[0].index, run[run.len() - 1].index, run[0].page.index);
            let (view, target, status) = alike(&run[0]);
            format!("{first}-{last}: {page}@{view} -> {target} = {status}")
        }));
        if runs.len() > 2 * SHOWN {
            runs.splice(SHOWN..runs.len() - SHOWN, ["...".into()]);
        }
        runs.join(", ")
    }

    /// Whether the reference promises that no later round outdates a status.
    pub fn is_settled(&self, request: &Request) -> bool {
        let last = &self.entries[self.entries.len() - 1];
        let is_sorted = || {
            let run = &request.pages[self.entries[0].index..=last.index];
            run.is_sorted() && self.entries.iter().all(|entry| entry.view == last.view)
        };
        let [from, to] = [&self.entries[0], last].map(|entry| request.round_of(entry.index));
        from.into_iter().zip(to).all(|(from, to)| to <= from + 1)
            || self.size() == 1
            || self.only_target().is_some()
            || (self.repeats() == 0 && is_sorted())
    }
}

impl<'a> Record<'a> {
    pub fn has_flag(&self, flag: i32) -> bool {
        self.request.flags & flag != 0
    }

    /// Whether a folio may be split for lack of room on `target`.
    pub fn splits_for(&self, target: i32) -> bool {
        self.full.contains(&target) && !self.has_flag(EXCHANGE)
    }

    /// From the last to the first.
    fn entries(&self) -> impl Iterator<Item = Entry> + '_ {
        // For each base page, the targets of the later entries that found it.
        let mut later: BTreeMap<Page, u64> = BTreeMap::new();
        let all = self.request.entries().enumerate().rev();
        all.filter_map(move |(index, (&address, &target))| {
            let found = self.scene.find(address);
            let (page, view) = found.filter(|_| self.nodes.contains(&target))?;
            let targets = later.entry(page).or_default();
            let entry = Entry {
                index,
                page,
                view,
                target,
                status: self.status[index],
                before: self.before.mapped(page, view),
                after: self.after.mapped(page, view),
                overridden: *targets & !(1 << target) != 0,
            };
            // A split for lack of room drops a zero-filled page that the entry did find.
            let dropped_it = self.splits_for(target)
                && (entry.status, entry.after) == (-EFAULT, Mapped::ZeroPage)
                && entry.before != Mapped::ZeroPage;
            *targets |= u64::from(entry.found_a_page() || dropped_it) << target;
            Some(entry)
        })
    }

    pub fn is_split(&self, folio: Folio) -> bool {
        let mut own = folio
            .pages()
            .filter(|&page| self.before.folio(page) == Some(folio));
        own.any(|page| {
            self.after
                .folio(page)
                .is_none_or(|now| now.size < folio.size)
        })
    }

    pub fn groups(&self) -> Vec<Group<'a>> {
        let mut sorted: BTreeMap<_, Vec<Entry>> = BTreeMap::new();
        for entry in self.entries() {
            let Page { object, index } = entry.page;
            let key = (self.before.folio(entry.page), object, index / HUGE);
            sorted.entry(key).or_default().push(entry);
        }
        let group = |((folio, object, _), mut entries): ((Option<Folio>, usize, _), Vec<Entry>)| {
            entries.reverse();
            let round = |entry: &Entry| self.request.round_of(entry.index);
            Group {
                object: &self.scene.objects[object],
                folio,
                rounds: entries.chunk_by(|a, b| round(a) == round(b)).count(),
                entries,
                is_held: folio.is_some_and(|folio| self.holds.folios.contains(&folio)),
                is_partial: folio.is_some_and(|folio| self.before.is_partial(folio)),
                is_split: folio.is_some_and(|folio| self.is_split(folio)),
            }
        };
        sorted.into_iter().map(group).collect()
    }

    pub fn describe(&self, group: &Group, entry: &Entry) -> String {
        let Entry {
            index,
            page,
            view,
            target,
            status,
            ..
        } = entry;
        let place = |mapped| match mapped {
            Mapped::Nothing => "absent".into(),
            Mapped::ZeroPage => "the zero page".into(),
            Mapped::Folio(Folio { size, .. }, node) => format!("in a folio of {size} on {node}"),
        };
        let traits = [
            (group.is_held, ", held"),
            (group.is_held && self.holds.may_end(), " for a while"),
            (group.is_partial, ", partly mapped"),
            (
                group
                    .folio
                    .is_some_and(|folio| self.before.is_nested(folio)),
                ", nested",
            ),
            (group.only_target().is_none(), ", several targets"),
            (group.repeats() > 0, ", repeats"),
            (group.rounds > 1, ", cut by a round"),
            (!group.object.filled[page.index], ", zero-filled"),
        ];
        format!(
            "entry {index} sends page {} of object {} through view {view} to node {target}, and \
             has {status}; it was {} and is {} (entries {} to {}{})\n    its folio: {}",
            page.index,
            page.object,
            place(entry.before),
            place(entry.after),
            group.entries[0].index,
            group.entries[group.entries.len() - 1].index,
            String::from_iter(traits.iter().filter(|each| each.0).map(|each| each.1)),
            group.outline(),
        )
    }
}
