/* SPDX-License-Identifier: GPL-2.0 */
/* All that differs between kernels. The Makefile finds HAVE_* in the tree. */
#ifndef _MM_PAGEMOVE_COMPAT_H
#define _MM_PAGEMOVE_COMPAT_H

#include <linux/highmem.h>
#include <linux/hugetlb.h>
#include <linux/memcontrol.h>
#include <linux/mm.h>
#include <linux/page-isolation.h>
#include <linux/page_owner.h>
#include <linux/pagemap.h>
#include <linux/swap.h>
#include <linux/swapops.h>
#include <linux/userfaultfd_k.h>

#include "../internal.h"

/* The helpers use the latest names. */

#ifdef HAVE_softleaf_from_pte
#include <linux/leafops.h>
#else
#define softleaf_t				swp_entry_t
#define softleaf_is_migration(entry)		is_migration_entry(entry)
#define softleaf_is_migration_dirty(entry)	is_migration_entry_dirty(entry)
#define softleaf_is_migration_write(entry)	is_writable_migration_entry(entry)
#define softleaf_is_migration_young(entry)	is_migration_entry_young(entry)
#define pmd_is_migration_entry(pmd)		is_pmd_migration_entry(pmd)
#define pte_is_marker(pte)			is_pte_marker(pte)
/* Stable kernels have taken over these two. Unlike the real one, the first checks nothing. */
#ifndef softleaf_from_pte
#define softleaf_from_pte(pte)			pte_to_swp_entry(pte)
#define softleaf_to_pfn(entry)			swp_offset_pfn(entry)
#endif
#ifndef softleaf_from_pmd
#define softleaf_from_pmd(pmd)			pmd_to_swp_entry(pmd)
#endif
#endif

static inline bool pte_is_migration(pte_t pte)
{
	return !pte_present(pte) && !pte_none(pte) && softleaf_is_migration(softleaf_from_pte(pte));
}

#ifndef HAVE_pte_uffd
#define pte_uffd(pte)				pte_uffd_wp(pte)
#define pte_mkuffd(pte)				pte_mkuffd_wp(pte)
#define pte_swp_uffd(pte)			pte_swp_uffd_wp(pte)
#define pte_swp_mkuffd(pte)			pte_swp_mkuffd_wp(pte)
#endif

#ifndef VM_UFFD_RWP
#define userfaultfd_rwp(vma)			((void)(vma), false)
#endif

#ifndef HAVE_mapping_rmap_tree_insert
#define mapping_rmap_tree_iter_first(mapping, first, last) \
	vma_interval_tree_iter_first(&(mapping)->i_mmap, first, last)
#define mapping_rmap_tree_iter_next(vma, first, last) \
	vma_interval_tree_iter_next(vma, first, last)
#endif

#ifndef HAVE_lruvec_unlock_irq
#define lruvec_unlock_irq(lruvec)		unlock_page_lruvec_irq(lruvec)
#endif

#ifndef HAVE_folio_set_owner_migrate_reason
#define folio_set_owner_migrate_reason(folio, reason) \
	set_page_owner_migrate_reason(&(folio)->page, reason)
#endif

#ifndef HAVE_folio_isolate_hugetlb
#define folio_isolate_hugetlb(folio, list)	isolate_hugetlb(folio, list)
#endif

#ifndef HAVE_folio_putback_hugetlb
#define folio_putback_hugetlb(folio)		folio_putback_active_hugetlb(folio)
#endif

#ifndef HAVE_folio_unqueue_deferred_split
static inline void folio_unqueue_deferred_split(struct folio *folio)
{
	if (IS_ENABLED(CONFIG_TRANSPARENT_HUGEPAGE) && folio_test_large(folio) &&
	    folio_test_large_rmappable(folio))
		folio_undo_large_rmappable(folio);
}
#endif

#ifndef alloc_hooks
#define alloc_hooks(call)			(call)
#endif

