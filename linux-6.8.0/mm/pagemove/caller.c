// SPDX-License-Identifier: GPL-2.0
/* Rust glue: the calling task's memory, lock, signals and nodes. */

#include <linux/capability.h>
#include <linux/cpuset.h>
#include <linux/delay.h>
#include <linux/mmap_lock.h>
#include <linux/pagemove.h>
#include <linux/sched/signal.h>
#include <linux/slab.h>
#include <linux/uaccess.h>
#include <linux/user_namespace.h>

#include "compat.h"

/* Charged to the caller's cgroup, and fails where GFP_KERNEL would OOM-kill. */
void *pagemove_alloc(size_t size)
{
	const gfp_t gfp = GFP_KERNEL_ACCOUNT | __GFP_NOWARN;
	void *memory = NULL;

	/* __GFP_RETRY_MAYFAIL would rather compact than fall back to vmalloc. */
	if (size > PAGE_SIZE << PAGE_ALLOC_COSTLY_ORDER)
		memory = kvmalloc(size, gfp | __GFP_NORETRY);
	return memory ?: kvmalloc(size, gfp | __GFP_RETRY_MAYFAIL);
}

bool pagemove_copy_in(void *to, uintptr_t from, size_t size)
{
	return !copy_from_user(to, (const void __user *)from, size);
}

bool pagemove_copy_out(uintptr_t to, const void *from, size_t size)
{
	return !copy_to_user((void __user *)to, from, size);
}

struct pagemove_caller pagemove_current(void)
{
	return (struct pagemove_caller){ current->mm, untagged_addr(ULONG_MAX) };
}

int pagemove_mmap_lock(struct mm_struct *mm)
{
	return mmap_read_lock_killable(mm);
}

void pagemove_mmap_unlock(struct mm_struct *mm)
{
	mmap_read_unlock(mm);
}

/*
 * Returns 0, or a number that stays the same only while no VMA changes. The time
 * is in it because the count of writers alone could come round again.
 */
u64 pagemove_mmap_stamp(struct mm_struct *mm)
{
	mmap_assert_locked(mm);
#ifdef CONFIG_PER_VMA_LOCK
	return mmap_write_seq(mm) | BIT_ULL(32) * jiffies;
#else
	return 0;
#endif
}

/* A caller without the capability has done nothing wrong, so that is not audited. */
bool pagemove_may_move_all(void)
{
	return ns_capable_noaudit(&init_user_ns, CAP_SYS_NICE);
}

bool pagemove_killed(void)
{
	return fatal_signal_pending(current);
}

void pagemove_resched(void)
{
	cond_resched();
}

void pagemove_nap(u32 usecs)
{
	usleep_range(usecs, 2UL * usecs);
}

u32 pagemove_nr_nodes(void)
{
	return nr_node_ids;
}

bool pagemove_node_has_memory(int nid)
{
	return nid >= 0 && nid < MAX_NUMNODES && node_state(nid, N_MEMORY);
}

/* The task's copy of cpuset_mems_allowed(), which would take a global lock. */
bool pagemove_node_allowed(int nid)
{
	return node_isset(nid, cpuset_current_mems_allowed);
}
