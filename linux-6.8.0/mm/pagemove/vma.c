// SPDX-License-Identifier: GPL-2.0
/* Helpers for Rust: what a VMA maps and allows, and faults on it. */

#include <linux/mempolicy.h>
#include <linux/mmu_context.h>
#include <linux/placement.h>
#include <linux/secretmem.h>
#include <linux/shmem_fs.h>

#include "internal.h"

/* Finds migratable VMAs only. Outside hugetlb, those have no huge PUDs. */
bool pagemove_find_vma(struct mm_struct *mm, uintptr_t addr, struct pagemove_vma *found)
{
	struct vm_area_struct *vma = vma_lookup(mm, addr);

	if (!vma || !vma_migratable(vma))
		return false;

	*found = (struct pagemove_vma){ vma, vma->vm_start, vma->vm_end };
	return true;
}

static noinline void describe_file(struct vm_area_struct *vma, unsigned long addr,
				   struct pagemove_vma_facts *facts)
{
	struct inode *inode = vma->vm_file->f_mapping->host;
	unsigned int seals;

	facts->mapping = vma->vm_file->f_mapping;
	facts->index = linear_page_index(vma, addr);
	/* Unlike vma_is_shmem(), this knows System V segments. */
	facts->shmem = shmem_mapping(facts->mapping);
	facts->map_pages = vma->vm_ops && vma->vm_ops->map_pages;
	facts->secret = vma_is_secretmem(vma);
	seals = facts->shmem ? READ_ONCE(SHMEM_I(inode)->seals) : 0;
#ifdef CONFIG_HUGETLBFS
	if (is_vm_hugetlb_page(vma)) {
		struct hstate *h = hstate_vma(vma);
		bool reserved = !(vma->vm_flags & VM_NORESERVE);
		unsigned long others = reserved ? 0 : READ_ONCE(h->resv_huge_pages);

		facts->hugetlb = true;
		facts->shares_table = want_pmd_share(vma, addr);
		facts->dry_pool = READ_ONCE(h->free_huge_pages) <= others ? huge_page_size(h) : 0;
		seals = READ_ONCE(HUGETLBFS_I(inode)->seals);
	}
#endif
	facts->sealed = seals & (F_SEAL_WRITE | F_SEAL_FUTURE_WRITE) || IS_IMMUTABLE(inode) ||
			IS_APPEND(inode);
}

void pagemove_describe_vma(struct vm_area_struct *vma, uintptr_t addr,
			   struct pagemove_vma_facts *facts)
{
	*facts = (struct pagemove_vma_facts){
		.anon = vma_is_anonymous(vma),
		.kernels_own = is_kernels_own(vma),
		.accessible = vma_is_accessible(vma),
		.write = vma->vm_flags & VM_WRITE,
		.shared = vma->vm_flags & VM_SHARED,
		.shadow_stack = vma->vm_flags & VM_SHADOW_STACK,
	};
	if (userfaultfd_armed(vma)) {
		facts->uffd_supplies = userfaultfd_missing(vma) || userfaultfd_minor(vma);
		facts->uffd_protects = userfaultfd_wp(vma) || userfaultfd_rwp(vma);
	}
	if (vma->vm_file)
		describe_file(vma, addr, facts);
}

/* The current thread's protection keys. They don't apply to another process's VMA. */
bool pagemove_keys_allow(struct vm_area_struct *vma, bool write)
{
	return arch_vma_access_permitted(vma, write, false, false);
}

/* Sets @nid only if there is a folio. */
enum pagemove_cached pagemove_cached_at(struct address_space *mapping, size_t index, int *nid)
{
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
	*nid = folio_nid(folio);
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
int pagemove_handle_fault(struct vm_area_struct *vma, uintptr_t addr,
			  const struct pagemove_fault *fault)
{
	const struct placement placement = {
		.nid = fault->nid,
		.max_order = max(fault->max_order, least_order(vma)),
		.may_reclaim = fault->may_reclaim,
	};
	unsigned int flags = FAULT_FLAG_ALLOW_RETRY | FAULT_FLAG_KILLABLE |
			     (fault->write ? FAULT_FLAG_WRITE : 0) |
			     (fault->tried ? FAULT_FLAG_TRIED : 0) |
			     (fault->may_wait ? 0 : FAULT_FLAG_RETRY_NOWAIT);
	vm_fault_t unlocked = VM_FAULT_COMPLETED | (fault->may_wait ? VM_FAULT_RETRY : 0);
	struct folio *held = fault->cached_only ? hold_cached(vma, addr) : NULL;
	struct mm_struct *mm = vma->vm_mm;
	vm_fault_t ret = VM_FAULT_RETRY;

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

/*
 * A read fault that keeps the mmap lock, starts no I/O, and gets past protection keys.
 * GUP does nothing after a fatal signal, when a hugetlb page may still have to be moved on.
 */
void pagemove_fault_remote(struct vm_area_struct *vma, uintptr_t addr)
{
	const unsigned int flags = FAULT_FLAG_REMOTE | FAULT_FLAG_ALLOW_RETRY |
				   FAULT_FLAG_RETRY_NOWAIT;

	if (is_vm_hugetlb_page(vma))
		handle_mm_fault(vma, addr, flags, NULL);
	else
		get_user_pages_remote(vma->vm_mm, addr, 1, FOLL_NOWAIT | FOLL_FORCE, NULL, NULL);
}

/*
 * Gives @vma the hugetlb page table for @addr that it shares with other processes, or
 * else an empty one. That is no fault: it maps no page that they haven't.
 */
void pagemove_share_table(struct vm_area_struct *vma, uintptr_t addr)
{
#ifdef CONFIG_HUGETLB_PAGE
	struct hstate *h = hstate_vma(vma);

	hugetlb_vma_lock_read(vma);
	huge_pte_alloc(vma->vm_mm, vma, addr & huge_page_mask(h), huge_page_size(h));
	hugetlb_vma_unlock_read(vma);
#endif
}

/* Waits for the faults around @addr to end, and keeps new ones out. Returns 0 or -EINTR. */
int pagemove_stop_faults(struct mm_struct *mm, uintptr_t addr)
{
	struct vm_area_struct *vma;

	if (mmap_write_lock_killable(mm))
		return -EINTR;
	vma = vma_lookup(mm, addr);
	if (vma)
		vma_start_write(vma);
	return 0;
}

void pagemove_resume_faults(struct mm_struct *mm)
{
	mmap_write_unlock(mm);
}
