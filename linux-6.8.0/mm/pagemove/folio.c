// SPDX-License-Identifier: GPL-2.0
/* Helpers for Rust: a folio's state and its lock, and splitting it. */

#include "internal.h"

struct pagemove_folio_facts pagemove_describe_folio(struct folio *folio)
{
	return (struct pagemove_folio_facts){
		.anon = folio_test_anon(folio),
		.plain_anon = is_plain_anon(folio),
		.locked = folio_test_locked(folio),
		.writeback = folio_test_writeback(folio),
		.poisoned = PageHWPoison(&folio->page) ||
			    (folio_test_large(folio) && folio_test_has_hwpoisoned(folio)),
#ifdef CONFIG_HUGETLB_PAGE
		.subpool = folio_test_hugetlb(folio) && hugetlb_folio_subpool(folio),
#endif
	};
}

/*
 * The references beside those of the folio's mappings, its cache and its buffers.
 * A file system's migration may wait for PG_private_2, and so for its reference.
 */
int pagemove_other_refs(struct folio *folio)
{
	return folio_ref_count(folio) - folio_expected_ref_count(folio) -
	       folio_test_private_2(folio);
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

/* Whether a write fault would reuse the base page, if it had no further reference. */
bool pagemove_may_be_reused(struct folio *folio)
{
	return folio_test_anon(folio) && !PageAnonExclusive(&folio->page) &&
	       folio_mapcount(folio) <= 1;
}

/*
 * From 6.12 on, migration marks a large folio as partially mapped when it unmaps
 * it PTE by PTE, and the next attempt splits it for that. On 6.12 and 7.3 the new
 * folio inherits the mark. This removes the mark, and returns false if it is true.
 * With @even_in_part it removes a true mark too. pagemove_mend_mark() must follow.
 * @folio is large, and isolated or in a locked table.
 */
bool pagemove_keep_whole(struct folio *folio, bool even_in_part)
{
	if (!marked_partially_mapped(folio))
		return true;
	if (!even_in_part && !mapped_in_full(folio))
		return false;
	clear_partially_mapped(folio);
	return true;
}

/* Has the large @folio, which is in a locked table, marked just if it is partially mapped. */
void pagemove_mend_mark(struct folio *folio)
{
	if (marked_partially_mapped(folio))
		pagemove_keep_whole(folio, false);
	else if (folio_test_anon(folio) && !mapped_in_full(folio))
		mark_partially_mapped(folio);
}

bool pagemove_trylock(struct folio *folio)
{
	return folio_trylock(folio);
}

int pagemove_lock(struct folio *folio)
{
	return folio_lock_killable(folio);
}

void pagemove_unlock(struct folio *folio)
{
	folio_unlock(folio);
}

int pagemove_wait_writeback(struct folio *folio)
{
	return folio_wait_writeback_killable(folio);
}

/*
 * Unmapping a folio munlocks it. Mapping it again mlocks a base page, but a large
 * folio only on Linux 7, and only if one call maps all of it. @vma maps all of
 * @folio. pagemove_drain_mlocked() must follow.
 */
void pagemove_mlock(struct vm_area_struct *vma, struct folio *folio)
{
	if (!folio_test_mlocked(folio))
		mlock_vma_folio(folio, vma);
}

/*
 * Splits the locked, isolated folio into base pages and puts back all but the
 * first. Zero-filled pieces stay mapped. Returns -EAGAIN if someone else has a
 * reference, and another errno if the folio or its file rules a split out.
 * Some file systems write the folio back first, if @may_write lets them.
 */
int pagemove_split(struct folio *folio, bool may_write)
{
	unsigned int old_flags = current->flags;
	unsigned int flags = PF_SPLIT_KEEP_ZEROES | (may_write ? 0 : PF_MEMALLOC_NOFS);
	LIST_HEAD(pieces);
	int ret;

	if (!allows_base_pages(folio))
		return -EINVAL;

	current->flags |= flags;
	ret = split_folio_to_list(folio, &pieces);
	current_restore_flags(old_flags, flags);

	putback_movable_pages(&pieces);
	return ret;
}
