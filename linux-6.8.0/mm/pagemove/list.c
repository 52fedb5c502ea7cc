// SPDX-License-Identifier: GPL-2.0
/* Rust glue: handing isolated folios to migrate_pages(). */

#include "internal.h"

/* How many base pages are allocated at a time. */
#define REFILL	16

void pagemove_list_init(struct list_head *list)
{
	INIT_LIST_HEAD(list);
}

/* Large folios go first, or a full node would end the list before their spares are used. */
void pagemove_list_add(struct list_head *list, struct pagemove_target *target, struct folio *folio)
{
	target->nr_pages += folio_nr_pages(folio);
	if (folio_test_large(folio)) {
		keep_whole(folio);
		target->unsure = true;
		list_add(&folio->lru, list);
	} else {
		/* Our reference makes a write copy a page that its last owner would have reused. */
		target->unsure |= folio_test_anon(folio) && !PageAnonExclusive(&folio->page) &&
				  folio_mapcount(folio) <= 1;
		list_add_tail(&folio->lru, list);
	}
}

/* Whether migrate_pages() would split the large @folio even if there were room for it. */
bool pagemove_would_split(struct folio *folio)
{
	return marked_partially_mapped(folio) && !mapped_in_full(folio);
}

static struct folio **spares_like(struct pagemove_target *target, struct folio *folio)
{
	unsigned int order = folio_order(folio);

	if (order >= ARRAY_SIZE(target->spare) || folio_test_hugetlb(folio))
		return NULL;
	return &target->spare[order];
}

/* Before 7.3, migration uses ->private of a destination too, so take_spare() clears it. */
static void add_spare(struct folio **spares, struct folio *folio)
{
	folio->private = *spares;
	*spares = folio;
}

static struct folio *take_spare(struct folio **spares)
{
	struct folio *folio = *spares;

	if (folio) {
		*spares = folio->private;
		folio->private = NULL;
	}
	return folio;
}

/* Allocates the destination of the large @src ahead of pagemove_list(). Not for hugetlb. */
bool pagemove_reserve(struct pagemove_target *target, struct folio *src, bool may_compact)
{
	struct folio **spares = spares_like(target, src);
	struct folio *dst;

	dst = spares ? pagemove_alloc_like(target->caller, src, target->nid, may_compact) : NULL;
	if (dst)
		add_spare(spares, dst);
	return dst;
}

static noinline void refill(struct pagemove_target *target)
{
	unsigned int keep_zeroes = current->flags & PF_SPLIT_KEEP_ZEROES;
	size_t nr = clamp(target->nr_pages, 1L, (long)REFILL);
	struct folio *folios[REFILL];

	/* That wish is not for the splits of reclaim. */
	current->flags &= ~keep_zeroes;
	nr = pagemove_alloc_bulk(target->caller, target->nid, folios, nr);
	current->flags |= keep_zeroes;

	target->full |= !nr;
	while (nr)
		add_spare(&target->spare[0], folios[--nr]);
}

/* A large folio without a spare gets nothing, so that migrate_pages() splits it. */
static struct folio *get_target(struct folio *src, unsigned long private)
{
	struct pagemove_target *target = (void *)private;
	struct folio **spares = spares_like(target, src);
	struct folio *dst = NULL;

	if (!folio_test_large(src) && !*spares)
		refill(target);
	if (spares) {
		dst = take_spare(spares);
	} else if (folio_test_hugetlb(src)) {
		dst = pagemove_alloc_like(target->caller, src, target->nid, true);
		target->full |= !dst;
	}

	if (dst)
		target->nr_pages -= folio_nr_pages(dst);
	target->last_src = src;
	target->last_dst = dst;
	return dst;
}

/*
 * Takes back an unused destination. Its source is mapped again and still
 * isolated, and a later pass may try it once more, but must not split it.
 */
static void put_target(struct folio *dst, unsigned long private)
{
	struct pagemove_target *target = (void *)private;
	struct folio **spares = spares_like(target, dst);

	if (dst == target->last_dst && folio_test_large(dst))
		keep_whole(target->last_src);
	if (spares)
		add_spare(spares, dst);
	else
		folio_put(dst);
}

/* Returns as migrate_pages() does. Puts back what that left, and frees the spares. */
int pagemove_list(struct list_head *list, struct pagemove_target *target,
		  enum migrate_mode mode, int batch)
{
	unsigned int flags = target->keep_zeroes ? PF_SPLIT_KEEP_ZEROES : 0;
	unsigned int old_flags = current->flags;
	int ret;

	current->flags |= flags;
	ret = migrate_pages_batched(list, get_target, put_target, (unsigned long)target, mode,
				    MR_SYSCALL, NULL, batch);
	current_restore_flags(old_flags, flags);

	putback_movable_pages(list);
	for (size_t order = 0; order < ARRAY_SIZE(target->spare); order++)
		while (target->spare[order])
			folio_put(take_spare(&target->spare[order]));
	return ret;
}
