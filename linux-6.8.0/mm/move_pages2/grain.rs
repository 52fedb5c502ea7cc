// SPDX-License-Identifier: GPL-2.0

//! How large a new folio may be without lying across two targets.

use crate::{
    index::{Index, Slot},
    round::{table_of, Round, BUG, HUGE_PAGES},
};
use kernel::{
    error::Result,
    pagemove::{Arena, Caller, FixedVec, PAGE_SIZE},
};

/// The order of a transparent huge page.
pub(crate) const HUGE_ORDER: u32 = HUGE_PAGES.trailing_zeros();

/// What a round wants within one page table.
struct Table {
    /// The page number and the target of the last entry.
    page: usize,
    target: i32,
    /// The largest order at whose boundaries alone the target changes.
    order: u32,
    /// Whether the addresses have gone up, and down.
    up: bool,
    down: bool,
}

/// The largest order that suits each page table of a round.
pub(crate) struct Grain {
    tables: FixedVec<'static, Table>,
    by_number: Index<'static, Slot>,
}

impl Grain {
    #[inline(never)] // Its temporaries must not stay on the stack under reclaim.
    pub(crate) fn of(caller: &mut Caller, round: &Round<'_>) -> Result<Self> {
        let (arena, len, seed) = (&mut Arena::new(&mut []), round.len(), caller.random());
        let mut grain = Self {
            tables: arena.vec(caller, len as usize)?,
            by_number: Index::new(arena, caller, len as usize, seed)?,
        };
        for entry in 0..len {
            if let Some((addr, target)) = round.open(entry)? {
                grain.note(addr, target)?;
            }
            caller.resched();
        }
        Ok(grain)
    }

    fn note(&mut self, addr: usize, target: i32) -> Result {
        let page = addr / PAGE_SIZE;
        let Some(slot) = self.by_number.get(table_of(addr))? else {
            let table = Table {
                page,
                target,
                order: HUGE_ORDER,
                up: false,
                down: false,
            };
            let slot = Slot::push(&mut self.tables, table)?;
            return self.by_number.insert(table_of(addr), slot);
        };
        let table = slot.of_mut(&mut self.tables)?;
        if target != table.target {
            let apart = (page ^ table.page).checked_ilog2().unwrap_or(0);
            table.order = table.order.min(apart);
        }
        table.up |= page > table.page;
        table.down |= page < table.page;
        (table.page, table.target) = (page, target);
        Ok(())
    }

    /// Returns the order for the address of an open entry.
    pub(crate) fn order_at(&self, addr: usize) -> Result<u32> {
        let slot = self.by_number.get(table_of(addr))?.ok_or(BUG)?;
        let table = slot.of(&self.tables)?;
        // Out of order, the nearest entries with different targets need not have been neighbours.
        let unknown = table.order < HUGE_ORDER && table.up && table.down;
        Ok(if unknown { 0 } else { table.order })
    }
}
