/* SPDX-License-Identifier: GPL-2.0 */
/*
 * The single steps of migrating tmpfs pages a run at a time.
 * Not for C callers: rust/kernel/pagemove/ puts them in order.
 */
#ifndef _LINUX_PAGEMOVE_SHMEM_H
#define _LINUX_PAGEMOVE_SHMEM_H

#include <linux/pagemove_direct.h>

/**
 * struct pagemove_offset - a page's place in a file, valid while the page is locked
 * @mapping: the file
 * @index: the page's number in it
 */
struct pagemove_offset {
	struct address_space *mapping;
	size_t index;
};

/**
 * struct pagemove_mapper - a VMA of any process, valid while its file's i_mmap lock is held
 * @vma: the VMA
 * @start: its first address
 * @index: the number in the file of the page there
 * @nr_pages: its size
 * @watched: its mm has an MMU notifier
 */
struct pagemove_mapper {
	struct vm_area_struct *vma;
	uintptr_t start;
	size_t index;
	size_t nr_pages;
	bool watched;
};

/* mm/pagemove/shmem.c */
bool pagemove_seems_shmem(struct folio *folio);
struct pagemove_offset pagemove_offset_of(struct folio *src);
void pagemove_lock_mappers(struct address_space *mapping);
void pagemove_unlock_mappers(struct address_space *mapping);
bool pagemove_next_mapper(struct address_space *mapping, size_t first, size_t last,
			  struct pagemove_mapper *mapper);
void pagemove_park(struct vm_area_struct *vma, uintptr_t addr, pte_t *ptep, pte_t pte,
		   struct folio *src, enum pagemove_access access);
bool pagemove_pte_parks(pte_t *ptep, struct folio *src);
bool pagemove_take_over_shmem(struct folio *dst, struct folio *src);
void pagemove_unpark_shmem(struct vm_area_struct *vma, uintptr_t addr, pte_t *ptep,
			   struct folio *folio);

#endif /* _LINUX_PAGEMOVE_SHMEM_H */
