// SPDX-License-Identifier: GPL-2.0
/*
 * Helpers for Rust: finding the pages of a range.
 *
 * walk_page_range() would call back into Rust, and can't keep a table locked
 * from one range to the next.
 */

#include "internal.h"

/* The first address after @addr that may lie in a migratable VMA, if @addr does not. */
uintptr_t pagemove_skip_unmapped(struct mm_struct *mm, uintptr_t addr)
{
	struct vm_area_struct *vma = find_vma(mm, addr);

	if (!vma)
		return ULONG_MAX;
	return addr < vma->vm_start ? vma->vm_start : vma->vm_end;
}

/* A page that the file has may have gone with a shared table, which covers one PUD. */
static unsigned long end_of_hugetlb_hole(struct vm_area_struct *vma, unsigned long addr,
					 unsigned long end)
{
	unsigned long first = linear_page_index(vma, addr), index = first;

	end = pud_addr_end(addr, end);
	if (!xa_find(&vma->vm_file->f_mapping->i_pages, &index,
		     first + ((end - addr) >> PAGE_SHIFT) - 1, XA_PRESENT))
		return end;
	return addr + ((max(index, first) - first) << PAGE_SHIFT);
}

/* Passes over missing page tables, from @addr in @vma to @end at most. It may stop sooner. */
uintptr_t pagemove_skip_missing(struct vm_area_struct *vma, uintptr_t addr, uintptr_t end)
{
	pgd_t *pgd = pgd_offset(vma->vm_mm, addr);
	p4d_t *p4d;
	pud_t *pud;
	pmd_t *pmd;

	end = min(end, vma->vm_end);
	if (is_vm_hugetlb_page(vma))
		end = end_of_hugetlb_hole(vma, addr, end);
	if (addr == end)
		return end;

	if (pgd_none(READ_ONCE(*pgd)))
		return pgd_addr_end(addr, end);
	p4d = p4d_offset(pgd, addr);
	if (p4d_none(READ_ONCE(*p4d)))
		return p4d_addr_end(addr, end);

	/* Where the P4D is folded away, only the PGD entry bounds this table. */
	end = p4d_addr_end(addr, pgd_addr_end(addr, end));
	for (pud = pud_offset(p4d, addr); addr < end && pud_none(READ_ONCE(*pud)); pud++)
		addr = (addr & PUD_MASK) + PUD_SIZE;
	/* The mmap lock doesn't keep a shared hugetlb table from being freed. */
	if (addr >= end || is_vm_hugetlb_page(vma))
		return min(addr, end);

	end = pud_addr_end(addr, end);
	for (pmd = pmd_offset(pud, addr); addr < end && pmd_none(pmdp_get_lockless(pmd)); pmd++)
		addr = (addr & PMD_MASK) + PMD_SIZE;
	return min(addr, end);
}

static struct page *migrating_page(softleaf_t entry)
{
	return pfn_to_page(softleaf_to_pfn(entry));
}

/* The page that @pte maps, or that is migrating away from there. */
static __always_inline struct page *page_of_pte(struct vm_area_struct *vma, unsigned long addr,
						pte_t pte)
{
	struct page *page;

	if (!pte_present(pte))
		return pte_is_migration(pte) ? migrating_page(softleaf_from_pte(pte)) : NULL;
	page = vm_normal_page(vma, addr, pte);
	return page && !is_zone_device_page(page) ? page : NULL;
}

static noinline void huge_stretch(const struct pagemove_table *table,
				  struct pagemove_stretch *found)
{
	struct page *page = NULL;

	if (is_huge_pmd(table)) {
		pmd_t pmd = pmdp_get(table->entry);

		found->migrating = pmd_is_migration_entry(pmd);
		if (found->migrating)
			page = migrating_page(softleaf_from_pmd(pmd));
		else if (pmd_present(pmd))
			page = vm_normal_page_pmd(table->vma, table->start & PMD_MASK, pmd);
	} else {
		pte_t pte = ptep_get(table->entry);

		found->hugetlb = true;
		found->migrating = pte_is_migration(pte);
		if (found->migrating)
			page = migrating_page(softleaf_from_pte(pte));
		else if (pte_present(pte))
			page = pte_page(pte);
	}
	if (!page || is_zone_device_page(page)) {
		found->start = found->end;
		return;
	}
	found->nid = page_to_nid(page);
	found->folio = (uintptr_t)page;
	found->folio_size = table->end - table->start;
}

