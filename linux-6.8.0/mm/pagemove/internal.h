/* SPDX-License-Identifier: GPL-2.0 */
/* What the files of the glue share. */
#ifndef _MM_PAGEMOVE_INTERNAL_H
#define _MM_PAGEMOVE_INTERNAL_H

#include <linux/migrate.h>
#include <linux/mm_inline.h>
#include <linux/pagemove.h>

#include "compat.h"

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

/* The allocator holds back a poisoned base page, but not one inside a large folio that is freed. */
static inline bool is_poisoned(struct folio *folio)
{
	return PageHWPoison(&folio->page) ||
	       (folio_test_large(folio) && folio_test_has_hwpoisoned(folio));
}

/*
 * From 6.12 on, migration marks a large folio as partially mapped when it unmaps
 * it PTE by PTE, and the next attempt splits it for that. On 6.12 and 7.3 the new
 * folio inherits the mark. @folio is large, and isolated or in a locked table.
 */
static inline void keep_whole(struct folio *folio)
{
	if (marked_partially_mapped(folio) && mapped_in_full(folio))
		clear_partially_mapped(folio);
}

/*
 * Unmapping a folio munlocks it. Mapping it again mlocks a base page, but a
 * large folio only on Linux 7, and only if one call maps all of it. @table
 * maps all of @folio. A drain of this CPU's mlock batch must follow.
 */
static inline void keep_mlocked(const struct pagemove_table *table, struct folio *folio)
{
	if (table->mlocked && !folio_test_hugetlb(folio) && !folio_test_mlocked(folio))
		mlock_vma_folio(folio, table->vma);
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
