/* SPDX-License-Identifier: GPL-2.0 */
/*
 * The single steps of the ways of migrating that do without migrate_pages().
 * Not for C callers: rust/kernel/pagemove/fast/ puts them in order.
 */
#ifndef _LINUX_PAGEMOVE_FAST_H
#define _LINUX_PAGEMOVE_FAST_H

#include <linux/pagemove.h>

/**
 * struct pagemove_unmapped - the PTE of an anonymous base page that was unmapped
 * @present: what it held
 * @migration: the migration entry that it holds now
 * @write: @present is writable
 * @exclusive: the page was PageAnonExclusive
 */
struct pagemove_unmapped {
	pte_t present;
	pte_t migration;
	bool write;
	bool exclusive;
};

/* A page's place in a file, valid while the page is locked. */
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
 * @has_notifiers: its mm has an MMU notifier
 */
struct pagemove_mapper {
	struct vm_area_struct *vma;
	uintptr_t start;
	size_t index;
	size_t nr_pages;
	bool has_notifiers;
};

/* mm/pagemove/pair.c */
int pagemove_refs(struct folio *folio);
struct anon_vma *pagemove_anon_vma(struct folio *src);
void pagemove_get_anon_vma(struct anon_vma *anon_vma);
void pagemove_put_anon_vma(struct anon_vma *anon_vma);
bool pagemove_copy(struct folio *dst, struct folio *src);
void pagemove_clear(struct folio *dst, uintptr_t addr);
bool pagemove_take_over(struct folio *dst, struct folio *src, struct address_space *mapping);
void pagemove_migrate_flags(struct folio *dst, struct folio *src);
void pagemove_try_to_migrate(struct folio *src);
void pagemove_remove_migration_ptes(struct folio *src, struct folio *dst);
void pagemove_release(struct folio *src, bool put);
void pagemove_release_pages(struct folio **folios, size_t nr, bool put);

/* mm/pagemove/pte.c */
bool pagemove_has_notifiers(struct mm_struct *mm);
bool pagemove_mmap_contended(struct mm_struct *mm);
bool pagemove_pte_maps(pte_t *ptep, struct folio *folio);
bool pagemove_pte_is(pte_t *ptep, pte_t pte);
bool pagemove_pte_migrates(pte_t *ptep, struct folio *src);
bool pagemove_unmap_anon(struct vm_area_struct *vma, uintptr_t addr, pte_t *ptep,
			 struct folio *src, struct pagemove_unmapped *was);
void pagemove_remap_anon(struct vm_area_struct *vma, uintptr_t addr, pte_t *ptep,
			 struct folio *dst, const struct pagemove_unmapped *was);
void pagemove_count_anon_mapped(struct folio *const *folios, size_t nr, int sign);
void pagemove_unmap_file(struct vm_area_struct *vma, uintptr_t addr, pte_t *ptep,
			 struct folio *src);
void pagemove_remap_file(struct vm_area_struct *vma, uintptr_t addr, pte_t *ptep,
			 struct folio *folio);
void pagemove_flush_range(const struct pagemove_table *table, uintptr_t start, uintptr_t end);
void pagemove_flush_later(const struct pagemove_table *table);
void pagemove_flush(void);

/* mm/pagemove/shmem.c */
bool pagemove_seems_shmem(struct folio *folio);
struct pagemove_offset pagemove_shmem_offset(struct folio *src);
void pagemove_lock_mappers(struct address_space *mapping);
void pagemove_unlock_mappers(struct address_space *mapping);
bool pagemove_next_mapper(struct address_space *mapping, size_t first, size_t last,
			  struct pagemove_mapper *mapper);

/* mm/pagemove/live.c. The @nr entries of @table from @start on map one folio. */
void pagemove_wrprotect(const struct pagemove_table *table, uintptr_t start, u32 nr);
void pagemove_mkwrite(const struct pagemove_table *table, uintptr_t start, u32 nr);
void pagemove_flush_mm_range(struct mm_struct *mm, uintptr_t start, uintptr_t end);
bool pagemove_freeze(struct folio *dst, struct folio *src, u32 nr);
void pagemove_set_frames(const struct pagemove_table *table, uintptr_t start, u32 nr,
			 struct folio *dst);
void pagemove_remove_rmap(const struct pagemove_table *table, u32 nr, struct folio *src);
void pagemove_add_rmap(const struct pagemove_table *table, uintptr_t start, u32 nr,
		       struct folio *dst);

#endif /* _LINUX_PAGEMOVE_FAST_H */