/* The free pages of @zone that only atomic allocations get. 6.8 counts the used ones too. */
static inline unsigned long highatomic_pages(struct zone *zone)
{
#ifdef HAVE_FREE_HIGHATOMIC
	return READ_ONCE(zone->nr_free_highatomic);
#else
	return READ_ONCE(zone->nr_reserved_highatomic);
#endif
}

static inline struct folio *alloc_hugetlb_on(struct hstate *h, int nid, gfp_t gfp)
{
#ifdef HAVE_htlb_allow_alloc_fallback
	return alloc_hugetlb_folio_nodemask(h, nid, NULL, gfp, false);
#else
	return alloc_hugetlb_folio_nodemask(h, nid, NULL, gfp);
#endif
}

/*
 * Passes the state of @src on, and lets @dst be isolated. That must happen only
 * once: from then on, another task may have @dst on a list of its own. Linux 7
 * does it in move_hugetlb_state(), and 6.8 and 6.12 leave it to the caller.
 */
static inline void hand_over_hugetlb(struct folio *dst, struct folio *src)
{
	move_hugetlb_state(src, dst, MR_SYSCALL);
#ifndef HAVE_ACTIVATING_MOVE
	folio_get(dst);
	folio_putback_hugetlb(dst);
#endif
}

/* Without this flag, a split keeps zero-filled pieces anyway. */
#ifndef PF_SPLIT_KEEP_ZEROES
#define PF_SPLIT_KEEP_ZEROES			0
#endif

/* From 6.12 on, the reason decides whether a hugetlb folio may come from another node. */
static inline void set_target_reason(struct migration_target_control *control)
{
#ifdef HAVE_TARGET_REASON
	control->reason = MR_SYSCALL;
#endif
}

/* Fills the null pointers at the start of @pages, and returns how many. */
static inline size_t alloc_bulk(gfp_t gfp, int nid, nodemask_t *nodes, struct page **pages,
				size_t nr)
{
#ifdef HAVE_BULK_LIST
	return __alloc_pages_bulk(gfp, nid, nodes, nr, NULL, pages);
#else
	return __alloc_pages_bulk(gfp, nid, nodes, nr, pages);
#endif
}

/* Has try_to_unmap_flush() flush the range, in which @pte was cleared. Linux 7 takes its end. */
static inline void flush_later(struct mm_struct *mm, pte_t pte, unsigned long start,
			       unsigned long end)
{
#ifdef HAVE_FLUSH_RANGES
	set_tlb_ubc_flush_pending(mm, pte, start, end);
#else
	set_tlb_ubc_flush_pending(mm, pte, start);
#endif
}

/* Returns false if the memory is faulty. On 6.8 no copy of migration's survives that. */
static inline bool copy_folio(struct folio *dst, struct folio *src)
{
#ifdef HAVE_folio_mc_copy
	if (!folio_test_large(src))
		return !copy_mc_highpage(&dst->page, &src->page);
	return !folio_mc_copy(dst, src);
#else
	if (!folio_test_large(src))
		copy_highpage(&dst->page, &src->page);
	else
		folio_copy(dst, src);
	return true;
#endif
}

/* The references of @nr mappings, which only 6.8's folio_migrate_mapping() doesn't expect. */
static inline int unexpected_refs(int nr)
{
#ifdef HAVE_folio_expected_refs
	return nr;
#else
	return 0;
#endif
}

#ifndef HAVE_folio_expected_ref_count
static inline int folio_expected_ref_count(struct folio *folio)
{
	int cached = folio_mapping(folio) ? folio_nr_pages(folio) + folio_test_private(folio) : 0;

	return folio_mapcount(folio) + cached;
}
#endif

#if defined(HAVE_folio_maybe_mapped_shared) || defined(HAVE_folio_likely_mapped_shared)
#define SHARING_IS_BY_PAGE	false
#else
#define SHARING_IS_BY_PAGE	true
#endif

/*
 * As move_pages() judges it: by the page on 6.8, by an estimate on 6.12, and by
 * who maps the folio on 7. So each way checks the references again. Where a PMD
 * maps the folio, @page is its first.
 */
