//! Carries out the entries of a round, and counts them by where their pages were and are.

use super::list::Entry;
use super::maps::Device;
use super::send::Sender;
use super::target::Target;
use crate::raw::{Range, RANGE_DRY_RUN, RANGE_FROM};
use crate::{touch, Status};
use libc::{EFAULT, ENOENT, EXDEV};
use std::collections::{BTreeSet, HashMap};
use std::io;

/// What a range asks of one of its entries.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Task {
    Nothing,
    Count,
    Stay,
    Move,
}

struct Round<'a> {
    target: &'a Target,
    entries: &'a [Entry],
    /// Each entry's target, task and first place.
    nodes: Vec<i32>,
    tasks: Vec<Task>,
    before: Vec<Status>,
    /// What `move_pages` has made of it.
    status: Vec<Status>,
}

/// Takes `size` entries, or as many as spend the `budget` of base pages, and those that come along
/// with the last. Returns how many that were, and what they spent.
pub(super) fn run(
    target: &Target,
    sender: &mut Sender,
    ranges: &mut [Range],
    entries: &[Entry],
    size: usize,
    budget: u64,
) -> io::Result<(usize, u64)> {
    let before = target.locate(&entries.iter().map(|entry| entry.head).collect::<Vec<_>>())?;
    let task = |(entry, &place): (&Entry, _)| task(&ranges[entry.range], entry, place);
    let mut round = Round {
        target,
        entries,
        nodes: entries.iter().map(|entry| ranges[entry.range].to).collect(),
        tasks: entries.iter().zip(&before).map(task).collect(),
        before,
        status: vec![Status(-EXDEV); entries.len()],
    };
    let mut taken = round.cut(size, budget);
    let moving: Vec<_> = (0..taken)
        .filter(|&i| round.tasks[i] == Task::Move)
        .collect();
    let mut after = round.before.clone();
    if !moving.is_empty() {
        round.carry_out(sender, &moving)?;
        after = round.locate(0..entries.len())?;
        let came_along = |&i: &usize| {
            let follows = entries[i - 1].address + target.page_size == entries[i].address;
            follows && after[i] == after[i - 1] && after[i] != round.before[i]
        };
        taken += (taken..entries.len()).take_while(came_along).count();
    }
    let left = (0..taken).filter(|&i| after[i] != round.before[i]);
    let vacated: BTreeSet<_> = left.map(|i| round.before[i].0).collect();
    vacated.into_iter().for_each(|node| sender.vacated(node));
    Ok((taken, round.count(ranges, &after[..taken])))
}

fn task(range: &Range, entry: &Entry, place: Status) -> Task {
    let left_out = range.flags & RANGE_FROM != 0 && place != Status(range.from);
    if left_out || (place.node().is_err() && !entry.populate) {
        Task::Nothing
    } else if range.flags & RANGE_DRY_RUN != 0 {
        Task::Count
    } else if place == Status(range.to) {
        Task::Stay
    } else {
        Task::Move
    }
}

impl Round<'_> {
    fn cut(&self, size: usize, budget: u64) -> usize {
        // A round of 1 GiB pages is short too.
        let (budget, mut spent) = (budget.min(size as u64), 0);
        let fits = |&i: &usize| {
            let fits = spent < budget;
            spent += self.entries[i].pages * u64::from(self.tasks[i] == Task::Move);
            fits
        };
        (0..size.min(self.entries.len())).take_while(fits).count()
    }

    fn heads(&self, entries: impl IntoIterator<Item = usize>) -> Vec<usize> {
        entries.into_iter().map(|i| self.entries[i].head).collect()
    }

    fn locate(&self, entries: impl IntoIterator<Item = usize>) -> io::Result<Vec<Status>> {
        self.target.locate(&self.heads(entries))
    }

    fn carry_out(&mut self, sender: &mut Sender, moving: &[usize]) -> io::Result<()> {
        let mut origins = self.before.clone();
        let absent = moving
            .iter()
            .copied()
            .filter(|&i| origins[i].node().is_err());
        let absent = self.heads(absent);
        let mut untouchable = Vec::new();
        if !absent.is_empty() {
            untouchable = touch::populate(&absent, self.target.page_size as usize)?;
            origins = self.locate(0..self.entries.len())?;
        }
        let mut earlier = BTreeSet::new();
        for ((node, device), mut group) in self.groups(moving) {
            // A page that an earlier target has taken with its folio stays there.
            if earlier.iter().any(|&other| other != node) {
                let mut places = self.locate(group.iter().copied())?.into_iter();
                let is_taken =
                    |i: usize, now: Status| now != origins[i] && earlier.contains(&now.0);
                group.retain(|&i| !places.next().is_some_and(|now| is_taken(i, now)));
            }
            earlier.insert(node);
            let results = sender.send(&self.heads(group.iter().copied()), node, device)?;
            for (i, result) in group.into_iter().zip(results) {
                let is_bad = untouchable.binary_search(&self.entries[i].head).is_ok();
                self.status[i] = if is_bad { Status(-EFAULT) } else { result };
            }
        }
        Ok(())
    }

    /// In the order of their first entries, since one group's moves may make room for the next.
    fn groups(&self, moving: &[usize]) -> Vec<((i32, Device), Vec<usize>)> {
        let mut groups = HashMap::<_, Vec<_>>::new();
        let key = |i: usize| (self.nodes[i], self.entries[i].device);
        let mut rest = moving;
        while let Some(&first) = rest.first() {
            let run;
            (run, rest) = rest.split_at(rest.iter().take_while(|&&i| key(i) == key(first)).count());
            groups.entry(key(first)).or_default().extend(run);
        }
        let mut groups = Vec::from_iter(groups);
        groups.sort_unstable_by_key(|(_, group)| group[0]);
        groups
    }

    /// Returns how many base pages have moved or failed.
    fn count(&self, ranges: &mut [Range], after: &[Status]) -> u64 {
        let sent = (0..after.len()).filter(|&i| self.tasks[i] == Task::Move);
        let targets: BTreeSet<_> = sent.map(|i| self.nodes[i]).collect();
        let mut spent = 0;
        for (i, (entry, &place)) in self.entries.iter().zip(after).enumerate() {
            let (range, goal) = (&mut ranges[entry.range], Status(self.nodes[i]));
            // If it is on none of the round's targets, the process or the kernel has moved it since.
            let taken_along = place != goal && targets.contains(&place.0);
            let (status, was_there) = (self.status[i], self.before[i] == goal);
            let cause = match self.tasks[i] {
                Task::Nothing => continue,
                Task::Count if was_there => {
                    range.in_place += entry.pages;
                    continue;
                }
                Task::Count => {
                    range.moved += entry.pages;
                    continue;
                }
                Task::Stay if taken_along => -EXDEV,
                Task::Stay => {
                    range.in_place += entry.pages;
                    continue;
                }
                Task::Move if place == goal => 0,
                // It can't migrate, or can't be faulted in.
                Task::Move if status == Status(-EFAULT) => continue,
                Task::Move if place.node().is_err() && self.before[i].node().is_ok() => continue,
                Task::Move if place.node().is_err() => -ENOENT,
                Task::Move if status == goal && taken_along => -EXDEV,
                Task::Move => status.0.min(0),
            };
            match cause {
                0 => range.moved += entry.pages,
                _ => range.failed += entry.pages,
            }
            range.note(cause);
            spent += entry.pages;
        }
        spent
    }
}
