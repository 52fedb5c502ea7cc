//! One case: both calls on equal spaces, and the differences that the contract allows.

use crate::coverage::Coverage;
use crate::request::Request;
use crate::send::{send, Cost, Sabotage};
use crate::space::{Area, Kind, Space, State, MOST_HUGETLB};
use crate::truth::{Entry, Folio, Folios};
use crate::Family;
use fastrand::Rng;
use libc::{EBUSY, EFAULT, ENOENT, EXDEV};
use move_pages2_test_support::{call, cgroup::Cgroup, disk::Ext4, pattern::Contents, PAGE};
use move_pages2_test_support::{hugetlb::Pool, knob, knob::Knob};
use std::collections::HashSet;

/// The status that an entry is due, going by what `move_pages` does with it alone.
fn reference(page: usize, node: i32) -> i32 {
    let outcome = call::move_pages(&[page], &[node]);
    match outcome.returned {
        Ok(0) => outcome.status[0],
        // It counts a page that wouldn't move, and gives no reason.
        Ok(_) => -EBUSY,
        // It fails as a whole for a bad or forbidden node.
        Err(errno) => -errno,
    }
}

/// What one `move_pages` call for each entry does to a space.
pub struct Reference {
    start: Vec<i32>,
    status: Vec<i32>,
    end: Vec<i32>,
}

impl Reference {
    pub fn of(space: &Space, request: &Request) -> Self {
        let start = space.locations();
        let status = request
            .entries()
            .map(|(&page, &node)| reference(page, node));
        Self {
            start,
            status: status.collect(),
            end: space.locations(),
        }
    }
}

/// Before Linux 6.12, `move_pages` gives `EFAULT` for an anonymous page that was never there.
fn is_absent_on_old_kernel(space: &Space, address: usize, statuses: [i32; 2]) -> bool {
    let absent = |state| matches!(state, State::Untouched | State::Discarded);
    statuses == [-ENOENT, -EFAULT]
        && call::kernel_version() < (6, 12)
        && space
            .find(address)
            .is_some_and(|(area, page)| absent(area.states[page]))
}

/// Filled pages keep their contents, except that mode 3 may zero a private, writable one that was
/// given up. Returns how many are zeroed.
pub fn check_contents(
    space: &Space,
    is_given_up: impl Fn(&Area, usize) -> bool,
) -> Result<usize, String> {
    let mut zeroed = 0;
    for (area, page) in space.pages().filter(|(area, page)| area.filled[*page]) {
        // mlock gives a process its own copy of a page that it shared.
        let private = !matches!(area.kind, Kind::Tmpfs | Kind::SharedFile)
            && (!area.forked || area.states[page] == State::Locked);
        let writable = matches!(area.states[page], State::Written | State::Locked);
        match Space::contents(area, page) {
            Contents::Pattern => {}
            Contents::Zeroes if private && writable && is_given_up(area, page) => zeroed += 1,
            found => {
                let page = space.describe(area.address(page));
                return Err(format!("{page} holds {found:?}"));
            }
        }
    }
    Ok(zeroed)
}

/// One address gives up a whole hugetlb page.
fn given_up_by(request: &Request) -> impl Fn(&Area, usize) -> bool + '_ {
    let named: HashSet<_> = request.pages.iter().map(|address| address / PAGE).collect();
    move |area, page| {
        let is_named = |page| named.contains(&(area.address(page) / PAGE));
        request.mode == call::SYNC_NO_COPY
            && (is_named(page) || (area.kind == Kind::Hugetlb && area.pages().any(is_named)))
    }
}

/// `move_pages` takes a large folio whole to each of its targets in turn, and `move_pages2` doesn't.
/// So a page of it may stay, or end on any of them. [`Folios::check`] is strict with the named ones.
fn is_explained_by_targets(folio: &Folio, request: &Request, found: i32, start: i32) -> bool {
    let may_differ = match folio.area.kind {
        Kind::Hugetlb => !request.fits_one_round(),
        kind => kind.pages_per_folio() > 1,
    };
    let is_target = folio.entries.iter().any(|entry| entry.target == found);
    may_differ && folio.has_several_targets() && (is_target || found == start)
}

/// The entries that may give `EXDEV` where `move_pages` tries to move their folio.
fn outvotable(folios: &Folios) -> HashSet<usize> {
    let entries = folios.all().flat_map(|folio| {
        let entries = folio.entries.iter();
        entries.filter(|entry| folio.may_outvote(entry))
    });
    entries.map(|entry| entry.index).collect()
}

/// Each as `entry: page -> node`.
fn entries_of_folio(area: &Area, page: usize, request: &Request) -> String {
    let folio = area.kind.pages_per_folio();
    let entries = request.entries().enumerate();
    let lines = entries.filter_map(|(entry, (address, node))| {
        let named = address.checked_sub(area.start)? / PAGE;
        (named / folio == page / folio).then(|| format!("{entry}: {named} -> {node}"))
    });
    lines.collect::<Vec<_>>().join(", ")
}

pub struct Compared<'a> {
    pub case: Case<'a>,
    pub coverage: Coverage,
    _pools: Vec<Pool>,
    _large_folios: Knob,
}

