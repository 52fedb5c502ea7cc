//! The inputs. A plan is made once and given to both calls.

use crate::rig::Rig;
use clap::{value_parser, Args, ValueEnum};
use fastrand::Rng;
use move_pages2::Flags;
use move_pages2_numa::{Call, PageKind, HUGE_PAGE_SIZE, PAGE_SIZE};
use serde::{Deserialize, Serialize};
use std::{fmt, mem};

pub const PAGES_PER_HUGE: usize = HUGE_PAGE_SIZE / PAGE_SIZE;
pub const DEFAULT_PAGES: usize = 8192;
/// The two ways of a trade take turns of this many entries. A round holds whole pairs of turns.
const TURN: usize = 2048;

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum, Serialize, Deserialize)]
#[value(rename_all = "snake_case")]
#[serde(rename_all = "snake_case")]
pub enum Shape {
    /// Consecutive pages, one call
    Bulk,
    /// The same in random order
    Shuffled,
    /// 512 pages a call
    Call512,
    /// 64 pages a call
    Call64,
    /// 8 pages a call
    Call8,
    /// One page a call
    Call1,
    /// Each page to one of two nodes at random
    TwoTargets,
    /// A random half already on the target
    HalfPlaced,
    /// 64 entries a call: root-to-leaf paths of 4, with the inner nodes repeating
    BtreePaths,
    /// Every 4 KiB address of transparent huge pages
    Thp,
    /// One address of each hugetlb page; needs a pool on the starting node (vm.nr_hugepages)
    Hugetlb,
    /// Consecutive pages of shared memory, one call
    Shared,
    /// Shared memory, 64 pages a call
    Shared64,
    /// Shared memory that four processes map; move_pages needs CAP_SYS_NICE for it
    SharedBy4,
    /// Every 4 KiB address of transparent 64 KiB pages, which the kernel must allow
    Thp64k,
    /// Untouched memory, with POPULATE; before move_pages it is touched
    Untouched,
    /// Every 16th page of a memfd that has a VMA for each page
    Vmas,
    /// The same, mapped by four processes; move_pages needs CAP_SYS_NICE for it
    VmasBy4,
    /// The addresses of thp in random order
    ThpShuffled,
    /// The same, already on the target
    ThpPlaced,
    /// Transparent huge pages whose last 4 KiB are unmapped
    ThpPartial,
    /// Every 4 KiB address of transparent 16 KiB pages, in random order; the kernel must allow them
    Thp16kShuffled,
    /// Mapped pages in the swap cache; needs swap on a disk
    SwapCache,
    /// Clean pages of a file on a disk; needs --dir
    CleanFile,
    /// Pages that pipes hold, so that none can move
    Piped,
    /// As bulk, to a full node. Each full shape takes ALL of the target's free memory and clean
    /// cache while it runs, and needs swap to be off
    Full,
    /// As thp64k, to a full node
    FullThp64k,
    /// As thp, to a full node
    FullThp,
    /// Every 4 KiB address of hugetlb pages, taken in turns, to a full node with an empty pool
    FullHugetlb,
    /// As untouched, to a full node
    FullUntouched,
    /// As bulk, but half of the pages go each way. In each trade shape move_pages gets a call's
    /// entries sorted by target, and move_pages2 gets as many for each target in every round
    Trade,
    /// The same, with the target changing at each entry
    TradePairs,
    /// 32 pages each way in a call
    Trade64,
    /// As shared, half each way
    TradeShared,
    /// As thp, half each way
    TradeThp,
    /// The same, with one address of each huge page
    TradeThpHeads,
    /// As thp64k, half each way
    TradeThp64k,
    /// As hugetlb, half each way
    TradeHugetlb,
}

impl Shape {
    /// What is measured unless shapes are named. The others are hard cases, and some of them
    /// disturb the machine.
    pub fn usual() -> &'static [Self] {
        &Self::value_variants()[..=Self::Untouched as usize]
    }

    /// Those in which half of the pages go each way.
    pub fn trades() -> &'static [Self] {
        &Self::value_variants()[Self::Trade as usize..]
    }

    fn has_full_target(self) -> bool {
        use Shape::*;
        matches!(
            self,
            Full | FullThp64k | FullThp | FullHugetlb | FullUntouched
        )
    }

    /// Nothing can move, so a rate counts entries instead of pages.
    fn counts_entries(self) -> bool {
        self.has_full_target() || matches!(self, Self::ThpPlaced | Self::Piped)
    }

    /// The name in a table of rates.
    pub fn label(self) -> String {
        let unit = if self.counts_entries() {
            " (entries)"
        } else {
            ""
        };
        format!("{self}{unit}")
    }
}

