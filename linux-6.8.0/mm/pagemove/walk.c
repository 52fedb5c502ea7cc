// SPDX-License-Identifier: GPL-2.0
/*
 * Helpers for Rust: from an address to its folio.
 *
 * follow_page() and folio_walk_start() lock the page table anew for each
 * address, and follow_page() takes a page under migration for an absent one.
 */

#include "internal.h"

void pagemove_query(struct mm_struct *mm, const uintptr_t *addrs, int *status, size_t nr)
{
	do_pages_stat_array(mm, nr, (const void __user **)addrs, status);
}

static noinline bool lock_hugetlb(struct vm_area_struct *vma, unsigned long addr,
				  struct pagemove_table *table)
{
	struct hstate *h = hstate_vma(vma);

	table->start = addr & huge_page_mask(h);
	table->end = table->start + huge_page_size(h);
	table->huge = true;

	hugetlb_vma_lock_read(vma);
	table->entry = hugetlb_walk(vma, table->start, huge_page_size(h));
	if (!table->entry) {
		hugetlb_vma_unlock_read(vma);
		return false;
	}
	table->ptl = huge_pte_lock(h, vma->vm_mm, table->entry);
	return true;
}

/* For a PMD that had no PTE table just now. If it is split meanwhile, it has one after all. */
static noinline bool lock_huge_pmd(pmd_t *pmd, struct pagemove_table *table)
{
	table->ptl = pmd_trans_huge_lock(pmd, table->vma);
	table->huge = table->ptl;
	table->entry = table->huge ? (void *)pmd :
		       pte_offset_map_lock(table->vma->vm_mm, pmd, table->start, &table->ptl);
	return table->entry;
}

/* Returns false, with nothing locked, if no table covers @addr. May sleep. */
bool pagemove_table_lock(struct pagemove_vma *found, uintptr_t addr, struct pagemove_table *table)
{
	struct vm_area_struct *vma = found->vma;
	pmd_t *pmd;

	table->vma = vma;
	table->mlocked = vma->vm_flags & VM_LOCKED;
	if (is_vm_hugetlb_page(vma))
		return lock_hugetlb(vma, addr, table);

	table->start = max(addr & PMD_MASK, vma->vm_start);
	table->end = min((addr & PMD_MASK) + PMD_SIZE, vma->vm_end);
	if (found->pmds && !((addr ^ found->pmds_addr) & PUD_MASK)) {
		pmd = found->pmds + pmd_index(addr);
	} else {
		found->pmds_addr = addr;
		pmd = mm_find_pmd(vma->vm_mm, addr);
		found->pmds = pmd ? pmd_table_of(pmd) : NULL;
		if (!pmd)
			return false;
	}

	table->huge = false;
	table->entry = pte_offset_map_lock(table->vma->vm_mm, pmd, table->start, &table->ptl);
	return table->entry || lock_huge_pmd(pmd, table);
}

void pagemove_table_unlock(const struct pagemove_table *table)
{
	spin_unlock(table->ptl);
	if (!table->huge)
		pte_unmap(table->entry);
	else if (is_vm_hugetlb_page(table->vma))
		hugetlb_vma_unlock_read(table->vma);
}

static int why_not_present(pte_t pte)
{
	return pte_is_migration(pte) ? -EBUSY : -ENOENT;
}

static bool is_isolated(struct folio *folio, bool hugetlb)
{
#ifdef CONFIG_HUGETLB_PAGE
	if (hugetlb)
		return !folio_test_hugetlb_migratable(folio);
#endif
	return !folio_test_lru(folio);
}

/* The rest of describe(), for any folio but a base page that has no reference but its PTE's. */
static noinline int describe_more(const struct pagemove_table *table, struct page *page,
				  struct pagemove_page *found)
{
	struct folio *folio = found->folio;

	found->start -= folio_page_idx(folio, page) * PAGE_SIZE;
	found->nr_pages = folio_nr_pages(folio);
	found->plain_anon = is_plain_anon(folio);
	found->hugetlb = is_vm_hugetlb_page(table->vma);
	found->shared |= mapped_shared(folio, page);
	found->pinned = folio_maybe_dma_pinned(folio);
	found->isolated = is_isolated(folio, found->hugetlb);
	return is_zero_pfn(page_to_pfn(page)) ? -EFAULT : 0;
}

/* @page is mapped at found->start. */
static __always_inline int describe(const struct pagemove_table *table, struct page *page,
				    struct pagemove_page *found)
{
	struct folio *folio = page ? page_folio(page) : NULL;

