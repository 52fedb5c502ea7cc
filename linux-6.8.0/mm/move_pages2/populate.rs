// SPDX-License-Identifier: GPL-2.0

//! `MOVE_PAGES2_POPULATE`: faulting a round's absent pages in, before it is scanned.
//!
//! A new page is allocated on its target, and the scan finds it in place. Whatever comes in on
//! another node, from the page cache for one, moves like any other page.

mod max_order;

use self::max_order::{MaxOrders, HUGE_ORDER};
use crate::{
    errors::if_memory,
    request::Request,
    round::{Entry, Round},
    state::State,
    window::{walk, Run},
};
use kernel::{
    error::{
        code::{EAGAIN, EBUSY, EFAULT, ENOMEM},
        Error, Result,
    },
    pagemove::{Backing, Cached, Fault, NoFolio, Node, Task, Vma, WaitPermit, Walker},
};

/// A fault can succeed and map nothing, if it loses a race. After this many, the scan says what is
/// there.
const MOST_FAULTS: u32 = 4;

/// What an entry needs.
enum Need {
    Nothing,
    Fault(Gap),
    Refusal(Error),
}

/// An address that lacks its page.
#[derive(Clone, Copy)]
struct Gap {
    backing: Backing,
    /// The largest order that the file's alignment allows.
    order: u32,
    /// The page is in swap. A write would copy one that `fork()` has shared.
    swapped: bool,
    /// The size of the hugetlb page that the fault would have to reclaim and compact for, or 0.
    surplus: usize,
    /// What it means if the fault asks for `SIGBUS`.
    bus_error: Error,
}

/// A gap, after its address and target.
type Found = (usize, Node, Gap);

/// The attempts for one entry.
#[derive(Clone, Copy, Default)]
struct Attempts {
    entry: Entry,
    done: u32,
    waited: bool,
}

/// Faults in what the open entries of `round` lack, or fails them. Returns how many entries got a
/// page.
#[inline(never)] // Its locals must not stay on the stack under reclaim.
pub(crate) fn populate(
    task: &mut Task,
    permit: &mut WaitPermit,
    request: &Request<'_>,
    round: &mut Round<'_>,
) -> Result<usize> {
    let (space, may_wait) = (request.space, request.may_wait());
    let mixed = round
        .targets
        .iter()
        .any(|id| Some(id) != round.targets.first());
    // Without memory for that, base pages will do.
    let orders = match mixed {
        true => if_memory(MaxOrders::of(task, round))?,
        false => None,
    };
    let (mut next, mut last, mut populated) = (0, Attempts::default(), 0usize);
    // The sizes of hugetlb page that no node could give. They are powers of two.
    let mut refused = 0;

    while next < round.len() {
        task.checkpoint()?;
        let mut guard = space.read(task)?;
        let (left, mut found) = (next..round.len(), None);
        next = walk(
            &mut guard,
            round,
            left,
            State::is_open,
            |walker, round, run| {
                if run.entries.start != last.entry || last.done < MOST_FAULTS {
                    found = find_gap(walker, round, run, may_wait)?;
                }
                if found.is_some() {
                    run.stop();
                }
                Ok(())
            },
        )?;
        let Some((addr, node, gap)) = found else {
            continue;
        };
        if refused & gap.surplus != 0 {
            round.set_one(next, State::failed(ENOMEM))?;
            continue;
        }
        if last.entry != next {
            last = Attempts {
                entry: next,
                ..Attempts::default()
            };
        }

        let wanted = match &orders {
            _ if !mixed => HUGE_ORDER,
            // Reading ahead allocates for other addresses too.
            Some(orders) if gap.backing != Backing::File => orders.order_at(addr)?,
            _ => 0,
        };
        let result = guard.fault(
            permit,
            Fault {
                addr,
                node,
                max_order: wanted.min(gap.order),
                may_write: !gap.swapped,
                may_wait,
                tried: last.waited,
            },
        );
        let error = match result {
            Ok(()) => {
                populated = populated.wrapping_add(usize::from(last.done == 0));
                last.done = last.done.wrapping_add(1);
                continue;
            }
            Err(error) if error == EAGAIN && may_wait => {
                last.waited = true;
                continue;
            }
            Err(error) if error == EAGAIN => EBUSY,
            Err(error) if error == EFAULT => gap.bus_error,
            // The allocator also refuses a node that has left the cpuset meanwhile.
            Err(error) if error == ENOMEM => {
                // The fault doesn't say whether the node or the cgroup has refused.
                if !task.found_full(node) {
                    task.finds_room(node, false);
                }
                space.target(node.id()).err().unwrap_or(error)
            }
            Err(_) => EFAULT,
        };
        if error == ENOMEM {
            refused |= gap.surplus;
        }
        round.set_one(next, State::failed(error))?;
    }
    Ok(populated)
}

/// Returns what the entry of `run` lacks, or fails it.
#[inline(always)]
fn find_gap(
    walker: &mut Walker<'_>,
    round: &mut Round<'_>,
    run: &mut Run,
    may_wait: bool,
) -> Result<Option<Found>> {
    let (addr, Ok(node)) = (run.addr, run.node) else {
        return Ok(None);
    };
    let absent = match walker.lookup(addr) {
        Ok(folio) if folio.is_anon() => return run.extend(round, &folio).map(|()| None),
        Err(NoFolio::Migrating) => return Ok(None),
        Ok(_) | Err(NoFolio::Unmovable) => false,
        Err(NoFolio::Absent) => true,
    };
    let swapped = absent && walker.is_swapped(addr);
    let error = match walker.vma(addr).map(|vma| need(&vma, absent, may_wait)) {
        None | Some(Need::Nothing) => return Ok(None),
        Some(Need::Fault(_)) if swapped && !may_wait => EBUSY,
        Some(Need::Fault(gap)) => return Ok(Some((addr, node, Gap { swapped, ..gap }))),
        Some(Need::Refusal(error)) => error,
    };
    round.set_one(run.entries.start, State::failed(error))?;
    Ok(None)
}

/// For an address that is `absent`, or else maps the zero page or a file's.
#[inline]
fn need(vma: &Vma<'_>, absent: bool, may_wait: bool) -> Need {
    match (absent, vma.may_be_touched()) {
        (true, false) => return Need::Refusal(EFAULT),
        (false, touchable) if !touchable || !vma.is_private_writable() => return Need::Nothing,
        _ => {}
    }
    let (backing, cached) = (vma.backing(), vma.cached());
    let at_once = match (backing, cached) {
        (_, Some(Cached::PastEnd)) => return Need::Refusal(EFAULT),
        (Backing::Anon, _) | (_, Some(Cached::Ready)) => true,
        (Backing::Shmem | Backing::Hugetlb, Some(Cached::Hole)) => true,
        _ => !absent,
    };
    if !at_once && !may_wait {
        return Need::Refusal(EBUSY);
    }
    let pool_is_empty = backing == Backing::Hugetlb && !vma.has_userfaultfd();
    Need::Fault(Gap {
        backing,
        order: match backing {
            Backing::Anon => HUGE_ORDER,
            _ => vma.aligned_order(),
        },
        swapped: false,
        surplus: match cached {
            Some(Cached::Hole) if pool_is_empty => vma.dry_pool(),
            _ => 0,
        },
        bus_error: if pool_is_empty { ENOMEM } else { EFAULT },
    })
}
