//! Holds a call with ranges against its reference, and against where the pages really are.
//!
//! Each page that a range names has one due count, but where the contract leaves a choice: if an
//! earlier range has moved its large folio, or the page itself under `EXCHANGE` or `POPULATE`, and
//! if that may change what `FROM` or a dry run sees. A range's counts must then lie between those of
//! the choices.

use super::meaning::{place, Entry, Meaning, Part, Places};
use super::reference::{Due, Reference};
use crate::space::{Kind, Space, State};
use move_pages2_test_support::{call, ranged};

/// Whether a page may count in `moved`, in `in_place`, in `failed`, and nowhere.
type Choices = [bool; 4];

/// What it has learnt from the calls so far.
pub struct Judge {
    /// For each page, whether the reference's space is no guide to it.
    adrift: Vec<bool>,
    /// And whether its folio has had several targets in a call.
    divided: Vec<bool>,
}

/// The targets of the ranges after one range, for one of its pages.
#[derive(Clone, Copy, Default)]
struct Later {
    of_page: Places,
    of_folio: Places,
}

/// For each part, one for each of its moves.
fn later_targets(meaning: &Meaning) -> Vec<Vec<Later>> {
    let (mut later, mut parts) = (vec![Later::default(); meaning.pages.len()], Vec::new());
    for part in meaning.parts.iter().rev() {
        parts.push(part.moves().iter().map(|entry| later[entry.page]).collect());
        for entry in part.moves() {
            later[entry.page].of_page |= place(part.range.to);
        }
        for page in meaning.folios(part).into_iter().flatten() {
            later[page].of_folio |= place(part.range.to);
        }
    }
    parts.reverse();
    parts
}

/// Whether nothing was done to the page that could keep it from a target.
fn is_free(meaning: &Meaning, page: usize) -> bool {
    let (call, this) = (meaning.call, &meaning.pages[page]);
    let may_need_io = call.before[page] < 0 || this.state == State::PagedOut;
    let folio = &meaning.pages[this.folio.clone()];
    (!this.area.forked || call.has(call::SHARED))
        && (!may_need_io || call.mode() >= call::SYNC)
        && folio.iter().all(|page| page.state != State::Pinned)
}

/// Says whether the counts were known exactly.
fn check_counts(part: &Part, choices: &[Choices]) -> Result<bool, String> {
    let range = part.range;
    let nowhere = (choices.len() as u64).wrapping_sub(ranged::counted(range));
    let found = [range.moved, range.in_place, range.failed, nowhere];
    let due = [0, 1, 2, 3].map(|count| {
        let may = choices.iter().filter(|choices| choices[count]);
        let is_alone = |choices: &&Choices| choices.iter().filter(|&&may| may).count() == 1;
        may.clone().filter(is_alone).count() as u64..=may.count() as u64
    });
    match due
        .iter()
        .zip(found)
        .all(|(due, found)| due.contains(&found))
    {
        true => Ok(due.iter().all(|due| due.start() == due.end())),
        false => Err(format!(
            "wrong counts: moved, in place and failed are {:?} and not {:?}, of {} pages",
            &found[..3],
            &due[..3],
            choices.len()
        )),
    }
}

fn dry_choices(to: Places, entry: &Entry) -> Choices {
    let seen = entry.seen;
    [seen != to, seen & to != 0, false, entry.is_optional]
}

impl Judge {
    pub fn new(space: &Space) -> Self {
        let none = vec![false; space.pages().count()];
        Self {
            adrift: none.clone(),
            divided: none,
        }
    }

    /// Returns how many ranges with pages had exact counts due.
    pub fn check(&mut self, meaning: &Meaning, due: &Due) -> Result<usize, String> {
        self.note_choices(meaning, due);
        self.check_locations(meaning, due)?;
        let (mut places, mut exact) = (meaning.start(), 0);
        let parts = meaning.parts.iter().zip(&due.statuses);
        for (index, ((part, statuses), later)) in parts.zip(later_targets(meaning)).enumerate() {
            let is_exact = self
                .choices(meaning, part, statuses, &later, &mut places)
                .and_then(|choices| check_counts(part, &choices))
                .and_then(|is_exact| self.check_error(part, statuses).map(|()| is_exact))
                .map_err(|error| format!("{error}, in range {index}: {:?}", part.range))?;
            exact += usize::from(is_exact && !part.entries.is_empty());
        }
        self.check_cut(meaning)?;
        self.note_aftermath(meaning, due);
        Ok(exact)
    }

