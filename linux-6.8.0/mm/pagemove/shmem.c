// SPDX-License-Identifier: GPL-2.0
/* Helpers for Rust: a tmpfs page's place in its file, and the VMAs that map that. */

#include <linux/mmu_notifier.h>
#include <linux/pagemove_fast.h>
#include <linux/shmem_fs.h>

#include "internal.h"

/* Only a hint, unless the folio is locked. */
bool pagemove_seems_shmem(struct folio *folio)
{
	return folio_test_swapbacked(folio) && !folio_test_anon(folio);
}

/* Where the locked base page is in a tmpfs file. The mapping is NULL for any other page. */
struct pagemove_offset pagemove_shmem_offset(struct folio *src)
{
	struct pagemove_offset offset = {};

	if (pagemove_seems_shmem(src) && src->mapping && shmem_mapping(src->mapping) &&
	    !folio_test_swapcache(src))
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
