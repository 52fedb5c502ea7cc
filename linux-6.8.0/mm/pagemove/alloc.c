// SPDX-License-Identifier: GPL-2.0
/*
 * Rust glue: allocating the new folios of a migration.
 *
 * The allocator reclaims dozens of times before it refuses a base page. So a
 * node that has refused one counts as full for the rest of the system call, and
 * gives only what is free at once. Likewise for each size of hugetlb page.
 */

#include <linux/hugetlb.h>
#include <linux/placement.h>

#include "internal.h"

/* As in move_pages(). __GFP_THISNODE also keeps the OOM killer away. */
#define GFP_MIGRATE_TARGET	(GFP_HIGHUSER_MOVABLE | __GFP_THISNODE | __GFP_NOWARN)

bool pagemove_is_full(const struct pagemove_caller *caller, int nid)
{
	return node_isset(nid, caller->full);
}

static gfp_t gfp_for(const struct pagemove_caller *caller, int nid, gfp_t gfp)
{
	return pagemove_is_full(caller, nid) ? without_reclaim(gfp) : gfp;
}

/* __folio_alloc_node() would dump the stack if the node has gone offline meanwhile. */
static struct folio *alloc_on(const struct pagemove_caller *caller, int nid, gfp_t gfp, int order)
{
	return __folio_alloc(gfp_for(caller, nid, gfp), order, nid, NULL);
}

/*
 * Fills a prefix of @folios with base pages, and returns its length.
 *
 * The cpuset applies with or without a nodemask. Without one, the allocator of
 * Linux 6.8 follows a NULL zone if the cpuset gains the node during the call.
 */
size_t pagemove_alloc_bulk(struct pagemove_caller *caller, int nid, struct folio **folios,
			   size_t nr)
{
	if (nr == 1) {
		folios[0] = alloc_on(caller, nid, GFP_MIGRATE_TARGET, 0);
		nr = !!folios[0];
	} else {
		memset(folios, 0, nr * sizeof(*folios));
		nr = alloc_bulk(gfp_for(caller, nid, GFP_MIGRATE_TARGET), nid,
				&node_states[N_POSSIBLE], (struct page **)folios, nr);
	}
	if (!nr)
		node_set(nid, caller->full);
	return nr;
}

/* Whether the node has a base page to give. If not, it counts as full from now on. */
bool pagemove_has_room(struct pagemove_caller *caller, int nid, bool may_reclaim)
{
	gfp_t gfp = may_reclaim ? GFP_MIGRATE_TARGET : without_reclaim(GFP_MIGRATE_TARGET);
	struct folio *folio = alloc_on(caller, nid, gfp, 0);

	if (folio)
		folio_put(folio);
	else
		node_set(nid, caller->full);
	return folio;
}

/*
 * Takes what migrate_pages() would, and may reclaim and compact for it. 7.3
 * counts a hugetlb folio in NR_HUGETLB here, and freeing it undoes that.
 */
static struct folio *alloc_as_linux(struct folio *src, int nid)
{
	struct migration_target_control control = {
		.nid = nid,
		.gfp_mask = GFP_MIGRATE_TARGET,
	};

	set_target_reason(&control);
	return alloc_migration_target(src, (unsigned long)&control);
}

static struct folio *alloc_hugetlb(struct pagemove_caller *caller, struct folio *src, int nid)
{
	struct folio *dst = NULL;
#ifdef CONFIG_HUGETLB_PAGE
	struct hstate *h = folio_hstate(src);
	nodemask_t *refused = &caller->no_hugetlb[hstate_index(h)];
	bool in_pool = READ_ONCE(h->free_huge_pages_node[nid]) &&
		       READ_ONCE(h->free_huge_pages) > READ_ONCE(h->resv_huge_pages);

	static_assert(ARRAY_SIZE(caller->no_hugetlb) >= HUGE_MAX_HSTATE);

	if (in_pool || !(node_isset(nid, *refused) || pagemove_is_full(caller, nid)))
		dst = alloc_as_linux(src, nid);
	if (!dst)
		node_set(nid, *refused);
#endif
	return dst;
}

/* Allocates a large folio's destination. One for hugetlb needs @may_compact. */
struct folio *pagemove_alloc_like(struct pagemove_caller *caller, struct folio *src, int nid,
				  bool may_compact)
{
	const gfp_t at_hand = GFP_TRANSHUGE_LIGHT | __GFP_KSWAPD_RECLAIM | __GFP_THISNODE;

	if (folio_test_hugetlb(src))
		return may_compact ? alloc_hugetlb(caller, src, nid) : NULL;
	if (may_compact && !pagemove_is_full(caller, nid))
		return alloc_as_linux(src, nid);
	return alloc_on(caller, nid, at_hand, folio_order(src));
}

/*
 * Drops the reference that allocating @dst gave, whether or not it is mapped. A
 * hugetlb folio is never put back here: see hand_over_hugetlb().
 */
void pagemove_free(struct folio *dst)
{
	folio_put(dst);
}
