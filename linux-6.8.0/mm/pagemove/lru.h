/* SPDX-License-Identifier: GPL-2.0 */
/*
 * Many folios joining or leaving LRU lists. As in isolate_lru_folios(), those
 * of one list share its lock and one update of its size.
 */
#ifndef _MM_PAGEMOVE_LRU_H
#define _MM_PAGEMOVE_LRU_H

#include <linux/memcontrol.h>
#include <linux/mm_inline.h>

#include "compat.h"

/* The locked lruvec, and the pages that the size of one of its lists lacks. */
struct lru_run {
	struct lruvec *lruvec;
	enum lru_list lru;
	enum zone_type zone;
	long pages;
};

static __always_inline void lru_run_settle(struct lru_run *run)
{
	if (run->pages)
		update_lru_size(run->lruvec, run->lru, run->zone, run->pages);
	run->pages = 0;
}

static __always_inline void lru_run_lock(struct lru_run *run, struct folio *folio)
{
	if (run->lruvec && folio_matches_lruvec(folio, run->lruvec))
		return;
	lru_run_settle(run);
	run->lruvec = folio_lruvec_relock_irq(folio, run->lruvec);
}

/* Counts @folio in or out, by @sign, and returns its list. */
static __always_inline enum lru_list lru_run_count(struct lru_run *run, struct folio *folio,
						   int sign)
{
	enum lru_list lru = folio_lru_list(folio);
	enum zone_type zone = folio_zonenum(folio);

	if (lru != run->lru || zone != run->zone) {
		lru_run_settle(run);
		run->lru = lru;
		run->zone = zone;
	}
	run->pages += sign * folio_nr_pages(folio);
	return lru;
}

static __always_inline void lru_run_end(struct lru_run *run)
{
	lru_run_settle(run);
	if (run->lruvec)
		lruvec_unlock_irq(run->lruvec);
}

#endif /* _MM_PAGEMOVE_LRU_H */
