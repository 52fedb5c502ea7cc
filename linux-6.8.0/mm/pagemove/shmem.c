// SPDX-License-Identifier: GPL-2.0
/*
 * Rust glue: the steps in which migrating a tmpfs base page differs from those
 * in direct.c. rust/kernel/pagemove/shmem/ puts them in order.
 */

#include <linux/mmu_notifier.h>
#include <linux/page_owner.h>
#include <linux/pagemap.h>
#include <linux/pagemove_shmem.h>
#include <linux/rmap.h>
#include <linux/shmem_fs.h>

#include "internal.h"
#include "parked.h"

/* Only a hint, unless the folio is locked. */
bool pagemove_seems_shmem(struct folio *folio)
{
	return folio_test_swapbacked(folio) && !folio_test_anon(folio);
}

/* Where the locked base page is in a tmpfs file. The mapping is NULL for any other page. */
struct pagemove_offset pagemove_offset_of(struct folio *src)
{
	struct pagemove_offset offset = {};

	if (pagemove_seems_shmem(src) && src->mapping && shmem_mapping(src->mapping) &&
	    !folio_test_swapcache(src) && !folio_test_writeback(src) && !PageHWPoison(&src->page))
		offset = (struct pagemove_offset){ src->mapping, src->index };
	return offset;
}

void pagemove_lock_mappers(struct address_space *mapping)
{
	i_mmap_lock_read(mapping);
}

void pagemove_unlock_mappers(struct address_space *mapping)
{
	i_mmap_unlock_read(mapping);
}

/* Goes on to the next VMA that maps part of the range, in the order of rmap_walk(). */
bool pagemove_next_mapper(struct address_space *mapping, size_t first, size_t last,
			  struct pagemove_mapper *mapper)
{
	struct vm_area_struct *vma = mapper->vma;

	cond_resched();
	vma = vma ? mapping_rmap_tree_iter_next(vma, first, last) :
		    mapping_rmap_tree_iter_first(mapping, first, last);
	if (vma)
		*mapper = (struct pagemove_mapper){
			vma, vma->vm_start, vma->vm_pgoff, vma_pages(vma),
			mm_has_notifiers(vma->vm_mm)
		};
	return vma;
}

/* Sets a migration entry that remembers @pte, and drops that mapping of @src. */
void pagemove_park(struct vm_area_struct *vma, uintptr_t addr, pte_t *ptep, pte_t pte,
		   struct folio *src, enum pagemove_access access)
{
	set_pte_at(vma->vm_mm, addr, ptep, parked_pte(pte, access));
	if (pte_dirty(pte) && !folio_test_dirty(src))
		folio_mark_dirty(src);
	folio_remove_rmap_pte(src, &src->page, vma);
	folio_ref_dec(src);
}

/*
 * Puts @dst, locked, in the place of the unmapped @src in the page cache.
 * Returns false, with both as they were, if someone else has a reference.
 */
bool pagemove_take_over_shmem(struct folio *dst, struct folio *src)
{
	__folio_set_locked(dst);
	if (folio_migrate_mapping(src->mapping, dst, src, 0)) {
		__folio_clear_locked(dst);
		return false;
	}
	folio_migrate_flags(dst, src);
	folio_set_owner_migrate_reason(dst, MR_SYSCALL);
	src->mapping = NULL;
	return true;
}

/* Whether the PTE is a migration entry for @src. */
bool pagemove_pte_parks(pte_t *ptep, struct folio *src)
{
	pte_t pte = ptep_get(ptep);

	return pte_is_migration(pte) && softleaf_to_pfn(softleaf_from_pte(pte)) == folio_pfn(src);
}

/*
 * The PTE that maps the base page @dst as the migration entry @parked says. The
 * soft-dirty bit stays exact, where 6.8's own code sets it in each dirty entry.
 */
static pte_t unparked_pte(struct vm_area_struct *vma, pte_t parked, struct folio *dst)
{
	pte_t pte = mk_pte(&dst->page, READ_ONCE(vma->vm_page_prot));
	softleaf_t entry = softleaf_from_pte(parked);

	pte = softleaf_is_migration_young(entry) ? pte : pte_mkold(pte);
	pte = softleaf_is_migration_dirty(entry) && folio_test_dirty(dst) ? pte_mkdirty(pte) : pte;
	pte = pte_swp_soft_dirty(parked) ? pte_mksoft_dirty(pte) : pte_clear_soft_dirty(pte);
	return softleaf_is_migration_write(entry) ? pte_mkwrite(pte, vma) :
	       pte_swp_uffd(parked)		  ? keep_watched(vma, pte_mkuffd(pte)) : pte;
}

/* Maps the locked @folio as the migration entry says, with a new reference. */
void pagemove_unpark_shmem(struct vm_area_struct *vma, uintptr_t addr, pte_t *ptep,
			   struct folio *folio)
{
	pte_t pte = unparked_pte(vma, ptep_get(ptep), folio);

	folio_get(folio);
	folio_add_file_rmap_pte(folio, &folio->page, vma);
	set_pte_at(vma->vm_mm, addr, ptep, pte);
}
