/* SPDX-License-Identifier: GPL-2.0 */
#ifndef _LINUX_MOVE_PAGES2_H
#define _LINUX_MOVE_PAGES2_H

#include <linux/pagemove.h>
#include <uapi/linux/move_pages2.h>

/*
 * The arguments of the system call, unchecked. With MOVE_PAGES2_RANGES, @pages is the
 * ranges, @nodes and @status are the options and their size, and those give the @limit,
 * which is then not 0.
 */
struct move_pages2_args {
	size_t count;
	uintptr_t pages;
	uintptr_t nodes;
	uintptr_t status;
	int mode;
	int batch;
	size_t limit;
};

/*
 * The batch size in force, and what became of the entries whose status was
 * written. Those that were @populated count in one of the other three too.
 * The rest count base pages, and not entries: vacated frames that were
 * @reused, frames that were @borrowed, and the moves of each of the @ways.
 * With ranges, @moved, @in_place and @failed count base pages too, and @pid is
 * the other process, if there is one.
 */
struct move_pages2_tally {
	size_t batch;
	size_t moved;
	size_t in_place;
	size_t failed;
	size_t failed_ranges;
	size_t populated;
	size_t reused;
	size_t borrowed;
	struct pagemove_counts ways;
	pid_t pid;
};

struct task_struct *move_pages2_take_options(struct move_pages2_args *args);

/* In mm/move_pages2/move_pages2.rs. Each returns 0 or a negative errno. */
int move_pages2_check(const struct move_pages2_args *args);
int move_pages2_run(struct pagemove_task *task, struct pagemove_space *space,
		    const struct move_pages2_args *args, struct move_pages2_tally *tally);

/* For kernels in which mseal() has the same number. */
#define MOVE_PAGES2_LOWEST_NODES	4096
long move_pages2_from_regs(void);

#endif /* _LINUX_MOVE_PAGES2_H */
