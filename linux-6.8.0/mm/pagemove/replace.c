// SPDX-License-Identifier: GPL-2.0
/* Rust glue: replacing a large anonymous folio with a cleared one. */

#include <linux/highmem.h>
#include <linux/hugetlb.h>
#include <linux/mm_inline.h>
#include <linux/page_owner.h>
#include <linux/pagemap.h>
#include <linux/pagemove_direct.h>
#include <linux/rmap.h>
#include <linux/swap.h>

#include "internal.h"

void pagemove_clear_large(struct folio *dst, uintptr_t addr)
{
#if defined(CONFIG_TRANSPARENT_HUGEPAGE) || defined(CONFIG_HUGETLBFS)
	clear_large(dst, addr);
#else
	for (long i = 0; i < folio_nr_pages(dst); i++)
		clear_highpage(folio_page(dst, i));
#endif
}

/* Unlocks and frees a large, isolated source that has been replaced. */
void pagemove_release_large(struct folio *src)
{
	folio_unlock(src);
	count_vm_events(PGMIGRATE_SUCCESS, folio_nr_pages(src));
	if (folio_test_hugetlb(src)) {
		folio_putback_hugetlb(src);
		return;
	}

	count_vm_events(THP_MIGRATION_SUCCESS, folio_test_pmd_mappable(src));
	count_isolated(&src, 1, -1);
	folio_put(src);
}

/* Both are locked, which Linux 7 asserts for the anon_vma. On failure @src is mapped as it was. */
static bool switch_mappings(struct folio *src, struct folio *dst)
{
	struct anon_vma *anon_vma = folio_get_anon_vma(src);
	bool done;

	if (!anon_vma)
		return false;

	try_to_migrate(src, TTU_BATCH_FLUSH);
	try_to_unmap_flush();

	done = !folio_mapped(src) && !folio_migrate_mapping(NULL, dst, src, 0);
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
	bool done = false;

	if (!folio_trylock(src))
		return false;

	if (is_plain_anon(src) && !has_subpool(src) && !is_poisoned(src) && folio_trylock(dst)) {
		done = switch_mappings(src, dst);
		folio_unlock(dst);
	}
	if (!done) {
		folio_unlock(src);
		return false;
	}

	if (folio_test_hugetlb(src))
		hand_over_hugetlb(dst, src);
	else
		folio_set_owner_migrate_reason(dst, MR_SYSCALL);
	pagemove_release_large(src);
	return true;
}
