//! One timed run on fresh memory, and pairs of such runs.

use crate::shape::Plan;
use anyhow::{bail, ensure, Context, Result};
use libc::{c_int, c_void};
use move_pages2_numa::{
    take_turns, timed, tlb_shootdowns, Arrivals, Call, Departure, Mapping, Sharers, Spread,
    PAGE_SIZE,
};
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Sample {
    pub seconds: f64,
    /// The 4 KiB pages that were elsewhere before and were found on their target afterwards.
    pub placed: usize,
    /// Those that weren't.
    pub missed: usize,
    /// Those that arrived zeroed.
    pub zeroed: usize,
    /// TLB shootdown interrupts on all CPUs.
    pub shootdowns: u64,
}

impl Sample {
    pub fn rate(&self) -> f64 {
        self.placed as f64 / self.seconds
    }
}

/// Memory that is laid out as a plan says, and the arrays that move it.
pub struct Trial<'a> {
    plan: &'a Plan,
    pub memory: Mapping,
    pages: Vec<*mut c_void>,
    nodes: Vec<c_int>,
    status: Vec<c_int>,
    _sharers: Option<Sharers>,
}

const STAMP_SIZE: usize = size_of::<usize>();

/// What stands at both ends of a page.
fn stamp(page: usize) -> [u8; STAMP_SIZE] {
    (!page).to_ne_bytes()
}

impl<'a> Trial<'a> {
    pub fn prepare(plan: &'a Plan) -> Result<Self> {
        let home = plan.from[0];
        let mut memory = Mapping::on_node(plan.from.len() * PAGE_SIZE, plan.kind, home)?;
        ensure!(
            memory.is_whole(plan.kind)?,
            "the kernel gave too few transparent huge pages; see /sys/kernel/mm/transparent_hugepage/enabled"
        );
        for (page, bytes) in memory.chunks_mut(PAGE_SIZE).enumerate() {
            bytes[..STAMP_SIZE].copy_from_slice(&stamp(page));
            bytes[PAGE_SIZE - STAMP_SIZE..].copy_from_slice(&stamp(page));
        }
        if plan.untouched {
            memory.release()?;
        }
        let sharers = (plan.sharers > 0)
            .then(|| Sharers::of(&memory, plan.sharers))
            .transpose()?;
        let addresses = memory.pages();
        let away = addresses
            .iter()
            .zip(&plan.from)
            .filter(|(_, &node)| node != home);
        let (pages, nodes): (Vec<_>, Vec<_>) =
            away.map(|(&page, &node)| (page, node as c_int)).unzip();
        if !pages.is_empty() {
            let left = Call::MovePages
                .make(&pages, &nodes, &mut vec![0; pages.len()])
                .context("move_pages failed")?;
            ensure!(
                left == 0,
                "{left} pages could not be put on their starting node"
            );
        }
        Ok(Self {
            pages: plan.entries.iter().map(|&page| addresses[page]).collect(),
            nodes: plan
                .entries
                .iter()
                .map(|&page| plan.to[page] as c_int)
                .collect(),
            // Not zero, so that the array is present before the clock starts.
            status: vec![-1; plan.entries.len()],
            plan,
            memory,
            _sharers: sharers,
        })
    }

    /// Makes the plan's calls and nothing else.
    pub fn call(&mut self, call: Call) -> Result<()> {
        let (size, flags) = (self.plan.entries_per_call, self.plan.flags());
        if self.plan.untouched && call == Call::MovePages {
            // SAFETY: The memory was released, and holds zeroes.
            unsafe { self.memory.touch() };
        }
        let requests = self.pages.chunks(size).zip(self.nodes.chunks(size));
        for ((pages, nodes), status) in requests.zip(self.status.chunks_mut(size)) {
            // SAFETY: The pages are those of `self.memory`, which nothing borrows.
            unsafe { call.make_any(flags, pages, nodes, status) }
                .with_context(|| format!("{} failed", call.name()))?;
        }
        Ok(())
    }

    /// Times `work`, then finds out what it achieved. Damaged contents are an error.
    pub fn measure(
        &mut self,
        may_zero: bool,
        work: impl FnOnce(&mut Self) -> Result<()>,
    ) -> Result<Sample> {
        let pages = self.memory.pages();
        let departure = Departure::of(&pages)?;
        let shootdowns = tlb_shootdowns()?;
        let (result, time) = timed(|| work(self));
        result?;
        let shootdowns = tlb_shootdowns()? - shootdowns;
        let Arrivals { placed, missed } = departure.arrivals(|page| self.plan.to[page] as c_int)?;

        let mut sample = Sample {
            seconds: time.as_secs_f64(),
            placed,
            missed,
            zeroed: 0,
            shootdowns,
        };
        for (page, bytes) in self.memory.chunks(PAGE_SIZE).enumerate() {
            let ends = [&bytes[..STAMP_SIZE], &bytes[PAGE_SIZE - STAMP_SIZE..]];
            let due = if self.plan.untouched {
                [0; STAMP_SIZE]
            } else {
                stamp(page)
            };
            if may_zero && ends == [[0; STAMP_SIZE]; 2] {
                sample.zeroed += 1;
            } else if ends != [due; 2] {
                bail!("the contents of page {page} changed in the move");
            }
        }
        ensure!(
            sample.placed > 0,
            "no page reached its target; is that node full?"
        );
        Ok(sample)
    }
}

pub fn run(plan: &Plan, call: Call) -> Result<Sample> {
    Trial::prepare(plan)?.measure(call.discards(), |trial| trial.call(call))
}

/// Neighbouring runs of a reference and of what is compared with it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Pairs {
    pub reference: Vec<Sample>,
    pub subject: Vec<Sample>,
}

impl Pairs {
    /// Runs one pair to warm up and `count` for the record, alternating which side goes first.
    pub fn measure<T: Copy>(
        count: u32,
        sides: [T; 2],
        mut run: impl FnMut(T) -> Result<Sample>,
    ) -> Result<Self> {
        let samples = take_turns(&sides, count.saturating_add(1), |&side, _| run(side))?;
        let [reference, subject] = [0, 1].map(|side| samples[side][1..].to_vec());
        Ok(Self { reference, subject })
    }

    /// The subject's rate over the reference's, taken pair by pair.
    pub fn speedup(&self) -> Option<Spread> {
        Spread::of_ratios(&self.subject, &self.reference, |sample| Some(sample.rate()))
    }

    /// The pages that each side left behind in all runs.
    pub fn missed(&self) -> [usize; 2] {
        [&self.reference, &self.subject]
            .map(|samples| samples.iter().map(|sample| sample.missed).sum())
    }
}

/// The median of one figure of the samples; NaN if there are none.
pub fn median<T>(samples: &[T], figure: impl Fn(&T) -> f64) -> f64 {
    Spread::of(&samples.iter().map(figure).collect::<Vec<_>>())
        .map_or(f64::NAN, |spread| spread.median)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pairs_alternate_and_drop_the_warm_up() {
        let mut order = Vec::new();
        let pairs = Pairs::measure(2, [100, 300], |placed| {
            order.push(placed);
            Ok(Sample {
                seconds: 1.0,
                placed,
                missed: 0,
                zeroed: 0,
                shootdowns: order.len() as u64,
            })
        })
        .unwrap();
        assert_eq!(order, [100, 300, 300, 100, 100, 300]);
        assert_eq!(
            pairs
                .subject
                .iter()
                .map(|sample| sample.shootdowns)
                .collect::<Vec<_>>(),
            [3, 6]
        );
        assert_eq!(pairs.speedup().unwrap().median, 3.0);
    }
}
