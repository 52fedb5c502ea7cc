//! Cases that aim at what `move_pages` can't vouch for: the ends of rounds, pages with several
//! addresses, folios with holes, references that end in mid-call, and full nodes.
//!
//! A seed decides a scene and a few requests. Each call is held against the rules of the reference,
//! given what the page tables and page flags say before it and after it.

mod draw;
mod holds;
mod layout;
mod record;
mod rules;
mod scene;
mod seen;
mod vacancies;

use crate::send::{send, Cost, Sabotage};
use crate::tiers::Tiers;
use crate::Family;
use draw::Draw;
use fastrand::Rng;
use holds::Holds;
use layout::Layout;
use move_pages2_numa::{Ballast, Mapping, PageKind};
use move_pages2_test_support::knob::{self, Knob};
use move_pages2_test_support::{call, hugetlb::Pool, pattern::Contents, HUGE_PAGE};
use record::Record;
use scene::Scene;
use seen::Seen;
use std::{fs, io, thread, time::Duration};

const THP_SETTINGS: &str = "/sys/kernel/mm/transparent_hugepage";
/// The calls on one scene. Each finds it as the last has left it.
const CALLS: usize = 3;
const SPARES: usize = 24;

/// What a case makes likely. Any of it may turn up in the others too, but for the full node.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Aim {
    RoundEnds,
    Aliases,
    /// Folios within the span of others.
    Nests,
    /// Folios that are mapped in part.
    Gaps,
    Holds,
    Full,
}

const WITH_ROOM: [Aim; 5] = [
    Aim::RoundEnds,
    Aim::Aliases,
    Aim::Nests,
    Aim::Gaps,
    Aim::Holds,
];

/// Nearly always true if it `is_aimed_at`, and else once in so many times.
fn chance(rng: &mut Rng, is_aimed_at: bool, once_in: u8) -> bool {
    match is_aimed_at {
        true => rng.u8(..8) > 0,
        false => rng.u8(..once_in) == 0,
    }
}

fn pick<T: Copy>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())]
}

/// Leaves it to the scenes when a fault takes a large folio, and to the calls when one is split.
fn control_folios() -> io::Result<(Vec<Knob>, Mapping)> {
    let setting = |name| format!("{THP_SETTINGS}/{name}");
    let mut knobs = vec![
        Knob::set(setting("khugepaged/scan_sleep_millisecs"), u32::MAX >> 1),
        Knob::set(knob::THP_SHMEM, "advise"),
    ];
    if fs::exists(setting("shrink_underused"))? {
        knobs.push(Knob::set(setting("shrink_underused"), 0));
    }
    // khugepaged scans once when it learns of a process. Let that be over before the first scene.
    let bait = Mapping::new(HUGE_PAGE, PageKind::Thp)?;
    thread::sleep(Duration::from_millis(100));
    knobs.extend(scene::LARGE.map(|size| Knob::set(scene::size_knob(size), "never")));
    Ok((knobs, bait))
}

pub struct Aimed<'a> {
    nodes: &'a [i32],
    /// The caller's, and one more if there is one.
    cpus: &'a [u32],
    sabotage: Option<Sabotage>,
    /// It fills the last node.
    ballast: Option<Ballast>,
    /// Huge pages of that node, which some cases free.
    spares: Vec<Mapping>,
    /// Instead, the last two nodes hold the scenes and are full during the calls.
    tiers: Option<Tiers>,
    full: &'a [i32],
    seen: Seen,
    _pools: Vec<Pool>,
    _folios: (Vec<Knob>, Mapping),
}

impl<'a> Aimed<'a> {
    pub fn new(
        nodes: &'a [i32],
        cpus: &'a [u32],
        sabotage: Option<Sabotage>,
        full_nodes: usize,
    ) -> io::Result<Self> {
        let (pooled, last) = nodes.split_at(nodes.len() - usize::from(full_nodes == 1));
        let pool = |&node| Pool::new(node, scene::MOST_HUGETLB);
        let spare = |&node| Mapping::on_node(HUGE_PAGE, PageKind::Thp, node as u32);
        let spares = last.iter().cycle().take(SPARES).map(spare);
        let fill = |&node| Ballast::fill(node as u32);
        Ok(Self {
            nodes,
            cpus: &cpus[..cpus.len().min(2)],
            sabotage,
            seen: Seen::new(full_nodes),
            _folios: control_folios()?,
            _pools: pooled.iter().map(pool).collect(),
            spares: spares.collect::<Result<_, _>>()?,
            ballast: last.first().map(fill).transpose()?,
            tiers: (full_nodes == 2).then(|| Tiers::new(nodes)).transpose()?,
            full: &nodes[nodes.len() - full_nodes..],
        })
    }

