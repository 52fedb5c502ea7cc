/* SPDX-License-Identifier: GPL-2.0 */
/* All that differs between kernels. The Makefile finds HAVE_* in the tree. */
#ifndef _MM_PAGEMOVE_COMPAT_H
#define _MM_PAGEMOVE_COMPAT_H

#include <linux/hugetlb.h>
#include <linux/mm.h>
#include <linux/pagemap.h>

#include "../internal.h"

#ifndef HAVE_folio_isolate_hugetlb
#define folio_isolate_hugetlb(folio, list)	isolate_hugetlb(folio, list)
#endif

#ifndef HAVE_folio_putback_hugetlb
#define folio_putback_hugetlb(folio)		folio_putback_active_hugetlb(folio)
#endif

/* Without this flag, a split keeps zero-filled pieces anyway. */
#ifndef PF_SPLIT_KEEP_ZEROES
#define PF_SPLIT_KEEP_ZEROES			0
#endif

static inline void set_target_reason(struct migration_target_control *control)
{
#ifdef HAVE_TARGET_REASON
	control->reason = MR_SYSCALL;
#endif
}

/* Returns false if the memory is faulty. */
static inline bool copy_folio(struct folio *dst, struct folio *src)
{
#ifdef HAVE_folio_mc_copy
	return !folio_mc_copy(dst, src);
#else
	folio_copy(dst, src);
	return true;
#endif
}

/* The references of @nr mappings that folio_migrate_mapping() doesn't expect by itself. */
static inline int unexpected_refs(int nr)
{
#ifdef HAVE_folio_expected_refs
	return nr;
#else
	return 0;
#endif
}

/* As move_pages() judges it. Where a PMD maps the folio, @page is its first. */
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

/* Whether the locked folio's file, if it has one, can hold base pages. */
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

/* Lets the shrinker split a huge page of which little is used, where it can do that. */
static inline void queue_underused(struct folio *folio)
{
#ifdef HAVE_UNDERUSED_THP
	deferred_split_folio(folio, false);
#endif
}

/* Takes back the mark that has migration and the shrinker split a folio, where there is one. */
static inline void clear_partially_mapped(struct folio *folio)
{
#if defined(HAVE_UNDERUSED_THP) && defined(CONFIG_TRANSPARENT_HUGEPAGE)
	if (folio_test_partially_mapped(folio) &&
	    test_and_clear_bit(PG_partially_mapped, folio_flags(folio, FOLIO_SECOND_PAGE)))
		mod_mthp_stat(folio_order(folio), MTHP_STAT_NR_ANON_PARTIALLY_MAPPED, -1);
#endif
}

#if defined(CONFIG_TRANSPARENT_HUGEPAGE) || defined(CONFIG_HUGETLBFS)
static inline void clear_large(struct folio *folio, unsigned long addr)
{
#ifdef HAVE_folio_zero_user
	folio_zero_user(folio, addr);
#else
	clear_huge_page(&folio->page, addr, folio_nr_pages(folio));
#endif
}
#endif

#ifdef CONFIG_PER_VMA_LOCK
static inline u32 read_int_seq(const int *seq)
{
	return *seq;
}

static inline u32 read_seqcount_seq(const seqcount_t *seq)
{
	return seq->sequence;
}

/* Does not compile if the field gets a third type. */
static inline u32 mmap_write_seq(struct mm_struct *mm)
{
	typeof(mm->mm_lock_seq) *seq = &mm->mm_lock_seq;

	return _Generic(*seq, int : read_int_seq, seqcount_t : read_seqcount_seq)(seq);
}
#endif

#endif /* _MM_PAGEMOVE_COMPAT_H */