impl fmt::Display for Shape {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.to_possible_value().ok_or(fmt::Error)?.get_name())
    }
}

/// Parses a size in 4 KiB pages that is also a whole number of huge pages.
pub fn parse_pages(text: &str) -> Result<usize, String> {
    const MOST: usize = 1 << 28;
    let fits = |pages: &usize| (1..=MOST).contains(pages) && pages % PAGES_PER_HUGE == 0;
    text.parse().ok().filter(fits).ok_or(format!(
        "not a multiple of {PAGES_PER_HUGE} from {PAGES_PER_HUGE} to {MOST}"
    ))
}

pub fn positive() -> clap::builder::RangedI64ValueParser<u32> {
    value_parser!(u32).range(1..)
}

#[derive(Clone, Copy, Debug, PartialEq, Args, Serialize, Deserialize)]
pub struct Input {
    /// The size of a run, in 4 KiB pages
    #[arg(long, default_value_t = DEFAULT_PAGES, value_parser = parse_pages)]
    pub pages: usize,
    /// Decides the random shapes
    #[arg(long, default_value_t = 1)]
    pub seed: u64,
}

/// What is special about the pages when a run starts.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum State {
    Plain,
    /// They are absent, and a touch would place them on their starting node.
    Untouched,
    /// Each huge page has a hole.
    PartlyUnmapped,
    /// They belong to a memfd.
    VmaForEachPage,
    SwapCache,
    CleanFile,
    Piped,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Plan {
    pub kind: PageKind,
    pub state: State,
    /// The node on which each 4 KiB page starts.
    pub from: Vec<u32>,
    /// The node on which it should end.
    pub to: Vec<u32>,
    /// The page that each entry names.
    pub entries: Vec<usize>,
    pub entries_per_call: usize,
    /// How many other processes map the pages.
    pub sharers: usize,
    pub full_target: bool,
    /// No page is expected to move.
    pub counts_entries: bool,
    /// Half of the pages go each way.
    pub two_way: bool,
}

/// The 4 KiB pages that an entry stands for.
fn pages_per_entry(kind: PageKind) -> usize {
    match kind {
        PageKind::Hugetlb => PAGES_PER_HUGE,
        _ => 1,
    }
}

fn ends_huge_page(page: usize) -> bool {
    (page + 1) % PAGES_PER_HUGE == 0
}

impl Plan {
    /// One call that names all pages in order.
    pub fn range(pages: usize, kind: PageKind, source: u32, target: u32) -> Self {
        Self {
            kind,
            from: vec![source; pages],
            to: vec![target; pages],
            entries: (0..pages).step_by(pages_per_entry(kind)).collect(),
            entries_per_call: pages,
            sharers: 0,
            state: State::Plain,
            full_target: false,
            counts_entries: false,
            two_way: false,
        }
    }

    pub fn new(shape: Shape, input: Input, rig: &Rig) -> Self {
        Self::between(shape, input, [rig.source, rig.target, rig.second_target])
    }

