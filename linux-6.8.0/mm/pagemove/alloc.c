// SPDX-License-Identifier: GPL-2.0
/* Helpers for Rust: allocating the new folios of a migration, and reusing old ones. */

#include <linux/placement.h>
#include <linux/slab.h>
#include <linux/vmalloc.h>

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

/* How many base pages, up to @wanted, @nid can give before the allocator would wake kswapd. */
size_t pagemove_room(int nid, size_t wanted)
{
	const enum zone_type highest = gfp_zone(GFP_MIGRATE_TARGET);
	struct zone *zones = NODE_DATA(nid)->node_zones;
	size_t room = 0;

	for (int i = highest; i >= 0 && room < wanted; i--) {
		struct zone *zone = zones + i;
		unsigned long free = zone_page_state(zone, NR_FREE_PAGES), kept;

		if (!free)
			continue;
		kept = low_wmark_pages(zone) + zone->lowmem_reserve[highest] +
		       highatomic_pages(zone);
		room += free - min(free, kept);
	}
	return min(room, wanted);
}

/*
 * Working memory for a call that is to evict nothing. kvmalloc() would wake kswapd for
 * a large block, and on the nodes of the task's policy. This reclaims only if no node of
 * the cpuset has a base page free, or if the cgroup is at its limit.
 */
u64 *pagemove_alloc_words(size_t nr)
{
	const gfp_t gfp = GFP_KERNEL_ACCOUNT | __GFP_NOWARN;
	size_t size = array_size(nr, sizeof(u64));

	return kmalloc(size, without_reclaim(gfp)) ?:
	       __vmalloc_node(size, 1, gfp | __GFP_RETRY_MAYFAIL, numa_mem_id(),
			      __builtin_return_address(0));
}

/* The number of the pool that the hugetlb folio @src comes from. */
size_t pagemove_pool_of(struct folio *src)
{
	return hstate_index(folio_hstate(src));
}

struct pagemove_pool pagemove_pool_at(int nid, u32 order)
{
	struct pagemove_pool pool = {};
#ifdef CONFIG_HUGETLB_PAGE
	struct hstate *h = size_to_hstate(PAGE_SIZE << order);
	unsigned long free;

	static_assert(ARRAY_SIZE(((struct pagemove_task *)NULL)->no_hugetlb) >= HUGE_MAX_HSTATE);

	if (!h)
		return pool;
	free = READ_ONCE(h->free_huge_pages);
	free -= min(free, READ_ONCE(h->resv_huge_pages));
	pool.free = min_t(size_t, free, READ_ONCE(h->free_huge_pages_node[nid]));
	pool.surplus = READ_ONCE(h->surplus_huge_pages_node[nid]);
#endif
	return pool;
}

/*
 * Takes a page of the size of the hugetlb folio @src from the pool of @nid. If that
 * has just run dry, Linux makes a temporary page, which would change the pools' sizes.
 */
struct folio *pagemove_alloc_pooled(int nid, struct folio *src)
{
#ifdef CONFIG_HUGETLB_PAGE
	struct hstate *h = folio_hstate(src);
	gfp_t gfp = without_reclaim(htlb_modify_alloc_mask(h, GFP_MIGRATE_TARGET));
	struct folio *dst = alloc_hugetlb_on(h, nid, gfp);

	if (!dst || !folio_test_hugetlb_temporary(dst))
		return dst;
	folio_put(dst);
#endif
	return NULL;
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

struct pagemove_frame pagemove_frame_of(struct folio *folio)
{
	return (struct pagemove_frame){ folio_nid(folio), folio_order(folio) };
}

/* Whether the memory of @folio is sound, and is not on its way offline or into a CMA buffer. */
bool pagemove_may_reuse(struct folio *folio)
{
	for (long i = folio_nr_pages(folio) - 1; i >= 0; i--)
		if (PageHWPoison(folio_page(folio, i)))
			return false;
	return !is_migrate_isolate_page(&folio->page);
}

/*
 * Makes a new folio of one that holds no page any more, as if it were freed and
 * then allocated as a destination. Returns false, having dropped the reference,
 * if that was not the last, or if freeing has more to do than this does.
 */
bool pagemove_renew(struct folio *folio)
{
	const gfp_t gfp = GFP_MIGRATE_TARGET | __GFP_COMP;
	unsigned int order = folio_order(folio);

	if (folio_test_hugetlb(folio) || folio_test_lru(folio) || folio_test_mlocked(folio)) {
		folio_put(folio);
		return false;
	}
	if (!folio_put_testzero(folio))
		return false;

	folio_unqueue_deferred_split(folio);
	mem_cgroup_uncharge(folio);
	if (!alloc_hooks(renew_frozen_page(&folio->page, order, gfp)))
		return false;
	page_rmappable_folio(&folio->page);
	return true;
}
