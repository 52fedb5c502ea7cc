/* SPDX-License-Identifier: GPL-2.0 */
/* What the helpers' files share. */
#ifndef _MM_PAGEMOVE_INTERNAL_H
#define _MM_PAGEMOVE_INTERNAL_H

#include <linux/migrate.h>
#include <linux/mm_inline.h>
#include <linux/pagemove.h>
#include <linux/rmap.h>

#include "compat.h"
#include "x86.h"

/* Only page tables and GUP can reach such a folio's contents. */
static inline bool is_plain_anon(struct folio *folio)
{
	return folio_test_anon(folio) && !folio_test_ksm(folio) && !folio_test_swapcache(folio);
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

#endif /* _MM_PAGEMOVE_INTERNAL_H */
