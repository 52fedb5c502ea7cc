// SPDX-License-Identifier: MIT OR Apache-2.0
//! Calls with `EXCHANGE` that send folios in several directions, and the checks after them.

use std::ops::Range;

use libc::ENOMEM;
use support::call::{locations, move_pages2, EXCHANGE, SHARED, SYNC, SYNC_NO_COPY};
use support::pattern::Contents;

use super::build::may_discard;
use super::check::{assert_all, assert_true_report, expect_moved};
use super::frame::{self, Flag};
use super::region::{Kind, Region};
use super::tiers::Tiers;
use super::{Random, FAR, NEAR};

/// Folios of one size that lie on one node, and are to go to another.
pub struct Lot {
    pub region: Region,
    /// Base pages in a folio.
    pub size: usize,
    /// Which pages of each folio are mapped.
    pub mapped: Range<usize>,
    pub from: i32,
    pub to: i32,
    /// Whether even mode 3 must keep the contents.
    pub precious: bool,
}

impl Lot {
    #[track_caller]
    pub fn of(kind: Kind, folios: usize, from: i32, to: i32) -> Self {
        Self {
            precious: matches!(kind, Kind::Tmpfs | Kind::HugeTmpfs | Kind::SharedHugetlb),
            ..Self::new(Region::of(kind, folios), kind.pages(), from, to)
        }
    }

    /// Puts a filled `region` on `from`.
    #[track_caller]
    pub fn new(region: Region, size: usize, from: i32, to: i32) -> Self {
        expect_moved(&region.pages(), from, SYNC | SHARED);
        Self {
            region,
            size,
            mapped: 0..size,
            from,
            to,
            precious: false,
        }
    }

    /// Drops all pages of each folio but those in `mapped`.
    pub fn keep_only(&mut self, mapped: Range<usize>) {
        for first in (0..self.region.count()).step_by(self.size) {
            for hole in [
                first..first + mapped.start,
                first + mapped.end..first + self.size,
            ] {
                self.region.advise(hole, libc::MADV_DONTNEED);
            }
        }
        self.mapped = mapped;
    }

    /// The indices of the pages that are mapped.
    fn indices(&self) -> impl Iterator<Item = usize> + '_ {
        (0..self.region.count()).filter(|index| self.mapped.contains(&(index % self.size)))
    }

    pub fn pages(&self) -> Vec<usize> {
        Vec::from_iter(self.indices().map(|index| self.region.page(index)))
    }

    /// The first mapped page of each folio.
    pub fn firsts(&self) -> Vec<usize> {
        Vec::from_iter(self.pages().into_iter().step_by(self.mapped.len()))
    }

    /// Counts the folios on `to`. The others must be on `from`, and all must be whole.
    #[track_caller]
    fn arrived(&self, what: &str) -> usize {
        let (found, span) = (locations(&self.pages()), self.mapped.len());
        for (index, folio) in found.chunks(span).enumerate() {
            let (from, to) = (self.from, self.to);
            assert!(
                [from, to].contains(&folio[0]),
                "{what}: folio {index}, sent from {from} to {to}, is on {}",
                folio[0]
            );
            assert_all(&format!("{what}: folio {index}"), folio, folio[0]);
        }
        if span > 1 {
            let lasts = Vec::from_iter(self.pages().into_iter().skip(span - 1).step_by(span));
            let tails = frame::test(&lasts, Flag::Tail);
            assert_all(&format!("{what}: folios are whole"), &tails, true);
        }
        found.iter().filter(|&&node| node == self.to).count() / span
    }

    /// Checks that each page holds its own bytes, or zeroes where `mode` may leave them. Those
    /// pages are filled again, and counted.
    #[track_caller]
    pub fn zeroed(&self, what: &str, mode: i32) -> usize {
        let may_be_zero = may_discard(mode & SYNC_NO_COPY) && !self.precious;
        let mut zeroed = 0;
        for index in self.indices() {
            match self.region.inspect(index) {
                Contents::Pattern => {}
                Contents::Zeroes if may_be_zero => {
                    self.region.fill_page(index);
                    zeroed += 1;
                }
                found => panic!("{what}: page {index} from node {}: {found:?}", self.from),
            }
        }
        zeroed
    }
}

/// How the entries of a call are arranged.
#[derive(Clone, Copy, Debug)]
pub enum Order {
    /// The pages that go to [`FAR`] come first.
    DemotionsFirst,
    /// They come last.
    PromotionsFirst,
    /// One page of each lot in turn.
    Interleaved,
    Shuffled,
    /// Shuffled, with one address for each folio.
    OneForEachFolio,
}

impl Order {
    pub const ALL: [Self; 5] = [
        Self::DemotionsFirst,
        Self::PromotionsFirst,
        Self::Interleaved,
        Self::Shuffled,
        Self::OneForEachFolio,
    ];
}

pub struct Trade {
    pub lots: Vec<Lot>,
    /// How many pages the last call left zeroed.
    pub zeroed: usize,
    random: Random,
}