    fn between(shape: Shape, input: Input, [source, target, second_target]: [u32; 3]) -> Self {
        let mut rng = Rng::with_seed(input.seed);
        let mut plan = Self::range(input.pages, PageKind::Small, source, target);
        match shape {
            Shape::Bulk | Shape::Full => {}
            Shape::Shuffled => rng.shuffle(&mut plan.entries),
            Shape::Call512 => plan.entries_per_call = 512,
            Shape::Call64 => plan.entries_per_call = 64,
            Shape::Call8 => plan.entries_per_call = 8,
            Shape::Call1 => plan.entries_per_call = 1,
            Shape::TwoTargets => {
                for page in (0..input.pages).filter(|_| rng.bool()) {
                    plan.to[page] = second_target;
                    // With two nodes the pages cross over, so that all of them still move.
                    if second_target == source {
                        plan.from[page] = target;
                    }
                }
            }
            Shape::HalfPlaced => {
                plan.from[..input.pages / 2].fill(target);
                rng.shuffle(&mut plan.from);
            }
            Shape::BtreePaths => {
                plan.entries = btree_paths(input.pages, &mut rng);
                plan.entries_per_call = 64;
            }
            Shape::Thp | Shape::FullThp => plan.kind = PageKind::Thp,
            Shape::Hugetlb => plan = Self::range(input.pages, PageKind::Hugetlb, source, target),
            Shape::Shared => plan.kind = PageKind::Shared,
            Shape::Shared64 => {
                plan.kind = PageKind::Shared;
                plan.entries_per_call = 64;
            }
            Shape::SharedBy4 => (plan.kind, plan.sharers) = (PageKind::Shared, 3),
            Shape::Thp64k | Shape::FullThp64k => plan.kind = PageKind::Thp64k,
            Shape::Untouched | Shape::FullUntouched => plan.state = State::Untouched,
            Shape::Vmas | Shape::VmasBy4 => {
                (plan.kind, plan.state) = (PageKind::Shared, State::VmaForEachPage);
                plan.sharers = if shape == Shape::VmasBy4 { 3 } else { 0 };
                plan.name_only(|page| page % 16 == 0);
            }
            Shape::ThpShuffled => plan.shuffle(PageKind::Thp, &mut rng),
            Shape::ThpPlaced => {
                plan.from.fill(target);
                plan.shuffle(PageKind::Thp, &mut rng);
            }
            Shape::ThpPartial => {
                (plan.kind, plan.state) = (PageKind::Thp, State::PartlyUnmapped);
                plan.name_only(|page| !ends_huge_page(page));
            }
            Shape::Thp16kShuffled => plan.shuffle(PageKind::Thp16k, &mut rng),
            Shape::SwapCache => plan.state = State::SwapCache,
            Shape::CleanFile => plan.state = State::CleanFile,
            Shape::Piped => plan.state = State::Piped,
            Shape::FullHugetlb => {
                plan.kind = PageKind::Hugetlb;
                plan.entries.sort_by_key(|page| page % PAGES_PER_HUGE);
            }
            Shape::Trade => plan.trade(PageKind::Small, 1, TURN),
            Shape::TradePairs => plan.trade(PageKind::Small, 1, 1),
            Shape::Trade64 => {
                plan.trade(PageKind::Small, 1, 32);
                plan.entries_per_call = 64;
            }
            Shape::TradeShared => plan.trade(PageKind::Shared, 1, TURN),
            Shape::TradeThp => plan.trade(PageKind::Thp, 1, TURN),
            Shape::TradeThpHeads => plan.trade(PageKind::Thp, PAGES_PER_HUGE, TURN),
            Shape::TradeThp64k => plan.trade(PageKind::Thp64k, 1, TURN),
            Shape::TradeHugetlb => plan.trade(PageKind::Hugetlb, PAGES_PER_HUGE, TURN),
        }
        plan.full_target = shape.has_full_target();
        plan.counts_entries = shape.counts_entries();
        plan
    }

    /// Turns the second half of the pages round. Every `step`th page is named, and the halves take
    /// turns of `run` entries.
    fn trade(&mut self, kind: PageKind, step: usize, run: usize) {
        let half = self.to.len() / 2;
        self.from[half..].swap_with_slice(&mut self.to[half..]);
        let named: Vec<_> = (0..half).step_by(step).collect();
        let both_ways =
            |run: &[usize]| [run, &Vec::from_iter(run.iter().map(|page| half + page))].concat();
        self.entries = named.chunks(run).flat_map(both_ways).collect();
        (self.kind, self.two_way) = (kind, true);
    }

    /// The entries as `call` gets them. `move_pages` flushes at each change of target, so it gets
    /// the two ways of a trade one after the other.
    pub fn entries_for(&self, call: Call) -> Vec<usize> {
        let mut entries = self.entries.clone();
        if self.two_way && call == Call::MovePages {
            (entries.chunks_mut(self.entries_per_call)).for_each(<[_]>::sort_unstable);
        }
        entries
    }

    fn shuffle(&mut self, kind: PageKind, rng: &mut Rng) {
        self.kind = kind;
        rng.shuffle(&mut self.entries);
    }

    /// The other pages should stay where they are.
    fn name_only(&mut self, named: impl Fn(usize) -> bool) {
        self.entries.retain(|&page| named(page));
        for page in (0..self.to.len()).filter(|&page| !named(page)) {
            self.to[page] = self.from[page];
        }
    }

    /// Whether `page` is unmapped, and stays so.
    pub fn is_hole(&self, page: usize) -> bool {
        self.state == State::PartlyUnmapped && ends_huge_page(page)
    }

    pub fn flags(&self) -> Flags {
        let flag = |flag, wanted| if wanted { flag } else { Flags::NONE };
        flag(Flags::SHARED, self.sharers > 0)
            | flag(Flags::POPULATE, self.state == State::Untouched)
    }

