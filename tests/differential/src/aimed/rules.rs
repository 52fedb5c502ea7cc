//! What the reference promises of any call. Each rule returns the first breach that it finds.

use super::layout::Mapped;
use super::record::{Entry, Group, Record};
use super::vacancies;
use libc::{EACCES, EBUSY, EFAULT, ENODEV, ENOENT, ENOMEM, EXDEV};
use move_pages2_test_support::call::{EXCHANGE, POPULATE, SHARED, SYNC_NO_COPY};
use move_pages2_test_support::pattern::Contents;
use std::collections::{BTreeMap, BTreeSet};

/// How often a call may try to migrate a folio whose entries are adjacent.
const MOST_ATTEMPTS: usize = 8;
/// `move_pages` makes 34 direct reclaims before it gives up on a full node.
const MOST_RECLAIMS: usize = 150;

pub type Rule = fn(&Record, &[Group]) -> Option<String>;

pub const RULES: [(&str, Rule); 13] = [
    ("wrong status of a bad entry", bad_entries_fail),
    ("untrue status", statuses_are_true),
    ("failure without a cause", failures_have_causes),
    ("several outcomes", a_folio_has_one_outcome),
    ("needless split", folios_stay_whole),
    ("several splits in vain", a_full_node_costs_one_split),
    ("stray page", other_pages_stay),
    ("wrong contents", contents_are_kept),
    ("too many copies", copies_are_bounded),
    ("too many attempts", attempts_are_bounded),
    ("too many reclaims", reclaims_are_bounded),
    ("vacated room not used", vacancies::vacated_room_is_used),
    ("no trade", vacancies::opposite_folios_trade),
];

fn first_entry(
    record: &Record,
    groups: &[Group],
    is_wrong: impl Fn(&Group, &Entry) -> bool,
) -> Option<String> {
    let all = groups
        .iter()
        .flat_map(|group| group.entries.iter().map(move |entry| (group, entry)));
    let mut wrong = all.filter(|(group, entry)| is_wrong(group, entry));
    let (group, entry) = wrong.next()?;
    let count = 1 + wrong.count();
    Some(format!("{}; {count} in all", record.describe(group, entry)))
}

fn bad_entries_fail(record: &Record, _: &[Group]) -> Option<String> {
    let mut entries = record.request.entries().zip(record.status).enumerate();
    entries.find_map(|(index, ((&address, node), &status))| {
        let due = match (record.nodes.contains(node), record.scene.find(address)) {
            (false, _) => -ENODEV,
            (true, None) => -EFAULT,
            (true, Some(_)) => return None,
        };
        (status != due).then(|| format!("entry {index} has {status} and not {due}"))
    })
}

/// A status is the node if the page is there when the call returns, and only then. Of the entries
/// for one base page, through any view, that holds for the last.
fn statuses_are_true(record: &Record, groups: &[Group]) -> Option<String> {
    let settled = groups.iter().filter(|each| each.is_settled(record.request));
    let settled = BTreeSet::from_iter(settled.map(|group| group.entries[0].index));
    first_entry(record, groups, |group, entry| {
        // A round that finds the folio free, or finds room, can't take back an earlier failure.
        let round = |entry: &Entry| record.request.round_of(entry.index);
        let may_be_outdated = [-EBUSY, -ENOMEM].contains(&entry.status)
            && group.entries.last().map(round) != Some(round(entry));
        let is_final =
            settled.contains(&group.entries[0].index) && !entry.overridden && !may_be_outdated;
        (entry.status >= 0 && entry.status != entry.target)
            || (is_final && (entry.status >= 0) != entry.is_on_target())
    })
}

fn failures_have_causes(record: &Record, groups: &[Group]) -> Option<String> {
    let populates = record.has_flag(POPULATE);
    first_entry(record, groups, |group, entry| {
        let has_aliases = group.object.views.len() > 1;
        let lacks_room = || group.entries.iter().any(|e| record.splits_for(e.target));
        let was_mapped_late = entry.before == Mapped::Nothing && entry.after != Mapped::Nothing;
        let has_cause = match -entry.status {
            ..=0 => true,
            EACCES => has_aliases && !record.has_flag(SHARED),
            EBUSY => group.is_held || (was_mapped_late && !populates),
            ENOMEM => record.full.contains(&entry.target),
            EXDEV => may_be_outvoted(group, entry),
            ENOENT | EFAULT if populates => false,
            // A split unmaps a file's folio from the views that its round doesn't name, and one for
            // lack of room from all views but one.
            ENOENT => {
                entry.before == Mapped::Nothing
                    || (has_aliases && group.is_split && (group.rounds > 1 || lacks_room()))
            }
            // Linux drops the zero-filled pieces of a folio that it splits.
            EFAULT => {
                let is_zero = !group.object.filled[entry.page.index] && group.object.is_private();
                entry.before == Mapped::ZeroPage
                    || (is_zero && group.is_split && (group.is_partial || lacks_room()))
            }
            _ => false,
        };
        !has_cause
    })
}

/// A hugetlb page goes to one of its targets: the last, if one round holds all its entries.
fn may_be_outvoted(group: &Group, entry: &Entry) -> bool {
    let is_rival = |other: &Entry| other.page != entry.page && other.target != entry.target;
    let last = group.entries.iter().rfind(|other| other.found_a_page());
    let must_win = group.rounds == 1 && last.is_some_and(|last| last.target == entry.target);
    group.object.is_hugetlb() && group.entries.iter().any(is_rival) && !must_win
}

