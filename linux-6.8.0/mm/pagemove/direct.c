// SPDX-License-Identifier: GPL-2.0
/*
 * Rust glue: the steps of migrating an anonymous base page through its PTE.
 *
 * rust/kernel/pagemove/direct/pair.rs decides which steps a page takes.
 * The page table shows the same migration entries as under migrate_pages(), so
 * faults, fork() and the rest need not know which of the two is at work.
 */

#include <linux/highmem.h>
#include <linux/memcontrol.h>
#include <linux/mm_inline.h>
#include <linux/mmu_notifier.h>
#include <linux/page_owner.h>
#include <linux/pagemap.h>
#include <linux/pagemove_direct.h>
#include <linux/rmap.h>
#include <linux/swap.h>
#include <linux/swapops.h>

#include <asm/tlbflush.h>

#include "internal.h"
#include "lru.h"
#include "parked.h"

bool pagemove_mmap_contended(struct mm_struct *mm)
{
	return mmap_lock_is_contended(mm);
}

/* Reads a number that each writer of the mmap lock changes, if there is one. */
bool pagemove_mmap_writes(struct mm_struct *mm, u32 *writes)
{
	mmap_assert_locked(mm);
#ifdef CONFIG_PER_VMA_LOCK
	*writes = mmap_write_seq(mm);
#endif
	return IS_ENABLED(CONFIG_PER_VMA_LOCK);
}

bool pagemove_has_notifiers(struct mm_struct *mm)
{
	return mm_has_notifiers(mm);
}

bool pagemove_pte_maps(pte_t *ptep, struct folio *folio)
{
	pte_t pte = ptep_get(ptep);

	return pte_present(pte) && pte_pfn(pte) == folio_pfn(folio);
}

/* @src is a locked base page that a locked table maps. */
struct pagemove_source pagemove_inspect(struct folio *src)
{
	struct pagemove_source source = {
		.refs = folio_ref_count(src),
		.poisoned = PageHWPoison(&src->page),
	};

	if (is_plain_anon(src)) {
		source.anon_vma = folio_anon_vma(src);
		source.exclusive = PageAnonExclusive(&src->page);
	}
	return source;
}

struct pagemove_taken pagemove_pte_take(struct vm_area_struct *vma, uintptr_t addr, pte_t *ptep)
{
	pte_t pte = ptep_get_and_clear(vma->vm_mm, addr, ptep);

	return (struct pagemove_taken){ pte, pte_write(pte) };
}

void pagemove_pte_set(struct vm_area_struct *vma, uintptr_t addr, pte_t *ptep, pte_t pte)
{
	set_pte_at(vma->vm_mm, addr, ptep, pte);
}

/* Clears PageAnonExclusive unless the page is pinned. Its PTE must be clear. */
bool pagemove_try_share(struct folio *src)
{
	return !folio_try_share_anon_rmap_pte(src, &src->page);
}

/*
 * Sets and returns a migration entry that remembers @pte, the only mapping of the
 * anonymous @src, and drops that. pagemove_count_mapped() must follow.
 */
pte_t pagemove_park_sole(struct vm_area_struct *vma, uintptr_t addr, pte_t *ptep, pte_t pte,
			 struct folio *src, enum pagemove_access access)
{
	pte_t parked = parked_pte(pte, access);

	set_pte_at(vma->vm_mm, addr, ptep, parked);
	if (pte_dirty(pte) && !folio_test_dirty(src))
		folio_set_dirty(src);
	atomic_dec(&src->_mapcount);
	munlock_vma_folio(src, vma);
	folio_ref_dec(src);
	return parked;
}

/*
 * Adds locked base pages to NR_ANON_MAPPED, or subtracts them. The reverse map's
 * functions would update the node and the cgroup once for each. On Linux 7 they
 * also note who maps a large folio, so this is for base pages only.
 */
void pagemove_count_mapped(struct folio *const *folios, size_t nr, int sign)
{
	size_t first = 0;

	/* On 7.3 a cgroup that goes away hands its pages to its parent, under RCU. */
	rcu_read_lock();
	for (size_t i = 1; i <= nr; i++) {
		if (i < nr && folio_nid(folios[i]) == folio_nid(folios[first]) &&
		    folio_memcg(folios[i]) == folio_memcg(folios[first]))
			continue;
		lruvec_stat_mod_folio(folios[first], NR_ANON_MAPPED, sign * (int)(i - first));
		first = i;
	}
	rcu_read_unlock();
}

void pagemove_drain_mlocked(void)
{
	mlock_drain_local();
}

void pagemove_flush_range(const struct pagemove_table *table, uintptr_t first, uintptr_t last)
{
	flush_tlb_range(table->vma, first & PAGE_MASK, (last & PAGE_MASK) + PAGE_SIZE);
}

