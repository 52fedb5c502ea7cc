// SPDX-License-Identifier: GPL-2.0
/*
 * Helpers for Rust: the steps of migrating an anonymous folio while it stays
 * mapped. The folio has one huge PMD, one hugetlb entry, or @nr PTEs.
 */

#include <linux/pagemove_fast.h>

#include "internal.h"

/* Leaves the entries readable and no more. That disarms those of NUMA balancing. */
void pagemove_wrprotect(const struct pagemove_table *table, uintptr_t start, u32 nr)
{
	pgprot_t prot = READ_ONCE(table->vma->vm_page_prot);
	struct mm_struct *mm = table->vma->vm_mm;
	pte_t *ptep = table_pte(table, start);

	if (is_huge_pmd(table)) {
		pmd_t pmd = pmdp_get(table->entry);

		if (pmd_protnone(pmd))
			set_pmd_at(mm, start, table->entry, pmd_modify(pmd, prot));
		pmdp_set_wrprotect(mm, start, table->entry);
		return;
	}

	for (; nr; nr--, ptep++, start += PAGE_SIZE) {
		pte_t pte = ptep_get(ptep);

		if (pte_protnone(pte))
			set_pte_at(mm, start, ptep, pte_modify(pte, prot));
		ptep_set_wrprotect(mm, start, ptep);
	}
}

/* An entry that is writable already is left alone: a CPU may be dirtying it. */
void pagemove_mkwrite(const struct pagemove_table *table, uintptr_t start, u32 nr)
{
	struct vm_area_struct *vma = table->vma;
	pte_t *ptep = table_pte(table, start);

	if (is_huge_pmd(table)) {
		pmd_t pmd = pmdp_get(table->entry);

		if (!pmd_write(pmd))
			pmdp_set_access_flags(vma, start, table->entry, pmd_mkwrite(pmd, vma),
					      true);
		return;
	}

	for (; nr; nr--, ptep++, start += PAGE_SIZE) {
		pte_t pte = ptep_get(ptep);

		if (!pte_write(pte))
			ptep_set_access_flags(vma, start, ptep, pte_mkwrite(pte, vma), true);
	}
}

void pagemove_flush_mm_range(struct mm_struct *mm, uintptr_t start, uintptr_t end)
{
	flush_mm_range(mm, start, end);
}

/*
 * Stops GUP-fast from taking @src, and locks @dst. Returns false, with @src as
 * it was, if it has more references than the caller's and its @nr entries'.
 * @dst is then only good for freeing.
 *
 * From 6.12 on, folio_migrate_mapping() also takes @src off the deferred split
 * queue. On 6.8 folio_migrate_flags() does.
 */
bool pagemove_freeze(struct folio *dst, struct folio *src, u32 nr)
{
	if (folio_migrate_mapping(NULL, dst, src, unexpected_refs(nr)) ||
	    !folio_ref_freeze(src, nr + 1))
		return false;

	/* Nobody knows of dst yet, as when a new folio enters the page cache. */
	__folio_set_locked(dst);
	return true;
}

/* Points read-only entries at @dst, whose reference they get. */
void pagemove_set_frames(const struct pagemove_table *table, uintptr_t start, u32 nr,
			 struct folio *dst)
{
	struct mm_struct *mm = table->vma->vm_mm;
	pte_t *ptep = table_pte(table, start);
	unsigned long pfn = folio_pfn(dst);

	if (is_huge_pmd(table)) {
		pmd_set_frame(mm, start, table->entry, pfn);
		return;
	}

	if (nr > 1)
		folio_ref_add(dst, nr - 1);
	for (; nr; nr--, ptep++, pfn++, start += PAGE_SIZE)
		pte_set_frame(mm, start, ptep, pfn);
}

/*
 * Thaws @src, and drops what its @nr former entries held of it. They go in one
 * call, or 6.12 and later would queue @src for a split again, and warn later.
 */
void pagemove_remove_rmap(const struct pagemove_table *table, u32 nr, struct folio *src)
{
	folio_ref_unfreeze(src, nr + 1);
	if (folio_test_hugetlb(src))
		hugetlb_remove_rmap(src);
	else if (is_huge_pmd(table))
		folio_remove_rmap_pmd(src, &src->page, table->vma);
	else
		folio_remove_rmap_ptes(src, &src->page, nr, table->vma);
	folio_ref_sub(src, nr);
}

/*
 * Enters the entries that point at @dst in the reverse map. On 6.8 that counts
 * without atomics, which the table's lock makes safe.
 */
void pagemove_add_rmap(const struct pagemove_table *table, uintptr_t start, u32 nr,
		       struct folio *dst)
{
	if (folio_test_hugetlb(dst))
		hugetlb_add_anon_rmap(dst, table->vma, start, RMAP_EXCLUSIVE);
	else if (is_huge_pmd(table))
		folio_add_anon_rmap_pmd(dst, &dst->page, table->vma, start, RMAP_EXCLUSIVE);
	else
		folio_add_anon_rmap_ptes(dst, &dst->page, nr, table->vma, start, RMAP_EXCLUSIVE);
}