impl<'a> Compared<'a> {
    pub fn new(case: Case<'a>) -> Self {
        let pool = |&node| Pool::new(node, MOST_HUGETLB);
        Self {
            coverage: Coverage::default(),
            _pools: case.nodes.iter().map(pool).collect(),
            _large_folios: Knob::set(knob::THP_64K, "madvise"),
            case,
        }
    }
}

impl Family for Compared<'_> {
    fn run(&mut self, seed: u64) -> Result<(), String> {
        self.case.run(seed, &mut self.coverage)
    }

    fn coverage(&self) -> (String, Vec<String>) {
        (
            self.coverage.to_string(),
            self.coverage.gaps(self.case.nodes),
        )
    }
}

pub struct Case<'a> {
    pub nodes: &'a [i32],
    pub disk: &'a Ext4,
    pub cgroup: &'a Cgroup,
    pub sabotage: Option<Sabotage>,
}

impl Case<'_> {
    /// In a quarter of the cases the cpuset forbids one node. Returns those that it allows.
    pub fn confine(&self, rng: &mut Rng) -> Vec<i32> {
        let mut allowed = self.nodes.to_vec();
        if rng.u8(..4) == 0 {
            allowed.remove(rng.usize(..allowed.len()));
        }
        self.cgroup.allow_nodes(&allowed);
        allowed
    }

    fn run(&self, seed: u64, coverage: &mut Coverage) -> Result<(), String> {
        let mut rng = Rng::with_seed(seed);
        let allowed = self.confine(&mut rng);
        let builder = rng.fork();
        let build = || Space::build(&mut builder.clone(), &allowed, self.disk);
        let explain = |request: &Request, error| format!("{error}; {request}, cpuset {allowed:?}");

        let space = build();
        let request = Request::new(&mut rng, &space, self.nodes);
        let due = Reference::of(&space, &request);
        drop(space);
        self.compare(&build(), &request, &allowed, &due, coverage)
            .map_err(|error| explain(&request, error))?;

        let space = build();
        let request = Request::dividing(&mut rng, &space, self.nodes);
        self.divide(&space, &request, &allowed, coverage)
            .map_err(|error| explain(&request, error))
    }

    pub fn compare(
        &self,
        space: &Space,
        request: &Request,
        allowed: &[i32],
        due: &Reference,
        coverage: &mut Coverage,
    ) -> Result<(), String> {
        if space.locations() != due.start {
            return Err("the two spaces were built differently".into());
        }
        let sabotage = self
            .sabotage
            .filter(|kind| matches!(kind, Sabotage::Misplace | Sabotage::NoExchange));
        let (status, cost) = Cost::of(|| send(request, allowed, sabotage));
        let status = status?;
        cost.check_reclaims(request.flags)?;
        let folios = Folios::new(space, request, allowed);

        let outvotable = outvotable(&folios);
        for (entry, (&found, &due)) in status.iter().zip(&due.status).enumerate() {
            let (page, node) = (request.pages[entry], request.nodes[entry]);
            let is_outvoted =
                found == -EXDEV && [node, -EBUSY].contains(&due) && outvotable.contains(&entry);
            if found != due && !is_outvoted && !is_absent_on_old_kernel(space, page, [found, due]) {
                let page = space.describe(page);
                return Err(format!(
                    "statuses differ: entry {entry}, {page} to node {node}, has {found} and not {due}"
                ));
            }
        }
        for (index, ((area, page), found)) in space.pages().zip(space.locations()).enumerate() {
            let (start, due) = (due.start[index], due.end[index]);
            let is_explained = |folio| is_explained_by_targets(folio, request, found, start);
            if found != due && !folios.of(area, page).is_some_and(is_explained) {
                return Err(format!(
                    "locations differ: {} is on {found} and not {due}\nits folio's entries: {}",
                    space.describe(area.address(page)),
                    entries_of_folio(area, page, request)
                ));
            }
            if found != start {
                *coverage.moved.entry(area.kind).or_default() += 1;
            }
        }
        folios.check(&status, cost.copied)?;
        check_contents(space, given_up_by(request))?;
        for status in status {
            *coverage.statuses.entry(status).or_default() += 1;
        }
        Ok(())
    }

    /// This request has no reference: `move_pages` would copy a huge page for each of its entries.
    fn divide(
        &self,
        space: &Space,
        request: &Request,
        allowed: &[i32],
        coverage: &mut Coverage,
    ) -> Result<(), String> {
        let sabotage = self.sabotage.filter(|&kind| kind != Sabotage::Misplace);
        let (status, cost) = Cost::of(|| send(request, allowed, sabotage));
        let status = status?;
        let folios = Folios::new(space, request, allowed);
        folios.check(&status, cost.copied)?;
        check_contents(space, given_up_by(request))?;

        // The compared requests are seldom divided enough to give this status.
        for &status in status.iter().filter(|&&status| status == -EXDEV) {
            *coverage.statuses.entry(status).or_default() += 1;
        }
        let round = |entry: &Entry| entry.index / request.round_len();
        for folio in folios.all().filter(|folio| folio.has_several_targets()) {
            let kind = folio.area.kind;
            let seen = match folio.entries.first().map(round) == folio.entries.last().map(round) {
                true => &mut coverage.divided,
                false => &mut coverage.cut,
            };
            if kind.pages_per_folio() > 1 {
                *seen.entry(kind).or_default() += 1;
            }
        }
        Ok(())
    }
}
