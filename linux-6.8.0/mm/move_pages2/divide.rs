// SPDX-License-Identifier: GPL-2.0

//! Splitting a large folio whose pages are to go different ways.

use crate::{patience::Patience, rights::Rights};
use kernel::{
    error::{
        code::{EBUSY, ENOENT},
        Error, Result,
    },
    pagemove::{split, split_without_faults, Caller, MappedFolio, NoFolio, Split, Wait},
};

/// What came of [`divide`].
#[derive(Clone, Copy)]
pub(crate) enum Division {
    /// No large folio is there any more.
    Done,
    /// The folio can only move whole.
    Indivisible,
    /// It can't move at all, for this reason.
    Stuck(Error),
}

/// Splits the folio at `addr` into base pages. The call must hold no folio.
pub(crate) fn divide(
    caller: &mut Caller,
    patience: &mut Patience,
    addr: usize,
    wait: Wait,
    rights: Rights,
) -> Result<Division> {
    let mut retried = false;
    patience.progress();
    loop {
        caller.checkpoint()?;
        let mut guard = caller.read()?;
        let mut walker = guard.walker();
        let isolated = match walker.lookup(addr) {
            Err(NoFolio::Absent) => match patience.for_absent(&mut walker, addr) {
                Err(error) if error == ENOENT => return Ok(Division::Done),
                remedy => Err(remedy.ok()),
            },
            Err(NoFolio::Migrating) => Err(patience.for_migrating()),
            Ok(folio) if folio.nr_pages() > 1 => match rights.refusal(&folio) {
                Some(error) => return Ok(Division::Stuck(error)),
                None if folio.is_hugetlb() => return Ok(Division::Indivisible),
                None => (folio.isolate()).ok_or_else(|| patience.for_unisolated(&folio)),
            },
            _ => return Ok(Division::Done),
        };
        drop(walker);
        drop(guard);
        match isolated {
            Err(Some(remedy)) => patience.apply(caller, remedy, addr)?,
            Err(None) => return Ok(Division::Stuck(EBUSY)),
            Ok(folio) => {
                let anon = folio.was_plain_anon();
                let result = split(caller, folio, addr, wait)?;
                match result {
                    Split::Done => return Ok(Division::Done),
                    Split::Impossible => return Ok(Division::Indivisible),
                    Split::Busy | Split::Referenced => {}
                }
                let suits = |folio: &MappedFolio<'_>| rights.refusal(folio).is_none();
                if result == Split::Referenced
                    && !anon
                    && split_without_faults(caller, addr, suits)? == Split::Done
                {
                    return Ok(Division::Done);
                }
                if retried {
                    return Ok(Division::Stuck(EBUSY));
                }
                retried = true;
            }
        }
    }
}
