//! The situations that the calls met, so that a run can't pass by missing its aim.

use super::layout::Mapped;
use super::record::{Group, Record};
use super::scene::{Backing, HUGE};
use super::vacancies::has_traded;
use libc::{EBUSY, ENOMEM, EXDEV};
use move_pages2_test_support::call::{EXCHANGE, POPULATE, SYNC_NO_COPY};
use std::fmt;

type Situation = (&'static str, fn(&Record, &Group) -> bool);

fn gives(group: &Group, errno: i32) -> bool {
    group.entries.iter().any(|entry| entry.status == -errno)
}

fn is_large(group: &Group) -> bool {
    group.folio.is_some_and(|folio| folio.size > 1)
}

fn has_moved(record: &Record, group: &Group) -> bool {
    let page = group.entries[0].page;
    record.before.node(page) != record.after.node(page)
}

fn is_cut_and_divided(record: &Record, group: &Group) -> bool {
    let is_divided = is_large(group) && group.only_target().is_none();
    is_divided && group.rounds > 1 && group.is_settled(record.request)
}

const WITH_ROOM: &[Situation] = &[
    ("divided, and cut by a round", is_cut_and_divided),
    ("the same, within a larger one", |record, group| {
        let is_nested = |folio| record.before.is_nested(folio);
        is_cut_and_divided(record, group) && group.folio.is_some_and(is_nested)
    }),
    (
        "outvoted in the last entries of a round",
        |record, group| {
            let (request, last) = (record.request, group.entries[group.entries.len() - 1].index);
            let is_last = request.round_of(last) != request.round_of(last + 1);
            gives(group, EXDEV) && is_last && last + 1 < request.pages.len()
        },
    ),
    ("sent on through another view", |_, group| {
        let mut pairs = group.entries.windows(2);
        pairs.any(|two| {
            let is_alias = two[0].page == two[1].page && two[0].view != two[1].view;
            is_alias && two[0].overridden && two[1].status >= 0
        })
    }),
    ("partly mapped, with POPULATE", |record, group| {
        group.is_partial && record.has_flag(POPULATE)
    }),
    ("of tmpfs, split with absent pages", |_, group| {
        let has_absent = group
            .entries
            .iter()
            .any(|entry| entry.before == Mapped::Nothing);
        group.is_split && !group.object.is_private() && has_absent
    }),
    ("moved under EXCHANGE", |record, group| {
        record.has_flag(EXCHANGE) && has_moved(record, group)
    }),
    ("absent, and populated", |_, group| {
        group.folio.is_none() && group.entries[0].is_on_target()
    }),
    ("large, and held too long", |_, group| {
        is_large(group) && gives(group, EBUSY)
    }),
    ("large, and moved after its hold ended", |record, group| {
        is_large(group) && group.is_held && has_moved(record, group)
    }),
];

const WITHOUT_ROOM: &[Situation] = &[
    ("small, and refused", |_, group| {
        group.size() == 1 && gives(group, ENOMEM)
    }),
    ("large, and refused", |_, group| {
        is_large(group) && group.size() < HUGE && gives(group, ENOMEM)
    }),
    ("transparent huge, and refused", |_, group| {
        let is_huge = is_large(group) && group.size() == HUGE;
        is_huge && !group.object.is_hugetlb() && gives(group, ENOMEM)
    }),
    ("hugetlb, and refused", |_, group| {
        group.object.is_hugetlb() && gives(group, ENOMEM)
    }),
    ("absent, and refused", |_, group| {
        group.folio.is_none() && gives(group, ENOMEM)
    }),
    ("refused under EXCHANGE", |record, group| {
        record.has_flag(EXCHANGE) && gives(group, ENOMEM)
    }),
];

fn is_anonymous(group: &Group) -> bool {
    group.object.backing == Backing::Anonymous
}

const BETWEEN_TIERS: &[Situation] = &[
    ("small, and traded", |record, group| {
        is_anonymous(group) && group.size() == 1 && has_traded(record, group)
    }),
    ("large, and traded", |record, group| {
        is_large(group) && group.size() < HUGE && has_traded(record, group)
    }),
    ("transparent huge, and traded", |record, group| {
        is_anonymous(group) && group.size() == HUGE && has_traded(record, group)
    }),
    ("of tmpfs, and traded", |record, group| {
        group.object.backing == Backing::Tmpfs && has_traded(record, group)
    }),
    ("private hugetlb, and traded", |record, group| {
        group.object.backing == Backing::PrivateHugetlb && has_traded(record, group)
    }),
    ("shared hugetlb, and traded", |record, group| {
        group.object.backing == Backing::SharedHugetlb && has_traded(record, group)
    }),
    ("with several views, and traded", |record, group| {
        group.object.views.len() > 1 && has_traded(record, group)
    }),
    ("traded in mode 3", |record, group| {
        record.request.mode == SYNC_NO_COPY && has_traded(record, group)
    }),
    ("traded after its hold ended", |record, group| {
        group.is_held && has_traded(record, group)
    }),
    ("held too long", |_, group| gives(group, EBUSY)),
    ("partly mapped", |_, group| group.is_partial),
    ("cut by a round", |_, group| group.rounds > 1),
    ("refused", |_, group| gives(group, ENOMEM)),
];

/// How many folios were in each situation.
pub struct Seen(Vec<(Situation, usize)>);

impl Seen {
    pub fn new(full_nodes: usize) -> Self {
        let situations = [WITH_ROOM, WITHOUT_ROOM, BETWEEN_TIERS][full_nodes];
        Self(situations.iter().map(|&each| (each, 0)).collect())
    }

    pub fn note(&mut self, record: &Record, groups: &[Group]) {
        for ((_, applies), count) in &mut self.0 {
            *count += groups.iter().filter(|group| applies(record, group)).count();
        }
    }

    pub fn gaps(&self) -> Vec<String> {
        let unseen = self.0.iter().filter(|(_, count)| *count == 0);
        unseen
            .map(|((name, _), _)| format!("a folio: {name}"))
            .collect()
    }
}

impl fmt::Display for Seen {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "folios:")?;
        let mut situations = self.0.iter();
        situations.try_for_each(|((name, _), count)| write!(f, "\n{count:>8}  {name}"))
    }
}