    /// The pages that have to move, in the order in which the entries first name them.
    pub fn movers(&self) -> Vec<usize> {
        let mut seen = vec![false; self.to.len()];
        let span = match self.two_way {
            true => self.to.len() / self.entries.len(),
            false => pages_per_entry(self.kind),
        };
        let firsts = self.entries.iter().map(|&page| page - page % span);
        let named = firsts.flat_map(|page| page..page + span);
        named
            .filter(|&page| {
                self.from[page] != self.to[page] && !mem::replace(&mut seen[page], true)
            })
            .collect()
    }
}

/// The path to each leaf of a tree of four levels, leaves in random order.
/// The tree lies in the pages level by level, the root first.
fn btree_paths(pages: usize, rng: &mut Rng) -> Vec<usize> {
    let fanout = (pages as f64).cbrt() as usize;
    let first_parent = 1 + fanout;
    let first_leaf = first_parent + fanout * fanout;
    let mut leaves: Vec<_> = (0..pages - first_leaf).collect();
    rng.shuffle(&mut leaves);
    let path = |&leaf: &usize| {
        let parent = leaf * fanout * fanout / leaves.len();
        [
            0,
            1 + parent / fanout,
            first_parent + parent,
            first_leaf + leaf,
        ]
    };
    leaves.iter().flat_map(path).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    const INPUT: Input = Input {
        pages: DEFAULT_PAGES,
        seed: 1,
    };

    #[test]
    fn every_named_page_that_is_elsewhere_moves() {
        for nodes in [[0, 1, 2], [0, 1, 0]] {
            for &shape in Shape::value_variants() {
                let expected = match shape {
                    Shape::HalfPlaced => 4096,
                    Shape::Vmas | Shape::VmasBy4 => 512,
                    Shape::ThpPlaced => 0,
                    Shape::ThpPartial => 8192 - 16,
                    _ => 8192,
                };
                assert_eq!(
                    Plan::between(shape, INPUT, nodes).movers().len(),
                    expected,
                    "{shape}"
                );
            }
        }
    }

    #[test]
    fn the_seed_alone_decides_a_plan() {
        for shape in [
            Shape::Shuffled,
            Shape::TwoTargets,
            Shape::HalfPlaced,
            Shape::BtreePaths,
            Shape::ThpShuffled,
            Shape::ThpPlaced,
            Shape::Thp16kShuffled,
        ] {
            let plan = |seed| Plan::between(shape, Input { seed, ..INPUT }, [0, 1, 2]);
            assert!(plan(1) == plan(1) && plan(1) != plan(2), "{shape}");
        }
    }

    #[test]
    fn no_usual_shape_disturbs_the_machine() {
        for &shape in Shape::usual() {
            let plan = Plan::between(shape, INPUT, [0, 1, 2]);
            let plain = matches!(plan.state, State::Plain | State::Untouched);
            assert!(plain && !plan.full_target, "{shape}");
        }
    }

    #[test]
    fn each_call_gets_a_trade_in_the_order_that_suits_it() {
        for &shape in Shape::trades() {
            let plan = Plan::between(shape, INPUT, [0, 1, 2]);
            let sorted = plan.entries_for(Call::MovePages);
            let size = plan.entries_per_call;
            for (ours, theirs) in plan.entries.chunks(size).zip(sorted.chunks(size)) {
                for round in ours.chunks(2 * TURN) {
                    let down = round.iter().filter(|&&page| plan.to[page] == 1);
                    assert_eq!(2 * down.count(), round.len(), "{shape}");
                }
                let runs = theirs.chunk_by(|&a, &b| plan.to[a] == plan.to[b]);
                assert_eq!(runs.count(), 2, "{shape}");
                let mut ours = ours.to_vec();
                ours.sort_unstable();
                assert_eq!(ours, theirs, "{shape}");
            }
        }
    }

    #[test]
    fn hugetlb_pages_take_turns() {
        let input = Input {
            pages: 1024,
            ..INPUT
        };
        let plan = Plan::between(Shape::FullHugetlb, input, [0, 1, 2]);
        assert_eq!(plan.entries[..4], [0, 512, 1, 513]);
    }

    #[test]
    fn paths_form_a_tree() {
        let mut parents = vec![None; 8192];
        for path in btree_paths(8192, &mut Rng::with_seed(1)).chunks(4) {
            assert_eq!(path[0], 0);
            for link in path.windows(2) {
                assert_eq!(*parents[link[1]].get_or_insert(link[0]), link[0]);
            }
        }
    }
}