    /// Finds the pages with which the call and its reference are free to differ.
    fn note_choices(&mut self, meaning: &Meaning, due: &Due) {
        let (call, mut is_named) = (meaning.call, vec![false; meaning.pages.len()]);
        for entry in meaning.parts.iter().flat_map(Part::moves) {
            is_named[entry.page] = true;
            if entry.is_optional {
                self.adrift[meaning.pages[entry.page].folio.clone()].fill(true);
            }
        }
        let splits_alike = due.way == Reference::Array && meaning.fits_one_round();
        let pages = meaning.pages.iter().zip(meaning.targets());
        for (index, (page, targets)) in pages.enumerate() {
            let is_divided = page.folio.len() > 1 && targets.count_ones() > 1;
            let is_placed_alike =
                splits_alike && is_named[index] && page.area.kind != Kind::Hugetlb;
            let is_fresh = page.state != State::PagedOut
                && !matches!(
                    page.area.kind,
                    Kind::Tmpfs | Kind::SharedFile | Kind::PrivateFile
                );
            // What a fault finds in a cache depends on the disk's timing.
            let is_timed = call.has(call::POPULATE)
                && !is_fresh
                && (call.before[index] < 0 || page.state == State::PagedOut);
            self.divided[index] |= is_divided;
            self.adrift[index] |= (is_divided && !is_placed_alike) || is_timed;
        }
    }

    /// Finds the pages to which the reference's space is a guide again, or no longer.
    fn note_aftermath(&mut self, meaning: &Meaning, due: &Due) {
        let pages = meaning.pages.iter().zip(meaning.targets());
        for (index, (page, targets)) in pages.enumerate() {
            let adrift = &mut self.adrift[index];
            match page.area.kind {
                // Linux may mark such a folio for splitting when `move_pages` places it.
                Kind::Thp64K => *adrift |= due.way == Reference::MovePages && targets != 0,
                // Locations don't show whether a folio was split.
                Kind::Thp => {}
                _ => *adrift &= meaning.call.after[index] != due.locations[index],
            }
        }
    }

    fn check_locations(&self, meaning: &Meaning, due: &Due) -> Result<(), String> {
        for (page, (&found, &due)) in meaning.call.after.iter().zip(&due.locations).enumerate() {
            let is_right = match self.adrift[page] {
                false => found == due,
                // A split turns the pieces that mode 3 has zeroed into the zero page.
                true if found == -libc::EFAULT && self.divided[page] => true,
                true => place(found) & meaning.reach[page] != 0,
            };
            if !is_right {
                let (name, start) = (meaning.describe(page), meaning.call.before[page]);
                return Err(format!(
                    "locations differ: {name} went from {start} to {found} and not {due}"
                ));
            }
        }
        Ok(())
    }

    /// Whether the page was on its target after its turn, if that can be known.
    fn is_placed(
        &self,
        meaning: &Meaning,
        entry: &Entry,
        (node, status): (i32, i32),
        later: Later,
    ) -> Result<Option<bool>, String> {
        let (page, others) = (entry.page, !place(node));
        let (found, kind) = (meaning.call.after[page], meaning.pages[page].area.kind);
        let goes_whole = kind == Kind::Hugetlb || !meaning.fits_one_round() || self.adrift[page];
        let is_last = later.of_page & others == 0 && !(goes_whole && later.of_folio & others != 0);
        let real = (is_last && !entry.is_optional).then_some(found == node);
        let due = (!self.adrift[page]).then_some(status == node);
        // A limit can end a round too, and a hugetlb page stays where the round before has put it.
        let is_paced = kind == Kind::Hugetlb && meaning.call.terms.limit > 0;
        let may_be_outvoted = self.divided[page] && (is_paced || !meaning.fits_one_round());
        let fault = match (real, due) {
            (Some(real), Some(due)) if real != due => "statuses differ",
            (Some(false), _) if is_free(meaning, page) && !may_be_outvoted => {
                "failure without a cause"
            }
            _ => return Ok(real.or(due)),
        };
        let name = meaning.describe(page);
        Err(format!(
            "{fault}: {name} is on {found}, and the reference gives {status}"
        ))
    }