	if (!folio)
		return -EFAULT;
	if (folio_is_zone_device(folio))
		return -ENOENT;

	found->folio = folio;
	found->nr_pages = 1;
	found->nid = folio_nid(folio);
	if (folio_test_large(folio) || folio_ref_count(folio) != 1)
		return describe_more(table, page, found);
	/* The swap cache would hold a reference. */
	found->plain_anon = folio_test_anon(folio) && !folio_test_ksm(folio);
	return 0;
}

static noinline int read_huge(const struct pagemove_table *table, struct pagemove_page *found)
{
	unsigned long addr = table->start;
	struct page *page;

	if (is_huge_pmd(table)) {
		pmd_t pmd = pmdp_get(table->entry);

		if (!pmd_present(pmd))
			return pmd_is_migration_entry(pmd) ? -EBUSY : -ENOENT;
		addr &= PMD_MASK;
		page = vm_normal_page_pmd(table->vma, addr, pmd);
		found->write = pmd_write(pmd);
	} else {
		pte_t pte = ptep_get(table_pte(table, addr));

		if (!pte_present(pte))
			return why_not_present(pte);
		page = pte_page(pte);
		found->write = pte_write(pte);
		/* Only PMD tables have a share count. */
		found->shared = table->end - addr == PMD_SIZE && hugetlb_pmd_shared(table->entry);
	}
	found->start = addr;
	return describe(table, page, found);
}

/*
 * Returns 0, -ENOENT if nothing is mapped, -EBUSY if the page is under
 * migration, or -EFAULT for the zero page and other special mappings.
 */
int pagemove_table_read(const struct pagemove_table *table, uintptr_t addr,
			struct pagemove_page *found)
{
	pte_t pte;

	found->hugetlb = false;
	found->shared = false;
	found->pinned = false;
	found->isolated = false;
	if (table->huge)
		return read_huge(table, found);

	pte = ptep_get(table_pte(table, addr));
	if (!pte_present(pte))
		return why_not_present(pte);
	found->write = pte_write(pte);
	found->start = addr & PAGE_MASK;
	return describe(table, vm_normal_page(table->vma, addr, pte), found);
}

/* How many of @addrs, from the first on, are PTEs of @table that map what was @found likewise. */
size_t pagemove_count_alike(const struct pagemove_table *table, const struct pagemove_page *found,
			    const uintptr_t *addrs, size_t nr)
{
	unsigned long pfn = folio_pfn(found->folio);
	size_t i;

	for (i = 0; i < nr && !table->huge; i++) {
		unsigned long index = (addrs[i] - found->start) >> PAGE_SHIFT;
		pte_t pte;

		if (addrs[i] < table->start || addrs[i] >= table->end || index >= found->nr_pages)
			break;
		pte = ptep_get(table_pte(table, addrs[i]));
		if (!pte_present(pte) || pte_pfn(pte) != pfn + index)
			break;
		if (SHARING_IS_BY_PAGE &&
		    mapped_shared(found->folio, pte_page(pte)) != found->shared)
			break;
	}
	return i;
}

/* @table covers @start, where the first page of @folio should be. */
struct pagemove_entries pagemove_entries_of(const struct pagemove_table *table, uintptr_t start,
					    struct folio *folio)
{
	struct pagemove_entries none = {}, found = { table->huge ? 1 : folio_nr_pages(folio) };
	unsigned long pfn = folio_pfn(folio);

	if (folio_size(folio) > table->end - start ||
	    (table->huge && folio_size(folio) != table->end - table->start))
		return none;

	if (is_huge_pmd(table)) {
		pmd_t pmd = pmdp_get(table->entry);

		found.writable = !!pmd_write(pmd);
		return pmd_present(pmd) && pmd_pfn(pmd) == pfn ? found : none;
	}

	for (u32 i = 0; i < found.nr; i++) {
		pte_t pte = ptep_get(table_pte(table, start) + i);

		if (!pte_present(pte) || pte_pfn(pte) != pfn + i)
			return none;
		found.writable += !!pte_write(pte);
	}
	return found;
}

/* Whether a swap entry, or another that stands for a page, is at @addr. */
bool pagemove_table_swapped(const struct pagemove_table *table, uintptr_t addr)
{
	pte_t pte;

	/* A device may hold a whole huge page. */
	if (table->huge)
		return !is_vm_hugetlb_page(table->vma) && !pmd_present(pmdp_get(table->entry));
	pte = ptep_get(table_pte(table, addr));
	return !pte_present(pte) && !pte_none(pte) && !pte_is_marker(pte);
}
