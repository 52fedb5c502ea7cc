// SPDX-License-Identifier: GPL-2.0

//! The rule for splitting large folios, against a model that carries the entries out one by one.

use super::{empty_round, for_seeds, read};
use crate::{
    conflicts::{Conflicts, NotedRun, Splitting, POSTPONED},
    state::State,
};
use kernel::{
    error::{
        code::{EBUSY, EXDEV},
        Error,
    },
    pagemove::{Task, PAGE_SIZE},
};
use std::collections::{BTreeSet, HashMap};
use Verdict::{Failed, Open, Postponed};

const FOLIO_PAGES: usize = 512;
const A: usize = 0;
const B: usize = 1;
const C: usize = FOLIO_PAGES - 1;

#[derive(Clone, Copy, Debug)]
struct Entry {
    folio: usize,
    mapping: usize,
    page: usize,
    target: i32,
    /// It is of the round before. Those come first, and name the node that their folio is on.
    reported: bool,
}

fn send(page: usize, target: i32) -> Entry {
    Entry {
        folio: 0,
        mapping: 0,
        page,
        target,
        reported: false,
    }
}

fn sent(page: usize, target: i32) -> Entry {
    Entry {
        reported: true,
        ..send(page, target)
    }
}

impl Entry {
    /// Returns where its folio starts. No two mappings are aligned alike.
    fn start(&self) -> usize {
        (self.mapping << 32) + (self.mapping + self.folio * FOLIO_PAGES) * PAGE_SIZE
    }

