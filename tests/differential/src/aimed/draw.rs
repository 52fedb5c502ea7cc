//! A random request for a scene. It is drawn around one folio, and often placed so that a round
//! ends at a point of interest in it.

use super::layout::{Folio, Layout};
use super::scene::{Page, Scene, ADDRESSES};
use super::{chance, pick, Aim};
use crate::request::{flag, Request, ROUND};
use crate::tiers::opposite;
use fastrand::Rng;
use move_pages2_test_support::{call, PAGE};

/// A page, and the view through which it is named.
type Name = (Page, usize);

pub struct Draw<'a> {
    pub rng: &'a mut Rng,
    pub aim: Aim,
    pub scene: &'a Scene,
    pub layout: &'a Layout,
    pub nodes: &'a [i32],
    pub full: &'a [i32],
}

impl Draw<'_> {
    pub fn request(&mut self) -> Request {
        let focus = self.focus();
        let names = self.names(focus);
        let on_focus = names.iter().position(|&(page, _)| page == focus);
        let pivot = on_focus.unwrap_or(names.len() / 2);
        let palette = self.palette(focus);
        let targets = self.targets(&names, pivot, palette);
        let mut entries = Vec::from_iter(names.into_iter().zip(targets));
        self.repeat(&mut entries, palette);

        let mut request = self.settings();
        self.choose_exchange(&mut request);
        for ((page, view), node) in entries {
            let address = self.scene.address(page, view);
            request.pages.push(address + self.rng.usize(..PAGE));
            request.nodes.push(node);
        }
        if chance(self.rng, matches!(self.aim, Aim::RoundEnds | Aim::Nests), 8) {
            self.pad(&mut request, pivot);
        }
        request
    }

    /// A page of the scene. Each size of folio is as likely to hold it, however rare.
    fn focus(&mut self) -> Page {
        let size = |page| self.layout.folio(page).map(|folio| folio.size);
        let mut sizes = Vec::from_iter(self.scene.pages().map(size));
        sizes.sort_unstable();
        sizes.dedup();
        let wanted = pick(self.rng, &sizes);
        let pages = self.scene.pages().filter(|&page| size(page) == wanted);
        pick(self.rng, &Vec::from_iter(pages))
    }

    fn view_of(&mut self, page: Page) -> usize {
        self.rng
            .usize(..self.scene.objects[page.object].views.len())
    }

    /// The pages around `focus`, in some order.
    fn names(&mut self, focus: Page) -> Vec<Name> {
        let folio = self.layout.folio(focus);
        let is_near = |page: &Page, reach: usize| {
            page.object == focus.object && page.index.abs_diff(focus.index) <= reach
        };
        let around = |reach| Vec::from_iter(self.scene.pages().filter(|page| is_near(page, reach)));
        let is_narrow = chance(self.rng, self.aim == Aim::Aliases, 6);
        let mut pages = match self.rng.u8(..8) {
            _ if is_narrow => {
                let few = around(self.rng.usize(..=2));
                Vec::from_iter((0..self.rng.usize(3..=12)).map(|_| pick(self.rng, &few)))
            }
            0 | 1 => around(4 << self.rng.usize(..6)),
            2 if folio.is_some_and(|folio| folio.size > 1) => {
                folio.into_iter().flat_map(Folio::pages).collect()
            }
            3..=5 if self.aim != Aim::Full => around(usize::MAX),
            _ => self.scene.pages().collect(),
        };
        if !is_narrow && self.rng.u8(..4) == 0 {
            let sparseness = 2 << self.rng.usize(..5);
            pages.retain(|&page| page == focus || self.rng.usize(..sparseness) == 0);
        }
        let is_ascending = chance(self.rng, self.aim == Aim::Nests, 2);
        match self.rng.u8(..5) {
            _ if is_narrow || is_ascending => {}
            0 => pages.reverse(),
            1 | 2 => self.rng.shuffle(&mut pages),
            // The folios take turns.
            _ => pages.sort_by_key(|page| page.index % self.scene.objects[page.object].folio),
        }

        let (changes_view, choice) = (is_narrow || self.rng.u8(..3) == 0, self.rng.usize(..6));
        let name = |page: Page| match changes_view {
            true => (page, self.view_of(page)),
            false => (page, choice % self.scene.objects[page.object].views.len()),
        };
        pages.into_iter().map(name).collect()
    }

    /// Two different targets, often with the node of `focus` or the full ones, and any third.
    fn palette(&mut self, focus: Page) -> [i32; 3] {
        let mut nodes = self.nodes.to_vec();
        self.rng.shuffle(&mut nodes);
        let favourite = self.layout.node(focus).filter(|_| self.rng.u8(..3) == 0);
        nodes.sort_by_key(|&node| Some(node) != favourite);
        nodes.sort_by_key(|node| !self.full.contains(node));
        if self.full.len() != 1 {
            self.rng.shuffle(&mut nodes[..2]);
        }
        let third = match self.rng.u8(..4) {
            0 => -1,
            _ => pick(self.rng, &nodes),
        };
        [nodes[0], nodes[1], third]
    }

    fn targets(&mut self, names: &[Name], pivot: usize, palette: [i32; 3]) -> Vec<i32> {
        #[derive(Clone, Copy)]
        enum Rule {
            One,
            ChangeAtPivot,
            ByFolio,
            InTurns,
            Runs,
        }
        use Rule::*;

        if self.full.len() == 2 && self.rng.u8(..3) > 0 {
            let across = |&(page, _): &Name| opposite(self.full, self.layout.node(page)?);
            return Vec::from_iter(names.iter().map(|name| across(name).unwrap_or(palette[0])));
        }
        let rules: &[_] = match self.aim {
            Aim::Nests => &[ChangeAtPivot, ChangeAtPivot, ChangeAtPivot, ByFolio, Runs],
            Aim::Holds | Aim::Full => &[One, One, One, ByFolio, ByFolio, InTurns, Runs],
            Aim::Aliases => &[ChangeAtPivot, InTurns, Runs, Runs],
            _ => &[One, One, ChangeAtPivot, ByFolio, InTurns, InTurns, Runs],
        };
        let rule = pick(self.rng, rules);
        let mean_run = 1 << self.rng.u32(..=names.len().ilog2().saturating_sub(2));
        let mut run = 0;
        let colour = |(at, &(page, _)): (usize, &Name)| match rule {
            One => 0,
            ChangeAtPivot => usize::from(at >= pivot),
            ByFolio => {
                let folio = self.layout.folio(page);
                folio.map_or(0, |folio| folio.first.index / folio.size % 2)
            }
            InTurns => at % 2,
            Runs => {
                if self.rng.usize(..mean_run) == 0 {
                    run = pick(self.rng, &[0, 0, 1, 1, 2]);
                }
                run
            }
        };
        let colours = names.iter().enumerate().map(colour);
        colours.map(|colour| palette[colour]).collect()
    }

    /// Names a few pages again, through any view and for any target. The ends are the likeliest.
    fn repeat(&mut self, entries: &mut Vec<(Name, i32)>, palette: [i32; 3]) {
        let is_wanted = matches!(self.aim, Aim::RoundEnds | Aim::Aliases) && self.rng.u8(..4) > 0;
        if !chance(self.rng, is_wanted, 8) {
            return;
        }
        for _ in 0..pick(self.rng, &[1, 1, 2, 4]) {
            let (len, any) = (entries.len(), self.rng.usize(..entries.len()));
            let ((page, _), _) = entries[pick(self.rng, &[0, 0, len - 1, any])];
            let entry = ((page, self.view_of(page)), pick(self.rng, &palette));
            entries.insert(pick(self.rng, &[len, len, any]), entry);
        }
    }

    /// A request without entries.
    fn settings(&mut self) -> Request {
        let (rng, aim) = (&mut *self.rng, self.aim);
        let has_aliases = self.scene.objects.iter().any(|each| each.views.len() > 1);
        let often_populates = matches!(aim, Aim::Gaps | Aim::Full);
        let populates = rng.u8(..if often_populates { 2 } else { 6 }) == 0;
        // Small batches cost a shootdown for each page, and large ones make a round long.
        let batches = [
            0,
            0,
            rng.i32(8..512),
            rng.i32(512..=2048),
            rng.i32(2049..6000),
        ];
        Request {
            pages: Vec::new(),
            nodes: Vec::new(),
            mode: pick(rng, &call::ALL_MODES),
            flags: flag(chance(rng, has_aliases, 4), call::SHARED)
                | flag(populates, call::POPULATE)
                | flag(rng.u8(..3) == 0, call::LIVE),
            batch: pick(rng, &batches),
        }
    }

    /// Always between two full nodes, and else in a quarter of the calls that don't populate. It
    /// draws from a copy of the generator, since a suite relies on what one seed gives.
    fn choose_exchange(&self, request: &mut Request) {
        let may_have_it = request.flags & call::POPULATE == 0;
        if self.full.len() == 2 || (may_have_it && self.rng.clone().u8(..4) == 0) {
            request.flags = request.flags & !call::POPULATE | call::EXCHANGE;
        }
    }

    /// Surrounds the entries by unmapped addresses, so that a round ends just before `pivot`, just
    /// after the last of them, or near those. A sorted request stays sorted.
    fn pad(&mut self, request: &mut Request, pivot: usize) {
        let len = request.pages.len();
        let landmark = match self.aim {
            Aim::RoundEnds => pick(self.rng, &[pivot, len, len]),
            _ => pick(self.rng, &[pivot, pivot, pivot, pivot, len]),
        };
        let nearby = [
            landmark.saturating_sub(1),
            landmark + 1,
            self.rng.usize(..len),
        ];
        let cut = match self.rng.u8(..4) {
            0 => pick(self.rng, &nearby),
            _ => landmark,
        };
        let round = pick(self.rng, &request.round_lens());
        let rounds = 1 + usize::from(round == ROUND && self.rng.u8(..8) == 0);
        let (before, after) = (rounds * round - cut, pick(self.rng, &[0, 1, 1, 300]));

        let below = (ADDRESSES.start - before * PAGE..ADDRESSES.start).step_by(PAGE);
        let above = (ADDRESSES.end..).step_by(PAGE).take(after);
        request.pages = below.chain(request.pages.drain(..)).chain(above).collect();
        let (first, last) = (request.nodes[0], request.nodes[len - 1]);
        request.nodes = [&vec![first; before][..], &request.nodes, &vec![last; after]].concat();
    }
}
