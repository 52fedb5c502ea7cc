// SPDX-License-Identifier: GPL-2.0
/*
 * Rust glue: from an address to its folio.
 *
 * follow_page() and folio_walk_start() lock the page table anew for each
 * address, and follow_page() takes a page under migration for an absent one.
 */

#include <linux/hugetlb.h>
#include <linux/mempolicy.h>
#include <linux/mmu_context.h>
#include <linux/pagemap.h>
#include <linux/secretmem.h>
#include <linux/swapops.h>
#include <linux/userfaultfd_k.h>

#include "internal.h"

void pagemove_query(struct mm_struct *mm, const uintptr_t *addrs, int *status, size_t nr)
{
	do_pages_stat_array(mm, nr, (const void __user **)addrs, status);
}

static bool is_mapped(struct vm_area_struct *vma, unsigned long addr)
{
	struct pagemove_table table;
	struct pagemove_page page;
	int err;

	if (!pagemove_table_lock(vma, addr, &table))
		return false;
	err = pagemove_table_read(&table, addr, &page);
	pagemove_table_unlock(&table);
	return !err;
}

/* A page that is mapped is left alone: userfaultfd could count the fault as an access. */
static bool lacks_cached_page(struct mm_struct *mm, unsigned long addr,
			      struct address_space *mapping, pgoff_t index)
{
	struct vm_area_struct *vma = vma_lookup(mm, addr);
	struct folio *folio;

	if (!vma || !vma->vm_file || vma->vm_file->f_mapping != mapping ||
	    linear_page_index(vma, addr) != index)
		return false;

	folio = filemap_get_folio(mapping, index);
	if (IS_ERR(folio))
		return false;
	folio_put(folio);
	return !is_mapped(vma, addr);
}

/*
 * Faults in what the page cache holds of the aligned block of @nr file pages
 * around @addr. The caller's mmap lock is never dropped. A remote access gets
 * past protection keys.
 */
void pagemove_refault(struct mm_struct *mm, uintptr_t addr, size_t nr)
{
	struct vm_area_struct *vma = vma_lookup(mm, addr);
	pgoff_t index;

	if (!vma || !vma->vm_file)
		return;
	if (is_vm_hugetlb_page(vma))
		nr = 1;

	index = linear_page_index(vma, addr);
	addr = (addr & PAGE_MASK) - (index & (nr - 1)) * PAGE_SIZE;
	for (index &= ~(nr - 1); nr; nr--, index++, addr += PAGE_SIZE)
		if (lacks_cached_page(mm, addr, vma->vm_file->f_mapping, index))
			get_user_pages_remote(mm, addr, 1, FOLL_NOWAIT | FOLL_FORCE, NULL, NULL);
}

/* Finds migratable VMAs only. Outside hugetlb, those have no huge PUDs. */
bool pagemove_find_vma(struct mm_struct *mm, uintptr_t addr, struct pagemove_vma *found)
{
	struct vm_area_struct *vma = vma_lookup(mm, addr);

	if (!vma || !vma_migratable(vma))
		return false;

	*found = (struct pagemove_vma){ vma, vma->vm_start, vma->vm_end };
	return true;
}