    /// Returns the rules that the call broke.
    fn call(&mut self, rng: &mut Rng, aim: Aim, scene: &mut Scene) -> Result<(), String> {
        let (nodes, full, before) = (self.nodes, self.full, &Layout::of(scene));
        let layout = before;
        let request = &Draw {
            rng,
            aim,
            scene,
            layout,
            nodes,
            full,
        }
        .request();
        let mut holds = match chance(rng, aim == Aim::Holds, 10) {
            true => Holds::take(rng, scene, before, request, self.cpus),
            false => Holds::default(),
        };
        let new_folios = pick(
            rng,
            &scene
                .objects
                .iter()
                .map(|each| each.folio)
                .collect::<Vec<_>>(),
        );
        let allowed =
            (request.flags & call::POPULATE != 0).then(|| scene::allow_folios(new_folios));
        let (status, cost) = Cost::of(|| holds.during(|| send(request, nodes, self.sabotage)));
        drop(allowed);

        let held = holds.folios.len();
        let explain =
            |error| format!("{error}\n    {request}, {held} folios held; {aim:?}: {scene}");
        let record = Record {
            scene,
            request,
            nodes,
            full,
            holds: &holds,
            before,
            after: &Layout::of(scene),
            status: &status.map_err(explain)?,
            cost,
        };
        let groups = record.groups();
        self.seen.note(&record, &groups);
        let breach = |(name, rule): (&str, rules::Rule)| {
            Some(format!("{name}: {}", rule(&record, &groups)?))
        };
        let breaches = Vec::from_iter(rules::RULES.into_iter().filter_map(breach));
        if !breaches.is_empty() {
            return Err(explain(breaches.join("\n    ")));
        }

        if request.mode == call::SYNC_NO_COPY {
            for object in scene.objects.iter_mut().filter(|each| each.is_private()) {
                for index in object.pages() {
                    object.filled[index] =
                        object.filled[index] && object.contents(index) == Contents::Pattern;
                }
            }
        }
        Ok(())
    }
}

impl Family for Aimed<'_> {
    fn run(&mut self, seed: u64) -> Result<(), String> {
        let rng = &mut Rng::with_seed(seed);
        let in_turn = WITH_ROOM[seed as usize % WITH_ROOM.len()];
        let (aim, homes) = match self.full.len() {
            0 => (in_turn, self.nodes),
            1 => (Aim::Full, &self.nodes[..self.nodes.len() - 1]),
            _ => (pick(rng, &[in_turn, in_turn, Aim::Full]), self.full),
        };
        let mut scene = Scene::build(rng, aim, homes);
        if let Some(ballast) = &self.ballast {
            ballast.top_up().map_err(|error| error.to_string())?;
            // Some calls find a little room, and run out of it.
            let freed = pick(rng, &[0, 0, 0, 0, 1, 2]);
            self.spares
                .truncate(self.spares.len().saturating_sub(freed));
        }
        let filled = self.tiers.as_ref().map(Tiers::fill).transpose()?;
        if filled.is_some() && aim == Aim::Gaps {
            // The reclaim that filling causes has split the folios that had gaps.
            scene.add_gaps(rng);
        }
        // Timing decides how a call ends, so each has a generator of its own.
        (1..=CALLS).try_for_each(|call| {
            let outcome = self.call(&mut rng.fork(), aim, &mut scene);
            outcome.map_err(|error| format!("call {call}: {error}"))
        })?;
        let tiers = self.tiers.as_mut().zip(filled);
        tiers.map_or(Ok(()), |(tiers, filled)| tiers.empty(filled))
    }

    fn coverage(&self) -> (String, Vec<String>) {
        (self.seen.to_string(), self.seen.gaps())
    }

    fn tiers(&self) -> Option<&Tiers> {
        self.tiers.as_ref()
    }
}
