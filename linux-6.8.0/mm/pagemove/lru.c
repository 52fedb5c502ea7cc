// SPDX-License-Identifier: GPL-2.0
/*
 * Helpers for Rust: folios leaving and joining LRU lists. As in isolate_lru_folios(),
 * a run of folios of one list shares its lock and one update of its size.
 */

#include "internal.h"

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

/*
 * The first half of folio_isolate_lru(): takes a reference and the sole right
 * to take @folio off its list. A hugetlb folio is isolated outright.
 */
bool pagemove_isolate(struct folio *folio)
{
	if (folio_test_hugetlb(folio)) {
		LIST_HEAD(list);

		if (!folio_isolate_hugetlb(folio, &list))
			return false;
		list_del_init(&folio->lru);
		return true;
	}

	if (!folio_test_clear_lru(folio))
		return false;
	folio_get(folio);
	return true;
}

/* The second half of folio_isolate_lru(), for any number of folios. */
void pagemove_lru_del(struct folio *const *folios, size_t nr)
{
	struct lru_run run = {};

	for (size_t i = 0; i < nr; i++) {
		struct folio *folio = folios[i];

		lru_run_lock(&run, folio);
		if (!lru_gen_del_folio(run.lruvec, folio, false) &&
		    lru_run_count(&run, folio, -1) != LRU_UNEVICTABLE)
			list_del(&folio->lru);
	}
	lru_run_end(&run);
	count_isolated(folios, nr, 1);
}

/*
 * Puts filled destinations on the LRU, with one lock for each lruvec. Only its
 * file can keep one unevictable: mapping it into a locked VMA mlocks it again.
 */
void pagemove_lru_add(struct folio *const *folios, size_t nr)
{
	struct lru_run run = {};

	for (size_t i = 0; i < nr; i++) {
		struct folio *folio = folios[i];

		lru_run_lock(&run, folio);
		if (folio_test_unevictable(folio)) {
			if (!folio_evictable(folio)) {
				folio->mlock_count = 0;
				lru_run_count(&run, folio, 1);
				folio_set_lru(folio);
				continue;
			}
			folio_clear_unevictable(folio);
			__count_vm_events(UNEVICTABLE_PGRESCUED, folio_nr_pages(folio));
		}
		if (!lru_gen_add_folio(run.lruvec, folio, false))
			list_add(&folio->lru, &run.lruvec->lists[lru_run_count(&run, folio, 1)]);
		folio_set_lru(folio);
	}
	lru_run_end(&run);
}

void pagemove_putback(struct folio *folio)
{
	LIST_HEAD(list);

	list_add(&folio->lru, &list);
	putback_movable_pages(&list);
}

void pagemove_drain_local(void)
{
	lru_add_drain();
}

void pagemove_drain_mlocked(void)
{
	mlock_drain_local();
}

u64 pagemove_drain_start(void)
{
	return lru_add_drain_start();
}

int pagemove_drain_wait(u64 ticket, u32 usecs)
{
	return lru_add_drain_wait(ticket, (u64)usecs * NSEC_PER_USEC);
}
