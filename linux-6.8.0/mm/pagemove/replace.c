// SPDX-License-Identifier: GPL-2.0
/* Rust glue: replacing a large anonymous folio with a cleared one. */

#include <linux/hugetlb.h>
#include <linux/mm_inline.h>
#include <linux/page_owner.h>
#include <linux/pagemap.h>
#include <linux/pagemove_direct.h>
#include <linux/rmap.h>
#include <linux/swap.h>

#include "internal.h"

struct folio *pagemove_alloc_zeroed(struct folio *src, int nid, uintptr_t addr)
{
#if defined(CONFIG_TRANSPARENT_HUGEPAGE) || defined(CONFIG_HUGETLBFS)
	struct folio *dst = alloc_on_node(src, nid);

	if (dst)
		clear_large(dst, addr);
	return dst;
#else
	return NULL;
#endif
}

void pagemove_free(struct folio *dst)
{
	put_allocated(dst);
}

static bool has_subpool(struct folio *folio)
{
#ifdef CONFIG_HUGETLB_PAGE
	return folio_test_hugetlb(folio) && hugetlb_folio_subpool(folio);
#else
	return false;
#endif
}

/* Both are locked. On failure @src is mapped as it was. */
static bool switch_mappings(struct folio *src, struct folio *dst)
{
	struct anon_vma *anon_vma = folio_get_anon_vma(src);
	bool done;

	if (!anon_vma)
		return false;

	try_to_migrate(src, TTU_BATCH_FLUSH);
	try_to_unmap_flush();

	done = !folio_mapped(src) &&
	       folio_migrate_mapping(NULL, dst, src, 0) == MIGRATEPAGE_SUCCESS;
	if (done)
		folio_migrate_flags(dst, src);
	if (done && !folio_test_hugetlb(dst)) {
		folio_add_lru(dst);
		/* Before it is mapped, and so can come to be mapped in part. */
		if (folio_test_pmd_mappable(dst))
			queue_underused(dst);
	}

	remove_migration_ptes(src, done ? dst : src, 0);
	put_anon_vma(anon_vma);
	return done;
}

/*
 * Maps @dst in the place of the isolated @src, without waiting for a folio lock.
 * On success the caller's reference to @src is gone. That to @dst stays.
 */
bool pagemove_replace(struct folio *src, struct folio *dst)
{
	long nr = folio_nr_pages(src);
	bool done = false;

	if (!folio_trylock(src))
		return false;

	/* migrate_pages() refuses anonymous folios of a hugetlb subpool as well. */
	if (is_plain_anon(src) && !has_subpool(src) && folio_trylock(dst)) {
		done = switch_mappings(src, dst);
		folio_unlock(dst);
	}
	if (done && folio_test_hugetlb(src))
		move_hugetlb_state(src, dst, MR_SYSCALL);
	folio_unlock(src);
	if (!done)
		return false;

	count_vm_events(PGMIGRATE_SUCCESS, nr);
	if (folio_test_hugetlb(src)) {
		folio_putback_hugetlb(src);
		return true;
	}

	count_vm_events(THP_MIGRATION_SUCCESS, folio_test_pmd_mappable(src));
	set_page_owner_migrate_reason(&dst->page, MR_SYSCALL);
	count_isolated(&src, 1, -1);
	folio_put(src);
	return true;
}
