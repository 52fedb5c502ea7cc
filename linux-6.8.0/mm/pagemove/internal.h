/* SPDX-License-Identifier: GPL-2.0 */
/* What the files of the glue share. */
#ifndef _MM_PAGEMOVE_INTERNAL_H
#define _MM_PAGEMOVE_INTERNAL_H

#include <linux/migrate.h>
#include <linux/mm_inline.h>
#include <linux/pagemove.h>

#include "compat.h"

/* As in move_pages(). __GFP_THISNODE also keeps the OOM killer away. */
#define GFP_MIGRATE_TARGET	(GFP_HIGHUSER_MOVABLE | __GFP_THISNODE | __GFP_NOWARN)

static inline struct folio *alloc_on_node(struct folio *src, int nid)
{
	struct migration_target_control control = {
		.nid = nid,
		.gfp_mask = GFP_MIGRATE_TARGET,
	};

	set_target_reason(&control);
	return alloc_migration_target(src, (unsigned long)&control);
}

/* Takes a free block of the size of @src, and neither reclaims nor compacts for one. */
static inline struct folio *alloc_at_hand(struct folio *src, int nid)
{
	return __folio_alloc_node(GFP_TRANSHUGE_LIGHT | __GFP_KSWAPD_RECLAIM | __GFP_THISNODE,
				  folio_order(src), nid);
}

/* Only page tables and GUP can reach such a folio's contents. */
static inline bool is_plain_anon(struct folio *folio)
{
	return folio_test_anon(folio) && !folio_test_ksm(folio) && !folio_test_swapcache(folio);
}

/* migrate_pages() refuses anonymous folios of a hugetlb subpool, and so does the glue. */
static inline bool has_subpool(struct folio *folio)
{
#ifdef CONFIG_HUGETLB_PAGE
	return folio_test_hugetlb(folio) && hugetlb_folio_subpool(folio);
#else
	return false;
#endif
}

/* Adds folios to NR_ISOLATED_*, or subtracts them, with one update for each run of a kind. */
static inline void count_isolated(struct folio *const *folios, size_t nr, int sign)
{
	size_t i = 0;

	while (i < nr) {
		int nid = folio_nid(folios[i]), file = folio_is_file_lru(folios[i]);
		long pages = 0;

		do {
			pages += folio_nr_pages(folios[i++]);
		} while (i < nr && folio_nid(folios[i]) == nid &&
			 folio_is_file_lru(folios[i]) == file);
		mod_node_page_state(NODE_DATA(nid), NR_ISOLATED_ANON + file, sign * pages);
	}
}

static inline bool is_huge_pmd(const struct pagemove_table *table)
{
	return IS_ENABLED(CONFIG_TRANSPARENT_HUGEPAGE) && table->huge &&
	       !is_vm_hugetlb_page(table->vma);
}

static inline pte_t *table_pte(const struct pagemove_table *table, unsigned long addr)
{
	return (pte_t *)table->entry + ((addr - table->start) >> PAGE_SHIFT);
}

#endif /* _MM_PAGEMOVE_INTERNAL_H */
