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
 */
struct placement {
	int nid;
	unsigned int max_order;
};

static inline const struct placement *current_placement(void)
{
#ifdef CONFIG_PAGEMOVE
	if (unlikely(current->placement) && in_task())
		return current->placement;
#endif
	return NULL;
}

/* Page tables, metadata and whatever reclaim needs are not placed, and so can't fail by it. */
static inline bool is_placed(gfp_t gfp)
{
	const gfp_t user = __GFP_HARDWALL | __GFP_HIGHMEM | __GFP_MOVABLE;

	return (gfp & (user | __GFP_NOFAIL)) == user && !(current->flags & PF_MEMALLOC);
}

/* __GFP_THISNODE also keeps the OOM killer away. */
static inline struct page *alloc_placed(const struct placement *placement, gfp_t gfp,
					unsigned int order)
{
	if (order > placement->max_order)
		return NULL;
	gfp |= __GFP_THISNODE | __GFP_NOWARN | (order ? __GFP_NORETRY : 0);
	return __alloc_pages(gfp, order, placement->nid, NULL);
}

#endif /* _LINUX_PLACEMENT_H */