/*
 * Call this between clearing PTEs and unlocking their table. x86 records the
 * mm and not the address, so one dirty entry stands for all of them.
 */
void pagemove_flush_later(const struct pagemove_table *table)
{
	flush_later(table->vma->vm_mm, pte_mkdirty(pfn_pte(0, PAGE_SHARED)), table->start,
		    table->end);
}

void pagemove_flush(void)
{
	try_to_unmap_flush();
}

int pagemove_refs(struct folio *folio)
{
	return folio_ref_count(folio);
}

void pagemove_clear(struct folio *dst)
{
	clear_highpage(&dst->page);
}

bool pagemove_copy(struct folio *dst, struct folio *src)
{
	return copy_folio(dst, src);
}

/*
 * Gives @dst the identity of the unmapped @src, and locks it. Returns false,
 * with @src as it was, if someone else has a reference.
 *
 * Each kernel's folio_migrate_flags() passes on what it keeps: the allocation tag
 * from 6.12 on, and MGLRU's references on 7. It clears the charge of @src, so
 * @src must be counted out before this, and @dst in after it.
 */
bool pagemove_take_over(struct folio *dst, struct folio *src)
{
	if (folio_migrate_mapping(NULL, dst, src, 0))
		return false;

	/* Nobody knows of dst yet, as when a new folio enters the page cache. */
	__folio_set_locked(dst);
	folio_migrate_flags(dst, src);
	folio_set_owner_migrate_reason(dst, MR_SYSCALL);
	return true;
}

/*
 * Puts filled destinations on the LRU, with one lock for each lruvec. Only its
 * file can keep one unevictable: mapping it into a locked VMA mlocks it again.
 */
void pagemove_link(struct folio *const *folios, size_t nr)
{
	struct lru_run run = {};

	for (size_t i = 0; i < nr; i++) {
		struct folio *folio = folios[i];

		lru_run_lock(&run, folio);
		if (folio_test_unevictable(folio)) {
			if (!folio_evictable(folio)) {
				folio->mlock_count = 0;
				lru_run_count(&run, folio, 1);
				folio_set_lru(folio);
				continue;
			}
			folio_clear_unevictable(folio);
			__count_vm_events(UNEVICTABLE_PGRESCUED, folio_nr_pages(folio));
		}
		if (!lru_gen_add_folio(run.lruvec, folio, false))
			list_add(&folio->lru, &run.lruvec->lists[lru_run_count(&run, folio, 1)]);
		folio_set_lru(folio);
	}
	lru_run_end(&run);
}

bool pagemove_pte_is(pte_t *ptep, pte_t pte)
{
	return pte_same(ptep_get(ptep), pte);
}

/*
 * @pte with the frame of @folio. pfn_pte() would refuse a shadow stack's entry.
 * Against L1TF, an entry that allows no access holds its frame inverted.
 */
static pte_t pte_for(struct folio *folio, pte_t pte)
{
	phys_addr_t frame = PFN_PHYS(folio_pfn(folio)) ^ protnone_mask(pte_val(pte));

	return __pte(pte_flags(pte) | (frame & PTE_PFN_MASK));
}

/*
 * Maps @dst as @pte mapped its source, and unlocks it. The reference becomes the
 * PTE's. pagemove_count_mapped() has counted it.
 */
void pagemove_unpark(struct vm_area_struct *vma, uintptr_t addr, pte_t *ptep, pte_t pte,
		     struct folio *dst, bool exclusive)
{
	if (pte_protnone(pte))
		pte = pte_modify(pte, READ_ONCE(vma->vm_page_prot));
	atomic_inc(&dst->_mapcount);
	if (exclusive)
		SetPageAnonExclusive(&dst->page);
	mlock_vma_folio(dst, vma);
	set_pte_at(vma->vm_mm, addr, ptep, keep_watched(vma, pte_for(dst, pte)));
	folio_unlock(dst);
}

/* Maps @dst for each migration entry for @src, wherever it has gone. They may be one folio. */
void pagemove_unpark_by_rmap(struct folio *src, struct folio *dst)
{
	remove_migration_ptes(src, dst, 0);
}

/* Unlocks and frees sources that no migration entry names any more. */
void pagemove_release(struct folio **folios, size_t nr)
{
	for (size_t i = 0; i < nr; i++)
		folio_unlock(folios[i]);
	count_isolated(folios, nr, -1);
	if (nr == 1)
		folio_put(folios[0]);
	else
		release_pages(folios, nr);
	count_vm_events(PGMIGRATE_SUCCESS, nr);
}

void pagemove_get_anon_vma(struct anon_vma *anon_vma)
{
	get_anon_vma(anon_vma);
}

void pagemove_put_anon_vma(struct anon_vma *anon_vma)
{
	put_anon_vma(anon_vma);
}
