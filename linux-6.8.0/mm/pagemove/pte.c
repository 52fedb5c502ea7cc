// SPDX-License-Identifier: GPL-2.0
/*
 * Helpers for Rust: swapping a base page's locked PTE for a migration entry, and
 * back. They are the entries that migrate_pages() makes, so faults, fork() and
 * the rest need not know who is at work.
 */

#include <linux/mmu_notifier.h>
#include <linux/pagemove_fast.h>

#include "internal.h"

bool pagemove_has_notifiers(struct mm_struct *mm)
{
	return mm_has_notifiers(mm);
}

bool pagemove_mmap_contended(struct mm_struct *mm)
{
	return mmap_lock_is_contended(mm);
}

bool pagemove_pte_maps(pte_t *ptep, struct folio *folio)
{
	pte_t pte = ptep_get(ptep);

	return pte_present(pte) && pte_pfn(pte) == folio_pfn(folio);
}

bool pagemove_pte_is(pte_t *ptep, pte_t pte)
{
	return pte_same(ptep_get(ptep), pte);
}

/* Whether the PTE is a migration entry for @src. */
bool pagemove_pte_migrates(pte_t *ptep, struct folio *src)
{
	pte_t pte = ptep_get(ptep);

	return pte_is_migration(pte) && softleaf_to_pfn(softleaf_from_pte(pte)) == folio_pfn(src);
}

/* A migration entry that remembers the present @pte. */
static __always_inline pte_t migration_pte(pte_t pte, bool exclusive)
{
	unsigned long pfn = pte_pfn(pte);
	swp_entry_t entry;
	pte_t swp;

	entry = pte_write(pte) ? make_writable_migration_entry(pfn) :
		exclusive      ? make_readable_exclusive_migration_entry(pfn) :
				 make_readable_migration_entry(pfn);
	entry = pte_young(pte) ? make_migration_entry_young(entry) : entry;
	entry = pte_dirty(pte) ? make_migration_entry_dirty(entry) : entry;

	swp = swp_entry_to_pte(entry);
	swp = pte_soft_dirty(pte) ? pte_swp_mksoft_dirty(swp) : swp;
	return pte_uffd(pte) ? pte_swp_mkuffd(swp) : swp;
}

/* Userfaultfd may watch reads too, through an entry that allows no access. */
static __always_inline pte_t keep_watched(struct vm_area_struct *vma, pte_t pte)
{
	return userfaultfd_rwp(vma) && pte_uffd(pte) ? pte_modify(pte, PAGE_NONE) : pte;
}

/*
 * Swaps the only PTE of the locked, anonymous @src for a migration entry, and drops
 * that mapping. pagemove_count_anon_mapped() must follow. Returns false, with the
 * PTE as it was, if the page is poisoned or pinned.
 */
bool pagemove_unmap_anon(struct vm_area_struct *vma, uintptr_t addr, pte_t *ptep,
			 struct folio *src, struct pagemove_unmapped *was)
{
	bool exclusive = PageAnonExclusive(&src->page);
	pte_t pte;

	if (PageHWPoison(&src->page))
		return false;

	/* With the PTE clear, GUP-fast either has its pin already or backs off. */
	pte = ptep_get_and_clear(vma->vm_mm, addr, ptep);
	if (exclusive && folio_try_share_anon_rmap_pte(src, &src->page)) {
		set_pte_at(vma->vm_mm, addr, ptep, pte);
		return false;
	}

	was->present = pte;
	was->migration = migration_pte(pte, exclusive);
	was->write = pte_write(pte);
	was->exclusive = exclusive;
	set_pte_at(vma->vm_mm, addr, ptep, was->migration);
	if (pte_dirty(pte) && !folio_test_dirty(src))
		folio_set_dirty(src);
	atomic_dec(&src->_mapcount);
	munlock_vma_folio(src, vma);
	folio_ref_dec(src);
	return true;
}

