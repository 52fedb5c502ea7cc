// SPDX-License-Identifier: GPL-2.0
/* Helpers for Rust: allocating the new folios of a migration. */

#include <linux/placement.h>

#include "internal.h"

/* As in move_pages(). __GFP_THISNODE also keeps the OOM killer away. */
#define GFP_MIGRATE_TARGET	(GFP_HIGHUSER_MOVABLE | __GFP_THISNODE | __GFP_NOWARN)

/*
 * Fills a prefix of @folios with base pages, and returns its length.
 *
 * The cpuset applies with or without a nodemask. Without one, the bulk allocator
 * of Linux 6.8 follows a NULL zone if the cpuset gains the node during the call.
 * __folio_alloc_node() would dump the stack if the node has gone offline.
 */
size_t pagemove_alloc_pages(int nid, bool may_reclaim, struct folio **folios, size_t nr)
{
	gfp_t gfp = may_reclaim ? GFP_MIGRATE_TARGET : without_reclaim(GFP_MIGRATE_TARGET);

	if (nr == 1) {
		folios[0] = __folio_alloc(gfp, 0, nid, NULL);
		return !!folios[0];
	}
	memset(folios, 0, nr * sizeof(*folios));
	return alloc_bulk(gfp, nid, &node_states[N_POSSIBLE], (struct page **)folios, nr);
}

/* Takes a free block. With @may_reclaim, it wakes kswapd if there is none. */
struct folio *pagemove_alloc_light(int nid, bool may_reclaim, u32 order)
{
	const gfp_t gfp = GFP_TRANSHUGE_LIGHT | __GFP_KSWAPD_RECLAIM | __GFP_THISNODE;

	return __folio_alloc(may_reclaim ? gfp : without_reclaim(gfp), order, nid, NULL);
}

/*
 * Takes what migrate_pages() would, and may reclaim and compact for it. 7.3
 * counts a hugetlb folio in NR_HUGETLB here, and freeing it undoes that.
 */
struct folio *pagemove_alloc_target(int nid, struct folio *src)
{
	struct migration_target_control control = {
		.nid = nid,
		.gfp_mask = GFP_MIGRATE_TARGET,
	};

	set_target_reason(&control);
	return alloc_migration_target(src, (unsigned long)&control);
}

/* The number of the pool that the hugetlb folio @src comes from. */
size_t pagemove_pool_of(struct folio *src)
{
	return hstate_index(folio_hstate(src));
}

/* Whether that pool has a page on @nid that is not reserved. */
bool pagemove_pool_has_page(struct folio *src, int nid)
{
#ifdef CONFIG_HUGETLB_PAGE
	struct hstate *h = folio_hstate(src);

	static_assert(ARRAY_SIZE(((struct pagemove_task *)NULL)->no_hugetlb) >= HUGE_MAX_HSTATE);

	return READ_ONCE(h->free_huge_pages_node[nid]) &&
	       READ_ONCE(h->free_huge_pages) > READ_ONCE(h->resv_huge_pages);
#else
	return false;
#endif
}

void *pagemove_change_private(struct folio *folio, void *data)
{
	return folio_change_private(folio, data);
}

/* A new hugetlb folio is never put back here: see hand_over_hugetlb(). */
void pagemove_put(struct folio *folio)
{
	folio_put(folio);
}