/* Where the PTEs after @ptep, which maps @addr, stop mapping consecutive frames. */
static unsigned long end_of_frames(pte_t *ptep, unsigned long addr, unsigned long end)
{
	unsigned long pfn = pte_pfn(ptep_get(ptep));

	for (addr += PAGE_SIZE; addr < end; addr += PAGE_SIZE) {
		pte_t pte = ptep_get(++ptep);

		if (!pte_present(pte) || pte_pfn(pte) != ++pfn)
			break;
	}
	return addr;
}

/* Fills the masks, from the base @page on that @ptep maps at the start, to @end at most. */
static void read_block(struct vm_area_struct *vma, pte_t *ptep, struct page *page,
		       unsigned long end, struct pagemove_stretch *found)
{
	u64 bit = 1, pages = 0, in_place = 0, shared = 0;
	unsigned long addr = found->start;

	end = min(end, addr + BITS_PER_TYPE(bit) * PAGE_SIZE);
	for (;;) {
		pte_t pte;

		if (page && (found->from == NUMA_NO_NODE || page_to_nid(page) == found->from)) {
			pages |= bit;
			if (page_to_nid(page) == found->to)
				in_place |= bit;
			else if (page_ref_count(page) > 1 && mapped_shared(page_folio(page), page))
				shared |= bit;
		}
		bit <<= 1;
		addr += PAGE_SIZE;
		if (addr == end)
			break;
		pte = ptep_get(++ptep);
		page = pte_none(pte) ? NULL : page_of_pte(vma, addr, pte);
		if (page && (!pte_present(pte) || PageCompound(page)))
			break;
	}
	found->end = addr;
	found->pages = pages;
	found->in_place = in_place;
	found->shared = shared;
}

/* Passes over empty PTEs. In a sparse range that is most of the work, so it takes four a turn. */
static unsigned long skip_empty(const struct pagemove_table *table, unsigned long addr,
				unsigned long end)
{
	pte_t *first = table_pte(table, addr), *last = table_pte(table, end), *ptep = first;

	while (last - ptep >= 4 && !(pte_val(ptep_get(ptep)) | pte_val(ptep_get(ptep + 1)) |
				     pte_val(ptep_get(ptep + 2)) | pte_val(ptep_get(ptep + 3))))
		ptep += 4;
	while (ptep < last && pte_none(ptep_get(ptep)))
		ptep++;
	return addr + (ptep - first) * PAGE_SIZE;
}

/* Finds the first pages between @addr and @end, which the locked @table covers. */
void pagemove_table_stretch(const struct pagemove_table *table, uintptr_t addr, uintptr_t end,
			    struct pagemove_stretch *found)
{
	struct vm_area_struct *vma = table->vma;
	struct folio *folio;
	struct page *page;
	pte_t *ptep, pte;

	found->start = addr;
	found->end = end;
	if (table->huge)
		return huge_stretch(table, found);
	if (is_kernels_own(vma))
		addr = end;

	for (;; addr = skip_empty(table, addr + PAGE_SIZE, end)) {
		if (addr == end) {
			found->start = end;
			return;
		}
		ptep = table_pte(table, addr);
		pte = ptep_get(ptep);
		page = page_of_pte(vma, addr, pte);
		if (page)
			break;
	}
	found->start = addr;
	found->nid = page_to_nid(page);
	/* Its folio may be in the middle of a split. */
	if (!pte_present(pte)) {
		found->migrating = true;
		found->end = addr + PAGE_SIZE;
		return;
	}

	folio = page_folio(page);
	if (folio_test_large(folio)) {
		unsigned long left = folio_nr_pages(folio) - folio_page_idx(folio, page);

		found->folio = (uintptr_t)folio;
		found->folio_size = folio_size(folio);
		found->end = end_of_frames(ptep, addr, min(end, addr + left * PAGE_SIZE));
	} else {
		read_block(vma, ptep, page, end, found);
	}
}
