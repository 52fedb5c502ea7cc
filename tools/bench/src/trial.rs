//! One timed run on fresh memory, and pairs of such runs.

use crate::effects::Effects;
use crate::shape::{Plan, State};
use crate::stage::Stage;
use crate::{memory, pipes};
use anyhow::{ensure, Context, Result};
use libc::{c_int, c_void};
use move_pages2_numa::{
    take_turns, timed, Arrivals, Call, Departure, FullTiers, Mapping, Sharers, Shootdowns, Spread,
};
use os_pipe::PipeReader;
use serde::{Deserialize, Serialize};
use std::fmt;

/// How often to try a run whose target keeps finding room.
const ATTEMPTS: usize = 4;

/// The error of a run in which pages moved, though none should.
#[derive(Debug)]
struct FoundRoom {
    placed: usize,
}

impl fmt::Display for FoundRoom {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let placed = self.placed;
        write!(
            f,
            "{placed} pages moved, though none should; is another program freeing memory?"
        )
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Sample {
    pub seconds: f64,
    /// The 4 KiB pages that were elsewhere before and were found on their target afterwards.
    pub placed: usize,
    /// Those that weren't.
    pub missed: usize,
    /// Those that arrived zeroed.
    pub zeroed: usize,
    /// TLB shootdown interrupts on all CPUs, unless `/proc/interrupts` was masked.
    pub shootdowns: Option<u64>,
    /// What the rate counts instead of `placed`, where nothing can move.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub entries: Option<usize>,
    /// Only for ranges, and for pages that go both ways.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub effects: Option<Effects>,
}

impl Sample {
    /// The pages or entries among which a cost is shared.
    pub fn count(&self) -> usize {
        self.entries.unwrap_or(self.placed)
    }

    pub fn rate(&self) -> f64 {
        self.count() as f64 / self.seconds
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
    _pipes: Option<Vec<PipeReader>>,
    _full_tiers: Option<FullTiers>,
}

impl<'a> Trial<'a> {
    pub fn prepare(stage: &'a Stage) -> Result<Self> {
        Self::in_order(stage, &stage.plan.entries)
    }

    /// As [`Trial::prepare`], with the entries in the order that suits `call`.
    pub fn prepare_for(stage: &'a Stage, call: Call) -> Result<Self> {
        Self::in_order(stage, &stage.plan.entries_for(call))
    }

    fn in_order(stage: &'a Stage, entries: &[usize]) -> Result<Self> {
        let plan = &stage.plan;
        let memory = memory::lay_out(stage)?;
        let sharers = (plan.sharers > 0)
            .then(|| Sharers::of(&memory, plan.sharers))
            .transpose()?;
        let pipes = (plan.state == State::Piped)
            .then(|| pipes::hold(&memory))
            .transpose()?;
        if let Some(ballast) = &stage.ballast {
            ballast.top_up()?;
        }
        let addresses = memory.pages();
        Ok(Self {
            pages: entries.iter().map(|&page| addresses[page]).collect(),
            nodes: entries.iter().map(|&page| plan.to[page] as c_int).collect(),
            // Not zero, so that the array is present before the clock starts.
            status: vec![-1; entries.len()],
            plan,
            memory,
            _sharers: sharers,
            _pipes: pipes,
            _full_tiers: stage.fill_tiers()?,
        })
    }

    /// Makes the plan's calls and nothing else.
    pub fn call(&mut self, call: Call) -> Result<()> {
        let (size, flags) = (self.plan.entries_per_call, self.plan.flags());
        if self.plan.state == State::Untouched && call == Call::MovePages {
            // SAFETY: The memory was released, and holds zeroes.
            unsafe { self.memory.touch() };
        }
        let requests = self.pages.chunks(size).zip(self.nodes.chunks(size));
        for ((pages, nodes), status) in requests.zip(self.status.chunks_mut(size)) {
            // SAFETY: The pages are those of `self.memory`, which nothing borrows.
            let result = unsafe { call.make_any(flags, pages, nodes, status) };
            // This is how move_pages reports a full node.
            let gave_up = call == Call::MovePages
                && result
                    .as_ref()
                    .is_err_and(|error| error.raw_os_error() == Some(libc::ENOMEM));
            if !(gave_up && self.plan.full_target) {
                result.with_context(|| format!("{} failed", call.name()))?;
            }
        }
        Ok(())
    }

