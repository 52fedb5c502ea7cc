// SPDX-License-Identifier: GPL-2.0

//! Splitting a large folio whose pages are to go different ways.

use super::conflicts::Splitting;
use crate::{request::Request, wait_policy::WaitPolicy};
use kernel::{
    error::{
        code::{EBUSY, ENOENT},
        Result,
    },
    pagemove::{split_without_faults, LoneFolio, MappedFolio, NoFolio, Split, Task, WaitPermit},
};

/// Splits the folio at `addr` into base pages.
pub(super) fn split(
    task: &mut Task,
    permit: &mut WaitPermit,
    request: &Request<'_>,
    waits: &mut WaitPolicy,
    addr: usize,
) -> Result<Splitting> {
    let (space, rights, mut retried) = (request.space, request.rights, false);
    waits.progress();
    loop {
        task.checkpoint()?;
        let mut guard = space.read(task)?;
        let mut walker = guard.walker();
        let isolated = match walker.lookup(addr) {
            Err(NoFolio::Absent) => match waits.for_absent(&mut walker, addr) {
                Err(error) if error == ENOENT => return Ok(Splitting::Done),
                remedy => Err(remedy.ok()),
            },
            Err(NoFolio::Migrating) => Err(waits.for_migrating()),
            Ok(folio) if folio.is_large() => match rights.refusal(&folio) {
                Some(error) => return Ok(Splitting::Stuck(error)),
                None if folio.is_hugetlb() => return Ok(Splitting::Impossible),
                None => {
                    LoneFolio::isolate(&folio, permit).ok_or_else(|| waits.for_unisolated(&folio))
                }
            },
            _ => return Ok(Splitting::Done),
        };
        drop(walker);
        drop(guard);
        let attempt = match isolated {
            Ok(folio) => Ok((
                folio.was_plain_anon(),
                folio.split(task, space, addr, request.method.wait)?,
            )),
            Err(remedy) => Err(remedy),
        };

        let suits = |folio: &MappedFolio<'_>| rights.refusal(folio).is_none();
        match attempt {
            Err(Some(remedy)) => waits.apply(task, Some(permit), space, remedy, addr)?,
            Ok((_, Split::Done)) => return Ok(Splitting::Done),
            Ok((_, Split::Impossible)) => return Ok(Splitting::Impossible),
            Ok((false, Split::Referenced))
                if split_without_faults(task, permit, space, addr, suits)? == Split::Done =>
            {
                return Ok(Splitting::Done)
            }
            Ok(_) if !retried => retried = true,
            _ => return Ok(Splitting::Stuck(EBUSY)),
        }
    }
}
