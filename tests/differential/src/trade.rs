//! Requests that send as many folios each way between two nodes. On full nodes, `EXCHANGE` must
//! end as `move_pages` does on nodes that have room.

use crate::compare::{Case, Compared, Reference};
use crate::request::{flag, odd_address, Request, ROUND};
use crate::space::{Area, Kind, Space, State};
use crate::tiers::{opposite, Tiers};
use crate::Family;
use fastrand::Rng;
use move_pages2_test_support::call;
use std::{collections::BTreeMap, io};

/// Those of which a random space often has some on both nodes. The aimed cases trade the others.
const COVERED: [Kind; 2] = [Kind::Small, Kind::Tmpfs];

pub struct Traded<'a> {
    tiers: Tiers,
    compared: Compared<'a>,
}

/// Whether the contract lets the folio that starts at `page` trade, and nothing holds it.
fn may_trade(area: &Area, page: usize) -> bool {
    use State::*;
    let states = &area.states[page..][..area.kind.pages_per_folio()];
    !area.forked
        && match area.kind {
            Kind::Small | Kind::Tmpfs => {
                matches!(states[0], Written | ReadOnly | NoAccess | Locked)
            }
            Kind::Thp | Kind::Hugetlb => states.iter().all(|&state| state == Written),
            // Linux may have marked a 64 KiB folio for splitting when `move_pages` placed it.
            Kind::Thp64K | Kind::SharedFile | Kind::PrivateFile => false,
        }
}

/// Entries that ask no room of a tier: for absent pages, for pages that are in place, and bad ones.
fn idle_entry(rng: &mut Rng, tiers: [i32; 2], (address, node): (usize, i32)) -> (usize, i32) {
    match rng.u8(..16) {
        0 => (odd_address(rng), tiers[0]),
        1 => (address, -1),
        _ if node < 0 => (address, tiers[rng.usize(..2)]),
        _ => (address, node),
    }
}

pub fn balanced(rng: &mut Rng, space: &Space, tiers: [i32; 2]) -> Request {
    let mut entries = vec![(odd_address(rng), tiers[1])];
    // By the pages' size and source, each tier's folios.
    let mut offers: BTreeMap<_, [Vec<_>; 2]> = BTreeMap::new();
    for ((area, page), node) in space.pages().zip(space.locations()) {
        let size = area.kind.pages_per_folio();
        let side = tiers.iter().position(|&tier| tier == node);
        match side.filter(|_| may_trade(area, page - page % size)) {
            Some(side) if page % size == 0 => {
                let sides = offers.entry((size, area.kind == Kind::Hugetlb));
                sides.or_default()[side].push((area, page, node));
            }
            None if size == 1 => entries.push(idle_entry(rng, tiers, (area.address(page), node))),
            _ => {}
        }
    }
    entries.truncate(ROUND / 8);
    for ((size, is_hugetlb), mut sides) in offers.into_iter().rev() {
        let named = if is_hugetlb || rng.bool() { 1 } else { size };
        let fit = (ROUND - entries.len()) / named / 2;
        let pairs = sides[0].len().min(sides[1].len()).min(fit);
        let pairs = pairs.min(1 << rng.usize(..16));
        for side in &mut sides {
            rng.shuffle(side);
            for &(area, first, node) in &side[..pairs] {
                let target = opposite(&tiers, node).expect("a tier");
                entries.extend((first..first + named).map(|page| (area.address(page), target)));
            }
        }
    }
    match rng.u8(..3) {
        0 => rng.shuffle(&mut entries),
        1 => entries.sort_unstable(),
        _ => entries.sort_unstable_by_key(|&(address, node)| (node, address)),
    }
    let (pages, nodes) = entries.into_iter().unzip();
    let bits = rng.u32(..=13);
    Request {
        pages,
        nodes,
        mode: call::ALL_MODES[rng.usize(..4)],
        flags: call::EXCHANGE | flag(rng.bool(), call::LIVE),
        batch: rng.i32(0..=1 << bits),
    }
}

pub fn tiers(case: &Case) -> io::Result<Tiers> {
    // Filling a node must not push the space, or the ballast itself, out to the disks.
    case.cgroup.set("memory.min", "max");
    Tiers::new(case.nodes)
}

impl<'a> Traded<'a> {
    pub fn new(case: Case<'a>) -> io::Result<Self> {
        let compared = Compared::new(case);
        let tiers = tiers(&compared.case)?;
        Ok(Self { tiers, compared })
    }
}

impl Family for Traded<'_> {
    fn run(&mut self, seed: u64) -> Result<(), String> {
        let Compared { case, coverage, .. } = &mut self.compared;
        let (mut rng, tiers) = (Rng::with_seed(seed), self.tiers.nodes);
        let builder = rng.fork();
        let build = || Space::build(&mut builder.clone(), &tiers, case.disk);

        let space = build();
        let request = balanced(&mut rng, &space, tiers);
        let due = Reference::of(&space, &request);
        drop(space);
        let space = build();
        let filled = self.tiers.fill()?;
        case.compare(&space, &request, case.nodes, &due, coverage)
            .and_then(|()| self.tiers.empty(filled))
            .map_err(|error| format!("{error}; {request}"))
    }

    fn coverage(&self) -> (String, Vec<String>) {
        let coverage = &self.compared.coverage;
        let unmoved = COVERED
            .iter()
            .filter(|kind| !coverage.moved.contains_key(kind));
        let gaps = unmoved.map(|kind| format!("{kind:?} moved"));
        (coverage.to_string(), gaps.collect())
    }

    fn tiers(&self) -> Option<&Tiers> {
        Some(&self.tiers)
    }
}