    /// Times `work`, then finds out what it achieved. Damaged contents are an error.
    pub fn measure(
        &mut self,
        may_zero: bool,
        work: impl FnOnce(&mut Self) -> Result<()>,
    ) -> Result<Sample> {
        let plan = self.plan;
        let pages = self.memory.pages().into_iter();
        let (pages, targets): (Vec<_>, Vec<_>) = (pages.zip(plan.to.iter().copied()).enumerate())
            .filter_map(|(page, entry)| (!plan.is_hole(page)).then_some(entry))
            .unzip();
        let departure = Departure::of(&pages)?;
        let totals = || plan.two_way.then(|| Effects::now(plan.kind)).transpose();
        let (earlier, before) = (totals()?, Shootdowns::now());
        let (result, time) = timed(|| work(self));
        result?;
        let shootdowns = Shootdowns::now().since(before);
        let effects = totals()?.zip(earlier).map(|(now, then)| now.since(then));
        let Arrivals { placed, missed } = departure.arrivals(|index| targets[index] as c_int)?;
        let zeroed = memory::check(&self.memory, plan, may_zero)?;
        if plan.counts_entries {
            // A few frames come free on any full node.
            ensure!(placed <= pages.len() / 2, FoundRoom { placed });
        } else {
            ensure!(placed > 0, "no page reached its target; is that node full?");
        }
        Ok(Sample {
            seconds: time.as_secs_f64(),
            placed,
            missed,
            zeroed,
            shootdowns,
            entries: plan.counts_entries.then_some(plan.entries.len()),
            effects,
        })
    }
}

pub fn run(stage: &Stage, call: Call) -> Result<Sample> {
    while_full(stage, || {
        Trial::prepare_for(stage, call)?.measure(call.discards(), |trial| trial.call(call))
    })
}

/// Repeats a run whose full target has found room. The kernel can return a CPU's free frames to a
/// node at any time, and so also between the ballast's last refusal and the call.
pub fn while_full(stage: &Stage, run: impl FnMut() -> Result<Sample>) -> Result<Sample> {
    first_without_room(if stage.plan.full_target { ATTEMPTS } else { 1 }, run)
}

fn first_without_room<T>(attempts: usize, mut run: impl FnMut() -> Result<T>) -> Result<T> {
    for _ in 1..attempts {
        match run() {
            Err(error) if error.is::<FoundRoom>() => {}
            result => return result,
        }
    }
    run()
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

    /// Each side's median rate.
    pub fn rates(&self) -> [f64; 2] {
        [&self.reference, &self.subject].map(|samples| median(samples, Sample::rate))
    }

    /// The subject's rate over the reference's, taken pair by pair.
    pub fn speedup(&self) -> Option<Spread> {
        Spread::of_ratios(&self.subject, &self.reference, |sample| Some(sample.rate()))
    }

    /// Each side's sum of a count, over all runs.
    pub fn totals(&self, count: fn(&Sample) -> usize) -> [usize; 2] {
        [&self.reference, &self.subject].map(|samples| samples.iter().map(count).sum())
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
    fn only_a_run_that_found_room_is_repeated_and_not_for_ever() {
        let outcome = |failures: usize, error: fn() -> anyhow::Error| {
            let mut runs = 0;
            let result = first_without_room(3, || {
                runs += 1;
                (runs > failures).then_some(()).ok_or_else(error)
            });
            (result.is_ok(), runs)
        };
        let room = || anyhow::anyhow!(FoundRoom { placed: 512 });
        assert_eq!(outcome(0, room), (true, 1));
        assert_eq!(outcome(2, room), (true, 3));
        assert_eq!(outcome(3, room), (false, 3));
        assert_eq!(outcome(1, || anyhow::anyhow!("damaged")), (false, 1));
    }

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
                shootdowns: Some(order.len() as u64),
                entries: None,
                effects: None,
            })
        })
        .unwrap();
        assert_eq!(order, [100, 300, 300, 100, 100, 300]);
        assert_eq!(
            pairs
                .subject
                .iter()
                .filter_map(|sample| sample.shootdowns)
                .collect::<Vec<_>>(),
            [3, 6]
        );
        assert_eq!(pairs.speedup().unwrap().median, 3.0);
    }
}
