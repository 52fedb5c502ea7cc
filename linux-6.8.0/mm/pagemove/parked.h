/* SPDX-License-Identifier: GPL-2.0 */
#ifndef _MM_PAGEMOVE_PARKED_H
#define _MM_PAGEMOVE_PARKED_H

#include <linux/mm.h>
#include <linux/swap.h>
#include <linux/swapops.h>

/* The PTE that maps the base page @dst as the migration entry @parked says. */
static __always_inline pte_t unparked_pte(struct vm_area_struct *vma, pte_t parked,
					  struct folio *dst)
{
	pte_t pte = mk_pte(&dst->page, READ_ONCE(vma->vm_page_prot));
	swp_entry_t entry = pte_to_swp_entry(parked);

	pte = is_migration_entry_young(entry) ? pte : pte_mkold(pte);
	pte = is_migration_entry_dirty(entry) && folio_test_dirty(dst) ? pte_mkdirty(pte) : pte;
	pte = pte_swp_soft_dirty(parked) ? pte_mksoft_dirty(pte) : pte_clear_soft_dirty(pte);
	return is_writable_migration_entry(entry) ? pte_mkwrite(pte, vma) :
	       pte_swp_uffd_wp(parked)		  ? pte_mkuffd_wp(pte) : pte;
}

#endif /* _MM_PAGEMOVE_PARKED_H */