/// The entries of a round that send a folio to one node have one status, unless it was split.
fn a_folio_has_one_outcome(record: &Record, groups: &[Group]) -> Option<String> {
    let mut whole = groups.iter().filter(|g| g.folio.is_some() && !g.is_split);
    whole.find_map(|group| {
        let mut outcomes = BTreeMap::new();
        let mut entries = group.entries.iter();
        let odd = entries.find(|entry| {
            let key = (record.request.round_of(entry.index), entry.target);
            let counts = !entry.overridden && entry.before != Mapped::Nothing;
            counts && *outcomes.entry(key).or_insert(entry.status) != entry.status
        })?;
        Some(record.describe(group, odd))
    })
}

/// A folio that is mapped in full stays whole if it has one target, and that has room. Under
/// `EXCHANGE` it needs none.
fn folios_stay_whole(record: &Record, groups: &[Group]) -> Option<String> {
    let group = groups.iter().find(|group| {
        let keeps_it = |target| !record.splits_for(target);
        group.is_split && !group.is_partial && group.only_target().is_some_and(keeps_it)
    })?;
    Some(record.describe(group, &group.entries[0]))
}

/// Once a node has refused a base page, no folio is split for lack of room there.
fn a_full_node_costs_one_split(record: &Record, groups: &[Group]) -> Option<String> {
    let mut in_vain = groups.iter().filter_map(|group| {
        let refused = group.entries.iter().find(|entry| entry.status == -ENOMEM)?;
        let for_room = group.is_split && !group.is_partial && group.only_target().is_some();
        for_room.then_some((group, refused))
    });
    let (group, entry) = in_vain.nth(1)?;
    let count = 2 + in_vain.count();
    Some(format!("{count}; {}", record.describe(group, entry)))
}

/// A page is where it was, unless an entry for its folio has placed something where it is now.
/// Other pieces may also have arrived where the entry's own found no room, or was dropped.
fn other_pages_stay(record: &Record, groups: &[Group]) -> Option<String> {
    let by_folio = BTreeMap::from_iter(groups.iter().map(|group| (group.folio, group)));
    record.scene.pages().find_map(|page| {
        let (was, is) = (record.before.node(page)?, record.after.node(page)?);
        if was == is {
            return None;
        }
        let group = by_folio.get(&record.before.folio(page));
        let explains = |entry: &Entry| {
            let is_piece = entry.page != page && [-ENOMEM, -EFAULT].contains(&entry.status);
            entry.target == is && (entry.status == is || is_piece)
        };
        let is_explained = group.is_some_and(|group| group.entries.iter().any(explains));
        (!is_explained).then(|| format!("{page:?} went from node {was} to {is}"))
    })
}

/// Only mode 3 changes a page: it may zero a private one that an entry has placed.
fn contents_are_kept(record: &Record, groups: &[Group]) -> Option<String> {
    let mut given_up = BTreeSet::new();
    for group in groups {
        if record.request.mode == SYNC_NO_COPY && group.object.is_private() {
            let mut placed = group.entries.iter().filter(|entry| entry.status >= 0);
            match group.folio.filter(|_| group.object.is_hugetlb()) {
                Some(folio) => {
                    given_up.extend(placed.next().into_iter().flat_map(|_| folio.pages()))
                }
                None => given_up.extend(placed.map(|entry| entry.page)),
            }
        }
    }
    record.scene.pages().find_map(|page| {
        let object = &record.scene.objects[page.object];
        let found = match record.after.folio(page) {
            None if object.is_private() => Contents::Zeroes,
            _ => object.contents(page.index),
        };
        let is_right = match found {
            Contents::Pattern => object.filled[page.index],
            Contents::Zeroes => !object.filled[page.index] || given_up.contains(&page),
            Contents::Corrupt => false,
        };
        (!is_right).then(|| format!("{page:?} holds {found:?}"))
    })
}

fn at_most(found: usize, most: usize, unit: &str) -> Option<String> {
    (found > most).then(|| format!("{found} {unit}, for {most} at most"))
}

/// No byte is copied more than twice, apart from repeats of one base page with different targets.
fn copies_are_bounded(record: &Record, groups: &[Group]) -> Option<String> {
    let most = groups.iter().map(|group| {
        let rounds = match group.is_settled(record.request) {
            true => 1,
            false => group.rounds,
        };
        (2 * rounds + group.repeats()) * group.size()
    });
    at_most(record.cost.copied, most.sum(), "pages")
}

/// A folio is tried as often as if its entries for each target in a round were adjacent.
fn attempts_are_bounded(record: &Record, groups: &[Group]) -> Option<String> {
    let most = groups.iter().map(|group| {
        let targets = BTreeSet::from_iter(group.entries.iter().map(|entry| entry.target));
        (targets.len() * group.rounds + group.repeats()) * MOST_ATTEMPTS * group.size()
    });
    at_most(record.cost.failed, most.sum(), "pages failed to migrate")
}

/// A call pays for one refusal of a base page. A node that is just above its watermark gives base
/// pages from a CPU's own list and refuses all larger folios. Then each folio that arrives in pieces,
/// and each fault that falls back to a base page, has paid for a refusal too.
fn reclaims_are_bounded(record: &Record, groups: &[Group]) -> Option<String> {
    if record.has_flag(EXCHANGE) {
        return at_most(record.cost.reclaims, 0, "direct reclaims");
    }
    let fallbacks = groups.iter().map(|group| {
        let arrived = group.entries.iter().filter(|entry| {
            let is_base_page = matches!(entry.after, Mapped::Folio(folio, _) if folio.size == 1);
            is_base_page && record.full.contains(&entry.status)
        });
        match group.folio {
            Some(_) => usize::from(group.is_split && arrived.count() > 0),
            None => BTreeSet::from_iter(arrived.map(|entry| entry.page)).len(),
        }
    });
    let most = MOST_RECLAIMS * (1 + fallbacks.sum::<usize>());
    at_most(record.cost.reclaims, most - 1, "direct reclaims")
}
