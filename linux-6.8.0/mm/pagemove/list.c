// SPDX-License-Identifier: GPL-2.0
/* Rust glue: handing isolated folios to migrate_pages(). */

#include "internal.h"

void pagemove_list_init(struct list_head *list)
{
	INIT_LIST_HEAD(list);
}

/* Large folios go first, or a full node would end the list before their spares are used. */
void pagemove_list_add(struct list_head *list, struct folio *folio)
{
	if (folio_test_large(folio))
		list_add(&folio->lru, list);
	else
		list_add_tail(&folio->lru, list);
}

static struct folio **spare_like(struct pagemove_target *target, struct folio *folio)
{
	unsigned int order = folio_order(folio);

	if (!order || order >= ARRAY_SIZE(target->spare) || folio_test_hugetlb(folio))
		return NULL;
	return &target->spare[order];
}

static struct folio *take_spare(struct folio **spare)
{
	struct folio *folio = *spare;

	*spare = folio->private;
	folio->private = NULL;
	return folio;
}

static struct folio *get_target(struct folio *src, unsigned long private)
{
	struct pagemove_target *target = (void *)private;
	struct folio **spare = spare_like(target, src);
	struct folio *dst;

	if (spare && *spare)
		return take_spare(spare);

	dst = alloc_on_node(src, target->nid);
	if (!dst && (!folio_test_large(src) || folio_test_hugetlb(src)))
		target->full = true;
	return dst;
}

/* Takes back an unused destination, which a later pass may ask for again. */
static void put_target(struct folio *dst, unsigned long private)
{
	struct folio **spare = spare_like((void *)private, dst);

	if (spare) {
		dst->private = *spare;
		*spare = dst;
	} else {
		folio_put(dst);
	}
}

/* Whether a base page can be allocated on the node. */
bool pagemove_has_room(int nid)
{
	struct folio *folio = __folio_alloc_node(GFP_MIGRATE_TARGET, 0, nid);

	if (folio)
		folio_put(folio);
	return folio;
}

/* Allocates a large folio's destination ahead of pagemove_list(), without compacting. */
bool pagemove_reserve(struct pagemove_target *target, struct folio *src)
{
	struct folio *dst = spare_like(target, src) ? alloc_at_hand(src, target->nid) : NULL;

	if (dst)
		put_target(dst, (unsigned long)target);
	return dst;
}

/* Returns as migrate_pages() does. Puts back what that left, and frees the spares. */
int pagemove_list(struct list_head *list, struct pagemove_target *target,
		  enum migrate_mode mode, int batch)
{
	int ret = migrate_pages_batched(list, get_target, put_target, (unsigned long)target, mode,
					MR_SYSCALL, NULL, batch);

	putback_movable_pages(list);
	for (size_t order = 0; order < ARRAY_SIZE(target->spare); order++)
		while (target->spare[order])
			folio_put(take_spare(&target->spare[order]));
	return ret;
}
