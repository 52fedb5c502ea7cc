//! What a call's report must satisfy by itself, whatever targets its entries name.

use crate::request::Request;
use crate::space::{Area, Kind, Space, State};
use libc::{EBUSY, EXDEV};
use move_pages2_test_support::{call, PAGE};
use std::collections::HashMap;

/// An entry for a page of the space, with a target that the caller may use.
pub struct Entry {
    pub index: usize,
    pub page: usize,
    pub target: i32,
    /// A later entry sends the same base page elsewhere.
    pub overridden: bool,
}

/// The addresses that one folio covered when its area was filled, and their entries in order.
pub struct Folio<'a> {
    pub area: &'a Area,
    pub entries: Vec<Entry>,
}

impl Folio<'_> {
    pub fn has_several_targets(&self) -> bool {
        let first = self.entries[0].target;
        self.entries.iter().any(|entry| entry.target != first)
    }

    /// Whether the contract lets `entry` give `EXDEV`.
    pub fn may_outvote(&self, entry: &Entry) -> bool {
        let is_rival = |other: &Entry| other.page != entry.page && other.target != entry.target;
        self.area.kind == Kind::Hugetlb && self.entries.iter().any(is_rival)
    }

    /// Twice its size, and once more for each exact repeat that may undo a move.
    fn most_copied(&self) -> usize {
        let repeats = self.entries.iter().filter(|entry| entry.overridden).count();
        (2 + repeats) * self.area.kind.pages_per_folio()
    }

    /// Whether nothing was done to the area that could keep `entry` from its target.
    fn is_free(&self, entry: &Entry) -> bool {
        use State::*;
        let (states, size) = (&self.area.states, self.area.kind.pages_per_folio());
        !self.area.forked
            && matches!(states[entry.page], Written | ReadOnly | NoAccess | Locked)
            && !states[entry.page / size * size..][..size].contains(&Pinned)
    }
}

/// A request's entries, sorted by folio.
pub struct Folios<'a> {
    space: &'a Space,
    request: &'a Request,
    by_address: HashMap<usize, Folio<'a>>,
}

fn folio_address(area: &Area, page: usize) -> usize {
    area.address(page - page % area.kind.pages_per_folio())
}

impl<'a> Folios<'a> {
    pub fn new(space: &'a Space, request: &'a Request, allowed: &[i32]) -> Self {
        let mut by_address = HashMap::new();
        // For each base page, its last target and whether the entries so far have had another.
        let mut later: HashMap<usize, (i32, bool)> = HashMap::new();
        for (index, (&address, &target)) in request.entries().enumerate().rev() {
            let Some((area, page)) = space.find(address).filter(|_| allowed.contains(&target))
            else {
                continue;
            };
            let (last, overridden) = later.entry(address / PAGE).or_insert((target, false));
            *overridden |= *last != target;
            let entries = Vec::new();
            let folio = by_address.entry(folio_address(area, page));
            folio
                .or_insert(Folio { area, entries })
                .entries
                .push(Entry {
                    index,
                    page,
                    target,
                    overridden: *overridden,
                });
        }
        for folio in by_address.values_mut() {
            folio.entries.reverse();
        }
        Self {
            space,
            request,
            by_address,
        }
    }

    pub fn of(&self, area: &Area, page: usize) -> Option<&Folio<'a>> {
        self.by_address.get(&folio_address(area, page))
    }

    pub fn all(&self) -> impl Iterator<Item = &Folio<'a>> {
        self.by_address.values()
    }

    /// Checks the `status` of a call that `copied` this many base pages.
    pub fn check(&self, status: &[i32], copied: usize) -> Result<(), String> {
        if !self.request.fits_one_round() && !self.request.is_consecutive() {
            return Ok(());
        }
        let found = call::locations(&self.request.pages);
        for folio in self.all() {
            for entry in folio.entries.iter().filter(|entry| !entry.overridden) {
                let (status, found) = (status[entry.index], found[entry.index]);
                if let Some(fault) = self.fault(folio, entry, status, found) {
                    return Err(format!(
                        "{fault}: entry {}, {} to node {}, has {status}, and a query gives {found}",
                        entry.index,
                        self.space.describe(self.request.pages[entry.index]),
                        entry.target
                    ));
                }
            }
        }
        let most = self.all().map(Folio::most_copied).sum();
        if copied > most {
            return Err(format!(
                "too many copies: {copied} pages, for {most} at most"
            ));
        }
        Ok(())
    }

    fn fault(&self, folio: &Folio, entry: &Entry, status: i32, found: i32) -> Option<&'static str> {
        let is_untrue = match -status {
            ..=0 => status != entry.target || status != found,
            EBUSY | EXDEV => found == entry.target,
            _ => false,
        };
        let is_last_target = folio.entries.last().map(|last| last.target) == Some(entry.target);
        let must_win = is_last_target && self.request.fits_one_round();
        let is_excused = match -status {
            ..=0 => true,
            EXDEV => folio.may_outvote(entry) && !must_win,
            _ => !folio.is_free(entry),
        };
        match (is_untrue, is_excused) {
            (true, _) => Some("untrue status"),
            (_, false) => Some("failure without a cause"),
            _ => None,
        }
    }
}
