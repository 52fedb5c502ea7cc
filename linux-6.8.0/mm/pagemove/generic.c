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

struct context {
	struct migrate_keeper keeper;
	void *dsts;
};

static void *dsts_of(unsigned long private)
{
	return container_of((struct migrate_keeper *)private, struct context, keeper)->dsts;
}

/* Linux 6.8 builds Rust without what IBT and CFI ask of an indirect call's target. */
static struct folio *get_dst(struct folio *src, unsigned long private)
{
	unsigned int keep_zeroes = current->flags & PF_SPLIT_KEEP_ZEROES;
	struct folio *dst;

	/* That wish is not for the splits of reclaim. */
	current->flags &= ~keep_zeroes;
	dst = pagemove_get_dst(dsts_of(private), src, folio_order(src), folio_test_hugetlb(src));
	current->flags |= keep_zeroes;
	return dst;
}

static void put_dst(struct folio *dst, unsigned long private)
{
	pagemove_put_dst(dsts_of(private), dst, folio_order(dst), folio_test_hugetlb(dst));
}

static void keep(struct migrate_keeper *keeper, struct folio *folio, bool vacated)
{
	if (vacated)
		pagemove_put_src(dsts_of((unsigned long)keeper), folio);
	else
		put_dst(folio, (unsigned long)keeper);
}

/* Returns as migrate_pages() does, and puts back what that has left. */
int pagemove_migrate_list(struct list_head *list, void *dsts,
			  const struct pagemove_list_method *method, u32 *nr_moved)
{
	unsigned int flags = method->keep_zeroes ? PF_SPLIT_KEEP_ZEROES : 0;
	struct context context = { .keeper.keep = keep, .dsts = dsts };
	unsigned int old_flags = current->flags;
	int ret;

	current->flags |= flags;
	ret = migrate_pages_batched(list, get_dst,
				    method->keep_sources ? migrate_keep_folio : put_dst,
				    (unsigned long)&context.keeper, method->mode, MR_SYSCALL,
				    nr_moved, method->batch);
	current_restore_flags(old_flags, flags);

	putback_movable_pages(list);
	return ret;
}
