// SPDX-License-Identifier: GPL-2.0

//! How large a new folio may be without lying across two targets.
//!
//! If a round sends each aligned 64 KiB of a range to another node, for example, a fault there may
//! allocate a folio of 64 KiB but no huge page.

use crate::{
    errors::BUG,
    hash::{HashTable, Slot},
    round::Round,
};
use kernel::{
    error::Result,
    pagemove::{table_of, FixedVec, Task, PAGE_SIZE, TABLE_PAGES},
};

/// The order of a transparent huge page.
pub(super) const HUGE_ORDER: u32 = TABLE_PAGES.trailing_zeros();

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
pub(super) struct MaxOrders {
    tables: FixedVec<'static, Table>,
    by_number: HashTable<Slot>,
}

impl MaxOrders {
    #[inline(never)] // Its temporaries must not stay on the stack under reclaim.
    pub(super) fn of(task: &mut Task, round: &Round<'_>) -> Result<Self> {
        let (len, seed) = (round.len(), task.random());
        let mut orders = Self {
            tables: FixedVec::new(task, len as usize)?,
            by_number: HashTable::new(task, len as usize, seed)?,
        };
        for entry in 0..len {
            if round.state(entry)?.is_open() {
                let (addr, target) = round.get(entry)?;
                orders.note(addr, target)?;
            }
            task.resched();
        }
        Ok(orders)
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
    pub(super) fn order_at(&self, addr: usize) -> Result<u32> {
        let slot = self.by_number.get(table_of(addr))?.ok_or(BUG)?;
        let table = slot.of(&self.tables)?;
        // Out of order, the nearest entries with different targets need not have been neighbours.
        let unknown = table.order < HUGE_ORDER && table.up && table.down;
        Ok(if unknown { 0 } else { table.order })
    }
}