/*
 * Maps @dst as its source @was mapped, and unlocks it. The reference becomes the
 * PTE's. pagemove_count_anon_mapped() has counted it.
 */
void pagemove_remap_anon(struct vm_area_struct *vma, uintptr_t addr, pte_t *ptep,
			 struct folio *dst, const struct pagemove_unmapped *was)
{
	pte_t pte = was->present;

	if (pte_protnone(pte))
		pte = pte_modify(pte, READ_ONCE(vma->vm_page_prot));
	atomic_inc(&dst->_mapcount);
	if (was->exclusive)
		SetPageAnonExclusive(&dst->page);
	mlock_vma_folio(dst, vma);
	set_pte_at(vma->vm_mm, addr, ptep, keep_watched(vma, pte_with_frame(pte, folio_pfn(dst))));
	folio_unlock(dst);
}

/*
 * Adds locked base pages to NR_ANON_MAPPED, or subtracts them. The reverse map's
 * functions would update the node and the cgroup once for each. On Linux 7 they
 * also note who maps a large folio, so this is for base pages only.
 */
void pagemove_count_anon_mapped(struct folio *const *folios, size_t nr, int sign)
{
	/* On 7.3 a cgroup that goes away hands its pages to its parent, under RCU. */
	rcu_read_lock();
	for (size_t len; nr; folios += len, nr -= len) {
		len = run_of(folios, nr, 0);
		lruvec_stat_mod_folio(folios[0], NR_ANON_MAPPED, sign * (int)len);
	}
	rcu_read_unlock();
}

/* Swaps a PTE that maps the file page @src for a migration entry, and drops that mapping. */
void pagemove_unmap_file(struct vm_area_struct *vma, uintptr_t addr, pte_t *ptep,
			 struct folio *src)
{
	pte_t pte = ptep_get_and_clear(vma->vm_mm, addr, ptep);

	set_pte_at(vma->vm_mm, addr, ptep, migration_pte(pte, false));
	if (pte_dirty(pte) && !folio_test_dirty(src))
		folio_mark_dirty(src);
	folio_remove_rmap_pte(src, &src->page, vma);
	folio_ref_dec(src);
}

/*
 * Maps the locked file page as the migration entry says, with a new reference. The
 * soft-dirty bit stays exact, where 6.8's own code sets it in each dirty entry.
 */
void pagemove_remap_file(struct vm_area_struct *vma, uintptr_t addr, pte_t *ptep,
			 struct folio *folio)
{
	pte_t swp = ptep_get(ptep), pte = mk_pte(&folio->page, READ_ONCE(vma->vm_page_prot));
	softleaf_t entry = softleaf_from_pte(swp);
	bool dirty = softleaf_is_migration_dirty(entry) && folio_test_dirty(folio);

	pte = softleaf_is_migration_young(entry) ? pte : pte_mkold(pte);
	pte = dirty ? pte_mkdirty(pte) : pte;
	pte = pte_swp_soft_dirty(swp) ? pte_mksoft_dirty(pte) : pte_clear_soft_dirty(pte);
	pte = softleaf_is_migration_write(entry) ? pte_mkwrite(pte, vma) :
	      pte_swp_uffd(swp)			 ? keep_watched(vma, pte_mkuffd(pte)) : pte;

	folio_get(folio);
	folio_add_file_rmap_pte(folio, &folio->page, vma);
	set_pte_at(vma->vm_mm, addr, ptep, pte);
}

void pagemove_flush_range(const struct pagemove_table *table, uintptr_t start, uintptr_t end)
{
	flush_tlb_range(table->vma, start, end);
}

/* Call this between clearing PTEs and unlocking their table. pagemove_flush() must follow. */
void pagemove_flush_later(const struct pagemove_table *table)
{
	flush_later(table->vma->vm_mm, any_dirty_pte(), table->start, table->end);
}

void pagemove_flush(void)
{
	try_to_unmap_flush();
}
