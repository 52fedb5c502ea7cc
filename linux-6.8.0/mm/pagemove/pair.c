// SPDX-License-Identifier: GPL-2.0
/* Helpers for Rust: the steps by which a new folio, @dst, takes the place of @src. */

#include <linux/pagemove_fast.h>

#include "internal.h"

int pagemove_refs(struct folio *folio)
{
	return folio_ref_count(folio);
}

/* NULL unless the locked folio is anonymous, and not in KSM. */
struct anon_vma *pagemove_anon_vma(struct folio *src)
{
	return folio_anon_vma(src);
}

void pagemove_get_anon_vma(struct anon_vma *anon_vma)
{
	get_anon_vma(anon_vma);
}

void pagemove_put_anon_vma(struct anon_vma *anon_vma)
{
	put_anon_vma(anon_vma);
}

bool pagemove_copy(struct folio *dst, struct folio *src)
{
	return copy_folio(dst, src);
}

/* @addr is where the folio will be mapped. */
void pagemove_clear(struct folio *dst, uintptr_t addr)
{
	if (folio_test_large(dst))
		clear_large(dst, addr);
	else
		clear_highpage(&dst->page);
}

/*
 * Passes on the flags and the charge of the unmapped @src, before @dst is mapped.
 * So @src must be counted out before this, and @dst in after it. Each kernel's
 * folio_migrate_flags() passes on what it keeps: the allocation tag from 6.12 on,
 * and MGLRU's references on 7. 7.3 needs this order for hugetlb.
 */
static __always_inline void migrate_flags(struct folio *dst, struct folio *src)
{
	bool large = folio_test_large(dst);

	folio_migrate_flags(dst, src);
	if (large && folio_test_hugetlb(dst)) {
		hand_over_hugetlb(dst, src);
		return;
	}
	folio_set_owner_migrate_reason(dst, MR_SYSCALL);
	if (large && folio_test_pmd_mappable(dst))
		queue_underused(dst);
}

void pagemove_migrate_flags(struct folio *dst, struct folio *src)
{
	migrate_flags(dst, src);
}

/*
 * Locks @dst, and gives it the identity of the unmapped @src: in the page cache
 * @mapping, or with NULL as anonymous memory. Returns false, with both as they
 * were, if someone else has a reference.
 */
bool pagemove_take_over(struct folio *dst, struct folio *src, struct address_space *mapping)
{
	/* Nobody knows of dst yet, as when a new folio enters the page cache. */
	__folio_set_locked(dst);
	if (folio_migrate_mapping(mapping, dst, src, 0)) {
		__folio_clear_locked(dst);
		return false;
	}
	migrate_flags(dst, src);
	if (mapping)
		src->mapping = NULL;
	return true;
}

/* Sets migration entries for the locked @src through the reverse map, and flushes the TLB. */
void pagemove_try_to_migrate(struct folio *src)
{
	try_to_migrate(src, TTU_BATCH_FLUSH);
	try_to_unmap_flush();
}

/* Maps @dst for each migration entry for @src, wherever it has gone. They may be one folio. */
void pagemove_remove_migration_ptes(struct folio *src, struct folio *dst)
{
	remove_migration_ptes(src, dst, 0);
}

/*
 * Unlocks and frees an isolated folio of any size that has been replaced. Without
 * @put, the caller keeps the reference, unless it is a hugetlb folio.
 */
void pagemove_release(struct folio *src, bool put)
{
	folio_unlock(src);
	count_vm_events(PGMIGRATE_SUCCESS, folio_nr_pages(src));
	if (folio_test_large(src) && folio_test_hugetlb(src)) {
		folio_putback_hugetlb(src);
		return;
	}

	count_vm_events(THP_MIGRATION_SUCCESS, folio_test_pmd_mappable(src));
	count_isolated(src, -1);
	if (put)
		folio_put(src);
}

/* The same for several base pages, which share the allocator's locks. */
void pagemove_release_pages(struct folio **folios, size_t nr, bool put)
{
	for (size_t i = 0; i < nr; i++)
		folio_unlock(folios[i]);
	for (size_t i = 0, len; i < nr; i += len) {
		len = run_of(folios + i, nr - i, BIT(PG_swapbacked));
		count_isolated(folios[i], -len);
	}
	if (put)
		release_pages(folios, nr);
	count_vm_events(PGMIGRATE_SUCCESS, nr);
}