impl Trade {
    pub fn new(lots: impl IntoIterator<Item = Lot>) -> Self {
        Self {
            lots: Vec::from_iter(lots),
            zeroed: 0,
            random: Random(1),
        }
    }

    /// So many folios that go from [`NEAR`] to [`FAR`], and so many that go the other way.
    #[track_caller]
    pub fn of(kind: Kind, [down, up]: [usize; 2]) -> Self {
        Self::new([Lot::of(kind, down, NEAR, FAR), Lot::of(kind, up, FAR, NEAR)])
    }

    /// So many folios of each kind that go each way between [`NEAR`] and [`FAR`].
    #[track_caller]
    pub fn mixed(kinds: &[(Kind, usize)]) -> Self {
        Self::new(
            kinds
                .iter()
                .flat_map(|&(kind, folios)| Self::of(kind, [folios; 2]).lots),
        )
    }

    /// The arrays `pages` and `nodes`.
    pub fn entries(&mut self, order: Order) -> (Vec<usize>, Vec<i32>) {
        let mut entries = Vec::new();
        for lot in &self.lots {
            let pages = match order {
                Order::OneForEachFolio => lot.firsts(),
                _ => lot.pages(),
            };
            entries.extend(
                pages
                    .into_iter()
                    .enumerate()
                    .map(|(at, page)| (at, page, lot.to)),
            );
        }
        match order {
            Order::DemotionsFirst => entries.sort_by_key(|&(_, _, to)| to != FAR),
            Order::PromotionsFirst => entries.sort_by_key(|&(_, _, to)| to == FAR),
            Order::Interleaved => entries.sort_by_key(|&(at, _, _)| at),
            Order::Shuffled | Order::OneForEachFolio => self.random.shuffle(&mut entries),
        }
        entries.into_iter().map(|(_, page, to)| (page, to)).unzip()
    }

    /// Checks every page's place and bytes, and returns how many folios of each lot have arrived.
    #[track_caller]
    pub fn audit(&mut self, what: &str, mode: i32) -> Vec<usize> {
        let arrived = Vec::from_iter(self.lots.iter().map(|lot| lot.arrived(what)));
        self.zeroed = self.lots.iter().map(|lot| lot.zeroed(what, mode)).sum();
        arrived
    }

    /// Makes a call whose report must be true, and whose entries may fail for these `reasons`.
    /// Returns the statuses, and the result of the audit.
    #[track_caller]
    pub fn send(
        &mut self,
        tiers: &Tiers,
        what: &str,
        (pages, nodes): &(Vec<usize>, Vec<i32>),
        (mode, batch): (i32, i32),
        reasons: &[i32],
    ) -> (Vec<i32>, Vec<usize>) {
        let sizes = Vec::from_iter(self.lots.iter().map(|lot| lot.size));
        let what = format!("{what}, folios of {sizes:?}, mode {mode:#x}, batch {batch}");
        let before = locations(pages);
        let outcome = tiers.calmly(&what, || move_pages2(pages, nodes, mode | EXCHANGE, batch));
        assert_true_report(&what, pages, nodes, &before, &outcome, reasons);
        (outcome.status, self.audit(&what, mode))
    }

    /// Makes a call in which pages may find no room, and returns the result of the audit.
    #[track_caller]
    pub fn attempt(&mut self, tiers: &Tiers, order: Order, mode: i32, batch: i32) -> Vec<usize> {
        let (what, entries) = (format!("{order:?}"), self.entries(order));
        self.send(tiers, &what, &entries, (mode, batch), &[ENOMEM])
            .1
    }

    /// Makes a call in which every page must arrive. The next call sends them back.
    #[track_caller]
    pub fn expect_all(&mut self, tiers: &Tiers, order: Order, mode: i32, batch: i32) {
        let (what, entries) = (format!("{order:?}"), self.entries(order));
        self.send(tiers, &what, &entries, (mode, batch), &[]);
        self.turn();
    }

    /// Lets every folio go the other way from now on.
    pub fn turn(&mut self) {
        for lot in &mut self.lots {
            (lot.from, lot.to) = (lot.to, lot.from);
        }
    }

    /// Puts every folio back on `from` with an ordinary call, which needs room.
    #[track_caller]
    pub fn reset(&self) {
        for lot in &self.lots {
            expect_moved(&lot.firsts(), lot.from, SYNC | SHARED);
        }
    }

    /// Trades to and fro in every mode, with and without `LIVE`, and in every order.
    #[track_caller]
    pub fn tour(&mut self, tiers: &Tiers, flags: i32, mut after_each: impl FnMut(&Self)) {
        for (mode, order) in settings() {
            self.expect_all(tiers, order, mode | flags, 0);
            after_each(self);
        }
    }
}

/// Every mode, without and with `LIVE`, and an order for it.
pub fn settings() -> impl Iterator<Item = (i32, Order)> {
    let modes = support::call::ALL_MODES;
    let live = modes.map(|mode| mode | support::call::LIVE);
    modes
        .into_iter()
        .chain(live)
        .zip(Order::ALL.into_iter().cycle())
}
