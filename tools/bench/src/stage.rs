//! What the runs of a plan need from the machine. Nothing here changes one of its settings.

use crate::rig::Rig;
use crate::shape::{Input, Plan, Shape, State, PAGES_PER_HUGE};
use anyhow::{bail, Context, Result};
use move_pages2_numa::{free_hugetlb_pages, hugetlb_pool, Ballast, FullTiers, PageKind, PAGE_SIZE};
use std::{fs, path::PathBuf};

const DEMOTION: &str = "/sys/kernel/mm/numa/demotion_enabled";
/// Room for the VMAs of the program itself.
const OTHER_VMAS: usize = 512;

/// A plan that is ready to run.
pub struct Stage {
    pub plan: Plan,
    /// Where a file on disk may be made.
    pub directory: Option<PathBuf>,
    /// Fills the target, for as long as the stage lasts.
    pub ballast: Option<Ballast>,
    /// The nodes that are filled anew for each run.
    full_tiers: Option<[u32; 2]>,
}

impl From<Plan> for Stage {
    /// For a plan that needs only memory.
    fn from(plan: Plan) -> Self {
        Self {
            plan,
            directory: None,
            ballast: None,
            full_tiers: None,
        }
    }
}

impl Stage {
    pub fn new(shape: Shape, input: Input, rig: &Rig) -> Result<Self> {
        let plan = Plan::new(shape, input, rig);
        if let Some(lack) = lack(&plan, rig) {
            bail!("cannot measure {shape}: {lack}");
        }
        Ok(Self {
            ballast: plan.full_target.then(|| fill(rig.target)).transpose()?,
            directory: rig.directory.clone(),
            full_tiers: None,
            plan,
        })
    }

    /// As [`Stage::new`], with both nodes full in each run.
    pub fn on_full_tiers(shape: Shape, input: Input, rig: &Rig) -> Result<Self> {
        let mut stage = Self::new(shape, input, rig)?;
        if let Some(lack) = lack_for_trading(&stage.plan, rig) {
            bail!("cannot measure {shape} on full nodes: {lack}");
        }
        stage.full_tiers = Some([rig.source, rig.target]);
        Ok(stage)
    }

    /// Call it when a run's memory is laid out. The next run finds room again.
    pub fn fill_tiers(&self) -> Result<Option<FullTiers>> {
        let Some(nodes) = self.full_tiers else {
            return Ok(None);
        };
        volunteer()?;
        let hugetlb = match self.plan.kind {
            PageKind::Hugetlb => usize::MAX,
            _ => 0,
        };
        Ok(Some(FullTiers::fill(nodes, hugetlb)?.at_rest()?))
    }
}

/// Another process may be bound to a full node. If it runs out of memory, this one should die.
fn volunteer() -> Result<()> {
    fs::write("/proc/self/oom_score_adj", "1000").context("cannot raise oom_score_adj")
}

fn fill(node: u32) -> Result<Ballast> {
    volunteer()?;
    Ok(Ballast::fill(node)?)
}

/// What the administrator must do before `plan` can run.
pub fn lack(plan: &Plan, rig: &Rig) -> Option<String> {
    lack_of_halves(plan)
        .or_else(|| lack_of_pages(plan))
        .or_else(|| lack_for_state(plan, rig))
        .or_else(|| plan.full_target.then(|| lack_for_filling(plan, rig))?)
}

fn lack_of_halves(plan: &Plan) -> Option<String> {
    let pair = 2 * plan.kind.size() / PAGE_SIZE;
    (plan.two_way && plan.from.len() % pair != 0)
        .then(|| format!("--pages must be a multiple of {pair}"))
}

pub fn lack_in_pool(node: u32, needed: usize) -> Option<String> {
    (free_hugetlb_pages(node) < needed).then(|| {
        let pool = hugetlb_pool(node);
        format!("it needs {needed} free pages; raise {pool}/nr_hugepages")
    })
}

fn lack_of_pages(plan: &Plan) -> Option<String> {
    let needed = plan.from.len() / PAGES_PER_HUGE;
    match plan.kind {
        PageKind::Hugetlb => lack_in_pool(plan.from[0], needed)
            .or_else(|| plan.two_way.then(|| lack_in_pool(plan.to[0], needed))?),
        PageKind::Thp64k | PageKind::Thp16k => {
            let setting = plan.kind.setting();
            let allowed = says(&setting, "[always]") || says(&setting, "[madvise]");
            (!allowed).then(|| format!("write madvise to {setting}"))
        }
        _ => None,
    }
}

fn lack_for_state(plan: &Plan, rig: &Rig) -> Option<String> {
    let pages = plan.from.len();
    match plan.state {
        State::VmaForEachPage => {
            let needed = pages + OTHER_VMAS;
            (number("/proc/sys/vm/max_map_count", "")? < needed)
                .then(|| format!("raise vm.max_map_count to {needed}, or lower --pages"))
        }
        State::SwapCache => {
            // When swap is half full, a page that comes back leaves the swap cache.
            let needed = 3 * pages * PAGE_SIZE;
            (meminfo("SwapFree:") < needed).then(|| {
                format!(
                    "it needs {} MiB of free swap on a disk; see swapon(8)",
                    needed >> 20
                )
            })
        }
        State::CleanFile if rig.directory.is_none() => {
            Some("name a directory on a disk with --dir".into())
        }
        _ => None,
    }
}

fn lack_for_trading(plan: &Plan, rig: &Rig) -> Option<String> {
    if !plan.two_way {
        Some("only the trade shapes send pages both ways".into())
    } else if rig.second_target == rig.source {
        Some("it needs a third node to borrow from".into())
    } else {
        let hugetlb = plan.kind == PageKind::Hugetlb;
        endless_room().or_else(|| hugetlb.then(|| lack_in_pool(rig.second_target, 1))?)
    }
}

/// With swap or demotion, the ballast would only push other programs' memory off the node.
fn endless_room() -> Option<String> {
    if meminfo("SwapTotal:") > 0 {
        Some("a node is never full while there is swap; see swapoff(8)".into())
    } else if says(DEMOTION, "true") {
        Some(format!(
            "a node is never full while it can demote; write false to {DEMOTION}"
        ))
    } else {
        None
    }
}

fn lack_for_filling(plan: &Plan, rig: &Rig) -> Option<String> {
    endless_room().or_else(|| {
        (plan.kind == PageKind::Hugetlb && free_hugetlb_pages(rig.target) > 0).then(|| {
            let pool = hugetlb_pool(rig.target);
            format!("the target's pool has free pages; lower {pool}/nr_hugepages")
        })
    })
}

fn says(path: &str, word: &str) -> bool {
    fs::read_to_string(path).is_ok_and(|text| text.contains(word))
}

/// The number that follows `label` in a file.
fn number(path: &str, label: &str) -> Option<usize> {
    let text = fs::read_to_string(path).ok()?;
    let rest = text.split_once(label)?.1;
    rest.split_whitespace().next()?.parse().ok()
}

fn meminfo(label: &str) -> usize {
    number("/proc/meminfo", label).unwrap_or(0) << 10
}
