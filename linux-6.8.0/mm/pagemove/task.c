// SPDX-License-Identifier: GPL-2.0
/* Helpers for Rust: the current task, address spaces and nodes. */

#include <linux/capability.h>
#include <linux/cpuset.h>
#include <linux/delay.h>
#include <linux/mmu_context.h>
#include <linux/sched/signal.h>
#include <linux/user_namespace.h>

#include "internal.h"

/*
 * For the entry of a system call, and the only helper that reads current->mm.
 * The nodes are the task's copy of cpuset_mems_allowed(), which takes a global lock.
 */
struct pagemove_space pagemove_own_space(void)
{
	struct mm_struct *mm = current->mm;

	return (struct pagemove_space){ mm, &cpuset_current_mems_allowed, mm_untag_mask(mm) };
}

/*
 * Each writer of the mmap lock changes the lower half, and the upper half is the
 * time. Returns 0 if the kernel doesn't count the writers.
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

/* Returns whether a fatal signal is pending. */
bool pagemove_resched(void)
{
	cond_resched();
	return fatal_signal_pending(current);
}

/* Stops and both kinds of freezer look like signals too. */
bool pagemove_signal_pending(void)
{
	return signal_pending(current);
}

void pagemove_nap(u32 usecs)
{
	usleep_range(usecs, 2UL * usecs);
}

u32 pagemove_nr_nodes(void)
{
	return nr_node_ids;
}

/* Returns 0, or the errno of move_pages() for that target. */
int pagemove_check_node(int nid, const nodemask_t *allowed)
{
	if (nid < 0 || nid >= MAX_NUMNODES || !node_state(nid, N_MEMORY))
		return -ENODEV;
	return node_isset(nid, *allowed) ? 0 : -EACCES;
}
