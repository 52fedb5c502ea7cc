// SPDX-License-Identifier: GPL-2.0

//! Moving a large folio without its contents.

use super::{
    drain_this_cpu, way::any_pending, Caller, IsolatedFolio, MmapReadGuard, Move, Node, Outcome,
    Way, PAGE_SIZE,
};
use crate::{bindings, error::Result};

/// Takes large folios whose contents are given up, and maps a cleared one in the place of each.
///
/// A folio stays pending unless user space could overwrite all of it and nothing else holds on to
/// it. So no other process, file or device sees the change.
pub struct Replace;

impl Way for Replace {
    fn migrate(&mut self, caller: &mut Caller, moves: &mut [Move], to: Node) -> Result<bool> {
        for item in moves.iter_mut().filter(|item| item.zero && item.alone) {
            let Some(folio) = item.folio.take() else {
                continue;
            };
            caller.checkpoint()?;
            match replace(caller, folio, item.addr, to) {
                Ok(()) => item.outcome = Some(Outcome::Moved),
                Err(folio) => item.folio = Some(folio),
            }
        }
        Ok(any_pending(moves))
    }
}

/// Replaces `folio`, which is mapped in one piece from `start`, or gives it back unchanged.
fn replace(
    caller: &mut Caller,
    mut folio: IsolatedFolio,
    start: usize,
    node: Node,
) -> Result<(), IsolatedFolio> {
    if folio.nr_pages() == 1 {
        return Err(folio);
    }
    let src = folio.as_raw();
    // SAFETY: `src` is alive, and one of its references is the isolation's.
    if unsafe { bindings::pagemove_is_referenced(src, 1) } {
        return Err(folio);
    }
    // SAFETY: `src` is a large folio that is alive, and `node` can be allocated on.
    let dst = unsafe { bindings::pagemove_alloc_like(caller.as_raw(), src, node.id(), true) };
    if dst.is_null() {
        return Err(folio);
    }
    // SAFETY: `dst` is large and unused, and the task may sleep.
    unsafe { bindings::pagemove_clear_large(dst, start) };

    // The lock keeps `fork()` and `mprotect()` out from the check to the end.
    let done = caller.read().is_ok_and(|mut guard| {
        let done = is_own_writable(&mut guard, &folio, start)
            // SAFETY: `src` is isolated, and `dst` is a new, cleared folio of its kind and size.
            && unsafe { bindings::pagemove_replace(src, dst) };
        if let Ok(found) = guard.walker().lookup(start) {
            found.mend();
        }
        done
    });
    // SAFETY: This gives up the reference from the allocation.
    unsafe { bindings::pagemove_free(dst) };
    if !done {
        return Err(folio);
    }
    // The helper has dropped the reference.
    folio.into_raw();
    drain_this_cpu();
    Ok(())
}

/// Returns whether each page of `folio` is mapped, in order from `start`, for its owner to write.
fn is_own_writable(guard: &mut MmapReadGuard<'_>, folio: &IsolatedFolio, start: usize) -> bool {
    let id = folio.id();
    let entries = if folio.is_hugetlb() {
        1
    } else {
        folio.nr_pages()
    };
    let mut walker = guard.walker();
    (0..entries).all(|page| {
        let addr = start.wrapping_add(page.wrapping_mul(PAGE_SIZE));
        walker.lookup(addr).is_ok_and(|found| {
            found.id() == id && found.span().start == start && found.is_own_writable()
        })
    })
}
