// SPDX-License-Identifier: GPL-2.0
/* Helpers for Rust: calling migrate_pages(). */

#include "internal.h"

void pagemove_list_init(struct list_head *list)
{
	INIT_LIST_HEAD(list);
}

void pagemove_list_add(struct list_head *list, struct folio *folio, bool first)
{
	list_add(&folio->lru, first ? list : list->prev);
}

/* Linux 6.8 builds Rust without what IBT and CFI ask of an indirect call's target. */
static struct folio *get_dst(struct folio *src, unsigned long dsts)
{
	unsigned int keep_zeroes = current->flags & PF_SPLIT_KEEP_ZEROES;
	struct folio *dst;

	/* That wish is not for the splits of reclaim. */
	current->flags &= ~keep_zeroes;
	dst = pagemove_get_dst((void *)dsts, src, folio_order(src), folio_test_hugetlb(src));
	current->flags |= keep_zeroes;
	return dst;
}

static void put_dst(struct folio *dst, unsigned long dsts)
{
	pagemove_put_dst((void *)dsts, dst, folio_order(dst), folio_test_hugetlb(dst));
}

/*
 * Returns as migrate_pages() does, and puts back what that has left. With
 * @keep_zeroes, a split leaves the pieces that hold only zeroes mapped.
 */
int pagemove_migrate_list(struct list_head *list, void *dsts, enum migrate_mode mode, int batch,
			  bool keep_zeroes, u32 *nr_moved)
{
	unsigned int flags = keep_zeroes ? PF_SPLIT_KEEP_ZEROES : 0;
	unsigned int old_flags = current->flags;
	int ret;

	current->flags |= flags;
	ret = migrate_pages_batched(list, get_dst, put_dst, (unsigned long)dsts, mode,
				    MR_SYSCALL, nr_moved, batch);
	current_restore_flags(old_flags, flags);

	putback_movable_pages(list);
	return ret;
}