static bool lock_hugetlb(struct vm_area_struct *vma, unsigned long addr,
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

/* Returns false, with nothing locked, if no table covers @addr. May sleep. */
bool pagemove_table_lock(struct vm_area_struct *vma, uintptr_t addr, struct pagemove_table *table)
{
	pmd_t *pmd;

	table->vma = vma;
	table->mlocked = vma->vm_flags & VM_LOCKED;
	if (is_vm_hugetlb_page(vma))
		return lock_hugetlb(vma, addr, table);

	pmd = mm_find_pmd(vma->vm_mm, addr);
	if (!pmd)
		return false;

	table->start = max(addr & PMD_MASK, vma->vm_start);
	table->end = pmd_addr_end(addr, vma->vm_end);
	table->ptl = pmd_trans_huge_lock(pmd, vma);
	table->huge = table->ptl;
	if (table->huge)
		table->entry = pmd;
	else
		table->entry = pte_offset_map_lock(vma->vm_mm, pmd, table->start, &table->ptl);
	return table->entry;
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

/*
 * Returns 0, -ENOENT if nothing is mapped, -EBUSY if the page is under
 * migration, or -EFAULT for the zero page and other special mappings.
 */
int pagemove_table_read(const struct pagemove_table *table, uintptr_t addr,
			struct pagemove_page *found)
{
	struct vm_area_struct *vma = table->vma;
	bool write, shared_table = false;
	struct folio *folio;
	struct page *page;

	if (!table->huge) {
		pte_t pte = ptep_get(table_pte(table, addr));

		if (!pte_present(pte))
			return why_not_present(pte);
		page = vm_normal_page(vma, addr, pte);
		write = pte_write(pte);
	} else if (is_vm_hugetlb_page(vma)) {
		/* On x86 this is huge_ptep_get(). */
		pte_t pte = ptep_get(table->entry);

		if (!pte_present(pte))
			return why_not_present(pte);
		addr = table->start;
		page = pte_page(pte);
		write = pte_write(pte);
		/* Only PMD tables have a share count. */
		shared_table = table->end - addr == PMD_SIZE && hugetlb_pmd_shared(table->entry);
	} else if (IS_ENABLED(CONFIG_TRANSPARENT_HUGEPAGE)) {
		pmd_t pmd = pmdp_get(table->entry);

		if (!pmd_present(pmd))
			return pmd_is_migration_entry(pmd) ? -EBUSY : -ENOENT;
		addr &= PMD_MASK;
		page = vm_normal_page_pmd(vma, addr, pmd);
		write = pmd_write(pmd);
	} else {
		return -ENOENT;
	}

	if (!page || is_zero_pfn(page_to_pfn(page)))
		return -EFAULT;
	folio = page_folio(page);
	if (folio_is_zone_device(folio))
		return -ENOENT;

	found->folio = folio;
	found->start = (addr & PAGE_MASK) - folio_page_idx(folio, page) * PAGE_SIZE;
	found->nr_pages = folio_nr_pages(folio);
	found->nid = folio_nid(folio);
	found->hugetlb = is_vm_hugetlb_page(vma);
	found->anon = is_plain_anon(folio);
	found->shared = shared_table || mapped_shared(folio, page);
	found->pinned = folio_maybe_dma_pinned(folio);
	found->write = write;
	return 0;
}

/* @table is a PTE table. A page with one reference is neither shared nor pinned. */
struct pagemove_sole pagemove_table_read_sole(const struct pagemove_table *table, uintptr_t addr)
{
	pte_t pte = ptep_get(table_pte(table, addr));
	struct page *page = pte_present(pte) ? vm_normal_page(table->vma, addr, pte) : NULL;
	struct folio *folio = page ? page_folio(page) : NULL;

	if (!folio || folio_test_large(folio) || folio_is_zone_device(folio) ||
	    !is_plain_anon(folio) || folio_ref_count(folio) != 1)
		return (struct pagemove_sole){};
	return (struct pagemove_sole){ folio, folio_nid(folio) };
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

/* Whether a writable entry in @vma means that this thread, with its keys, may store anything. */
bool pagemove_takes_stores(struct vm_area_struct *vma)
{
	return (vma->vm_flags & (VM_WRITE | VM_SHARED | VM_SHADOW_STACK)) == VM_WRITE &&
	       !userfaultfd_wp(vma) && !userfaultfd_rwp(vma) &&
	       arch_vma_access_permitted(vma, true, false, false);
}

/*
 * Whether @vma maps @folio out of its file's page cache. A driver's pages may
 * point to the mapping too, but are not in it.
 */
bool pagemove_in_page_cache(struct vm_area_struct *vma, struct folio *folio)
{
	struct address_space *mapping = READ_ONCE(folio->mapping);

	return vma->vm_file && mapping == vma->vm_file->f_mapping &&
	       xa_load(&mapping->i_pages, folio->index) == folio;
}

/* Undoes what any attempt to migrate or split it does to the large folio that was @found. */
void pagemove_mend(const struct pagemove_table *table, const struct pagemove_page *found)
{
	keep_whole(found->folio);
	if (table->mlocked && !folio_test_mlocked(found->folio) &&
	    in_range(found->start, table->start, table->end - table->start) &&
	    pagemove_entries_of(table, found->start, found->folio).nr) {
		keep_mlocked(table, found->folio);
		mlock_drain_local();
	}
}

/* Whether something holds @folio beside its mappings, its cache, its buffers and @ours. */
bool pagemove_is_referenced(struct folio *folio, int ours)
{
	/* A file system's migration may wait for PG_private_2, and so for its reference. */
	return folio_ref_count(folio) >
	       folio_expected_ref_count(folio) + folio_test_private_2(folio) + ours;
}

/* Whether Linux can't move @folio, or would do harm by it. */
bool pagemove_must_stay(struct folio *folio)
{
	return is_poisoned(folio) || (folio_test_anon(folio) && has_subpool(folio));
}

bool pagemove_is_secret(struct vm_area_struct *vma)
{
	return vma_is_secretmem(vma);
}

bool pagemove_is_anon(struct folio *folio)
{
	return folio_test_anon(folio);
}

bool pagemove_is_locked(struct folio *folio)
{
	return folio_test_locked(folio);
}
