// SPDX-License-Identifier: GPL-2.0
/* The way into move_pages2(): its number, its switch and its tracepoint. */

#include <linux/compat.h>
#include <linux/init.h>
#include <linux/mempolicy.h>
#include <linux/mm.h>
#include <linux/move_pages2.h>
#include <linux/pid.h>
#include <linux/ptrace.h>
#include <linux/sched/task.h>
#include <linux/seccomp.h>
#include <linux/syscalls.h>
#include <linux/sysctl.h>
#include <linux/uaccess.h>

#include <asm/syscall.h>

#define CREATE_TRACE_POINTS
#include <trace/events/move_pages2.h>

/* The values of vm.move_pages2_enabled. */
enum { MOVE_PAGES2_OFF, MOVE_PAGES2_ON, MOVE_PAGES2_AS_MOVE_PAGES };

static int enabled __read_mostly = MOVE_PAGES2_ON;

static bool seccomp_allows_move_pages(const struct move_pages2_args *args, pid_t pid,
				      unsigned long status)
{
	const unsigned long as_move_pages[6] = {
		pid, args->count, args->pages, args->nodes, status,
		args->mode & MOVE_PAGES2_SHARED ? MPOL_MF_MOVE_ALL : MPOL_MF_MOVE
	};

	return seccomp_would_allow(__NR_move_pages, as_move_pages);
}

/* Whatever the switch says, this takes all that move_pages() would for the process. */
static noinline int run_on_other(struct pagemove_task *task, struct pagemove_space *space,
				 struct task_struct *leader, const struct move_pages2_args *args,
				 struct move_pages2_tally *tally)
{
	pid_t pid = task_tgid_vnr(leader);
	struct pagemove_process process;
	int err;

	tally->pid = task_tgid_nr(leader);
	if (!pid)
		return pid_alive(leader) ? -EPERM : -ESRCH;
	if (!seccomp_allows_move_pages(args, pid, args->pages))
		return -EPERM;
	err = pagemove_open_process(leader, &process);
	if (err)
		return err;

	*space = pagemove_space_of(&process);
	task->other = &process;
	err = move_pages2_run(task, space, args, tally);
	task->other = NULL;
	pagemove_close_process(&process);
	return err;
}

static noinline int run_ranges(struct pagemove_task *task, struct pagemove_space *space,
			       struct move_pages2_args *args, struct move_pages2_tally *tally,
			       bool filtered)
{
	struct task_struct *leader = NULL;
	int err = move_pages2_check(args);

	if (!err && args->count) {
		leader = move_pages2_take_options(args);
		err = PTR_ERR_OR_ZERO(leader);
	}
	if (!err && leader) {
		err = run_on_other(task, space, leader, args, tally);
		put_task_struct(leader);
		return err;
	}
	if (filtered && !seccomp_allows_move_pages(args, 0, args->pages))
		return -EPERM;
	return err ?: move_pages2_run(task, space, args, tally);
}

static long do_move_pages2(unsigned long count, unsigned long pages, unsigned long nodes,
			   unsigned long status, int mode, int batch)
{
	struct move_pages2_args args = { count, pages, nodes, status, mode, batch };
	struct pagemove_space space = pagemove_own_space();
	struct move_pages2_tally tally = {};
	struct pagemove_task task = {};
	int setting = READ_ONCE(enabled);
	bool filtered = setting == MOVE_PAGES2_AS_MOVE_PAGES;
	long ret;

	if (setting == MOVE_PAGES2_OFF || in_compat_syscall())
		return -ENOSYS;

	if (mode & MOVE_PAGES2_RANGES && nodes)
		ret = run_ranges(&task, &space, &args, &tally, filtered) ?:
		      (long)tally.failed_ranges;
	else if (filtered && !seccomp_allows_move_pages(&args, 0, status))
		ret = -EPERM;
	else
		ret = move_pages2_run(&task, &space, &args, &tally) ?: (long)tally.failed;
	WARN_ONCE(ret == -ERANGE, "move_pages2: broken invariant: count %lu, mode %#x, batch %d\n",
		  count, mode, batch);
	if (nodes)
		trace_move_pages2(&args, &tally, ret);
	return ret;
}

#ifdef __NR_mseal

/* mseal() declares three arguments, so the six come from the registers. */
long move_pages2_from_regs(void)
{
	unsigned long arg[6];

	syscall_get_arguments(current, current_pt_regs(), arg);
	return do_move_pages2(arg[0], arg[1], arg[2], arg[3], arg[4], arg[5]);
}

#else

static bool readable(const void __user * __user *element)
{
	const void __user *page;

	return !get_user(page, element);
}

/* Whether VMAs cover the @len bytes from @start. True after a fatal signal. */
static bool all_mapped(unsigned long start, unsigned long len)
{
	struct mm_struct *mm = current->mm;
	struct vm_area_struct *vma;
	unsigned long end;

	if (check_add_overflow(start, len, &end))
		return false;
	if (mmap_read_lock_killable(mm))
		return true;
	while (start < end && (vma = vma_lookup(mm, start)))
		start = vma->vm_end;
	mmap_read_unlock(mm);
	return start >= end;
}

/*
 * A program that knows Linux 6.10 may call mseal(start, len, 0). That looks
 * like a query whose @status is whatever the fourth register held, so it must
 * be told from one by the first two arguments alone. With flags it looks like
 * a move, which writes only if @count is in range.
 */
static bool means_mseal(unsigned long count, const void __user * __user *pages, unsigned long flags)
{
	if (flags && (flags >= MOVE_PAGES2_LOWEST_NODES || !count || count > INT_MAX))
		return false;
	if (count > INT_MAX || (count && !readable(pages)))
		return true;
	if (!PAGE_ALIGNED(count))
		return false;
	return (count && !readable(pages + count - 1)) || all_mapped(count, (unsigned long)pages);
}

SYSCALL_DEFINE6(move_pages2, unsigned long, count, const void __user * __user *, pages,
		const int __user *, nodes, int __user *, status, int, mode, int, batch)
{
	if (means_mseal(count, pages, (unsigned long)nodes))
		return -ENOSYS;

	return do_move_pages2(count, (unsigned long)pages, (unsigned long)nodes,
			      (unsigned long)status, mode, batch);
}

#endif

/* Entries of struct ctl_table, which are const in the kernels that allow it. */
static typeof(*((struct ctl_table_header *)NULL)->ctl_table) move_pages2_sysctls[] = {
	{
		.procname	= "move_pages2_enabled",
		.data		= &enabled,
		.maxlen		= sizeof(enabled),
		.mode		= 0644,
		.proc_handler	= proc_dointvec_minmax,
		.extra1		= SYSCTL_ZERO,
		.extra2		= SYSCTL_TWO,
	},
};

static int __init move_pages2_init(void)
{
	register_sysctl_init("vm", move_pages2_sysctls);
	return 0;
}
subsys_initcall(move_pages2_init);
