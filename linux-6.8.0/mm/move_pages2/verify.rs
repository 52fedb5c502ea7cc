// SPDX-License-Identifier: GPL-2.0

//! Finding out what an attempt has done to a page, where `migrate_pages()` doesn't tell.
//!
//! Each entry of such an attempt is in the *tried* [`State`], and is looked up again. It then gets
//! its status, or one more attempt for each kind of [`Setback`], such as a locked folio.

use crate::{
    errors::BUG,
    large::Failures,
    queue::Tried,
    round::{Entry, Round},
    state::{Setback, State},
    window::walk,
};
use kernel::{
    error::{
        code::{EBUSY, EFAULT, ENOENT, ENOMEM},
        Error, Result,
    },
    pagemove::{AddressSpace, MappedFolio, NoFolio, Node, Outcome, Task, Walker},
};

/// What became of an entry.
#[derive(Clone, Copy)]
enum Fate {
    Arrived,
    /// Another attempt would fare no better.
    Failed(Error),
    /// Another attempt might.
    Missed(Setback),
}

/// Answers or opens the entries that were `tried` for `node`. Returns the first that is open again.
#[inline(never)] // A call that doesn't need it should not pay for its frame.
pub(crate) fn verify(
    task: &mut Task,
    space: &AddressSpace,
    round: &mut Round<'_>,
    failures: &mut Failures,
    node: Node,
    tried: Tried,
) -> Result<Option<Entry>> {
    if tried.large_failure {
        failures.make_room(task, round.len() as usize)?;
    }
    let (mut left, mut again) = (tried.entries, None);
    while !left.is_empty() {
        task.checkpoint()?;
        let picks = |state: State| state.outcome().is_some();
        let guard = &mut space.read(task)?;
        left.start = walk(guard, round, left.clone(), picks, |walker, round, run| {
            let outcome = run.state.outcome().ok_or(BUG)?;
            let state = match walker.lookup(run.addr) {
                Ok(folio) => {
                    run.extend(round, &folio)?;
                    folio.repair();
                    let state =
                        next_state(run.state, with_folio(&folio, outcome, run.node, node), node);
                    if state.has_failed() && folio.is_large() {
                        failures.add(&folio, node, state)?;
                    }
                    state
                }
                Err(why) => next_state(
                    run.state,
                    without_folio(walker, run.addr, why, outcome),
                    node,
                ),
            };
            if state.is_open() {
                again.get_or_insert(run.entries.start);
            }
            round.set(run.entries.clone(), state)
        })?;
    }
    Ok(again)
}

#[inline]
fn next_state(tried: State, fate: Fate, node: Node) -> State {
    match fate {
        Fate::Arrived => State(node.id()),
        Fate::Failed(error) => State::failed(error),
        Fate::Missed(setback) if !tried.has_had(setback) => tried.after_setback(setback),
        // Twice over, it can only be that it got there and another task has taken it on.
        Fate::Missed(Setback::Strayed) => State(node.id()),
        Fate::Missed(_) => State::failed(EBUSY),
    }
}

/// Judges an attempt after which `folio` is mapped at the entry's address. `allowed` says whether
/// `node` is still a valid target.
#[inline]
fn with_folio(
    folio: &MappedFolio<'_>,
    outcome: Outcome,
    allowed: Result<Node>,
    node: Node,
) -> Fate {
    match outcome {
        _ if folio.nid() == node.id() => Fate::Arrived,
        _ if !folio.can_ever_move() => Fate::Failed(EBUSY),
        // The allocator also refuses a node that has left the cpuset meanwhile.
        Outcome::MaybeNoRoom => Fate::Failed(allowed.err().unwrap_or(ENOMEM)),
        Outcome::ProbablyMoved => Fate::Missed(Setback::Strayed),
        _ if folio.is_locked_or_in_writeback() => Fate::Missed(Setback::Locked),
        _ if folio.is_referenced() => Fate::Missed(Setback::Referenced),
        _ => Fate::Missed(Setback::Busy),
    }
}

/// Judges an attempt after which no folio is mapped at `addr`.
fn without_folio(walker: &mut Walker<'_>, addr: usize, why: NoFolio, outcome: Outcome) -> Fate {
    match why {
        NoFolio::Unmovable => Fate::Failed(EFAULT),
        // Any move may have dropped a shared page table. The scan maps the page again.
        NoFolio::Absent if walker.vma(addr).is_some_and(|vma| vma.shares_table()) => {
            Fate::Missed(Setback::Busy)
        }
        NoFolio::Absent => Fate::Failed(ENOENT),
        NoFolio::Migrating if outcome == Outcome::ProbablyMoved => Fate::Missed(Setback::Strayed),
        NoFolio::Migrating => Fate::Missed(Setback::Busy),
    }
}
