// SPDX-License-Identifier: GPL-2.0
/* Rust glue: taking folios off the LRU, locking them and splitting them. */

#include <linux/hugetlb.h>
#include <linux/memcontrol.h>
#include <linux/mm_inline.h>
#include <linux/pagemap.h>
#include <linux/swap.h>

#include "internal.h"
#include "lru.h"

/*
 * The first half of folio_isolate_lru(): takes a reference and the sole right
 * to unlink @folio. A hugetlb folio is isolated outright.
 */
bool pagemove_claim(struct folio *folio)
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

/* Whether pagemove_claim() would fail just now. */
bool pagemove_is_isolated(struct folio *folio)
{
#ifdef CONFIG_HUGETLB_PAGE
	if (folio_test_hugetlb(folio))
		return !folio_test_hugetlb_migratable(folio);
#endif
	return !folio_test_lru(folio);
}

/* The second half of folio_isolate_lru(), for any number of folios. */
void pagemove_unlink(struct folio *const *folios, size_t nr)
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

u64 pagemove_drain_start(void)
{
	return lru_add_drain_start();
}

int pagemove_drain_wait(u64 ticket, u32 usecs)
{
	return lru_add_drain_wait(ticket, (u64)usecs * NSEC_PER_USEC);
}

bool pagemove_trylock(struct folio *folio)
{
	return folio_trylock(folio);
}

int pagemove_lock(struct folio *folio)
{
	return folio_lock_killable(folio);
}

void pagemove_unlock(struct folio *folio)
{
	folio_unlock(folio);
}

bool pagemove_under_writeback(struct folio *folio)
{
	return folio_test_writeback(folio);
}

int pagemove_wait_writeback(struct folio *folio)
{
	return folio_wait_writeback_killable(folio);
}

/* Waits for the faults around @addr to end, and keeps new ones out. Returns 0 or -EINTR. */
int pagemove_stop_faults(struct mm_struct *mm, uintptr_t addr)
{
	struct vm_area_struct *vma;

	if (mmap_write_lock_killable(mm))
		return -EINTR;
	vma = vma_lookup(mm, addr);
	if (vma)
		vma_start_write(vma);
	return 0;
}

void pagemove_resume_faults(struct mm_struct *mm)
{
	mmap_write_unlock(mm);
}

/*
 * Splits the locked, isolated folio into base pages and puts back all but the
 * first. Zero-filled pieces stay mapped. Returns -EAGAIN if someone else has a
 * reference, and another errno if the folio or its file rules a split out.
 * Some file systems write the folio back first, if @may_write lets them.
 */
int pagemove_split(struct folio *folio, bool may_write)
{
	unsigned int old_flags = current->flags;
	unsigned int flags = PF_SPLIT_KEEP_ZEROES | (may_write ? 0 : PF_MEMALLOC_NOFS);
	LIST_HEAD(pieces);
	int ret;

	if (!allows_base_pages(folio))
		return -EINVAL;

	current->flags |= flags;
	ret = split_folio_to_list(folio, &pieces);
	current_restore_flags(old_flags, flags);

	putback_movable_pages(&pieces);
	return ret;
}
