/* SPDX-License-Identifier: GPL-2.0 */
#ifndef _MM_PAGEMOVE_PARKED_H
#define _MM_PAGEMOVE_PARKED_H

#include <linux/mm.h>
#include <linux/pagemove_direct.h>
#include <linux/swap.h>
#include <linux/swapops.h>

#include "compat.h"

/* A migration entry that remembers the present @pte. */
static __always_inline pte_t parked_pte(pte_t pte, enum pagemove_access access)
{
	unsigned long pfn = pte_pfn(pte);
	swp_entry_t entry;
	pte_t parked;

	entry = access == PAGEMOVE_WRITABLE  ? make_writable_migration_entry(pfn) :
		access == PAGEMOVE_EXCLUSIVE ? make_readable_exclusive_migration_entry(pfn) :
					       make_readable_migration_entry(pfn);
	entry = pte_young(pte) ? make_migration_entry_young(entry) : entry;
	entry = pte_dirty(pte) ? make_migration_entry_dirty(entry) : entry;

	parked = swp_entry_to_pte(entry);
	parked = pte_soft_dirty(pte) ? pte_swp_mksoft_dirty(parked) : parked;
	return pte_uffd(pte) ? pte_swp_mkuffd(parked) : parked;
}

/* Userfaultfd may watch reads too, through an entry that allows no access. */
static __always_inline pte_t keep_watched(struct vm_area_struct *vma, pte_t pte)
{
	return userfaultfd_rwp(vma) && pte_uffd(pte) ? pte_modify(pte, PAGE_NONE) : pte;
}

#endif /* _MM_PAGEMOVE_PARKED_H */
