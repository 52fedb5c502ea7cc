/* SPDX-License-Identifier: GPL-2.0 */
/*
 * All that holds only on x86. Another architecture needs these functions, and
 * may need the cache flushes and update_mmu_cache() that x86 does without.
 */
#ifndef _MM_PAGEMOVE_X86_H
#define _MM_PAGEMOVE_X86_H

#include <linux/mm.h>
#include <linux/pagemove.h>

#include <asm/tlbflush.h>

/* The PTE for @addr. A hugetlb entry is a PTE too, so the same functions serve for it. */
static inline pte_t *table_pte(const struct pagemove_table *table, unsigned long addr)
{
	return (pte_t *)table->entry + ((addr - table->start) >> PAGE_SHIFT);
}

/* A PMD table is one page. */
static inline pmd_t *pmd_table_of(pmd_t *pmd)
{
	return PTR_ALIGN_DOWN(pmd, PAGE_SIZE);
}

/*
 * @pte with the frame @pfn. pfn_pte() would refuse a shadow stack's entry.
 * Against L1TF, an entry that allows no access holds its frame inverted.
 */
static inline pte_t pte_with_frame(pte_t pte, unsigned long pfn)
{
	phys_addr_t frame = PFN_PHYS(pfn) ^ protnone_mask(pte_val(pte));

	return __pte(pte_flags(pte) | (frame & PTE_PFN_MASK));
}

/*
 * These point a read-only entry at another frame with the same bytes. A CPU may
 * read either meanwhile, and needs no break between the old entry and the new.
 */
static inline void pte_set_frame(struct mm_struct *mm, unsigned long addr, pte_t *ptep,
				 unsigned long pfn)
{
	set_pte_at(mm, addr, ptep, pfn_pte(pfn, pte_pgprot(pte_wrprotect(ptep_get(ptep)))));
}

static inline void pmd_set_frame(struct mm_struct *mm, unsigned long addr, pmd_t *pmdp,
				 unsigned long pfn)
{
	set_pmd_at(mm, addr, pmdp, pfn_pmd(pfn, pmd_pgprot(pmd_wrprotect(pmdp_get(pmdp)))));
}

/* The range may span VMAs, and entries of any size. */
static inline void flush_mm_range(struct mm_struct *mm, unsigned long start, unsigned long end)
{
	flush_tlb_mm_range(mm, start, end, PAGE_SHIFT, false);
}

/* A pending flush records the mm and not the address, so this stands for a table's PTEs. */
static inline pte_t any_dirty_pte(void)
{
	return pte_mkdirty(pfn_pte(0, PAGE_SHARED));
}

#endif /* _MM_PAGEMOVE_X86_H */