static inline bool mapped_shared(struct folio *folio, struct page *page)
{
#if defined(HAVE_folio_maybe_mapped_shared)
	return folio_maybe_mapped_shared(folio);
#elif defined(HAVE_folio_likely_mapped_shared)
	return folio_likely_mapped_shared(folio);
#else
	if (folio_test_large(folio) && folio_entire_mapcount(folio))
		return folio_mapcount(folio) > 1;
	return page_mapcount(page) > 1;
#endif
}

/* Whether the folio's file, if it has one, can hold base pages. 7.3 asserts that it is locked. */
static inline bool allows_base_pages(struct folio *folio)
{
#if defined(HAVE_min_order_for_split) && defined(CONFIG_TRANSPARENT_HUGEPAGE)
	return !min_order_for_split(folio);
#else
	return IS_ENABLED(CONFIG_TRANSPARENT_HUGEPAGE);
#endif
}

/* The order of the smallest folio that a fault in @vma can make do with. */
static inline unsigned int least_order(struct vm_area_struct *vma)
{
#ifdef HAVE_min_order_for_split
	if (vma->vm_file)
		return mapping_min_folio_order(vma->vm_file->f_mapping);
#endif
	return 0;
}

/*
 * Lets the shrinker split a huge page of which little is used, from 6.12 on. The
 * folio must be charged: on 7.3 the queue is one that its source's fault has made.
 */
static inline void queue_underused(struct folio *folio)
{
#ifdef HAVE_UNDERUSED_THP
	deferred_split_folio(folio, false);
#endif
}

/* Whether removing a mapping of the large @folio would find none of its pages unmapped. */
static inline bool mapped_in_full(struct folio *folio)
{
	if (folio_entire_mapcount(folio))
		return true;
	if (IS_ENABLED(CONFIG_NO_PAGE_MAPCOUNT))
		return folio_mapcount(folio) >= folio_nr_pages(folio);
	return folio_nr_pages_mapped(folio) == folio_nr_pages(folio);
}

/* From Linux 6.12 on, migration and the shrinker split a large folio that has this mark. */
static inline bool marked_partially_mapped(struct folio *folio)
{
#if defined(HAVE_UNDERUSED_THP) && defined(CONFIG_TRANSPARENT_HUGEPAGE)
	return !folio_test_hugetlb(folio) && folio_test_partially_mapped(folio);
#else
	return false;
#endif
}

static inline void mark_partially_mapped(struct folio *folio)
{
#ifdef HAVE_UNDERUSED_THP
	deferred_split_folio(folio, true);
#endif
}

static inline void clear_partially_mapped(struct folio *folio)
{
#if defined(HAVE_UNDERUSED_THP) && defined(CONFIG_TRANSPARENT_HUGEPAGE)
	if (test_and_clear_bit(PG_partially_mapped, folio_flags(folio, FOLIO_SECOND_PAGE)))
		mod_mthp_stat(folio_order(folio), MTHP_STAT_NR_ANON_PARTIALLY_MAPPED, -1);
#endif
}

static inline void clear_large(struct folio *folio, unsigned long addr)
{
#if !defined(CONFIG_TRANSPARENT_HUGEPAGE) && !defined(CONFIG_HUGETLBFS)
	for (long i = 0; i < folio_nr_pages(folio); i++)
		clear_highpage(folio_page(folio, i));
#elif defined(HAVE_folio_zero_user)
	folio_zero_user(folio, addr);
#else
	clear_huge_page(&folio->page, addr, folio_nr_pages(folio));
#endif
}

#ifdef CONFIG_PER_VMA_LOCK
/* Does not compile if the field gets a third type. */
static inline u32 mmap_write_seq(struct mm_struct *mm)
{
	static_assert(__same_type(mm->mm_lock_seq, int) ||
		      __same_type(mm->mm_lock_seq, seqcount_t));
	static_assert(offsetof(seqcount_t, sequence) == 0);

	return *(const u32 *)&mm->mm_lock_seq;
}
#endif

#endif /* _MM_PAGEMOVE_COMPAT_H */
