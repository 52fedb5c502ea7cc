/* SPDX-License-Identifier: GPL-2.0 */
/* Letting a task say where the page of its own next fault goes. */
#ifndef _LINUX_PLACEMENT_H
#define _LINUX_PLACEMENT_H

#include <linux/gfp.h>
#include <linux/preempt.h>
#include <linux/sched.h>

/**
 * struct placement - overrides every memory policy while current->placement points to it
 * @nid: the node
 * @max_order: larger folios are refused, so that the fault falls back to smaller ones
 * @may_reclaim: if not, a page must be free on the node at once
 */
struct placement {
	int nid;
	unsigned int max_order;
	bool may_reclaim;
};

/* Neither reclaims nor compacts, and doesn't take the reserves of atomic allocations for it. */
static inline gfp_t without_reclaim(gfp_t gfp)
{
	return (gfp & ~__GFP_RECLAIM) | __GFP_NOMEMALLOC;
}

static inline const struct placement *current_placement(void)
{
#ifdef CONFIG_PAGEMOVE
	if (unlikely(current->placement) && in_task())
		return current->placement;
#endif
	return NULL;
}

/* Page tables and whatever reclaim needs are not placed. */
static inline bool is_placed(gfp_t gfp)
{
	return (gfp & (__GFP_HARDWALL | __GFP_NOFAIL)) == __GFP_HARDWALL &&
	       !(current->flags & PF_MEMALLOC);
}

/*
 * Ties an allocation to its node, which also keeps the OOM killer away. Returns
 * false if it is too large. For metadata and pages that can't move, the node
 * stays a preference, so that they can't fail by it.
 */
static inline bool tie_to_node(const struct placement *placement, gfp_t *gfp, unsigned int order)
{
	const gfp_t ordinary = __GFP_HIGHMEM | __GFP_MOVABLE;

	if ((*gfp & ordinary) != ordinary)
		return true;
	*gfp |= __GFP_THISNODE | __GFP_NOWARN;
	if (!placement->may_reclaim)
		*gfp = without_reclaim(*gfp);
	return order <= placement->max_order;
}

#endif /* _LINUX_PLACEMENT_H */