    /// Those of each entry. It also carries the `places` of all pages past the range.
    fn choices(
        &self,
        meaning: &Meaning,
        part: &Part,
        statuses: &[i32],
        later: &[Later],
        places: &mut [Places],
    ) -> Result<Vec<Choices>, String> {
        if part.entries.is_empty() {
            return Ok(Vec::new());
        }
        let (node, to) = (part.range.to, place(part.range.to));
        if part.is_dry() {
            return Ok(Vec::from_iter(
                part.entries.iter().map(|entry| dry_choices(to, entry)),
            ));
        }
        let (mut choices, mut settled) = (Vec::new(), Vec::new());
        for ((entry, &status), &later) in part.entries.iter().zip(statuses).zip(later) {
            let from = places[entry.page];
            let is_placed = self.is_placed(meaning, entry, (node, status), later)?;
            let [may_arrive, may_fail] = [false, true].map(|never| is_placed != Some(never));
            choices.push([
                may_arrive && from != to,
                may_arrive && from & to != 0,
                may_fail,
                entry.is_optional,
            ]);
            let may_count_again = meaning.call.has(call::EXCHANGE | call::POPULATE)
                || meaning.pages[entry.page].folio.len() > 1;
            match is_placed {
                Some(true) if !may_count_again => settled.push((entry.page, to)),
                Some(false) => settled.push((entry.page, from)),
                _ => {}
            }
        }
        for page in meaning.folios(part).into_iter().flatten() {
            places[page] |= to;
        }
        for (page, place) in settled {
            places[page] = place;
        }
        Ok(choices)
    }

    fn check_error(&self, part: &Part, statuses: &[i32]) -> Result<(), String> {
        let (error, failed) = (part.range.error, part.range.failed);
        let mut due = part.errors.clone();
        due.extend(statuses.iter().filter(|&&status| status < 0));
        let is_open = part.moves().iter().any(|entry| self.adrift[entry.page]);
        let is_right = match failed {
            0 if part.errors.is_empty() => error == 0,
            _ => is_open || due.contains(&error),
        };
        due.dedup();
        is_right
            .then_some(())
            .ok_or_else(|| format!("wrong error: {error} is not among {due:?}"))
    }

    /// With no signal about, a call ends at its limit and nowhere else.
    fn check_cut(&self, meaning: &Meaning) -> Result<(), String> {
        let (call, limit) = (meaning.call, meaning.call.terms.limit);
        let spent: u64 = call.ranges.iter().map(ranged::spent).sum();
        if call.is_cut() && (limit == 0 || spent < limit) {
            return Err(format!("cut too soon: after {spent} pages"));
        }
        let mut parts = meaning.parts.iter();
        let Some(last) = parts.rfind(|part| ranged::spent(part.range) > 0) else {
            return Ok(());
        };
        let folios = meaning.folios(last);
        let largest = folios.iter().map(|folio| folio.len() as u64).max();
        if limit > 0 && spent >= limit + largest.unwrap_or(1) {
            return Err(format!("past the limit: {spent} pages for {limit}"));
        }
        let is_whole = |page: usize| {
            let folio = &meaning.pages[meaning.pages[page].folio.clone()];
            !self.divided[page] && folio.iter().all(|page| page.state == State::Written)
        };
        let end = last.span.end;
        let is_inside = folios.last().is_some_and(|folio| folio.contains(&end));
        match last.range.done < last.range.len && is_inside && is_whole(end) {
            true => Err(format!("cut inside a folio: at {}", meaning.describe(end))),
            false => Ok(()),
        }
    }
}
