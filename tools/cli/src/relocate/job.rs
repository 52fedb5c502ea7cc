//! One process's part of a move: what is to do, and what has been done.

use super::addresses::Addresses;
use super::idle::Tracker;
use super::reasons::Reason;
use super::routes::Routes;
use crate::failure::Failure;
use crate::service::{Mapping, Nodes, Page, Seen, Service, State};
use move_pages2_numa::HUGE_PAGE_SIZE;
use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;

pub struct Job<'a> {
    pub service: &'a Service,
    pub routes: Routes,
    /// The addresses that the command names in each mapping that has memory.
    pub parts: Vec<(&'a Mapping, Range<u64>)>,
    pub tasks: VecDeque<Task<'a>>,
    pub state: State,
    pub forecast: Forecast,
    pub moved: Nodes,
    pub left: BTreeMap<Reason, u64>,
}

/// The pages of one node at some addresses.
#[derive(Clone)]
pub struct Task<'a> {
    pub mapping: &'a Mapping,
    pub addresses: Range<u64>,
    pub from: u32,
    /// How many of that node's targets have had no room for them.
    pub refusals: usize,
    /// Set for the second try.
    pub alike: Option<Alike>,
}

/// A few pages that are likely to fail for one reason, since a range reports only one.
#[derive(Clone, Copy)]
pub struct Alike {
    pub bytes: u64,
    pub sharing: Option<Reason>,
}

/// What the survey found. A page counts for the first process that has it.
#[derive(Default)]
pub struct Forecast {
    pub in_place: u64,
    /// What `--idle` holds back.
    pub active: u64,
    /// What is to move, by its first target.
    pub to_move: Nodes,
    /// The part of that which needs no hugetlb page.
    pub needs_room: Nodes,
    /// What a dry run expects to stay, and has left out of those.
    pub shared: BTreeMap<Reason, u64>,
}

/// How closely to look at the pages before they move.
pub struct Survey<'a> {
    pub seen: Seen,
    pub idle: Option<&'a Tracker>,
    /// Whether shared pages need telling apart. Otherwise `numa_maps` has all that is needed.
    pub sorts_shared: bool,
    pub expects_shared_to_stay: bool,
}

impl<'a> Job<'a> {
    pub fn new(
        service: &'a Service,
        mappings: &'a [Mapping],
        addresses: &Addresses,
        routes: Routes,
    ) -> Self {
        let resident = mappings.iter().filter(|mapping| !mapping.nodes.is_empty());
        let parts = resident.flat_map(|mapping| {
            let parts = addresses.within(mapping).into_iter();
            parts.map(move |part| (mapping, part))
        });
        Self {
            service,
            routes,
            parts: parts.collect(),
            tasks: VecDeque::new(),
            state: match mappings.is_empty() {
                true => service.ending(),
                false => State::Running,
            },
            forecast: Forecast::default(),
            moved: Nodes::new(),
            left: BTreeMap::new(),
        }
    }

    /// Makes the tasks and the forecast.
    pub fn survey(&mut self, survey: &mut Survey) -> Result<(), Failure> {
        for (mapping, addresses) in self.parts.clone() {
            let is_whole = addresses == mapping.addresses;
            if is_whole && survey.idle.is_none() && !(survey.sorts_shared && mapping.may_share()) {
                for (&node, &bytes) in &mapping.nodes {
                    self.expect(mapping, node, bytes, None);
                }
            } else {
                self.survey_pages(mapping, addresses.clone(), survey)?;
            }
            if survey.idle.is_none() {
                let sources = mapping.nodes.keys();
                let sources = sources.filter(|&&node| !self.routes.targets(node).is_empty());
                let tasks = sources.map(|&from| Task::new(mapping, addresses.clone(), from));
                self.tasks.extend(tasks);
            }
        }
        Ok(())
    }

    fn survey_pages(
        &mut self,
        mapping: &'a Mapping,
        addresses: Range<u64>,
        survey: &mut Survey,
    ) -> Result<(), Failure> {
        let (service, bytes) = (self.service, mapping.page_bytes);
        for pages in service.pages(mapping, addresses) {
            let mut pages = pages?;
            let idle = survey
                .idle
                .map(|idle| idle.idle_among(&pages))
                .transpose()?;
            pages.retain(|&page| survey.seen.insert(mapping, page));
            for (page, node) in service.locate(pages)? {
                if let (Some(idle), [_, ..]) = (&idle, self.routes.targets(node)) {
                    if idle.binary_search(&page.address).is_err() {
                        self.forecast.active += bytes;
                        continue;
                    }
                    let task = Task::new(mapping, page.address..page.address + bytes, node);
                    task.append_to(&mut self.tasks);
                }
                let sharing = Reason::of_sharing(mapping, page);
                let stays = sharing.filter(|_| survey.expects_shared_to_stay);
                self.expect(mapping, node, bytes, stays);
            }
        }
        Ok(())
    }

    fn expect(&mut self, mapping: &Mapping, node: u32, bytes: u64, stays: Option<Reason>) {
        let forecast = &mut self.forecast;
        match (self.routes.targets(node).first(), stays) {
            (Some(_), Some(reason)) => *forecast.shared.entry(reason).or_default() += bytes,
            (Some(&target), None) => {
                *forecast.to_move.entry(target).or_default() += bytes;
                if !mapping.is_hugetlb() {
                    *forecast.needs_room.entry(target).or_default() += bytes;
                }
            }
            (None, _) if self.routes.to.contains(&node) => forecast.in_place += bytes,
            (None, _) => {}
        }
    }
}

impl<'a> Task<'a> {
    fn new(mapping: &'a Mapping, addresses: Range<u64>, from: u32) -> Self {
        Self {
            mapping,
            addresses,
            from,
            refusals: 0,
            alike: None,
        }
    }

    /// Second tries for those of its pages that are still there, unless they have had one.
    pub fn leftovers(
        &self,
        service: &Service,
        tried: &mut Seen,
    ) -> Result<VecDeque<Self>, Failure> {
        let mut tasks = VecDeque::new();
        for pages in service.pages(self.mapping, self.addresses.clone()) {
            for (page, node) in service.locate(pages?)? {
                if node == self.from && tried.insert(self.mapping, page) {
                    self.second_try(page).append_to(&mut tasks);
                }
            }
        }
        Ok(tasks)
    }

    fn second_try(&self, page: Page) -> Self {
        let (bytes, sharing) = (
            self.mapping.page_bytes,
            Reason::of_sharing(self.mapping, page),
        );
        Self {
            addresses: page.address..page.address + bytes,
            alike: Some(Alike { bytes, sharing }),
            ..self.clone()
        }
    }

    /// Lengthens the last task if this one continues it. Second tries end with each page table.
    fn append_to(self, tasks: &mut VecDeque<Self>) {
        let start = self.addresses.start;
        let traits = |task: &Self| {
            let sharing = task.alike.map(|alike| alike.sharing);
            (task.mapping.addresses.start, task.from, sharing)
        };
        let is_cut = self.alike.is_some() && start % HUGE_PAGE_SIZE as u64 == 0;
        match tasks.back_mut() {
            Some(last)
                if last.addresses.end == start && traits(last) == traits(&self) && !is_cut =>
            {
                last.addresses.end = self.addresses.end;
                if let Some(alike) = &mut last.alike {
                    alike.bytes += self.mapping.page_bytes;
                }
            }
            _ => tasks.push_back(self),
        }
    }
}
