// SPDX-License-Identifier: GPL-2.0
/* Rust glue: the calling task's address space, signals and nodes. */

#include <linux/capability.h>
#include <linux/cpuset.h>
#include <linux/delay.h>
#include <linux/mmap_lock.h>
#include <linux/pagemove.h>
#include <linux/sched/signal.h>
#include <linux/uaccess.h>
#include <linux/user_namespace.h>

#include "compat.h"

struct pagemove_caller pagemove_current(void)
{
	return (struct pagemove_caller){ current->mm, untagged_addr(ULONG_MAX) };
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
