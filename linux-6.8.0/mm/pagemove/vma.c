// SPDX-License-Identifier: GPL-2.0
/* Rust glue: what a VMA maps and allows, and faults on it. */

#include <linux/hugetlb.h>
#include <linux/mmu_context.h>
#include <linux/pagemap.h>
#include <linux/placement.h>
#include <linux/shmem_fs.h>
#include <linux/userfaultfd_k.h>

#include "internal.h"

enum pagemove_backing pagemove_backing_of(struct vm_area_struct *vma)
{
	if (vma_is_anonymous(vma))
		return PAGEMOVE_ANON;
	if (!vma->vm_file)
		return PAGEMOVE_DRIVER;
	if (is_vm_hugetlb_page(vma))
		return PAGEMOVE_HUGETLB;
	/* Unlike vma_is_shmem(), this knows System V segments. */
	if (shmem_mapping(vma->vm_file->f_mapping))
		return PAGEMOVE_SHMEM;
	return vma->vm_ops->map_pages ? PAGEMOVE_FILE : PAGEMOVE_DRIVER;
}

/* Whether madvise(MADV_REMOVE) could punch a hole into the memory behind @vma. */
bool pagemove_may_punch(struct vm_area_struct *vma)
{
	struct inode *inode;
	unsigned int seals;

	if ((vma->vm_flags & (VM_SHARED | VM_WRITE)) != (VM_SHARED | VM_WRITE) || !vma->vm_file)
		return false;

	inode = vma->vm_file->f_mapping->host;
	if (shmem_mapping(vma->vm_file->f_mapping))
		seals = READ_ONCE(SHMEM_I(inode)->seals);
#ifdef CONFIG_HUGETLBFS
	else if (is_vm_hugetlb_page(vma))
		seals = READ_ONCE(HUGETLBFS_I(inode)->seals);
#endif
	else
		return false;
	return !(seals & (F_SEAL_WRITE | F_SEAL_FUTURE_WRITE)) && !IS_IMMUTABLE(inode) &&
	       !IS_APPEND(inode);
}

bool pagemove_is_private_writable(struct vm_area_struct *vma)
{
	return (vma->vm_flags & (VM_SHARED | VM_WRITE)) == VM_WRITE;
}

/* Whether this thread, with its protection keys, could make that access. */
bool pagemove_may_touch(struct vm_area_struct *vma, bool write)
{
	return vma_is_accessible(vma) && !(vma->vm_flags & VM_SHADOW_STACK) &&
	       arch_vma_access_permitted(vma, write, false, false);
}

bool pagemove_has_userfaultfd(struct vm_area_struct *vma)
{
	return userfaultfd_missing(vma) || userfaultfd_minor(vma);
}

/* Whether processes may share the page table that covers @addr. */
bool pagemove_shares_table(struct vm_area_struct *vma, uintptr_t addr)
{
#ifdef CONFIG_HUGETLB_PAGE
	if (is_vm_hugetlb_page(vma))
		return want_pmd_share(vma, addr);
#endif
	return false;
}

/* The size of the hugetlb pages of @vma if no node's pool has one for it, and else 0. */
size_t pagemove_dry_pool(struct vm_area_struct *vma)
{
#ifdef CONFIG_HUGETLB_PAGE
	if (is_vm_hugetlb_page(vma)) {
		struct hstate *h = hstate_vma(vma);
		bool reserved = !(vma->vm_flags & VM_NORESERVE);

		if (READ_ONCE(h->free_huge_pages) <= (reserved ? 0 : READ_ONCE(h->resv_huge_pages)))
			return huge_page_size(h);
	}
#endif
	return 0;
}

/* How many pages the addresses of @vma are ahead of their offsets in its file. */
size_t pagemove_skew(struct vm_area_struct *vma)
{
	return (vma->vm_start >> PAGE_SHIFT) - vma->vm_pgoff;
}

/* @vma maps a page cache. */
enum pagemove_cached pagemove_cached_at(struct vm_area_struct *vma, uintptr_t addr)
{
	struct address_space *mapping = vma->vm_file->f_mapping;
	pgoff_t index = linear_page_index(vma, addr);
	struct folio *folio;
	bool ready;

	if (index >= DIV_ROUND_UP_ULL(i_size_read(mapping->host), PAGE_SIZE))
		return PAGEMOVE_PAST_END;

	folio = filemap_get_entry(mapping, index);
	if (!folio)
		return PAGEMOVE_HOLE;
	if (xa_is_value(folio))
		return PAGEMOVE_EVICTED;
	/* fallocate() leaves a tmpfs page to be cleared by its first fault. */
	ready = !folio_test_locked(folio) && (folio_test_uptodate(folio) || shmem_mapping(mapping));
	folio_put(folio);
	return ready ? PAGEMOVE_READY : PAGEMOVE_IN_USE;
}

/* Keeps a cached page from being evicted, and a fault on it from reading ahead. */
static struct folio *hold_cached(struct vm_area_struct *vma, unsigned long addr)
{
	struct folio *folio;

	folio = filemap_get_folio(vma->vm_file->f_mapping, linear_page_index(vma, addr));
	/* Under writeback, that bit is PG_reclaim. */
	if (!IS_ERR(folio) && !folio_test_writeback(folio))
		folio_clear_readahead(folio);
	return folio;
}

/*
 * Handles one fault, with its page placed as @fault says, and drops the mmap
 * lock. Returns 0, -EAGAIN if it has waited or would have to, -ENOMEM,
 * -EHWPOISON, or -EFAULT in place of another signal.
 */
int pagemove_touch(struct vm_area_struct *vma, uintptr_t addr, const struct pagemove_fault *fault)
{
	const struct placement placement = {
		.nid = fault->nid,
		.max_order = max(fault->max_order, least_order(vma)),
		.may_reclaim = fault->may_reclaim,
	};
	unsigned int flags = FAULT_FLAG_ALLOW_RETRY | FAULT_FLAG_KILLABLE;
	vm_fault_t ret = VM_FAULT_RETRY, unlocked = VM_FAULT_COMPLETED;
	struct mm_struct *mm = vma->vm_mm;
	struct folio *held = NULL;

	flags |= fault->write ? FAULT_FLAG_WRITE : 0;
	if (fault->may_wait) {
		flags |= fault->tried ? FAULT_FLAG_TRIED : 0;
		unlocked |= VM_FAULT_RETRY;
	} else {
		/* With FAULT_FLAG_TRIED too, a fault could wait and drop the lock after all. */
		flags |= FAULT_FLAG_RETRY_NOWAIT;
		if (pagemove_backing_of(vma) == PAGEMOVE_FILE)
			held = hold_cached(vma, addr);
	}

	if (!IS_ERR(held)) {
		current->placement = &placement;
		ret = handle_mm_fault(vma, addr, flags, NULL);
		current->placement = NULL;
	}
	if (!(ret & unlocked))
		mmap_read_unlock(mm);
	if (!IS_ERR_OR_NULL(held))
		folio_put(held);

	if (ret & VM_FAULT_ERROR)
		return vm_fault_to_errno(ret, FOLL_HWPOISON) ?: -EFAULT;
	return ret & VM_FAULT_RETRY ? -EAGAIN : 0;
}
