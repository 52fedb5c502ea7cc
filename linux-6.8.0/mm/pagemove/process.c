// SPDX-License-Identifier: GPL-2.0
/* Helpers for Rust: getting at the address space of another process. */

#include <linux/cpuset.h>
#include <linux/mmu_context.h>
#include <linux/ptrace.h>
#include <linux/sched/mm.h>
#include <linux/sched/signal.h>
#include <linux/security.h>

#include "internal.h"

/* The checks of move_pages(). mm_access() leaves out the second, and lets CAP_PERFMON pass on 7. */
static struct mm_struct *get_movable_mm(struct task_struct *leader)
{
	int err;

	if (!ptrace_may_access(leader, PTRACE_MODE_READ_REALCREDS))
		return ERR_PTR(-EPERM);
	err = security_task_movememory(leader);
	if (err)
		return ERR_PTR(err);
	return get_task_mm(leader) ?: ERR_PTR(leader->flags & PF_KTHREAD ? -EINVAL : -ESRCH);
}

/*
 * For the entry of a system call, which keeps its reference to @leader until it has
 * called pagemove_close_process(). Returns 0, or a negative errno with nothing to close.
 */
int pagemove_open_process(struct task_struct *leader, struct pagemove_process *process)
{
	/* An exec must not come between the checks and the mm that they are for. */
	int err = down_read_killable(&leader->signal->exec_update_lock);

	if (err)
		return err;
	process->leader = leader;
	process->mm = get_movable_mm(leader);
	up_read(&leader->signal->exec_update_lock);

	process->nodes = cpuset_mems_allowed(leader);
	nodes_and(process->nodes, process->nodes, cpuset_current_mems_allowed);
	return PTR_ERR_OR_ZERO(process->mm);
}

void pagemove_close_process(struct pagemove_process *process)
{
	mmput(process->mm);
}

struct pagemove_space pagemove_space_of(const struct pagemove_process *process)
{
	struct mm_struct *mm = process->mm;

	return (struct pagemove_space){ mm, &process->nodes, mm_untag_mask(mm), true };
}

/* Whether the leader has exited, or the process runs another program. */
bool pagemove_is_gone(const struct pagemove_process *process)
{
	return READ_ONCE(process->leader->mm) != process->mm;
}
