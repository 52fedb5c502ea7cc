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

/* Whether @vma is one that the kernel has put into the process, such as the vDSO. */
static inline bool is_kernels_own(struct vm_area_struct *vma)
{
	return !vma_is_anonymous(vma) && !vma->vm_file;
}

/* The flags that tell a folio's zone, and those that tell its LRU list. */
#define FLAGS_OF_ZONE	(NODES_MASK << NODES_PGSHIFT | ZONES_MASK << ZONES_PGSHIFT)
#define FLAGS_OF_LIST	(BIT(PG_swapbacked) | BIT(PG_active) | BIT(PG_unevictable))

#ifdef NODE_NOT_IN_PAGE_FLAGS
#error "A folio's flags must hold its node"
#endif

/*
 * Returns how many of the @nr @folios, from the first on, are of one size, zone
 * and cgroup, and agree in the flags of @mask. Such a run shares its locks and one
 * update of each counter. A large folio is a run by itself.
 */
static __always_inline size_t run_of(struct folio *const *folios, size_t nr, unsigned long mask)
{
	unsigned long flags = READ_ONCE(*folio_flags(folios[0], 0));
	size_t len = 1;

	mask |= FLAGS_OF_ZONE | BIT(PG_head);
	for (; len < nr && !(flags & BIT(PG_head)); len++) {
		if ((READ_ONCE(*folio_flags(folios[len], 0)) ^ flags) & mask)
			break;
#ifdef CONFIG_MEMCG
		if (folios[len]->memcg_data != folios[0]->memcg_data)
			break;
#endif
	}
	return len;
}

/* Adds @nr folios like @folio to NR_ISOLATED_*. */
static inline void count_isolated(struct folio *folio, long nr)
{
	node_stat_mod_folio(folio, NR_ISOLATED_ANON + folio_is_file_lru(folio),
			    nr * folio_nr_pages(folio));
}

static inline bool is_huge_pmd(const struct pagemove_table *table)
{
	return IS_ENABLED(CONFIG_TRANSPARENT_HUGEPAGE) && table->huge &&
	       !is_vm_hugetlb_page(table->vma);
}

#endif /* _MM_PAGEMOVE_INTERNAL_H */