    /// Nor are the addresses in a page.
    fn addr(&self) -> usize {
        self.start() + self.page * PAGE_SIZE + self.target as usize * 1000
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Verdict {
    Open,
    Postponed,
    Failed(Error),
}

/// Does what the survey does. `splitting` says what comes of splitting each folio.
///
/// Returns the folios that it has tried to split, and a verdict for each entry. A reported entry
/// counts as open.
fn survey(
    entries: &[Entry],
    longest_run: usize,
    splitting: impl Fn(usize) -> Splitting,
) -> (BTreeSet<usize>, Vec<Verdict>) {
    let task = &mut Task {
        seed: entries.len().wrapping_mul(0x1234_5678_9abc_def1),
        ..Task::default()
    };
    let mut conflicts = Conflicts::new(task, entries.len()).unwrap();
    let mut slots = HashMap::new();
    let [before, mut round] = [true, false].map(|reported| {
        let part: Vec<_> = entries.iter().filter(|e| e.reported == reported).collect();
        let alike = part.chunk_by(|a, b| (a.start(), a.target) == (b.start(), b.target));
        let mut end = 0;
        for run in alike.flat_map(|alike| alike.chunks(longest_run)) {
            let Entry { folio, target, .. } = *run[0];
            let add = || conflicts.add_folio(folio, target).unwrap();
            let run = NotedRun {
                entries: end..end + run.len() as u32,
                target,
                folio: *slots.entry(folio).or_insert_with(add),
                start: run[0].start(),
                reported,
            };
            end = run.entries.end;
            conflicts.add_run(run).unwrap();
        }
        let mut round = empty_round(part.len());
        read(&mut round, part.iter().map(|e| (e.addr(), e.target)));
        round
    });

    conflicts.find(task, &before, &round).unwrap();
    let mut split = BTreeSet::new();
    for folio in conflicts.folios.iter_mut().filter(|folio| folio.conflict) {
        folio.splitting = Some(splitting(folio.found));
        split.insert(folio.found);
    }
    conflicts.refuse(task, &mut round).unwrap();

    let verdict = |&raw: &i32| match State(raw) {
        State::FRESH => Open,
        state if state == State::failed(POSTPONED) => Postponed,
        state if state == State::failed(EXDEV) => Failed(EXDEV),
        state if state == State::failed(EBUSY) => Failed(EBUSY),
        _ => panic!("the survey has left the state {raw}"),
    };
    let all = before.states.iter().chain(round.states.iter());
    (split, all.map(verdict).collect())
}

fn is_split(entries: &[Entry]) -> bool {
    !survey(entries, 8, |_| Splitting::Done).0.is_empty()
}

fn if_unsplittable(entries: &[Entry]) -> Vec<Verdict> {
    survey(entries, 8, |_| Splitting::Impossible).1
}

/// Returns the last entry that names the same base page as the one `at`. That one stands.
fn last_word(entries: &[Entry], at: usize) -> usize {
    let same = |e: &Entry| (e.folio, e.page) == (entries[at].folio, entries[at].page);
    entries.iter().rposition(same).unwrap()
}

/// Moves whole folios for the entries at `turns`. Returns those for which the status of a standing
/// entry is false at any time after its turn, and where each folio is at the end.
fn carry_out(
    entries: &[Entry],
    turns: impl IntoIterator<Item = usize>,
) -> (BTreeSet<usize>, HashMap<usize, i32>) {
    let (mut spoilt, mut nodes, mut promises) = (BTreeSet::new(), HashMap::new(), Vec::new());
    for at in turns {
        nodes.insert(entries[at].folio, entries[at].target);
        if last_word(entries, at) == at {
            promises.push(entries[at]);
        }
        let broken = promises.iter().filter(|e| nodes[&e.folio] != e.target);
        spoilt.extend(broken.map(|e| e.folio));
    }
    (spoilt, nodes)
}

/// Checks all that the survey says of `entries` against the model. Returns its verdicts.
fn check(
    entries: &[Entry],
    longest_run: usize,
    splitting: impl Fn(usize) -> Splitting,
) -> Vec<Verdict> {
    let (split, verdicts) = survey(entries, longest_run, &splitting);
    let all = 0..entries.len();
    assert_eq!(split, carry_out(entries, all.clone()).0, "{entries:?}");

    // Postponed entries come after all others.
    let with = |verdict| all.clone().filter(|&at| verdicts[at] == verdict).collect();
    let turns: [Vec<usize>; 2] = [with(Open), with(Postponed)];
    let (spoilt, nodes) = carry_out(entries, turns.concat());

    for (at, entry) in entries.iter().enumerate() {
        let mut of_folio = all.clone().filter(|&i| entries[i].folio == entry.folio);
        let want = match split.contains(&entry.folio).then(|| splitting(entry.folio)) {
            None | Some(Splitting::Done) => Open,
            Some(_) if entry.reported => Open,
            Some(Splitting::Stuck(error)) => Failed(error),
            Some(Splitting::Impossible) => {
                assert!(!spoilt.contains(&entry.folio), "{entries:?}: {verdicts:?}");
                let stays =
                    (of_folio.clone()).find(|&i| entries[i].reported && last_word(entries, i) == i);
                let winner = entries[stays.or(of_folio.clone().next_back()).unwrap()].target;
                assert_eq!(nodes[&entry.folio], winner, "{entries:?}: {verdicts:?}");

                let leaves = |i: usize| entries[i].target != winner && verdicts[i] == Open;
                if entry.target != winner {
                    let overridden = entries[last_word(entries, at)].target == winner;
                    match overridden && stays.is_none() {
                        true => Open,
                        false => Failed(EXDEV),
                    }
                } else if of_folio.any(|i| i > at && leaves(i)) {
                    Postponed
                } else {
                    Open
                }
            }
        };
        assert_eq!(verdicts[at], want, "entry {at} of {entries:?}");
    }
    verdicts
}

#[test]
fn a_folio_is_split_if_a_move_would_undo_a_standing_entry() {
    assert!(is_split(&[send(A, 1), send(B, 2)]));
    assert!(is_split(&[send(A, 1), send(B, 2), send(B, 1)]));
    assert!(is_split(&[sent(A, 1), send(B, 2)]));
}

#[test]
fn a_folio_stays_whole_if_the_last_target_overrides_all_others() {
    assert!(!is_split(&[send(A, 1), send(B, 1)]));
    assert!(!is_split(&[send(A, 1), send(A, 2), send(B, 2)]));
    assert!(!is_split(&[sent(A, 1), sent(B, 1), send(B, 2), send(A, 2)]));
}

#[test]
fn a_page_is_the_same_in_each_mapping_and_differs_in_each_folio() {
    let elsewhere = |entry| Entry {
        mapping: 1,
        ..entry
    };
    assert!(!is_split(&[send(A, 1), elsewhere(send(A, 2))]));
    assert!(is_split(&[send(B, 1), elsewhere(send(A, 2))]));

    let other = |entry| Entry { folio: 1, ..entry };
    assert!(!is_split(&[send(A, 1), other(send(B, 2))]));
    let both = [send(A, 1), send(B, 2), other(send(A, 1)), other(send(A, 2))];
    assert_eq!(survey(&both, 8, |_| Splitting::Done).0, [0].into());
}

#[test]
fn the_last_target_wins_a_folio_that_cannot_be_split() {
    let verdicts = if_unsplittable(&[send(A, 1), send(B, 2)]);
    assert_eq!(verdicts, [Failed(EXDEV), Open]);
}

#[test]
fn a_standing_status_of_the_round_before_wins_over_the_last_target() {
    let verdicts = if_unsplittable(&[sent(A, 1), send(B, 2), send(B, 1), send(C, 2)]);
    assert_eq!(verdicts, [Open, Failed(EXDEV), Open, Failed(EXDEV)]);
}

#[test]
fn an_entry_waits_until_its_folio_has_left_for_the_last_time() {
    let verdicts = if_unsplittable(&[send(A, 1), send(B, 2), send(B, 1)]);
    assert_eq!(verdicts, [Postponed, Open, Open]);
}

#[test]
fn a_stuck_folio_fails_only_its_entries_of_this_round() {
    let other = Entry {
        folio: 1,
        ..send(A, 2)
    };
    let entries = [sent(A, 1), other, send(B, 2), send(C, 1)];
    let (_, verdicts) = survey(&entries, 8, |_| Splitting::Stuck(EBUSY));
    assert_eq!(verdicts, [Open, Open, Failed(EBUSY), Failed(EBUSY)]);
}

#[test]
fn each_short_request_for_one_folio_agrees_with_the_model() {
    for reported in [&[][..], &[sent(A, 0)], &[sent(A, 0), sent(B, 0)]] {
        for len in 1..=4 {
            // Each digit of `number`, in base 9, is one of three pages and one of three targets.
            for number in 0..9usize.pow(len) {
                let digits = (0..len).map(|place| number / 9usize.pow(place) % 9);
                let new = digits.map(|digit| send([A, B, C][digit / 3], digit as i32 % 3));
                let entries: Vec<_> = reported.iter().copied().chain(new).collect();
                check(&entries, 8, |_| Splitting::Impossible);
            }
        }
    }
}

#[test]
fn random_requests_for_several_folios_and_mappings_agree_with_the_model() {
    let mut seen = Vec::new();
    for_seeds(5000, |rng| {
        let (folios, pages, targets) = (rng.usize(1..=3), rng.usize(1..=4), rng.i32(2..=4));
        let homes = [(); 3].map(|()| rng.i32(0..targets));
        let (reported, len) = (rng.usize(..5), rng.usize(1..16));
        let mut entries = vec![send(A, 0); reported + len];
        let mut last = entries[0];
        for (at, entry) in entries.iter_mut().enumerate() {
            // Otherwise the run goes on.
            if rng.bool() {
                (last.folio, last.mapping) = (rng.usize(..folios), rng.usize(..3));
                last.target = rng.i32(0..targets);
            }
            (last.page, last.reported) = ([A, B, C, 256][rng.usize(..pages)], at < reported);
            if last.reported {
                last.target = homes[last.folio];
            }
            *entry = last;
        }
        let fates = [(); 3].map(|()| match rng.u8(..4) {
            0 => Splitting::Done,
            1 => Splitting::Stuck(EBUSY),
            _ => Splitting::Impossible,
        });
        seen.extend(check(&entries, rng.usize(1..5), |folio| fates[folio]));
    });
    for verdict in [Open, Postponed, Failed(EXDEV), Failed(EBUSY)] {
        assert!(seen.contains(&verdict), "no case leads to {verdict:?}");
    }
}
