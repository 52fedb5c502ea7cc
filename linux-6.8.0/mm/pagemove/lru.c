// SPDX-License-Identifier: GPL-2.0
/*
 * Helpers for Rust: folios leaving and joining LRU lists. As in isolate_lru_folios(),
 * a run of folios of one list shares its lock and one update of its size.
 */

#include "internal.h"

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

/* Adds @nr folios like @folio to the size of a list. */
static __always_inline void count_listed(struct lruvec *lruvec, enum lru_list lru,
					 struct folio *folio, long nr)
{
	if (nr)
		update_lru_size(lruvec, lru, folio_zonenum(folio), nr * folio_nr_pages(folio));
}

/* The second half of folio_isolate_lru(), for at least one folio. */
void pagemove_lru_del(struct folio *const *folios, size_t nr)
{
	struct lruvec *lruvec = NULL;

	for (size_t len; nr; folios += len, nr -= len) {
		enum lru_list lru;
		long listed = 0;

		/* Until this lock is held, MGLRU can move a folio to another list, flag or not. */
		lruvec = folio_lruvec_relock_irq(folios[0], lruvec);
		lru = folio_lru_list(folios[0]);
		len = run_of(folios, nr, FLAGS_OF_LIST);
		for (size_t i = 0; i < len; i++) {
			if (lru_gen_del_folio(lruvec, folios[i], false))
				continue;
			if (lru != LRU_UNEVICTABLE)
				list_del(&folios[i]->lru);
			listed++;
		}
		count_listed(lruvec, lru, folios[0], -listed);
		count_isolated(folios[0], len);
	}
	lruvec_unlock_irq(lruvec);
}

/*
 * Puts at least one filled destination on the LRU. Only its file can keep one
 * unevictable: mapping it into a locked VMA mlocks it again.
 */
void pagemove_lru_add(struct folio *const *folios, size_t nr)
{
	struct lruvec *lruvec = NULL;

	for (size_t len; nr; folios += len, nr -= len) {
		bool was_unevictable = folio_test_unevictable(folios[0]);
		enum lru_list lru;
		long listed = 0;

		len = was_unevictable ? 1 : run_of(folios, nr, FLAGS_OF_LIST);
		lruvec = folio_lruvec_relock_irq(folios[0], lruvec);
		if (was_unevictable && folio_evictable(folios[0])) {
			folio_clear_unevictable(folios[0]);
			__count_vm_events(UNEVICTABLE_PGRESCUED, folio_nr_pages(folios[0]));
		}
		lru = folio_lru_list(folios[0]);
		for (size_t i = 0; i < len; i++) {
			if (!lru_gen_add_folio(lruvec, folios[i], false)) {
				if (lru == LRU_UNEVICTABLE)
					folios[i]->mlock_count = 0;
				else
					list_add(&folios[i]->lru, &lruvec->lists[lru]);
				listed++;
			}
			folio_set_lru(folios[i]);
		}
		count_listed(lruvec, lru, folios[0], listed);
	}
	lruvec_unlock_irq(lruvec);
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
