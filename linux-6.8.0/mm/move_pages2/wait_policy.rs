// SPDX-License-Identifier: GPL-2.0

//! Whether, how and for how long a call waits for a folio that is not free to move.
//!
//! The commonest case is a page that was just faulted in. It sits in an LRU cache of some CPU, and
//! can't be isolated until that is drained. The call drains its own CPU first, and the others only
//! if that didn't help. If the folio is still off the LRU then, another task has isolated it.

use crate::{errors::BUG, request::Request};
use kernel::{
    error::{
        code::{EBUSY, ENOENT},
        Result,
    },
    pagemove::{
        drain_this_cpu, AddressSpace, Cached, Drain, MappedFolio, Task, WaitPermit, Walker,
    },
};

// All times are in microseconds.

/// Nothing announces the end of another task's isolation, so a call that may wait polls for it.
/// These are the first and the longest pause.
const FIRST_NAP: u32 = 20;
const LONGEST_NAP: u32 = 4_000;

/// How long to wait for a folio that is isolated but not locked. Some folios never come back, so
/// after one such wait in vain a call waits no more. The wait for a locked folio has no limit.
const FOR_ISOLATED: u32 = 1_000_000;

/// How long all drains together may take in a call that is not to wait. The promise is 50 ms.
const FOR_DRAINS: u32 = 45_000;

/// How often to map one page again that others' moves keep unmapping.
const MOST_REMAPS: u8 = 4;

/// Whose LRU caches were drained since the last migration.
#[derive(Clone, Copy)]
enum Drained {
    None,
    ThisCpu,
    /// The other CPUs have been asked, and some have not answered.
    Some(Drain),
    All,
}

/// What may make a folio available. It is to be done with no lock held.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Remedy {
    DrainThisCpu,
    DrainOthers,
    AwaitDrain,
    /// Another task has isolated the folio, or is migrating it.
    Nap {
        locked: bool,
    },
    /// A move may have dropped the shared page table that mapped it.
    Remap,
}

impl Remedy {
    /// Returns whether the call must hold no folio meanwhile. Others may be waiting for those.
    pub(crate) fn needs_permit(self) -> bool {
        matches!(self, Self::AwaitDrain | Self::Nap { .. } | Self::Remap)
    }
}

pub(crate) struct WaitPolicy {
    may_wait: bool,
    /// `None` unless the call moves shared pages.
    remaps: Option<u8>,
    drained: Drained,
    nap: u32,
    /// What is left of the two limits.
    for_isolated: u32,
    for_drains: u32,
}

impl WaitPolicy {
    pub(crate) fn new(request: &Request<'_>) -> Self {
        Self {
            may_wait: request.may_wait(),
            remaps: request.remaps().then_some(0),
            drained: Drained::None,
            nap: FIRST_NAP,
            for_isolated: FOR_ISOLATED,
            for_drains: FOR_DRAINS,
        }
    }

    /// Notes that the call has got on to another folio.
    #[inline]
    pub(crate) fn progress(&mut self) {
        self.nap = FIRST_NAP;
        self.remaps = self.remaps.and(Some(0));
        if self.for_isolated > 0 {
            self.for_isolated = FOR_ISOLATED;
        }
    }

    /// Notes that enough has happened for the caches to have filled again.
    #[inline]
    pub(crate) fn forget_drains(&mut self) {
        self.drained = Drained::None;
    }

    /// Returns what to do about a page that another task is migrating. `None` is to give up.
    pub(crate) fn for_migrating(&self) -> Option<Remedy> {
        self.may_wait.then_some(Remedy::Nap { locked: true })
    }

