/* SPDX-License-Identifier: GPL-2.0 */
/*
 * The single steps of migrating an anonymous folio whose one mapping is known.
 * Not for C callers: rust/kernel/pagemove/ puts them in order.
 */
#ifndef _LINUX_PAGEMOVE_DIRECT_H
#define _LINUX_PAGEMOVE_DIRECT_H

#include <linux/mm_types.h>
#include <linux/pagemove.h>

struct anon_vma;

/**
 * struct pagemove_source - a locked base page that a locked table maps
 * @anon_vma: NULL unless it is anonymous, and in neither KSM nor the swap cache
 * @refs: its reference count
 * @poisoned: its memory is known to be faulty
 * @exclusive: PageAnonExclusive
 */
struct pagemove_source {
	struct anon_vma *anon_vma;
	int refs;
	bool poisoned;
	bool exclusive;
};

/**
 * struct pagemove_taken - a PTE that was cleared
 * @pte: what it held
 * @write: that was writable
 */
struct pagemove_taken {
	pte_t pte;
	bool write;
};

/* The three kinds of migration entry. */
enum pagemove_access {
	PAGEMOVE_READABLE,
	PAGEMOVE_EXCLUSIVE,
	PAGEMOVE_WRITABLE,
};

/* mm/pagemove/direct.c */
bool pagemove_mmap_contended(struct mm_struct *mm);
bool pagemove_mmap_writes(struct mm_struct *mm, u32 *writes);
bool pagemove_has_notifiers(struct mm_struct *mm);
bool pagemove_pte_maps(pte_t *ptep, struct folio *folio);
struct pagemove_source pagemove_inspect(struct folio *src);
struct pagemove_taken pagemove_pte_take(struct vm_area_struct *vma, uintptr_t addr, pte_t *ptep);
void pagemove_pte_set(struct vm_area_struct *vma, uintptr_t addr, pte_t *ptep, pte_t pte);
bool pagemove_try_share(struct folio *src);
pte_t pagemove_park_sole(struct vm_area_struct *vma, uintptr_t addr, pte_t *ptep, pte_t pte,
			 struct folio *src, enum pagemove_access access);
void pagemove_count_mapped(struct folio *const *folios, size_t nr, int sign);
void pagemove_drain_mlocked(void);
void pagemove_flush_range(const struct pagemove_table *table, uintptr_t first, uintptr_t last);
void pagemove_flush_later(const struct pagemove_table *table);
void pagemove_flush(void);
int pagemove_refs(struct folio *folio);
void pagemove_clear(struct folio *dst);
bool pagemove_copy(struct folio *dst, struct folio *src);
bool pagemove_take_over(struct folio *dst, struct folio *src);
void pagemove_link(struct folio *const *folios, size_t nr);
bool pagemove_pte_is(pte_t *ptep, pte_t pte);
void pagemove_unpark(struct vm_area_struct *vma, uintptr_t addr, pte_t *ptep, pte_t pte,
		     struct folio *dst, bool exclusive);
void pagemove_unpark_by_rmap(struct folio *src, struct folio *dst);
void pagemove_release(struct folio **folios, size_t nr);
void pagemove_get_anon_vma(struct anon_vma *anon_vma);
void pagemove_put_anon_vma(struct anon_vma *anon_vma);

/* mm/pagemove/replace.c */
void pagemove_clear_large(struct folio *dst, uintptr_t addr);
void pagemove_release_large(struct folio *src);
bool pagemove_replace(struct folio *src, struct folio *dst);

#endif /* _LINUX_PAGEMOVE_DIRECT_H */
