// SPDX-License-Identifier: GPL-2.0
/* The options of a move_pages2() call with ranges, and the process that they name. */

#include <linux/move_pages2.h>
#include <linux/pid.h>
#include <linux/sched/signal.h>
#include <linux/sched/task.h>
#include <linux/uaccess.h>

static int read_options(const struct move_pages2_args *args, struct move_pages2_options *options)
{
	size_t size = args->status;

	BUILD_BUG_ON(sizeof(*options) != MOVE_PAGES2_OPTIONS_SIZE_VER0);
	if (size < MOVE_PAGES2_OPTIONS_SIZE_VER0)
		return -EINVAL;
	if (size > PAGE_SIZE)
		return -E2BIG;
	return copy_struct_from_user(options, sizeof(*options), (void __user *)args->nodes, size) ?:
	       options->reserved ? -EINVAL : 0;
}

/*
 * Sets @args->limit. Returns the leader of the process whose pages are to move, with a
 * reference, or NULL if that is the caller's own, or an error.
 */
struct task_struct *move_pages2_take_options(struct move_pages2_args *args)
{
	struct move_pages2_options options;
	struct task_struct *leader;
	unsigned int flags;
	int err = read_options(args, &options);

	if (err)
		return ERR_PTR(err);
	args->limit = options.limit ?: SIZE_MAX;

	/* Only some kernels give other negative numbers a meaning. */
	if (options.pidfd < 0)
		return options.pidfd == -1 ? NULL : ERR_PTR(-EBADF);
	leader = pidfd_get_task(options.pidfd, &flags);
	if (IS_ERR(leader) || !same_thread_group(leader, current))
		return leader;
	put_task_struct(leader);
	return NULL;
}