    /// Returns what to do about an `addr` at which no page is mapped, or else its status.
    ///
    /// Where processes share page tables, it is an accident whether this one has them just now. So
    /// there a page counts as present if the file has it.
    #[inline(never)] // Its locals must not stay on the stack under reclaim.
    pub(crate) fn for_absent(&self, walker: &mut Walker<'_>, addr: usize) -> Result<Remedy> {
        let remaps = self.remaps.ok_or(ENOENT)?;
        // Without a fault, a page that no process maps stays out.
        let in_vain = if walker.space().is_foreign() {
            ENOENT
        } else {
            EBUSY
        };
        let vma = walker.vma(addr).filter(|vma| vma.shares_table());
        match vma.and_then(|vma| vma.cached()) {
            Some(Cached::Ready) => (remaps < MOST_REMAPS)
                .then_some(Remedy::Remap)
                .ok_or(in_vain),
            Some(Cached::InUse) => self.for_migrating().ok_or(EBUSY),
            _ => Err(ENOENT),
        }
    }

    /// Returns how to get a `folio` that something holds out of the CPUs' LRU caches. `None` is
    /// that no drain can help, or that there is no time for one.
    pub(crate) fn for_referenced(&self, folio: &MappedFolio<'_>) -> Option<Remedy> {
        match self.drained_for(folio) {
            _ if !folio.can_ever_move() => None,
            Drained::None => Some(Remedy::DrainThisCpu),
            Drained::ThisCpu => Some(Remedy::DrainOthers),
            Drained::Some(_) => (self.for_drains > 0).then_some(Remedy::AwaitDrain),
            Drained::All => None,
        }
    }

    /// Returns what to do about a `folio` that could not be isolated. `None` is to give up.
    pub(crate) fn for_unisolated(&self, folio: &MappedFolio<'_>) -> Option<Remedy> {
        if !matches!(self.drained_for(folio), Drained::All) {
            return self.for_referenced(folio);
        }
        let locked = folio.is_locked();
        let waits = self.may_wait && folio.can_ever_move() && (locked || self.for_isolated > 0);
        waits.then_some(Remedy::Nap { locked })
    }

    /// Linux drains a batch as soon as a large folio enters it.
    fn drained_for(&self, folio: &MappedFolio<'_>) -> Drained {
        match folio.nr_pages() {
            1 => self.drained,
            _ => Drained::All,
        }
    }

    /// Applies the `remedy` for the page at `addr`.
    #[inline(never)] // A call that doesn't need it should not pay for its frame.
    pub(crate) fn apply(
        &mut self,
        task: &mut Task,
        permit: Option<&mut WaitPermit>,
        space: &AddressSpace,
        remedy: Remedy,
        addr: usize,
    ) -> Result {
        let permit = permit.ok_or(BUG);
        // The call may have to go on after a fatal signal, but then it waits no more.
        self.may_wait &= !task.must_end();
        match (remedy, self.drained) {
            (Remedy::DrainThisCpu, _) => {
                drain_this_cpu();
                self.drained = Drained::ThisCpu;
            }
            (Remedy::AwaitDrain, Drained::Some(drain)) => {
                self.note_drain(drain.wait(task, permit?, self.for_drains)?)
            }
            // This asks the CPUs even if no time is left, which helps the caller's next call.
            (Remedy::DrainOthers | Remedy::AwaitDrain, _) => {
                self.note_drain(Drain::start(task, self.for_drains)?)
            }
            (Remedy::Remap, _) => {
                self.remaps = self.remaps.map(|done| done.saturating_add(1));
                space.read(task)?.map_pieces(permit?, addr, 1);
            }
            (Remedy::Nap { locked }, _) => {
                task.nap(permit?, self.nap);
                if !locked {
                    self.for_isolated = self.for_isolated.saturating_sub(self.nap);
                }
                self.nap = self.nap.saturating_mul(2).min(LONGEST_NAP);
                // The other task may put the folio back through its CPU's cache.
                self.drained = Drained::ThisCpu;
            }
        }
        Ok(())
    }

    fn note_drain(&mut self, drain: Drain) {
        if !self.may_wait {
            self.for_drains = self.for_drains.saturating_sub(drain.took.max(1));
        }
        self.drained = match drain.done {
            true => Drained::All,
            false => Drained::Some(drain),
        };
    }
}
